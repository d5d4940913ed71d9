"""Rule list_selected."""

import numpy as np

from naipsd.core.table import join, take
from naipsd.storage.plainfiles import grouped, write_arrays
from naipsd.storage.rootfiles import read_events
from naipsd.workflow.job import Job

_COLUMNS = ["run", "tagger", "timestamp_ns", "label", "energy_kev", "part", "entry"]


def run(job: Job) -> None:
    by_pair = [read_events(path, _COLUMNS, lambda piece: piece["label"] >= 0) for path in job.paths("cuts")]
    events = join(by_pair)
    events = take(events, np.argsort(events["timestamp_ns"], kind="stable"))
    write_arrays(job.output("events"), grouped("events", events), job.provenance.record("listed"))
