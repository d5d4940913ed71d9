"""What the SVM and the BDT share: a linear score to start from, and inputs that are independent of it.

The photon score is a log-likelihood ratio already. A classifier that had to learn it again from a few hundred
events would lose more than it could gain, so both classifiers only add a correction to it.
"""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from naipsd.discriminants.matching import energy_matching_weights
from naipsd.discriminants.protocol import State
from naipsd.pulses.containers import Pulses

_ANCHOR = "photon"
_SCORES = (_ANCHOR, "lnmt", "llr")
_OUTLIER_SHARE = 0.002
_PRIOR_VARIANCES = np.geomspace(1e-4, 10, 26)
_MIN_LOG_EVIDENCE = 1.5
_SMALLEST_VARIANCE = 1e-3  # of an input's own: a direction with less is rounding, and is not blown up
_NEWTON_STEPS = 12
# In out-of-fold scores each pair of events meets twice, once on each side of the training. That doubles the
# variance of a chance correlation with the labels, so an event counts as half.
_EVENT_WORTH = 0.5


def training_weights(energy_kev: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Both classes get one spectrum and one total, and the sum is what the events are worth as evidence."""
    nuclear = labels == 1
    weights = energy_matching_weights(energy_kev, labels) / np.where(nuclear, nuclear.sum(), (~nuclear).sum())
    return _EVENT_WORTH * weights * weights.sum() / (weights @ weights)


def has_both_classes(labels: np.ndarray) -> bool:
    return 0 < int(np.count_nonzero(labels == 1)) < len(labels)


def combine(columns: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """`columns @ coefficients`, but with a rounding that does not depend on the other rows."""
    total = np.zeros((len(columns), *coefficients.shape[1:]))
    for column, coefficient in zip(columns.T, coefficients, strict=True):
        total += np.multiply.outer(column, coefficient)
    return total


def _logistic_slopes(
    columns: np.ndarray, log_odds: np.ndarray, labels: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Gradient and information of the log-likelihood in coefficients of `columns`."""
    chance = 0.5 * (1 + np.tanh(log_odds / 2))
    information = (columns.T * (weights * chance * (1 - chance))) @ columns
    return (weights * ((labels == 1) - chance)) @ columns, information


def supported_variance(
    columns: np.ndarray, log_odds: np.ndarray, labels: np.ndarray, weights: np.ndarray
) -> float:
    """The prior variance with most evidence for coefficients that add `columns` to `log_odds`; 0 for none."""
    gradient, information = _logistic_slopes(columns, log_odds, labels, weights)
    strengths, directions = np.linalg.eigh(information)
    variances = _PRIOR_VARIANCES[:, None]
    widening = 1 + variances * np.maximum(strengths, 0)
    log_evidence = np.sum(variances * (gradient @ directions) ** 2 / widening - np.log(widening), axis=1) / 2
    return float(_PRIOR_VARIANCES[log_evidence.argmax()]) if log_evidence.max() > _MIN_LOG_EVIDENCE else 0.0


def _whitening(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Leaves of each centred column what the earlier ones do not explain, with variance one."""
    covariance = (columns.T * weights) @ columns / weights.sum()
    floor = np.where(np.diag(covariance) > 1e-20, _SMALLEST_VARIANCE * np.diag(covariance), 1.0)
    return np.linalg.inv(np.linalg.cholesky(covariance + np.diag(floor))).T


def _correction(
    columns: np.ndarray, start: np.ndarray, labels: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Coefficients of a logistic regression on top of `start`, shrunk as far as the evidence asks."""
    coefficients = np.zeros(columns.shape[1])
    variance = supported_variance(columns, start, labels, weights)
    for _ in range(_NEWTON_STEPS if variance else 0):
        gradient, information = _logistic_slopes(columns, start + columns @ coefficients, labels, weights)
        step = np.linalg.solve(
            information + np.eye(len(gradient)) / variance, gradient - coefficients / variance
        )
        coefficients += step / max(1.0, np.linalg.norm(step) / 2)
    return coefficients


@dataclass(frozen=True)
class Inputs:
    """The map from `Pulses.variables` to the starting score and to uncorrelated features."""

    names: tuple[str, ...]  # the methods' scores first
    limits: np.ndarray  # (2, inputs)
    centre: np.ndarray
    whitening: np.ndarray  # (inputs, features)
    coefficients: np.ndarray  # of the features, added to the photon score

    @classmethod
    def fit(cls, pulses: Pulses, labels: np.ndarray) -> Self:
        scores = [name for name in _SCORES if name in pulses.variables]
        names = (*scores, *sorted(set(pulses.variables) - set(scores)))
        zeros = np.zeros(len(names))
        if not has_both_classes(labels):
            return cls(names, np.stack([zeros, zeros]), zeros, np.diag(zeros), zeros)
        weights = training_weights(pulses.energy_kev, labels)
        values = _columns(pulses, names)
        limits = np.quantile(values, [_OUTLIER_SHARE, 1 - _OUTLIER_SHARE], axis=0)
        values = np.clip(values, *limits)
        centre = np.average(values, axis=0, weights=weights)
        whitening = _whitening(values - centre, weights)
        of_scores = (values - centre) @ whitening[:, : len(scores)]
        coefficients = _correction(of_scores, _anchor(pulses, names), labels, weights)
        return cls(names, limits, centre, whitening, np.concatenate([coefficients, zeros[len(scores) :]]))

    def __call__(self, pulses: Pulses) -> tuple[np.ndarray, np.ndarray]:
        """The starting score, a log-likelihood ratio; and the features, (events, features)."""
        features = combine(np.clip(_columns(pulses, self.names), *self.limits) - self.centre, self.whitening)
        return _anchor(pulses, self.names) + combine(features, self.coefficients), features

    def save(self) -> State:
        arrays = {f"input_{field.name}": getattr(self, field.name) for field in fields(self)[1:]}
        return {"input_names": ",".join(self.names), **arrays}

    @classmethod
    def load(cls, state: State) -> Self:
        arrays = (np.asarray(state[f"input_{field.name}"]) for field in fields(cls)[1:])
        return cls(tuple(str(state["input_names"]).split(",")), *arrays)


def _columns(pulses: Pulses, names: tuple[str, ...]) -> np.ndarray:
    return np.stack([pulses.variables[name] for name in names], axis=1, dtype=float)


def _anchor(pulses: Pulses, names: tuple[str, ...]) -> np.ndarray:
    return np.asarray(pulses.variables[_ANCHOR], float) if _ANCHOR in names else np.zeros(len(pulses))
