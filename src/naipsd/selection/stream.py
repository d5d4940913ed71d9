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
    """Each block's content, and the timestamp below which no hit is still to come."""
    ordered = sorted(blocks, key=lambda block: block.first_ns)
    horizons = [int(block.first_ns) for block in ordered[1:]] + [END_OF_RUN]
    for block, horizon_ns in zip(ordered, horizons, strict=False):
        yield block.load(), horizon_ns


def channel_index(hits: Hits | Table, channels: Sequence[Channel]) -> np.ndarray:
    """For each hit, the place of its channel among these, or -1."""
    board, number = (hits["board"], hits["channel"]) if isinstance(hits, dict) else (hits.board, hits.channel)
    index = np.full(len(board), -1, np.int16)
    for place, channel in enumerate(channels):
        index[(number == channel.channel) & (board == channel.board)] = place
    return index


class Backlog:
    """Rows that are still needed, in the order of `timestamp_ns` and then of the `ties` columns."""

    def __init__(self, empty: Table, ties: Sequence[str]) -> None:
        self.table = empty
        self._keys = [*reversed(ties), "timestamp_ns"]

    def add(self, rows: Table) -> None:
        if len(rows["timestamp_ns"]):
            table = join([self.table, rows])
            self.table = take(table, np.lexsort([table[key] for key in self._keys]))

    def release(self, before_ns: int) -> Table:
        """Take out the rows before this time."""
        count = np.searchsorted(self.table["timestamp_ns"], before_ns)
        released, self.table = take(self.table, slice(count)), take(self.table, slice(count, None))
        return released
