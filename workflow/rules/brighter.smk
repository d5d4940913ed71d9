rule project:
    """The paper's projection to a brighter crystal, beside a simulation of that crystal."""
    input:
        auc="results/auc.csv",
        calibration="results/calibration.json",
        records=records("project"),
    output:
        table="results/brighter.csv",
        record="results/provenance/project.json",
    log:
        "logs/project.log",
    resources:
        **needs(4000, 30),
    params:
        script="project.py",
        settings=settings("brighter", "simulation.crystal", "folds.count", *CRYSTAL_INTEGRATION, "waveforms"),
        methods=settings("methods", *CONFIG.methods),
        imports=METHOD_MODULES,
        command=command("project"),
    shell:
        RUN_SCRIPT


rule brighter:
    """An optional target: that projection and its figure."""
    input:
        table="results/brighter.csv",
        records=records("brighter"),
    output:
        figures=directory("results/brighter"),
        record="results/provenance/brighter.json",
    log:
        "logs/brighter.log",
    localrule: True
    resources:
        **needs(1000, 5),
    params:
        script="draw_projection.py",
        settings=settings("plots.dpi"),
        command=command("brighter"),
    shell:
        RUN_SCRIPT
