"""A user's table of numbers under named columns."""

import math
import re
from pathlib import Path

import numpy as np

from naipsd.core.errors import InputError
from naipsd.core.textfiles import SPREADSHEET_ERROR, decimal_mark, parse_number, read_text, split_rows

_BLANK = ("", "nan", "na", "n/a")
_FAILED_CELL = re.compile(f"^{SPREADSHEET_ERROR}", re.MULTILINE)


class Table:
    def __init__(self, path: Path) -> None:
        text = read_text(path)
        if failed := _FAILED_CELL.search(text):
            line = text.count("\n", 0, failed.start()) + 1
            raise InputError(f"{path}, line {line}: '{failed[0]}' is not a number")
        rows = split_rows(text, origin=str(path))
        if rows and len(rows[0][1]) == 1:
            rows = split_rows(text, " ", str(path))
        if len(rows) < 2:
            raise InputError(f"{path}: needs a row of column names and at least one row of numbers")
        self._path, self._rows = path, rows[1:]
        self._names = ["_".join(name.lower().split()) for name in rows[0][1]]
        self.refuse(
            np.array([any(cells[len(self._names) :]) for _, cells in self._rows]),
            "has more cells than there are column names",
        )

    def has(self, *names: str) -> bool:
        return any(name in self._names for name in names)

    def refuse(self, wrong: np.ndarray, cause: str) -> None:
        """If any row is `wrong`."""
        if wrong.any():
            raise InputError(f"{self._path}, line {self._rows[int(wrong.argmax())][0]}: {cause}")

    def numbers(
        self, *names: str, within: tuple[float, float] = (-math.inf, math.inf), may_be_blank: bool = False
    ) -> np.ndarray:
        """The first of these columns that the table has. A blank is NaN."""
        name = next((name for name in names if name in self._names), None)
        if name is None:
            raise InputError(f"{self._path}: has no column '{names[0]}', only {', '.join(self._names[:12])}")
        if self._names.count(name) > 1:
            raise InputError(f"{self._path}: has two columns '{name}'")
        place = self._names.index(name)
        column = [(line, "".join(cells[place : place + 1])) for line, cells in self._rows]
        marks = {decimal_mark(cell) for _, cell in column} - {None}
        values = []
        for line, cell in column:
            try:
                if may_be_blank and cell.lower() in _BLANK:
                    values.append(math.nan)
                    continue
                values.append(parse_number(cell, next(iter(marks)) if len(marks) == 1 else None))
                if not within[0] <= values[-1] <= within[1]:
                    raise ValueError(f"{cell} is not between {within[0]:g} and {within[1]:g}")
            except ValueError as error:
                raise InputError(f"{self._path}, line {line}: {name}: {error}") from None
        return np.array(values)
