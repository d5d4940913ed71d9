rule monitor:
    """Each PMT's gain, afterglow, afterpulses and noise through one run."""
    input:
        hits=lambda wildcards: hit_files(run_of(wildcards).run),
        response="results/photoelectron.json" if CALIBRATED else [],
        model=lambda _: [] if CALIBRATED else MODEL,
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
        script="monitor.py",
        settings=settings(*CRYSTAL, "coincidence.pmt_window_ns", "calibration.follow_gain"),
        kind=lambda wildcards: run_of(wildcards).kind,
        model=lambda _: [] if CALIBRATED else MODEL_IDENTITY,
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
