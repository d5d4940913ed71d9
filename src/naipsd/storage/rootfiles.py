"""ROOT files: written atomically, with flat TTrees and one JSON string of provenance."""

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

_BASKET_ENTRIES = 200_000


@contextmanager
def create(path: Path, compression: Any = None) -> Iterator[Any]:
    with (
        atomic_path(path) as partial,
        # An open file, because uproot would read a colon in a name as the start of an object's path.
        partial.open("w+b") as stream,
        uproot.recreate(stream, compression=compression or uproot.ZSTD(1)) as file,
    ):
        yield file


@contextmanager
def open_root(path: Path) -> Iterator[Any]:
    try:
        file = uproot.open(
            Path(path), handler=uproot.MultithreadedFileSource, use_threads=False, array_cache=None
        )
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except (OSError, ValueError, uproot.DeserializationError) as error:
        raise InputError(f"{path}: not a readable ROOT file ({str(error).splitlines()[0]})") from None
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
    path = Path(file.file_path)
    if "provenance" not in file:
        raise InputError(f"{path}: expected a naipsd {kind} file, but it has no provenance record")
    return check_record(json.loads(str(file["provenance"])), kind, path)


class TreeWriter:
    """A TTree that grows by tables. The first, which may be empty, fixes the branches and their types."""

    def __init__(self, file: Any, name: str, title: str = "") -> None:
        self._file, self._name, self._title = file, name, title
        self._types: dict[str, Any] | None = None

    def extend(self, table: Mapping[str, np.ndarray]) -> None:
        types = {
            name: "string" if column.dtype.kind in "UO" else np.dtype((column.dtype, column.shape[1:]))
            for name, column in table.items()
        }
        if self._types is None:
            self._types = types
            # mktree, because assigning a dict would write an RNTuple.
            self._tree = self._file.mktree(self._name, types, title=self._title)
        elif types != self._types:  # uproot would cast without a word
            raise TypeError(f"tree {self._name}: branches changed from {self._types} to {types}")
        for start in range(0, len(next(iter(table.values()))), _BASKET_ENTRIES):
            basket = {name: column[start : start + _BASKET_ENTRIES] for name, column in table.items()}
            self._tree.extend(
                {
                    name: ak.Array(column.tolist()) if column.dtype.kind in "UO" else column
                    for name, column in basket.items()
                }
            )


def write_tree(file: Any, name: str, table: Mapping[str, np.ndarray], title: str = "") -> None:
    TreeWriter(file, name, title).extend(table)


def _read_branch(branch: Any, start: int, stop: int | None) -> np.ndarray:
    if isinstance(branch.interpretation, uproot.AsStrings):  # for NumPy, uproot decodes them one by one
        return ak.to_numpy(branch.array(entry_start=start, entry_stop=stop))
    return branch.array(library="np", entry_start=start, entry_stop=stop)


def read_tree(tree: Any, columns: list[str] | None = None, start: int = 0, stop: int | None = None) -> Table:
    return {name: _read_branch(tree[name], start, stop) for name in columns or tree.keys()}


def iterate_tree(path: Path, name: str, columns: list[str] | None = None) -> Iterator[Table]:
    """A tree in pieces of bounded size. An empty tree gives one empty piece."""
    with open_root(path) as file:
        tree = file[name]
        for start in range(0, max(1, tree.num_entries), _BASKET_ENTRIES):
            yield read_tree(tree, columns, start, start + _BASKET_ENTRIES)


def write_events(path: Path, table: Table, title: str, record: dict[str, Any]) -> None:
    """A file of one tree, `events`."""
    with create(path) as file:
        write_tree(file, "events", table, title)
        write_record(file, record)


def read_events(
    path: Path, columns: list[str] | None = None, keep: Callable[[Table], np.ndarray] | None = None
) -> Table:
    """The tree `events`. `keep` chooses among the rows of each piece, so the others never pile up."""
    pieces = iterate_tree(path, "events", columns)
    return join([take(piece, keep(piece)) if keep else piece for piece in pieces])
