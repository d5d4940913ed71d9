"""WaveDump 3's ASCII files: a sample to a line, with or without `label: value` lines before each waveform.

Lines are split at the colon, so a sample's line has one field and a header's has two. A header begins with
`Record Length`. Its other lines are found by their labels, since variants of WaveDump add lines.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from naipsd.core.hits import Hits
from naipsd.core.limits import MAX_TRACE_SAMPLES
from naipsd.core.ragged import offsets_of
from naipsd.formats.caen.wavedump_hits import Headers, HitsWithHeaders, HitsWithoutHeaders, trigger_channel
from naipsd.formats.request import Request
from naipsd.formats.stream import ByteStream
from naipsd.formats.text import LARGEST_INT64, LOWER_CASE_BIT, NOT_A_NUMBER, Lines, Text, read_lines


class _HeaderLine(NamedTuple):
    label: str  # in lower case
    largest: int
    required: bool


_RECORD_LENGTH = "record length"
# By the field of `Headers`.
_HEADER_LINES = {
    "board": _HeaderLine("boardid", 0xFFFF, required=False),
    "channel": _HeaderLine("channel", 0xFFFF, required=True),
    "event_counter": _HeaderLine("event number", 0xFFFFFFFF, required=False),
    "pattern": _HeaderLine("pattern", 0xFFFFFFFF, required=False),
    "time_tag": _HeaderLine("trigger time stamp", LARGEST_INT64, required=True),
}
_LARGEST_SAMPLE = 0xFFFF
_FOUR_SAMPLE_LINES = re.compile(r"([+-]?[0-9]+([.,][0-9]*)?[ \t]*[\r\n]\s*){4}")
_DECIMAL_SAMPLE = re.compile(r"^\s*[+-]?[0-9]+[.,]", re.MULTILINE)
# Generous bounds on a header's words and a sample's characters.
_MAX_HEADER_WORDS = 32
_MAX_SAMPLE_CHARACTERS = 16


def _head(path: Path, characters: int = 4096) -> str:
    """The start of a file, in lower case."""
    return Text(ByteStream([path])).head(characters).lower()


def has_headers(path: Path) -> bool:
    return _head(path).startswith(_RECORD_LENGTH)


def has_later_header(path: Path, like: Path) -> bool | None:
    """Whether a header comes within the length of a record of `like`; None if the file is shorter."""
    length = re.match(_RECORD_LENGTH + r"\D*(\d{1,7})", _head(like))
    record_words = int(length[1]) + _MAX_HEADER_WORDS if length else 0
    head = _head(path, _MAX_SAMPLE_CHARACTERS * record_words)
    if _RECORD_LENGTH in head:
        return True
    return False if len(head.split()) > record_words else None


def is_text(path: Path) -> bool:
    return has_headers(path) or _FOUR_SAMPLE_LINES.match(_head(path)) is not None


def _lines_labelled(lines: Lines, label: str, limit: int) -> np.ndarray:
    """Which of the first `limit` lines have this label, in any letter case."""
    rows = np.flatnonzero(lines.widths[:limit] > 1)
    label_fields = lines.bounds[rows]
    starts = lines.field_starts[label_fields]
    same_length = lines.field_stops[label_fields] - starts == len(label)
    letters = lines.characters[starts[same_length, None] + np.arange(len(label))] | LOWER_CASE_BIT
    same_letters = (letters == np.frombuffer(label.encode(), np.uint8)).all(axis=1)
    return rows[same_length][same_letters]


def _record_lengths(lines: Lines, header_rows: np.ndarray) -> np.ndarray:
    return lines.integers(lines.bounds[header_rows] + 1, "the record length", MAX_TRACE_SAMPLES)


def _count_uncut_lines(lines: Lines) -> int:
    if lines.unterminated and lines.last_number_looks_cut():
        return len(lines) - 1
    return len(lines)


def _count_lines_of_whole_records(lines: Lines) -> int:
    """The lines before the last record, or up to its end if it has all its samples."""
    uncut = _count_uncut_lines(lines)
    header_rows = _lines_labelled(lines, _RECORD_LENGTH, uncut)
    if not len(header_rows):
        return 0
    last_header = int(header_rows[-1])
    (length,) = _record_lengths(lines, header_rows[-1:])
    if length == 0:  # only the end of the text shows that such a header is complete
        return uncut if lines.ends_text else last_header
    sample_rows = last_header + np.flatnonzero(lines.widths[last_header:uncut] == 1)
    if len(sample_rows) < length:
        return last_header
    return int(sample_rows[length - 1]) + 1


def _require_header_at(lines: Lines, row: int) -> None:
    is_cut_line = lines.unterminated and row == len(lines) - 1
    if row == len(lines) or is_cut_line:
        return
    field = lines.bounds[row]
    if lines.string(field).lower() != _RECORD_LENGTH:
        raise lines.error_at(field, f"expected 'Record Length', not {lines.string(field)[:20]!r}")


def _count_complete(lines: Lines) -> int:
    """The lines of whole records. Stray lines before them, or after the text's last, are refused."""
    _require_header_at(lines, 0)
    count = _count_lines_of_whole_records(lines)
    if lines.ends_text and count:
        _require_header_at(lines, count)
    return count


def _samples(lines: Lines, fields: np.ndarray, are_floats: bool) -> np.ndarray:
    if are_floats:
        return lines.reals(fields, "a sample")
    return lines.integers(fields, "a sample", _LARGEST_SAMPLE).astype(np.uint16)


def _number_triggers(lines: Lines, channel_fields: np.ndarray) -> None:
    """Where an x742 has written a channel as TR_0_0 or the like, put its number into the table of fields."""
    for field in channel_fields[lines.decimals[channel_fields] == NOT_A_NUMBER]:
        channel = trigger_channel(lines.string(field))
        if channel is not None:
            lines.digits[field] = channel
            lines.decimals[field] = 0


def _header_values(lines: Lines, count: int, header_rows: np.ndarray, line: _HeaderLine) -> np.ndarray:
    """The value on this line of each header."""
    rows = _lines_labelled(lines, line.label, count)
    if not len(rows) and not line.required:
        return np.zeros(len(header_rows), np.int64)
    header_of_row = np.searchsorted(header_rows, rows, side="right") - 1
    wrong = np.bincount(header_of_row, minlength=len(header_rows)) != 1
    if wrong.any():
        header_row = header_rows[np.argmax(wrong)]
        raise lines.error_at(lines.bounds[header_row], f"this header needs one '{line.label}' line")
    value_fields = lines.bounds[rows] + 1
    if line.label == "channel":
        _number_triggers(lines, value_fields)
    return lines.integers(value_fields, f"the {line.label}", line.largest)


def _decode(lines: Lines, count: int, maker: HitsWithHeaders, are_floats: bool) -> Hits:
    """The hits in the first `count` lines."""
    header_rows = _lines_labelled(lines, _RECORD_LENGTH, count)
    stated_lengths = _record_lengths(lines, header_rows)
    sample_rows = np.flatnonzero(lines.widths[:count] == 1)
    samples = _samples(lines, lines.bounds[sample_rows], are_floats)
    actual_lengths = np.diff(np.searchsorted(sample_rows, header_rows), append=len(sample_rows))
    if (actual_lengths != stated_lengths).any():
        record = np.argmax(actual_lengths != stated_lengths)
        raise lines.error_at(
            lines.bounds[header_rows[record]],
            f"the record length is {stated_lengths[record]}, but {actual_lengths[record]} samples follow",
        )
    values = {name: _header_values(lines, count, header_rows, line) for name, line in _HEADER_LINES.items()}
    return maker.make(Headers(**values), offsets_of(stated_lengths), samples)


def _read_with_headers(request: Request, are_floats: bool) -> Iterator[Hits]:
    streams: list[ByteStream] = []
    for path in request.paths:
        if has_headers(path):
            streams.append(ByteStream([path]))
        else:
            streams[-1].append(path)
    maker = HitsWithHeaders(request, is_x742=are_floats)
    for stream in streams:
        for lines, count in read_lines(request, Text(stream), ":", _count_complete):
            yield _decode(lines, count, maker, are_floats)


def _read_without_headers(request: Request, are_floats: bool) -> Iterator[Hits]:
    maker = HitsWithoutHeaders(request)

    def count_complete(lines: Lines) -> int:
        waveforms = _count_uncut_lines(lines) // maker.record_length
        return waveforms * maker.record_length

    for path in request.paths:
        for lines, count in read_lines(request, Text(ByteStream([path])), ":", count_complete):
            fields = np.arange(lines.bounds[count])
            yield maker.make(path, _samples(lines, fields, are_floats))
    maker.finish()


def read(request: Request) -> Iterator[Hits]:
    first_path = request.paths[0]
    are_floats = _DECIMAL_SAMPLE.search(_head(first_path)) is not None
    if has_headers(first_path):
        return _read_with_headers(request, are_floats)
    return _read_without_headers(request, are_floats)
