rule project:
    """The paper's projection to a brighter crystal, beside a simulation of that crystal."""
    input:
        session.inputs("project"),
    output:
        **OUTPUTS["project"],
    log:
        session.log("project"),
    resources:
        **needs(4000, 30),
    params:
        **session.params("project"),
    shell:
        STAGE


rule brighter:
    """An optional target: that projection and its figure."""
    input:
        session.inputs("brighter"),
    output:
        figures=directory(OUTPUTS["brighter"]["figures"]),
    log:
        session.log("brighter"),
    localrule: True
    resources:
        **needs(1000, 5),
    params:
        **session.params("brighter"),
    shell:
        STAGE
