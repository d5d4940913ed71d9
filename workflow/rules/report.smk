report: "../report/workflow.rst"


rule draw:
    """The figures of one topic, as PDF and PNG."""
    input:
        session.inputs("draw"),
    output:
        figures=report(
            directory(OUTPUTS["draw"]["figures"]),
            patterns=["{name}.png"],
            caption="../../resources/report/captions.rst",
            category="{topic}",
            labels={"figure": "{name}"},
        ),
    log:
        session.log("draw"),
    localrule: True
    resources:
        **needs(1000, 10, memory_per_input=1),
    params:
        **session.params("draw"),
    shell:
        STAGE


rule check_cuts:
    """Stop after the selection, and show it in results/cuts.html."""
    input:
        session.inputs("check_cuts"),
    output:
        **OUTPUTS["check_cuts"],
    log:
        session.log("check_cuts"),
    localrule: True
    resources:
        **needs(1000, 10),
    params:
        **session.params("check_cuts"),
    shell:
        STAGE


rule report:
    """The whole analysis on one page."""
    input:
        session.inputs("report"),
    output:
        page=report(OUTPUTS["report"]["page"], caption="../report/page.rst", category="Pages"),
    log:
        session.log("report"),
    localrule: True
    resources:
        **needs(1000, 10),
    params:
        **session.params("report"),
    shell:
        STAGE
