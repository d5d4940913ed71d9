"""Text files of numbers, split into lines and fields by a compiled kernel.

A number is kept as its digits, read as one integer, and the count of its decimals: 12.50 is 1250 and 2. So a
time in picoseconds stays exact, which it would not as a float.
"""

import codecs
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.core.errors import InputError
from naipsd.formats.request import Request
from naipsd.formats.stream import ByteStream

# What stands in place of the count of decimals, for a field that is not a decimal number.
HEXADECIMAL = -1
NOT_A_NUMBER = -2
LOWER_CASE_BIT = 0x20  # setting it makes an ASCII letter lower case
LARGEST_INT64 = (1 << 63) - 1

# The columns of the table of fields.
_START, _STOP, _DIGITS, _DECIMALS = range(4)

_MAX_RECORD_CHARACTERS = 16 << 20  # a choice, which bounds the memory
_MAX_CHUNK_CHARACTERS = 1 << 20  # small, since the table of fields is ten times the size of the text
# Up to these values, one more digit still fits in an int64.
_MAX_BEFORE_DECIMAL_DIGIT = (1 << 63) // 10 - 1
_MAX_BEFORE_HEX_DIGIT = 1 << 58
_MAX_DECIMAL_DIGITS = 99  # leading zeros included
_MAX_HEX_DIGITS = 15

# The type of a character, by the byte-order mark that the text begins with.
_CHARACTER_TYPES = {codecs.BOM_UTF8: "u1", codecs.BOM_UTF16_LE: "<u2", codecs.BOM_UTF16_BE: ">u2", b"": "u1"}
_LINE_FEED = ord("\n")
_CARRIAGE_RETURN = ord("\r")
_SPACE = ord(" ")
_TAB = ord("\t")
_PLUS = ord("+")
_MINUS = ord("-")
_POINT = ord(".")
_COMMA = ord(",")
_ZERO = ord("0")
_LETTER_A = ord("a")
_LETTER_X = ord("x")
_DELETE = 127  # the first code above the printable ASCII characters
_PADDING = (_SPACE, _TAB, ord('"'))


@kernel
def _parse_number(text: np.ndarray, start: int, stop: int) -> tuple[int, int]:
    """A field's digits as an integer, and how many of them follow the decimal point or comma."""
    sign = -1 if text[start] == _MINUS else 1
    if text[start] == _MINUS or text[start] == _PLUS:
        start += 1
    is_hex = stop - start > 2 and text[start] == _ZERO and (text[start + 1] | LOWER_CASE_BIT) == _LETTER_X
    if is_hex:
        start += 2
    base = 16 if is_hex else 10
    max_value = _MAX_BEFORE_HEX_DIGIT if is_hex else _MAX_BEFORE_DECIMAL_DIGIT
    max_digits = _MAX_HEX_DIGITS if is_hex else _MAX_DECIMAL_DIGITS

    value = 0
    digits = 0
    decimals = 0
    after_point = False
    for index in range(start, stop):
        character = text[index]
        if (character == _POINT or character == _COMMA) and not is_hex and not after_point:  # noqa: SIM109
            after_point = True
            continue
        digit = character - _ZERO
        letter = (character | LOWER_CASE_BIT) - _LETTER_A
        if is_hex and 0 <= letter < 6:
            digit = 10 + letter
        elif digit < 0 or digit > 9 or value > max_value:
            return 0, NOT_A_NUMBER
        value = value * base + digit
        digits += 1
        if after_point:
            decimals += 1

    if digits == 0 or digits > max_digits:
        decimals = NOT_A_NUMBER
    elif is_hex:
        decimals = HEXADECIMAL
    return sign * value, decimals


@kernel
def _split(text: np.ndarray, separator: int) -> tuple[np.ndarray, np.ndarray]:
    """The table of fields, and the n + 1 rows of it that bound the n lines."""
    fields = np.empty((len(text) + 1, 4), np.int64)
    line_bounds = np.empty(len(text) // 2 + 2, np.int64)
    line_bounds[0] = 0
    field_count = 0
    line_count = 0
    next_start = 0
    for index in range(len(text) + 1):
        ends_line = index == len(text) or text[index] == _LINE_FEED or text[index] == _CARRIAGE_RETURN
        if not ends_line and text[index] != separator:
            continue
        start = next_start
        stop = index
        next_start = index + 1
        while start < stop and text[start] in _PADDING:
            start += 1
        while start < stop and text[stop - 1] in _PADDING:
            stop -= 1
        digits, decimals = _parse_number(text, start, stop) if start < stop else (0, NOT_A_NUMBER)
        fields[field_count, _START] = start
        fields[field_count, _STOP] = stop
        fields[field_count, _DIGITS] = digits
        fields[field_count, _DECIMALS] = decimals
        field_count += 1
        if not ends_line:
            continue

        # Empty fields at the end of a line are dropped, and so is a line that has no others.
        first_field = line_bounds[line_count]
        while field_count > first_field and fields[field_count - 1, _START] == fields[field_count - 1, _STOP]:
            field_count -= 1
        if field_count > first_field:
            line_count += 1
            line_bounds[line_count] = field_count
    return fields[:field_count], line_bounds[: line_count + 1]


class Text:
    """A stream of ASCII text, which may have been saved with a byte-order mark or as UTF-16.

    Its `size` and its positions count characters, after the mark.
    """

    def __init__(self, stream: ByteStream) -> None:
        first_bytes = stream.read(0, len(codecs.BOM_UTF8)).tobytes()
        mark = next(mark for mark in _CHARACTER_TYPES if first_bytes.startswith(mark))
        self.stream = stream
        self._mark_bytes = len(mark)
        self._character_type = np.dtype(_CHARACTER_TYPES[mark])
        self.size = (stream.size - self._mark_bytes) // self._character_type.itemsize

    def byte_of(self, position: int) -> int:
        """The position in the stream of the character at this position in the text."""
        return self._mark_bytes + position * self._character_type.itemsize

    def read(self, position: int, count: int) -> np.ndarray:
        """Up to `count` characters, a byte each."""
        count = min(count, self.size - position)
        data = self.stream.read(self.byte_of(position), count * self._character_type.itemsize)
        if self._character_type.itemsize == 1:
            return data
        return np.minimum(data.view(self._character_type), 255).astype(np.uint8)

    def head(self, count: int) -> str:
        """The first characters, without the blanks before them."""
        return self.read(0, count).tobytes().decode("latin-1").lstrip()


def is_text(path: Path) -> bool:
    """Whether a file begins with lines of printable characters, nine tenths of them ASCII."""
    head = Text(ByteStream([path])).read(0, 4096)
    printable = (head >= _SPACE) | np.isin(head, (_LINE_FEED, _CARRIAGE_RETURN, _TAB))
    return bool(len(head) and printable.all() and np.mean(head < _DELETE) > 0.9)


@dataclass(frozen=True)
class Lines:
    """The lines of a text from character `position`, without the blank ones.

    Fields are numbered through all the lines, and line i has those from `bounds[i]` up to `bounds[i + 1]`.
    """

    text: Text
    position: int
    characters: np.ndarray
    fields: np.ndarray
    bounds: np.ndarray
    ends_text: bool

    def __len__(self) -> int:
        return len(self.bounds) - 1

    @property
    def field_starts(self) -> np.ndarray:
        """The offset in `characters` at which each field begins."""
        return self.fields[:, _START]

    @property
    def field_stops(self) -> np.ndarray:
        return self.fields[:, _STOP]

    @property
    def digits(self) -> np.ndarray:
        return self.fields[:, _DIGITS]

    @property
    def decimals(self) -> np.ndarray:
        return self.fields[:, _DECIMALS]

    @cached_property
    def widths(self) -> np.ndarray:
        """The number of fields of each line."""
        return np.diff(self.bounds)

    @property
    def unterminated(self) -> bool:
        """Whether the text ends in the middle of its last line, or just without a line break."""
        if not self.ends_text or len(self) == 0:
            return False
        last_field_ends_text = self.field_stops[-1] >= len(self.characters) - 1
        return bool(last_field_ends_text and self.characters[-1] not in (_LINE_FEED, _CARRIAGE_RETURN))

    def last_number_looks_cut(self) -> bool:
        """Whether the last field has lost a digit, which leaves about a tenth of the sample before."""
        if self.decimals[-1] == NOT_A_NUMBER or len(self.fields) < 2:
            return True
        has_fewer_decimals = self.decimals[-1] < self.decimals[-2]
        is_far_smaller = 5 * abs(self.digits[-1]) < abs(self.digits[-2])
        return bool(has_fewer_decimals or is_far_smaller)

    def string(self, field: int) -> str:
        """A field as it was written."""
        characters = self.characters[self.field_starts[field] : self.field_stops[field]]
        return characters.tobytes().decode("latin-1")

    def error_at(self, field: int, cause: str) -> InputError:
        """The error that names this field's file and byte offset."""
        position = self.position + int(self.field_starts[field])
        return self.text.stream.error_at(self.text.byte_of(position), cause)

    def integers(self, fields: np.ndarray, what: str, largest: int = LARGEST_INT64) -> np.ndarray:
        """The values of these fields, which must be whole numbers. An error calls them `what`."""
        values = self.digits[fields]
        decimals = self.decimals[fields]
        invalid = (decimals > 0) | (decimals == NOT_A_NUMBER) | (values < 0) | (values > largest)
        if invalid.any():
            field = int(fields[np.argmax(invalid)])
            raise self.error_at(
                field, f"{what} must be a whole number from 0 to {largest}, not {self.string(field)[:20]!r}"
            )
        return values

    def reals(self, fields: np.ndarray, what: str) -> np.ndarray:
        """The values of these fields, which must be decimal numbers. An error calls them `what`."""
        decimals = self.decimals[fields]
        invalid = decimals < 0
        if invalid.any():
            field = int(fields[np.argmax(invalid)])
            raise self.error_at(field, f"{what} must be a number, not {self.string(field)[:20]!r}")
        return self.digits[fields] / 10.0**decimals


def _lines_at(text: Text, position: int, size: int, separator: str) -> Lines:
    """The whole lines within `size` characters."""
    characters = text.read(position, size)
    ends_text = position + size >= text.size
    if not ends_text:
        line_breaks = np.flatnonzero((characters == _LINE_FEED) | (characters == _CARRIAGE_RETURN))
        whole_size = line_breaks[-1] + 1 if len(line_breaks) else 0
        characters = characters[:whole_size]
    fields, bounds = _split(characters, ord(separator))
    return Lines(text, position, characters, fields, bounds, ends_text)


def read_lines(
    request: Request, text: Text, separator: str, count_complete: Callable[[Lines], int]
) -> Iterator[tuple[Lines, int]]:
    """Chunks of lines, each with the number of its lines that make complete records.

    `count_complete` gives that number. The lines beyond it come again at the start of the next chunk.
    """
    usual_size = min(request.chunk_bytes, _MAX_CHUNK_CHARACTERS)
    size = usual_size
    position = 0
    while position < text.size:
        lines = _lines_at(text, position, size, separator)
        count = count_complete(lines) if len(lines) else 0
        if count == len(lines):
            used_characters = len(lines.characters)
        else:
            used_characters = int(lines.field_starts[lines.bounds[count]])
        if count:
            request.enter(*text.stream.place_of(text.byte_of(position)))
            yield lines, count
        request.progress(text.byte_of(position + used_characters) - text.byte_of(position))
        position += used_characters

        if lines.ends_text and position < text.size:
            lost_bytes = text.stream.size - text.byte_of(position)
            request.warn(text.stream.cut_message(lost_bytes))
            return
        if not used_characters and size >= _MAX_RECORD_CHARACTERS:
            cause = f"a record is over the limit of {_MAX_RECORD_CHARACTERS} characters"
            raise text.stream.error_at(text.byte_of(position), cause)
        # If no record fitted, try again with more.
        size = usual_size if count else min(4 * size, _MAX_RECORD_CHARACTERS)
