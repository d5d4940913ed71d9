"""lnMT: the logarithm of the charge-weighted mean time, in ns from the arrival. Lower is more nuclear."""

from typing import Self

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.discriminants.protocol import State
from naipsd.pulses.containers import Pulses


@kernel
def _mean_times(waveforms: np.ndarray, times_ns: np.ndarray, if_empty_ns: float) -> np.ndarray:
    means = np.empty(len(waveforms))
    for event in range(len(waveforms)):
        charge = moment = 0.0
        for column in range(len(times_ns)):
            charge += waveforms[event, column]
            moment += waveforms[event, column] * times_ns[column]
        means[event] = moment / charge if charge > 0 else if_empty_ns
    return means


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
        waveforms = np.ascontiguousarray(pulses.waveforms, np.float32)
        means_ns = _mean_times(waveforms, pulses.times_ns.astype(float), float(pulses.window_ns))
        return np.log(np.maximum(means_ns, pulses.sample_ns / 2))

    def save(self) -> State:
        return {}

    @classmethod
    def load(cls, state: State) -> Self:
        return cls()
