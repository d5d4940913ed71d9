"""The features of a hit file, in blocks whose time spans are known before they are read."""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from naipsd.core.table import Table, join
from naipsd.selection.stream import TimedBlock
from naipsd.storage.rootfiles import (
    TreeWriter,
    create,
    open_root,
    read_record,
    read_tree,
    write_record,
    write_tree,
)

_BLOCK_ROWS = 50_000
_INDEX = ("start", "stop", "first_ns", "last_ns")


def _in_blocks(tables: Iterable[Table]) -> Iterator[Table]:
    waiting: list[Table] = []
    for table in tables:
        waiting.append(table)
        if sum(len(table["timestamp_ns"]) for table in waiting) >= _BLOCK_ROWS:
            yield join(waiting)
            waiting = []
    if waiting:
        yield join(waiting)


def write_features(path: Path, tables: Iterable[Table], record: dict[str, Any]) -> None:
    index: list[tuple[int, int, int, int]] = []
    with create(path) as file:
        writer = TreeWriter(file, "features", "One entry per hit of a configured channel")
        for table in _in_blocks(tables):
            writer.extend(table)
            if len(times_ns := table["timestamp_ns"]):
                start = index[-1][1] if index else 0
                index.append((start, start + len(times_ns), times_ns.min(), times_ns.max()))
        write_tree(
            file, "blocks", dict(zip(_INDEX, np.array(index, np.int64).reshape(-1, 4).T.copy(), strict=True))
        )
        write_record(file, record)


def _load(tree: Any, part: int, start: int, stop: int) -> Table:
    return read_tree(tree, start=start, stop=stop) | {"part": np.full(stop - start, part, np.int32)}


@contextmanager
def open_features(parts: list[Path]) -> Iterator[tuple[list[TimedBlock[Table]], list[dict[str, Any]]]]:
    """The blocks of all parts of a run, and each part's record."""
    blocks, records = [], []
    with ExitStack() as stack:
        for part, path in enumerate(parts):
            file = stack.enter_context(open_root(path))
            records.append(read_record(file, "features"))
            index = read_tree(file["blocks"])
            for start, stop, first_ns, last_ns in zip(
                *(index[name].tolist() for name in _INDEX), strict=True
            ):
                blocks.append(
                    TimedBlock(first_ns, last_ns, partial(_load, file["features"], part, start, stop))
                )
        yield blocks, records


def hit_counts(records: Iterable[dict[str, Any]]) -> Counter[tuple[int, int]]:
    """By board and channel, from the records of a run's parts."""
    counts: Counter[tuple[int, int]] = Counter()
    for record in records:
        counts.update({(row["board"], row["channel"]): row["hits"] for row in record["channels"]})
    return counts
