"""JSON, CSV and NumPy files: written atomically, and saying what they are."""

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
    return check_record(json.loads(path.read_text(encoding="utf-8")), kind, path)


def _cell(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    return repr(float(value)) if isinstance(value, float | np.floating) else value


def write_csv(path: Path, columns: Iterable[str], rows: list[Row], provenance: Provenance) -> None:
    """These columns first, then any others of the rows. Each row ends in its scale, origin and version."""
    stamp: Row = {"anchor_kev": provenance.anchor_kev} if provenance.anchor_kev else {}
    stamp |= {"data": provenance.origin, "format_version": FORMAT_VERSION}
    names = dict.fromkeys([*columns, *(name for row in rows for name in row), *stamp])
    text = io.StringIO()
    writer = csv.DictWriter(text, list(names), restval="nan", lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: _cell(value) for name, value in (row | stamp).items()} for row in rows)
    write_text(path, text.getvalue())


def read_csv(path: Path) -> list[dict[str, str]]:
    with path.open(encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


def write_arrays(path: Path, arrays: Mapping[str, np.ndarray | str], record: dict[str, Any]) -> None:
    with atomic_path(path) as partial, partial.open("wb") as stream:
        np.savez(stream, allow_pickle=False, provenance=json.dumps(record).encode(), **arrays)


class ArrayFile:
    """What `write_arrays` stored. An array is read only when it is asked for."""

    def __init__(self, stored: Any, kind: str, path: Path) -> None:
        self._stored = stored
        self.record = check_record(json.loads(stored["provenance"].item()), kind, path)

    def __getitem__(self, name: str) -> Any:
        array = self._stored[name]
        return array.item() if array.dtype.kind == "U" and array.ndim == 0 else array

    @property
    def groups(self) -> list[str]:
        return list(dict.fromkeys(key.partition("/")[0] for key in self._stored.files if "/" in key))

    def group(self, name: str) -> dict[str, Any]:
        """What was stored through `grouped(name, ...)`."""
        prefix = f"{name}/"
        return {key.removeprefix(prefix): self[key] for key in self._stored.files if key.startswith(prefix)}


def grouped(name: str, arrays: Mapping[str, Any]) -> dict[str, Any]:
    return {f"{name}/{key}": array for key, array in arrays.items()}


@contextmanager
def open_arrays(path: Path, kind: str) -> Iterator[ArrayFile]:
    with np.load(path, allow_pickle=False) as stored:
        yield ArrayFile(stored, kind, path)
