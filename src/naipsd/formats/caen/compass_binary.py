"""CoMPASS's binary files: version 2, whose opening word gives the layout, and version 1, which has none."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.core.errors import InputError
from naipsd.core.gather import gather
from naipsd.core.hits import Hits
from naipsd.core.limits import MAX_TRACE_SAMPLES
from naipsd.formats.caen.compass_hits import CompassHits
from naipsd.formats.framing import Framing, opens_cleanly, read_range, records_at
from naipsd.formats.request import Request
from naipsd.formats.stream import ByteStream, fields_at, head_of
from naipsd.settings.reading import option_name

_BAD_ADDRESS, _TOO_LONG = 1, 2
_FAULTS = {
    _BAD_ADDRESS: "its board or channel is over 255",
    _TOO_LONG: f"its trace is over the limit of {MAX_TRACE_SAMPLES} samples",
}


@kernel
def _walk(data: np.ndarray, header_bytes: int, has_trace: bool, longest: int) -> tuple[np.ndarray, int]:
    bounds = np.empty(len(data) // header_bytes + 1, np.int64)
    count = position = fault = 0
    while position + header_bytes <= len(data):
        last = data[position + header_bytes - 4 :]
        samples = np.int64(last[0]) | last[1] << 8 | last[2] << 16 | last[3] << 24 if has_trace else 0
        if data[position + 1] | data[position + 3]:
            fault = _BAD_ADDRESS
        elif samples > longest:
            fault = _TOO_LONG
        if fault or position + header_bytes + 2 * samples > len(data):
            break
        bounds[count] = position
        count += 1
        position += header_bytes + 2 * samples
    bounds[count] = position
    return bounds[: count + 1], fault


@dataclass(frozen=True)
class _Layout:
    header: np.dtype

    @classmethod
    def of(cls, bits: int, flags: str = "<u4", coded: bool = True) -> "_Layout":
        """`bits` as in version 2's opening word."""
        fields = [
            ("board", "<u2", True),
            ("channel", "<u2", True),
            ("time", "<u8", True),
            ("energy", "<u2", bits & 1),
            ("calibrated_energy", "<f8", bits & 2),
            ("energy_short", "<u2", bits & 4),
            ("flags", flags, True),
            ("code", "u1", bits & 8 and coded),
            ("samples", "<u4", bits & 8),
        ]
        return cls(np.dtype([(name, dtype) for name, dtype, present in fields if present]))

    @property
    def has_trace(self) -> bool:
        return "samples" in (self.header.names or ())

    @property
    def framing(self) -> Framing:
        size, has_trace = self.header.itemsize, self.has_trace
        return Framing("CoMPASS", lambda data: _walk(data, size, has_trace, MAX_TRACE_SAMPLES), _FAULTS)

    def fields(self, data: np.ndarray, starts: np.ndarray) -> dict[str, np.ndarray]:
        headers = fields_at(data, starts, self.header)
        return {name: headers[name] for name in self.header.names or ()}


# The likelier first, since a file without an opening word is given the first that fits.
_LAYOUTS = {
    "v1": _Layout.of(0xD, coded=False),
    "v1-no-short": _Layout.of(0x9, coded=False),
    **{f"v2-{bits:x}": _Layout.of(bits) for bits in (13, 9, 15, 11, 5, 1, 7, 3, 12, 8, 14, 10, 4, 0, 6, 2)},
    "v1-flags16": _Layout.of(0xD, "<u2", coded=False),
    "v1-no-short-flags16": _Layout.of(0x9, "<u2", coded=False),
}


def _declared_layout(path: Path) -> str | None:
    word = int.from_bytes(head_of(path, 2).tobytes(), "little")
    return f"v2-{word & 0xF:x}" if word & 0xFFF0 == 0xCAE0 else None


def _fits(path: Path, layout: _Layout) -> bool:
    """Whether the layout steps through the file's start, and gives hits that a board could have recorded."""
    records = records_at(ByteStream([path]), layout.framing, at_least=8)
    if records.fault or not (len(records) >= 3 or 0 < records.end == records.stream.size):
        return False
    fields = layout.fields(records.data, records.starts)
    times = fields["time"][np.argsort(fields["channel"], kind="stable")]
    rising = np.count_nonzero(times[1:] > times[:-1]) + len(np.unique(fields["channel"]))
    return bool(
        fields["flags"].max() < 1 << 24
        and 0 < times.max() < 1 << 62
        and rising >= 0.8 * len(records)
        and np.ptp(fields["board"]) < 32
        and np.median(np.abs(np.diff(times.astype(float), prepend=float(times[0])))) < 2.0**47
    )


def _fitted_layout(path: Path) -> str | None:
    return next((name for name, layout in _LAYOUTS.items() if _fits(path, layout)), None)


def _opens_with_word(path: Path) -> bool:
    """The two bytes could also be those of a sample, where a file begins inside a record."""
    name = _declared_layout(path)
    return name is not None and not _LAYOUTS[name].framing.walk(head_of(path, 64)[2:])[1]


def recognise(path: Path) -> bool:
    return _opens_with_word(path) or _fitted_layout(path) is not None


def _begins_afresh(path: Path, layout: _Layout) -> bool:
    """Whether a file with no opening word begins with a record. Without traces, little else shows it."""
    if not layout.has_trace and path.stat().st_size % layout.header.itemsize:
        return False
    return opens_cleanly(path, layout.framing) and _fits(path, layout)


def _first_layout(request: Request) -> str:
    """That of the first file: as any file of the run declares, or as given, or as the bytes show."""
    path = request.paths[0]
    declared = (_declared_layout(other) for other in request.paths if _opens_with_word(other))
    name = _declared_layout(path) or request.options.compass_layout or next(declared, None)
    if name is not None:
        return name
    name = _fitted_layout(path)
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


def read(request: Request) -> Iterator[Hits]:
    layout = _LAYOUTS[_first_layout(request)]
    streams: list[tuple[ByteStream, _Layout, int]] = []
    for path in request.paths:
        declared = _declared_layout(path)
        if declared and (not streams or _opens_with_word(path)):
            layout = _LAYOUTS[declared]
            streams.append((ByteStream([path]), layout, 2))
        elif not streams or _begins_afresh(path, layout):
            streams.append((ByteStream([path]), layout, 0))
        else:
            streams[-1][0].append(path)
    maker = CompassHits(request)
    for stream, layout, start in streams:
        for records in read_range(request, stream, layout.framing, start):
            fields = layout.fields(records.data, records.starts)
            starts = records.starts + layout.header.itemsize
            traces = gather(records.data, starts, (records.bounds[1:] - starts) // 2, np.uint16)
            yield maker.make(fields, traces)
