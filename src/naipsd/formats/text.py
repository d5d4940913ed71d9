"""Text files of numbers, split into lines and fields by a compiled kernel."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.core.errors import InputError
from naipsd.formats.request import Request
from naipsd.formats.stream import ByteStream

# `decimals` of a field that is not a decimal number.
HEXADECIMAL, WORDS = -1, -2
_MAX_RECORD_CHARACTERS = 1 << 24
_MAX_CHUNK_CHARACTERS = 1 << 20  # the table of fields is ten times the text
_ENCODINGS = {b"\xef\xbb\xbf": "u1", b"\xff\xfe": "<u2", b"\xfe\xff": ">u2", b"": "u1"}
_LF, _CR, _SPACE, _TAB, _PLUS, _COMMA, _MINUS, _POINT, _ZERO, _A, _X = b"\n\r \t+,-.0ax"
_PADDING = tuple(b' \t"')


@kernel
def _number(text: np.ndarray, start: int, stop: int) -> tuple[int, int]:
    """A field's digits as an integer, and how many of them follow the point."""
    sign, base, decimals = 1, 10, 0
    if text[start] == _MINUS or text[start] == _PLUS:
        sign = -1 if text[start] == _MINUS else 1
        start += 1
    if stop - start > 2 and text[start] == _ZERO and text[start + 1] | 32 == _X:
        start, base, decimals = start + 2, 16, HEXADECIMAL
    value, digits, point, largest = 0, 0, False, (1 << 63) // 10 - 1 if base == 10 else 1 << 58
    for index in range(start, stop):
        digit, letter = text[index] - _ZERO, (text[index] | 32) - _A
        if (text[index] == _POINT or text[index] == _COMMA) and base == 10 and not point:
            point = True
            continue
        if base == 16 and 0 <= letter < 6:
            digit = 10 + letter
        elif digit < 0 or digit > 9 or value > largest:
            return 0, WORDS
        value, digits, decimals = value * base + digit, digits + 1, decimals + point
    return sign * value, decimals if 0 < digits < 100 and digits <= (15 if base == 16 else 99) else WORDS


@kernel
def _split(text: np.ndarray, separator: int) -> tuple[np.ndarray, np.ndarray]:
    """A row of start, stop, digits and decimals for each field, and the first field of each line."""
    fields = np.empty((len(text) + 1, 4), np.int64)
    lines = np.empty(len(text) // 2 + 2, np.int64)
    lines[0] = count = line = begin = 0
    for index in range(len(text) + 1):
        ends_line = index == len(text) or text[index] == _LF or text[index] == _CR
        if not ends_line and text[index] != separator:
            continue
        start, stop, begin = begin, index, index + 1
        while start < stop and text[start] in _PADDING:
            start += 1
        while start < stop and text[stop - 1] in _PADDING:
            stop -= 1
        fields[count, 0], fields[count, 1] = start, stop
        fields[count, 2], fields[count, 3] = _number(text, start, stop) if start < stop else (0, WORDS)
        count += 1
        while ends_line and count > lines[line] and fields[count - 1, 0] == fields[count - 1, 1]:
            count -= 1  # a blank line, or separators at its end, add no field
        if ends_line and count > lines[line]:
            line += 1
            lines[line] = count
    return fields[:count], lines[: line + 1]


class Text:
    """A stream of ASCII text, which may have been saved with a byte-order mark or as UTF-16."""

    def __init__(self, stream: ByteStream) -> None:
        self.stream = stream
        opening = stream.read(0, 3).tobytes()
        mark = next(mark for mark in _ENCODINGS if opening.startswith(mark))
        self._skip, self._unit = len(mark), np.dtype(_ENCODINGS[mark])
        self.size = (stream.size - self._skip) // self._unit.itemsize

    def byte_of(self, position: int) -> int:
        return self._skip + position * self._unit.itemsize

    def read(self, position: int, count: int) -> np.ndarray:
        count = min(count, self.size - position)
        units = self.stream.read(self.byte_of(position), count * self._unit.itemsize).view(self._unit)
        return units if self._unit.itemsize == 1 else np.minimum(units, 255).astype(np.uint8)

    def opening(self, count: int = 1 << 16) -> str:
        return self.read(0, count).tobytes().decode("latin-1").lstrip()


def is_text(path: Path) -> bool:
    """Whether a file opens with lines of printable characters."""
    opening = Text(ByteStream([path])).read(0, 4096)
    printable = (opening >= _SPACE) | np.isin(opening, (_LF, _CR, _TAB))
    return bool(len(opening) and printable.all() and np.mean(opening < 127) > 0.9)


@dataclass(frozen=True)
class Lines:
    """The lines from character `position`, less blank ones. Line i has fields `bounds[i]:bounds[i + 1]`."""

    text: Text
    position: int
    characters: np.ndarray
    fields: np.ndarray
    bounds: np.ndarray
    final: bool

    def __len__(self) -> int:
        return len(self.bounds) - 1

    @property
    def digits(self) -> np.ndarray:
        return self.fields[:, 2]

    @property
    def decimals(self) -> np.ndarray:
        return self.fields[:, 3]

    @cached_property
    def widths(self) -> np.ndarray:
        """The number of fields of each line."""
        return np.diff(self.bounds)

    @property
    def unterminated(self) -> bool:
        """Whether the text ends in the middle of its last line, or just without a line break."""
        return (
            self.final
            and len(self) > 0
            and self.fields[-1, 1] >= len(self.characters) - 1
            and (self.characters[-1] not in (_LF, _CR))
        )

    def last_number_looks_cut(self) -> bool:
        """A sample that lost a digit is a tenth of its neighbour."""
        if self.decimals[-1] == WORDS or len(self.fields) < 2:
            return True
        return bool(self.decimals[-1] < self.decimals[-2] or 5 * abs(self.digits[-1]) < abs(self.digits[-2]))

    def words(self, field: int) -> str:
        return self.characters[self.fields[field, 0] : self.fields[field, 1]].tobytes().decode("latin-1")

    def damage(self, field: int, cause: str) -> InputError:
        return self.text.stream.damage(self.text.byte_of(self.position + int(self.fields[field, 0])), cause)

    def integers(self, fields: np.ndarray, what: str, largest: int = (1 << 63) - 1) -> np.ndarray:
        values, decimals = self.digits[fields], self.decimals[fields]
        if (bad := (decimals > 0) | (decimals == WORDS) | (values < 0) | (values > largest)).any():
            field = int(fields[np.argmax(bad)])
            raise self.damage(
                field, f"{what} must be a whole number from 0 to {largest}, not {self.words(field)[:20]!r}"
            )
        return values

    def reals(self, fields: np.ndarray, what: str) -> np.ndarray:
        if (bad := self.decimals[fields] < 0).any():
            field = int(fields[np.argmax(bad)])
            raise self.damage(field, f"{what} must be a number, not {self.words(field)[:20]!r}")
        return self.digits[fields] / 10.0 ** self.decimals[fields]


def read_lines(
    request: Request, text: Text, separator: str, whole: Callable[[Lines], int]
) -> Iterator[tuple[Lines, int]]:
    """Chunks of lines, each with the number of them that `whole` finds to be complete records."""
    position, usual = 0, min(request.chunk_bytes, _MAX_CHUNK_CHARACTERS)
    size = usual
    while position < text.size:
        characters = text.read(position, size)
        final = position + size >= text.size
        if not final:
            breaks = np.flatnonzero((characters == _LF) | (characters == _CR))
            characters = characters[: breaks[-1] + 1 if len(breaks) else 0]
        lines = Lines(text, position, characters, *_split(characters, ord(separator)), final)
        count = whole(lines) if len(lines) else 0
        used = len(characters) if count == len(lines) else int(lines.fields[lines.bounds[count], 0])
        if count:
            request.enter(*text.stream.place_of(text.byte_of(position)))
            yield lines, count
        request.progress(text.byte_of(position + used) - text.byte_of(position))
        position += used
        if final and position < text.size:
            request.warn(text.stream.cut_message(text.stream.size - text.byte_of(position)))
            return
        if not used and size >= _MAX_RECORD_CHARACTERS:
            cause = f"a record is over the limit of {_MAX_RECORD_CHARACTERS} characters"
            raise text.stream.damage(text.byte_of(position), cause)
        size = usual if count else min(4 * size, _MAX_RECORD_CHARACTERS)
