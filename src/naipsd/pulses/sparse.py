"""Suppressed waveforms without their zeros, which are most of their samples."""

from dataclasses import dataclass

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.core.ragged import take_rows

# The statistics that `SparseWaveforms.column_sums` gives, along its first axis.
_STATISTICS = 5
NUMBER, TOTAL, SQUARES, MINIMUM, MAXIMUM = range(_STATISTICS)


@kernel
def _count_samples(waveforms: np.ndarray, offsets: np.ndarray) -> None:
    for event in range(len(waveforms)):
        found = offsets[event]
        for sample in range(waveforms.shape[1]):
            found += waveforms[event, sample] > 0
        offsets[event + 1] = found


@kernel
def _list_samples(waveforms: np.ndarray, column: np.ndarray, value: np.ndarray) -> None:
    """Lists the samples above zero. Both lists need one spare entry.

    Every sample is written, and a zero is then overwritten. That avoids a branch that cannot be predicted.
    """
    found = np.uint64(0)
    for event in range(len(waveforms)):
        for sample in range(waveforms.shape[1]):
            column[found] = sample
            value[found] = waveforms[event, sample]
            found += np.uint64(waveforms[event, sample] > 0)


@kernel
def _add_up(
    samples: tuple[np.ndarray, np.ndarray, np.ndarray], labels: np.ndarray, rows: np.ndarray, sums: np.ndarray
) -> None:
    offsets, columns, values = samples
    for row in rows:
        class_sums = sums[labels[row]]
        for entry in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
            column = columns[entry]
            amplitude = np.float64(values[entry])
            class_sums[column, NUMBER] += 1
            class_sums[column, TOTAL] += amplitude
            class_sums[column, SQUARES] += amplitude * amplitude
            if amplitude < class_sums[column, MINIMUM]:
                class_sums[column, MINIMUM] = amplitude
            if amplitude > class_sums[column, MAXIMUM]:
                class_sums[column, MAXIMUM] = amplitude


@dataclass(frozen=True)
class SparseWaveforms:
    """The samples above zero, in compressed sparse row form. `np.asarray` gives the whole waveforms.

    Event `i` has the entries `offsets[i]:offsets[i + 1]`.
    """

    offsets: np.ndarray  # int64
    column: np.ndarray  # uint16
    value: np.ndarray  # float32
    columns: int

    @classmethod
    def of(cls, waveforms: "AnyWaveforms") -> "SparseWaveforms":
        if isinstance(waveforms, SparseWaveforms):
            return waveforms
        waveforms = np.ascontiguousarray(waveforms, np.float32)
        offsets = np.zeros(len(waveforms) + 1, np.int64)
        _count_samples(waveforms, offsets)
        capacity = offsets.item(-1) + 1
        column = np.empty(capacity, np.uint16)
        value = np.empty(capacity, np.float32)
        _list_samples(waveforms, column, value)
        return cls(offsets, column[:-1], value[:-1], waveforms.shape[1])

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.offsets, self.column, self.value

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.columns

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, rows: np.ndarray | slice) -> "SparseWaveforms":
        offsets, entries = take_rows(self.offsets, rows)
        return SparseWaveforms(offsets, self.column[entries], self.value[entries], self.columns)

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        waveforms = np.zeros(self.shape, dtype or np.float32)
        event = np.repeat(np.arange(len(self)), np.diff(self.offsets))
        waveforms[event, self.column] = self.value
        return waveforms

    def checked(self, labels: np.ndarray, rows: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        """Labels and row indices for a kernel, which checks no bounds and is compiled for one type."""
        if len(labels) != len(self):
            raise ValueError(f"there are {len(labels)} labels for {len(self)} waveforms")
        return (np.asarray(labels) == 1).astype(np.int64), np.arange(len(labels))[rows]

    def column_sums(self, labels: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The samples' number, sum, sum of squares, minimum and maximum, each by (label, column)."""
        sums = np.zeros((2, self.columns, _STATISTICS))
        sums[:, :, MINIMUM] = 1  # no sample of a waveform with unit area is higher
        _add_up(self.arrays, *self.checked(labels, rows), sums)
        return sums.transpose(2, 0, 1)


AnyWaveforms = np.ndarray | SparseWaveforms
