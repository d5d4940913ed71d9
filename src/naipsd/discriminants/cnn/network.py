"""The network's inputs and layers, in array operations that NumPy and JAX share."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any, Self

import numpy as np

from naipsd.pulses.cells import CELLS, CLEAR, PLAIN, SUMS

Weights = dict[str, Any]  # by layer: arrays of NumPy, or of JAX while it trains

# Stored networks rest on all of these.
_KNOTS = 5  # in the logarithm of energy
_TAPS, _STRIDE = 3, 2
_MODES = 20  # cosines in time, through which the pulse and the filters are read
_SMOOTH_MODES = 2.0
_UNITS = 8
_POWERS = 3  # of the energy
_DEEP_SCALE = 2.0  # lets the hidden units pay for their two layers of weights
_FIRST_GROWTH = 0.7  # of the score with energy: about the square root over a factor of 20
_LOWEST_KEV = 0.01
_SPREAD_FLOOR = 0.2  # of the widest cell's: a cell that is nearly always empty is not blown up
_MOST_SPREADS = 8.0


def _shares(cells: np.ndarray) -> np.ndarray:
    """Each kind of sum over its own total, so that neither the gain nor the number of peaks shows."""
    totals = cells.sum(axis=3, keepdims=True).sum(axis=1, keepdims=True)
    totals[:, :, PLAIN] = totals[:, :, CLEAR]  # the plain total has all of the baseline's error
    return cells / np.where(totals > 1e-6, totals, np.float32(np.inf))


def _hats(place: np.ndarray) -> np.ndarray:
    """(events, knots), for places from -1 to 1."""
    knot = (_KNOTS - 1) * (place[:, None] + 1) / 2
    return np.maximum(1 - np.abs(knot - np.arange(_KNOTS)), 0).astype(np.float32)


def _at(hats: np.ndarray, by_knot: np.ndarray) -> np.ndarray:
    return (hats[:, None] @ by_knot.reshape(_KNOTS, -1)).reshape(len(hats), *by_knot.shape[1:])


def _place(energy_kev: np.ndarray, log_range: np.ndarray) -> np.ndarray:
    return np.interp(np.log(np.maximum(energy_kev, _LOWEST_KEV)), log_range, [-1, 1]).astype(np.float32)


@dataclass(frozen=True)
class Scaling:
    """Turns a pulse into its departure from the one midway between the classes at its energy."""

    log_range: np.ndarray  # of the energies in keV; outside it the nearest is used
    mean: np.ndarray  # (knots, PMTs, sums, cells)
    spread: np.ndarray

    @classmethod
    def fit(cls, cells: np.ndarray, energy_kev: np.ndarray, weight: np.ndarray) -> Self:
        """`weight` gives both classes one spectrum and one total, and averages one."""
        low, high = (
            np.log(np.quantile(energy_kev, [0.005, 0.995]).clip(_LOWEST_KEV)) if len(cells) else (0, 0)
        )
        log_range = np.array([low, max(high, low + 0.01)])
        hats, shares = _hats(_place(energy_kev, log_range)), _shares(cells)
        weighted = (hats.T * weight).astype(np.float32)
        # Neighbouring knots are tied a little, so that one without events follows the others.
        steps = np.diff(np.eye(_KNOTS), axis=0)
        inverse = np.linalg.pinv(weighted @ hats + steps.T @ steps)
        mean = np.tensordot(inverse, np.tensordot(weighted, shares, 1), 1).astype(np.float32)
        near = hats.T + np.float32(1e-6)
        spread = np.sqrt(np.tensordot(near / near.sum(axis=1)[:, None], (shares - _at(hats, mean)) ** 2, 1))
        floor = _SPREAD_FLOOR * spread.max(axis=(1, 3), keepdims=True)
        return cls(log_range, mean, np.maximum(np.hypot(spread, floor), 1e-6))

    def departures(self, cells: np.ndarray, energy_kev: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In shares of the light; and the energies, from -1 to 1."""
        place = _place(energy_kev, self.log_range)
        return _shares(cells) - _at(_hats(place), self.mean), place

    def in_spreads(self, departures: np.ndarray, place: np.ndarray) -> np.ndarray:
        return (departures / _at(_hats(place), self.spread)).clip(-_MOST_SPREADS, _MOST_SPREADS)


def _cosines(cells: int) -> np.ndarray:
    """(cells, modes). The quick ones are faint, so training finds a smooth weighting first."""
    modes = np.arange(_MODES)
    waves = np.cos(np.pi * np.outer(np.arange(cells) + 0.5, modes) / cells)
    return (waves / np.hypot(1, modes / _SMOOTH_MODES) / np.sqrt(cells)).astype(np.float32)


_OF_PULSE, _OF_FILTERS = _cosines(CELLS), _cosines(CELLS // _STRIDE)


def first_weights(filters: int, rng: np.random.Generator) -> Weights:
    """Random filters, of which the score at first takes no notice: it is the linear path's."""

    def drawn(inputs: int, outputs: int) -> np.ndarray:
        return rng.normal(0, inputs**-0.5, (inputs, outputs))

    weights = {
        "first": drawn(_TAPS * SUMS, filters).T,
        "first_bias": np.zeros((filters, 1)),
        "second": drawn(_TAPS * filters, filters).T,
        "second_bias": np.zeros((filters, 1)),
        "mix": np.eye(SUMS),
        "linear": np.zeros(_POWERS),
        "dense": drawn(_MODES * (SUMS + filters) + 1, _UNITS),
        "dense_bias": np.zeros((_POWERS, _UNITS)),
        "out": np.zeros((_UNITS, _POWERS)),
        "offset": np.zeros(_POWERS),
        "growth": np.zeros(_POWERS - 1),
    }
    return {name: np.ascontiguousarray(values, np.float32) for name, values in weights.items()}


def _convolved(xp: ModuleType, signal: Any, kernel: Any, bias: Any, stride: int) -> Any:
    """Along the last axis, with zeros beyond its ends, and rectified."""
    padded = xp.pad(signal, [(0, 0)] * (signal.ndim - 1) + [(_TAPS // 2, _TAPS // 2)])
    taps = [padded[..., tap : tap + signal.shape[-1] : stride] for tap in range(_TAPS)]
    return xp.maximum(kernel @ xp.concatenate(taps, axis=-2) + bias, 0)


def log_odds(xp: ModuleType, weights: Weights, pulses: Any, energy: Any, linear: Any) -> Any:
    """Of a nuclear recoil. Products are taken event by event, so NumPy rounds alike in any batch."""
    events, pmts = pulses.shape[:2]
    powers = xp.stack([xp.ones_like(energy), 0.5 * energy, 0.3 * (energy**2 - 0.4)], axis=-1)[:, None]
    summed = (weights["mix"] @ (pulses.sum(axis=1) @ _OF_PULSE) / pmts**0.5).reshape(events, 1, -1)
    filtered = _convolved(xp, pulses, weights["first"], weights["first_bias"], 1).sum(axis=1) / pmts
    filtered = _convolved(xp, filtered, weights["second"], weights["second_bias"], _STRIDE)
    linear = linear[:, None, None]
    found = xp.concatenate([summed, (filtered @ _OF_FILTERS).reshape(events, 1, -1), linear], axis=-1)
    hidden = xp.maximum(found @ weights["dense"] + powers @ weights["dense_bias"], 0)
    by_power = _DEEP_SCALE * hidden @ weights["out"] + weights["offset"]
    growth = _FIRST_GROWTH * energy + 2 * (powers[:, 0, 1:] * weights["growth"]).sum(axis=-1)
    by_power = by_power * xp.exp(growth)[:, None, None] + linear * weights["linear"]
    return linear[:, 0, 0] + (by_power * powers).sum(axis=(1, 2))
