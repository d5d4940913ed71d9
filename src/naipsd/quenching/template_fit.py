"""Which of several sets of templates fits a histogram best, and with what amounts."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import lsq_linear, nnls
from scipy.special import xlogy

_ROUNDS = 6
# A fit's deviance settles tenfold a round, so it will not move again by as much as it last did, plus this.
_SLACK = 0.5


def _least_squares(templates: np.ndarray, counts: np.ndarray, weight: np.ndarray) -> np.ndarray:
    design, target = templates.T * weight[:, None], counts * weight
    try:
        return nnls(design, target, maxiter=100 * len(templates))[0]
    except RuntimeError:  # it can cycle between templates that are nearly alike
        return lsq_linear(design, target, (0, np.inf)).x


def best_fit(
    rivals: Sequence[np.ndarray], penalties: Sequence[float], counts: np.ndarray
) -> tuple[int, float, np.ndarray]:
    """The place of the rival with the least Poisson deviance plus penalty; that sum; and its amounts.

    Each rival is (templates, bins). Their non-negative amounts are found side by side, by reweighted least
    squares, and a rival is given up once it cannot catch up.
    """
    left, before = np.arange(len(rivals)), np.full(len(rivals), np.inf)
    variance = np.tile(counts + 1.0, (len(rivals), 1))
    for _ in range(_ROUNDS):
        weights = dict(zip(left.tolist(), variance**-0.5, strict=True))
        amounts = {place: _least_squares(rivals[place], counts, weight) for place, weight in weights.items()}
        curves = np.array([own @ rivals[place] for place, own in amounts.items()])
        terms = curves - counts + xlogy(counts, counts / np.maximum(curves, 1e-9))
        deviance = 2 * terms.sum(axis=1) + np.take(penalties, left)
        reach = np.abs(before - deviance) + _SLACK
        near = deviance - reach <= (deviance + reach).min()
        variance = 0.25 * variance + 0.75 * np.maximum(curves, 0.05)
        left, before, variance = left[near], deviance[near], variance[near]
    best = int(left[before.argmin()])
    return best, float(before.min()), amounts[best]
