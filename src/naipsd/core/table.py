"""Columns of equal length, by name."""

from collections.abc import Sequence

import numpy as np

Table = dict[str, np.ndarray]


def take(table: Table, rows: np.ndarray | slice) -> Table:
    return {name: column[rows] for name, column in table.items()}


def join(tables: Sequence[Table]) -> Table:
    """One below the other. There must be at least one."""
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
