"""The one place that reads what people type or save: encodings, line ends, delimiters and numbers."""

import codecs
import csv
import math
import re
import warnings
from pathlib import Path

from naipsd.core.errors import DataWarning, InputError
from naipsd.core.limits import MAX_TEXT_BYTES

Row = tuple[int, list[str]]  # the number of its first line, and its cells

# A spreadsheet's error starts like a comment, but stands for a value that is missing.
SPREADSHEET_ERROR = r"#(?:N/A\b|NAME\?|(?:REF|VALUE|DIV/0|NUM|NULL|SPILL)!)"
_COMMENT = re.compile(rf"\s*(?!{SPREADSHEET_ERROR})#")

# UTF-32 first: its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Where a Latin letter or digit has zero bytes ("0") in each encoding, over four bytes.
_ZERO_PATTERNS = {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}
# The first bytes of files that are often given in place of text.
_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet or zip archive; save it as CSV or plain text",
    b"\xd0\xcf\x11\xe0": "an Excel or Word file; save it as CSV or plain text",
    b"{\\rtf": "rich text; save it as plain text",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"%PDF-": "a PDF, not a text file",
    b"root\x00": "a ROOT file, not a text file",
}
_UNUSUAL_SPACES = "\u00a0\u2007\u2009\u202f\u3000"
_INVISIBLE = "\ufeff\u200b\u2060"
_TO_PLAIN_SPACES = str.maketrans(_UNUSUAL_SPACES, " " * len(_UNUSUAL_SPACES), _INVISIBLE)
_DOS_END_MARK = "\x1a"
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_END = "\x03"  # a control character, so no text that `read_text` returns holds it
_EXCEL_DELIMITER = re.compile(r' *"?sep=(.)"?[\s,;]*', re.IGNORECASE)  # a first line such as sep=;

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_DECIMAL_OR_THOUSAND = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # such as 1,234 or 1.234
_MINUS_SIGN = "\u2212"

# Choices: so much of the start of a file shows its encoding and its delimiter.
_SAMPLED_BYTES = 4096
_SAMPLED_LINES = 1000


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as stream:
            content = stream.read(MAX_TEXT_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None
    for start, what in _NOT_TEXT.items():
        if content.startswith(start):
            raise InputError(f"{path}: is {what}")
    if len(content) > MAX_TEXT_BYTES:
        raise InputError(f"{path}: is larger than the limit of {MAX_TEXT_BYTES >> 20} MB for a text file")
    return content


def _encoding(content: bytes) -> str:
    """Find the encoding from the byte-order mark, or else from where the zero bytes fall."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    pattern = ""
    for position in range(4):
        every_fourth = content[position:_SAMPLED_BYTES:4]
        mostly_zero = every_fourth.count(0) > len(every_fourth) / 2
        pattern += "0" if mostly_zero else "x"
    return _ZERO_PATTERNS.get(pattern, "utf-8")


def read_text(path: Path | str, only_numbers: bool = False) -> str:
    """A file's text, with plain spaces and `\\n` line ends, however it was saved.

    Where `only_numbers` will be used, a guessed code page does no harm and is not warned of.
    """
    path = Path(path)
    content = _read_bytes(path)
    encoding = _encoding(content)
    guessed = False
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
        guessed = True
    text = text.translate(_TO_PLAIN_SPACES)
    text = re.sub(r"\r*\n|\r", "\n", text)
    text = text.removesuffix(_DOS_END_MARK)
    if _CONTROL.search(text):
        raise InputError(f"{path}: is a binary or damaged file, where text was expected")
    if guessed and not only_numbers:
        _warn_of_code_page(path, text)
    return text


def _warn_of_code_page(path: Path, text: str) -> None:
    for number, line in enumerate(text.split("\n"), start=1):
        if not line.partition("#")[0].isascii():  # a wrong letter in a comment does no harm
            warnings.warn(
                f"{path}: is not UTF-8, so it was read as Windows-1252, which makes line {number} "
                f"'{line.strip()[:80]}'. If that is wrong, save the file as UTF-8",
                DataWarning,
                stacklevel=3,
            )
            return


def _detect_delimiter(lines: list[str]) -> str:
    """Find the delimiter that splits most lines. A tie goes to the tab, and then to the semicolon."""
    votes = {"\t": 0.0, ";": 0.0, ",": 0.0}
    for line in lines[:_SAMPLED_LINES]:
        unquoted = re.sub(r'"[^"]*"', "_", line.strip())
        if "\t" in unquoted:
            votes["\t"] += 1
        if ";" in unquoted:
            votes[";"] += 1
        if re.search(r"(?<!\d),|,(?!\d)", unquoted):
            votes[","] += 1
        elif "," in unquoted:  # only between digits, where it may be a decimal comma
            votes[","] += 0.5
    return max(votes, key=lambda delimiter: votes[delimiter])


def _take_declared_delimiter(lines: list[str]) -> str | None:
    """If the first line that is not blank names the delimiter, as Excel's may, blank it and give that."""
    for index, line in enumerate(lines):
        declared = _EXCEL_DELIMITER.fullmatch(line)
        if declared:
            lines[index] = ""
            return declared[1]
        if line.strip():
            break
    return None


def split_rows(text: str, delimiter: str | None = None, origin: str = "") -> list[Row]:
    """Give each row's line number and stripped cells, without blank rows and those that start with `#`.

    The delimiter is a tab, semicolon or comma, found from the text unless given; " " means any run of blanks.
    `origin` names the file in a message.
    """
    # Comments become blank lines, so that the others keep their numbers.
    lines = ["" if _COMMENT.match(line) else line for line in text.split("\n")]
    delimiter = _take_declared_delimiter(lines) or delimiter or _detect_delimiter(lines)
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    # A quotation that never closes swallows this last line, and is found by that.
    lines.append(_END)

    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    where = f"{origin}, line" if origin else "line"
    rows = []
    number = 1
    try:
        for cells in reader:
            if cells == [_END]:
                break
            if cells and _END in cells[-1]:
                raise InputError(f"{where} {number}: a quotation mark opens here and never closes")
            cells = [cell.strip() for cell in cells]
            if any(cells) and not _COMMENT.match(cells[0]):
                rows.append((number, cells))
            number = reader.line_num + 1
    except csv.Error:
        raise InputError(f"{where} {number}: a cell is too long; is a quotation mark left open?") from None
    return rows


def _without_thousands_marks(number: str, decimal: str) -> str:
    """Make 1234567.8 of such as 1,234,567.8 or 1'234'567.8. Irregular groups are left as they are."""
    thousands_mark = r"[,' \u2019]" if decimal == "." else r"[.' \u2019]"
    whole_part = rf"[+-]?[1-9]\d{{0,2}}({thousands_mark}\d{{3}})+"
    decimal_part = rf"({re.escape(decimal)}\d*)?"
    if re.fullmatch(whole_part + decimal_part, number):
        return re.sub(thousands_mark, "", number)
    return number


def parse_number(text: str, decimal: str | None = None) -> float:
    """Read a finite number with a decimal point or comma, and perhaps grouped thousands; else a ValueError.

    `1,234` could be either, and is refused unless `decimal` says which of "." and "," is the decimal mark.
    """
    number = text.strip().replace(_MINUS_SIGN, "-")
    if decimal is None:
        if "," in number and _DECIMAL_OR_THOUSAND.fullmatch(number):
            raise ValueError(f"'{text}' could be a decimal or a thousand; write it with a point or no comma")
        decimal = decimal_mark(number) or "."
    number = _without_thousands_marks(number, decimal)
    if decimal == ",":
        # The two are swapped, so that a stray point becomes a comma and is refused below.
        number = number.translate(str.maketrans(",.", ".,"))
    if not _NUMBER.fullmatch(number) or not math.isfinite(float(number)):
        raise ValueError(f"'{text}' is not a number")
    return float(number)


def decimal_mark(number: str) -> str | None:
    """Which of "." and "," this number shows to be the decimal mark, or None if it could be either."""
    marks = re.findall(r"[.,]", number)
    if not marks or _DECIMAL_OR_THOUSAND.fullmatch(number):
        return None
    last_mark = marks[-1]
    if marks.count(last_mark) > 1:  # a mark that repeats groups thousands, so the other one is decimal
        return "," if last_mark == "." else "."
    return last_mark
