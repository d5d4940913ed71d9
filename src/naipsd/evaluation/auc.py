"""The area under the ROC curve, with its errors. Here a higher score is always more nuclear.

Every error comes from each event's influence: how far the AUC would move if that event were counted twice.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from naipsd.discriminants.matching import EnergyMatching
from naipsd.discriminants.ranks import pairs_in_order

ONE_SIGMA_TAIL = 0.15865525393145707


def _delong_error(influence: np.ndarray, nuclear: np.ndarray) -> float:
    variance = 0.0
    for rows in (nuclear, ~nuclear):
        own, count = influence * rows, np.count_nonzero(rows)
        if count > 1:
            variance += (count * (own @ own) - own.sum() ** 2) / (count - 1)
    return math.sqrt(max(variance, 0))


def _with_jitter(error: float, jitter: np.ndarray | float, most_added: float) -> float:
    """The jackknife is itself noisy, so it adds at most `most_added` times the variance of fixed scores."""
    return float(np.sqrt(error**2 + min(float(np.vdot(jitter, jitter)), most_added * error**2)))


@dataclass(frozen=True)
class Auc:
    """An AUC and what its errors are made from."""

    value: float
    influence: np.ndarray  # (events,)
    nuclear: np.ndarray  # (events,) bool
    effective_events: tuple[float, float]  # electron, nuclear: the unweighted numbers that are as precise
    jitter: np.ndarray | float = 0.0  # (folds, events): how training moves the influences
    recurring: float = 1.0  # the part of the jitter's variance that a difference of AUCs has a second time
    outside_error: float = 0.0  # from what other events have fixed, such as a purity

    def turned(self) -> "Auc":
        """That of the same scores with their sign reversed."""
        return replace(self, value=1 - self.value, influence=-self.influence, jitter=-self.jitter)

    @cached_property
    def resolution(self) -> float:
        """The least error: that of one pair out of order. Perfect separation would compute as 0."""
        return float(min(np.sqrt(2) / np.prod(self.effective_events), 0.5))

    @property
    def poisson_error(self) -> float:
        """The paper's: Poisson errors of the two histograms, propagated, in the limit of narrow bins."""
        return max(math.hypot(np.linalg.norm(self.influence), self.outside_error), self.resolution)

    @cached_property
    def delong_error(self) -> float:
        return max(
            math.hypot(_delong_error(self.influence, self.nuclear), self.outside_error), self.resolution
        )

    @property
    def total_error(self) -> float:
        """DeLong's, with the scatter that cross-validation adds."""
        # Scores that are all training noise add the variance once more, and a fit on top of them once again.
        return _with_jitter(self.delong_error, self.jitter, most_added=2)

    @property
    def delong_interval(self) -> tuple[float, float]:
        """68%. It is symmetric in the logit, so it stays between 0 and 1."""
        if self.value in (0, 1):
            # The AUC at which independent pairs would all be in order as rarely as one sigma.
            bound = ONE_SIGMA_TAIL ** (1 / min(self.effective_events))
            return (bound, 1.0) if self.value else (0.0, 1 - bound)
        half_logit = np.arctanh(2 * self.value - 1)
        reach = self.delong_error / (2 * self.value * (1 - self.value))
        low, high = (1 + np.tanh([half_logit - reach, half_logit + reach])) / 2
        return float(low), float(high)


def _checked_classes(scores: np.ndarray, labels: np.ndarray) -> np.ndarray:
    nuclear = labels == 1
    if nuclear.all() or not nuclear.any():
        raise ValueError("an AUC needs events of both classes")
    if not np.isfinite(scores).all():
        raise ValueError("an AUC needs finite scores")
    return nuclear


def auc_value(scores: np.ndarray, labels: np.ndarray) -> float:
    """`auc_of(scores, labels).value`, which takes far less work without its errors."""
    nuclear = _checked_classes(scores, labels)
    higher, lower = np.sort(scores.compress(nuclear)), np.sort(scores.compress(~nuclear))
    in_order = sum(int(lower.searchsorted(higher, side).sum()) for side in ("left", "right"))
    return in_order / (2 * len(higher) * len(lower))


def auc_of(scores: np.ndarray, labels: np.ndarray, weights: np.ndarray | None = None) -> Auc:
    """The chance that a nuclear recoil scores above an electron recoil. Any weights count as known."""
    nuclear = _checked_classes(scores, labels)
    weights = np.ones(len(scores)) if weights is None else weights
    value, influence = pairs_in_order(scores, nuclear, weights)
    n_er, n_nr = (float(each.sum() ** 2 / (each @ each)) for each in (weights * ~nuclear, weights * nuclear))
    return Auc(value, influence, nuclear, (n_er, n_nr))


def chance_error(labels: np.ndarray) -> float:
    """Mann and Whitney's: the scatter of the AUC of a score that knows nothing."""
    n_nr = np.count_nonzero(labels == 1)
    return float(np.sqrt((len(labels) + 1) / (12 * n_nr * (len(labels) - n_nr))))


def pull_from_chance(scores: np.ndarray, labels: np.ndarray) -> float:
    """By how many such errors the AUC is above 0.5; 0 if a class is missing."""
    if np.all(labels == 1) or np.all(labels != 1):
        return 0.0
    return (auc_value(scores, labels) - 0.5) / chance_error(labels)


def energy_matched_auc(scores: np.ndarray, matching: EnergyMatching) -> Auc:
    """Its errors allow for the weights' being fitted to the same events."""
    weighted = auc_of(scores, matching.nuclear, matching.weights)
    # Without overlap the weights still have mean one, but nothing is known.
    n_er, n_nr = (min(events, 2 * matching.shared_events) for events in weighted.effective_events)
    influence = matching.with_fitted_weights(weighted.influence)
    return replace(weighted, influence=influence, effective_events=(n_er, n_nr))


def _recurring(noise_share: float, folds: int) -> float:
    """For a smooth fit whose scores have this share of their variance from training noise.

    A chance agreement between two folds raises the AUC twice, once as each is scored. But in the models that
    train on both it adds noise, which lowers their AUC as far as they have a signal to lose. This is the
    variance of what is left, for a linear discriminant, less the once that DeLong has counted.
    """
    signal = 1 - noise_share
    between = (2 - signal * (folds - 2) / (folds - 1)) ** 2 / 2
    within = signal**2 / (2 * (folds - 1))
    return max(between + within - 1, 0.0)


def with_training(
    auc: Callable[[np.ndarray], Auc], held_out: np.ndarray, jitter: np.ndarray, *, jumps: bool = False
) -> Auc:
    """The `auc` of cross-validated scores, with what `total_error` needs; `jitter` is that of `FoldScores`.

    DeLong takes events to be independent. But of two events in different folds, each helps to train the
    model that scores the other, so their chance agreement counts twice. The variance that comes from training
    noise is therefore added a second time; a jackknife over the folds measures it. A method `jumps` if its
    training makes choices, such as of the best angle or the best input, instead of fitting smoothly.
    """
    central, folds = auc(held_out), len(jitter)
    if not jitter.any():
        return central
    moved = np.array([auc(held_out + row).influence for row in jitter]) - central.influence
    moved *= np.sqrt((folds - 1) / (folds - 2))
    noise_share = min(float(np.sum(moved**2)) / central.delong_error**2, 1.0)
    return replace(central, jitter=moved, recurring=1.0 if jumps else _recurring(noise_share, folds))


def paired_difference(first: Auc, second: Auc) -> tuple[float, float]:
    """The first AUC minus the second, both from the same events, and the total error of that."""
    error = _delong_error(first.influence - second.influence, first.nuclear)
    error = max(error, first.resolution, second.resolution)
    jitter = math.sqrt(first.recurring) * first.jitter - math.sqrt(second.recurring) * second.jitter
    # A difference that is nearly all training noise comes from choices that could have gone either way. Only
    # the part of such a choice that is linear in the events can recur, and of a sign that is 2/π.
    return first.value - second.value, _with_jitter(error, jitter, most_added=2 / math.pi)
