"""Rule monitor."""

from naipsd.calibration.conditions import measure_conditions
from naipsd.calibration.transfer import check_conditions, transfer_response
from naipsd.stages.crystal_runs import LAYOUT_EVENTS, sample_traces, spread_events
from naipsd.storage.conditions import write_conditions
from naipsd.storage.crystal import read_model_response, read_response
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    run, config, kind = job.wildcards["run"], job.config, job.params["kind"]
    response, model_version = (
        (read_response(job.path("response")), None)
        if job.inputs["response"]
        else read_model_response(job.path("model"))
    )
    if kind == "untagged":
        traces = sample_traces(job, {run: job.paths("hits")}, LAYOUT_EVENTS)
        response = transfer_response(response, traces, config.channels.crystal, config.digitiser)
    conditions = measure_conditions(spread_events(job, run, job.paths("hits")), response)
    conditions = check_conditions(
        run, kind, conditions, response, config.calibration.follow_gain, model_version
    )
    write_conditions(job.output("conditions"), conditions, job.provenance)
