rule project:
    """The paper's projection to a brighter crystal, beside a simulation of that crystal."""
    input:
        auc="results/auc.csv",
        calibration="results/calibration.json",
    output:
        table="results/brighter.csv",
    log:
        "logs/project.log",
    resources:
        **needs(4000, 30),
    params:
        settings=settings("brighter", "simulation.crystal", "folds.count", *CRYSTAL_INTEGRATION, "waveforms"),
        methods=settings("methods", *CONFIG.methods),
        code=imports(*map(module_of, CONFIG.methods)),
    shell:
        run_script("project.py")


rule brighter:
    """An optional target: that projection and its figure."""
    input:
        table="results/brighter.csv",
    output:
        figures=directory("results/brighter"),
    log:
        "logs/brighter.log",
    localrule: True
    resources:
        **needs(1000, 5),
    params:
        settings=settings("plots.dpi"),
    shell:
        run_script("draw_projection.py")
