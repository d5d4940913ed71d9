if TAGGERS:
    TARGETS += ["results/quenching.csv"]
    figures("quenching", {"fits": "results/quenching.json"})
    section("quenching", "Quenching", {"fits": "results/quenching.json"})


rule quenching:
    """Sodium's quenching factor, from the peak in each tagger's neutrons."""
    input:
        cuts=required(expand("results/cuts/{pair}.root", pair=TAGGERS), "a run of kind beam"),
        response="results/photoelectron.json",
        calibration="results/calibration.json",
    output:
        table="results/quenching.csv",
        fits="results/quenching.json",
    log:
        "logs/quenching.log",
    localrule: True
    resources:
        **needs(1000, 10),
    params:
        settings=settings("quenching", "beam", "channels.taggers", "cuts.max_asymmetry"),
    shell:
        run_script("quenching.py")
