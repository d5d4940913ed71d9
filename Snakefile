from snakemake.utils import min_version

min_version("9.27")


include: "workflow/rules/common.smk"
include: "workflow/rules/decode.smk"
include: "workflow/rules/events.smk"
include: "workflow/rules/calibrate.smk"
include: "workflow/rules/cut.smk"
include: "workflow/rules/discriminate.smk"
include: "workflow/rules/results.smk"
include: "workflow/rules/brighter.smk"
include: "workflow/rules/report.smk"


rule all:
    default_target: True
    input:
        plan.targets,
