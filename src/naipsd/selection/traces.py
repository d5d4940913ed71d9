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

# A choice: small enough that a chunk is still in the processor's cache when it is measured.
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
    """Copy each hit's samples into its row, or slot, of `raw`, and pad the row with zeros."""
    for hit in range(len(slots)):
        source = samples[starts[hit] : starts[hit] + lengths[hit]]
        target = raw[slots[hit]]
        for index in range(len(source)):
            target[index] = source[index]
        padding = target[len(source) :]
        for index in range(len(padding)):
            padding[index] = 0


def _hit_index(hits: Hits, rows: np.ndarray, block: int) -> Table:
    """Return a table of when these hits came, and of where their samples are in their block."""
    return {
        "timestamp_ns": hits.timestamp_ns[rows],
        "fine_ns": hits.fine_ns[rows],
        "block": np.full(len(rows), block),
        "start": hits.offsets[rows].astype(np.int64),
        "length": (hits.offsets[rows + 1] - hits.offsets[rows]).astype(np.int64),
    }


def _pack(
    samples_by_block: dict[int, np.ndarray], index: Table, rows: np.ndarray, pretrigger_ns: Sequence[float]
) -> tuple[np.ndarray, Traces]:
    """Do what `pack_traces` does, for `rows` of an `index` whose hits may be from several blocks."""
    has_hit = rows >= 0
    hits = take(index, rows[has_hit])
    slots = np.flatnonzero(has_hit)

    def by_event_and_pmt(column: np.ndarray) -> np.ndarray:
        values = np.zeros(rows.shape, column.dtype)
        values[has_hit] = column
        return values

    longest = int(hits["length"].max(initial=0))
    raw = np.empty((rows.size, longest), np.result_type(*samples_by_block.values()))
    raw[~has_hit.ravel()] = 0
    for block, samples in samples_by_block.items():
        in_block = hits["block"] == block
        samples = np.ascontiguousarray(samples).view()
        samples.flags.writeable = False  # one compiled version serves read-only and writeable input
        _copy_traces(samples, hits["start"][in_block], hits["length"][in_block], slots[in_block], raw)

    timestamp_ns = by_event_and_pmt(hits["timestamp_ns"])
    origin_ns = event_origin(timestamp_ns, has_hit)
    # A trace is locked to the clock. `fine_ns` says where in it the pulse lies, and does not move it.
    trigger_ns = (timestamp_ns - origin_ns[:, None]).astype(float)
    start_ns = np.where(has_hit, trigger_ns - np.asarray(pretrigger_ns), 0.0)
    length = by_event_and_pmt(hits["length"]).astype(np.int32)
    return origin_ns, Traces(raw.reshape(*rows.shape, longest), length, start_ns)


def pack_traces(hits: Hits, rows: np.ndarray, pretrigger_ns: Sequence[float]) -> tuple[np.ndarray, Traces]:
    """Return each event's origin and its traces. `rows` are its hits, as (events, PMTs), or -1 for none."""
    index = _hit_index(hits, np.arange(len(hits)), block=0)
    return _pack({0: hits.samples}, index, rows, pretrigger_ns)


def _chunks(lengths: np.ndarray) -> Iterator[slice]:
    """Yield stretches of events that fit a chunk when every trace is padded to the longest among them."""
    events, pmts = lengths.shape
    longest_of_event = lengths.max(axis=1)
    start = 0
    while start < events:
        max_events = _CHUNK_SAMPLES // longest_of_event[start] + 1
        padded_length = np.maximum.accumulate(longest_of_event[start : start + max_events])
        samples_so_far = padded_length * pmts * np.arange(1, len(padded_length) + 1)
        fitting = int(np.searchsorted(samples_so_far, _CHUNK_SAMPLES, side="right"))
        stop = start + max(1, fitting)
        yield slice(start, stop)
        start = stop


def crystal_events(
    blocks: Sequence[TimedBlock[Hits]],
    pmts: dict[str, CrystalPmt],
    digitiser: Digitiser,
    settings: Coincidence,
) -> Iterator[CrystalEvents]:
    """Yield the events that `build_events` finds, in chunks of bounded size, none of them empty."""
    names = sorted(pmts)
    channels = [pmts[name] for name in names]
    readouts = [Readout.of(channel, digitiser) for channel in channels]
    pretrigger_ns = [readout.pretrigger_ns for readout in readouts]
    # Only the small index is sorted and carried over. Samples stay in their block until their one copy.
    samples_by_block: dict[int, np.ndarray] = {}
    waiting: list[Table] = []
    for block, (hits, horizon_ns) in enumerate(load_in_order(blocks)):
        pmt = channel_index(hits, channels)
        rows = np.flatnonzero(pmt >= 0)
        if len(rows):
            new = _hit_index(hits, rows, block)
            new |= {"pmt": pmt[rows], "pileup": hits.pileup[rows], "saturated": hits.out_of_range[rows]}
            for number, name in enumerate(names):
                lengths = new["length"][new["pmt"] == number]
                require_traces(f"channels.crystal.{name}", pmts[name], readouts[number], lengths)
            samples_by_block[block] = hits.samples
            waiting.append(new)
        if not waiting:
            continue

        index = join(waiting)
        events = cluster(
            index["timestamp_ns"],
            index["fine_ns"],
            index["pmt"],
            len(names),
            settings.pmt_window_ns,
            horizon_ns,
        )
        hardware_pileup = events.flagged(index["pileup"])
        saturated = events.flagged(index["saturated"])
        for chunk in _chunks(events.values(index["length"])):
            origin_ns, traces = _pack(samples_by_block, index, events.rows[chunk], pretrigger_ns)
            yield CrystalEvents(
                origin_ns, traces, events.repeated[chunk], hardware_pileup[chunk], saturated[chunk]
            )

        waiting = [take(index, events.waiting)] if len(events.waiting) else []
        still_needed = set(index["block"][events.waiting].tolist())
        samples_by_block = {needed: samples_by_block[needed] for needed in still_needed}
