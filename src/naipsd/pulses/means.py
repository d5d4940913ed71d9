"""The mean pulse of each class."""

import numpy as np


def mean_pulses(waveforms: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means and their standard errors, as (label, column). A class with no events has zeros."""
    means, errors = np.zeros((2, 2, waveforms.shape[1]))
    for label in (0, 1):
        own = waveforms[labels == label]
        if len(own):
            means[label] = own.mean(axis=0, dtype=float)
            variance = np.einsum("ij,ij->j", own, own, dtype=float) / len(own) - means[label] ** 2
            errors[label] = np.sqrt(np.maximum(variance, 0) / max(len(own) - 1, 1))
    return means, errors
