"""The features of a hit file, in blocks whose spans of time are known before they are read."""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from naipsd.core.table import Table, join
from naipsd.selection.stream import TimedBlock
from naipsd.storage.blocks import Block, next_block, read_blocks, write_blocks
from naipsd.storage.rootfiles import TreeWriter, create, open_root, read_record, read_tree, write_record

_BLOCK_ROWS = 50_000  # a choice: a few MB, so that uproot's fixed cost for each basket is small


def _in_blocks(tables: Iterable[Table]) -> Iterator[Table]:
    """Join the tables until they fill a block. The last block may be smaller, or empty."""
    waiting: list[Table] = []
    for table in tables:
        waiting.append(table)
        if sum(len(piece["timestamp_ns"]) for piece in waiting) >= _BLOCK_ROWS:
            yield join(waiting)
            waiting = []
    if waiting:
        yield join(waiting)


def write_features(path: Path, tables: Iterable[Table], record: dict[str, Any]) -> None:
    blocks: list[Block] = []
    with create(path) as file:
        writer = TreeWriter(file, "features", "One entry per hit of a configured channel")
        for table in _in_blocks(tables):
            writer.extend(table)
            if len(table["timestamp_ns"]):
                blocks.append(next_block(blocks, table["timestamp_ns"]))
        write_blocks(file, blocks)
        write_record(file, record)


def _read_block(tree: Any, block: Block, part: int) -> Table:
    table = read_tree(tree, start=block.start, stop=block.stop)
    table["part"] = np.full(block.stop - block.start, part, np.int32)
    return table


@contextmanager
def open_features(parts: list[Path]) -> Iterator[tuple[list[TimedBlock[Table]], list[dict[str, Any]]]]:
    """Open all parts of a run, and give their blocks and each part's record."""
    blocks = []
    records = []
    with ExitStack() as stack:
        for part, path in enumerate(parts):
            file = stack.enter_context(open_root(path))
            records.append(read_record(file, "features"))
            for block in read_blocks(file):
                load = partial(_read_block, file["features"], block, part)
                blocks.append(TimedBlock(block.first_ns, block.last_ns, load))
        yield blocks, records


def hit_counts(records: Iterable[dict[str, Any]]) -> Counter[tuple[int, int]]:
    """The number of hits by board and channel, from the records of a run's parts."""
    counts: Counter[tuple[int, int]] = Counter()
    for record in records:
        for row in record["channels"]:
            counts[row["board"], row["channel"]] += row["hits"]
    return counts
