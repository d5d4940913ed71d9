"""Histograms of the amplitudes above zero, for each time bin and class. Sparse time bins are joined.

A time bin is one column of the waveforms. Wherever an axis runs over classes, the electron recoils are first.
"""

from dataclasses import dataclass
from itertools import groupby
from typing import Self

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.pulses.sparse import AnyWaveforms, SparseWaveforms

# Both are choices.
_RANGE_SIGMA = 4.0  # a histogram reaches this far from the mean, so that one outlier cannot squeeze it
_LEAST_RELATIVE_RANGE = 1e-3  # amplitudes that are more alike than this get the whole range, from 0 to 1


@kernel
def _fill(
    samples: tuple[np.ndarray, np.ndarray, np.ndarray],
    labels: np.ndarray,
    rows: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    bins_per_amplitude: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Adds to `counts`, which are (classes, columns, bins + 1). The extra bin takes what is out of range."""
    offsets, columns, amplitudes = samples
    bins = counts.shape[2] - 1
    for row in rows:
        class_counts = counts[labels[row]]
        # Unsigned indices spare numba a test for negative ones.
        for entry in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
            column = columns[entry]
            amplitude = amplitudes[entry]
            place = bins
            if (amplitude >= low[column]) & (amplitude <= high[column]):
                place = min(int((amplitude - low[column]) * bins_per_amplitude[column]), bins - 1)
            class_counts[column, np.uint64(place)] += 1


def count_amplitudes(
    waveforms: SparseWaveforms,
    labels: np.ndarray,
    rows: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    bins: int,
) -> np.ndarray:
    """Counts as (classes, columns, bins), between each column's `low` and `high` inclusive."""
    counts = np.zeros((2, waveforms.columns, bins + 1), np.int32)
    labels, rows = waveforms.checked(labels, rows)
    _fill(waveforms.arrays, labels, rows, low, high, bins / (high - low), counts)
    return counts[:, :, :bins]


def _group_starts(entries: np.ndarray, min_entries: int) -> np.ndarray:
    """The first time bin of each group, from the `entries` by (class, column).

    A time bin with enough entries in both classes stands alone. Each run of others is cut into groups that
    have enough, and what is left at the run's end joins its last group.
    """
    electron_entries, nuclear_entries = entries.tolist()
    is_sparse = (entries.min(axis=0) < min_entries).tolist()
    starts: list[int] = []
    for sparse, run in groupby(range(len(is_sparse)), key=lambda column: is_sparse[column]):
        columns = list(run)
        if not sparse:
            starts += columns
            continue
        ends = []  # of the groups that are full
        electron = nuclear = 0
        for column in columns:
            electron += electron_entries[column]
            nuclear += nuclear_entries[column]
            if min(electron, nuclear) >= min_entries:
                ends.append(column + 1)
                electron = nuclear = 0
        starts += [columns[0], *ends[:-1]]
    return np.array(starts, np.int64)


def _ranges(column_sums: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper edge of each group's histogram, from `SparseWaveforms.column_sums`."""
    entries, total, total_squares, least, greatest = column_sums

    def over_group(join: np.ufunc, by_class_and_column: np.ndarray) -> np.ndarray:
        return join.reduceat(join.reduce(by_class_and_column, axis=0), starts)

    group_entries = over_group(np.add, entries).clip(1)
    mean = over_group(np.add, total) / group_entries
    variance = over_group(np.add, total_squares) / group_entries - mean**2
    reach = _RANGE_SIGMA * np.sqrt(variance.clip(0))
    low = np.maximum(over_group(np.minimum, least), mean - reach)
    high = np.minimum(over_group(np.maximum, greatest), mean + reach)

    has_spread = high > low * (1 + _LEAST_RELATIVE_RANGE)
    # Single precision holds these edges exactly, so that scoring and filling agree on what is in range.
    low = np.where(has_spread, low, 0).astype(np.float32)
    high = np.where(has_spread, high, 1).astype(np.float32)
    return low.astype(float), high.astype(float)


@dataclass(frozen=True)
class AmplitudeHistograms:
    """One histogram for each class and group of time bins. Both classes have the same edges."""

    group: np.ndarray  # (columns,): the group of each time bin
    column_entries: np.ndarray  # (classes, columns): the number of amplitudes above zero
    entries: np.ndarray  # (classes, groups): the same, also counting those out of range
    low: np.ndarray  # (groups,): the lower edge
    high: np.ndarray  # (groups,): the upper edge
    counts: np.ndarray  # (classes, groups, bins)

    @classmethod
    def of(
        cls, waveforms: AnyWaveforms, labels: np.ndarray, rows: np.ndarray, bins: int, min_entries: int
    ) -> Self:
        """One pass over the chosen rows finds the groups and their ranges, and a second fills them."""
        waveforms = SparseWaveforms.of(waveforms)
        column_sums = waveforms.column_sums(labels, rows)
        column_entries = column_sums[0].astype(np.int32)
        starts = _group_starts(column_entries, min_entries)
        group = np.searchsorted(starts, np.arange(waveforms.columns), side="right") - 1
        low, high = _ranges(column_sums, starts)
        column_counts = count_amplitudes(waveforms, labels, rows, low[group], high[group], bins)
        return cls(
            group=group,
            column_entries=column_entries,
            entries=np.add.reduceat(column_entries, starts, axis=1),
            low=low,
            high=high,
            counts=np.add.reduceat(column_counts, starts, axis=1),
        )
