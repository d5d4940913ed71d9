"""Rule nuclear_fraction."""

from naipsd.model.tables import FRACTION_COLUMNS, fraction_table
from naipsd.storage.modelfile import load_model
from naipsd.storage.plainfiles import write_csv
from naipsd.storage.tallies import read_tallies
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    rows = fraction_table(load_model(job.path("model")), read_tallies(job.paths("tallies")))
    write_csv(job.output("fractions"), FRACTION_COLUMNS, rows, job.provenance)
