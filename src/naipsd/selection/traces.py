"""Crystal events straight from hits, with their raw traces."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.core.errors import InputError
from naipsd.core.hits import Hits
from naipsd.core.table import Table, join, take
from naipsd.pulses.containers import Traces
from naipsd.pulses.response import Readout
from naipsd.selection.clusters import cluster, event_origin
from naipsd.selection.stream import TimedBlock, channel_index, load_in_order
from naipsd.settings.pulses import Coincidence
from naipsd.settings.setup import Channel, CrystalPmt, Digitiser

# Small enough that a chunk is still in the processor's cache when it is measured.
_CHUNK_SAMPLES = 1 << 22


@dataclass(frozen=True)
class CrystalEvents:
    """Events in the order of their first hits."""

    timestamp_ns: np.ndarray  # int64: the origin of `traces.start_ns`
    traces: Traces
    pileup: np.ndarray  # a PMT fired twice
    hardware_pileup: np.ndarray
    saturated: np.ndarray  # by the hardware's flag

    def __len__(self) -> int:
        return len(self.timestamp_ns)


def require_traces(key: str, channel: Channel, readout: Readout, lengths: np.ndarray) -> None:
    """Stop at a hit that has no trace to measure. `lengths` are those of this channel's hits."""
    where = f"{key}: board {channel.board}, channel {channel.channel}"
    if (lengths == 0).any():
        raise InputError(
            f"{where} has hits without a trace; check the channel number, and that the digitiser recorded "
            "its waveforms"
        )
    if (lengths <= readout.baseline_samples).any():
        raise InputError(
            f"{where} has traces that end within the pretrigger of {readout.pretrigger_ns:g} ns; check "
            "pretrigger_ns and digitiser.sample_ns"
        )


@kernel
def _copy_traces(
    samples: np.ndarray, starts: np.ndarray, lengths: np.ndarray, slots: np.ndarray, raw: np.ndarray
) -> None:
    for hit in range(len(slots)):
        source, target = samples[starts[hit] : starts[hit] + lengths[hit]], raw[slots[hit]]
        for index in range(len(source)):
            target[index] = source[index]
        rest = target[len(source) :]
        for index in range(len(rest)):
            rest[index] = 0


def _places(hits: Hits, rows: np.ndarray, source: int) -> Table:
    """When these hits came, and where their samples are."""
    return {
        "timestamp_ns": hits.timestamp_ns[rows],
        "fine_ns": hits.fine_ns[rows],
        "source": np.full(len(rows), source),
        "start": hits.offsets[rows].astype(np.int64),
        "length": (hits.offsets[rows + 1] - hits.offsets[rows]).astype(np.int64),
    }


def _pack(
    sources: dict[int, np.ndarray], places: Table, rows: np.ndarray, pretrigger_ns: Sequence[float]
) -> tuple[np.ndarray, Traces]:
    has_hit = rows >= 0
    chosen, slots = take(places, rows[has_hit]), np.flatnonzero(has_hit)

    def spread(column: np.ndarray) -> np.ndarray:
        values = np.zeros(rows.shape, column.dtype)
        values[has_hit] = column
        return values

    width = int(chosen["length"].max(initial=0))
    raw = np.empty((rows.size, width), np.result_type(*sources.values()))
    raw[~has_hit.ravel()] = 0
    for source, samples in sources.items():
        own = chosen["source"] == source
        samples = np.ascontiguousarray(samples).view()
        samples.flags.writeable = False  # one compiled version serves read-only and writeable input
        _copy_traces(samples, chosen["start"][own], chosen["length"][own], slots[own], raw)

    timestamp_ns = spread(chosen["timestamp_ns"])
    origin_ns = event_origin(timestamp_ns, has_hit)
    # A trace is locked to the clock. `fine_ns` says where in it the pulse lies, and does not move it.
    trigger_ns = (timestamp_ns - origin_ns[:, None]).astype(float)
    start_ns = np.where(has_hit, trigger_ns - np.asarray(pretrigger_ns), 0.0)
    length = spread(chosen["length"]).astype(np.int32)
    return origin_ns, Traces(raw.reshape(*rows.shape, width), length, start_ns)


def pack_traces(hits: Hits, rows: np.ndarray, pretrigger_ns: Sequence[float]) -> tuple[np.ndarray, Traces]:
    """The hits `rows` (events, PMTs; -1 for none) as traces, and the timestamp that is each one's origin."""
    return _pack({0: hits.samples}, _places(hits, np.arange(len(hits)), 0), rows, pretrigger_ns)


def _chunks(lengths: np.ndarray) -> Iterator[slice]:
    """Runs of events that fit a chunk when every trace is padded to the longest among them."""
    start, pmts, longest = 0, lengths.shape[1], lengths.max(axis=1)
    while start < len(longest):
        widths = np.maximum.accumulate(longest[start : start + _CHUNK_SAMPLES // longest[start] + 1])
        sizes = widths * pmts * np.arange(1, len(widths) + 1)
        stop = start + max(1, int(np.searchsorted(sizes, _CHUNK_SAMPLES, side="right")))
        yield slice(start, stop)
        start = stop


def crystal_events(
    blocks: Sequence[TimedBlock[Hits]],
    pmts: dict[str, CrystalPmt],
    digitiser: Digitiser,
    settings: Coincidence,
) -> Iterator[CrystalEvents]:
    """The events that `build_events` finds, in chunks of bounded size, none of them empty."""
    names = sorted(pmts)
    readouts = [Readout.of(pmts[name], digitiser) for name in names]
    pretrigger_ns = [readout.pretrigger_ns for readout in readouts]
    # Only the small table is sorted and carried over. Samples stay in their block until their one copy.
    sources: dict[int, np.ndarray] = {}
    waiting: list[Table] = []
    for source, (hits, horizon_ns) in enumerate(load_in_order(blocks)):
        pmt = channel_index(hits, [pmts[name] for name in names])
        rows = np.flatnonzero(pmt >= 0)
        if len(rows):
            new = _places(hits, rows, source)
            new |= {"pmt": pmt[rows], "pileup": hits.pileup[rows], "saturated": hits.out_of_range[rows]}
            for index, name in enumerate(names):
                lengths = new["length"][new["pmt"] == index]
                require_traces(f"channels.crystal.{name}", pmts[name], readouts[index], lengths)
            sources[source] = hits.samples
            waiting.append(new)
        if not waiting:
            continue
        places = join(waiting)
        found = cluster(
            places["timestamp_ns"],
            places["fine_ns"],
            places["pmt"],
            len(names),
            settings.pmt_window_ns,
            horizon_ns,
        )
        flagged = found.flagged(places["pileup"])
        saturated = found.flagged(places["saturated"])
        for chunk in _chunks(found.values(places["length"])):
            origin_ns, traces = _pack(sources, places, found.rows[chunk], pretrigger_ns)
            yield CrystalEvents(origin_ns, traces, found.repeated[chunk], flagged[chunk], saturated[chunk])
        waiting = [take(places, found.waiting)] if len(found.waiting) else []
        sources = {held: sources[held] for held in set(places["source"][found.waiting].tolist())}
