"""For the scripts that take crystal events straight from hit files."""

from collections.abc import Iterator
from pathlib import Path

from naipsd.pulses.containers import Traces
from naipsd.selection.presence import require_hits
from naipsd.selection.traces import CrystalEvents, crystal_events
from naipsd.storage.runhits import open_run
from naipsd.workflow.job import Job

# Enough for a photoelectron's charge to a few parts in a thousand.
_SAMPLE_EVENTS = 9000
_SAMPLE_VALUES = 20_000_000
GAIN_CHECK_EVENTS = 2000  # they give a gain to about 2%


def parts_of(job: Job, runs: list[str]) -> dict[str, list[Path]]:
    """The hit files of each of these runs, among the input `hits`."""
    return {run: [path for path in job.paths("hits") if path.parent.name == run] for run in runs}


def stream_events(job: Job, run: str, parts: list[Path]) -> Iterator[CrystalEvents]:
    pmts = job.config.channels.crystal
    with open_run(parts) as hits:
        require_hits(run, {f"channels.crystal.{name}": pmt for name, pmt in pmts.items()}, hits.counts)
        yield from crystal_events(hits.blocks, pmts, job.config.digitiser, job.config.coincidence)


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
