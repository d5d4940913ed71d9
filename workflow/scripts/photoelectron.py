"""Rule photoelectron."""

from naipsd.calibration.photoelectron.response import describe_response
from naipsd.pulses.containers import Traces
from naipsd.storage.crystal_runs import sample_traces
from naipsd.storage.plainfiles import write_json
from naipsd.workflow.inputs.crystal_runs import crystal_run
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    def sample_of(runs: list[str]) -> Traces:
        return sample_traces([crystal_run(job, name) for name in runs])

    pmts = job.config.channels.crystal
    digitiser = job.config.digitiser
    found = describe_response(sample_of, job.params["runs"], job.params["fallback"], pmts, digitiser)
    write_json(job.output("response"), job.provenance.record("photoelectron", **found))
