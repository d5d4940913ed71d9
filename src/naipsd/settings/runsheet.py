"""The run sheet: which files make each run, and what kind of run it is."""

import fnmatch
import glob
import os
import re
from functools import cache
from pathlib import Path

from pydantic import ValidationError

from naipsd.core.errors import InputError
from naipsd.core.limits import MAX_RUNS
from naipsd.core.textfiles import read_text, split_rows
from naipsd.settings.calibration import BACKGROUND, canonical_source
from naipsd.settings.config import LABELLED_KINDS, Run, identity
from naipsd.settings.problems import closest, explain, suggestion

_COLUMNS = ("run", "kind", "source", "files", "format")
_FREE_COLUMNS = ("note", "notes", "comment", "comments", "remarks", "description", "date")
Row = tuple[int, list[str]]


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
                return (line, header), [row for row in rows[index + 1 :] if any(row[1])]
    raise InputError(
        f"{path}: no header row; expected run, kind, source and files, between tabs, commas or semicolons"
    )


def _header_problems(header: list[str], required: list[str]) -> list[str]:
    unknown = [name for name in header if name and name not in _COLUMNS + _FREE_COLUMNS]
    meant = {closest(name, _COLUMNS) for name in unknown}
    return [
        *(f"unknown column '{name}'{suggestion(name, [*_COLUMNS, 'notes'])}" for name in unknown),
        *(f"column '{name}' appears twice" for name in _COLUMNS if header.count(name) > 1),
        *(f"column '{name}' is missing" for name in required if name not in header and name not in meant),
    ]


def resolve_path(folder: Path, text: str) -> Path:
    """A path as the user wrote it, relative to the file that holds it. Links keep their own names."""
    return Path(os.path.normpath(folder / os.path.expanduser(text.replace("\\", "/"))))  # noqa: PTH111


@cache
def _listing(folder: Path) -> list[str]:
    """Thousands of runs may share a folder, which `glob` would read again for each."""
    try:
        return os.listdir(folder)  # noqa: PTH208
    except OSError:
        return []


def _matches(folder: Path, pattern: str) -> list[Path]:
    literal, wanted = resolve_path(folder, pattern), resolve_path(Path(), pattern)
    if os.path.lexists(literal):
        return [literal]
    fixed, found = max(re.split(r"[*?]|\[.*\]", wanted.name), key=len), []
    # From root_dir, so that brackets in the folder's own name are no pattern.
    for name in glob.glob(str(wanted.parent), root_dir=folder):  # noqa: PTH207
        parent = resolve_path(folder, name)
        names = fnmatch.filter([name for name in _listing(parent) if fixed in name], wanted.name)
        found += [parent / name for name in names if wanted.name[0] == "." or name[0] != "."]
    return sorted(found)


def _raw_files(folder: Path, cell: str) -> dict[str, tuple[int, int]]:
    """Identities by path; nothing is opened. A cell is one path or pattern, or several between , ; or |."""
    whole, files = _matches(folder, cell), {}
    for pattern in [cell] if whole else filter(None, re.split(r"\s*[,;|]\s*", cell)):
        paths = whole or _matches(folder, pattern)
        if not paths:
            raise ValueError(f"no file matches {resolve_path(folder, pattern)}")
        for path in paths:
            if not path.is_file():
                raise ValueError(
                    f"{path} is {'a folder; add /* to it' if path.is_dir() else 'a broken link'}"
                )
            if re.search(r"[{}]", str(path)):
                raise ValueError(f"{path} has braces in its name, which Snakemake reads as a wildcard")
            if path.suffix.lower() in (".spe", ".chn", ".n42", ".mca"):
                raise ValueError(
                    f"{path} is a spectrum; runs need waveforms (`naipsd calibrate` fits spectra)"
                )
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
    """The run, unless its name or kind is unusable, and what is wrong with the row."""
    problems = []
    found: dict[str, object] = {}
    try:
        found["source"] = _source(cells.get("kind", "").lower(), cells.get("source", ""))
    except ValueError as error:
        problems.append(f"source: {error}")
    if simulated and found.get("source") == BACKGROUND:
        problems.append("source: a background run cannot be simulated")
    pattern = cells.get("files", "")
    if simulated and pattern:
        problems.append("files: must be empty, because the configuration has a `simulation` section")
    elif not simulated and not pattern:
        problems.append("files: is missing")
    elif not simulated and check_files:
        try:
            found["files"] = _raw_files(folder, pattern)
        except (ValueError, OSError) as error:
            problems.append(f"files: {error}")
    try:
        typed = {name: cells.get(name) or None for name in ("run", "kind", "format")}
        return Run.model_validate(typed | found), problems
    except ValidationError as error:
        return None, [f"{key[0]}: {cause}" for key, cause in explain(Run, error)] + problems


def _shared_files(run: Run, owners: dict[str, str]) -> list[str]:
    """An event in two labelled runs would be counted twice, and could train the model that scores it."""
    if run.kind not in LABELLED_KINDS:
        return []
    claims = {path: owners.setdefault(os.path.realpath(path), run.run) for path in run.files}
    return [f"files: {path} is also in run {owner}" for path, owner in claims.items() if owner != run.run][:1]


def read_run_sheet(path: Path, *, simulated: bool, check_files: bool) -> tuple[list[Run], list[str]]:
    """The runs in the order of their names, and every problem, by line and column."""
    (header_line, header), rows = _find_table(path)
    required = ["run", "kind"] if simulated else ["run", "kind", "files"]
    if problems := _header_problems(header, required):
        return [], [f"{path}, line {header_line}: {problem}" for problem in problems]
    if not 0 < len(rows) <= MAX_RUNS:
        raise InputError(f"{path}: has {len(rows)} runs; expected 1 to {MAX_RUNS}")
    _listing.cache_clear()
    runs = []
    lines: dict[str, int] = {}
    owners: dict[str, str] = {}
    for line, cells in rows:
        if [cell.lower() for cell in cells] == header:
            continue  # repeated where two sheets were joined
        run, found = _read_row(dict(zip(header, cells, strict=False)), path.parent, simulated, check_files)
        if any(cell for index, cell in enumerate(cells) if index >= len(header) or not header[index]):
            found = ["has a cell with no column above it; put quotes round a cell that holds the separator"]
        if run:
            runs.append(run)
            first = lines.setdefault(run.run.lower(), line)
            found += (
                [f"run: '{run.run}' is already on line {first}"]
                if first != line
                else _shared_files(run, owners)
            )
        problems += [f"{path}, line {line}: {problem}" for problem in found]
    return sorted(runs, key=lambda run: run.run), problems
