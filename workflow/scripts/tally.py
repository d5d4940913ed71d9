"""Rule tally."""

from naipsd.model.counting import tally_run
from naipsd.storage.modelfile import load_model
from naipsd.storage.tallies import read_scored_run, write_tally
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    model = load_model(job.path("model"))
    scored = read_scored_run(job.path("applied"))
    tally = tally_run(job.wildcards["run"], scored, model, job.config.search, job.params["live_time_s"])
    write_tally(job.output("tally"), tally, job.provenance)
