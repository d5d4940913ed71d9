from pathlib import Path

from snakemake.utils import min_version

from naipsd.workflow.session import Session

min_version("9.27")

session = Session(workflow, config)
RULES = session.scripts.with_name("rules")


include: RULES / "common.smk"


# A new rule file needs no line here. The report comes last, because the others add to it.
for rule_file in sorted(set(RULES.glob("*.smk")) - {RULES / "common.smk", RULES / "report.smk"}):

    include: rule_file


include: RULES / "report.smk"


rule all:
    name:
        "naipsd_all" if session.engine.has_rule("all") else "all"
    default_target: True
    input:
        TARGETS,


session.complete_rules()

if session.engine.stands_alone:

    onstart:
        session.on_start()

    onsuccess:
        session.on_success()

    onerror:
        session.on_error()
