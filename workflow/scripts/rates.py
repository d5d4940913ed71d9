"""Rule rates."""

from naipsd.core.curve import read_efficiency
from naipsd.model.tables import RATE_COLUMNS, rate_table
from naipsd.storage.modelfile import load_model
from naipsd.storage.plainfiles import write_csv
from naipsd.storage.tallies import read_tallies
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    assert job.config.search.mass_kg
    model = load_model(job.path("model"))
    tallies = read_tallies(job.paths("tallies"))
    trigger = read_efficiency(job.config.search.trigger_efficiency)
    rows = rate_table(model, tallies, job.config.search.mass_kg, trigger)
    write_csv(job.output("rates"), RATE_COLUMNS, rows, job.provenance)
