"""The area under the ROC curve and its errors (docs/evaluation.md, "The AUC" and "Errors").

Here a higher score is always more nuclear. Every error is made from the events' influences: how far the AUC
would move, to first order, if an event were counted twice.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from naipsd.discriminants.logistic import sigmoid
from naipsd.discriminants.matching import EnergyMatching
from naipsd.discriminants.ranks import pairs_in_order

ONE_SIGMA_TAIL = 0.15865525393145707  # the Gaussian probability beyond one standard deviation, on one side

# The jackknife is itself noisy, so what it adds is capped, in units of DeLong's variance.
# Scores that are all training noise add that variance once more, and a fit on top of them once again.
_MAX_ADDED_TO_AUC = 2.0
# A difference that is nearly all training noise comes from choices that could have gone either way. Only the
# part of a choice that is linear in the events counts twice, and for the sign of a Gaussian that is 2/π.
_MAX_ADDED_TO_DIFFERENCE = 2 / math.pi


def _delong_error(influence: np.ndarray, nuclear: np.ndarray) -> float:
    """DeLong's estimator (equation 7): the sample variance of the influences, class by class."""
    variance = 0.0
    for in_class in (nuclear, ~nuclear):
        n_events = np.count_nonzero(in_class)
        if n_events > 1:
            of_class = influence * in_class
            variance += (n_events * (of_class @ of_class) - of_class.sum() ** 2) / (n_events - 1)
    return math.sqrt(max(variance, 0))


def _add_training_noise(error: float, jitter: np.ndarray | float, max_added: float) -> float:
    """The `error` of fixed scores with the jackknife's variance added, as in equations 11 and 13."""
    training_variance = float(np.vdot(jitter, jitter))
    return math.sqrt(error**2 + min(training_variance, max_added * error**2))


@dataclass(frozen=True)
class Auc:
    """An AUC and what its errors are made from."""

    value: float
    influence: np.ndarray  # (events,): equation 4
    nuclear: np.ndarray  # (events,) bool
    effective_events: tuple[float, float]  # electron, nuclear: the unweighted numbers that are as precise
    jitter: np.ndarray | float = 0.0  # (folds, events): how training moves the influences, equation 10
    repeated_fraction: float = 1.0  # of the jitter's variance, that counts twice in a difference: equation 12
    external_error: float = 0.0  # from what was measured on other events, such as a purity

    def flipped(self) -> "Auc":
        """The AUC of the same scores with their sign reversed."""
        return replace(self, value=1 - self.value, influence=-self.influence, jitter=-self.jitter)

    @cached_property
    def min_error(self) -> float:
        """The error of one pair out of order. Without this floor, perfect separation would have none."""
        n_pairs = np.prod(self.effective_events)
        return float(min(np.sqrt(2) / n_pairs, 0.5))

    @property
    def poisson_error(self) -> float:
        """The paper's error (equation 6): Poisson errors of two histograms with narrow bins, propagated."""
        statistical = np.linalg.norm(self.influence)
        return max(math.hypot(statistical, self.external_error), self.min_error)

    @cached_property
    def delong_error(self) -> float:
        """DeLong's error (equation 7), which takes the scores as fixed."""
        statistical = _delong_error(self.influence, self.nuclear)
        return max(math.hypot(statistical, self.external_error), self.min_error)

    @property
    def total_error(self) -> float:
        """DeLong's error with the scatter that cross-validation adds (equation 11)."""
        return _add_training_noise(self.delong_error, self.jitter, _MAX_ADDED_TO_AUC)

    @property
    def delong_interval(self) -> tuple[float, float]:
        """The 68% Wald interval in the logit (equation 8), which stays between 0 and 1."""
        if self.value in (0, 1):
            # The AUC at which independent pairs would all be in order as rarely as one sigma.
            bound = ONE_SIGMA_TAIL ** (1 / min(self.effective_events))
            return (bound, 1.0) if self.value == 1 else (0.0, 1 - bound)
        logit = np.log(self.value / (1 - self.value))
        logit_error = self.delong_error / (self.value * (1 - self.value))
        return float(sigmoid(logit - logit_error)), float(sigmoid(logit + logit_error))


def _nuclear_mask(scores: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Which events are labelled nuclear. Raises `ValueError` if they cannot give an AUC."""
    nuclear = labels == 1
    if nuclear.all() or not nuclear.any():
        raise ValueError("an AUC needs events of both classes")
    if not np.isfinite(scores).all():
        raise ValueError("an AUC needs finite scores")
    return nuclear


def _effective_events(weights: np.ndarray) -> float:
    """Kish's effective sample size."""
    return float(weights.sum() ** 2 / (weights @ weights))


def auc_value(scores: np.ndarray, labels: np.ndarray) -> float:
    """The Mann-Whitney estimate (equation 3) alone, which takes far less work than `auc_of`."""
    nuclear = _nuclear_mask(scores, labels)
    nuclear_scores = np.sort(scores[nuclear])
    electron_scores = np.sort(scores[~nuclear])
    pairs_below = int(electron_scores.searchsorted(nuclear_scores, "left").sum())
    pairs_below_or_tied = int(electron_scores.searchsorted(nuclear_scores, "right").sum())
    n_pairs = len(nuclear_scores) * len(electron_scores)
    return (pairs_below + pairs_below_or_tied) / (2 * n_pairs)


def auc_of(scores: np.ndarray, labels: np.ndarray, weights: np.ndarray | None = None) -> Auc:
    """The Mann-Whitney estimate (equation 3) of the probability that a nuclear recoil scores the higher.

    Its errors take any `weights` as known.
    """
    nuclear = _nuclear_mask(scores, labels)
    if weights is None:
        weights = np.ones(len(scores))
    value, influence = pairs_in_order(scores, nuclear, weights)
    n_er = _effective_events(weights * ~nuclear)
    n_nr = _effective_events(weights * nuclear)
    return Auc(value, influence, nuclear, (n_er, n_nr))


def null_error(labels: np.ndarray) -> float:
    """Mann and Whitney's standard deviation of the AUC of a score that knows nothing (equation 28)."""
    n_nr = np.count_nonzero(labels == 1)
    n_er = len(labels) - n_nr
    return float(np.sqrt((n_nr + n_er + 1) / (12 * n_nr * n_er)))


def null_pull(scores: np.ndarray, labels: np.ndarray) -> float:
    """The z of the Mann-Whitney test (equation 28). It is 0 if a class is missing."""
    if np.all(labels == 1) or np.all(labels != 1):
        return 0.0
    return (auc_value(scores, labels) - 0.5) / null_error(labels)


def energy_matched_auc(scores: np.ndarray, matching: EnergyMatching) -> Auc:
    """The AUC with overlap weights (equation 15). Its errors allow for the weights' fit (equation 16)."""
    weighted = auc_of(scores, matching.nuclear, matching.weights)
    influence = matching.with_fitted_weights(weighted.influence)

    # Where the spectra do not overlap the weights still have a mean of one, but nothing is known.
    max_events = 2 * matching.shared_events
    n_er, n_nr = weighted.effective_events
    effective_events = (min(n_er, max_events), min(n_nr, max_events))
    return replace(weighted, influence=influence, effective_events=effective_events)


def _repeated_fraction(noise_fraction: float, n_folds: int) -> float:
    """Equation 12, for a smooth fit whose scores have this fraction of their variance from training noise.

    An accidental agreement between two folds raises the AUC twice, once as each is scored. But it adds noise
    to the models that train on both, which lowers their AUC as far as they have a signal to lose. This is the
    variance of what is left, for a linear discriminant, less the once that DeLong has counted.
    """
    signal_fraction = 1 - noise_fraction
    between_folds = (2 - signal_fraction * (n_folds - 2) / (n_folds - 1)) ** 2 / 2
    within_folds = signal_fraction**2 / (2 * (n_folds - 1))
    return max(between_folds + within_folds - 1, 0.0)


def with_training(
    auc: Callable[[np.ndarray], Auc],
    held_out: np.ndarray,
    jitter: np.ndarray,
    *,
    makes_choices: bool = False,
) -> Auc:
    """The `auc` of cross-validated scores, with a jackknife over the folds (equation 10) for its errors.

    DeLong takes events to be independent. But of two events in different folds, each helps to train the
    model that scores the other, so the variance that comes from training noise counts a second time.

    `jitter` is that of `FoldScores`. A method `makes_choices` if its training picks, say, the best angle or
    the best input, instead of fitting smoothly.
    """
    nominal = auc(held_out)
    if not jitter.any():
        return nominal
    n_folds = len(jitter)
    varied = [auc(held_out + score_shifts) for score_shifts in jitter]
    influence_shifts = np.array([variation.influence for variation in varied]) - nominal.influence
    influence_shifts *= np.sqrt((n_folds - 1) / (n_folds - 2))

    noise_fraction = min(float(np.sum(influence_shifts**2)) / nominal.delong_error**2, 1.0)
    repeated_fraction = 1.0 if makes_choices else _repeated_fraction(noise_fraction, n_folds)
    return replace(nominal, jitter=influence_shifts, repeated_fraction=repeated_fraction)


def paired_delong_error(first: Auc, second: Auc) -> float:
    """DeLong's error (equation 7) of the difference of two AUCs from the same events, for fixed scores."""
    error = _delong_error(first.influence - second.influence, first.nuclear)
    return max(error, first.min_error, second.min_error)


def paired_difference(first: Auc, second: Auc) -> tuple[float, float]:
    """The first AUC minus the second, from the same events, and the total error of that (equation 13).

    This is DeLong's paired comparison, with the jackknife of `with_training`.
    """
    paired_error = paired_delong_error(first, second)
    first_jitter = math.sqrt(first.repeated_fraction) * first.jitter
    second_jitter = math.sqrt(second.repeated_fraction) * second.jitter
    error = _add_training_noise(paired_error, first_jitter - second_jitter, _MAX_ADDED_TO_DIFFERENCE)
    return first.value - second.value, error
