"""Rows of unequal length, held as one flat array and the offsets of the rows."""

import numpy as np


def offsets_of(counts: np.ndarray) -> np.ndarray:
    offsets = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=offsets[1:])
    return offsets


def take_rows(offsets: np.ndarray, rows: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
    """The offsets of the chosen rows, and the index that picks their values from the flat array."""
    starts = offsets[:-1][rows]
    counts = offsets[1:][rows] - starts
    taken = offsets_of(counts)
    return taken, np.arange(taken[-1]) + np.repeat(starts - taken[:-1], counts)


class Joiner:
    """Rows that come in pieces. Its arrays grow in place, so pieces and whole are never both held."""

    def __init__(self) -> None:
        self._counts: list[np.ndarray] = []
        self._columns: list[tuple[bytearray, np.dtype]] = []

    def add(self, offsets: np.ndarray, *columns: np.ndarray) -> None:
        self._columns = self._columns or [(bytearray(), column.dtype) for column in columns]
        self._counts.append(np.diff(offsets))
        for (held, dtype), column in zip(self._columns, columns, strict=True):
            held.extend(np.ascontiguousarray(column, dtype).data)

    def joined(self) -> list[np.ndarray]:
        """The offsets, and then the columns."""
        return [offsets_of(np.concatenate(self._counts)), *(np.frombuffer(*own) for own in self._columns)]
