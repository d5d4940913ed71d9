"""Rule photoelectron."""

from dataclasses import asdict

from naipsd.calibration.response import measure_response
from naipsd.stages.crystal_runs import sample_traces
from naipsd.storage.plainfiles import write_json
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    traces = sample_traces(job, {run: job.paths(run) for run in job.inputs})
    response, fits = measure_response(traces, job.config.channels.crystal, job.config.digitiser)
    write_json(
        job.output("response"), job.provenance.record("photoelectron", response=asdict(response), fits=fits)
    )
