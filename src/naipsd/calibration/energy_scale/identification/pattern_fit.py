"""Fitting a whole spectrum from one starting scale.

The spectrum is a sum, with no negative part, of the sources' and the room's templates and of smooth continua.
Their amplitudes come from linear least squares, and the pattern's values from Gauss-Newton steps.
"""

from dataclasses import dataclass

import numpy as np

from naipsd.calibration.energy_scale.identification.outline import Outline
from naipsd.calibration.energy_scale.identification.pattern import (
    FEATURES,
    GAIN,
    LIGHT,
    OFFSET,
    SHAPE_TOLERANCE,
    USUAL_POWER,
    USUAL_WIDTH,
    WIDTH,
    WIDTH_AT_KEV,
    Pattern,
    place,
)
from naipsd.calibration.energy_scale.identification.templates import templates

# No rough template follows a valley to better than this share of the peak beside it.
_VALLEY_TOLERANCE = 0.012
_TAIL = 8.0  # beyond this chi-squared, a price grows only as its logarithm
_WEAK_FEATURE_TAIL = 2.0  # a feature may be missing altogether
# The usual value and the spread of the values from LIGHT to POWER, which have Gaussian prices.
_USUAL = np.array([1.0, 0.01, np.log(USUAL_WIDTH), USUAL_POWER])
_SPREAD = np.array([0.4, 0.025, 0.3, 0.09])
_NARROW_IS_RARER = 1.5  # photoelectron statistics bound the resolution on one side only
# An offset is about this share of the full scale, or this many keV.
_OFFSET_SHARE, _OFFSET_KEV = 0.005, 2.5
# Scattered photons pile up below this energy; above it, a continuum from outside the source only falls.
_HUMPS_BELOW_KEV = 260.0
# Without a price, the highest gains would win by having the most humps to shape a spectrum with.
_HUMP_PRICE = 1.0
# Of a threshold that has to hide a full continuum. With it, a peak's rise speaks for the peak.
_THRESHOLD_PRICE = 6.0


@dataclass(frozen=True)
class Start:
    sources: tuple[str, ...]
    unit_per_kev: float
    offset: float = 0.0
    width: float = USUAL_WIDTH
    is_obvious: bool = False  # then it is followed to the end, however badly it begins


def offset_spread(outline: Outline, unit_per_kev: float) -> float:
    return float(np.hypot(_OFFSET_SHARE * outline.full_scale, _OFFSET_KEV * unit_per_kev))


def _price(pulls: np.ndarray | float, tail: np.ndarray | float = _TAIL) -> float:
    return float(np.sum(tail * np.log1p(pulls**2 / tail)))


def _normal(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distribution and density; computed only near the peaks, which saves most of a fit's time."""
    from scipy.special import ndtr

    near = np.abs(z) < 4.5
    below, density, close = (z > 0).astype(float), np.zeros_like(z), z[near]
    below[near], density[near] = ndtr(close), np.exp(-(close**2) / 2) / np.sqrt(2 * np.pi)
    return below, density


class PatternFit:
    """Goes a few steps at a time, so that a hopeless start can be dropped early."""

    def __init__(self, outline: Outline, start: Start) -> None:
        self._outline, self._templates = outline, templates(start.sources)
        counts, rising, widths = outline.counts, outline.rising, np.diff(outline.edges)
        shapes, humps = outline.continua
        allowed = humps < _HUMPS_BELOW_KEV * start.unit_per_kev
        self._continua, self._is_hump = shapes[:, allowed], humps[allowed] > 0
        self._least_variance = outline.background_variance + (_VALLEY_TOLERANCE * outline.envelope) ** 2 + 0.3
        level = (max(counts[rising], 0) + 1) / widths[rising] * widths[:rising]
        self._hidden_weights = np.sqrt(_THRESHOLD_PRICE / max(rising, 1)) / level
        freedom = self._templates.freedom
        self._usual = np.concatenate([[np.log(start.unit_per_kev), 0], _USUAL, np.zeros(len(freedom))])
        self._spread = np.concatenate([[1, offset_spread(outline, start.unit_per_kev)], _SPREAD, freedom])
        values = self._usual.copy()
        values[[OFFSET, WIDTH]] = start.offset, np.log(start.width)
        self._weights = self._weights_for(counts)
        self.best, self._step = self._evaluate(values, rounds=2)

    def improve(self, steps: int) -> None:
        for _ in range(steps):
            before = self.best.fit_cost
            trial, step = self._evaluate(self.best.values + self._step)
            gained = before - trial.fit_cost
            self.best, self._step = (trial, step) if gained > 0 else (self.best, self._step / 3)
            if 0 < gained < 0.3 + 0.005 * before or np.abs(self._step / self._spread).max() < 0.03:
                break

    def _sigmas(self, curve: np.ndarray) -> np.ndarray:
        # With this mean of counts and curve, chi-squared follows Poisson's deviance down to a few counts.
        level = (np.maximum(self._outline.counts, 0) + 2 * np.maximum(curve, 0)) / 3
        return np.sqrt(level + (SHAPE_TOLERANCE * level) ** 2 + self._least_variance)

    def _thinned(self, curve: np.ndarray) -> np.ndarray:
        """A threshold explains any lack of counts before the first maximum."""
        rising = self._outline.rising
        passed = np.minimum(curve[:rising], np.maximum(self._outline.counts[:rising], 0))
        return np.concatenate([passed, curve[rising:]])

    def _weights_for(self, curve: np.ndarray) -> np.ndarray:
        return 1 / np.hypot(self._sigmas(curve), (self._outline.counts - curve) / np.sqrt(_TAIL))

    def _amplitudes(self, columns: np.ndarray) -> np.ndarray:
        """Fitted beside the counts that the threshold hides in each rising bin."""
        from scipy.optimize import nnls

        (bins, size), rising = columns.shape, self._outline.rising
        design, target = np.zeros((bins + rising, size + rising)), np.zeros(bins + rising)
        design[:bins, :size], target[:bins] = (
            columns * self._weights[:, None],
            self._outline.counts * self._weights,
        )
        hidden = np.arange(rising)
        design[hidden, size + hidden] = -self._weights[:rising]
        design[bins + hidden, size + hidden] = self._hidden_weights
        norms = np.linalg.norm(design, axis=0)
        norms[:size][columns.max(axis=0) < 1e-5] = np.inf  # out of range
        return np.asarray(nnls(design / norms, target, maxiter=5000)[0] / norms)[:size]

    def _priors(self, values: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The price of the values, their pulls, and the weight that the price gives each pull."""
        pulls = (values - self._usual) / self._spread
        steepness, tails = np.ones(len(pulls)), np.where(pulls < 0, _WEAK_FEATURE_TAIL, _TAIL)
        tails[OFFSET], tails[LIGHT:FEATURES] = _TAIL, 1e3
        steepness[WIDTH] = _NARROW_IS_RARER if pulls[WIDTH] < 0 else 1
        odd = steepness * pulls
        return _price(odd[OFFSET:], tails[OFFSET:]), pulls, steepness**2 / (1 + odd**2 / tails)

    def _evaluate(self, values: np.ndarray, rounds: int = 1) -> tuple[Pattern, np.ndarray]:
        """The pattern at these values, and the step to better ones."""
        outline, known = self._outline, self._templates
        height, resolution = place(values, known.energy_kev, known.log_light)
        width = np.hypot(resolution, known.spread)
        z = (outline.edges[:, None] - values[OFFSET] - height) / (width * height)
        below, density = _normal(z)
        shares = below[1:] - below[:-1]
        deposits = np.exp(known.features @ values[FEATURES:])[:, None] * known.weights
        columns = np.hstack([shares @ deposits, self._continua])
        for _ in range(rounds):
            amplitudes = self._amplitudes(columns)
            whole = columns @ amplitudes
            curve = self._thinned(whole)
            self._weights = self._weights_for(curve)
        own, smooth = amplitudes[: deposits.shape[1]], amplitudes[deposits.shape[1] :]
        areas, hidden = deposits @ own, (whole - curve)[: outline.rising]

        oddity, pulls, stiffness = self._priors(values)
        hump_shares = ((self._continua * smooth)[:, self._is_hump] / (whole[:, None] + 1)).max(axis=0)
        oddity += _HUMP_PRICE * float(np.minimum(hump_shares / 0.4, 1).sum())
        oddity += _price(float(np.linalg.norm(hidden * self._hidden_weights)))
        misfit = _price((outline.counts - curve) / self._sigmas(curve))
        pattern = Pattern(outline, known, values, areas, shares, curve, misfit, oddity)

        ones = np.ones_like(height)
        moves = np.array([ones, 1 / height, known.log_light, -known.energy_kev / 1000]) * areas / width
        widens = (
            np.array([ones, -np.log(known.energy_kev / WIDTH_AT_KEV)]) * areas * (resolution / width) ** 2
        )
        drift = np.hstack([density @ moves.T, (density * z) @ widens.T])
        slopes = (
            np.hstack([drift[:-1] - drift[1:], shares @ (known.features * areas[:, None])]) * self._spread
        )
        weights = self._weights.copy()
        weights[: outline.rising] = np.where(hidden > 0, self._hidden_weights, weights[: outline.rising])
        used = columns[:, amplitudes > 0] * weights[:, None]
        joint = np.hstack([slopes * weights[:, None], used / np.linalg.norm(used, axis=0)])
        gradient = joint.T @ ((outline.counts - whole) * weights)
        gradient[: len(pulls)] -= stiffness * pulls
        ridge = np.diag(np.concatenate([stiffness, np.full(used.shape[1], 1e-6)]))
        step = np.linalg.solve(joint.T @ joint + ridge, gradient)[: len(pulls)]
        step[FEATURES:] = step[FEATURES:].clip(-0.8, 0.8)
        step /= max(1, np.abs(step).max() / 1.5, abs(step[GAIN]) / 0.06)
        return pattern, step * self._spread
