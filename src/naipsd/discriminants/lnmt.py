"""lnMT: the logarithm of the charge-weighted mean time, in ns from the arrival. Lower is more nuclear."""

from typing import Self

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.discriminants.protocol import State
from naipsd.pulses.containers import Pulses
from naipsd.pulses.sparse import SparseWaveforms


@kernel
def _mean_times(
    samples: tuple[np.ndarray, np.ndarray, np.ndarray],
    arrival_sample: int,
    sample_ns: float,
    if_empty_ns: float,
    means_ns: np.ndarray,
) -> None:
    """Fills in `means_ns`. `samples` are the arrays of `SparseWaveforms`."""
    offsets, column, value = samples
    for event in range(len(means_ns)):
        charge = 0.0
        moment = 0.0
        # Unsigned indices spare numba a test for negative ones.
        for entry in range(np.uint64(offsets[event]), np.uint64(offsets[event + 1])):
            time_ns = (column[entry] - arrival_sample) * sample_ns
            charge += value[entry]
            moment += value[entry] * time_ns
        mean_ns = moment / charge if charge > 0 else if_empty_ns
        means_ns[event] = max(mean_ns, sample_ns / 2)


class MeanTime:
    """The paper's lnMT (docs/method.md, equation 1). It has nothing to learn."""

    @classmethod
    def fit(cls, pulses: Pulses, labels: np.ndarray, settings: None = None) -> Self:
        return cls()

    @classmethod
    def fit_rows(cls, pulses: Pulses, labels: np.ndarray, rows: np.ndarray, settings: None = None) -> Self:
        return cls()

    def score(self, pulses: Pulses) -> np.ndarray:
        """A mean time is at least half a sample. An empty waveform gets the window: it is never nuclear."""
        samples = SparseWaveforms.of(pulses.waveforms).arrays
        means_ns = np.empty(len(pulses))
        _mean_times(
            samples, pulses.arrival_sample, float(pulses.sample_ns), float(pulses.window_ns), means_ns
        )
        return np.log(means_ns)

    def save(self) -> State:
        return {}

    @classmethod
    def load(cls, state: State) -> Self:
        return cls()
