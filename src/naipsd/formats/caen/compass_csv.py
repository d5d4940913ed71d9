"""CoMPASS's CSV files: a hit to a line. Only the first file of a run has the line of column names."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from naipsd.core.errors import InputError
from naipsd.core.hits import Hits
from naipsd.core.limits import MAX_TRACE_SAMPLES
from naipsd.core.ragged import offsets_of
from naipsd.formats.caen.compass_hits import CompassHits
from naipsd.formats.request import Request
from naipsd.formats.stream import ByteStream
from naipsd.formats.text import HEXADECIMAL, LARGEST_INT64, NOT_A_NUMBER, Lines, Text, read_lines

COLUMNS = "CoMPASS's columns (BOARD, CHANNEL, TIMETAG, ...)"


class _IntegerColumn(NamedTuple):
    field: str  # as `CompassHits` names it
    largest: int


_INTEGER_COLUMNS = {
    "BOARD": _IntegerColumn("board", 0xFFFF),
    "CHANNEL": _IntegerColumn("channel", 0xFFFF),
    "TIMETAG": _IntegerColumn("time", LARGEST_INT64),
    "ENERGY": _IntegerColumn("energy", 0x7FFFFFFF),
    "ENERGYSHORT": _IntegerColumn("energy_short", 0xFFFF),
    "FLAGS": _IntegerColumn("flags", 0xFFFFFFFF),
}
_LARGEST_SAMPLE = 0xFFFF
_HEAD_CHARACTERS = 1024  # more than the columns before the samples take
_MAX_CUT_LINE_CHARACTERS = 64  # a file no longer than this may be just the start of a line
_START_OF_HIT = re.compile(
    r"""
    \d+ (?P<separator>[;,\t]) \d+ (?P=separator) \d+ (?P=separator)      # board, channel and time
    (?P<energies> (?: [\d.]+ (?P=separator) ){1,3} )
    0x[0-9a-f]+                                                          # flags
    (?: (?P=separator) (?P<after_flags>\d+) (?P=separator) \d+ )?        # a probe's code or a sample
    """,
    re.IGNORECASE | re.VERBOSE,
)


@dataclass(frozen=True)
class _Columns:
    names: list[str]  # of the columns before the samples
    has_samples: bool
    separator: str


class _LineShape(NamedTuple):
    fields: int
    last_field_characters: int


def _named_columns(text: Text) -> _Columns | None:
    """The columns of a file that begins with their names."""
    first_line = re.split("[\r\n]", text.head(_HEAD_CHARACTERS))[0].upper()
    separator = max(";,\t", key=first_line.count)
    cells = first_line.rstrip(f" {separator}").split(separator)
    names = [cell.strip(' "') for cell in cells]
    if "TIMETAG" not in names:
        return None
    has_samples = "SAMPLES" in names
    if has_samples:
        names = names[: names.index("SAMPLES")]
    return _Columns(names, has_samples, separator)


def _guessed_columns(text: Text) -> _Columns | None:
    """The columns of a file that begins with a hit. The hexadecimal flags show where the energies end."""
    hit = _START_OF_HIT.match(text.head(_HEAD_CHARACTERS))
    if hit is None:
        return None
    energy_names = ["ENERGY"]
    if "." in hit["energies"]:
        energy_names.append("CALIB_ENERGY")
    further_energies = hit["energies"].count(hit["separator"]) - len(energy_names)
    if further_energies > 1:
        return None
    if further_energies == 1:
        energy_names.append("ENERGYSHORT")

    names = ["BOARD", "CHANNEL", "TIMETAG", *energy_names, "FLAGS"]
    has_samples = hit["after_flags"] is not None
    # A probe's code has one digit, unlike the sample that stands there in version 1.
    if has_samples and len(hit["after_flags"]) == 1:
        names.append("PROBE_CODE")
    return _Columns(names, has_samples, hit["separator"])


def recognise(path: Path) -> bool:
    text = Text(ByteStream([path]))
    return _named_columns(text) is not None or _guessed_columns(text) is not None


def _calibrated_energies(lines: Lines, fields: np.ndarray) -> np.ndarray:
    """Some releases write an exponent or a unit, which the kernel does not read."""
    is_plain = lines.decimals[fields] != NOT_A_NUMBER
    energies = np.zeros(len(fields))
    energies[is_plain] = lines.reals(fields[is_plain], "CALIB_ENERGY")
    for row in np.flatnonzero(~is_plain):
        number = re.match(r"[+-]?\d+([.,]\d*)?(e[+-]?\d+)?", lines.string(fields[row]), re.IGNORECASE)
        energies[row] = float(number[0].replace(",", ".")) if number else np.nan
    return energies


def _channel_in_name(path: Path) -> int:
    """As in `Data_CH4@DT5725.CSV`. Early releases give the channel only there."""
    match = re.search(r"([0-9]{1,3})@", path.name)
    return int(match[1]) if match else 0


def _shape_of(lines: Lines, line: int) -> _LineShape:
    last_field = lines.bounds[line + 1] - 1
    return _LineShape(int(lines.widths[line]), len(lines.string(last_field)))


class _CsvFile:
    """Reads one file, chunk by chunk."""

    def __init__(
        self, request: Request, maker: CompassHits, text: Text, columns: _Columns, has_names: bool
    ) -> None:
        self._request = request
        self._maker = maker
        self._text = text
        self._columns = columns
        self._lines_to_skip = 1 if has_names else 0
        self._last_shape: _LineShape | None = None

    def _count_complete(self, lines: Lines) -> int:
        """All lines are complete, except perhaps a last one that has no line break."""
        hit_lines = len(lines) - self._lines_to_skip
        if hit_lines < 1:
            return len(lines)
        previous_shape = _shape_of(lines, len(lines) - 2) if hit_lines >= 2 else self._last_shape
        self._last_shape = _shape_of(lines, len(lines) - 1)
        if lines.unterminated and self._looks_cut(lines, self._last_shape, previous_shape):
            return len(lines) - 1
        return len(lines)

    def _looks_cut(self, lines: Lines, shape: _LineShape, previous: _LineShape | None) -> bool:
        """Whether the last line is shorter than the one before it."""
        named_fields = len(self._columns.names)
        expected_fields = previous.fields if previous else named_fields
        if shape.fields < expected_fields:
            return True
        if shape.fields > named_fields:  # it ends in a sample
            return lines.last_number_looks_cut()
        if lines.decimals[-1] == NOT_A_NUMBER:
            return True
        return previous is not None and shape.last_field_characters < previous.last_field_characters

    def _refuse_wrong_widths(self, lines: Lines, first_fields: np.ndarray, sample_counts: np.ndarray) -> None:
        names = self._columns.names
        max_samples = MAX_TRACE_SAMPLES if self._columns.has_samples else 0
        wrong = (sample_counts < 0) | (sample_counts > max_samples)
        if wrong.any():
            row = np.argmax(wrong)
            expected = ";".join(names)
            if self._columns.has_samples:
                expected += f", then up to the limit of {MAX_TRACE_SAMPLES} samples"
            cause = f"the line has {sample_counts[row] + len(names)} fields; expected {expected}"
            raise lines.error_at(first_fields[row], cause)

    def _named_fields(self, lines: Lines, first_fields: np.ndarray) -> dict[str, np.ndarray]:
        fields = {}
        for index, name in enumerate(self._columns.names):
            if name in _INTEGER_COLUMNS:
                column = _INTEGER_COLUMNS[name]
                fields[column.field] = lines.integers(first_fields + index, name, column.largest)
            elif name.startswith("CALIB"):
                fields["calibrated_energy"] = _calibrated_energies(lines, first_fields + index)
        if "channel" not in fields:
            fields["channel"] = np.full(len(first_fields), _channel_in_name(self._text.stream.paths[0]))
        return fields

    def _decode(self, lines: Lines, rows: slice) -> Hits:
        first_fields = lines.bounds[rows]
        sample_counts = lines.widths[rows] - len(self._columns.names)
        self._refuse_wrong_widths(lines, first_fields, sample_counts)
        fields = self._named_fields(lines, first_fields)

        offsets = offsets_of(sample_counts)
        first_sample_fields = first_fields + len(self._columns.names)
        sample_fields = np.arange(offsets[-1]) + np.repeat(first_sample_fields - offsets[:-1], sample_counts)
        stray_flags = sample_fields[lines.decimals[sample_fields] == HEXADECIMAL]
        if len(stray_flags):
            cause = "flags stand among the samples, so two lines have run together"
            raise lines.error_at(stray_flags[0], cause)
        samples = lines.integers(sample_fields, "a sample", _LARGEST_SAMPLE).astype(np.uint16)
        return self._maker.make(fields, (offsets, samples))

    def read(self) -> Iterator[Hits]:
        chunks = read_lines(self._request, self._text, self._columns.separator, self._count_complete)
        for lines, count in chunks:
            rows = slice(self._lines_to_skip, count)
            self._lines_to_skip = 0
            yield self._decode(lines, rows)


def read(request: Request) -> Iterator[Hits]:
    maker = CompassHits(request)
    columns = None
    for path in request.paths:
        text = Text(ByteStream([path]))
        named_columns = _named_columns(text)
        guessed_columns = _guessed_columns(text)
        columns = named_columns or columns or guessed_columns
        if columns is None:
            raise InputError(
                f"{path}: is text, but at byte offset 0 it has neither {COLUMNS} nor a hit as CoMPASS writes "
                "it. If another program has saved it again, use the original"
            )
        # Without the column BOARD, a hit does not have the form that `_guessed_columns` knows.
        should_begin_with_hit = named_columns is None and "BOARD" in columns.names
        if should_begin_with_hit and guessed_columns is None and text.size > _MAX_CUT_LINE_CHARACTERS:
            raise text.stream.error_at(0, "neither CoMPASS's column names nor the start of a hit")
        yield from _CsvFile(request, maker, text, columns, has_names=named_columns is not None).read()
