"""What the SVM and the BDT share: a linear score to start from, and inputs that are independent of it.

A classifier that had to learn a log-likelihood ratio again from a few hundred events would lose more than it
could gain, so both start from the best of the other methods' scores and only add a correction to it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.discriminants.matching import energy_matching_weights
from naipsd.discriminants.protocol import State
from naipsd.discriminants.ranks import pairs_in_order
from naipsd.pulses.containers import Pulses

_PREFERRED = "photon"
_SCORES = (_PREFERRED, "lnmt", "llr", "cnn")
_ARRAYS = ("limits", "centre", "whitening", "coefficients")
_OUTLIER_SHARE = 0.002
_PRIOR_VARIANCES = np.geomspace(1e-4, 10, 26)
_MIN_LOG_EVIDENCE = 1.5
_SMALLEST_VARIANCE = 1e-3  # of an input's own: a direction with less is rounding, and is not blown up
_NEWTON_STEPS, _CONVERGED = 12, 1e-8
_LINE_VARIANCE = 100.0  # of a log-odds line through a standardised score: it only keeps the line finite
_MISFIT_CHI2 = 12.0  # for two degrees of freedom; a true log-likelihood ratio exceeds it once in 400
# In out-of-fold scores each pair of events meets twice, once on each side of the training. That doubles the
# variance of a chance correlation with the labels, so an event counts as half.
_EVENT_WORTH = 0.5


def training_weights(energy_kev: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Both classes get one spectrum and one total, and the sum is what the events are worth as evidence."""
    nuclear = labels == 1
    if not has_both_classes(labels):
        return np.ones(len(labels))
    weights = energy_matching_weights(energy_kev, labels) / np.where(nuclear, nuclear.sum(), (~nuclear).sum())
    return _EVENT_WORTH * weights * weights.sum() / (weights @ weights)


def has_both_classes(labels: np.ndarray) -> bool:
    return 0 < int(np.count_nonzero(labels == 1)) < len(labels)


@kernel
def _add_products(columns: np.ndarray, coefficients: np.ndarray, total: np.ndarray) -> None:
    for row in range(len(columns)):
        for column in range(len(coefficients)):
            for place in range(total.shape[1]):
                total[row, place] += columns[row, column] * coefficients[column, place]


def combine(columns: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """`columns @ coefficients`, but with a rounding that does not depend on the other rows."""
    if columns.shape[1] != len(coefficients):
        raise ValueError(f"{columns.shape[1]} columns have {len(coefficients)} coefficients")
    table = np.ascontiguousarray(coefficients if coefficients.ndim == 2 else coefficients[:, None], float)
    total = np.zeros((len(columns), table.shape[1]))
    _add_products(np.ascontiguousarray(columns, float), table, total)
    return total if coefficients.ndim == 2 else total[:, 0]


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
            value, low, high = values[row, event], limits[0, row], limits[1, row]
            value = (low if value < low else high if value > high else value) - centre[row]
            for feature in range(len(coefficients)):
                features[event, feature] += value * whitening[row, feature]
        correction = 0.0
        for feature in range(len(coefficients)):
            correction += features[event, feature] * coefficients[feature]
        start[event] = line[0] + line[1] * values[0, event] + correction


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
    return np.linalg.inv(np.linalg.cholesky(covariance + np.diag(floor))).T.copy()


def _regression(
    columns: np.ndarray, start: np.ndarray, labels: np.ndarray, weights: np.ndarray, variance: float
) -> np.ndarray:
    """Coefficients of a logistic regression on top of `start`, with this prior variance."""
    coefficients = np.zeros(columns.shape[1])
    for _ in range(_NEWTON_STEPS if variance else 0):
        gradient, information = _logistic_slopes(columns, start + columns @ coefficients, labels, weights)
        step = np.linalg.solve(
            information + np.eye(len(gradient)) / variance, gradient - coefficients / variance
        )
        coefficients += step / max(1.0, np.linalg.norm(step) / 2)
        if np.abs(step).max() < _CONVERGED:
            break
    return coefficients


def helps(corrected: np.ndarray, start: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> bool:
    """Whether a correction orders the training events better. A better likelihood does not ensure it."""
    if np.array_equal(corrected, start):
        return False
    return pairs_in_order(corrected, labels == 1, weights)[0] > pairs_in_order(start, labels == 1, weights)[0]


def _best_score(scores: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> int:
    """The first column, unless another, taken either way up, is better by more than the error."""
    aucs = [pairs_in_order(column, labels == 1, weights) for column in scores.T]
    first, of_first = aucs[0]
    best = int(np.argmax([abs(auc - 0.5) for auc, _ in aucs]))
    auc, influence = aucs[best] if aucs[best][0] >= 0.5 else (1 - aucs[best][0], -aucs[best][1])
    error = min(np.linalg.norm(influence - of_first), np.linalg.norm(of_first))
    return best if auc - first > error else 0


def log_odds_line(score: np.ndarray, labels: np.ndarray, weights: np.ndarray, *, trusted: bool) -> np.ndarray:
    """The offset and slope that make a score log-odds. A `trusted` one is left alone unless it is off."""
    centre, spread = score.mean(), score.std()
    if spread <= 1e-10 * abs(centre):
        return np.array([0.0, float(trusted)])
    columns = np.column_stack([np.ones(len(score)), (score - centre) / spread])
    offset, slope = _regression(columns, np.zeros(len(score)), labels, weights, _LINE_VARIANCE)
    line = np.array([offset - slope * centre / spread, slope / spread])
    sign = np.where(labels == 1, -1, 1)
    misfit = np.logaddexp(0, sign * score) - np.logaddexp(0, sign * (line[0] + line[1] * score))
    return np.array([0.0, 1.0]) if trusted and 2 * weights @ misfit < _MISFIT_CHI2 else line


@dataclass(frozen=True)
class Inputs:
    """The map from `Pulses.variables` to the starting score and to uncorrelated features."""

    names: tuple[str, ...]  # the methods' scores first, and of them the one to start from
    limits: np.ndarray  # (2, inputs)
    centre: np.ndarray
    whitening: np.ndarray  # (inputs, features)
    coefficients: np.ndarray  # of the features, added to the line
    line: np.ndarray  # offset and slope that turn the first input into log-odds

    @classmethod
    def fit(cls, pulses: Pulses, labels: np.ndarray, weights: np.ndarray) -> Self:
        scores = [name for name in _SCORES if name in pulses.variables]
        shapes = sorted(set(pulses.variables) - set(scores))
        zeros = np.zeros(len(scores) + len(shapes))
        if not has_both_classes(labels):
            names = (*scores, *shapes)
            return cls(names, np.stack([zeros, zeros]), zeros, np.diag(zeros), zeros, _as_it_is(names))
        if scores:
            scores.insert(0, scores.pop(_best_score(_columns(pulses, scores), labels, weights)))
        names = (*scores, *shapes)
        values = _columns(pulses, names)
        limits = np.quantile(values, [_OUTLIER_SHARE, 1 - _OUTLIER_SHARE], axis=0)
        values = np.clip(values, *limits)
        centre = np.average(values, axis=0, weights=weights)
        line = log_odds_line(values[:, 0], labels, weights, trusted=names[0] == _PREFERRED)
        plain = cls(names, limits, centre, _whitening(values - centre, weights), zeros, line)

        start, features = plain(pulses)
        of_scores = features[:, : len(scores)]
        variance = supported_variance(of_scores, start, labels, weights)
        coefficients = _regression(of_scores, start, labels, weights, variance)
        if not helps(start + of_scores @ coefficients, start, labels, weights):
            return plain
        return replace(plain, coefficients=np.concatenate([coefficients, zeros[len(scores) :]]))

    def __call__(self, pulses: Pulses) -> tuple[np.ndarray, np.ndarray]:
        """The starting score, a log-likelihood ratio; and the features, (events, features)."""
        values = np.concatenate([pulses.variables[name] for name in self.names], dtype=float)
        values = values.reshape(len(self.names), len(pulses))
        start, features = np.empty(values.shape[1]), np.zeros((values.shape[1], len(self.coefficients)))
        _map_inputs(
            values, self.limits, self.centre, self.whitening, self.coefficients, self.line, start, features
        )
        return start, features

    def save(self) -> State:
        arrays = {f"input_{name}": getattr(self, name) for name in (*_ARRAYS, "line")}
        return {"input_names": ",".join(self.names), **arrays}

    @classmethod
    def load(cls, state: State) -> Self:
        names = tuple(str(state["input_names"]).split(","))
        limits, centre, whitening, coefficients = (np.asarray(state[f"input_{name}"]) for name in _ARRAYS)
        line = np.asarray(state.get("input_line", _as_it_is(names)))  # a model of version 1 has none
        return cls(names, limits, centre, whitening, coefficients, line)


def _columns(pulses: Pulses, names: Sequence[str]) -> np.ndarray:
    return np.stack([pulses.variables[name] for name in names], axis=1, dtype=float)


def _as_it_is(names: Sequence[str]) -> np.ndarray:
    """The line that starts from the photon score unchanged, or from nothing if there is none."""
    return np.array([0.0, float(names[0] == _PREFERRED)])
