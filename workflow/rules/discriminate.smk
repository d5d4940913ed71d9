rule gather:
    """One energy bin's waveforms: suppressed, aligned and of unit area; and their means."""
    input:
        session.inputs("gather"),
    output:
        **OUTPUTS["gather"],
    log:
        session.log("gather"),
    localrule: plan.is_small
    resources:
        **needs(1000, 10, memory_per_input=1),
    params:
        **session.params("gather"),
    shell:
        STAGE


rule fit_pdfs:
    """The amplitude PDFs of every time bin, class and fold."""
    input:
        session.inputs("fit_pdfs"),
    output:
        **OUTPUTS["fit_pdfs"],
    log:
        session.log("fit_pdfs"),
    threads: THREADS
    resources:
        **needs(1000, 15, memory_per_input=3, minutes_per_gb=60),
    params:
        **session.params("fit_pdfs"),
    shell:
        STAGE


rule score:
    """lnMT and LLR."""
    input:
        session.inputs("score"),
    output:
        **OUTPUTS["score"],
    log:
        session.log("score"),
    localrule: plan.is_small
    resources:
        **needs(1000, 10, memory_per_input=3, minutes_per_gb=30),
    params:
        **session.params("score"),
    shell:
        STAGE


rule scan_angles:
    """The best projection of lnMT and LLR."""
    input:
        session.inputs("scan_angles"),
    output:
        **OUTPUTS["scan_angles"],
    log:
        session.log("scan_angles"),
    localrule: plan.is_small
    resources:
        **needs(1000, 10, memory_per_input=2, minutes_per_gb=30),
    params:
        **session.params("scan_angles"),
    shell:
        STAGE


rule train_pooled:
    """A method with one model for all energies: photon."""
    input:
        session.inputs("train_pooled"),
    output:
        **OUTPUTS["train_pooled"],
    log:
        session.log("train_pooled"),
    threads: THREADS
    resources:
        **needs(1000, 15, memory_per_input=1, minutes_per_gb=10),
    params:
        **session.params("train_pooled"),
    shell:
        STAGE


rule train:
    """Any other method, in one bin: svm and bdt."""
    input:
        session.inputs("train"),
    output:
        **OUTPUTS["train"],
    log:
        session.log("train"),
    localrule: plan.is_small
    resources:
        **needs(1000, 10, memory_per_input=2, minutes_per_gb=30),
    params:
        **session.params("train"),
    shell:
        STAGE
