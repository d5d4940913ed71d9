"""Rule compare_conditions."""

from dataclasses import asdict

import numpy as np

from naipsd.evaluation.conditions import compare_conditions
from naipsd.pulses.containers import Traces
from naipsd.stages.selected_pulses import even_sample
from naipsd.storage.crystal import read_response
from naipsd.storage.plainfiles import write_json
from naipsd.storage.selected import Selected
from naipsd.workflow.job import Job

_MOST_SAMPLES = 20_000_000  # of each class


def run(job: Job) -> None:
    selected, differences = Selected(job.paths("tables"), job.paths("traces")), []
    rows = even_sample(selected, _MOST_SAMPLES)
    labels = selected.table["label"][rows]
    if len(np.unique(labels)) == 2:
        traces = Traces.concatenate(list(selected.traces(rows)))
        differences = compare_conditions(
            traces, labels, read_response(job.path("response")), job.config.integration
        )
    write_json(
        job.output("differences"),
        job.provenance.record("run_conditions", differences=list(map(asdict, differences))),
    )
