MONITORED = SOURCES + LABELLED + runs("untagged")
CONDITIONS = expand("results/conditions/{run}.json", run=MONITORED)

if MONITORED:
    figures("conditions", {"conditions": CONDITIONS})
    section("conditions", "Gain and stray light", {"runs": CONDITIONS})


rule monitor:
    """Each PMT's gain, afterglow, afterpulses and noise through one run."""
    input:
        hits=lambda wildcards: hit_files(run_of(wildcards).run),
        response="results/photoelectron.json" if CALIBRATED else [],
        model=lambda _: [] if CALIBRATED else MODEL,
    output:
        conditions="results/conditions/{run}.json",
    log:
        "logs/monitor/{run}.log",
    wildcard_constraints:
        run="[^/]+",
    localrule: SMALL
    resources:
        **needs(1000, 10, minutes_per_gb=0.1),
    params:
        settings=settings(*CRYSTAL, "coincidence.pmt_window_ns", "calibration.follow_gain"),
        kind=lambda wildcards: run_of(wildcards).kind,
        model=lambda _: [] if CALIBRATED else MODEL_IDENTITY,
    shell:
        run_script("monitor.py")


rule compare_conditions:
    """What the selected events of the two classes show besides their pulses."""
    input:
        tables=required(expand("work/selected/{run}.npz", run=LABELLED), "a run of kind beam, nr or er"),
        traces=expand("work/selected/{run}.traces", run=LABELLED),
        response="results/photoelectron.json",
    output:
        differences="results/run_conditions.json",
    log:
        "logs/compare_conditions.log",
    localrule: SMALL
    resources:
        **needs(1500, 10),
    params:
        settings=settings(*CRYSTAL_INTEGRATION),
    shell:
        run_script("compare_conditions.py")


rule match_conditions:
    """If they differ: every method again, with both classes brought to the same conditions."""
    input:
        differences="results/run_conditions.json",
        tables=expand("work/selected/{run}.npz", run=LABELLED),
        traces=expand("work/selected/{run}.traces", run=LABELLED),
        response="results/photoelectron.json",
        calibration="results/calibration.json",
    output:
        scores="work/conditions_matched.npz",
    log:
        "logs/match_conditions.log",
    localrule: SMALL
    resources:
        **needs(2000, 60),
    params:
        settings=settings(
            *CRYSTAL_INTEGRATION, "waveforms", "folds", "energy_bins_kev", "min_events_per_class"
        ),
        of_methods=settings(
            "methods", "evaluation.check_sigma", *(name for name in CONFIG.methods if name != "lnmt")
        ),
        code=imports(*map(module_of, CONFIG.methods)),
    shell:
        run_script("match_conditions.py")
