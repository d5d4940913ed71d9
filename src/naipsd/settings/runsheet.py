"""The run sheet: which files make each run, and what kind of run it is."""

import fnmatch
import glob
import os
import re
from collections.abc import Iterator
from functools import cache
from itertools import zip_longest
from pathlib import Path

from pydantic import ValidationError

from naipsd.core.errors import InputError
from naipsd.core.limits import MAX_RUNS
from naipsd.core.textfiles import parse_number, read_text, split_rows
from naipsd.settings.calibration import BACKGROUND, canonical_source
from naipsd.settings.config import LABELLED_KINDS, Run, identity
from naipsd.settings.problems import closest, explain, suggestion

_COLUMNS = ("run", "kind", "source", "files", "format", "live_time_s", "start")
_FREE_COLUMNS = ("note", "notes", "comment", "comments", "remarks", "description", "date")
_SPECTRUM_SUFFIXES = (".spe", ".chn", ".n42", ".mca")

Row = tuple[int, list[str]]  # the number of its line, and its cells


def _find_table(path: Path) -> tuple[Row, list[Row]]:
    """The header, in lower case, and the rows below it. Whatever is above it is a title."""
    text = read_text(path)
    for delimiter in "\t;,":
        try:
            rows = split_rows(text, delimiter)
        except (InputError, ValueError):
            continue  # quotes that make no sense with this delimiter
        for index, (line, cells) in enumerate(rows):
            header = [cell.lower() for cell in cells]
            if len(set(header) & set(_COLUMNS)) >= 2:
                filled_rows = [(number, row) for number, row in rows[index + 1 :] if any(row)]
                return (line, header), filled_rows
    raise InputError(
        f"{path}: no header row; expected run, kind, source and files, between tabs, commas or semicolons"
    )


def _header_problems(header: list[str], required: list[str]) -> list[str]:
    unknown = [name for name in header if name and name not in _COLUMNS + _FREE_COLUMNS]
    problems = [f"unknown column '{name}'{suggestion(name, [*_COLUMNS, 'notes'])}" for name in unknown]
    for name in _COLUMNS:
        if header.count(name) > 1:
            problems.append(f"column '{name}' appears twice")
    misspelt = {closest(name, _COLUMNS) for name in unknown}
    for name in required:
        if name not in header and name not in misspelt:
            problems.append(f"column '{name}' is missing")
    return problems


def resolve_path(folder: Path, text: str) -> Path:
    """A path as the user wrote it, relative to the file that holds it. Links are not followed."""
    written = os.path.expanduser(text.replace("\\", "/"))  # noqa: PTH111
    return Path(os.path.normpath(folder / written))


@cache
def _listing(folder: Path) -> list[str]:
    """A folder's names. It may hold thousands of runs, and `glob` would read it again for each."""
    try:
        return os.listdir(folder)  # noqa: PTH208
    except OSError:
        return []


def _matching_names(folder: Path, pattern: str) -> list[str]:
    """The names in a folder that fit a pattern. As in a shell, hidden ones need a pattern with a dot."""
    longest_literal = max(re.split(r"[*?]|\[.*\]", pattern), key=len)
    candidates = [name for name in _listing(folder) if longest_literal in name]  # far quicker than fnmatch
    names = fnmatch.filter(candidates, pattern)
    if pattern.startswith("."):
        return names
    return [name for name in names if not name.startswith(".")]


def _matching_paths(folder: Path, text: str) -> list[Path]:
    """The file of exactly this name if there is one, and else those that fit it as a pattern."""
    literal = resolve_path(folder, text)
    if os.path.lexists(literal):
        return [literal]
    pattern = resolve_path(Path(), text)
    paths = []
    # From root_dir, so that brackets in the name of the folder itself are no pattern.
    for parent_name in glob.glob(str(pattern.parent), root_dir=folder):  # noqa: PTH207
        parent = resolve_path(folder, parent_name)
        paths += [parent / name for name in _matching_names(parent, pattern.name)]
    return sorted(paths)


def _paths_in_cell(folder: Path, cell: str) -> Iterator[Path]:
    """A cell is one path or pattern, or else several between , ; or |."""
    paths = _matching_paths(folder, cell)
    if paths:
        yield from paths
        return
    for pattern in re.split(r"\s*[,;|]\s*", cell):
        if not pattern:
            continue
        paths = _matching_paths(folder, pattern)
        if not paths:
            raise ValueError(f"no file matches {resolve_path(folder, pattern)}")
        yield from paths


def _check_raw_file(path: Path) -> None:
    if path.is_dir():
        raise ValueError(f"{path} is a folder; add /* to it")
    if not path.is_file():
        raise ValueError(f"{path} is a broken link")
    if path.suffix.lower() in _SPECTRUM_SUFFIXES:
        raise ValueError(f"{path} is a spectrum; runs need waveforms (`naipsd calibrate` fits spectra)")


def _raw_files(folder: Path, cell: str) -> dict[str, tuple[int, int]]:
    """Each file's size and time of change, by its path. No file is opened."""
    files = {}
    for path in _paths_in_cell(folder, cell):
        _check_raw_file(path)
        files[str(path)] = identity(path)
    return files


def _source(kind: str, cell: str) -> str | None:
    if kind != "calibration":
        return None  # on other runs the cell is only a note, such as Am-Be
    if not cell:
        raise ValueError("a calibration run needs its source, such as Cs-137")
    return canonical_source(cell)


def _read_row(
    cells: dict[str, str], folder: Path, simulated: bool, check_files: bool
) -> tuple[Run | None, list[str]]:
    """The run, unless one of its cells is unusable, and what is wrong with the row."""
    problems = []
    fields: dict[str, object] = {}
    try:
        fields["source"] = _source(cells.get("kind", "").lower(), cells.get("source", ""))
    except ValueError as error:
        problems.append(f"source: {error}")
    if simulated and fields.get("source") == BACKGROUND:
        problems.append("source: a background run cannot be simulated")
    pattern = cells.get("files", "")
    if simulated and pattern:
        problems.append("files: must be empty, because the configuration has a `simulation` section")
    elif not simulated and not pattern:
        problems.append("files: is missing")
    elif not simulated and check_files:
        try:
            fields["files"] = _raw_files(folder, pattern)
        except (ValueError, OSError) as error:
            problems.append(f"files: {error}")
    if cells.get("live_time_s"):
        try:
            fields["live_time_s"] = parse_number(cells["live_time_s"])
        except ValueError as error:
            problems.append(f"live_time_s: {error}")
    for name in ("run", "kind", "format", "start"):
        fields[name] = cells.get(name) or None
    try:
        return Run.model_validate(fields), problems
    except ValidationError as error:
        invalid_cells = [f"{key[0]}: {cause}" for key, cause in explain(Run, error)]
        return None, invalid_cells + problems


def _has_cell_without_column(header: list[str], cells: list[str]) -> bool:
    return any(cell and not heading for heading, cell in zip_longest(header, cells))


def _file_key(path: str) -> tuple[int, int] | str:
    """What all names of one file have in common, hard links too. Some file systems have no inode numbers."""
    status = Path(path).stat()
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(path)


class _Duplicates:
    """Finds a name or a file that an earlier row has used."""

    def __init__(self) -> None:
        self._line_of_name: dict[str, int] = {}
        self._first_use: dict[object, tuple[str, str]] = {}  # the run and its path for the file

    def add(self, run: Run, line: int) -> list[str]:
        """Note this run, and return its first problem, if it has any."""
        first_line = self._line_of_name.setdefault(run.run.lower(), line)
        if first_line != line:
            return [f"run: '{run.run}' is already on line {first_line}"]
        is_labelled = run.kind in LABELLED_KINDS
        if not is_labelled and run.kind != "untagged":
            return []
        # An event in two labelled runs would be counted twice, and could train the model that scores it.
        # One in two untagged runs would be counted twice in their sum. A labelled file may be scored, though.
        problems = []
        for path in run.files:
            first_run, first_path = self._first_use.setdefault(
                (is_labelled, _file_key(path)), (run.run, path)
            )
            if (first_run, first_path) != (run.run, path):
                other_name = f", as {first_path}" if first_path != path else ""
                problems.append(
                    f"files: {path} is also in run {first_run}{other_name}, so run {run.run} would count its "
                    "events again"
                )
        return problems[:1]


def read_run_sheet(path: Path, *, simulated: bool, check_files: bool) -> tuple[list[Run], list[str]]:
    """The runs in the order of the sheet, and every problem, by line and column."""
    (header_line, header), rows = _find_table(path)
    required = ["run", "kind"] if simulated else ["run", "kind", "files"]
    if problems := _header_problems(header, required):
        return [], [f"{path}, line {header_line}: {problem}" for problem in problems]
    if not 0 < len(rows) <= MAX_RUNS:
        raise InputError(f"{path}: has {len(rows)} runs; expected 1 to {MAX_RUNS}")
    _listing.cache_clear()
    runs = []
    duplicates = _Duplicates()
    for line, cells in rows:
        if [cell.lower() for cell in cells] == header:
            continue  # repeated where two sheets were joined
        cells_by_column = dict(zip(header, cells, strict=False))
        run, row_problems = _read_row(cells_by_column, path.parent, simulated, check_files)
        if _has_cell_without_column(header, cells):
            row_problems = [
                "has a cell with no column above it; put quotes round a cell that holds the separator"
            ]
        if run:
            runs.append(run)
            row_problems += duplicates.add(run, line)
        problems += [f"{path}, line {line}: {problem}" for problem in row_problems]
    return runs, problems
