"""Rule collect."""

from collections.abc import Iterator

import numpy as np

from naipsd.pulses.containers import Traces
from naipsd.selection.table import join, take
from naipsd.selection.traces import pack_traces
from naipsd.storage.conditions import read_conditions
from naipsd.storage.crystal import read_response
from naipsd.storage.rootfiles import iterate_tree
from naipsd.storage.runhits import RunHits, open_run
from naipsd.storage.selected import CHUNK_SAMPLES, write_selected
from naipsd.workflow.job import Job

_KEPT = ["run", "tagger", "timestamp_ns", "label", "energy_kev"]


def run(job: Job) -> None:
    response = read_response(job.path("response"))
    conditions = read_conditions(job.path("conditions"))
    pieces = (
        piece
        for path in job.paths("cuts")
        for piece in iterate_tree(path, "events", [*_KEPT, "part", "entry"])
    )
    events = join(
        [take(piece, (piece["label"] >= 0) & (piece["run"] == job.wildcards["run"])) for piece in pieces]
    )
    events = take(events, np.argsort(events["timestamp_ns"], kind="stable"))
    pretrigger_ns = [pmt.readout.pretrigger_ns for pmt in response.pmts]
    step = max(
        1,
        int(
            CHUNK_SAMPLES
            * response.sample_ns
            / (response.recorded_ns + max(pretrigger_ns))
            / len(response.pmts)
        ),
    )

    def chunks(hits: RunHits) -> Iterator[Traces]:
        for start in range(0, len(events["label"]), step):
            rows = slice(start, start + step)
            origin_ns, traces = pack_traces(
                *hits.fetch(events["part"][rows], events["entry"][rows]), pretrigger_ns
            )
            yield conditions.attached(traces, origin_ns)

    with open_run(job.paths("hits")) as hits:
        table = {name: events[name] for name in _KEPT}
        write_selected(
            job.output("table"), job.output("traces"), table, chunks(hits), len(response.pmts), job.provenance
        )
