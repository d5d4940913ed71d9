from snakemake.utils import min_version

from naipsd.workflow.session import Session

min_version("9.12")

session = Session(workflow, config, rules, workflow.snakefile, version="0.2.0", module=__name__)


# Cluster jobs find the configuration here, as it stood when the run began.
envvars:
    "NAIPSD_RUN_FOLDER",


include: "workflow/rules/common.smk"


# What a plain run makes, besides the report.
RESULTS = []
if CALIBRATED:
    RESULTS += ["results/calibration.json"]
if LABELLED:
    RESULTS += ["results/cuts.yaml", "results/cut_flow.csv"]
    RESULTS += [*TABLES, "results/scores.root", "results/roc.root", "results/summary.txt"]
    RESULTS += ["results/histograms.root", "results/model.root"]
if TAGGERS:
    RESULTS += ["results/quenching.csv"]
if MODEL:
    RESULTS += ["results/efficiency.csv", "results/efficiency.root"]
if UNTAGGED:
    RESULTS += [*APPLIED, *RUN_CHECKS, "results/nuclear_fraction.csv"]
if UNTAGGED and CONFIG.search.mass_kg:
    RESULTS += ["results/rates.csv"]
TARGETS = [*RESULTS, "results/report.html"]


# Every rule that runs a script has these five parts:
#   input `records`   the records of the jobs that make its other inputs
#   output `record`   its own: what it depended on and warned of. The path names the job, such as cut/LS0.
#   param `script`    a file in workflow/scripts; a param `imports` lists any modules that it imports by name
#   params made by `settings`: the only settings that the script can read
#   param `command`   what RUN_SCRIPT runs
include: "workflow/rules/decode.smk"
include: "workflow/rules/calibrate.smk"
include: "workflow/rules/neighbours.smk"
include: "workflow/rules/conditions.smk"
include: "workflow/rules/events.smk"
include: "workflow/rules/cut.smk"
include: "workflow/rules/quenching.smk"
include: "workflow/rules/discriminate.smk"
include: "workflow/rules/network.smk"
include: "workflow/rules/evaluate.smk"
include: "workflow/rules/histograms.smk"
include: "workflow/rules/model.smk"
include: "workflow/rules/search.smk"
include: "workflow/rules/sensitivity.smk"
include: "workflow/rules/brighter.smk"
include: "workflow/rules/report.smk"


rule all:
    name:
        "naipsd_all" if session.parent_has_rule_all else "all"
    default_target: True
    input:
        TARGETS,


session.read_rules(TARGETS)

if session.stands_alone:

    onstart:
        session.refuse_idle_until()
