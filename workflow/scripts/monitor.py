"""Rule monitor."""

from naipsd.calibration.conditions import measure_conditions
from naipsd.calibration.transfer import check_conditions, transfer_response
from naipsd.storage.conditions import write_conditions
from naipsd.storage.crystal import read_model_response, read_response
from naipsd.workflow.inputs.crystal_runs import crystal_run
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    hits = crystal_run(job, job.wildcards["run"])
    kind = job.params["kind"]
    if job.inputs["response"]:
        response = read_response(job.path("response"))
        model_version = None
    else:
        response, model_version = read_model_response(job.path("model"))
    if kind == "untagged":
        response = transfer_response(response, hits.first_traces(), hits.pmts, hits.digitiser)
    conditions = measure_conditions(hits.spread_events(), response)
    follow_gain = job.config.calibration.follow_gain
    conditions = check_conditions(hits.name, kind, conditions, response, follow_gain, model_version)
    write_conditions(job.output("conditions"), conditions, job.provenance)
