rule features:
    """Baseline, arrival and charges of every hit."""
    input:
        session.inputs("features"),
    output:
        **OUTPUTS["features"],
    log:
        session.log("features"),
    resources:
        **needs(1000, 10),
    params:
        **session.params("features"),
    shell:
        STAGE


rule events:
    """Coincidences, times against the beam with the drift taken out, and a check of the gains."""
    input:
        session.inputs("events"),
    output:
        **OUTPUTS["events"],
    log:
        session.log("events"),
    localrule: plan.is_small
    resources:
        **needs(1000, 10, minutes_per_gb=3),
    params:
        **session.params("events"),
    shell:
        STAGE
