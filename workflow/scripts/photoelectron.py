"""Rule photoelectron."""

from dataclasses import asdict
from typing import Any

from naipsd.calibration.response import measure_response, why_not_counted
from naipsd.stages.crystal_runs import parts_of, sample_traces
from naipsd.storage.plainfiles import write_json
from naipsd.workflow.job import Job


def _measure(job: Job, runs: list[str]) -> dict[str, Any]:
    traces = sample_traces(job, parts_of(job, runs))
    response, fits = measure_response(traces, job.config.channels.crystal, job.config.digitiser)
    found = {"response": asdict(response), "fits": fits, "runs": runs, "counted": response.counted}
    note = (
        f"photoelectrons cannot be counted ({why_not_counted(fits)}), so the methods use the traces' charge"
    )
    return found | {"note": "" if response.counted else note}


def run(job: Job) -> None:
    found = _measure(job, job.params["runs"])
    # In a bright crystal a source's pulses can leave no photoelectron standing alone.
    if not found["response"]["knows_photoelectron"] and job.params["fallback"]:
        fainter = _measure(job, job.params["fallback"])
        found = fainter if fainter["counted"] else found
    write_json(job.output("response"), job.provenance.record("photoelectron", **found))
