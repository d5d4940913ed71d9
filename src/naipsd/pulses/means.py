"""The mean pulse of each class."""

import numpy as np

from naipsd.pulses.sparse import AnyWaveforms, SparseWaveforms


def mean_pulses(waveforms: AnyWaveforms, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means and their standard errors, as (label, column). A class with no events has zeros."""
    events = np.bincount(labels == 1, minlength=2)[:, None]
    means, mean_squares = SparseWaveforms.of(waveforms).column_sums(labels)[1:3] / events.clip(1)
    return means, np.sqrt((mean_squares - means**2).clip(0) / (events - 1).clip(1))
