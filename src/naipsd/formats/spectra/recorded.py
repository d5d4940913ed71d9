"""What the readers of spectra share."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from naipsd.core.errors import InputError
from naipsd.core.textfiles import decimal_mark, parse_number

FEWEST_BINS, MOST_BINS = 16, 1 << 20
NUMERIC = re.compile(r"[+\-\u2212]?[.,]?\d[\d.,' \u2019]*([eE][+-]?\d+)?")
NOT_A_SPECTRUM = (
    "not a spectrum. Source runs go through the run sheet: list them with the kind `calibration` and their "
    "source, then use `naipsd run --until calibrate`"
)


@dataclass(frozen=True)
class Recorded:
    edges: np.ndarray
    counts: np.ndarray
    live_time_s: float | None = None
    saturated_above: float = np.inf


def of_channels(counts: np.ndarray, live_time_s: float | None, first: float = 0) -> Recorded:
    return Recorded(first - 0.5 + np.arange(len(counts) + 1), counts, live_time_s)


def seconds_after(label: str, text: str) -> float | None:
    """The time that follows this pattern, if there is a plain and positive one."""
    found = re.search(rf"{label}(\d{{1,12}}(?:[.,]\d{{1,20}})?)(?![\d:.])", text, re.IGNORECASE)
    return (float(found[1].replace(",", ".")) or None) if found else None


def numbers(cells: list[tuple[int, str]], path: Path) -> np.ndarray:
    """Of (line, cell) pairs. The cells that show the decimal mark settle it for those that do not."""
    if all(cell.isascii() and cell.isdigit() and len(cell) < 19 for _, cell in cells):
        return np.array([int(cell) for _, cell in cells], float)
    shown = {decimal_mark(cell) for _, cell in cells} - {None}
    decimal = shown.pop() if len(shown) == 1 else None
    values = []
    for line, cell in cells:
        if decimal is None and re.search("[.,]", cell) and NUMERIC.fullmatch(cell) and not decimal_mark(cell):
            raise InputError(
                f"{path}, line {line}: '{cell}' could be a decimal or a thousand; save the numbers without "
                "thousands separators"
            )
        try:
            values.append(parse_number(cell, decimal))
        except ValueError as error:
            raise InputError(f"{path}, line {line}: {error}") from None
    return np.array(values)
