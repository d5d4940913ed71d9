rule train_filter:
    """The filter for what is not scintillation, and each tagged event's held-out noise score."""
    input:
        tables=SELECTED_TABLES,
        traces=SELECTED_TRACES,
        hits=hit_files(*runs("noise")),
        response="results/photoelectron.json",
        calibration="results/calibration.json",
        records=records("train_filter"),
    output:
        filter="work/filter.npz",
        record="results/provenance/train_filter.json",
    log:
        "logs/train_filter.log",
    localrule: SMALL
    resources:
        **needs(1000, 10, memory_per_input=0.5, minutes_per_gb=2),
    params:
        script="train_filter.py",
        settings=settings(*CRYSTAL_INTEGRATION, "waveforms.window_ns", "waveforms.lead_ns", "folds"),
        search=settings("search.acceptance"),
        reading=settings(*CRYSTAL, "coincidence.pmt_window_ns"),
        noise_runs=runs("noise"),
        command=command("train_filter"),
    shell:
        RUN_SCRIPT


rule model:
    """One file with all that scoring needs, and with the held-out scores and efficiencies."""
    input:
        **bin_results(["lnmt", *CONFIG.methods]),
        tables=SELECTED_TABLES,
        traces=SELECTED_TRACES,
        conditions=expand("results/conditions/{run}.json", run=LABELLED),
        response="results/photoelectron.json",
        calibration="results/calibration.json",
        working_points="results/working_points.csv",
        purity="results/purity.csv",
        matched="work/conditions_matched.npz",
        filter="work/filter.npz",
        cuts=expand("results/cuts/{pair}.root", pair=PAIRS),
        summaries=expand("results/cuts/{pair}.json", pair=PAIRS),
        records=records("model"),
    output:
        model="results/model.root",
        record="results/provenance/model.json",
    log:
        "logs/model.log",
    localrule: True
    resources:
        **needs(1000, 10, memory_per_input=1),
    params:
        script="model.py",
        settings=settings(*CRYSTAL_INTEGRATION, "waveforms", "methods", "cuts.max_asymmetry"),
        search=settings("search.acceptance", "calibration.anchor_kev"),
        nuclear_runs=runs("nr"),
        command=command("model"),
    shell:
        RUN_SCRIPT


rule apply:
    """Score an untagged run, with the model that the configuration names or else with our own."""
    input:
        hits=lambda wildcards: hit_files(run_of(wildcards).run),
        model=MODEL,
        conditions="results/conditions/{run}.json",
        response="results/photoelectron.json" if CALIBRATED else [],
        calibration="results/calibration.json" if CALIBRATED else [],
        records=records("apply"),
    output:
        scores="results/applied/{run}.root",
        record="results/provenance/apply/{run}.json",
    log:
        "logs/apply/{run}.log",
    wildcard_constraints:
        run="[^/]+",
    threads: THREADS
    resources:
        **needs(1500, 10, minutes_per_gb=3),
    params:
        script="apply.py",
        settings=settings(*CRYSTAL, *CRYSTAL_INTEGRATION, "coincidence.pmt_window_ns", "methods"),
        imports=METHOD_MODULES,
        choices=settings("calibration.anchor_kev", "cuts.hardware_pileup"),
        model=MODEL_IDENTITY,
        command=command("apply"),
    shell:
        RUN_SCRIPT
