"""The mean pulse of each class."""

import numpy as np

from naipsd.pulses.sparse import SQUARES, TOTAL, AnyWaveforms, SparseWaveforms


def mean_pulses(waveforms: AnyWaveforms, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each class's mean waveform and its standard error, by (label, column). An empty class has zeros."""
    events = np.bincount(labels == 1, minlength=2)[:, None]
    sums = SparseWaveforms.of(waveforms).column_sums(labels)
    means = sums[TOTAL] / events.clip(1)
    variances = (sums[SQUARES] / events.clip(1) - means**2).clip(0)
    return means, np.sqrt(variances / (events - 1).clip(1))
