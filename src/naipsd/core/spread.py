"""The spread of a sample that may hold outliers."""

import numpy as np

_SIGMA_PER_MAD = 1.4826  # a Gaussian's standard deviation over its median absolute deviation


def robust_sigma(values: np.ndarray) -> float:
    """The standard deviation of the Gaussian that has the same median absolute deviation as `values`."""
    return float(_SIGMA_PER_MAD * np.median(np.abs(values - np.median(values))))
