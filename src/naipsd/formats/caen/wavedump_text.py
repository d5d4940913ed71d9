"""WaveDump's ASCII files: a sample to a line, with or without `label: value` lines before each waveform."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from naipsd.core.hits import Hits
from naipsd.core.limits import MAX_TRACE_SAMPLES
from naipsd.core.ragged import offsets_of
from naipsd.formats.caen.wavedump_hits import BareHits, HeaderHits, trigger_channel
from naipsd.formats.request import Request
from naipsd.formats.stream import ByteStream
from naipsd.formats.text import WORDS, Lines, Text, read_lines

_LABELS = {
    "board": (b"boardid", 0xFFFF),
    "channel": (b"channel", 0xFFFF),
    "counter": (b"event number", 0xFFFFFFFF),
    "pattern": (b"pattern", 0xFFFFFFFF),
    "tag": (b"trigger time stamp", (1 << 63) - 1),
}
_SAMPLE_LINES = r"([+-]?[0-9]+([.,][0-9]*)?[ \t]*[\r\n]\s*)"


def _opening(path: Path) -> str:
    return Text(ByteStream([path])).opening(4096)


def has_headers(path: Path) -> bool:
    return _opening(path).lower().startswith("record length")


def holds_a_header(path: Path, like: Path) -> bool | None:
    """Whether one comes within a record's length of the start; None if the file is shorter than that."""
    length = re.match(r"record length\D*(\d{1,7})", _opening(like).lower())
    lines = int(length[1]) + 32 if length else 0
    opening = Text(ByteStream([path])).opening(16 * lines).lower()
    return "record length" in opening or (False if len(opening.split()) > lines else None)


def is_text(path: Path) -> bool:
    return has_headers(path) or re.match(_SAMPLE_LINES + "{4}", _opening(path)) is not None


def _labelled(lines: Lines, label: bytes) -> np.ndarray:
    """The lines with this label, in any letter case."""
    rows = np.flatnonzero(lines.widths > 1)
    start, stop = lines.fields[lines.bounds[rows], :2].T
    rows, start = rows[stop - start == len(label)], start[stop - start == len(label)]
    letters = lines.characters[start[:, None] + np.arange(len(label))] | 32
    return rows[(letters == np.frombuffer(label, np.uint8)).all(axis=1)]


def _whole_lines(lines: Lines) -> int:
    return len(lines) - (lines.unterminated and lines.last_number_looks_cut())


def _whole_records(lines: Lines) -> int:
    """The lines before the last record, or with it if it has all its samples."""
    usable = _whole_lines(lines)
    openers = _labelled(lines, b"record length")
    openers = openers[openers < usable]
    if not len(openers):
        return 0
    length = lines.integers(lines.bounds[openers[-1:]] + 1, "the record length", MAX_TRACE_SAMPLES)[0]
    sample_rows = openers[-1] + np.flatnonzero(lines.widths[openers[-1] : usable] == 1)
    if length == 0:
        return usable if lines.final else int(openers[-1])
    return int(sample_rows[length - 1] + 1 if len(sample_rows) >= length else openers[-1])


def _samples(lines: Lines, fields: np.ndarray, decimal: bool) -> np.ndarray:
    if decimal:
        return lines.reals(fields, "a sample")
    return lines.integers(fields, "a sample", 0xFFFF).astype(np.uint16)


def _header_values(lines: Lines, openers: np.ndarray, count: int, name: str) -> np.ndarray:
    label, largest = _LABELS[name]
    rows = _labelled(lines, label)
    rows = rows[rows < count]
    owners = np.bincount(np.searchsorted(openers, rows, side="right") - 1, minlength=len(openers))
    if name in ("board", "counter", "pattern") and not len(rows):
        return np.zeros(len(openers), np.int64)
    if (owners != 1).any():
        opener = openers[np.argmax(owners != 1)]
        raise lines.damage(lines.bounds[opener], f"this header needs one '{label.decode()}' line")
    fields = lines.bounds[rows] + 1
    if name == "channel":
        for field in fields[lines.decimals[fields] == WORDS]:
            if (channel := trigger_channel(lines.words(field))) is not None:
                lines.digits[field], lines.decimals[field] = channel, 0
    return lines.integers(fields, f"the {label.decode()}", largest)


def _refuse_stray_lines(lines: Lines) -> None:
    if lines.words(0).lower() != "record length" and not (lines.unterminated and len(lines) == 1):
        raise lines.damage(0, f"expected 'Record Length', not {lines.words(0)[:20]!r}")


def _read_records(request: Request, text: Text, maker: HeaderHits, decimal: bool) -> Iterator[Hits]:
    def whole(lines: Lines) -> int:
        _refuse_stray_lines(lines)
        count = _whole_records(lines)
        if lines.final and count and len(lines) - count > lines.unterminated:
            opener = lines.bounds[count]
            if lines.words(opener).lower() != "record length":
                raise lines.damage(opener, f"expected 'Record Length', not {lines.words(opener)[:20]!r}")
        return count

    for lines, count in read_lines(request, text, ":", whole):
        openers = _labelled(lines, b"record length")
        openers = openers[openers < count]
        lengths = lines.integers(lines.bounds[openers] + 1, "the record length", MAX_TRACE_SAMPLES)
        rows = np.flatnonzero(lines.widths[:count] == 1)
        samples = _samples(lines, lines.bounds[rows], decimal)
        found = np.diff(np.searchsorted(rows, openers), append=len(rows))
        if (found != lengths).any():
            bad = np.argmax(found != lengths)
            raise lines.damage(
                lines.bounds[openers[bad]],
                f"the record length is {lengths[bad]}, but {found[bad]} samples follow",
            )
        header = {name: _header_values(lines, openers, count, name) for name in _LABELS}
        yield maker.make(header, offsets_of(lengths), samples)


def _read_bare(request: Request, text: Text, maker: BareHits, decimal: bool) -> Iterator[Hits]:
    def whole(lines: Lines) -> int:
        return _whole_lines(lines) // maker.record_length * maker.record_length

    for lines, count in read_lines(request, text, ":", whole):
        yield maker.make(text.stream.paths[0], _samples(lines, np.arange(lines.bounds[count]), decimal))


def read(request: Request) -> Iterator[Hits]:
    decimal = re.search(r"^\s*[+-]?[0-9]+[.,]", _opening(request.paths[0]), re.MULTILINE) is not None
    if not has_headers(request.paths[0]):
        bare = BareHits(request)
        for path in request.paths:
            yield from _read_bare(request, Text(ByteStream([path])), bare, decimal)
        bare.finish()
        return
    streams: list[ByteStream] = []
    for path in request.paths:
        if has_headers(path):
            streams.append(ByteStream([path]))
        else:
            streams[-1].append(path)
    maker = HeaderHits(request, x742=decimal)
    for stream in streams:
        yield from _read_records(request, Text(stream), maker, decimal)
