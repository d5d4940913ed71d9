"""CoMPASS's binary files. A record is one hit: a header without padding, and then its 16-bit samples.

In version 2 the file's opening word, 0xCAE0 plus four option bits, says which fields the header has.
Version 1 has no such word, so its layout is given by the user or found by trial. The layouts follow published
decoders, among them LEGEND's daq2lh5.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.core.errors import InputError
from naipsd.core.gather import gather
from naipsd.core.hits import Hits
from naipsd.core.limits import MAX_TRACE_SAMPLES
from naipsd.formats.caen.compass_hits import CompassHits
from naipsd.formats.framing import Framing, begins_with_record, read_range, records_at
from naipsd.formats.request import Request
from naipsd.formats.stream import ByteStream, fields_at, head_of
from naipsd.settings.reading import option_name

_OPENING_WORD = 0xCAE0
_OPENING_WORD_BYTES = 2
_OPTION_BITS = 0xF
_HAS_ENERGY = 0x1
_HAS_CALIBRATED_ENERGY = 0x2
_HAS_ENERGY_SHORT = 0x4
_HAS_WAVEFORM = 0x8

_BOARD_HIGH_BYTE = 1
_CHANNEL_HIGH_BYTE = 3
_SAMPLE_COUNT_BYTES = 4  # the last field of a header that has a waveform
_SAMPLE_BYTES = 2

# What hits must be like for a layout to be found by trial. These are choices; a wrong layout misses by far.
_FLAGS_LIMIT = 1 << 24  # the highest flag that is known is 0x200000
_TIME_LIMIT_PS = 1 << 62  # 53 days
_MEDIAN_GAP_LIMIT_PS = 2.0**47  # 141 s
_BOARD_SPREAD_LIMIT = 32
_MIN_FRACTION_IN_ORDER = 0.8

_BAD_ADDRESS = 1
_TOO_LONG = 2
_FAULTS = {
    _BAD_ADDRESS: "its board or channel is over 255",
    _TOO_LONG: f"its trace is over the limit of {MAX_TRACE_SAMPLES} samples",
}


@kernel
def _walk(data: np.ndarray, header_bytes: int, has_trace: bool, max_samples: int) -> tuple[np.ndarray, int]:
    """See `Framing.walk`."""
    bounds = np.empty(len(data) // header_bytes + 1, np.int64)
    count = 0
    position = 0
    fault = 0
    while position + header_bytes <= len(data):
        # The number of samples is little-endian and need not be aligned, so it is read byte by byte.
        field = data[position + header_bytes - _SAMPLE_COUNT_BYTES :]
        samples = np.int64(field[0]) | field[1] << 8 | field[2] << 16 | field[3] << 24 if has_trace else 0
        record_bytes = header_bytes + _SAMPLE_BYTES * samples
        if data[position + _BOARD_HIGH_BYTE] | data[position + _CHANNEL_HIGH_BYTE]:
            fault = _BAD_ADDRESS
        elif samples > max_samples:
            fault = _TOO_LONG
        if fault or position + record_bytes > len(data):
            break
        bounds[count] = position
        count += 1
        position += record_bytes
    bounds[count] = position
    return bounds[: count + 1], fault


@dataclass(frozen=True)
class _Layout:
    """The fields of a record's header."""

    header: np.dtype

    @classmethod
    def of(cls, version: int, option_bits: int, flags_type: str = "<u4") -> "_Layout":
        """`option_bits` are as in version 2's opening word."""
        fields = [("board", "<u2"), ("channel", "<u2"), ("time", "<u8")]
        if option_bits & _HAS_ENERGY:
            fields.append(("energy", "<u2"))
        if option_bits & _HAS_CALIBRATED_ENERGY:
            fields.append(("calibrated_energy", "<f8"))
        if option_bits & _HAS_ENERGY_SHORT:
            fields.append(("energy_short", "<u2"))
        fields.append(("flags", flags_type))
        if option_bits & _HAS_WAVEFORM:
            if version == 2:
                fields.append(("waveform_code", "u1"))
            fields.append(("sample_count", "<u4"))
        return cls(np.dtype(fields))

    @property
    def has_trace(self) -> bool:
        return "sample_count" in (self.header.names or ())

    @property
    def framing(self) -> Framing:
        header_bytes = self.header.itemsize
        has_trace = self.has_trace
        return Framing(
            "CoMPASS", lambda data: _walk(data, header_bytes, has_trace, MAX_TRACE_SAMPLES), _FAULTS
        )

    def fields(self, data: np.ndarray, starts: np.ndarray) -> dict[str, np.ndarray]:
        """The fields, by name, of the headers that begin at these bytes."""
        headers = fields_at(data, starts, self.header)
        return {name: headers[name] for name in self.header.names or ()}


# The likelier come first, since a file without an opening word is given the first that fits.
_V2_OPTION_BITS = (0xD, 0x9, 0xF, 0xB, 0x5, 0x1, 0x7, 0x3, 0xC, 0x8, 0xE, 0xA, 0x4, 0x0, 0x6, 0x2)
_V1_NO_SHORT = _HAS_ENERGY | _HAS_WAVEFORM
_V1 = _V1_NO_SHORT | _HAS_ENERGY_SHORT
_LAYOUTS = {
    "v1": _Layout.of(1, _V1),
    "v1-no-short": _Layout.of(1, _V1_NO_SHORT),
    **{f"v2-{bits:x}": _Layout.of(2, bits) for bits in _V2_OPTION_BITS},
    "v1-flags16": _Layout.of(1, _V1, flags_type="<u2"),
    "v1-no-short-flags16": _Layout.of(1, _V1_NO_SHORT, flags_type="<u2"),
}


def _declared_layout(path: Path) -> str | None:
    """The name of the layout that the file's first two bytes give, if they read as an opening word."""
    word = int.from_bytes(head_of(path, _OPENING_WORD_BYTES).tobytes(), "little")
    if word & ~_OPTION_BITS != _OPENING_WORD:
        return None
    return f"v2-{word & _OPTION_BITS:x}"


def _has_opening_word(path: Path) -> bool:
    """The two bytes could also be a sample, where a file begins inside a record; so a header must follow."""
    name = _declared_layout(path)
    if name is None:
        return False
    _, fault = _LAYOUTS[name].framing.walk(head_of(path, 64)[_OPENING_WORD_BYTES:])
    return not fault


def _are_plausible(fields: dict[str, np.ndarray]) -> bool:
    """Whether a board could have recorded these hits."""
    by_channel = np.argsort(fields["channel"], kind="stable")
    times_ps = fields["time"][by_channel]
    channels = len(np.unique(fields["channel"]))
    hits_in_order = np.count_nonzero(times_ps[1:] > times_ps[:-1]) + channels  # a channel's first is in order
    gaps_ps = np.abs(np.diff(times_ps.astype(float), prepend=float(times_ps[0])))
    return bool(
        fields["flags"].max() < _FLAGS_LIMIT
        and 0 < times_ps.max() < _TIME_LIMIT_PS
        and hits_in_order >= _MIN_FRACTION_IN_ORDER * len(times_ps)
        and np.ptp(fields["board"]) < _BOARD_SPREAD_LIMIT
        and np.median(gaps_ps) < _MEDIAN_GAP_LIMIT_PS
    )


def _fits(path: Path, layout: _Layout) -> bool:
    """Whether the layout steps through the file's start, and gives plausible hits."""
    records = records_at(ByteStream([path]), layout.framing, at_least=8)
    fills_file = 0 < records.end == records.stream.size
    if records.fault or not (len(records) >= 3 or fills_file):
        return False
    return _are_plausible(layout.fields(records.data, records.starts))


def _fitting_layout(path: Path) -> str | None:
    for name, layout in _LAYOUTS.items():
        if _fits(path, layout):
            return name
    return None


def recognise(path: Path) -> bool:
    return _has_opening_word(path) or _fitting_layout(path) is not None


def _begins_with_hit(path: Path, layout: _Layout) -> bool:
    """Whether a file with no opening word begins with a record. Without traces, its size is the best sign."""
    if not layout.has_trace and path.stat().st_size % layout.header.itemsize:
        return False
    return begins_with_record(path, layout.framing) and _fits(path, layout)


def _first_layout(request: Request) -> str:
    """The first file's layout: as it declares, or as given, or as a later file declares, or as fits."""
    path = request.paths[0]
    name = _declared_layout(path) or request.options.compass_layout
    if name is not None:
        return name
    for later_path in request.paths[1:]:
        name = _declared_layout(later_path)
        if name is not None and _has_opening_word(later_path):
            return name
    name = _fitting_layout(path)
    if name is None:
        raise InputError(
            f"{path}: has no CoMPASS opening word at byte offset 0, and no layout steps through its start. "
            f"Give it with the first file of its run, or set {option_name('compass_layout')}"
        )
    request.warn(
        f"{path}: has no CoMPASS opening word; it is read with layout {name}, which fits its bytes. "
        f"Set {option_name('compass_layout')} to confirm or change that"
    )
    return name


class _Source(NamedTuple):
    stream: ByteStream
    layout: _Layout
    first_record_byte: int


def _join_files(request: Request) -> list[_Source]:
    """A file that begins with an opening word or a record begins a stream; any other carries on the last."""
    layout = _LAYOUTS[_first_layout(request)]
    sources: list[_Source] = []
    for path in request.paths:
        declared = _declared_layout(path)
        if declared and (not sources or _has_opening_word(path)):
            layout = _LAYOUTS[declared]
            sources.append(_Source(ByteStream([path]), layout, first_record_byte=_OPENING_WORD_BYTES))
        elif not sources or _begins_with_hit(path, layout):
            sources.append(_Source(ByteStream([path]), layout, first_record_byte=0))
        else:
            sources[-1].stream.append(path)
    return sources


def read(request: Request) -> Iterator[Hits]:
    maker = CompassHits(request)
    for stream, layout, first_record_byte in _join_files(request):
        for records in read_range(request, stream, layout.framing, first_record_byte):
            fields = layout.fields(records.data, records.starts)
            trace_starts = records.starts + layout.header.itemsize
            trace_lengths = (records.stops - trace_starts) // _SAMPLE_BYTES
            yield maker.make(fields, gather(records.data, trace_starts, trace_lengths, np.uint16))
