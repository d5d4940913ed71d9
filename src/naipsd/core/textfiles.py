"""The one place that reads what people type or save: encodings, line ends, delimiters and numbers."""

import codecs
import csv
import math
import re
import warnings
from pathlib import Path

from naipsd.core.errors import DataWarning, InputError
from naipsd.core.limits import MAX_TEXT_BYTES

Row = tuple[int, list[str]]

# A spreadsheet's error starts like a comment, but stands for a value that is missing.
SPREADSHEET_ERROR = r"#(?:N/A\b|NAME\?|(?:REF|VALUE|DIV/0|NUM|NULL|SPILL)!)"
_COMMENT = re.compile(rf"\s*(?!{SPREADSHEET_ERROR})#")

# UTF-32 first: its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet or zip archive; save it as CSV or plain text",
    b"\xd0\xcf\x11\xe0": "an Excel or Word file; save it as CSV or plain text",
    b"{\\rtf": "rich text; save it as plain text",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"%PDF-": "a PDF, not a text file",
    b"root\x00": "a ROOT file, not a text file",
}
_PLAIN = str.maketrans(
    dict.fromkeys("\u00a0\u2007\u2009\u202f\u3000", " ") | dict.fromkeys("\ufeff\u200b\u2060", "")
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_END = "\x03"  # no text that `read_text` returns holds it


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
    """From the byte-order mark, or else from where the zero bytes of Latin letters and digits fall."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    zeros = "".join("0" if 2 * head[at::4].count(0) > len(head[at::4]) else "x" for at in range(4))
    wide = {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}
    return wide.get(zeros, "utf-8")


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
        text, guessed = content.decode("cp1252", errors="replace"), True
    text = re.sub(r"\r*\n|\r", "\n", text.translate(_PLAIN)).removesuffix("\x1a")  # the end mark of DOS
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
    """The one that splits most lines. A comma between digits may be a decimal one, so it counts for less."""
    bare = [re.sub(r'"[^"]*"', "_", line.strip()) for line in lines[:1000]]
    votes = {mark: float(sum(mark in line for line in bare)) for mark in "\t;"}
    votes[","] = sum(1 if re.search(r"(?<!\d),|,(?!\d)", line) else 0.5 * ("," in line) for line in bare)
    return max(votes, key=lambda mark: votes[mark])


def split_rows(text: str, delimiter: str | None = None, origin: str = "") -> list[Row]:
    """Each row's line number and stripped cells, without blank rows and those that start with `#`.

    The delimiter is a tab, semicolon or comma, found from the text unless given; " " means any run of blanks.
    `origin` names the file in a message.
    """
    lines = ["" if _COMMENT.match(line) else line for line in text.split("\n")]
    for index, line in enumerate(lines):
        if declared := re.fullmatch(r' *"?sep=(.)"?[\s,;]*', line, re.IGNORECASE):
            delimiter, lines[index] = declared[1], ""
        if line.strip():
            break
    delimiter = delimiter or _detect_delimiter(lines)
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader((f"{line}\n" for line in [*lines, _END]), delimiter=delimiter, skipinitialspace=True)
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


def parse_number(text: str, decimal: str | None = None) -> float:
    """A finite number with a decimal point or comma, and perhaps grouped thousands; else a ValueError.

    `1,234` could be either, and is refused unless `decimal` says which of "." and "," is the decimal mark.
    """
    number = text.strip().replace("\u2212", "-")
    if decimal is None:
        if re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", number):
            raise ValueError(f"'{text}' could be a decimal or a thousand; write it with a point or no comma")
        decimal = decimal_mark(number) or "."
    group = r"[,' \u2019]" if decimal == "." else r"[.' \u2019]"
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}({group}\d{{3}})+({re.escape(decimal)}\d*)?", number):
        number = re.sub(group, "", number)
    if decimal == ",":
        number = number.translate(str.maketrans(",.", ".,"))
    if not _NUMBER.fullmatch(number) or not math.isfinite(float(number)):
        raise ValueError(f"'{text}' is not a number")
    return float(number)


def decimal_mark(number: str) -> str | None:
    """Which of "." and "," this number shows to be the decimal mark; None if it could be either."""
    marks = re.findall(r"[.,]", number)
    if not marks or re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", number):
        return None
    if marks.count(marks[-1]) > 1:
        return "," if marks[-1] == "." else "."
    return marks[-1]
