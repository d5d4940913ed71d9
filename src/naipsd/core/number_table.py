"""A user's table of numbers under named columns."""

import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from naipsd.core.errors import InputError
from naipsd.core.textfiles import SPREADSHEET_ERROR, decimal_mark, parse_number, read_text, split_rows

_BLANK = ("", "nan", "na", "n/a")
_FAILED_CELL = re.compile(f"^{SPREADSHEET_ERROR}", re.MULTILINE)


class _Row(NamedTuple):
    line: int
    cells: list[str]


def _read_rows(path: Path) -> list[_Row]:
    text = read_text(path)
    # A spreadsheet's "#REF!" at the start of a line would otherwise pass for a comment.
    failed = _FAILED_CELL.search(text)
    if failed:
        line = text.count("\n", 0, failed.start()) + 1
        raise InputError(f"{path}, line {line}: '{failed.group()}' is not a number")
    rows = [_Row(*row) for row in split_rows(text, origin=str(path))]
    if rows and len(rows[0].cells) == 1:  # no delimiter was found, so try blanks
        rows = [_Row(*row) for row in split_rows(text, " ", str(path))]
    # Every table has two columns or more, so rows with one filled cell above the names are a title.
    for index, row in enumerate(rows):
        if sum(map(bool, row.cells)) > 1:
            return rows[index:]
    return rows


def _number(cell: str, mark: str | None, within: tuple[float, float]) -> float:
    value = parse_number(cell, mark)
    low, high = within
    if not low <= value <= high:
        raise ValueError(f"{cell} is not between {low:g} and {high:g}")
    return value


class NumberTable:
    """Column names are compared in lower case, with underscores for blanks. Errors name file and line."""

    def __init__(self, path: Path) -> None:
        rows = _read_rows(path)
        if len(rows) < 2:
            raise InputError(f"{path}: needs a row of column names and at least one row of numbers")
        self._path = path
        header, *self._rows = rows
        self._names = ["_".join(name.lower().split()) for name in header.cells]
        has_extra_cells = np.array([any(row.cells[len(self._names) :]) for row in self._rows])
        self.refuse(has_extra_cells, "has more cells than there are column names")

    def has(self, *names: str) -> bool:
        """Return whether any of these is a column."""
        return any(name in self._names for name in names)

    def refuse(self, wrong: np.ndarray, cause: str) -> None:
        """Raise an error for the first row that is `wrong`, if any is."""
        if wrong.any():
            row = self._rows[int(wrong.argmax())]
            raise InputError(f"{self._path}, line {row.line}: {cause}")

    def first_column(self, *names: str) -> str:
        """Return the first of these names that is a column, or raise an error."""
        for name in names:
            if self._names.count(name) > 1:
                raise InputError(f"{self._path}: has two columns '{name}'")
            if name in self._names:
                return name
        raise InputError(f"{self._path}: has no column '{names[0]}', only {', '.join(self._names[:12])}")

    def numbers(
        self, *names: str, within: tuple[float, float] = (-math.inf, math.inf), may_be_blank: bool = False
    ) -> np.ndarray:
        """Return the first of these columns that the table has. A blank is NaN."""
        name = self.first_column(*names)
        index = self._names.index(name)
        cells = [row.cells[index] if index < len(row.cells) else "" for row in self._rows]
        # If the column's cells agree on a decimal mark, it settles those that could be read either way.
        marks = {decimal_mark(cell) for cell in cells} - {None}
        mark = marks.pop() if len(marks) == 1 else None
        values = []
        for row, cell in zip(self._rows, cells, strict=True):
            if may_be_blank and cell.lower() in _BLANK:
                values.append(math.nan)
                continue
            try:
                values.append(_number(cell, mark, within))
            except ValueError as error:
                raise InputError(f"{self._path}, line {row.line}: {name}: {error}") from None
        return np.array(values)
