"""Spectra as files: ORTEC .Spe, two columns of text, or a ROOT histogram, told apart by their content."""

import re
import warnings
from pathlib import Path

import numpy as np

from naipsd.calibration.spectrum import Spectrum
from naipsd.core.errors import DataWarning, InputError
from naipsd.core.textfiles import Row, decimal_mark, parse_number, read_text, split_rows
from naipsd.settings.reading import ReadOptions

Histogram = tuple[np.ndarray, np.ndarray]  # edges and counts

_FEWEST_BINS, _MOST_BINS = 16, 1 << 20
_NUMERIC = re.compile(r"[+\-\u2212]?[.,]?\d[\d.,' \u2019]*([eE][+-]?\d+)?")
_COUNTS_HEADING = re.compile(r"\b(counts?|cts|entries)\b", re.IGNORECASE)
_CHANNEL_HEADING = re.compile(r"\b(channel|chan|ch|bin)\b", re.IGNORECASE)
_NOT_A_SPECTRUM = (
    "not a spectrum. Source runs go through the run sheet: list them with the kind `calibration` and their "
    "source, then use `naipsd run --until calibrate`"
)


def split_spec(spec: str) -> tuple[Path, str | None]:
    """The file and the histogram's name in `file.root:name`. A file may have a colon in its own name."""
    path, _, name = spec.rpartition(":")
    if path and not Path(spec).exists() and (Path(path).is_file() or path.lower().endswith(".root")):
        return Path(path), name or None
    return Path(spec), None


def _is_root(path: Path) -> bool:
    try:
        with path.open("rb") as stream:
            return stream.read(5) == b"root\x00"
    except OSError:
        return False  # reading it as text names the cause


def _read_root(path: Path, name: str | None) -> Histogram:
    from naipsd.storage.rootfiles import open_root

    with open_root(path) as file:
        try:
            classes = file.classnames(cycle=False)
            names = [key for key, kind in classes.items() if kind.startswith("TH1")]
            chosen = name or (names[0] if len(names) == 1 else None)
            if chosen and re.sub(r";\d+$", "", chosen) in names:
                counts, edges = file[chosen].to_numpy()
                return np.array(edges, float), np.array(counts, float)
        except Exception as error:  # uproot fails on damage in many ways
            raise InputError(f"{path}: is a damaged ROOT file ({type(error).__name__})") from None
    if not names and "TTree" in classes.values():
        raise InputError(f"{path}: holds a tree of hits or events, {_NOT_A_SPECTRUM}")
    if not names:
        raise InputError(f"{path}: holds no one-dimensional histogram")
    fault = f"has no one-dimensional histogram '{name}'" if name else "has several histograms"
    raise InputError(f"{path}: {fault}; write {path}:NAME with one of {', '.join(names[:20])}")


def _numbers(cells: list[tuple[int, str]], path: Path) -> np.ndarray:
    """Of (line, cell) pairs. The cells that show the decimal mark settle it for those that do not."""
    shown = {decimal_mark(cell) for _, cell in cells} - {None}
    decimal = shown.pop() if len(shown) == 1 else None
    values = []
    for line, cell in cells:
        if (
            decimal is None
            and re.search("[.,]", cell)
            and _NUMERIC.fullmatch(cell)
            and not decimal_mark(cell)
        ):
            raise InputError(
                f"{path}, line {line}: '{cell}' could be a decimal or a thousand; save the numbers without "
                "thousands separators"
            )
        try:
            values.append(parse_number(cell, decimal))
        except ValueError as error:
            raise InputError(f"{path}, line {line}: {error}") from None
    return np.array(values)


def _read_spe(text: str, path: Path) -> Histogram:
    """Channels and counts. The calibration that the file carries is ignored."""
    cells: list[tuple[int, str]] = []
    section = ""
    for number, line in enumerate(text.split("\n"), start=1):
        if line.lstrip().startswith("$"):
            if cells:
                break
            section = line.strip().upper()
        elif section == "$DATA:":
            cells += [(number, cell) for cell in line.split()]
    if len(cells) < 2:
        raise InputError(f"{path}: has no counts under $DATA:")
    values = _numbers(cells, path)
    first, last, counts = values[0], values[1], values[2:]
    # Some programs write the number of channels in place of the last one.
    if len(counts) not in (last - first + 1, last - first):
        raise InputError(
            f"{path}: $DATA: announces channels {first:g} to {last:g} but has {len(counts)} counts; the file "
            "is cut short or damaged"
        )
    return first - 0.5 + np.arange(len(counts) + 1), counts


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return len(filled) >= 2 and all(_NUMERIC.fullmatch(cell) for cell in filled[:2])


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
        raise InputError(f"{path}: has no rows of two numbers, a channel and its counts")
    used = sorted({column for _, cells in rows[first:] for column, cell in enumerate(cells) if cell})

    def picked(cells: list[str]) -> list[str]:
        return [cells[column] if column < len(cells) else "" for column in used]

    above = rows[first - 1][1] if first else []
    headings = picked(above) if all(picked(above)) else []
    if any(_NUMERIC.fullmatch(cell) for cell in above):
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


def _binned(positions: np.ndarray, counts: np.ndarray) -> Histogram:
    """Bins centred on the rising positions. Rows missing from an even grid are empty bins."""
    steps = np.diff(positions)
    multiples = np.round(steps / steps.min())
    if (
        np.median(multiples) == 1
        and np.allclose(steps / steps.min(), multiples, atol=0.05)
        and multiples.sum() < _MOST_BINS
    ):
        index = np.concatenate([[0], np.cumsum(multiples)]).astype(int)
        positions, counts = np.interp(np.arange(index[-1] + 1), index, positions), np.bincount(index, counts)
        steps = np.diff(positions)
    return np.concatenate([positions[:1] - steps[0] / 2, positions + np.append(steps, steps[-1]) / 2]), counts


def _read_columns(text: str, path: Path) -> Histogram:
    headings, rows = _table(text, path)
    columns = _columns(headings, rows, path)
    values = _numbers([(line, cells[column]) for line, cells in rows for column in columns], path)
    positions, counts = values.reshape(-1, 2).T
    if len(rows) < _FEWEST_BINS:
        raise InputError(f"{path}: has only {len(rows)} rows of numbers, too few for a spectrum")
    order = np.argsort(positions, kind="stable")
    for repeat in np.flatnonzero(np.diff(positions[order]) == 0)[:1]:
        raise InputError(
            f"{path}, line {rows[order[repeat + 1]][0]}: repeats the channel {positions[order[repeat]]:g} of "
            f"line {rows[order[repeat]][0]}; the first column is the channel and the second its counts"
        )
    return _binned(positions[order], counts[order])


def _read_text_spectrum(path: Path) -> Histogram:
    text = None
    try:
        text = read_text(path)
        is_spe = re.search(r"^[ \t]*\$(DATA|SPEC_ID):", text, re.IGNORECASE | re.MULTILINE)
        return _read_spe(text, path) if is_spe else _read_columns(text, path)
    except InputError as error:
        raw_format = _raw_format(path)
        if raw_format is None:
            raise
        # A column of counts looks just like a trace written as text.
        opening = f"{path}: holds" if text is None else f"{error}. It may hold"
        raise InputError(f"{opening} {raw_format} hits, {_NOT_A_SPECTRUM}") from None


def _raw_format(path: Path) -> str | None:
    from naipsd.formats.registry import recognise

    try:
        return recognise(path, ReadOptions()) if path.is_file() and path.stat().st_size else None
    except (InputError, OSError):
        return None


def _checked_counts(counts: np.ndarray, spec: str) -> np.ndarray:
    if not _FEWEST_BINS <= len(counts) <= _MOST_BINS:
        raise InputError(f"{spec}: has {len(counts)} bins; a spectrum has {_FEWEST_BINS} to {_MOST_BINS}")
    if not np.isfinite(counts).all():
        raise InputError(f"{spec}: has bins whose counts are not finite numbers")
    if not (counts > 0).any():
        raise InputError(f"{spec}: has no counts")
    if (counts < 0).any() or not np.allclose(counts, np.round(counts), rtol=0, atol=1e-3):
        warnings.warn(
            f"{spec}: has fractional or negative counts, as after scaling or subtracting a background. "
            "Negative ones are taken as zero, and the peak fits treat the rest as plain counts",
            DataWarning,
            stacklevel=3,
        )
    return np.maximum(counts, 0)


def read_spectrum(spec: str, source: str) -> Spectrum:
    """`spec` is a path, or `file.root:name` where a ROOT file has more than one histogram."""
    spec = str(spec)
    path, name = split_spec(spec)
    if _is_root(path):
        edges, counts = _read_root(path, name)
    elif name and path.exists():
        raise InputError(f"{path}: is not a ROOT file, so it has no histogram '{name}'")
    else:
        edges, counts = _read_text_spectrum(path)
    return Spectrum(source, edges, _checked_counts(counts, spec), spec)
