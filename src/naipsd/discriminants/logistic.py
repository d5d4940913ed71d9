"""Weighted logistic regression with a ridge penalty (docs/discriminants.md, equations 1 and 2).

scikit-learn's `LogisticRegression` gives the same coefficients, and a test holds the two together. It is not
used because it has no offset, no penalty per coefficient, and no information matrix.
"""

from dataclasses import dataclass

import numpy as np

# A choice: Newton's method needs about ten steps, and about twenty where the classes do not overlap.
_MAX_STEPS = 100
# A choice: the fit ends when the next step is shorter than this, in standard errors of the coefficients.
_TOLERANCE = 1e-9
# A loss that rises by less than this fraction has only been rounded differently.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class LogisticFit:
    """The minimum of the penalised loss."""

    coefficients: np.ndarray  # (columns,)
    probability: np.ndarray  # (events,): the fitted probability that each label is true
    information: np.ndarray  # (columns, columns): the Hessian of the loss, with the penalty
    loss: float  # the weighted negative log-likelihood, with the penalty


def sigmoid(log_odds: np.ndarray) -> np.ndarray:
    """The probability 1 / (1 + exp(-log_odds)), in a form that cannot overflow."""
    return 0.5 * (1 + np.tanh(log_odds / 2))


def cross_entropy(log_odds: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Each event's negative log-likelihood. `labels` are booleans, or 0 and 1."""
    against_label = np.where(labels, -log_odds, log_odds)
    return np.maximum(against_label, 0) + np.log1p(np.exp(-np.abs(against_label)))


def score_and_information(
    design: np.ndarray, labels: np.ndarray, probability: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient of the log-likelihood and the Fisher information, both without the penalty."""
    gradient = design.T @ (weights * (labels - probability))
    variance = weights * probability * (1 - probability)
    information = (design.T * variance) @ design
    return gradient, information


def fit_logistic(
    design: np.ndarray,
    labels: np.ndarray,
    *,
    ridge: np.ndarray | float,
    weights: np.ndarray | None = None,
    offset: np.ndarray | float = 0.0,
) -> LogisticFit:
    """The penalised maximum-likelihood estimate (docs/discriminants.md, equation 1), by Newton's method.

    The log-odds of a true label are `offset + design @ coefficients`, where `design` is (events, columns).
    No intercept is added: give a column of ones for it. `labels` are booleans, or 0 and 1. The penalty is
    `sum(ridge * coefficients**2) / 2`, where `ridge` is positive and is one number or one for each column.
    """
    events, columns = design.shape
    event_weights = np.ones(events) if weights is None else weights
    penalty = np.broadcast_to(ridge, columns)

    def log_odds_and_loss(coefficients: np.ndarray) -> tuple[np.ndarray, float]:
        log_odds = offset + design @ coefficients
        loss = event_weights @ cross_entropy(log_odds, labels) + penalty @ coefficients**2 / 2
        return log_odds, float(loss)

    coefficients = np.zeros(columns)
    log_odds, loss = log_odds_and_loss(coefficients)
    for steps_taken in range(_MAX_STEPS + 1):
        probability = sigmoid(log_odds)
        gradient, information = score_and_information(design, labels, probability, event_weights)
        gradient = gradient - penalty * coefficients
        information = information + np.diag(penalty)
        step = np.linalg.solve(information, gradient)
        if step @ gradient < _TOLERANCE**2 or steps_taken == _MAX_STEPS:
            break

        # Far from the minimum a full step can overshoot, so it is halved until the loss does not rise.
        highest_loss = loss * (1 + _ROUNDING)
        log_odds, loss = log_odds_and_loss(coefficients + step)
        while loss > highest_loss:
            step = step / 2
            log_odds, loss = log_odds_and_loss(coefficients + step)
        coefficients = coefficients + step
    return LogisticFit(coefficients, probability, information, loss)
