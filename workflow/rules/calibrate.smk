rule photoelectron:
    """Each crystal PMT's noise, delay and single photoelectron."""
    input:
        session.inputs("photoelectron"),
    output:
        **OUTPUTS["photoelectron"],
    log:
        session.log("photoelectron"),
    localrule: True
    resources:
        **needs(1000, 10, minutes_per_gb=0.1),
    params:
        **session.params("photoelectron"),
    shell:
        STAGE


rule calibrate:
    """The energy scale and light yield."""
    input:
        session.inputs("calibrate"),
    output:
        **OUTPUTS["calibrate"],
    log:
        session.log("calibrate"),
    localrule: True
    resources:
        **needs(1000, 10, memory_per_input=1),
    params:
        **session.params("calibrate"),
    shell:
        STAGE
