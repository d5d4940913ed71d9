"""ROC curves with the paper's Poisson-propagated errors. Here a higher score is always more nuclear."""

from dataclasses import dataclass

import numpy as np

_POINTS_PER_CLASS = 75


@dataclass(frozen=True)
class Roc:
    """Points of the exact curve, from (0, 0) to (1, 1). Neighbours share events, so errors are correlated."""

    false_positive: np.ndarray
    true_positive: np.ndarray
    false_positive_error: np.ndarray
    true_positive_error: np.ndarray


def _falling(
    scores: np.ndarray, weights: np.ndarray | None, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The scores and weights of these rows, from the highest score down."""
    if weights is None:
        return np.sort(scores[rows])[::-1], np.ones(len(rows))
    rows = rows[np.argsort(-scores[rows])]
    return scores[rows], weights[rows]


def _passing(
    falling: np.ndarray, weights: np.ndarray, thresholds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The share of the weight at or above each threshold; what passes and what fails vary independently."""
    count = np.searchsorted(-falling, -thresholds, side="right")
    sums, variances = (np.concatenate([[0], np.cumsum(weights**power)]) for power in (1, 2))
    share = sums[count] / sums[-1]
    variance = (1 - share) ** 2 * variances[count] + share**2 * (variances[-1] - variances[count])
    return share, np.sqrt(variance) / sums[-1]


def roc_curve(scores: np.ndarray, labels: np.ndarray, weights: np.ndarray | None = None) -> Roc:
    """At most 151 points, at quantiles of each class that crowd into the tails, where cuts are set."""
    classes = [_falling(scores, weights, np.flatnonzero(rows)) for rows in (labels != 1, labels == 1)]
    levels = (1 - np.cos(np.linspace(0, np.pi, _POINTS_PER_CLASS))) / 2
    quantiles = [own[::-1][np.around((len(own) - 1) * levels).astype(int)] for own, _ in classes]
    thresholds = np.unique(np.concatenate([*quantiles, [np.inf]]))[::-1]
    (false, false_error), (true, true_error) = (_passing(*own, thresholds) for own in classes)
    return Roc(false, true, false_error, true_error)
