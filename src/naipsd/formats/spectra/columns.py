"""Spectra as text: a column of counts, with or without one of channels."""

import re
import warnings
from itertools import pairwise
from pathlib import Path

import numpy as np

from naipsd.core.errors import DataWarning, InputError
from naipsd.core.textfiles import SPREADSHEET_ERROR, Row, split_rows
from naipsd.formats.spectra.recorded import (
    FEWEST_BINS,
    MOST_BINS,
    NUMERIC,
    Recorded,
    numbers,
    of_channels,
    seconds_after,
)

_COUNTS_HEADING = re.compile(r"\b(counts?|cts|entries)\b", re.IGNORECASE)
_CHANNEL_HEADING = re.compile(r"\b(channel|chan|ch|bin)\b", re.IGNORECASE)
_ONE_NUMBER = re.compile(r"[+\-\u2212]?[.,]?\d[\d.,'\u2019]*([eE][+-]?\d+)?")
# Alone in its line, any #WORD! is taken for a spreadsheet's error too, as they differ with its language.
_MISSING = rf"[+-]?inf(?:inity)?|nan|n/?a|null|{SPREADSHEET_ERROR}|#[a-z]+[!?]"
_NO_VALUE = re.compile(rf'^[ \t]*(""|"?(?:{_MISSING})"?)[ \t,;]*$', re.I | re.M)
_LIVE_TIME = r"\blive[ _]?time(?: ?[(\[]s[)\]])?[ \t:=,;\"]+"


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return len(filled) >= 2 and all(NUMERIC.fullmatch(cell) for cell in filled[:2])


def _table(text: str, path: Path) -> tuple[list[str], list[Row]]:
    """The headings, if any, and the rows from the first of numbers on; without columns that are all empty."""
    delimited = split_rows(text, origin=str(path))
    spaced = split_rows(text.replace('"', " "), " ", str(path))
    # `1,5 20` splits either way, and blanks are then the delimiter; `1, 20` has a comma left over.
    by_blanks = sum(
        len(cells) > 1 and all(re.fullmatch(r"[^;]*\d", cell) for cell in cells) for _, cells in spaced
    )
    has_mark = sum(bool(re.search(r"\S\s*[;\t]\s*\S|\s,|,\s", line)) for line in text.split("\n"))
    rows = spaced if by_blanks > len(spaced) / 2 > has_mark else delimited
    first = next((index for index, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if first is None:
        raise InputError(
            f"{path}: has no rows of two numbers, a channel and its counts, nor a column of counts"
        )
    used = sorted({column for _, cells in rows[first:] for column, cell in enumerate(cells) if cell})

    def picked(cells: list[str]) -> list[str]:
        return [cells[column] if column < len(cells) else "" for column in used]

    above = rows[first - 1][1] if first else []
    headings = picked(above) if all(picked(above)) else []
    if any(NUMERIC.fullmatch(cell) for cell in above):
        warnings.warn(
            f"{path}, line {rows[first - 1][0]}: '{' '.join(above)}' is not two numbers, so it was taken for "
            "a title and left out",
            DataWarning,
            stacklevel=2,
        )
    return headings, [(line, picked(cells)) for line, cells in rows[first:]]


def _columns(headings: list[str], rows: list[Row], path: Path) -> tuple[int, int]:
    """Which hold the position and the counts."""
    counts, channel = (
        [column for column, heading in enumerate(headings) if pattern.search(heading)]
        for pattern in (_COUNTS_HEADING, _CHANNEL_HEADING)
    )
    if len(rows[0][1]) == 2:
        return (1, 0) if counts == [0] else (0, 1)
    if len(counts) == 1 and len(channel) == 1 and counts != channel:
        return channel[0], counts[0]
    line, cells = next((row for row in rows if all(row[1])), rows[0])
    raise InputError(
        f"{path}, line {line}: has {len(cells)} columns, where a spectrum has two; head the right ones "
        "`channel` and `counts`. Numbers with a decimal comma need semicolons or tabs between them"
    )


def _binned(positions: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bins centred on the rising positions. Rows missing from an even grid are empty bins."""
    steps = np.diff(positions)
    multiples = np.round(steps / steps.min())
    if (
        np.median(multiples) == 1
        and np.allclose(steps / steps.min(), multiples, atol=0.05)
        and multiples.sum() < MOST_BINS
    ):
        index = np.concatenate([[0], np.cumsum(multiples)]).astype(int)
        positions, counts = np.interp(np.arange(index[-1] + 1), index, positions), np.bincount(index, counts)
        steps = np.diff(positions)
    return np.concatenate([positions[:1] - steps[0] / 2, positions + np.append(steps, steps[-1]) / 2]), counts


def _single_column(text: str) -> list[tuple[int, str]] | None:
    """The lines that are not blank, if most of them hold one number."""
    bare = (line.partition("#")[0].strip(' \t,;"') for line in text.split("\n"))
    cells = [(number, cell) for number, cell in enumerate(bare, start=1) if cell]
    numeric = [cell for _, cell in cells if _ONE_NUMBER.fullmatch(cell)]
    if len(numeric) <= len(cells) / 2:
        return None
    # `7,25` is a channel and its counts if most lines differ before the comma, or if a heading says so.
    wholes = [cell.partition(",")[0] for cell in numeric if "," in cell]
    headed = any(
        "," in cell and _CHANNEL_HEADING.search(cell) for _, cell in cells[: len(cells) - len(numeric)]
    )
    paired = len(wholes) > 0.9 * len(numeric) and (headed or 2 * len(set(wholes)) > len(wholes))
    return None if paired else cells


def _is_list_of_events(values: np.ndarray) -> bool:
    """In a spectrum a channel resembles its neighbour more than any other, or as far as counting allows."""
    near, far = (np.median(np.abs(values / 2 - np.roll(values, by) / 2)) for by in (1, len(values) // 3))
    return len(values) > 100 and bool(near > max(0.7 * far, 2 * np.sqrt(np.abs(np.median(values / 2)))))


def _read_counts(cells: list[tuple[int, str]], path: Path) -> np.ndarray:
    first = next(index for index, (_, cell) in enumerate(cells) if _ONE_NUMBER.fullmatch(cell))
    # Whether the line above is a title or a damaged count decides the number of every channel.
    if first and not re.search(r"[^\W\d_]{2}", cells[first - 1][1]) and re.search(r"\d", cells[first - 1][1]):
        line, cell = cells[first - 1]
        warnings.warn(
            f"{path}, line {line}: '{cell[:40]}' is not one number, so it was taken for a title and left out",
            DataWarning,
            stacklevel=2,
        )
    for (_, heading), (line, cell) in pairwise(cells[:first]):
        if _COUNTS_HEADING.fullmatch(heading) and re.search(r"\d", cell):
            raise InputError(f"{path}, line {line}: '{cell[:40]}' is not a number")
    for line, cell in cells[first:]:
        if re.search(r"[\t;]", cell):
            raise InputError(f"{path}, line {line}: has several columns, where the other lines have one")
    counts = numbers(cells[first:], path)
    if _is_list_of_events(counts):
        raise InputError(
            f"{path}: its one column jumps from line to line like a list of events, not like the counts of "
            "successive channels; make a histogram of it first"
        )
    return counts


def read_columns(text: str, path: Path) -> Recorded:
    live_time_s = seconds_after(_LIVE_TIME, text[:10_000])
    if cells := _single_column(text):
        # Skipped as a title or a comment, it would shift every channel after it.
        if missing := _NO_VALUE.search(text):
            line = text.count("\n", 0, missing.start()) + 1
            raise InputError(f"{path}, line {line}: has {missing[1]} where a count should be")
        return of_channels(_read_counts(cells, path), live_time_s)
    headings, rows = _table(text, path)
    columns = _columns(headings, rows, path)
    values = numbers([(line, cells[column]) for line, cells in rows for column in columns], path)
    positions, counts = values.reshape(-1, 2).T
    if len(rows) < FEWEST_BINS:
        raise InputError(f"{path}: has only {len(rows)} rows of numbers, too few for a spectrum")
    order = np.argsort(positions, kind="stable")
    for repeat in np.flatnonzero(np.diff(positions[order]) == 0)[:1]:
        raise InputError(
            f"{path}, line {rows[order[repeat + 1]][0]}: repeats the channel {positions[order[repeat]]:g} of "
            f"line {rows[order[repeat]][0]}; the first column is the channel and the second its counts"
        )
    return Recorded(*_binned(positions[order], counts[order]), live_time_s)
