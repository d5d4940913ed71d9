"""The tree `blocks`, which tells the span of time of a range of entries without reading them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from naipsd.storage.rootfiles import read_tree, write_tree


@dataclass(frozen=True)
class Block:
    """The entries from `start` up to `stop`, with their least and greatest `timestamp_ns`."""

    start: int
    stop: int
    first_ns: int
    last_ns: int


_BRANCHES = [field.name for field in fields(Block)]


def next_block(earlier: Sequence[Block], timestamps_ns: np.ndarray) -> Block:
    """The block of the entries with these times, which follow the earlier blocks. It cannot be empty."""
    start = earlier[-1].stop if earlier else 0
    return Block(start, start + len(timestamps_ns), int(timestamps_ns.min()), int(timestamps_ns.max()))


def write_blocks(file: Any, blocks: Sequence[Block]) -> None:
    table = {}
    for name in _BRANCHES:
        table[name] = np.array([getattr(block, name) for block in blocks], np.int64)
    write_tree(file, "blocks", table)


def read_blocks(file: Any) -> list[Block]:
    table = read_tree(file["blocks"], _BRANCHES)
    rows = np.column_stack([table[name] for name in _BRANCHES])
    return [Block(*row) for row in rows.tolist()]
