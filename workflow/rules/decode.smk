rule simulate:
    """Write one simulated run as Pixie-16 files."""
    input:
        session.inputs("simulate"),
    output:
        **OUTPUTS["simulate"],
    log:
        session.log("simulate"),
    resources:
        **needs(1000, 60),
    params:
        **session.params("simulate"),
    shell:
        STAGE


rule decode:
    """Raw files to a hit tree, per run or per part of a large run."""
    input:
        session.inputs("decode"),
    output:
        **OUTPUTS["decode"],
    log:
        session.log("decode"),
    resources:
        **needs(1000, 10, minutes_per_gb=0.5),
    params:
        **session.params("decode"),
    shell:
        STAGE
