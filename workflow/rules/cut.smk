RUNS_OF_PAIR = {pair: runs("beam") if pair in TAGGERS else runs("nr", "er") for pair in PAIRS}


rule cut:
    """Find and apply the cuts of one crystal-tagger pair, or of the nr and er runs."""
    input:
        events=lambda wildcards: expand("results/events/{run}.root", run=RUNS_OF_PAIR[wildcards.pair]),
        calibration="results/calibration.json",
        records=records("cut"),
    output:
        events="results/cuts/{pair}.root",
        summary="results/cuts/{pair}.json",
        settings="results/cuts/{pair}.yaml",
        record="results/provenance/cut/{pair}.json",
    log:
        "logs/cut/{pair}.log",
    wildcard_constraints:
        pair=one_of(PAIRS),
    localrule: SMALL
    resources:
        **needs(1000, 10, memory_per_input=4, minutes_per_gb=5),
    params:
        script="cut.py",
        settings=settings(
            "cuts.max_asymmetry", "cuts.hardware_pileup", "cuts.taggers.{pair}", "channels.taggers.{pair}"
        ),
        with_tagger=settings("beam", when=lambda wildcards: wildcards.pair in TAGGERS),
        tagger_index=lambda wildcards: TAGGERS.index(wildcards.pair) if wildcards.pair in TAGGERS else None,
        runs=lambda wildcards: [[name, RUNS[name].kind] for name in RUNS_OF_PAIR[wildcards.pair]],
        energy_kev=CONFIG.selected_kev(),
        command=command("cut"),
    shell:
        RUN_SCRIPT


rule tabulate_cuts:
    """All pairs' cuts in one file, and their cut flows in another."""
    input:
        summaries=required(expand("results/cuts/{pair}.json", pair=PAIRS), "a run of kind beam, nr or er"),
        records=records("tabulate_cuts"),
    output:
        settings="results/cuts.yaml",
        flow="results/cut_flow.csv",
        record="results/provenance/tabulate_cuts.json",
    log:
        "logs/tabulate_cuts.log",
    localrule: True
    resources:
        **needs(500, 5),
    params:
        script="tabulate_cuts.py",
        command=command("tabulate_cuts"),
    shell:
        RUN_SCRIPT


rule list_selected:
    """The selected events of all taggers, or of the nr and er runs, so that no `collect` reads every pair."""
    input:
        cuts=lambda wildcards: expand(
            "results/cuts/{pair}.root", pair=TAGGERS if wildcards.kind == "beam" else WHOLE_RUNS
        ),
        records=records("list_selected"),
    output:
        events="work/listed/{kind}.npz",
        record="results/provenance/list_selected/{kind}.json",
    log:
        "logs/list_selected/{kind}.log",
    localrule: SMALL
    resources:
        **needs(1000, 10, memory_per_input=2),
    params:
        script="list_selected.py",
        command=command("list_selected"),
    shell:
        RUN_SCRIPT


rule collect:
    """Fetch the traces of one run's selected events."""
    input:
        selected=lambda wildcards: f"work/listed/{'beam' if is_beam(wildcards) else WHOLE_RUNS}.npz",
        hits=lambda wildcards: hit_files(run_of(wildcards).run),
        response="results/photoelectron.json",
        conditions="results/conditions/{run}.json",
        records=records("collect"),
    output:
        table="work/selected/{run}.npz",
        traces="work/selected/{run}.traces",
        record="results/provenance/collect/{run}.json",
    log:
        "logs/collect/{run}.log",
    wildcard_constraints:
        run="[^/]+",
    localrule: SMALL
    resources:
        **needs(1000, 10),
    params:
        script="collect.py",
        command=command("collect"),
    shell:
        RUN_SCRIPT
