"""Rule project: the paper's projection to a brighter crystal, and a simulation of that crystal."""

from naipsd.core.errors import InputError
from naipsd.simulation.brighter import COLUMNS, aucs_to_project, projection
from naipsd.storage.plainfiles import read_csv, read_json, write_csv
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    light_yield_pe_per_kev = read_json(job.path("calibration"), "calibration")["light_yield_pe_per_kev"]
    if light_yield_pe_per_kev is None:
        raise InputError(
            f"{job.path('calibration')}: has no light yield to project from, because no single "
            "photoelectron could be resolved"
        )
    analysed = aucs_to_project(read_csv(job.path("auc")))
    if not analysed:
        raise InputError(
            f"{job.path('auc')}: no energy bin has enough events, so there is nothing to project"
        )
    rows = projection(analysed, light_yield_pe_per_kev, job.config)
    write_csv(job.output("table"), COLUMNS, rows, job.provenance)
