"""Overlap weights, which give both classes one energy spectrum (docs/evaluation.md, "Energy matching").

The probability that an event of some energy is nuclear, its propensity score, is fitted by a logistic
regression on a linear spline. Each event is weighted by the probability of the other class. These weights are
bounded, and they equalise the classes' means of every linear spline on the same knots. So no slope survives,
as it would inside the bins of a histogram.

Energy is measured as charge. At equal charge, the class with the lower true spectrum has fewer and larger
photoelectrons, which a method can see. The probability is therefore taken at the energy that the event's
count of photoelectrons suggests. That undoes what the slopes of the spectra cause. It does not undo what
pulse shape does to the count.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from naipsd.discriminants.logistic import fit_logistic

# All of these are choices.
_MAX_SEGMENTS = 40
_RIDGE = 1e-3  # keeps the fit finite at energies that only one class has
_MAX_OFFSET = 4.0  # in log-odds, so that one event with a wild gain cannot dominate
_LEAST_PROBABILITY = 1e-12  # keeps every weight positive
_LOWEST_ENERGY_FRACTION = 1e-3  # of the highest energy; it keeps the logarithm finite


def _spline_basis(energy_kev: np.ndarray, smaller_class: int) -> np.ndarray:
    """Linear B-splines as (events, knots), on knots that have equally many events between them."""
    segments = int(np.clip(np.sqrt(smaller_class) / 3, 1, _MAX_SEGMENTS))
    knots_kev = np.unique(np.quantile(energy_kev, np.linspace(0, 1, segments + 1)))
    position = np.interp(energy_kev, knots_kev, np.arange(len(knots_kev)))  # in knots
    knots = max(len(knots_kev), 2)
    lower_knot = np.minimum(position.astype(np.int64), knots - 2)
    along_segment = position - lower_knot

    events = np.arange(len(energy_kev))
    basis = np.zeros((len(energy_kev), knots), order="F")
    basis[events, lower_knot] = 1 - along_segment
    basis[events, lower_knot + 1] = along_segment
    return basis


def _gain_offset(energy_kev: np.ndarray, nuclear: np.ndarray, log_gain: np.ndarray) -> np.ndarray:
    """How far each event's log-odds move between its measured charge and the light behind it."""
    lowest_kev = _LOWEST_ENERGY_FRACTION * np.abs(energy_kev).max()
    log_energy = np.log(np.maximum(energy_kev, lowest_kev))
    log_energy -= log_energy.mean()

    # A parabola gives a smooth slope of the log-odds, which the spline would not.
    powers = np.vander(log_energy, 3, increasing=True)
    _, linear, quadratic = fit_logistic(powers, nuclear, ridge=_RIDGE).coefficients
    slope = linear + 2 * quadratic * log_energy

    # Only the scatter within a class is gain noise. The mean may differ with the pulse's shape and energy.
    trend = np.column_stack([nuclear, powers[:, :2]])
    gain_noise = log_gain - trend @ np.linalg.lstsq(trend, log_gain)[0]
    return np.clip(-slope * gain_noise, -_MAX_OFFSET, _MAX_OFFSET)


@dataclass(frozen=True)
class EnergyMatching:
    """The fit behind the weights, for events of both classes."""

    nuclear: np.ndarray
    basis: np.ndarray  # (events, knots)
    probability: np.ndarray  # of being nuclear, at each event's energy
    information: np.ndarray  # (knots, knots): of the spline's coefficients

    @classmethod
    def fit(cls, energy_kev: np.ndarray, labels: np.ndarray, log_gain: np.ndarray | None = None) -> Self:
        """`log_gain` is that of `Pulses`. Without it, the energies are taken as they are."""
        nuclear = labels == 1
        energy_kev = np.asarray(energy_kev, float)
        basis = _spline_basis(energy_kev, smaller_class=min(nuclear.sum(), (~nuclear).sum()))
        offset: np.ndarray | float = 0.0
        if log_gain is not None and log_gain.any():
            offset = _gain_offset(energy_kev, nuclear, log_gain)
        fit = fit_logistic(basis, nuclear, ridge=_RIDGE, offset=offset)
        probability = np.clip(fit.probability, _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
        return cls(nuclear, basis, probability, fit.information)

    @property
    def weights(self) -> np.ndarray:
        """The overlap weights. They are positive, with a mean of one in each class."""
        weights = np.abs(self.nuclear - self.probability)
        class_mean = np.where(self.nuclear, weights[self.nuclear].mean(), weights[~self.nuclear].mean())
        return weights / class_mean

    @property
    def shared_events(self) -> float:
        """The expected sum of either class's weights before scaling: half a class, if both are alike."""
        return float((self.probability * (1 - self.probability)).sum())

    @property
    def overlap(self) -> float:
        """1 for equal spectra, and 0 for spectra with no energy in common."""
        return self.shared_events / float(len(self.nuclear) * self.nuclear.var())

    def with_fitted_weights(self, influence: np.ndarray) -> np.ndarray:
        """Each event's influence on a weighted figure, including what it does through the fitted weights.

        This is the delta method for a two-step estimator. An event moves the spline's coefficients, these
        move every weight, and the weights move the figure.
        """
        log_weight_slope = np.where(self.nuclear, -self.probability, 1 - self.probability)  # in the log-odds
        figure_slope = self.basis.T @ (influence * log_weight_slope)  # in the coefficients
        per_residual = self.basis @ np.linalg.solve(self.information, figure_slope)
        return influence + per_residual * (self.nuclear - self.probability)


def energy_matching_weights(energy_kev: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """A positive weight per event, with a mean of one in each class. All are one if a class is missing."""
    if np.all(labels == 1) or np.all(labels != 1):
        return np.ones(len(labels))
    return EnergyMatching.fit(energy_kev, labels).weights
