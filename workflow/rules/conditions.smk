rule survey:
    """An untagged run's conditions as it alone shows them, and its spectrum around `search.line_kev`."""
    input:
        hits=lambda wildcards: hit_files(run_of(wildcards).run),
        response="results/photoelectron.json" if CALIBRATED else [],
        calibration="results/calibration.json" if CALIBRATED and FOLLOWS_LINE else [],
        model=STORED_MODEL,
        records=records("survey"),
    output:
        survey="work/surveys/{run}.json",
        record="results/provenance/survey/{run}.json",
    log:
        "logs/survey/{run}.log",
    wildcard_constraints:
        run="[^/]+",
    localrule: SMALL
    resources:
        **needs(1000, 10, minutes_per_gb=1 if FOLLOWS_LINE else 0.1),
    params:
        script="survey.py",
        settings=settings(*CRYSTAL, "coincidence.pmt_window_ns", "search.line_kev"),
        with_line=settings(*CRYSTAL_INTEGRATION, "calibration.follow_gain", when=lambda _: FOLLOWS_LINE),
        model=MODEL_IDENTITY,
        command=command("survey"),
    shell:
        RUN_SCRIPT


rule monitor:
    """Each PMT's gain, afterglow, afterpulses and noise through one run. An untagged run is pooled with others."""
    input:
        surveys=surveys_of_neighbours,
        first_surveys=surveys_of_first_runs,
        hits=lambda wildcards: [] if is_untagged(wildcards) else hit_files(wildcards.run),
        response=lambda wildcards: [] if is_untagged(wildcards) else "results/photoelectron.json",
        # Source runs that serve only a stored model are treated as that model's were.
        model=lambda wildcards: [] if is_untagged(wildcards) or LABELLED else STORED_MODEL,
        records=records("monitor"),
    output:
        conditions="results/conditions/{run}.json",
        record="results/provenance/monitor/{run}.json",
    log:
        "logs/monitor/{run}.log",
    wildcard_constraints:
        run="[^/]+",
    localrule: SMALL
    resources:
        **needs(1000, 10, minutes_per_gb=0.1),
    params:
        script=lambda wildcards: "monitor_untagged.py" if is_untagged(wildcards) else "monitor.py",
        settings=settings("calibration.follow_gain"),
        reading=settings(*CRYSTAL, "coincidence.pmt_window_ns", when=is_not_untagged),
        with_line=settings("calibration.anchor_kev", when=follows_line),
        kind=lambda wildcards: run_of(wildcards).kind,
        is_only_run=lambda wildcards: [wildcards.run] == UNTAGGED,
        model=lambda _: [] if LABELLED else MODEL_IDENTITY,
        command=command("monitor"),
    shell:
        RUN_SCRIPT


rule compare_conditions:
    """What the selected events of the two classes show besides their pulses."""
    input:
        tables=SELECTED_TABLES,
        traces=SELECTED_TRACES,
        response="results/photoelectron.json",
        records=records("compare_conditions"),
    output:
        differences="results/run_conditions.json",
        record="results/provenance/compare_conditions.json",
    log:
        "logs/compare_conditions.log",
    localrule: SMALL
    resources:
        **needs(1500, 10),
    params:
        script="compare_conditions.py",
        settings=settings(*CRYSTAL_INTEGRATION),
        command=command("compare_conditions"),
    shell:
        RUN_SCRIPT


rule match_conditions:
    """If they differ: every method again, with both classes brought to the same conditions."""
    input:
        differences="results/run_conditions.json",
        tables=SELECTED_TABLES,
        traces=SELECTED_TRACES,
        response="results/photoelectron.json",
        calibration="results/calibration.json",
        records=records("match_conditions"),
    output:
        scores="work/conditions_matched.npz",
        record="results/provenance/match_conditions.json",
    log:
        "logs/match_conditions.log",
    localrule: SMALL
    resources:
        **needs(2000, 60),
    params:
        script="match_conditions.py",
        settings=settings(
            *CRYSTAL_INTEGRATION, "waveforms", "folds", "energy_bins_kev", "min_events_per_class"
        ),
        of_methods=settings(
            "methods", "evaluation.check_sigma", *(name for name in CONFIG.methods if name != "lnmt")
        ),
        imports=METHOD_MODULES,
        command=command("match_conditions"),
    shell:
        RUN_SCRIPT
