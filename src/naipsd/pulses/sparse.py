"""Suppressed waveforms without their zeros, which are most of their samples."""

from dataclasses import dataclass

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.core.ragged import take_rows


@kernel
def _count_samples(waveforms: np.ndarray, offsets: np.ndarray) -> None:
    for event in range(len(waveforms)):
        found = offsets[event]
        for place in range(waveforms.shape[1]):
            found += waveforms[event, place] > 0
        offsets[event + 1] = found


@kernel
def _list_samples(waveforms: np.ndarray, column: np.ndarray, value: np.ndarray) -> None:
    """Both lists need a spare place: writing every sample avoids a branch that cannot be predicted."""
    found = np.uint64(0)
    for event in range(len(waveforms)):
        for place in range(waveforms.shape[1]):
            column[found], value[found] = place, waveforms[event, place]
            found += np.uint64(waveforms[event, place] > 0)


@kernel
def _add_up(
    samples: tuple[np.ndarray, np.ndarray, np.ndarray], labels: np.ndarray, rows: np.ndarray, sums: np.ndarray
) -> None:
    offsets, column, value = samples
    for row in rows:
        own = sums[labels[row]]
        for entry in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
            at, amplitude = column[entry], np.float64(value[entry])
            own[at, 0] += 1
            own[at, 1] += amplitude
            own[at, 2] += amplitude * amplitude
            if amplitude < own[at, 3]:
                own[at, 3] = amplitude
            if amplitude > own[at, 4]:
                own[at, 4] = amplitude


@dataclass(frozen=True)
class SparseWaveforms:
    """The samples above zero. Event `i` owns `offsets[i]:offsets[i + 1]`, and `np.asarray` gives all."""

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
        room = offsets.item(-1) + 1
        column, value = np.empty(room, np.uint16), np.empty(room, np.float32)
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
        waveforms[np.repeat(np.arange(len(self)), np.diff(self.offsets)), self.column] = self.value
        return waveforms

    def checked(self, labels: np.ndarray, rows: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        """Labels and rows in one type, so that a kernel is compiled once; with the checks that it lacks."""
        if len(labels) != len(self):
            raise ValueError(f"there are {len(labels)} labels for {len(self)} waveforms")
        return (np.asarray(labels) == 1).astype(np.int64), np.arange(len(labels))[rows]

    def column_sums(self, labels: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The samples' number, sum, sum of squares, least and greatest, each as (label, column)."""
        sums = np.zeros((2, self.columns, 5))
        sums[:, :, 3] = 1
        _add_up(self.arrays, *self.checked(labels, rows), sums)
        return sums.transpose(2, 0, 1)


AnyWaveforms = np.ndarray | SparseWaveforms
