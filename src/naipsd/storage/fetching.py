"""The traces of chosen events, from a run's hit files."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from naipsd.calibration.conditions import RunConditions
from naipsd.pulses.containers import Traces
from naipsd.pulses.response import CrystalResponse
from naipsd.selection.traces import pack_traces
from naipsd.storage.runhits import open_run
from naipsd.storage.selected import CHUNK_SAMPLES


def fetch_traces(
    paths: list[Path],
    part: np.ndarray,
    entry: np.ndarray,
    response: CrystalResponse,
    conditions: RunConditions,
) -> Iterator[Traces]:
    """Read events' traces in chunks of bounded size.

    `part` and `entry` say where each hit is. They are by event and PMT, as the table of events has them.
    """
    pretrigger_ns = [pmt.readout.pretrigger_ns for pmt in response.pmts]
    trace_ns = max(pretrigger_ns) + response.recorded_ns
    samples_per_event = len(response.pmts) * trace_ns / response.sample_ns
    events_per_chunk = max(1, int(CHUNK_SAMPLES / samples_per_event))
    with open_run(paths) as run:
        for start in range(0, len(entry), events_per_chunk):
            events = slice(start, start + events_per_chunk)
            hits, rows = run.fetch(part[events], entry[events])
            origin_ns, traces = pack_traces(hits, rows, pretrigger_ns)
            yield conditions.attached(traces, origin_ns)
