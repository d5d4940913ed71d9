rule cut:
    """Find and apply the cuts of one crystal-tagger pair."""
    input:
        session.inputs("cut"),
    output:
        **OUTPUTS["cut"],
    log:
        session.log("cut"),
    localrule: plan.is_small
    resources:
        **needs(1000, 10, memory_per_input=4, minutes_per_gb=5),
    params:
        **session.params("cut"),
    shell:
        STAGE


rule tabulate_cuts:
    """All pairs' cuts in one file, and their cut flows in another."""
    input:
        session.inputs("tabulate_cuts"),
    output:
        **OUTPUTS["tabulate_cuts"],
    log:
        session.log("tabulate_cuts"),
    localrule: True
    resources:
        **needs(500, 5),
    params:
        **session.params("tabulate_cuts"),
    shell:
        STAGE


rule collect:
    """Fetch the traces of one run's selected events."""
    input:
        session.inputs("collect"),
    output:
        **OUTPUTS["collect"],
    log:
        session.log("collect"),
    localrule: plan.is_small
    resources:
        **needs(1000, 10),
    params:
        **session.params("collect"),
    shell:
        STAGE
