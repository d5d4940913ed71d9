"""Weights that give both classes one energy spectrum.

The chance that an event of some energy is nuclear is fitted as a logistic spline, and each event is weighted
by the chance of the other class. Such overlap weights are bounded, and they equalise the mean of every
piecewise-linear function on the spline's knots, so no slope survives as it would inside a histogram's bins.

Energy is measured as charge. At equal charge the class with the lower true spectrum has fewer and larger
photoelectrons, which a method can see. The chance is therefore taken where the event's light really lies
on the spectra. That undoes what their slopes cause, and not what pulse shape does to the count.
"""

from dataclasses import dataclass

import numpy as np

_MAX_SEGMENTS = 40
_RIDGE = 1e-3  # keeps the fit finite at energies that only one class has
_MAX_STEPS = 50
_MAX_STEP = 2.0
_MAX_OFFSET = 4.0


@dataclass(frozen=True)
class _Hats:
    """Hat functions on knots with equally many events between them. Each event lies under only two."""

    segment: np.ndarray
    along: np.ndarray  # from 0 at its lower knot to 1
    knots: int

    @classmethod
    def of(cls, energy_kev: np.ndarray, smaller_class: int) -> "_Hats":
        segments = int(np.clip(np.sqrt(smaller_class) / 3, 1, _MAX_SEGMENTS))
        knots = np.unique(np.quantile(np.sort(energy_kev), np.linspace(0, 1, segments + 1)))
        place, count = np.interp(energy_kev, knots, np.arange(len(knots))), max(len(knots), 2)
        segment = np.minimum(place.astype(np.int64), count - 2)
        return cls(segment, place - segment, count)

    def _by_segment(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.segment, values, self.knots)

    def curve(self, heights: np.ndarray) -> np.ndarray:
        return heights[self.segment] + self.along * np.diff(heights)[self.segment]

    def sums(self, values: np.ndarray) -> np.ndarray:
        upper = self._by_segment(values * self.along)
        return self._by_segment(values) - upper + np.append(0, upper[:-1])

    def products(self, weights: np.ndarray) -> np.ndarray:
        beside = np.diag(self._by_segment(weights * self.along * (1 - self.along))[:-1], 1)
        beside += beside.T
        return np.diag(self.sums(weights) - beside.sum(axis=0)) + beside  # the hats add up to one


@dataclass(frozen=True)
class _Powers:
    """As `_Hats`, for a polynomial."""

    powers: np.ndarray

    def curve(self, coefficients: np.ndarray) -> np.ndarray:
        return self.powers @ coefficients

    def sums(self, values: np.ndarray) -> np.ndarray:
        return values @ self.powers

    def products(self, weights: np.ndarray) -> np.ndarray:
        return (self.powers.T * weights) @ self.powers


def _curvature(basis: _Hats | _Powers, chance: np.ndarray) -> np.ndarray:
    products = basis.products(chance * (1 - chance))
    return products + _RIDGE * np.eye(len(products))


def _chance(basis: _Hats | _Powers, nuclear: np.ndarray, offset: np.ndarray | float) -> np.ndarray:
    log_odds = np.zeros_like(basis.sums(nuclear), float)
    for _ in range(_MAX_STEPS):
        chance = 0.5 * (1 + np.tanh((basis.curve(log_odds) + offset) / 2))
        step = np.linalg.solve(_curvature(basis, chance), basis.sums(nuclear - chance) - _RIDGE * log_odds)
        largest = np.abs(step).max()
        if largest < 1e-9:
            break
        log_odds += step * min(1, _MAX_STEP / largest)
    return np.clip(chance, 1e-12, 1 - 1e-12)


def _gain_offset(energy_kev: np.ndarray, nuclear: np.ndarray, log_gain: np.ndarray) -> np.ndarray:
    """How far the log-odds move from the measured charge to the light behind it."""
    place = np.log(np.maximum(energy_kev, 1e-3 * np.abs(energy_kev).max()))
    place -= place.mean()
    powers = np.vander(place, 3, increasing=True)
    chance = _chance(_Powers(powers), nuclear, 0.0)
    _, slope, bend = np.linalg.lstsq(powers, np.log(chance / (1 - chance)))[0]
    # Only the scatter within a class is gain noise; its mean may differ with the pulse's shape.
    usual = np.column_stack([nuclear, powers[:, :2]])
    scatter = log_gain - usual @ np.linalg.lstsq(usual, log_gain)[0]
    return np.clip(-(slope + 2 * bend * place) * scatter, -_MAX_OFFSET, _MAX_OFFSET)


@dataclass(frozen=True)
class EnergyMatching:
    """The fit behind the weights, for events of both classes."""

    nuclear: np.ndarray
    basis: _Hats
    chance: np.ndarray  # of being nuclear, at each event's energy

    @classmethod
    def fit(
        cls, energy_kev: np.ndarray, labels: np.ndarray, log_gain: np.ndarray | None = None
    ) -> "EnergyMatching":
        nuclear = labels == 1
        energy_kev = np.asarray(energy_kev, float)
        basis = _Hats.of(energy_kev, min(nuclear.sum(), (~nuclear).sum()))
        offset = (
            _gain_offset(energy_kev, nuclear, log_gain) if log_gain is not None and log_gain.any() else 0.0
        )
        return cls(nuclear, basis, _chance(basis, nuclear, offset))

    @property
    def weights(self) -> np.ndarray:
        """Positive, with mean one in each class."""
        weights = np.abs(self.nuclear - self.chance)
        return weights / np.where(self.nuclear, weights[self.nuclear].mean(), weights[~self.nuclear].mean())

    @property
    def shared_events(self) -> float:
        """The sum of either class's weights before scaling; half a class if both are equal in every way."""
        return float((self.chance * (1 - self.chance)).sum())

    @property
    def overlap(self) -> float:
        """1 for equal spectra, and 0 for spectra with no energy in common."""
        return self.shared_events / float(len(self.nuclear) * self.nuclear.var())

    def with_fitted_weights(self, influence: np.ndarray) -> np.ndarray:
        """Each event's influence on a weighted figure, once its pull on everyone's weights is added."""
        log_weight_slope = np.where(self.nuclear, -self.chance, 1 - self.chance)
        gradient = self.basis.sums(influence * log_weight_slope)
        pull = self.basis.curve(np.linalg.solve(_curvature(self.basis, self.chance), gradient))
        return influence + pull * (self.nuclear - self.chance)


def energy_matching_weights(energy_kev: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """A positive weight per event, with mean one in each class. All are one if a class is missing."""
    if np.all(labels == 1) or np.all(labels != 1):
        return np.ones(len(labels))
    return EnergyMatching.fit(energy_kev, labels).weights
