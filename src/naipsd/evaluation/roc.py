"""ROC curves with the paper's Poisson-propagated errors (docs/evaluation.md, "The AUC").

Here a higher score is always more nuclear.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_POINTS_PER_CLASS = 75  # a choice: it trades a smooth curve against the size of the stored graphs


@dataclass(frozen=True)
class Roc:
    """Points of the exact curve, from (0, 0) to (1, 1). Neighbours share events, so errors are correlated."""

    false_positive: np.ndarray
    true_positive: np.ndarray
    false_positive_error: np.ndarray
    true_positive_error: np.ndarray


class _SortedClass(NamedTuple):
    """The events of one class, from the highest score down."""

    scores: np.ndarray
    weights: np.ndarray


def _sorted_class(scores: np.ndarray, weights: np.ndarray | None, in_class: np.ndarray) -> _SortedClass:
    class_scores = scores[in_class]
    if weights is None:
        return _SortedClass(np.sort(class_scores)[::-1], np.ones(len(class_scores)))
    order = np.argsort(-class_scores)
    return _SortedClass(class_scores[order], weights[in_class][order])


def _quantiles(events: _SortedClass) -> np.ndarray:
    """Scores at levels that crowd into both tails, where cuts are set."""
    levels = (1 - np.cos(np.linspace(0, np.pi, _POINTS_PER_CLASS))) / 2
    rising = events.scores[::-1]
    ranks = np.around((len(rising) - 1) * levels).astype(int)
    return rising[ranks]


def _passing_fraction(events: _SortedClass, thresholds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fraction of the weight at or above each threshold, and its Poisson error (equation 5)."""
    n_passing = np.searchsorted(-events.scores, -thresholds, side="right")
    cumulative_weight = np.append(0, np.cumsum(events.weights))
    cumulative_variance = np.append(0, np.cumsum(events.weights**2))
    total_weight = cumulative_weight[-1]

    fraction = cumulative_weight[n_passing] / total_weight
    passing_variance = cumulative_variance[n_passing]
    failing_variance = cumulative_variance[-1] - passing_variance
    variance = (1 - fraction) ** 2 * passing_variance + fraction**2 * failing_variance
    return fraction, np.sqrt(variance) / total_weight


def roc_curve(scores: np.ndarray, labels: np.ndarray, weights: np.ndarray | None = None) -> Roc:
    """The empirical ROC curve (equation 5), in at most 151 points."""
    electron = _sorted_class(scores, weights, labels != 1)
    nuclear = _sorted_class(scores, weights, labels == 1)
    thresholds = np.concatenate([_quantiles(electron), _quantiles(nuclear), [np.inf]])
    thresholds = np.unique(thresholds)[::-1]
    false_positive, false_positive_error = _passing_fraction(electron, thresholds)
    true_positive, true_positive_error = _passing_fraction(nuclear, thresholds)
    return Roc(false_positive, true_positive, false_positive_error, true_positive_error)
