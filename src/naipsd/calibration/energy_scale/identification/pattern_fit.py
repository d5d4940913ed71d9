"""Fitting a whole spectrum from one starting scale (docs/calibration.md, equations 12 to 14).

The spectrum is a sum of the sources' and the room's templates and of smooth continua. Their amplitudes come
from non-negative least squares, and the pattern's parameters from Gauss-Newton steps. The loss is Cauchy's,
and is minimised by iteratively reweighted least squares.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from naipsd.calibration.energy_scale.identification.outline import Outline
from naipsd.calibration.energy_scale.identification.pattern import (
    FEATURES,
    GAIN,
    LIGHT,
    MIN_VARIANCE,
    OFFSET,
    SHAPE_TOLERANCE,
    USUAL_POWER,
    USUAL_WIDTH,
    WIDTH,
    WIDTH_AT_KEV,
    Pattern,
    detector_response,
)
from naipsd.calibration.energy_scale.identification.templates import templates

# All constants here are choices, made with simulated spectra in view.
_VALLEY_TOLERANCE = 0.012  # no rough template follows a valley to better than this fraction of the next peak

# Scales of the Cauchy loss: beyond this chi-squared it grows only as the logarithm.
_LOSS_SCALE = 8.0
_WEAK_FEATURE_LOSS_SCALE = 2.0  # a feature may be missing altogether
_GAUSSIAN_LOSS_SCALE = 1e3

# The priors of the parameters LIGHT, SATURATION, WIDTH and POWER, which are Gaussian.
_PRIOR_MEANS = np.array([1.0, 0.01, np.log(USUAL_WIDTH), USUAL_POWER])
_PRIOR_SIGMAS = np.array([0.4, 0.025, 0.3, 0.09])
_NARROW_PULL_FACTOR = 1.5  # photoelectron statistics bound the resolution on one side only
# An offset is about this fraction of the full scale, or this many keV.
_OFFSET_FRACTION = 0.005
_OFFSET_KEV = 2.5

# Scattered photons pile up below this energy; above it, a continuum from outside the source only falls.
_HUMPS_BELOW_KEV = 260.0
# Without a penalty, the highest gains would win by having the most humps to shape a spectrum with. It is paid
# in full by a hump that makes up this fraction of any bin.
_HUMP_PENALTY = 1.0
_FULL_HUMP_FRACTION = 0.4
# For a threshold that has to hide a full continuum. With it, a peak's rise speaks for the peak.
_THRESHOLD_PENALTY = 6.0

# Limits on a step, in prior sigmas. That of the gain is in its logarithm.
_MAX_STEP = 1.5
_MAX_FEATURE_STEP = 0.8
_MAX_GAIN_STEP = 0.06
_NEGLIGIBLE_STEP = 0.03
# A gain in cost under the sum of these two, absolute and relative, ends the steps.
_COST_TOLERANCE = 0.3
_RELATIVE_COST_TOLERANCE = 0.005


@dataclass(frozen=True)
class Start:
    sources: tuple[str, ...]
    unit_per_kev: float
    offset: float = 0.0
    width: float = USUAL_WIDTH
    is_obvious: bool = False  # then it is followed to the end, however badly it begins


class _Deposits(NamedTuple):
    """Each deposit's Gaussian on the spectrum's axis."""

    height: np.ndarray
    resolution: np.ndarray
    relative_width: np.ndarray  # the resolution and the deposit's spread together
    z: np.ndarray  # (edges, deposits): the distance from its centre, in sigmas
    density: np.ndarray  # the standard normal density at `z`
    bin_probabilities: np.ndarray  # (bins, deposits)


class _Prior(NamedTuple):
    penalty: float
    pulls: np.ndarray
    weights: np.ndarray  # of the squared pulls, in the reweighted least squares


def offset_sigma(outline: Outline, unit_per_kev: float) -> float:
    """The width of the offset's prior."""
    return float(np.hypot(_OFFSET_FRACTION * outline.full_scale, _OFFSET_KEV * unit_per_kev))


def _cauchy_loss(pulls: np.ndarray | float, scale: np.ndarray | float = _LOSS_SCALE) -> float:
    return float(np.sum(scale * np.log1p(pulls**2 / scale)))


def _standard_normal(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distribution function and the density. They are computed only near the peaks, to save time."""
    from scipy.special import ndtr

    near = np.abs(z) < 4.5
    z_near = z[near]
    cumulative = (z > 0).astype(float)
    cumulative[near] = ndtr(z_near)
    density = np.zeros_like(z)
    density[near] = np.exp(-(z_near**2) / 2) / np.sqrt(2 * np.pi)
    return cumulative, density


class PatternFit:
    """Goes a few steps at a time, so that a hopeless start can be dropped early. `best` is the result."""

    def __init__(self, outline: Outline, start: Start) -> None:
        self._outline = outline
        self._templates = templates(start.sources)

        shapes, hump_positions = outline.continua
        allowed = hump_positions < _HUMPS_BELOW_KEV * start.unit_per_kev
        self._continua = shapes[:, allowed]
        self._is_hump = hump_positions[allowed] > 0

        valley_variance = (_VALLEY_TOLERANCE * outline.envelope) ** 2
        self._extra_variance = outline.background_variance + valley_variance + MIN_VARIANCE

        # The counts that the threshold hides are measured against a flat continuum at the first maximum.
        bins = outline.threshold_bins
        widths = np.diff(outline.edges)
        flat_continuum = (max(outline.counts[bins], 0) + 1) / widths[bins] * widths[:bins]
        self._hidden_weights = np.sqrt(_THRESHOLD_PENALTY / max(bins, 1)) / flat_continuum

        # The gain has no prior; its sigma of 1 only sets the unit of its steps.
        feature_sigmas = self._templates.feature_sigmas
        scale_means = [np.log(start.unit_per_kev), 0]
        scale_sigmas = [1, offset_sigma(outline, start.unit_per_kev)]
        self._prior_means = np.concatenate([scale_means, _PRIOR_MEANS, np.zeros(len(feature_sigmas))])
        self._prior_sigmas = np.concatenate([scale_sigmas, _PRIOR_SIGMAS, feature_sigmas])

        parameters = self._prior_means.copy()
        parameters[OFFSET] = start.offset
        parameters[WIDTH] = np.log(start.width)
        self._weights = self._robust_weights(outline.counts)
        self.best, self._step = self._evaluate(parameters, reweightings=2)

    def improve(self, steps: int) -> None:
        for _ in range(steps):
            cost = self.best.fit_cost
            trial, next_step = self._evaluate(self.best.parameters + self._step)
            improvement = cost - trial.fit_cost
            if improvement > 0:
                self.best = trial
                self._step = next_step
            else:
                self._step = self._step / 3
            if 0 < improvement < _COST_TOLERANCE + _RELATIVE_COST_TOLERANCE * cost:
                break
            if np.abs(self._step / self._prior_sigmas).max() < _NEGLIGIBLE_STEP:
                break

    def _sigmas(self, curve: np.ndarray) -> np.ndarray:
        # With this mean of counts and curve, chi-squared follows Poisson's deviance down to a few counts.
        level = (np.maximum(self._outline.counts, 0) + 2 * np.maximum(curve, 0)) / 3
        return np.sqrt(level + (SHAPE_TOLERANCE * level) ** 2 + self._extra_variance)

    def _robust_weights(self, curve: np.ndarray) -> np.ndarray:
        residuals = self._outline.counts - curve
        return 1 / np.hypot(self._sigmas(curve), residuals / np.sqrt(_LOSS_SCALE))

    def _after_threshold(self, curve: np.ndarray) -> np.ndarray:
        """A threshold explains any lack of counts before the first maximum."""
        bins = self._outline.threshold_bins
        passed = np.minimum(curve[:bins], np.maximum(self._outline.counts[:bins], 0))
        return np.concatenate([passed, curve[bins:]])

    def _deposits(self, parameters: np.ndarray) -> _Deposits:
        height, resolution = detector_response(
            parameters, self._templates.energy_kev, self._templates.log_light
        )
        relative_width = np.hypot(resolution, self._templates.spread)
        z = (self._outline.edges[:, None] - parameters[OFFSET] - height) / (relative_width * height)
        cumulative, density = _standard_normal(z)
        return _Deposits(height, resolution, relative_width, z, density, cumulative[1:] - cumulative[:-1])

    def _amplitudes(self, columns: np.ndarray) -> np.ndarray:
        """Non-negative least squares. The counts hidden in each of the threshold's bins are fitted too."""
        from scipy.optimize import nnls

        bins, amplitudes = columns.shape
        hidden = np.arange(self._outline.threshold_bins)
        design = np.zeros((bins + len(hidden), amplitudes + len(hidden)))
        design[:bins, :amplitudes] = columns * self._weights[:, None]
        design[hidden, amplitudes + hidden] = -self._weights[hidden]
        design[bins + hidden, amplitudes + hidden] = self._hidden_weights  # these rows are their penalty
        target = np.zeros(len(design))
        target[:bins] = self._outline.counts * self._weights

        norms = np.linalg.norm(design, axis=0)
        out_of_range = np.flatnonzero(columns.max(axis=0) < 1e-5)
        norms[out_of_range] = np.inf
        solution, _ = nnls(design / norms, target, maxiter=5000)
        return np.asarray(solution / norms)[:amplitudes]

    def _prior(self, parameters: np.ndarray) -> _Prior:
        pulls = (parameters - self._prior_means) / self._prior_sigmas
        scales = np.where(pulls < 0, _WEAK_FEATURE_LOSS_SCALE, _LOSS_SCALE)
        scales[OFFSET] = _LOSS_SCALE
        scales[LIGHT:FEATURES] = _GAUSSIAN_LOSS_SCALE
        factors = np.ones(len(pulls))
        if pulls[WIDTH] < 0:
            factors[WIDTH] = _NARROW_PULL_FACTOR
        scaled_pulls = factors * pulls
        penalty = _cauchy_loss(scaled_pulls[OFFSET:], scales[OFFSET:])
        return _Prior(penalty, pulls, weights=factors**2 / (1 + scaled_pulls**2 / scales))

    def _hump_penalty(self, continuum_amplitudes: np.ndarray, before_threshold: np.ndarray) -> float:
        humps = (self._continua * continuum_amplitudes)[:, self._is_hump]
        fractions = (humps / (before_threshold[:, None] + 1)).max(axis=0)
        return _HUMP_PENALTY * float(np.minimum(fractions / _FULL_HUMP_FRACTION, 1).sum())

    def _jacobian(self, deposits: _Deposits, areas: np.ndarray) -> np.ndarray:
        """By (bin, parameter): the derivatives of the curve, per prior sigma."""
        energy_kev = self._templates.energy_kev
        ones = np.ones_like(energy_kev)
        # The relative shift of each deposit, by GAIN, OFFSET, LIGHT and SATURATION.
        shifts = np.array([ones, 1 / deposits.height, self._templates.log_light, -energy_kev / 1000])
        shifts = shifts * areas / deposits.relative_width
        # The relative change of its resolution, by WIDTH and POWER.
        widenings = np.array([ones, -np.log(energy_kev / WIDTH_AT_KEV)])
        widenings = widenings * areas * (deposits.resolution / deposits.relative_width) ** 2
        # A bin gains the counts that cross its lower edge upwards, and loses those that cross its upper edge.
        crossing = np.hstack([deposits.density @ shifts.T, (deposits.density * deposits.z) @ widenings.T])
        by_features = deposits.bin_probabilities @ (self._templates.features * areas[:, None])
        return np.hstack([crossing[:-1] - crossing[1:], by_features]) * self._prior_sigmas

    def _gauss_newton_step(
        self,
        jacobian: np.ndarray,
        active_columns: np.ndarray,
        residuals: np.ndarray,
        hidden: np.ndarray,
        prior: _Prior,
    ) -> np.ndarray:
        """The amplitudes of `active_columns` are free in the step, which is given for the parameters only."""
        weights = self._weights.copy()
        weights[: len(hidden)] = np.where(hidden > 0, self._hidden_weights, weights[: len(hidden)])
        columns = active_columns * weights[:, None]
        design = np.hstack([jacobian * weights[:, None], columns / np.linalg.norm(columns, axis=0)])

        parameters = len(prior.pulls)
        gradient = design.T @ (residuals * weights)
        gradient[:parameters] -= prior.weights * prior.pulls
        ridge = np.diag(np.concatenate([prior.weights, np.full(columns.shape[1], 1e-6)]))
        step = np.linalg.solve(design.T @ design + ridge, gradient)[:parameters]

        step[FEATURES:] = step[FEATURES:].clip(-_MAX_FEATURE_STEP, _MAX_FEATURE_STEP)
        step /= max(1, np.abs(step).max() / _MAX_STEP, abs(step[GAIN]) / _MAX_GAIN_STEP)
        return step * self._prior_sigmas

    def _evaluate(self, parameters: np.ndarray, reweightings: int = 1) -> tuple[Pattern, np.ndarray]:
        """The pattern at these parameters, and the step to better ones."""
        outline = self._outline
        deposits = self._deposits(parameters)
        strengths = np.exp(self._templates.features @ parameters[FEATURES:])
        deposits_by_template = strengths[:, None] * self._templates.weights
        columns = np.hstack([deposits.bin_probabilities @ deposits_by_template, self._continua])
        for _ in range(reweightings):
            amplitudes = self._amplitudes(columns)
            before_threshold = columns @ amplitudes
            curve = self._after_threshold(before_threshold)
            self._weights = self._robust_weights(curve)
        template_amplitudes, continuum_amplitudes = np.split(amplitudes, [deposits_by_template.shape[1]])
        areas = deposits_by_template @ template_amplitudes
        hidden = (before_threshold - curve)[: outline.threshold_bins]

        prior = self._prior(parameters)
        hump_penalty = self._hump_penalty(continuum_amplitudes, before_threshold)
        threshold_penalty = _cauchy_loss(float(np.linalg.norm(hidden * self._hidden_weights)))
        pattern = Pattern(
            outline=outline,
            templates=self._templates,
            parameters=parameters,
            areas=areas,
            bin_probabilities=deposits.bin_probabilities,
            curve=curve,
            misfit=_cauchy_loss((outline.counts - curve) / self._sigmas(curve)),
            penalty=prior.penalty + hump_penalty + threshold_penalty,
        )
        jacobian = self._jacobian(deposits, areas)
        residuals = outline.counts - before_threshold
        step = self._gauss_newton_step(jacobian, columns[:, amplitudes > 0], residuals, hidden, prior)
        return pattern, step
