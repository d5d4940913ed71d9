"""Columns of equal length, by name."""

from collections.abc import Sequence

import numpy as np

Table = dict[str, np.ndarray]


def take(table: Table, rows: np.ndarray | slice) -> Table:
    """The rows that a mask, indices or a slice choose."""
    return {name: column[rows] for name, column in table.items()}


def join(tables: Sequence[Table]) -> Table:
    """Put tables one below the other. There must be at least one, and it fixes the columns."""
    joined = {}
    for name in tables[0]:
        joined[name] = np.concatenate([table[name] for table in tables])
    return joined
