report: "../report/workflow.rst"


# For each topic of figures, the inputs and settings of workflow/scripts/draw_TOPIC.py.
PER_BIN = ["energy_bins_kev", "plots.energies_kev", "plots.most_bins"]
SHOWN_CONDITIONS = expand("results/conditions/{run}.json", run=in_sheet_order(MONITORED))
TOPICS = {}
if CALIBRATED:
    TOPICS["calibration"] = Part(
        {"response": "results/photoelectron.json", "calibration": "results/calibration.json"}
    )
if MONITORED:
    TOPICS["conditions"] = Part({"conditions": SHOWN_CONDITIONS, "untagged": UNTAGGED_CONDITIONS})
if LABELLED:
    TOPICS["selection"] = Part(
        {
            "cuts": expand("results/cuts/{pair}.root", pair=PAIRS),
            "summaries": expand("results/cuts/{pair}.json", pair=PAIRS),
            "beam_events": expand("results/events/{run}.root", run=runs("beam")),
        },
        settings=["channels.crystal", "channels.taggers", "cuts.max_asymmetry", "beam"],
        params={"energy_kev": CONFIG.selected_kev()},
    )
    TOPICS["pulses"] = Part(bin_results(LLR), settings=[*PER_BIN, "plots.pdf_times_ns"])
    TOPICS["discrimination"] = Part(bin_results(CONFIG.methods) | {"tables": TABLES}, settings=PER_BIN)
    TOPICS["summary"] = Part({"tables": TABLES}, settings=["plots.paper_points"])
if LABELLED and "cnn" in CONFIG.methods:
    TOPICS["network"] = Part(
        {
            "summary": "results/cnn.json",
            "photon": ["work/pooled/photon.npz"] if "photon" in CONFIG.methods else [],
        }
    )
if TAGGERS:
    TOPICS["quenching"] = Part({"fits": "results/quenching.json"})
if MODEL:
    TOPICS["search"] = Part(
        {
            "model": MODEL,
            "tallies": TALLIES,
            "applied": APPLIED,
            "fits": ["results/nuclear_fraction.csv"] if UNTAGGED else [],
            "trigger": TRIGGER_TABLE,
            # The traces of the events that it draws come from these.
            "hits": hit_files(*UNTAGGED),
            "conditions": expand("results/conditions/{run}.json", run=UNTAGGED),
        },
        settings=["search.mass_kg", "search.trigger_efficiency", "plots.most_bins"],
        params={"model": MODEL_IDENTITY, "trigger": TRIGGER_IDENTITY},
    )

# The report's optional sections. Module naipsd.report.sections.NAME fills resources/report/NAME.html.
SECTIONS = {}
if MONITORED:
    SECTIONS["conditions"] = Part(
        {"runs": SHOWN_CONDITIONS, "untagged": UNTAGGED_CONDITIONS}, title="Gain and stray light"
    )
if LABELLED and "cnn" in CONFIG.methods:
    SECTIONS["network"] = Part({"summary": "results/cnn.json"}, title="Network")
if TAGGERS:
    SECTIONS["quenching"] = Part({"fits": "results/quenching.json"}, title="Quenching")
if MODEL:
    SECTIONS["search"] = Part(
        {"model": MODEL, "tallies": TALLIES, "checks": RUN_CHECKS, "trigger": TRIGGER_TABLE},
        settings=["search.mass_kg", "search.trigger_efficiency"],
        title="Search",
    )
if LABELLED:
    # With the default search, so that no setting under `sensitivity` remakes the report.
    SECTIONS["wimps"] = Part({"model": "results/model.root"}, title="WIMPs")

SECTION_INPUTS = {}
SECTION_SETTINGS = []
for name, section in SECTIONS.items():
    SECTION_INPUTS |= {f"{name}_{key}": files for key, files in section.input.items()}
    SECTION_SETTINGS += section.settings

# The inputs of both pages.
SELECTION = {
    "response": ["results/photoelectron.json"] if CALIBRATED else [],
    "calibration": ["results/calibration.json"] if CALIBRATED else [],
    "events": expand("results/events/{run}.root", run=SOURCES + LABELLED),
    "cuts": expand("results/cuts/{pair}.root", pair=PAIRS),
    "summaries": expand("results/cuts/{pair}.json", pair=PAIRS),
    "cuts_yaml": ["results/cuts.yaml"] if LABELLED else [],
}
KINDS = [[name, RUNS[name].kind] for name in SHEET]
CUT_TOPICS = [topic for topic in ("calibration", "selection") if topic in TOPICS]


rule draw:
    """The figures of one topic, as PDF and PNG."""
    input:
        **inputs_by_topic(TOPICS),
        records=records("draw"),
    output:
        figures=report(
            directory("results/figures/{topic}"),
            patterns=["{name}.png"],
            caption="../../resources/report/captions.rst",
            category="{topic}",
            labels={"figure": "{name}"},
        ),
        record="results/provenance/draw/{topic}.json",
    log:
        "logs/draw/{topic}.log",
    wildcard_constraints:
        topic=one_of(TOPICS),
    priority: -1  # only the report waits for figures, so they fill the cores that other jobs leave idle
    localrule: True
    resources:
        **needs(1000, 10, memory_per_input=1),
    params:
        script="draw_{topic}.py",
        settings=lambda wildcards: settings("plots.dpi", *TOPICS[wildcards.topic].settings),
        topic=lambda wildcards: TOPICS[wildcards.topic].params,
        command=command("draw"),
    shell:
        RUN_SCRIPT


rule check_cuts:
    """Stop after the selection, and show it in results/cuts.html."""
    input:
        **SELECTION,
        figures=required(expand("results/figures/{topic}", topic=CUT_TOPICS), "source runs or a known scale"),
        records=records("check_cuts"),
    output:
        page="results/cuts.html",
        record="results/provenance/check_cuts.json",
    log:
        "logs/check_cuts.log",
    localrule: True
    resources:
        **needs(1000, 10),
    params:
        script="report.py",
        settings=settings("energy_bins_kev"),
        kinds=KINDS,
        command=command("check_cuts"),
    shell:
        RUN_SCRIPT


rule report:
    """The whole analysis on one page. It waits for all the results, to give the warnings of every job."""
    input:
        **SELECTION,
        **SECTION_INPUTS,
        figures=expand("results/figures/{topic}", topic=TOPICS),
        tables=TABLES if LABELLED else [],
        applied=APPLIED,
        results=RESULTS,
        records=records("report"),
    output:
        page=report("results/report.html", caption="../report/page.rst", category="Pages"),
        record="results/provenance/report.json",
    log:
        "logs/report.log",
    localrule: True
    resources:
        **needs(1000, 10),
    params:
        script="report.py",
        settings=settings("energy_bins_kev", *SECTION_SETTINGS),
        imports=[f"naipsd.report.sections.{name}" for name in SECTIONS],
        sections=[[name, section.title] for name, section in SECTIONS.items()],
        kinds=KINDS,
        command=command("report"),
    shell:
        RUN_SCRIPT
