"""Histograms of the amplitudes above zero, for each time bin and class. Sparse time bins are joined."""

from dataclasses import dataclass

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.pulses.sparse import AnyWaveforms, SparseWaveforms

_RANGE_SIGMA = 4.0  # a histogram reaches this far from the mean, so that one outlier cannot squeeze it


@kernel
def _fill(
    samples: tuple[np.ndarray, np.ndarray, np.ndarray],
    labels: np.ndarray,
    rows: np.ndarray,
    ranges: np.ndarray,
    counts: np.ndarray,
) -> None:
    """`counts` are (classes, columns, bins + 1). The extra bin takes what is out of range."""
    offsets, column, value = samples
    bins = counts.shape[2] - 1
    for row in rows:
        counted = counts[labels[row]]
        for entry in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
            at, amplitude = column[entry], value[entry]
            inside = (amplitude >= ranges[at, 0]) & (amplitude <= ranges[at, 1])
            place = min(int((amplitude - ranges[at, 0]) * ranges[at, 2]), bins - 1) if inside else bins
            counted[at, np.uint64(place)] += 1


def _group_starts(entries: np.ndarray, min_entries: int) -> np.ndarray:
    """A time bin with enough entries stands alone. Each run of others is cut into groups that have enough."""
    starts: list[int] = []
    electron = nuclear = 0
    in_sparse_run = False
    for column, (more_electron, more_nuclear) in enumerate(entries.T.tolist()):
        sparse = min(more_electron, more_nuclear) < min_entries
        if not (sparse and in_sparse_run):
            starts.append(column)
            electron = nuclear = 0
            next_start = None
        in_sparse_run = sparse
        electron, nuclear = electron + more_electron, nuclear + more_nuclear
        # A group is opened only once it is full, so that a run's remainder stays with the group before it.
        if sparse and min(electron, nuclear) >= min_entries:
            if next_start is not None:
                starts.append(next_start)
            next_start = column + 1
            electron = nuclear = 0
    return np.array(starts, np.int64)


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
    ranges = np.stack([low, high, bins / (high - low)], axis=1)
    _fill(waveforms.arrays, *waveforms.checked(labels, rows), ranges, counts)
    return counts[:, :, :bins]


@dataclass(frozen=True)
class AmplitudeHistograms:
    """One histogram per class (electron first) and group of time bins. Both classes have the same edges."""

    group: np.ndarray  # (columns,): the group of each time bin
    column_entries: np.ndarray  # (classes, columns): amplitudes above zero
    entries: np.ndarray  # (classes, groups)
    low: np.ndarray  # (groups,)
    high: np.ndarray
    counts: np.ndarray  # (classes, groups, bins)

    @classmethod
    def of(
        cls, waveforms: AnyWaveforms, labels: np.ndarray, rows: np.ndarray, bins: int, min_entries: int
    ) -> "AmplitudeHistograms":
        """Two passes over the chosen rows, with no copy and no sort."""
        waveforms = SparseWaveforms.of(waveforms)
        sums = waveforms.column_sums(labels, rows)
        column_entries, (total, squares) = sums[0].astype(np.int32), sums[1:3].sum(axis=1)
        least, greatest = sums[3].min(axis=0), sums[4].max(axis=0)
        starts = _group_starts(column_entries, min_entries)
        group = np.searchsorted(starts, np.arange(waveforms.shape[1]), side="right") - 1
        entries = np.add.reduceat(column_entries, starts, axis=1)
        mean, mean_square = np.add.reduceat([total, squares], starts, axis=1) / entries.sum(axis=0).clip(1)
        reach = _RANGE_SIGMA * np.sqrt((mean_square - mean**2).clip(0))
        low = np.maximum(np.minimum.reduceat(least, starts), mean - reach)
        high = np.minimum(np.maximum.reduceat(greatest, starts), mean + reach)
        no_spread = ~(high > low * (1 + 1e-3))
        # Edges that single precision holds exactly, so that scoring and filling agree on what is in range.
        low = np.where(no_spread, 0, low).astype(np.float32).astype(float)
        high = np.where(no_spread, 1, high).astype(np.float32).astype(float)
        counts = count_amplitudes(waveforms, labels, rows, low[group], high[group], bins)
        return cls(group, column_entries, entries, low, high, np.add.reduceat(counts, starts, axis=1))
