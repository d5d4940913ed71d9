"""Histograms of the amplitudes above zero, for each time bin and class. Sparse time bins are joined."""

from dataclasses import dataclass

import numpy as np

from naipsd.core.compiled import kernel

_RANGE_SIGMA = 4.0  # a histogram reaches this far from the mean, so that one outlier cannot squeeze it


@kernel
def _column_sums(waveforms: np.ndarray, labels: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """Of the amplitudes above zero: each class's number, and the sum, sum of squares, least and greatest."""
    columns = waveforms.shape[1]
    entries = np.zeros((2, columns), np.int32)
    total, squares = np.zeros(columns), np.zeros(columns)
    least, greatest = np.ones(columns, np.float32), np.zeros(columns, np.float32)
    for row in rows:
        waveform, counted = waveforms[row], entries[labels[row]]
        for column in range(columns):
            value = waveform[column]
            counted[column] += value > 0
            total[column] += value
            squares[column] += np.float64(value) * value
        for column in range(columns):
            value, lowest, highest = waveform[column], least[column], greatest[column]
            least[column] = value if (value > 0) & (value < lowest) else lowest
            greatest[column] = value if value > highest else highest
    return entries, total, squares, least, greatest


@kernel
def _fill(
    waveforms: np.ndarray,
    labels: np.ndarray,
    rows: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    bins: int,
) -> np.ndarray:
    """Counts as (classes, columns, bins + 1). The extra bin takes what is out of range."""
    columns = waveforms.shape[1]
    counts = np.zeros((2, columns, bins + 1), np.int32)
    filled = np.empty(columns + 1, np.int32)
    per_amplitude = np.empty(columns)
    for column in range(columns):
        per_amplitude[column] = bins / (high[column] - low[column])
    for row in rows:
        waveform, counted = waveforms[row], counts[labels[row]]
        # Listing the samples above zero first avoids a branch that cannot be predicted.
        found = 0
        for column in range(columns):
            filled[np.uint64(found)] = column
            found += waveform[column] > 0
        for index in range(found):
            at = np.uint64(filled[index])
            value = waveform[at]
            inside = (value >= low[at]) & (value <= high[at])
            place = min(int((value - low[at]) * per_amplitude[at]), bins - 1) if inside else bins
            counted[at, np.uint64(place)] += 1
    return counts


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
    waveforms: np.ndarray, labels: np.ndarray, rows: np.ndarray, low: np.ndarray, high: np.ndarray, bins: int
) -> np.ndarray:
    """Counts as (classes, columns, bins), between each column's `low` and `high` inclusive."""
    return _fill(*_as_compiled(waveforms, labels, rows), low, high, bins)[:, :, :bins]


def _as_compiled(
    waveforms: np.ndarray, labels: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One set of types, so that each kernel is compiled once; and the checks that the kernels lack."""
    if len(labels) != len(waveforms):
        raise ValueError(f"there are {len(labels)} labels for {len(waveforms)} waveforms")
    rows = np.arange(len(labels))[rows]
    return np.ascontiguousarray(waveforms, np.float32), (np.asarray(labels) == 1).astype(np.int64), rows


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
        cls, waveforms: np.ndarray, labels: np.ndarray, rows: np.ndarray, bins: int, min_entries: int
    ) -> "AmplitudeHistograms":
        """Two passes over the chosen rows, with no copy and no sort."""
        events = _as_compiled(waveforms, labels, rows)
        column_entries, total, squares, least, greatest = _column_sums(*events)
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
        counts = count_amplitudes(*events, low[group], high[group], bins)
        return cls(group, column_entries, entries, low, high, np.add.reduceat(counts, starts, axis=1))
