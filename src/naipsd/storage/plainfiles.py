"""JSON, CSV and NumPy files: written atomically, each with a record of its provenance."""

import csv
import io
import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from naipsd.storage.atomic import atomic_path, write_text
from naipsd.storage.provenance import FORMAT_VERSION, Provenance, check_record

Row = dict[str, Any]


def write_json(path: Path, record: dict[str, Any]) -> None:
    write_text(path, json.dumps(record, indent=1, allow_nan=False) + "\n")


def read_json(path: Path, kind: str) -> dict[str, Any]:
    """Read a record, and refuse a file of another kind or from a later release."""
    record = json.loads(path.read_text(encoding="utf-8"))
    return check_record(record, kind, path)


def _cell(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, float | np.floating):
        return repr(float(value))  # the fewest digits that give the same number back
    return value


def write_csv(path: Path, columns: Iterable[str], rows: list[Row], provenance: Provenance) -> None:
    """Write these columns first, then any others that the rows have. A missing cell is `nan`.

    Each row ends in the anchor of the energy scale, the origin of the data and the format version.
    """
    stamp: Row = {}
    if provenance.anchor_kev:
        stamp["anchor_kev"] = provenance.anchor_kev
    stamp["data"] = provenance.origin
    stamp["format_version"] = FORMAT_VERSION

    names = dict.fromkeys(columns)  # a set that keeps its order
    for row in [*rows, stamp]:
        names |= dict.fromkeys(row)

    text = io.StringIO()
    writer = csv.DictWriter(text, list(names), restval="nan", lineterminator="\n")
    writer.writeheader()
    for row in rows:
        writer.writerow({name: _cell(value) for name, value in (row | stamp).items()})
    write_text(path, text.getvalue())


def read_csv(path: Path) -> list[dict[str, str]]:
    with path.open(encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


def write_arrays(path: Path, arrays: Mapping[str, np.ndarray | str], record: dict[str, Any]) -> None:
    """Write an .npz file of arrays and strings, with the record as JSON under `provenance`."""
    # NumPy would pickle an array of objects, which `open_arrays` refuses to load.
    for name, array in arrays.items():
        if np.asarray(array).dtype.hasobject:
            raise ValueError(f"{path}: {name} holds Python objects, which cannot be stored")
    contents: dict[str, Any] = {"provenance": json.dumps(record).encode(), **arrays}
    with atomic_path(path) as partial, partial.open("wb") as stream:
        np.savez(stream, **contents)


class ArrayFile:
    """What `write_arrays` stored. An array is read only when it is asked for."""

    def __init__(self, stored: Any, kind: str, path: Path) -> None:
        self._stored = stored
        record = json.loads(stored["provenance"].item())
        self.record = check_record(record, kind, path)

    def __getitem__(self, name: str) -> Any:
        array = self._stored[name]
        is_one_string = array.dtype.kind == "U" and array.ndim == 0
        return array.item() if is_one_string else array

    @property
    def groups(self) -> list[str]:
        """The names of the groups, in the order in which they were stored."""
        names = [key.split("/")[0] for key in self._stored.files if "/" in key]
        return list(dict.fromkeys(names))

    def group(self, name: str) -> dict[str, Any]:
        """What was stored through `grouped(name, ...)`. It is empty if there is no such group."""
        prefix = f"{name}/"
        return {key.removeprefix(prefix): self[key] for key in self._stored.files if key.startswith(prefix)}


def grouped(name: str, arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Put arrays into a group, as if into a folder of the file."""
    return {f"{name}/{key}": array for key, array in arrays.items()}


@contextmanager
def open_arrays(path: Path, kind: str) -> Iterator[ArrayFile]:
    with np.load(path, allow_pickle=False) as stored:
        yield ArrayFile(stored, kind, path)
