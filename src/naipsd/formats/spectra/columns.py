"""Spectra as text: a column of counts, with or without one of channels."""

import re
import warnings
from itertools import pairwise
from pathlib import Path

import numpy as np

from naipsd.core.errors import DataWarning, InputError
from naipsd.core.textfiles import SPREADSHEET_ERROR, Row, split_rows
from naipsd.formats.spectra.recorded import (
    MAX_BINS,
    MIN_BINS,
    NUMERIC,
    Cell,
    Recorded,
    from_channels,
    parse_cells,
    seconds_after,
)

_COUNTS_HEADING = re.compile(r"\b(counts?|cts|entries)\b", re.IGNORECASE)
_CHANNEL_HEADING = re.compile(r"\b(channel|chan|ch|bin)\b", re.IGNORECASE)
_ONE_NUMBER = re.compile(r"[+\-\u2212]?[.,]?\d[\d.,'\u2019]*([eE][+-]?\d+)?")
# Alone in its line, any #WORD! is taken for a spreadsheet's error too, as they differ with its language.
_MISSING = rf"[+-]?inf(?:inity)?|nan|n/?a|null|{SPREADSHEET_ERROR}|#[a-z]+[!?]"
_NO_VALUE = re.compile(rf'^[ \t]*(""|"?(?:{_MISSING})"?)[ \t,;]*$', re.I | re.M)
_LIVE_TIME = r"\blive[ _]?time(?: ?[(\[]s[)\]])?[ \t:=,;\"]+"
_HEADER_CHARACTERS = 10_000  # the live time is looked for this far into the file
_GRID_TOLERANCE = 0.05  # of a step, for positions that were rounded when written


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return len(filled) >= 2 and all(NUMERIC.fullmatch(cell) for cell in filled[:2])


def _is_numbers_between_blanks(cells: list[str]) -> bool:
    return len(cells) > 1 and all(re.fullmatch(r"[^;]*\d", cell) for cell in cells)


def _has_plain_delimiter(line: str) -> bool:
    """Whether the line has a semicolon or a tab between cells, or a comma that is no decimal mark."""
    return re.search(r"\S\s*[;\t]\s*\S|\s,|,\s", line) is not None


def _split_into_rows(text: str, path: Path) -> list[Row]:
    """Split at blanks if most lines suit that, and else at the file's delimiter.

    `1,5 20` splits either way, and blanks are then the delimiter. `1, 20` would have a comma left over.
    """
    by_delimiter = split_rows(text, origin=str(path))
    by_blanks = split_rows(text.replace('"', " "), " ", str(path))
    lines_with_blanks = sum(_is_numbers_between_blanks(cells) for _, cells in by_blanks)
    lines_with_delimiter = sum(_has_plain_delimiter(line) for line in text.split("\n"))
    half_of_lines = len(by_blanks) / 2
    return by_blanks if lines_with_blanks > half_of_lines > lines_with_delimiter else by_delimiter


def _filled_columns(rows: list[Row]) -> list[int]:
    columns: set[int] = set()
    for _, cells in rows:
        columns.update(column for column, cell in enumerate(cells) if cell)
    return sorted(columns)


def _pick(cells: list[str], columns: list[int]) -> list[str]:
    return [cells[column] if column < len(cells) else "" for column in columns]


def _table(text: str, path: Path) -> tuple[list[str], list[Row]]:
    """The headings, if any, and the rows from the first of numbers on. Empty columns are left out."""
    rows = _split_into_rows(text, path)
    first = next((index for index, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if first is None:
        raise InputError(
            f"{path}: has no rows of two numbers, a channel and its counts, nor a column of counts"
        )
    columns = _filled_columns(rows[first:])
    data_rows = [(line, _pick(cells, columns)) for line, cells in rows[first:]]
    if first == 0:
        return [], data_rows

    line_above, above = rows[first - 1]
    if any(NUMERIC.fullmatch(cell) for cell in above):
        warnings.warn(
            f"{path}, line {line_above}: '{' '.join(above)}' is not two numbers, so it was taken for "
            "a title and left out",
            DataWarning,
            stacklevel=2,
        )
    headings = _pick(above, columns)
    return (headings if all(headings) else []), data_rows


def _columns_headed(pattern: re.Pattern[str], headings: list[str]) -> list[int]:
    return [column for column, heading in enumerate(headings) if pattern.search(heading)]


def _position_and_counts_columns(headings: list[str], rows: list[Row], path: Path) -> tuple[int, int]:
    counts_columns = _columns_headed(_COUNTS_HEADING, headings)
    channel_columns = _columns_headed(_CHANNEL_HEADING, headings)
    _, first_cells = rows[0]
    if len(first_cells) == 2:
        return (1, 0) if counts_columns == [0] else (0, 1)
    if len(counts_columns) == 1 and len(channel_columns) == 1 and counts_columns != channel_columns:
        return channel_columns[0], counts_columns[0]
    line, cells = next((row for row in rows if all(row[1])), rows[0])
    raise InputError(
        f"{path}, line {line}: has {len(cells)} columns, where a spectrum has two; head the right ones "
        "`channel` and `counts`. Numbers with a decimal comma need semicolons or tabs between them"
    )


def _fill_missing_rows(positions: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add an empty bin for each row that is missing from an even grid of rising positions."""
    steps = np.diff(positions)
    relative_steps = steps / steps.min()
    whole_steps = np.round(relative_steps)
    is_grid = np.median(whole_steps) == 1 and np.allclose(relative_steps, whole_steps, atol=_GRID_TOLERANCE)
    if not is_grid or whole_steps.sum() >= MAX_BINS:
        return positions, counts
    bin_of_row = np.concatenate([[0], np.cumsum(whole_steps)]).astype(int)
    all_positions = np.interp(np.arange(bin_of_row[-1] + 1), bin_of_row, positions)
    return all_positions, np.bincount(bin_of_row, weights=counts)


def _edges_around(centres: np.ndarray) -> np.ndarray:
    steps = np.diff(centres)
    upper_edges = centres + np.append(steps, steps[-1]) / 2
    return np.concatenate([[centres[0] - steps[0] / 2], upper_edges])


def _commas_are_delimiters(numeric: list[str], top_lines: list[str]) -> bool:
    """`7,25` is a channel and its counts if most lines differ before the comma, or if a heading says so."""
    before_commas = [cell.partition(",")[0] for cell in numeric if "," in cell]
    if len(before_commas) <= 0.9 * len(numeric):
        return False
    has_heading = any("," in line and _CHANNEL_HEADING.search(line) for line in top_lines)
    return has_heading or len(set(before_commas)) > len(before_commas) / 2


def _single_column(text: str) -> list[Cell] | None:
    """The lines that are not blank, if most of them hold one number."""
    cells = []
    for number, line in enumerate(text.split("\n"), start=1):
        cell = line.partition("#")[0].strip(' \t,;"')
        if cell:
            cells.append((number, cell))
    numeric = [cell for _, cell in cells if _ONE_NUMBER.fullmatch(cell)]
    if len(numeric) <= len(cells) / 2:
        return None
    top_lines = [cell for _, cell in cells[: len(cells) - len(numeric)]]
    return None if _commas_are_delimiters(numeric, top_lines) else cells


def _is_list_of_events(values: np.ndarray) -> bool:
    """Whether neighbours differ nearly as much as distant values do, and by more than counting explains.

    The factors are choices, which lean towards taking the column for a spectrum.
    """
    if len(values) <= 100:
        return False
    halves = values / 2  # so that no difference overflows
    neighbour_difference = np.median(np.abs(halves - np.roll(halves, 1)))
    distant_difference = np.median(np.abs(halves - np.roll(halves, len(values) // 3)))
    counting_error = np.sqrt(np.abs(np.median(halves)))
    return bool(neighbour_difference > max(0.7 * distant_difference, 2 * counting_error))


def _may_be_damaged_count(cell: str) -> bool:
    has_digit = re.search(r"\d", cell) is not None
    has_word = re.search(r"[^\W\d_]{2}", cell) is not None
    return has_digit and not has_word


def _read_counts(cells: list[Cell], path: Path) -> np.ndarray:
    first = next(index for index, (_, cell) in enumerate(cells) if _ONE_NUMBER.fullmatch(cell))
    # Whether the line above is a title or a damaged count decides the number of every channel.
    if first > 0 and _may_be_damaged_count(cells[first - 1][1]):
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
    counts = parse_cells(cells[first:], path)
    if _is_list_of_events(counts):
        raise InputError(
            f"{path}: its one column jumps from line to line like a list of events, not like the counts of "
            "successive channels; make a histogram of it first"
        )
    return counts


def _refuse_missing_count(text: str, path: Path) -> None:
    """Skipped as a title or a comment, a missing count would shift every channel after it."""
    missing = _NO_VALUE.search(text)
    if missing:
        line = text.count("\n", 0, missing.start()) + 1
        raise InputError(f"{path}, line {line}: has {missing[1]} where a count should be")


def _read_positions_and_counts(text: str, path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The two columns, in the order of rising position."""
    headings, rows = _table(text, path)
    position_column, counts_column = _position_and_counts_columns(headings, rows, path)
    cells: list[Cell] = []
    for line, row_cells in rows:
        cells.append((line, row_cells[position_column]))
        cells.append((line, row_cells[counts_column]))
    values = parse_cells(cells, path)  # together, since either column may show the decimal mark
    if len(rows) < MIN_BINS:
        raise InputError(f"{path}: has only {len(rows)} rows of numbers, too few for a spectrum")

    order = np.argsort(values[0::2], kind="stable")
    positions = values[0::2][order]
    counts = values[1::2][order]
    is_repeated = np.diff(positions) == 0
    if is_repeated.any():
        index = int(np.argmax(is_repeated))
        first_line, _ = rows[order[index]]
        second_line, _ = rows[order[index + 1]]
        raise InputError(
            f"{path}, line {second_line}: repeats the channel {positions[index]:g} of line {first_line}; "
            "the first column is the channel and the second its counts"
        )
    return positions, counts


def read_columns(text: str, path: Path) -> Recorded:
    live_time_s = seconds_after(_LIVE_TIME, text[:_HEADER_CHARACTERS])
    cells = _single_column(text)
    if cells:
        _refuse_missing_count(text, path)
        return from_channels(_read_counts(cells, path), live_time_s)
    positions, counts = _read_positions_and_counts(text, path)
    positions, counts = _fill_missing_rows(positions, counts)
    return Recorded(_edges_around(positions), counts, live_time_s)
