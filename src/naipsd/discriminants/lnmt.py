"""lnMT: the logarithm of the charge-weighted mean time, in ns from the arrival. Lower is more nuclear."""

from typing import Self

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.discriminants.protocol import State
from naipsd.pulses.containers import Pulses
from naipsd.pulses.sparse import SparseWaveforms


@kernel
def _mean_times(
    samples: tuple[np.ndarray, np.ndarray, np.ndarray], times_ns: np.ndarray, means_ns: np.ndarray
) -> None:
    """Leaves those of empty waveforms as they are."""
    offsets, column, value = samples
    for event in range(len(means_ns)):
        charge = moment = 0.0
        for entry in range(np.uint64(offsets[event]), np.uint64(offsets[event + 1])):
            charge += value[entry]
            moment += value[entry] * times_ns[column[entry]]
        if charge > 0:
            means_ns[event] = moment / charge


class MeanTime:
    """Has nothing to learn."""

    @classmethod
    def fit(cls, pulses: Pulses, labels: np.ndarray, settings: None = None) -> Self:
        return cls()

    @classmethod
    def fit_rows(cls, pulses: Pulses, labels: np.ndarray, rows: np.ndarray, settings: None = None) -> Self:
        return cls()

    def score(self, pulses: Pulses) -> np.ndarray:
        """A mean time is at least half a sample. An empty waveform gets the window: it is never nuclear."""
        means_ns = np.full(len(pulses), float(pulses.window_ns))
        _mean_times(SparseWaveforms.of(pulses.waveforms).arrays, pulses.times_ns.astype(float), means_ns)
        return np.log(np.maximum(means_ns, pulses.sample_ns / 2))

    def save(self) -> State:
        return {}

    @classmethod
    def load(cls, state: State) -> Self:
        return cls()
