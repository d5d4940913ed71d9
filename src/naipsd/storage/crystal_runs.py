"""Crystal events straight from a run's hit files."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from naipsd.core.hits import Hits
from naipsd.pulses.containers import Traces
from naipsd.selection.required_channels import require_hits
from naipsd.selection.stream import TimedBlock
from naipsd.selection.traces import CrystalEvents, crystal_events
from naipsd.settings.pulses import Coincidence
from naipsd.settings.setup import CrystalPmt, Digitiser
from naipsd.storage.runhits import RunHits, open_run

# Choices for the first events of the runs, from which the PMTs are measured.
_SAMPLE_EVENTS = 9000  # enough for a photoelectron's charge to a few parts in a thousand
_SAMPLE_VALUES = 20_000_000  # at most so many ADC values in all, which bounds the memory of long traces
_FIRST_TRACES_EVENTS = 500  # enough to show where in a trace the pulses start

# Choices for following a long run: it is sampled in so many windows of time, with so many events in all.
_WINDOWS = 100
_EVENTS_IN_WINDOWS = 20_000
_MARGIN_NS = 1_000_000  # read on either side of a window; far longer than the hits of one event lie apart


@dataclass(frozen=True)
class _Windows:
    """Windows of time of `width_ns`, one every `period_ns` from `start_ns`. Wide ones cover everything."""

    start_ns: int
    period_ns: int
    width_ns: float

    @classmethod
    def over(cls, blocks: list[TimedBlock[Hits]], events: int) -> "_Windows":
        """Evenly spaced windows that hold about `_EVENTS_IN_WINDOWS` of a run's events."""
        first_ns = min((block.first_ns for block in blocks), default=0)
        last_ns = max((block.last_ns for block in blocks), default=0)
        period_ns = (last_ns - first_ns) // _WINDOWS + 1
        width_ns = period_ns * _EVENTS_IN_WINDOWS / max(events, 1)
        return cls(first_ns, period_ns, width_ns)

    def contain(self, times_ns: np.ndarray) -> np.ndarray:
        return (times_ns - self.start_ns) % self.period_ns < self.width_ns

    def overlap(self, first_ns: int, last_ns: int) -> bool:
        """Whether a window covers any of this span of time."""
        phase_ns = (first_ns - self.start_ns) % self.period_ns
        starts_in_a_window = phase_ns < self.width_ns
        reaches_the_next = phase_ns + (last_ns - first_ns) >= self.period_ns
        return starts_in_a_window or reaches_the_next


@dataclass(frozen=True)
class CrystalRun:
    """A run's hit files, and the settings that make crystal events of them."""

    name: str
    parts: list[Path]
    pmts: dict[str, CrystalPmt]
    digitiser: Digitiser
    coincidence: Coincidence

    @property
    def _channels(self) -> list[tuple[int, int]]:
        return [(pmt.board, pmt.channel) for pmt in self.pmts.values()]

    def _build_events(self, hits: RunHits, blocks: list[TimedBlock[Hits]]) -> Iterator[CrystalEvents]:
        pmts_by_setting = {f"channels.crystal.{name}": pmt for name, pmt in self.pmts.items()}
        require_hits(self.name, pmts_by_setting, hits.counts)
        return crystal_events(blocks, self.pmts, self.digitiser, self.coincidence)

    def events(self) -> Iterator[CrystalEvents]:
        """Every event of the run, in chunks and in the order of time."""
        with open_run(self.parts) as hits:
            yield from self._build_events(hits, hits.blocks)

    def spread_events(self) -> Iterator[tuple[np.ndarray, Traces]]:
        """Timestamps and traces from all through the run, without reading all of a long one."""
        found_any = False
        with open_run(self.parts) as hits:
            # The busiest PMT has a hit in nearly every event.
            most_hits = max(hits.counts.get(channel, 0) for channel in self._channels)
            windows = _Windows.over(hits.blocks, events=most_hits)
            needed_blocks = [
                block
                for block in hits.blocks
                if windows.overlap(block.first_ns - _MARGIN_NS, block.last_ns + _MARGIN_NS)
            ]
            for events in self._build_events(hits, needed_blocks):
                rows = np.flatnonzero(windows.contain(events.timestamp_ns))
                if len(rows):
                    found_any = True
                    yield events.timestamp_ns[rows], events.traces[rows]
        if not found_any:  # a run of short bursts can slip between the windows
            events = next(self.events())
            yield events.timestamp_ns, events.traces

    def first_traces(self) -> Traces:
        """The traces of the run's first few events, which show where in a trace the pulses start."""
        return sample_traces([self], _FIRST_TRACES_EVENTS)

    def has_times(self) -> bool:
        """Whether the raw files had a clock."""
        with open_run(self.parts) as hits:
            return not hits.made_up_times

    def file_spans_ns(self) -> list[tuple[int, int]]:
        """The times of the first and last crystal hit of each raw file. Made-up times give no spans."""
        with open_run(self.parts) as hits:
            if hits.made_up_times:
                return []
            spans = [span for span in hits.spans if (span.board, span.channel) in self._channels]
        first_ns: dict[str, int] = {}
        last_ns: dict[str, int] = {}
        for span in spans:
            first_ns[span.path] = min(span.first_ns, first_ns.get(span.path, span.first_ns))
            last_ns[span.path] = max(span.last_ns, last_ns.get(span.path, span.last_ns))
        return [(first_ns[path], last_ns[path]) for path in first_ns]


def _events_per_run(first_chunk: Traces, most_events: int, n_runs: int) -> int:
    """How many events to take from a run, judging their size by its first event."""
    n_pmts = first_chunk.raw.shape[1]
    values_per_event = n_pmts * int(first_chunk.length[0].max())
    events_in_all = min(most_events, _SAMPLE_VALUES // values_per_event)
    return max(1, events_in_all // n_runs)


def sample_traces(runs: Sequence[CrystalRun], most_events: int = _SAMPLE_EVENTS) -> Traces:
    """The first events of each run. They are the same however the run was cut into files or blocks."""
    pieces = []
    for run in runs:
        still_wanted = None
        for events in run.events():
            if still_wanted is None:
                still_wanted = _events_per_run(events.traces, most_events, len(runs))
            piece = events.traces[:still_wanted]
            pieces.append(piece)
            still_wanted -= len(piece)
            if still_wanted == 0:
                break
    return Traces.concatenate(pieces)
