"""Rule monitor, for a tagged or source run."""

from naipsd.calibration.conditions import measure_conditions
from naipsd.calibration.transfer import check_conditions
from naipsd.storage.conditions import write_conditions
from naipsd.storage.crystal import read_response_for
from naipsd.workflow.inputs.crystal_runs import crystal_run
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    hits = crystal_run(job, job.wildcards["run"])
    response = read_response_for(job.path("response"), job.paths("model"))
    conditions = measure_conditions(hits.spread_events(), response)
    follow_gain = job.config.calibration.follow_gain
    conditions = check_conditions(hits.name, job.params["kind"], conditions, response, follow_gain)
    write_conditions(job.output("conditions"), conditions, job.provenance)
