"""Rule efficiency."""

import numpy as np

from naipsd.report.numbers import energy_label
from naipsd.storage.drawables import graph
from naipsd.storage.modelfile import load_model
from naipsd.storage.plainfiles import write_csv
from naipsd.storage.rootfiles import create, write_record
from naipsd.workflow.job import Job

_COLUMNS = ["e_low_kev", "e_high_kev", "selection", "recoil", "efficiency", "error"]


def run(job: Job) -> None:
    model = load_model(job.path("model"))
    rows = [row | {"anchor_kev": model.anchor_kev} for row in model.efficiency]
    write_csv(job.output("table"), _COLUMNS, rows, job.provenance)
    with create(job.output("graphs")) as file:
        write_record(file, job.provenance.record("efficiency", anchor_kev=model.anchor_kev))
        for selection, recoil in dict.fromkeys((row["selection"], row["recoil"]) for row in rows):
            own = [row for row in rows if (row["selection"], row["recoil"]) == (selection, recoil)]
            low, high, value, error = (
                np.array([row[name] for row in own]) for name in _COLUMNS[:2] + _COLUMNS[4:]
            )
            file[f"{selection}_{recoil}"] = graph(
                f"{selection}, {recoil} recoils, held out{job.provenance.note}",
                (energy_label(model.anchor_kev), "Efficiency"),
                (low + high) / 2,
                value,
                (high - low) / 2,
                error,
            )
