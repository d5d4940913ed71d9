rule quenching:
    """Sodium's quenching factor, from the peak in each tagger's neutrons."""
    input:
        cuts=required(expand("results/cuts/{pair}.root", pair=TAGGERS), "a run of kind beam"),
        response="results/photoelectron.json",
        calibration="results/calibration.json",
        records=records("quenching"),
    output:
        table="results/quenching.csv",
        fits="results/quenching.json",
        record="results/provenance/quenching.json",
    log:
        "logs/quenching.log",
    localrule: True
    resources:
        **needs(1000, 10),
    params:
        script="quenching.py",
        settings=settings("quenching", "beam", "channels.taggers", "cuts.max_asymmetry"),
        command=command("quenching"),
    shell:
        RUN_SCRIPT
