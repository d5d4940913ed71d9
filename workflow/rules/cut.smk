RUNS_OF_PAIR = {pair: runs("beam") if pair in TAGGERS else runs("nr", "er") for pair in PAIRS}

if LABELLED:
    TARGETS += ["results/cuts.yaml", "results/cut_flow.csv"]
    figures(
        "selection",
        {
            "cuts": expand("results/cuts/{pair}.root", pair=PAIRS),
            "summaries": expand("results/cuts/{pair}.json", pair=PAIRS),
            "beam_events": expand("results/events/{run}.root", run=runs("beam")),
        },
        ["channels.crystal", "channels.taggers", "cuts.max_asymmetry", "beam"],
        energy_kev=CONFIG.selected_kev(),
    )


rule cut:
    """Find and apply the cuts of one crystal-tagger pair, or of the nr and er runs."""
    input:
        events=lambda wildcards: expand("results/events/{run}.root", run=RUNS_OF_PAIR[wildcards.pair]),
        calibration="results/calibration.json",
    output:
        events="results/cuts/{pair}.root",
        summary="results/cuts/{pair}.json",
        settings="results/cuts/{pair}.yaml",
    log:
        "logs/cut/{pair}.log",
    wildcard_constraints:
        pair=one_of(PAIRS),
    localrule: SMALL
    resources:
        **needs(1000, 10, memory_per_input=4, minutes_per_gb=5),
    params:
        settings=settings(
            "cuts.max_asymmetry", "cuts.hardware_pileup", "cuts.taggers.{pair}", "channels.taggers.{pair}"
        ),
        with_tagger=settings("beam", when=lambda wildcards: wildcards.pair in TAGGERS),
        tagger_index=lambda wildcards: TAGGERS.index(wildcards.pair) if wildcards.pair in TAGGERS else None,
        runs=lambda wildcards: [[name, RUNS[name].kind] for name in RUNS_OF_PAIR[wildcards.pair]],
        energy_kev=CONFIG.selected_kev(),
    shell:
        run_script("cut.py")


rule tabulate_cuts:
    """All pairs' cuts in one file, and their cut flows in another."""
    input:
        summaries=required(expand("results/cuts/{pair}.json", pair=PAIRS), "a run of kind beam, nr or er"),
    output:
        settings="results/cuts.yaml",
        flow="results/cut_flow.csv",
    log:
        "logs/tabulate_cuts.log",
    localrule: True
    resources:
        **needs(500, 5),
    shell:
        run_script("tabulate_cuts.py")


rule list_selected:
    """The selected events of all taggers, or of the nr and er runs, so that no `collect` reads every pair."""
    input:
        cuts=lambda wildcards: expand(
            "results/cuts/{pair}.root", pair=TAGGERS if wildcards.kind == "beam" else WHOLE_RUNS
        ),
    output:
        events="work/listed/{kind}.npz",
    log:
        "logs/list_selected/{kind}.log",
    localrule: SMALL
    resources:
        **needs(1000, 10, memory_per_input=2),
    shell:
        run_script("list_selected.py")


rule collect:
    """Fetch the traces of one run's selected events."""
    input:
        selected=lambda wildcards: f"work/listed/{'beam' if is_beam(wildcards) else WHOLE_RUNS}.npz",
        hits=lambda wildcards: hit_files(run_of(wildcards).run),
        response="results/photoelectron.json",
        conditions="results/conditions/{run}.json",
    output:
        table="work/selected/{run}.npz",
        traces="work/selected/{run}.traces",
    log:
        "logs/collect/{run}.log",
    wildcard_constraints:
        run="[^/]+",
    localrule: SMALL
    resources:
        **needs(1000, 10),
    shell:
        run_script("collect.py")
