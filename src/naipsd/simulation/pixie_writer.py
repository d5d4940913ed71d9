"""Hits as Pixie-16 list-mode records: four header words and the trace, as firmware 34688 lays them out.

It shares no code with the reader, so that a round trip checks both.
"""

from typing import NamedTuple

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.core.errors import InputError
from naipsd.core.hits import Hits

FIRMWARE = 34688
TICK_NS = {2.0: 10, 4.0: 8, 10.0: 10}  # by sampling period
_HEADER_WORDS = 4
MAX_SAMPLES = 2 * (0x3FFF - _HEADER_WORDS)  # a record's length in words has 14 bits


class _CfdLayout(NamedTuple):
    """How the constant-fraction discriminator (CFD) stores a trigger's time within a tick."""

    steps_per_sample: int
    early_samples: int  # the field counts from so many samples before the tick
    samples_per_tick: int
    failure: int  # the field's value if the CFD failed


_CFD_LAYOUTS = {  # by sampling period
    2.0: _CfdLayout(steps_per_sample=8192, early_samples=1, samples_per_tick=5, failure=7 << 13),
    4.0: _CfdLayout(steps_per_sample=16384, early_samples=1, samples_per_tick=2, failure=1 << 15),
    10.0: _CfdLayout(steps_per_sample=32768, early_samples=0, samples_per_tick=1, failure=1 << 15),
}


def _check_range(name: str, values: np.ndarray, low: float, high: float) -> None:
    if len(values) and not low <= values.min() <= values.max() <= high:
        raise InputError(
            f"{name}: runs from {values.min()} to {values.max()}, but a Pixie-16 record holds {low} to {high}"
        )


def _cfd_fields(fine_ns: np.ndarray, failed: np.ndarray, sample_ns: float) -> np.ndarray:
    """Return the upper half of word 2."""
    layout = _CFD_LAYOUTS[sample_ns]
    fine_ns = np.where(failed, 0.0, fine_ns.astype(float))
    earliest_ns = -layout.early_samples * sample_ns
    _check_range("fine_ns", fine_ns, earliest_ns, earliest_ns + layout.samples_per_tick * sample_ns)
    steps = np.rint((fine_ns / sample_ns + layout.early_samples) * layout.steps_per_sample)
    field = np.minimum(steps, layout.samples_per_tick * layout.steps_per_sample - 1).astype(np.int64)
    if sample_ns == 4:
        field ^= layout.steps_per_sample  # here the source bit is set for the earlier of the two samples
    return np.where(failed, layout.failure, field)


@kernel
def _interleave(
    headers: np.ndarray, offsets: np.ndarray, samples: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Return the header and then the trace of each of `rows`, as 16-bit values."""
    width = headers.shape[1]
    size = 0
    for row in rows:
        size += width + offsets[row + 1] - offsets[row]
    stream = np.empty(size, np.uint16)
    position = 0
    for row in rows:
        for index in range(width):
            stream[position + index] = headers[row, index]
        trace = samples[offsets[row] : offsets[row + 1]]
        target = stream[position + width : position + width + len(trace)]
        for index in range(len(trace)):
            target[index] = trace[index]
        position += width + len(trace)
    return stream


def encode(hits: Hits, sample_ns: float = 2.0, order: np.ndarray | None = None) -> memoryview:
    """Return the bytes of the hits, or of the rows `order` in that order. `board` is the slot in crate 0."""
    if sample_ns not in TICK_NS:
        raise InputError(f"sample_ns: is {sample_ns:g}, but a Pixie-16 samples every 2, 4 or 10 ns")
    ticks, between_ticks = np.divmod(hits.timestamp_ns.astype(np.int64), TICK_NS[sample_ns])
    offsets = np.ascontiguousarray(hits.offsets, np.int64)
    lengths = np.diff(offsets)
    if between_ticks.any():
        raise InputError(f"timestamp_ns: must be whole ticks of {TICK_NS[sample_ns]} ns")
    if (lengths % 2).any():
        raise InputError("waveform: a Pixie-16 trace has an even number of samples")
    _check_range("board", hits.board, 0, 15)
    _check_range("channel", hits.channel, 0, 15)
    _check_range("timestamp in ticks", ticks, 0, 2**48 - 1)
    _check_range("energy", hits.energy, 0, 0xFFFF)
    _check_range("trace length", lengths, 0, MAX_SAMPLES)
    _check_range("offsets", offsets, 0, len(hits.samples))
    if hits.samples.dtype != np.uint16:
        _check_range("waveform", hits.samples, 0, 0xFFFF)

    def field(values: np.ndarray, first_bit: int) -> np.ndarray:
        return values.astype(np.int64) << first_bit

    headers = np.empty((len(hits), _HEADER_WORDS), "<u4")
    headers[:, 0] = (
        field(hits.channel, 0)
        | field(hits.board, 4)
        | _HEADER_WORDS << 12
        | field(_HEADER_WORDS + lengths // 2, 17)  # the record's length in words
        | field(hits.pileup, 31)
    )
    headers[:, 1] = ticks & 0xFFFFFFFF
    headers[:, 2] = ticks >> 32 | field(_cfd_fields(hits.fine_ns, hits.cfd_failed, sample_ns), 16)
    headers[:, 3] = field(hits.energy, 0) | field(lengths, 16) | field(hits.out_of_range, 31)
    rows = np.arange(len(hits))
    if order is not None:
        rows = rows[order]
    samples = np.ascontiguousarray(hits.samples, np.uint16)
    stream = _interleave(headers.view("<u2"), offsets, samples, rows)
    return stream.view(np.uint8).data
