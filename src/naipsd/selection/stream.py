"""Reading unsorted blocks of hits so that time only moves forward."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from naipsd.core.hits import Hits
from naipsd.core.table import Table, join, take
from naipsd.settings.setup import Channel

Content = TypeVar("Content")

END_OF_RUN = int(np.iinfo(np.int64).max)


@dataclass(frozen=True)
class TimedBlock(Generic[Content]):
    """Hits that are not yet in memory, with their least and greatest timestamp."""

    first_ns: int
    last_ns: int
    load: Callable[[], Content]


def load_in_order(blocks: Sequence[TimedBlock[Content]]) -> Iterator[tuple[Content, int]]:
    """Yield each block's content with its horizon: the timestamp below which no hit is still to come."""
    ordered = sorted(blocks, key=lambda block: block.first_ns)
    horizons = [int(block.first_ns) for block in ordered[1:]] + [END_OF_RUN]
    for block, horizon_ns in zip(ordered, horizons, strict=False):
        yield block.load(), horizon_ns


def channel_index(hits: Hits | Table, channels: Sequence[Channel]) -> np.ndarray:
    """Return for each hit the index of its channel among `channels`, or -1."""
    if isinstance(hits, dict):
        board = hits["board"]
        number = hits["channel"]
    else:
        board = hits.board
        number = hits.channel
    indices = np.full(len(board), -1, np.int16)
    for index, channel in enumerate(channels):
        indices[(number == channel.channel) & (board == channel.board)] = index
    return indices


class Backlog:
    """Rows that are still needed, in the order of `timestamp_ns` and then of the `ties` columns."""

    def __init__(self, empty: Table, ties: Sequence[str]) -> None:
        self.table = empty
        self._keys = [*reversed(ties), "timestamp_ns"]  # np.lexsort sorts by its last key first

    def add(self, rows: Table) -> None:
        if len(rows["timestamp_ns"]):
            table = join([self.table, rows])
            self.table = take(table, np.lexsort([table[key] for key in self._keys]))

    def release(self, before_ns: int) -> Table:
        """Remove the rows before this time, and return them."""
        count = np.searchsorted(self.table["timestamp_ns"], before_ns)
        released = take(self.table, slice(count))
        self.table = take(self.table, slice(count, None))
        return released
