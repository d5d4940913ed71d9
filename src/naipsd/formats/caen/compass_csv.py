"""CoMPASS's CSV files: a hit to a line. Only the first file of a run has the line of column names."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from naipsd.core.errors import InputError
from naipsd.core.hits import Hits
from naipsd.core.limits import MAX_TRACE_SAMPLES
from naipsd.core.ragged import offsets_of
from naipsd.formats.caen.compass_hits import CompassHits
from naipsd.formats.request import Request
from naipsd.formats.stream import ByteStream
from naipsd.formats.text import HEXADECIMAL, WORDS, Lines, Text, read_lines

COLUMNS = "CoMPASS's columns (BOARD, CHANNEL, TIMETAG, ...)"
_INTEGERS = {
    "BOARD": ("board", 0xFFFF),
    "CHANNEL": ("channel", 0xFFFF),
    "TIMETAG": ("time", (1 << 63) - 1),
    "ENERGY": ("energy", 0x7FFFFFFF),
    "ENERGYSHORT": ("energy_short", 0xFFFF),
    "FLAGS": ("flags", 0xFFFFFFFF),
}
_ROW = re.compile(r"\d+([;,\t])\d+\1\d+\1((?:[\d.]+\1){1,3})0x[0-9a-f]+(\1\d+\1\d+)?", re.IGNORECASE)


@dataclass(frozen=True)
class _Columns:
    """The names of the columns before the samples."""

    names: list[str]
    has_samples: bool
    separator: str


def _named_columns(text: Text) -> _Columns | None:
    line = re.split("[\r\n]", text.opening(1024))[0].upper()
    separator = max(";,\t", key=line.count)
    names = [name.strip(' "') for name in line.rstrip(f" {separator}").split(separator)]
    if "TIMETAG" not in names:
        return None
    has_samples = "SAMPLES" in names
    return _Columns(names[: names.index("SAMPLES")] if has_samples else names, has_samples, separator)


def _likely_columns(text: Text) -> _Columns | None:
    """Those of a later part on its own: the flags show where the energies end."""
    row = _ROW.match(text.opening(1024))
    if row is None:
        return None
    energies = row[2].split(row[1])[:-1]
    calibrated = ["CALIB_ENERGY"] if any("." in energy for energy in energies) else []
    short = ["ENERGYSHORT"] * (len(energies) - 1 - len(calibrated))
    # A probe's code is small, unlike the sample that stands there in version 1.
    code = ["PROBE_CODE"] if row[3] and len(row[3].split(row[1])[1]) == 1 else []
    names = ["BOARD", "CHANNEL", "TIMETAG", "ENERGY", *calibrated, *short, "FLAGS", *code]
    return _Columns(names, row[3] is not None, row[1]) if len(short) < 2 else None


def recognise(path: Path) -> bool:
    text = Text(ByteStream([path]))
    return (_named_columns(text) or _likely_columns(text)) is not None


def _calibrated_energies(lines: Lines, fields: np.ndarray) -> np.ndarray:
    """Some releases write an exponent or a unit."""
    plain = lines.decimals[fields] != WORDS
    energies = np.zeros(len(fields))
    energies[plain] = lines.reals(fields[plain], "CALIB_ENERGY")
    for row in np.flatnonzero(~plain):
        number = re.match(r"[+-]?\d+([.,]\d*)?(e[+-]?\d+)?", lines.words(fields[row]), re.IGNORECASE)
        energies[row] = float(number[0].replace(",", ".")) if number else np.nan
    return energies


class _File:
    def __init__(
        self, request: Request, maker: CompassHits, text: Text, columns: _Columns, named: bool
    ) -> None:
        self._request, self._maker, self._text, self._columns = request, maker, text, columns
        self._lines_to_skip = int(named)
        self._last_row: tuple[int, int] | None = None

    def _whole(self, lines: Lines) -> int:
        """A last line with no line break is whole if it is as long as the one before."""
        shapes = [
            (int(lines.widths[row]), len(lines.words(lines.bounds[row + 1] - 1)))
            for row in range(max(self._lines_to_skip, len(lines) - 2), len(lines))
        ]
        before = shapes[0] if len(shapes) == 2 else self._last_row
        self._last_row = shapes[-1] if shapes else before
        if not lines.unterminated or not shapes:
            return len(lines)
        width, last_characters = shapes[-1]
        if width < (before[0] if before else len(self._columns.names)):
            return len(lines) - 1
        if width > len(self._columns.names):
            return len(lines) - lines.last_number_looks_cut()
        return len(lines) - bool(lines.decimals[-1] == WORDS or (before and last_characters < before[1]))

    def _decode(self, lines: Lines, rows: slice) -> Hits:
        names = self._columns.names
        starts, counts = lines.bounds[rows], lines.widths[rows] - len(names)
        if (bad := (counts < 0) | (counts > MAX_TRACE_SAMPLES * self._columns.has_samples)).any():
            row = np.argmax(bad)
            samples = f", then up to the limit of {MAX_TRACE_SAMPLES} samples" * self._columns.has_samples
            raise lines.damage(
                starts[row],
                f"the line has {counts[row] + len(names)} fields; expected {';'.join(names)}{samples}",
            )
        fields = {}
        for column, name in enumerate(names):
            if name in _INTEGERS:
                fields[_INTEGERS[name][0]] = lines.integers(starts + column, name, _INTEGERS[name][1])
            elif name.startswith("CALIB"):
                fields["calibrated_energy"] = _calibrated_energies(lines, starts + column)
        if "channel" not in fields:  # early releases give it only in the file's name
            named = re.search(r"([0-9]{1,3})@", self._text.stream.paths[0].name)
            fields["channel"] = np.full(len(starts), int(named[1]) if named else 0)
        offsets = offsets_of(counts)
        index = np.arange(offsets[-1]) + np.repeat(starts + len(names) - offsets[:-1], counts)
        if (flags := index[lines.decimals[index] == HEXADECIMAL]).size:
            raise lines.damage(flags[0], "flags stand among the samples, so two lines have run together")
        samples_adc = lines.integers(index, "a sample", 0xFFFF).astype(np.uint16)
        return self._maker.make(fields, (offsets, samples_adc))

    def read(self) -> Iterator[Hits]:
        for lines, count in read_lines(self._request, self._text, self._columns.separator, self._whole):
            first, self._lines_to_skip = self._lines_to_skip, 0
            yield self._decode(lines, slice(first, count))


def read(request: Request) -> Iterator[Hits]:
    columns, maker = None, CompassHits(request)
    for path in request.paths:
        text = Text(ByteStream([path]))
        named = _named_columns(text)
        columns = named or columns or _likely_columns(text)
        if columns is None:
            raise InputError(
                f"{path}: is text, but at byte offset 0 it has neither {COLUMNS} nor a hit as CoMPASS writes "
                "it. If another program has saved it again, use the original"
            )
        if not named and "BOARD" in columns.names and text.size > 64 and not _likely_columns(text):
            raise text.stream.damage(0, "neither CoMPASS's column names nor the start of a hit")
        yield from _File(request, maker, text, columns, named is not None).read()
