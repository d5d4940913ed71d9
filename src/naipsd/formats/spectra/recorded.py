"""What the readers of spectra have in common."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from naipsd.core.errors import InputError
from naipsd.core.textfiles import decimal_mark, parse_number

# Choices: fewer bins cannot show a peak on its background, and more would only fill the memory.
MIN_BINS = 16
MAX_BINS = 1 << 20
# A number in any locale, with its decimal mark and thousands separators.
NUMERIC = re.compile(r"[+\-\u2212]?[.,]?\d[\d.,' \u2019]*([eE][+-]?\d+)?")
NOT_A_SPECTRUM = (
    "not a spectrum. Source runs go through the run sheet: list them with the kind `calibration` and their "
    "source, then use `naipsd run --until calibrate`"
)
_MAX_INTEGER_DIGITS = 18  # these fit an int64

Cell = tuple[int, str]  # the number of its line, and its text


@dataclass(frozen=True)
class Recorded:
    """A histogram as its file has it, before any check."""

    edges: np.ndarray
    counts: np.ndarray
    live_time_s: float | None = None
    saturated_above: float = np.inf


def from_channels(counts: np.ndarray, live_time_s: float | None, first_channel: float = 0) -> Recorded:
    """A histogram whose bins are centred on successive channel numbers."""
    edges = first_channel - 0.5 + np.arange(len(counts) + 1)
    return Recorded(edges, counts, live_time_s)


def seconds_after(label: str, text: str) -> float | None:
    """The time that follows the pattern `label`, if there is a plain and positive one."""
    match = re.search(rf"{label}(\d{{1,12}}(?:[.,]\d{{1,20}})?)(?![\d:.])", text, re.IGNORECASE)
    if match is None:
        return None
    seconds = float(match[1].replace(",", "."))
    return seconds if seconds > 0 else None


def _is_plain_integer(text: str) -> bool:
    return text.isascii() and text.isdigit() and len(text) <= _MAX_INTEGER_DIGITS


def _has_ambiguous_mark(text: str) -> bool:
    """Whether the number has a point or a comma that could be of either kind, as in 1,500."""
    return bool(re.search("[.,]", text) and NUMERIC.fullmatch(text) and not decimal_mark(text))


def parse_cells(cells: list[Cell], path: Path) -> np.ndarray:
    """The cells as numbers. Those that show the decimal mark settle it for those that do not."""
    if all(_is_plain_integer(cell) for _, cell in cells):
        return np.array([int(cell) for _, cell in cells], float)
    marks = {decimal_mark(cell) for _, cell in cells} - {None}
    decimal = marks.pop() if len(marks) == 1 else None
    values = []
    for line, cell in cells:
        if decimal is None and _has_ambiguous_mark(cell):
            raise InputError(
                f"{path}, line {line}: '{cell}' could be a decimal or a thousand; save the numbers without "
                "thousands separators"
            )
        try:
            values.append(parse_number(cell, decimal))
        except ValueError as error:
            raise InputError(f"{path}, line {line}: {error}") from None
    return np.array(values)
