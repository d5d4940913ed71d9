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

# Enough for a photoelectron's charge to a few parts in a thousand.
_SAMPLE_EVENTS = 9000
_SAMPLE_VALUES = 20_000_000
_LAYOUT_EVENTS = 500
# A long run is watched in so many windows of time, with about so many events in all.
_WINDOWS, _SPREAD_EVENTS = 100, 20_000
_MARGIN_NS = 1_000_000  # about a window, for the other hits of its events


@dataclass(frozen=True)
class CrystalRun:
    """A run's hit files, and the settings that make crystal events of them."""

    name: str
    parts: list[Path]
    pmts: dict[str, CrystalPmt]
    digitiser: Digitiser
    coincidence: Coincidence

    def _events(self, hits: RunHits, blocks: list[TimedBlock[Hits]]) -> Iterator[CrystalEvents]:
        by_key = {f"channels.crystal.{name}": pmt for name, pmt in self.pmts.items()}
        require_hits(self.name, by_key, hits.counts)
        return crystal_events(blocks, self.pmts, self.digitiser, self.coincidence)

    def events(self) -> Iterator[CrystalEvents]:
        with open_run(self.parts) as hits:
            yield from self._events(hits, hits.blocks)

    def spread_events(self) -> Iterator[tuple[np.ndarray, Traces]]:
        """Timestamps and traces from all through the run, without reading all of a long one."""
        with open_run(self.parts) as hits:
            blocks = hits.blocks
            most = max(hits.counts.get((pmt.board, pmt.channel), 0) for pmt in self.pmts.values())
            first_ns = min((block.first_ns for block in blocks), default=0)
            last_ns = max((block.last_ns for block in blocks), default=0)
            step_ns = (last_ns - first_ns) // _WINDOWS + 1
            open_ns = step_ns * _SPREAD_EVENTS / max(most, 1)

            def is_watched(block: TimedBlock[Hits]) -> bool:
                into_ns = (block.first_ns - _MARGIN_NS - first_ns) % step_ns
                length_ns = block.last_ns - block.first_ns + 2 * _MARGIN_NS
                return into_ns < open_ns or into_ns + length_ns >= step_ns

            seen = 0
            for events in self._events(hits, list(filter(is_watched, blocks))):
                rows = np.flatnonzero((events.timestamp_ns - first_ns) % step_ns < open_ns)
                seen += len(rows)
                if len(rows):
                    yield events.timestamp_ns[rows], events.traces[rows]
        if not seen:  # a run of short bursts can slip between the windows
            events = next(self.events())
            yield events.timestamp_ns, events.traces

    def first_traces(self) -> Traces:
        """Enough to show where pulses start in them."""
        return sample_traces([self], _LAYOUT_EVENTS)

    def has_times(self) -> bool:
        with open_run(self.parts) as hits:
            return not hits.made_up_times

    def file_spans_ns(self) -> list[tuple[int, int]]:
        """The first and last crystal hit of each raw file; of none if the timestamps were made up."""
        channels = [(pmt.board, pmt.channel) for pmt in self.pmts.values()]
        with open_run(self.parts) as hits:
            spans = [] if hits.made_up_times else hits.spans
        files: dict[str, tuple[int, int]] = {}
        for span in spans:
            if (span.board, span.channel) in channels:
                first_ns, last_ns = files.get(span.path, (span.first_ns, span.last_ns))
                files[span.path] = min(first_ns, span.first_ns), max(last_ns, span.last_ns)
        return list(files.values())


def sample_traces(runs: Sequence[CrystalRun], most_events: int = _SAMPLE_EVENTS) -> Traces:
    """The first events of each run: the same ones however the run was cut into files or blocks."""
    pieces = []
    for run in runs:
        wanted = None
        for events in run.events():
            if wanted is None:
                affordable = _SAMPLE_VALUES // int(events.traces.length[0].max() * events.traces.raw.shape[1])
                wanted = max(1, min(most_events, affordable) // len(runs))
            pieces.append(events.traces[:wanted])
            wanted -= len(pieces[-1])
            if wanted == 0:
                break
    return Traces.concatenate(pieces)
