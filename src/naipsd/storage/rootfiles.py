"""ROOT files: written atomically, with flat TTrees and one JSON string of provenance, the record."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np
import uproot

from naipsd.core.errors import InputError
from naipsd.core.table import Table, join, take
from naipsd.storage.atomic import atomic_path
from naipsd.storage.provenance import check_record

_BASKET_ENTRIES = 200_000  # a choice: 1.6 MB for a branch of doubles, which bounds the memory of a reader


@contextmanager
def create(path: Path, compression: Any = None) -> Iterator[Any]:
    """Open a new ROOT file for writing. It appears under `path` only if the `with` block succeeds."""
    with (
        atomic_path(path) as partial,
        # uproot gets an open file, because it would read a colon in a name as the start of an object's path.
        partial.open("w+b") as stream,
        uproot.recreate(stream, compression=compression or uproot.ZSTD(1)) as file,
    ):
        yield file


@contextmanager
def open_root(path: Path) -> Iterator[Any]:
    """Open a local ROOT file for reading. uproot keeps no arrays and starts no threads for it."""
    try:
        file = uproot.open(
            Path(path), handler=uproot.MultithreadedFileSource, use_threads=False, array_cache=None
        )
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except (OSError, ValueError, uproot.DeserializationError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"{path}: not a readable ROOT file ({cause})") from None
    with file:
        yield file


def write_record(file: Any, record: dict[str, Any]) -> None:
    file["provenance"] = json.dumps(record, sort_keys=True)


@contextmanager
def create_with_record(path: Path, record: dict[str, Any]) -> Iterator[Any]:
    with create(path) as file:
        write_record(file, record)
        yield file


def read_record(file: Any, kind: str) -> dict[str, Any]:
    """Read an open file's record, and refuse a file of another kind or from a later release."""
    path = Path(file.file_path)
    if "provenance" not in file:
        raise InputError(f"{path}: expected a naipsd {kind} file, but it has no provenance record")
    record = json.loads(str(file["provenance"]))
    return check_record(record, kind, path)


def _is_text(column: np.ndarray) -> bool:
    return column.dtype.kind in "UO"  # NumPy's strings, or Python's


def branch_type(column: np.ndarray) -> str | np.dtype:
    """A column's type, as uproot's `mktree` takes it. Further dimensions make a branch of fixed arrays."""
    if _is_text(column):
        return "string"
    return np.dtype((column.dtype, column.shape[1:]))


class TreeWriter:
    """A TTree that grows by tables. The first, which may be empty, fixes the branches and their types."""

    def __init__(self, file: Any, name: str, title: str = "") -> None:
        self._file = file
        self._name = name
        self._title = title
        self._tree: Any = None
        self._types: dict[str, Any] = {}

    def extend(self, table: Mapping[str, np.ndarray]) -> None:
        types = {name: branch_type(column) for name, column in table.items()}
        if self._tree is None:
            self._types = types
            # Assigning a dict to the file would write an RNTuple, where mktree writes a TTree.
            self._tree = self._file.mktree(self._name, types, title=self._title)
        if types != self._types:  # uproot would cast without a word
            raise TypeError(f"tree {self._name}: branches changed from {self._types} to {types}")

        first_column = next(iter(table.values()))
        for start in range(0, len(first_column), _BASKET_ENTRIES):
            baskets = {}
            for name, column in table.items():
                values = column[start : start + _BASKET_ENTRIES]
                baskets[name] = ak.Array(values.tolist()) if _is_text(values) else values
            self._tree.extend(baskets)


def write_tree(file: Any, name: str, table: Mapping[str, np.ndarray], title: str = "") -> None:
    TreeWriter(file, name, title).extend(table)


def _read_branch(branch: Any, start: int, stop: int | None) -> np.ndarray:
    if isinstance(branch.interpretation, uproot.AsStrings):
        # Asked for NumPy directly, uproot would decode the strings one by one.
        return ak.to_numpy(branch.array(entry_start=start, entry_stop=stop))
    return branch.array(library="np", entry_start=start, entry_stop=stop)


def read_tree(tree: Any, columns: list[str] | None = None, start: int = 0, stop: int | None = None) -> Table:
    """Read these branches, or all, from entry `start` up to `stop`."""
    names = columns or tree.keys()
    return {name: _read_branch(tree[name], start, stop) for name in names}


def iterate_tree(path: Path, name: str, columns: list[str] | None = None) -> Iterator[Table]:
    """Read a tree in pieces of bounded size. An empty tree gives one empty piece."""
    with open_root(path) as file:
        tree = file[name]
        for start in range(0, max(1, tree.num_entries), _BASKET_ENTRIES):
            yield read_tree(tree, columns, start, start + _BASKET_ENTRIES)


def write_events(path: Path, table: Table, title: str, record: dict[str, Any]) -> None:
    """Write a file of one tree, `events`."""
    with create(path) as file:
        write_tree(file, "events", table, title)
        write_record(file, record)


def read_events(
    path: Path, columns: list[str] | None = None, keep: Callable[[Table], np.ndarray] | None = None
) -> Table:
    """Read the tree `events`. `keep` gives a mask of the rows to keep, so the others never fill memory."""
    pieces = []
    for piece in iterate_tree(path, "events", columns):
        pieces.append(take(piece, keep(piece)) if keep else piece)
    return join(pieces)
