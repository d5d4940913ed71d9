"""A support vector machine with a Gaussian kernel, on the other methods' scores and the shape variables.

The kernel is expanded on a fixed number of training events (Nyström's method), so cost is linear in events.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.discriminants.protocol import State
from naipsd.discriminants.stacking import (
    Inputs,
    has_both_classes,
    helps,
    log_odds_line,
    supported_variance,
    training_weights,
)
from naipsd.pulses.containers import Pulses
from naipsd.settings.further_methods import Svm

# The starting score enters magnified, so that the penalty leaves its coefficient free.
_START_MAGNIFIED = 10.0
# The squared hinge loss is least at half the log-odds when classes overlap. That turns a prior variance of
# log-odds into a penalty, and a slope of half this size on the starting score is taken for chance.
_PENALTY_PER_VARIANCE, _SMALLEST_SLOPE = 1 / 8, 0.25
_SMALLEST_EIGENVALUE = 1e-6
# In a squared distance. The first feature is the best score, and the rest hold only what that leaves out.
_OTHERS_WEIGHT = 0.25


def _kernel(features: np.ndarray, landmarks: np.ndarray, width: float) -> np.ndarray:
    squares = np.zeros((len(features), len(landmarks)))
    for index, (of_events, of_landmarks) in enumerate(zip(features.T, landmarks.T, strict=True)):
        squares += np.subtract.outer(of_events, of_landmarks) ** 2 * (_OTHERS_WEIGHT if index else 1.0)
    return np.exp(-squares / (2 * width**2))


@kernel
def _add_expansion(
    features: np.ndarray, landmarks: np.ndarray, coefficients: np.ndarray, width: float, scores: np.ndarray
) -> None:
    """Adds `_kernel(features, landmarks, width) @ coefficients`, event by event."""
    for event in range(len(scores)):
        total = 0.0
        for landmark in range(len(landmarks)):
            square = 0.0
            for index in range(features.shape[1]):
                apart = features[event, index] - landmarks[landmark, index]
                square += apart * apart * (_OTHERS_WEIGHT if index else 1.0)
            total += np.exp(-square / (2 * width * width)) * coefficients[landmark]
        scores[event] += total


@dataclass(frozen=True)
class SupportVectorMachine:
    """Its decision function, scaled to log-odds so that the folds' scores pool."""

    inputs: Inputs
    landmarks: np.ndarray  # (landmarks, features)
    coefficients: np.ndarray
    width: float
    centre: float

    @classmethod
    def fit(cls, pulses: Pulses, labels: np.ndarray, settings: Svm) -> Self:
        weights = training_weights(pulses.energy_kev, labels)
        inputs = Inputs.fit(pulses, labels, weights)
        start, features = inputs(pulses)
        width = settings.kernel_width * float(np.sqrt(1 + _OTHERS_WEIGHT * (features.shape[1] - 1)))
        uncorrected = cls(inputs, np.zeros((1, features.shape[1])), np.zeros(1), width, 0.0)
        if not has_both_classes(labels):
            return uncorrected
        drawn = np.random.default_rng(0).permutation(len(labels))
        landmarks = features[drawn[: settings.landmarks]]
        rows = np.concatenate([drawn[(labels[drawn] == 1) == kind][: settings.max_events] for kind in (0, 1)])
        whole = len(rows) == len(labels)
        start, features, labels = start[rows], features[rows], labels[rows]
        weights = weights[rows] if whole else training_weights(pulses.energy_kev[rows], labels)
        eigenvalues, directions = np.linalg.eigh(_kernel(landmarks, landmarks, width))
        kept = eigenvalues > _SMALLEST_EIGENVALUE
        expansion = directions[:, kept] / np.sqrt(eigenvalues[kept])
        mapped = _kernel(features, landmarks, width) @ expansion
        centre = np.average(mapped, axis=0, weights=weights)
        mapped -= centre
        penalty = settings.penalty or _PENALTY_PER_VARIANCE * supported_variance(
            mapped, start, labels, weights
        )
        if not penalty:
            return uncorrected

        from sklearn.svm import LinearSVC

        machine = LinearSVC(
            C=penalty, dual=False, intercept_scaling=_START_MAGNIFIED, tol=1e-4, random_state=0
        )
        machine.fit(np.column_stack([start * _START_MAGNIFIED, mapped]), labels == 1, sample_weight=weights)
        normal = machine.coef_[0, 1:] / max(machine.coef_[0, 0] * _START_MAGNIFIED, _SMALLEST_SLOPE)
        corrected = start + mapped @ normal
        if not helps(corrected, start, labels, weights):
            return uncorrected
        offset, slope = log_odds_line(corrected, labels, weights, trusted=True)
        inputs = replace(inputs, line=slope * inputs.line, coefficients=slope * inputs.coefficients)
        normal *= slope
        return cls(inputs, landmarks, expansion @ normal, width, float(centre @ normal - offset))

    def score(self, pulses: Pulses) -> np.ndarray:
        scores, features = self.inputs(pulses)
        _add_expansion(features, self.landmarks, self.coefficients, float(self.width), scores)
        return scores - self.centre

    def save(self) -> State:
        return self.inputs.save() | {
            "landmarks": self.landmarks,
            "coefficients": self.coefficients,
            "width": np.array([self.width]),
            "centre": np.array([self.centre]),
        }

    @classmethod
    def load(cls, state: State) -> Self:
        return cls(
            Inputs.load(state),
            np.asarray(state["landmarks"]),
            np.asarray(state["coefficients"]),
            np.asarray(state["width"]).item(),
            np.asarray(state["centre"]).item(),
        )
