"""An applied tree together with the hit files behind it, for looking at single events."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from naipsd.core.errors import InputError
from naipsd.core.hits import Hits
from naipsd.plots.event_figures import ShownEvent
from naipsd.pulses.containers import Traces
from naipsd.pulses.prepare import measure, prepare
from naipsd.pulses.response import CrystalResponse
from naipsd.search.expression import Condition
from naipsd.search.profile import Slicing
from naipsd.selection.clusters import arrival_timestamp
from naipsd.selection.stream import TimedBlock
from naipsd.selection.traces import crystal_events
from naipsd.settings.pulses import Coincidence, Integration, Waveforms
from naipsd.settings.setup import CrystalPmt, Digitiser
from naipsd.storage.conditions import read_conditions
from naipsd.storage.rootfiles import iterate_tree, open_root, read_record, read_tree
from naipsd.storage.runhits import open_run

_REACH = 3.0  # hits within so many traces and coincidence windows of an event are read to build it


def _near(block: TimedBlock[Hits], times_ns: np.ndarray, reach_ns: int) -> Hits:
    hits = block.load()
    before, after = np.searchsorted(
        np.sort(times_ns), hits.timestamp_ns + np.array([[-reach_ns], [reach_ns]])
    )
    return hits[np.flatnonzero(before < after)]


class AppliedRun:
    """`root` is the output directory."""

    def __init__(self, path: Path, root: Path) -> None:
        self._path, self._root = path, root
        with open_root(path) as file:
            self.record = read_record(file, "applied")
            self.columns: list[str] = file["events"].keys()
        if "detector" not in self.record:
            raise InputError(f"{path}: does not say where its traces are; run the workflow again")
        self._detector = self.record["detector"]
        self._response = CrystalResponse.from_dict(self._detector["response"])
        self._integration = Integration(**self._detector["integration"])

    def matching(
        self, where: Condition, most: int, rank: str | None, falling: bool
    ) -> tuple[np.ndarray, int]:
        """The first entries in the order of the column `rank`, or of time; and how many match."""
        entries, places, matches, start = np.zeros(0, np.int64), np.zeros(0), 0, 0
        rank = rank or "timestamp_ns"
        for piece in iterate_tree(self._path, "events", list(dict.fromkeys([rank, *where.columns]))):
            rows = np.flatnonzero(where(piece))
            entries = np.append(entries, start + rows)
            places = np.append(places, piece[rank][rows] * (-1.0 if falling else 1.0))
            first = np.argsort(places, kind="stable")[:most]
            entries, places = entries[first], places[first]
            matches, start = matches + len(rows), start + len(piece[rank])
        return entries, matches

    def _traces(self, times_ns: np.ndarray) -> Traces:
        """Only the blocks of hits that hold these events are read."""
        detector, windows = self._detector, Coincidence(pmt_window_ns=self._detector["pmt_window_ns"])
        pmts = {name: CrystalPmt(**pmt) for name, pmt in detector["pmts"].items()}
        reach_ns = int(_REACH * (self.record["trace_ns"] + windows.pmt_window_ns))
        with open_run([self._root / path for path in detector["hits"]]) as hits:
            blocks = [
                TimedBlock(block.first_ns, block.last_ns, partial(_near, block, times_ns, reach_ns))
                for block in hits.blocks
                if ((times_ns >= block.first_ns - reach_ns) & (times_ns <= block.last_ns + reach_ns)).any()
            ]
            chunks = list(crystal_events(blocks, pmts, Digitiser(**detector["digitiser"]), windows))
        if chunks:
            conditions = read_conditions(self._root / detector["conditions"])
            traces = Traces.concatenate(
                [conditions.attached(chunk.traces, chunk.timestamp_ns) for chunk in chunks]
            )
            arrival_ns = measure(traces, self._response, self._integration).arrival_ns
            found_ns = arrival_timestamp(np.concatenate([chunk.timestamp_ns for chunk in chunks]), arrival_ns)
            apart_ns = np.abs(found_ns - times_ns[:, None])
            if apart_ns.min(axis=1).max() < self.record["trace_ns"]:
                return traces[apart_ns.argmin(axis=1)]
        raise InputError(f"{self._path}: has events that its hit files have not; run the workflow again")

    def _shown(self, row: dict[str, Any], traces: Traces) -> ShownEvent:
        response, stored = self._response, self._detector["templates"]
        measured = measure(traces, response, self._integration)
        waveforms = Waveforms(**self._detector["waveforms"])
        pulses = prepare(traces, measured, response, waveforms, 1.0)
        drawn = {}
        for index, pmt in enumerate(response.pmts):
            samples = traces.raw[0, index, : traces.length[0, index]]
            time_ns = measured.first_sample_ns[0, index] + response.sample_ns * np.arange(len(samples))
            drawn[pmt.name] = time_ns, pmt.readout.sign * (samples - measured.baseline_adc[0, index])
        templates = None
        if stored:
            slicing = Slicing(np.array(stored["edges"]), np.array(stored["shares"]))
            start_ns = slicing.profiles(traces, measured, response).start_ns[0]
            templates = (
                start_ns + slicing.edges[1:] * response.sample_ns,
                np.cumsum(stored["templates"], axis=1),
            )
        photons_ns = pulses.photons.time_ns if response.counted else None
        return ShownEvent(row, drawn, (pulses.times_ns, np.cumsum(pulses.waveforms)), photons_ns, templates)

    def events(self, entries: Sequence[int]) -> list[ShownEvent]:
        with open_root(self._path) as file:
            tables = [read_tree(file["events"], None, entry, entry + 1) for entry in entries]
        rows = [{name: column[0] for name, column in table.items()} for table in tables]
        traces = self._traces(np.array([row["timestamp_ns"] for row in rows]))
        return [self._shown(row, traces[place : place + 1]) for place, row in enumerate(rows)]
