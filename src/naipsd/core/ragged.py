"""Rows of unequal length, held as one flat array and the offsets of the rows.

Row `i` is `values[offsets[i]:offsets[i + 1]]`, so there is one more offset than there are rows.
"""

import numpy as np


def offsets_of(counts: np.ndarray) -> np.ndarray:
    """The offsets of rows of these lengths."""
    offsets = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=offsets[1:])
    return offsets


def take_rows(offsets: np.ndarray, rows: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
    """The offsets of the chosen rows, and the index that picks their values from the flat array."""
    starts = offsets[:-1][rows]
    counts = offsets[1:][rows] - starts
    new_offsets = offsets_of(counts)
    # All values of a row move by the same distance, from the row's old start to its new one.
    shifts = starts - new_offsets[:-1]
    index = np.arange(new_offsets[-1]) + np.repeat(shifts, counts)
    return new_offsets, index


class Joiner:
    """Joins rows that come in pieces, with one or more flat columns under the same offsets.

    The columns grow in place, so the pieces and the whole are never in memory together.
    """

    def __init__(self) -> None:
        self._counts: list[np.ndarray] = []
        self._buffers: list[bytearray] = []
        self._dtypes: list[np.dtype] = []

    def add(self, offsets: np.ndarray, *columns: np.ndarray) -> None:
        """Append a piece. The first piece fixes the number of columns and their types."""
        if not self._counts:
            self._buffers = [bytearray() for _ in columns]
            self._dtypes = [column.dtype for column in columns]
        self._counts.append(np.diff(offsets))
        for buffer, dtype, column in zip(self._buffers, self._dtypes, columns, strict=True):
            buffer.extend(np.ascontiguousarray(column, dtype).data)

    def joined(self) -> list[np.ndarray]:
        """The offsets of all rows, followed by the columns."""
        arrays = [offsets_of(np.concatenate(self._counts))]
        for buffer, dtype in zip(self._buffers, self._dtypes, strict=True):
            arrays.append(np.frombuffer(buffer, dtype))
        return arrays
