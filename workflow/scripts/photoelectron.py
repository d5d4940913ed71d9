"""Rule photoelectron."""

from dataclasses import asdict
from typing import Any

from naipsd.calibration.photoelectron import UnresolvedError
from naipsd.calibration.response import measure_response
from naipsd.core.errors import InputError
from naipsd.stages.crystal_runs import parts_of, sample_traces
from naipsd.storage.plainfiles import write_json
from naipsd.workflow.job import Job


def _measure(job: Job, runs: list[str]) -> dict[str, Any]:
    traces = sample_traces(job, parts_of(job, runs))
    response, fits = measure_response(traces, job.config.channels.crystal, job.config.digitiser)
    return {"response": asdict(response), "fits": fits, "runs": runs}


def run(job: Job) -> None:
    try:
        found = _measure(job, job.params["runs"])
    except InputError as error:
        # In a bright crystal a source's pulses can leave no photoelectron standing alone.
        if not isinstance(error.__cause__, UnresolvedError) or not job.params["fallback"]:
            raise
        found = _measure(job, job.params["fallback"])
    write_json(job.output("response"), job.provenance.record("photoelectron", **found))
