"""Which of several sets of templates fits a histogram best, and with what amplitudes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear, nnls
from scipy.special import xlogy

# The numbers below are choices.
_ITERATIONS = 6
_DAMPING = 0.25  # the weight that the old variances keep in each iteration, against oscillation
_MIN_VARIANCE = 0.05  # keeps a bin in which nothing is expected from taking all the weight
# A fit's deviance settles quickly, so it will not move again by as much as it last did, plus this.
_DEVIANCE_SLACK = 0.5


class TemplateFit(NamedTuple):
    candidate: int  # the index of the best set of templates
    deviance: float  # with its penalty
    amplitudes: np.ndarray


def _nonnegative_least_squares(templates: np.ndarray, counts: np.ndarray, weight: np.ndarray) -> np.ndarray:
    design = templates.T * weight[:, None]
    target = counts * weight
    try:
        amplitudes, _ = nnls(design, target, maxiter=100 * len(templates))
    except RuntimeError:  # it can cycle between templates that are nearly alike
        amplitudes = lsq_linear(design, target, (0, np.inf)).x
    return amplitudes


def _poisson_deviance(counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Return docs/quenching-method.md, equation 5, for each row of `expected`."""
    terms = expected - counts + xlogy(counts, counts / np.maximum(expected, 1e-9))
    return 2 * terms.sum(axis=1)


def best_fit(candidates: Sequence[np.ndarray], penalties: Sequence[float], counts: np.ndarray) -> TemplateFit:
    """Return the fit of the candidate with the least Poisson deviance plus penalty.

    Each candidate is an array of (templates, bins). Its non-negative amplitudes are maximum-likelihood
    estimates, by iteratively reweighted least squares (docs/quenching-method.md, equation 6). The candidates
    are iterated side by side, and one is dropped once it cannot catch up.
    """
    # These three have a row for each candidate that is still in the running.
    running = np.arange(len(candidates))
    deviance = np.full(len(candidates), np.inf)
    variance = np.tile(counts + 1.0, (len(candidates), 1))
    amplitudes = {}
    for _ in range(_ITERATIONS):
        expected = np.empty_like(variance)
        weights = variance**-0.5
        for row, candidate in enumerate(running.tolist()):
            amplitudes[candidate] = _nonnegative_least_squares(candidates[candidate], counts, weights[row])
            expected[row] = amplitudes[candidate] @ candidates[candidate]
        previous_deviance = deviance
        deviance = _poisson_deviance(counts, expected) + np.take(penalties, running)
        variance = _DAMPING * variance + (1 - _DAMPING) * np.maximum(expected, _MIN_VARIANCE)

        may_move_by = np.abs(previous_deviance - deviance) + _DEVIANCE_SLACK
        may_win = deviance - may_move_by <= (deviance + may_move_by).min()
        running = running[may_win]
        deviance = deviance[may_win]
        variance = variance[may_win]
    best = int(running[deviance.argmin()])
    return TemplateFit(best, float(deviance.min()), amplitudes[best])
