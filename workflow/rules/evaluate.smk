rule evaluate:
    """AUCs, their errors and differences, working points, purity, checks and every event's scores."""
    input:
        **bin_results(CONFIG.methods),
        calibration="results/calibration.json",
        matched="work/conditions_matched.npz",
        records=records("evaluate"),
    output:
        auc="results/auc.csv",
        counts="results/counts.csv",
        differences="results/differences.csv",
        working_points="results/working_points.csv",
        checks="results/checks.csv",
        purity="results/purity.csv",
        scores="results/scores.root",
        roc="results/roc.root",
        summary="results/summary.txt",
        record="results/provenance/evaluate.json",
    log:
        "logs/evaluate.log",
    localrule: SMALL
    resources:
        **needs(1000, 10, memory_per_input=2, minutes_per_gb=10),
    params:
        script="evaluate.py",
        settings=settings("methods", "evaluation"),
        neutron_runs=runs("nr"),
        command=command("evaluate"),
    shell:
        RUN_SCRIPT
