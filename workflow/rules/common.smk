# Which files and settings each job depends on is declared in naipsd.workflow, where it is typed and tested.
from naipsd.workflow.paths import OUTPUTS
from naipsd.workflow.resources import needs
from naipsd.workflow.session import Session

session = Session(workflow)
plan = session.plan

LAUNCH = session.launcher.command
# Not `script:`, which starts slower and reruns its rule whenever the package is reinstalled.
STAGE = "{LAUNCH:q} {params.job:q} {threads} > {log:q} 2>&1"
# On a small campaign a job is mostly start-up, which threads do not shorten.
THREADS = 1 if plan.is_small else 4


wildcard_constraints:
    run="[^/]+",
    pair="[^/]+",
    bin="[^/]+",
    method="[^/]+",
    topic="[^/]+",
    part=r"\d+",


onstart:
    session.on_start()


onsuccess:
    session.on_success()


onerror:
    session.on_error()
