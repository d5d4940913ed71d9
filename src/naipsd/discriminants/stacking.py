"""What the SVM and the BDT have in common: a score to start from, and decorrelated features.

Both are stacked on the other methods. A classifier that had to learn a log-likelihood ratio again from a few
hundred events would lose more than it could gain. So both start from the best of the other methods' scores,
and only add a correction to it (docs/discriminants.md, "SVM and BDT").
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.discriminants.logistic import cross_entropy, fit_logistic, score_and_information, sigmoid
from naipsd.discriminants.matching import energy_matching_weights
from naipsd.discriminants.protocol import State
from naipsd.discriminants.ranks import pairs_in_order
from naipsd.pulses.containers import Pulses

_PREFERRED = "photon"  # the score to start from, unless another is clearly better
_SCORES = (_PREFERRED, "lnmt", "llr", "cnn")

# In out-of-fold scores each pair of events meets twice, once on each side of the training. That doubles the
# variance of an accidental correlation with the labels, so an event counts as half.
_EVENT_WORTH = 0.5
# A true log-likelihood ratio exceeds this chi-squared, of two degrees of freedom, once in exp(6) = 400.
_MISFIT_CHI2 = 12.0

# The rest are choices.
_OUTLIER_FRACTION = 0.002  # of each input, at each end
_PRIOR_VARIANCES = np.geomspace(1e-4, 10, 26)  # among which the evidence picks
_MIN_LOG_BAYES_FACTOR = 1.5  # for a correction to be made at all
_VARIANCE_FLOOR = 1e-3  # of an input's variance, so that whitening does not magnify rounding
_CONSTANT_VARIANCE = 1e-20  # an input with less variance is constant
_CONSTANT_SPREAD = 1e-10  # so is a score whose standard deviation is below this fraction of its mean
_LINE_VARIANCE = 100.0  # the prior of a log-odds line through a standardised score; it only keeps it finite


def has_both_classes(labels: np.ndarray) -> bool:
    return 0 < int(np.count_nonzero(labels == 1)) < len(labels)


def training_weights(energy_kev: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Weights that give both classes one spectrum and one total (docs/discriminants.md, equation 15).

    Their sum is what the events are worth as evidence: Kish's effective sample size, times `_EVENT_WORTH`.
    """
    if not has_both_classes(labels):
        return np.ones(len(labels))
    nuclear = labels == 1
    class_size = np.where(nuclear, nuclear.sum(), (~nuclear).sum())
    weights = energy_matching_weights(energy_kev, labels) / class_size
    return _EVENT_WORTH * weights * weights.sum() / (weights @ weights)


def supported_variance(
    columns: np.ndarray, log_odds: np.ndarray, labels: np.ndarray, weights: np.ndarray
) -> float:
    """The prior variance for the coefficients of `columns`, if they are added to `log_odds`; or 0 for none.

    The estimator is empirical Bayes: the variance with the greatest Bayes factor, in the Laplace
    approximation (docs/discriminants.md, equation 3).
    """
    gradient, information = score_and_information(columns, labels == 1, sigmoid(log_odds), weights)
    eigenvalues, eigenvectors = np.linalg.eigh(information)
    variances = _PRIOR_VARIANCES[:, None]
    occam = 1 + variances * np.maximum(eigenvalues, 0)  # (variances, eigenvectors)
    improvement = variances * (gradient @ eigenvectors) ** 2 / occam
    log_bayes_factor = np.sum(improvement - np.log(occam), axis=1) / 2
    if log_bayes_factor.max() > _MIN_LOG_BAYES_FACTOR:
        return float(_PRIOR_VARIANCES[log_bayes_factor.argmax()])
    return 0.0


def raises_auc(corrected: np.ndarray, start: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> bool:
    """Whether a correction raises the AUC of the training events. A better likelihood does not ensure it."""
    if np.array_equal(corrected, start):
        return False
    corrected_auc, _ = pairs_in_order(corrected, labels == 1, weights)
    start_auc, _ = pairs_in_order(start, labels == 1, weights)
    return corrected_auc > start_auc


def log_odds_line(score: np.ndarray, labels: np.ndarray, weights: np.ndarray, *, trusted: bool) -> np.ndarray:
    """The offset and slope that turn a score into log-odds, by Platt scaling.

    A `trusted` score is meant to be log-odds already. It is left alone unless a likelihood-ratio test
    rejects that.
    """
    mean = score.mean()
    spread = score.std()
    if spread <= _CONSTANT_SPREAD * abs(mean):
        return np.array([0.0, float(trusted)])

    nuclear = labels == 1
    design = np.column_stack([np.ones(len(score)), (score - mean) / spread])
    at_mean, per_spread = fit_logistic(
        design, nuclear, ridge=1 / _LINE_VARIANCE, weights=weights
    ).coefficients
    offset = at_mean - per_spread * mean / spread
    slope = per_spread / spread

    excess_loss = cross_entropy(score, nuclear) - cross_entropy(offset + slope * score, nuclear)
    if trusted and 2 * weights @ excess_loss < _MISFIT_CHI2:
        return np.array([0.0, 1.0])
    return np.array([offset, slope])


def _best_score(scores: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> int:
    """The first column, unless another, with either sign, has a greater AUC by more than the error."""
    aucs, influences = zip(
        *(pairs_in_order(column, labels == 1, weights) for column in scores.T), strict=True
    )
    best = int(np.argmax([abs(auc - 0.5) for auc in aucs]))
    best_auc = aucs[best]
    best_influence = influences[best]
    if best_auc < 0.5:
        best_auc = 1 - best_auc
        best_influence = -best_influence
    difference_error = np.linalg.norm(best_influence - influences[0])
    first_error = np.linalg.norm(influences[0])
    return best if best_auc - aucs[0] > min(difference_error, first_error) else 0


def _whitening(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Cholesky whitening. Of each centred column it leaves what the earlier ones do not explain."""
    covariance = (columns.T * weights) @ columns / weights.sum()
    variances = np.diag(covariance)
    floor = np.where(variances > _CONSTANT_VARIANCE, _VARIANCE_FLOOR * variances, 1.0)
    return np.linalg.inv(np.linalg.cholesky(covariance + np.diag(floor))).T.copy()


def _columns(pulses: Pulses, names: Sequence[str]) -> np.ndarray:
    return np.stack([pulses.variables[name] for name in names], axis=1, dtype=float)


def _default_line(names: Sequence[str]) -> np.ndarray:
    """The line that starts from the photon score unchanged, or from zero if there is no photon score."""
    return np.array([0.0, float(names[0] == _PREFERRED)])


@kernel
def _map_inputs(
    values: np.ndarray,
    limits: np.ndarray,
    centre: np.ndarray,
    whitening: np.ndarray,
    coefficients: np.ndarray,
    line: np.ndarray,
    start: np.ndarray,
    features: np.ndarray,
) -> None:
    """Fills `start` and adds to `features`, from `values` by (input, event) and the arrays of `Inputs`."""
    for event in range(len(start)):
        for row in range(len(values)):
            clipped = min(max(values[row, event], limits[0, row]), limits[1, row])
            for feature in range(len(coefficients)):
                features[event, feature] += (clipped - centre[row]) * whitening[row, feature]
        correction = 0.0
        for feature in range(len(coefficients)):
            correction += features[event, feature] * coefficients[feature]
        start[event] = line[0] + line[1] * values[0, event] + correction


@dataclass(frozen=True)
class Inputs:
    """The map from `Pulses.variables` to the start and the features (docs/discriminants.md, equation 16)."""

    names: tuple[str, ...]  # the score to start from, the other scores, and then the shape variables
    limits: np.ndarray  # (2, inputs): the lowest and highest value, to which an input is clipped
    centre: np.ndarray  # (inputs,)
    whitening: np.ndarray  # (inputs, features)
    coefficients: np.ndarray  # of the features, added to the line
    line: np.ndarray  # offset and slope that turn the first input into log-odds

    @classmethod
    def fit(cls, pulses: Pulses, labels: np.ndarray, weights: np.ndarray) -> Self:
        scores = [name for name in _SCORES if name in pulses.variables]
        shape_variables = sorted(set(pulses.variables) - set(scores))
        if not has_both_classes(labels):
            return cls._untrained((*scores, *shape_variables))
        if scores:
            best = scores.pop(_best_score(_columns(pulses, scores), labels, weights))
            scores.insert(0, best)
        names = (*scores, *shape_variables)

        values = _columns(pulses, names)
        limits = np.quantile(values, [_OUTLIER_FRACTION, 1 - _OUTLIER_FRACTION], axis=0)
        values = np.clip(values, *limits)
        centre = np.average(values, axis=0, weights=weights)
        uncorrected = cls(
            names=names,
            limits=limits,
            centre=centre,
            whitening=_whitening(values - centre, weights),
            coefficients=np.zeros(len(names)),
            line=log_odds_line(values[:, 0], labels, weights, trusted=names[0] == _PREFERRED),
        )
        return uncorrected._corrected(pulses, labels, weights, len(scores))

    @classmethod
    def _untrained(cls, names: tuple[str, ...]) -> Self:
        zeros = np.zeros(len(names))
        return cls(names, np.stack([zeros, zeros]), zeros, np.diag(zeros), zeros, _default_line(names))

    def _corrected(self, pulses: Pulses, labels: np.ndarray, weights: np.ndarray, n_scores: int) -> Self:
        """With a ridge logistic regression on the features of the scores, if the events support one."""
        start, features = self(pulses)
        design = features[:, :n_scores]
        variance = supported_variance(design, start, labels, weights)
        if variance == 0:
            return self
        fit = fit_logistic(design, labels == 1, ridge=1 / variance, weights=weights, offset=start)
        if not raises_auc(start + design @ fit.coefficients, start, labels, weights):
            return self
        coefficients = np.zeros(len(self.names))
        coefficients[:n_scores] = fit.coefficients
        return replace(self, coefficients=coefficients)

    def __call__(self, pulses: Pulses) -> tuple[np.ndarray, np.ndarray]:
        """The starting score, a log-likelihood ratio; and the features, as (events, features)."""
        values = np.array([pulses.variables[name] for name in self.names], dtype=float)
        start = np.empty(len(pulses))
        features = np.zeros((len(pulses), len(self.coefficients)))
        values = values.reshape(len(self.names), len(pulses))  # the kernel does not check lengths
        _map_inputs(
            values, self.limits, self.centre, self.whitening, self.coefficients, self.line, start, features
        )
        return start, features

    def save(self) -> State:
        return {
            "input_names": ",".join(self.names),
            "input_limits": self.limits,
            "input_centre": self.centre,
            "input_whitening": self.whitening,
            "input_coefficients": self.coefficients,
            "input_line": self.line,
        }

    @classmethod
    def load(cls, state: State) -> Self:
        names = tuple(str(state["input_names"]).split(","))
        return cls(
            names=names,
            limits=np.asarray(state["input_limits"]),
            centre=np.asarray(state["input_centre"]),
            whitening=np.asarray(state["input_whitening"]),
            coefficients=np.asarray(state["input_coefficients"]),
            line=np.asarray(state.get("input_line", _default_line(names))),  # model format 1 has none
        )
