"""From the cells of a pulse to its residual: how it differs from the mean pulse of its energy.

These are equations 1 to 3 of docs/cnn.md. Cells are (events, PMTs, sums, cells), from `pulses.cells`.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from naipsd.pulses.cells import CLEAR, PLAIN

# All of these are choices. Stored networks rest on the first four.
_KNOTS = 5  # in the logarithm of energy
_LOWEST_KEV = 0.01  # keeps that logarithm finite
_LEAST_TOTAL = 1e-6  # a sum with a smaller total is taken as empty
_MOST_SPREADS = 8.0  # so that one wild cell cannot swamp the layers
_SPREAD_FLOOR = 0.2  # of the widest cell's, so that a cell that is nearly always empty is not magnified
_END_FRACTION = 0.005  # of the training events, below the range of energy and above it
_LEAST_LOG_RANGE = 0.01
_TINY = 1e-6  # keeps a division by zero away


def _fractions(cells: np.ndarray) -> np.ndarray:
    """Each kind of sum over its total, so that neither the gain nor the number of peaks shows."""
    totals = cells.sum(axis=3, keepdims=True).sum(axis=1, keepdims=True)
    totals[:, :, PLAIN] = totals[:, :, CLEAR]  # the plain total has all of the baseline's error
    return cells / np.where(totals > _LEAST_TOTAL, totals, np.float32(np.inf))


def _scaled_energy(energy_kev: np.ndarray, log_range: np.ndarray) -> np.ndarray:
    """The logarithm of the energy, from -1 at the low end of the range to 1 at the high end."""
    log_energy = np.log(np.maximum(energy_kev, _LOWEST_KEV))
    return np.interp(log_energy, log_range, [-1, 1]).astype(np.float32)


def _knot_weights(scaled_energy: np.ndarray) -> np.ndarray:
    """(events, knots): the weights of linear interpolation."""
    position = (_KNOTS - 1) * (scaled_energy[:, None] + 1) / 2
    return np.maximum(1 - np.abs(position - np.arange(_KNOTS)), 0).astype(np.float32)


def _interpolate(knot_weights: np.ndarray, by_knot: np.ndarray) -> np.ndarray:
    """One product for each event, so that it is rounded alike in any batch."""
    flat = knot_weights[:, None] @ by_knot.reshape(_KNOTS, -1)
    return flat.reshape(len(knot_weights), *by_knot.shape[1:])


def _log_range(energy_kev: np.ndarray) -> np.ndarray:
    if len(energy_kev) == 0:
        return np.array([0, _LEAST_LOG_RANGE])
    range_kev = np.quantile(energy_kev, [_END_FRACTION, 1 - _END_FRACTION])
    low, high = np.log(range_kev.clip(_LOWEST_KEV))
    return np.array([low, max(high, low + _LEAST_LOG_RANGE)])


@dataclass(frozen=True)
class Scaling:
    """The mean pulse and its spread against energy. The names of the fields are keys of a stored model."""

    log_range: np.ndarray  # of the energies in keV; outside it the nearest is used
    mean: np.ndarray  # (knots, PMTs, sums, cells): midway between the classes
    spread: np.ndarray  # likewise: the standard deviation about that mean, with a floor

    @classmethod
    def fit(cls, cells: np.ndarray, energy_kev: np.ndarray, weights: np.ndarray) -> Self:
        """A linear spline in energy, by weighted least squares (docs/cnn.md, equation 3).

        `weights` give both classes one spectrum and one total, and average one.
        """
        log_range = _log_range(energy_kev)
        knot_weights = _knot_weights(_scaled_energy(energy_kev, log_range))
        fractions = _fractions(cells)

        weighted = (knot_weights.T * weights).astype(np.float32)
        # Neighbouring knots are tied a little, so that one without events follows the others.
        steps = np.diff(np.eye(_KNOTS), axis=0)
        inverse = np.linalg.pinv(weighted @ knot_weights + steps.T @ steps)
        mean = np.tensordot(inverse, np.tensordot(weighted, fractions, 1), 1).astype(np.float32)

        squared_residuals = (fractions - _interpolate(knot_weights, mean)) ** 2
        nearness = knot_weights.T + np.float32(_TINY)
        nearness /= nearness.sum(axis=1, keepdims=True)
        spread = np.sqrt(np.tensordot(nearness, squared_residuals, 1))
        floor = _SPREAD_FLOOR * spread.max(axis=(1, 3), keepdims=True)
        return cls(log_range, mean, np.maximum(np.hypot(spread, floor), _TINY))

    def residuals(self, cells: np.ndarray, energy_kev: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals, in fractions of the light; and the scaled energies."""
        scaled_energy = _scaled_energy(energy_kev, self.log_range)
        mean = _interpolate(_knot_weights(scaled_energy), self.mean)
        return _fractions(cells) - mean, scaled_energy

    def standardised(self, residuals: np.ndarray, scaled_energy: np.ndarray) -> np.ndarray:
        """The residuals over their spread."""
        spread = _interpolate(_knot_weights(scaled_energy), self.spread)
        return (residuals / spread).clip(-_MOST_SPREADS, _MOST_SPREADS)
