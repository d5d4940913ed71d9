rule evaluate:
    """AUCs, their errors and differences, working points, bias checks and every event's scores."""
    input:
        session.inputs("evaluate"),
    output:
        **OUTPUTS["evaluate"],
    log:
        session.log("evaluate"),
    localrule: plan.is_small
    resources:
        **needs(1000, 10, memory_per_input=2, minutes_per_gb=10),
    params:
        **session.params("evaluate"),
    shell:
        STAGE


rule histograms:
    """Mean pulses, PDFs and spectra as ROOT histograms."""
    input:
        session.inputs("histograms"),
    output:
        **OUTPUTS["histograms"],
    log:
        session.log("histograms"),
    localrule: True
    resources:
        **needs(1000, 10, memory_per_input=1),
    params:
        **session.params("histograms"),
    shell:
        STAGE


rule model:
    """One file with all that scoring needs."""
    input:
        session.inputs("model"),
    output:
        **OUTPUTS["model"],
    log:
        session.log("model"),
    localrule: True
    resources:
        **needs(1000, 10, memory_per_input=1),
    params:
        **session.params("model"),
    shell:
        STAGE


rule apply:
    """Score an untagged run."""
    input:
        session.inputs("apply"),
    output:
        **OUTPUTS["apply"],
    log:
        session.log("apply"),
    threads: THREADS
    resources:
        **needs(1500, 10, minutes_per_gb=3),
    params:
        **session.params("apply"),
    shell:
        STAGE
