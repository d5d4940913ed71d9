"""An applied tree together with the hit files behind it, for looking at single events."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from naipsd.core.errors import InputError
from naipsd.core.hits import Hits
from naipsd.plots.event_figures import ShownEvent, TimeSeries
from naipsd.pulses.containers import Traces
from naipsd.pulses.prepare import Measured, measure, prepare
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

# An event is rebuilt from the hits within this many times (trace length + coincidence window) of it.
# That is a choice, with room to spare: its hits lie within one such length.
_REACH_IN_EVENT_LENGTHS = 3.0


def _hits_near(block: TimedBlock[Hits], times_ns: np.ndarray, reach_ns: int) -> Hits:
    """Read a block, and keep its hits that lie within `reach_ns` of any of the times."""
    hits = block.load()
    sorted_ns = np.sort(times_ns)
    times_before_reach = np.searchsorted(sorted_ns, hits.timestamp_ns - reach_ns)
    times_before_end_of_reach = np.searchsorted(sorted_ns, hits.timestamp_ns + reach_ns)
    return hits[np.flatnonzero(times_before_reach < times_before_end_of_reach)]


def _blocks_near(
    blocks: Sequence[TimedBlock[Hits]], times_ns: np.ndarray, reach_ns: int
) -> list[TimedBlock[Hits]]:
    """The blocks that come within `reach_ns` of any of the times. Each will load only those hits."""
    near = []
    for block in blocks:
        in_reach = (times_ns >= block.first_ns - reach_ns) & (times_ns <= block.last_ns + reach_ns)
        if in_reach.any():
            load = partial(_hits_near, block, times_ns, reach_ns)
            near.append(TimedBlock(block.first_ns, block.last_ns, load))
    return near


class AppliedRun:
    """The applied tree at `path`, of the analysis in the directory `output_directory`."""

    def __init__(self, path: Path, output_directory: Path) -> None:
        self._path = path
        self._output_directory = output_directory
        with open_root(path) as file:
            self.record = read_record(file, "applied")
            self.columns: list[str] = file["events"].keys()
        if "detector" not in self.record:
            raise InputError(f"{path}: does not say where its traces are; run the workflow again")
        self._detector = self.record["detector"]
        self._response = CrystalResponse.from_dict(self._detector["response"])
        self._integration = Integration(**self._detector["integration"])

    def matching(
        self, where: Condition, max_entries: int, rank: str | None, falling: bool
    ) -> tuple[np.ndarray, int]:
        """The first `max_entries` entries that meet a condition, and the number of all that do.

        They are in the order of the column `rank`, or else of time, and descending if `falling`.
        """
        rank = rank or "timestamp_ns"
        direction = -1.0 if falling else 1.0
        columns = list(dict.fromkeys([rank, *where.columns]))
        entries = np.zeros(0, np.int64)
        sort_keys = np.zeros(0)
        match_count = 0
        chunk_start = 0
        for chunk in iterate_tree(self._path, "events", columns):
            rows = np.flatnonzero(where(chunk))
            entries = np.append(entries, chunk_start + rows)
            sort_keys = np.append(sort_keys, direction * chunk[rank][rows])
            # Keeping only the leaders after each chunk bounds the memory.
            leaders = np.argsort(sort_keys, kind="stable")[:max_entries]
            entries = entries[leaders]
            sort_keys = sort_keys[leaders]
            match_count += len(rows)
            chunk_start += len(chunk[rank])
        return entries, match_count

    def _mismatch(self) -> InputError:
        return InputError(f"{self._path}: has events that its hit files have not; run the workflow again")

    def _traces_at(self, times_ns: np.ndarray) -> Traces:
        """Rebuild the events that arrived at these times. Only the blocks of hits that hold them are read."""
        detector = self._detector
        coincidence = Coincidence(pmt_window_ns=detector["pmt_window_ns"])
        pmts = {name: CrystalPmt(**pmt) for name, pmt in detector["pmts"].items()}
        digitiser = Digitiser(**detector["digitiser"])
        reach_ns = int(_REACH_IN_EVENT_LENGTHS * (self.record["trace_ns"] + coincidence.pmt_window_ns))
        with open_run([self._output_directory / path for path in detector["hits"]]) as run:
            blocks = _blocks_near(run.blocks, times_ns, reach_ns)
            chunks = list(crystal_events(blocks, pmts, digitiser, coincidence))
        if not chunks:
            raise self._mismatch()

        conditions = read_conditions(self._output_directory / detector["conditions"])
        traces = Traces.concatenate(
            [conditions.attached(chunk.traces, chunk.timestamp_ns) for chunk in chunks]
        )
        trigger_ns = np.concatenate([chunk.timestamp_ns for chunk in chunks])
        arrival_ns = measure(traces, self._response, self._integration).arrival_ns
        rebuilt_ns = arrival_timestamp(trigger_ns, arrival_ns)

        # Neighbouring events are rebuilt too, so take the nearest to each wanted time.
        distance_ns = np.abs(rebuilt_ns - times_ns[:, np.newaxis])  # (wanted, rebuilt)
        if distance_ns.min(axis=1).max() >= self.record["trace_ns"]:
            raise self._mismatch()
        return traces[distance_ns.argmin(axis=1)]

    def _pmt_traces(self, event: Traces, measured: Measured) -> dict[str, TimeSeries]:
        """Each PMT's samples of one event, above the baseline and with the pulse positive."""
        by_pmt = {}
        for index, pmt in enumerate(self._response.pmts):
            samples = event.raw[0, index, : event.length[0, index]]
            time_ns = measured.first_sample_ns[0, index] + self._response.sample_ns * np.arange(len(samples))
            height_adc = pmt.readout.sign * (samples - measured.baseline_adc[0, index])
            by_pmt[pmt.name] = TimeSeries(time_ns, height_adc)
        return by_pmt

    def _cumulative_templates(self, event: Traces, measured: Measured) -> TimeSeries | None:
        """The noise filter's mean pulse of each class, summed over time from this event's start."""
        stored = self._detector["templates"]
        if not stored:
            return None
        slicing = Slicing(np.array(stored["edges"]), np.array(stored["shares"]))
        (start_ns,) = slicing.profiles(event, measured, self._response).start_ns
        slice_ends_ns = start_ns + slicing.edges[1:] * self._response.sample_ns
        return TimeSeries(slice_ends_ns, np.cumsum(stored["templates"], axis=1))

    def _shown_event(self, row: dict[str, Any], event: Traces) -> ShownEvent:
        measured = measure(event, self._response, self._integration)
        waveforms = Waveforms(**self._detector["waveforms"])
        kev_per_unit = 1.0  # any value will do, since the energy that is shown comes from the row
        pulses = prepare(event, measured, self._response, waveforms, kev_per_unit)
        return ShownEvent(
            row=row,
            traces=self._pmt_traces(event, measured),
            charge=TimeSeries(pulses.times_ns, np.cumsum(pulses.waveforms)),
            photons_ns=pulses.photons.time_ns if self._response.counted else None,
            templates=self._cumulative_templates(event, measured),
        )

    def events(self, entries: Sequence[int]) -> list[ShownEvent]:
        """The events at these entries of the tree, with their traces from the hit files."""
        rows = []
        with open_root(self._path) as file:
            for entry in entries:
                table = read_tree(file["events"], None, entry, entry + 1)
                rows.append({name: column[0] for name, column in table.items()})
        traces = self._traces_at(np.array([row["timestamp_ns"] for row in rows]))
        return [self._shown_event(row, traces[index : index + 1]) for index, row in enumerate(rows)]
