report: "../report/workflow.rst"


# The inputs of both pages.
SELECTION = {
    "response": ["results/photoelectron.json"] if CALIBRATED else [],
    "calibration": ["results/calibration.json"] if CALIBRATED else [],
    "events": expand("results/events/{run}.root", run=SOURCES + LABELLED),
    "cuts": expand("results/cuts/{pair}.root", pair=PAIRS),
    "summaries": expand("results/cuts/{pair}.json", pair=PAIRS),
    "pasteable": ["results/cuts.yaml"] if LABELLED else [],
}
CUT_TOPICS = [topic for topic in ("calibration", "selection") if topic in TOPICS]


rule draw:
    """The figures of one topic, as PDF and PNG. A rule file declares each by `figures`, with its inputs."""
    input:
        unpack(lambda wildcards: TOPICS[wildcards.topic]["input"]),
    output:
        figures=report(
            directory("results/figures/{topic}"),
            patterns=["{name}.png"],
            caption="../../resources/report/captions.rst",
            category="{topic}",
            labels={"figure": "{name}"},
        ),
    log:
        "logs/draw/{topic}.log",
    wildcard_constraints:
        topic=one_of(TOPICS),
    localrule: True
    resources:
        **needs(1000, 10, memory_per_input=1),
    params:
        settings=lambda wildcards: settings("plots.dpi", *TOPICS[wildcards.topic]["settings"]),
        topic=lambda wildcards: TOPICS[wildcards.topic]["params"],
    shell:
        run_script("draw_{wildcards.topic}.py")


rule check_cuts:
    """Stop after the selection, and show it in results/cuts.html."""
    input:
        **SELECTION,
        figures=required(expand("results/figures/{topic}", topic=CUT_TOPICS), "source runs or a known scale"),
    output:
        page="results/cuts.html",
    log:
        "logs/check_cuts.log",
    localrule: True
    resources:
        **needs(1000, 10),
    params:
        settings=settings("energy_bins_kev"),
        kinds={name: run.kind for name, run in RUNS.items()},
    shell:
        run_script("report.py")


rule report:
    """The whole analysis on one page. It waits for all the targets, to give the warnings of every job."""
    input:
        **SELECTION,
        **{f"{name}_{key}": files for name, own in SECTIONS.items() for key, files in own["input"].items()},
        figures=expand("results/figures/{topic}", topic=TOPICS),
        tables=TABLES if LABELLED else [],
        applied=APPLIED,
        targets=TARGETS,
    output:
        page=report("results/report.html", caption="../report/page.rst", category="Pages"),
    log:
        "logs/report.log",
    localrule: True
    resources:
        **needs(1000, 10),
    params:
        settings=settings("energy_bins_kev", *(key for own in SECTIONS.values() for key in own["settings"])),
        code=imports(*(f"naipsd.report.sections.{name}" for name in SECTIONS)),
        sections=[[name, own["title"]] for name, own in SECTIONS.items()],
        kinds={name: run.kind for name, run in RUNS.items()},
    shell:
        run_script("report.py")


TARGETS += ["results/report.html"]
