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
    """In chunks of bounded size. `part` and `entry` are by event and PMT, as the table of events has them."""
    pretrigger_ns = [pmt.readout.pretrigger_ns for pmt in response.pmts]
    samples = len(response.pmts) * (response.recorded_ns + max(pretrigger_ns)) / response.sample_ns
    step = max(1, int(CHUNK_SAMPLES / samples))
    with open_run(paths) as hits:
        for start in range(0, len(entry), step):
            rows = slice(start, start + step)
            origin_ns, traces = pack_traces(*hits.fetch(part[rows], entry[rows]), pretrigger_ns)
            yield conditions.attached(traces, origin_ns)
