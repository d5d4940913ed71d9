"""A support vector machine with a Gaussian kernel, on the other methods' scores and the shape variables.

The kernel is expanded on a fixed number of training events, the landmarks (Nyström's method). The cost is
then linear in the number of events. See docs/discriminants.md, equations 17 and 18.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.discriminants.protocol import State
from naipsd.discriminants.stacking import (
    Inputs,
    has_both_classes,
    log_odds_line,
    raises_auc,
    supported_variance,
    training_weights,
)
from naipsd.pulses.containers import Pulses
from naipsd.settings.further_methods import Svm

# Where the classes overlap, the squared hinge loss is least at half the log-odds, and in log-odds it curves
# twice as much as the cross-entropy. A prior variance v of log-odds is v/4 for the machine, and so C = v/8.
_PENALTY_PER_VARIANCE = 1 / 8

# The rest are choices.
_SMALLEST_SLOPE = 0.25  # on the starting score: half of the expected 1/2. A smaller one is taken for noise.
_START_MAGNIFICATION = 10.0  # so that the penalty hardly acts on the starting score or the intercept
_SMALLEST_EIGENVALUE = 1e-6  # of the landmarks' kernel matrix; the directions below it are dropped
# In a squared distance. The first feature is the best score, and the rest hold only what that leaves out.
_LATER_FEATURE_WEIGHT = 0.25


def _gaussian_kernel(features: np.ndarray, landmarks: np.ndarray, width: float) -> np.ndarray:
    """The kernel (docs/discriminants.md, equation 17), as (events, landmarks)."""
    distance2 = np.zeros((len(features), len(landmarks)))
    for index in range(features.shape[1]):
        weight = 1.0 if index == 0 else _LATER_FEATURE_WEIGHT
        distance2 += np.subtract.outer(features[:, index], landmarks[:, index]) ** 2 * weight
    return np.exp(-distance2 / (2 * width**2))


@kernel
def _add_expansion(
    features: np.ndarray, landmarks: np.ndarray, coefficients: np.ndarray, width: float, scores: np.ndarray
) -> None:
    """Adds `_gaussian_kernel(features, landmarks, width) @ coefficients` to `scores`, event by event."""
    for event in range(len(scores)):
        total = 0.0
        for landmark in range(len(landmarks)):
            distance2 = 0.0
            for index in range(features.shape[1]):
                weight = 1.0 if index == 0 else _LATER_FEATURE_WEIGHT
                apart = features[event, index] - landmarks[landmark, index]
                distance2 += apart * apart * weight
            total += np.exp(-distance2 / (2 * width * width)) * coefficients[landmark]
        scores[event] += total


def _nystrom_projection(landmarks: np.ndarray, width: float) -> np.ndarray:
    """The matrix that turns kernel values into coordinates whose dot products approximate the kernel."""
    eigenvalues, eigenvectors = np.linalg.eigh(_gaussian_kernel(landmarks, landmarks, width))
    kept = eigenvalues > _SMALLEST_EIGENVALUE
    return eigenvectors[:, kept] / np.sqrt(eigenvalues[kept])


def _first_of_each_class(rows: np.ndarray, labels: np.ndarray, most: int) -> np.ndarray:
    nuclear = labels[rows] == 1
    return np.concatenate([rows[~nuclear][:most], rows[nuclear][:most]])


def _fit_hyperplane(
    start: np.ndarray, coordinates: np.ndarray, labels: np.ndarray, weights: np.ndarray, penalty: float
) -> np.ndarray:
    """The coefficients of `coordinates` (docs/discriminants.md, equation 18), where `start` has one."""
    from sklearn.svm import LinearSVC

    machine = LinearSVC(
        C=penalty, dual=False, intercept_scaling=_START_MAGNIFICATION, tol=1e-4, random_state=0
    )
    design = np.column_stack([start * _START_MAGNIFICATION, coordinates])
    machine.fit(design, labels == 1, sample_weight=weights)
    start_slope = machine.coef_[0, 0] * _START_MAGNIFICATION
    return machine.coef_[0, 1:] / max(start_slope, _SMALLEST_SLOPE)


@dataclass(frozen=True)
class SupportVectorMachine:
    """The score is the decision function, scaled to log-odds so that the folds' scores can be pooled."""

    inputs: Inputs
    landmarks: np.ndarray  # (landmarks, features)
    coefficients: np.ndarray  # (landmarks,)
    width: float  # of the kernel
    centre: float  # subtracted from every score

    @classmethod
    def fit(cls, pulses: Pulses, labels: np.ndarray, settings: Svm) -> Self:
        weights = training_weights(pulses.energy_kev, labels)
        inputs = Inputs.fit(pulses, labels, weights)
        start, features = inputs(pulses)
        n_features = features.shape[1]
        rms_distance = float(np.sqrt(1 + _LATER_FEATURE_WEIGHT * (n_features - 1)))  # from the mean event
        width = settings.kernel_width * rms_distance
        uncorrected = cls(inputs, np.zeros((1, n_features)), np.zeros(1), width, 0.0)
        if not has_both_classes(labels):
            return uncorrected

        shuffled = np.random.default_rng(0).permutation(len(labels))
        landmarks = features[shuffled[: settings.landmarks]]
        rows = _first_of_each_class(shuffled, labels, settings.max_events)
        if len(rows) == len(labels):
            weights = weights[rows]
        else:
            weights = training_weights(pulses.energy_kev[rows], labels[rows])
        start = start[rows]
        labels = labels[rows]

        projection = _nystrom_projection(landmarks, width)
        coordinates = _gaussian_kernel(features[rows], landmarks, width) @ projection
        mean_coordinates = np.average(coordinates, axis=0, weights=weights)
        coordinates -= mean_coordinates

        penalty = settings.penalty
        if penalty is None:
            penalty = _PENALTY_PER_VARIANCE * supported_variance(coordinates, start, labels, weights)
        if penalty == 0:
            return uncorrected
        hyperplane = _fit_hyperplane(start, coordinates, labels, weights, penalty)
        corrected = start + coordinates @ hyperplane
        if not raises_auc(corrected, start, labels, weights):
            return uncorrected

        offset, slope = log_odds_line(corrected, labels, weights, trusted=True)
        hyperplane *= slope
        return cls(
            inputs=replace(inputs, line=slope * inputs.line, coefficients=slope * inputs.coefficients),
            landmarks=landmarks,
            coefficients=projection @ hyperplane,
            width=width,
            centre=float(mean_coordinates @ hyperplane - offset),
        )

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
            inputs=Inputs.load(state),
            landmarks=np.asarray(state["landmarks"]),
            coefficients=np.asarray(state["coefficients"]),
            width=np.asarray(state["width"]).item(),
            centre=np.asarray(state["centre"]).item(),
        )
