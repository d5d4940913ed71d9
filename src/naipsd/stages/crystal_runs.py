"""For the scripts that take crystal events straight from hit files."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from naipsd.core.hits import Hits
from naipsd.pulses.containers import Traces
from naipsd.selection.presence import require_hits
from naipsd.selection.stream import TimedBlock
from naipsd.selection.traces import CrystalEvents, crystal_events
from naipsd.storage.runhits import RunHits, open_run
from naipsd.workflow.job import Job

# Enough for a photoelectron's charge to a few parts in a thousand.
_SAMPLE_EVENTS = 9000
_SAMPLE_VALUES = 20_000_000
LAYOUT_EVENTS = 500  # they show where pulses start in a run's traces
# A long run is watched in so many windows of time, with about so many events in all.
_WINDOWS, _SPREAD_EVENTS = 100, 20_000
_MARGIN_NS = 1_000_000  # about a window, for the other hits of its events


def parts_of(job: Job, runs: list[str]) -> dict[str, list[Path]]:
    """The hit files of each of these runs, among the input `hits`."""
    return {run: [path for path in job.paths("hits") if path.parent.name == run] for run in runs}


def _events(job: Job, run: str, hits: RunHits, blocks: list[TimedBlock[Hits]]) -> Iterator[CrystalEvents]:
    pmts = job.config.channels.crystal
    require_hits(run, {f"channels.crystal.{name}": pmt for name, pmt in pmts.items()}, hits.counts)
    return crystal_events(blocks, pmts, job.config.digitiser, job.config.coincidence)


def stream_events(job: Job, run: str, parts: list[Path]) -> Iterator[CrystalEvents]:
    with open_run(parts) as hits:
        yield from _events(job, run, hits, hits.blocks)


def spread_events(job: Job, run: str, parts: list[Path]) -> Iterator[tuple[np.ndarray, Traces]]:
    """Timestamps and traces from all through a run, without reading all of a long one."""
    with open_run(parts) as hits:
        blocks = hits.blocks
        most = max(
            hits.counts.get((pmt.board, pmt.channel), 0) for pmt in job.config.channels.crystal.values()
        )
        first_ns, last_ns = (
            min((block.first_ns for block in blocks), default=0),
            max((block.last_ns for block in blocks), default=0),
        )
        step_ns = (last_ns - first_ns) // _WINDOWS + 1
        open_ns = step_ns * _SPREAD_EVENTS / max(most, 1)

        def is_watched(block: TimedBlock[Hits]) -> bool:
            into_ns = (block.first_ns - _MARGIN_NS - first_ns) % step_ns
            return into_ns < open_ns or into_ns + block.last_ns - block.first_ns + 2 * _MARGIN_NS >= step_ns

        seen = 0
        for events in _events(job, run, hits, list(filter(is_watched, blocks))):
            rows = np.flatnonzero((events.timestamp_ns - first_ns) % step_ns < open_ns)
            seen += len(rows)
            if len(rows):
                yield events.timestamp_ns[rows], events.traces[rows]
    if not seen:  # a run of short bursts can slip between the windows
        events = next(stream_events(job, run, parts))
        yield events.timestamp_ns, events.traces


def sample_traces(job: Job, runs: dict[str, list[Path]], most_events: int = _SAMPLE_EVENTS) -> Traces:
    """The first events of each run: the same ones however the run was cut into files or blocks."""
    pieces = []
    for run, parts in runs.items():
        wanted = None
        for events in stream_events(job, run, parts):
            if wanted is None:
                affordable = _SAMPLE_VALUES // int(events.traces.length[0].max() * events.traces.raw.shape[1])
                wanted = max(1, min(most_events, affordable) // len(runs))
            pieces.append(events.traces[:wanted])
            wanted -= len(pieces[-1])
            if wanted == 0:
                break
    return Traces.concatenate(pieces)
