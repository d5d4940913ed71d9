"""Rule efficiency."""

from naipsd.storage.graphs import write_efficiencies
from naipsd.storage.modelfile import load_model
from naipsd.storage.plainfiles import write_csv
from naipsd.workflow.job import Job

_COLUMNS = ["e_low_kev", "e_high_kev", "selection", "recoil", "efficiency", "error"]


def run(job: Job) -> None:
    model = load_model(job.path("model"))
    rows = [row | {"anchor_kev": model.anchor_kev} for row in model.efficiency]
    write_csv(job.output("table"), _COLUMNS, rows, job.provenance)
    write_efficiencies(job.output("graphs"), rows, model.anchor_kev, job.provenance)
