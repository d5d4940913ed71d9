"""Rule check_runs."""

from datetime import datetime

from naipsd.model.run_checks import COLUMNS, check_runs
from naipsd.storage.modelfile import load_model
from naipsd.storage.plainfiles import write_csv
from naipsd.storage.tallies import read_tallies
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    starts = {name: datetime.fromisoformat(start) for name, start in job.params["starts"].items()}
    rows = check_runs(load_model(job.path("model")), read_tallies(job.paths("tallies")), starts)
    write_csv(job.output("checks"), COLUMNS, rows, job.provenance)
