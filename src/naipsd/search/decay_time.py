"""A change of the crystal's decay time: how it moves the scores, and what is known of it.

It is measured as `change`, the change in the logarithm of the pulses' mean time since the tagged runs. A
value of -0.03 means pulses that are 3% faster. Equations are those of docs/nuclear-fit.md.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from naipsd.core.labels import ELECTRON, NUCLEAR
from naipsd.core.table import Table
from naipsd.search.efficiency import Estimate

MEAN_TIME = "lnmt"  # the column that holds the logarithm of the mean time
_INSTRUMENT = "photon"
_MIN_INSTRUMENT_CORRELATION = 0.5  # a choice: below it, the ratio of covariances is unstable

_MIN_EVENTS_FOR_SLOPE = 4  # a line and its error take so many

# Choices: what is assumed of the change before any event is seen. Nuclear recoils are about 20% faster than
# electron recoils, and beyond half of that either class could be taken for the other.
PRIOR_SIGMA = 0.05
MAX_CHANGE = 0.1
CORRECTED_FROM_SIGMA = 3.0  # a choice: a steady run is seldom corrected, and then only by little
# The changes at which the likelihood is computed, and those at which it is interpolated.
CHANGES = np.linspace(-MAX_CHANGE, MAX_CHANGE, 41)
_FINE_CHANGES = np.linspace(-MAX_CHANGE, MAX_CHANGE, 2001)


def _residuals(tagged: Table, column: str) -> np.ndarray:
    """The column's scatter within each class, about a straight line in energy."""
    residuals = []
    for label in (ELECTRON, NUCLEAR):
        rows = tagged["scintillation"] & (tagged["label"] == label)
        design = np.column_stack([np.ones(rows.sum()), tagged["energy_kev"][rows]])
        line, *_ = np.linalg.lstsq(design, tagged[column][rows])
        residuals.append(tagged[column][rows] - design @ line)
    return np.concatenate(residuals)


def score_per_change(tagged: Table, method: str) -> float:
    """The derivative of a method's score with respect to the change, from tagged events (equation 3).

    This is an instrumental-variable regression of the score on lnMT. An ordinary one would come out too flat,
    because lnMT also scatters for reasons that a better method ignores.
    """
    if MEAN_TIME not in tagged:
        return 0.0
    mean_time = _residuals(tagged, MEAN_TIME)
    instrument = mean_time
    if _INSTRUMENT in tagged:
        photon = _residuals(tagged, _INSTRUMENT)
        least_product = _MIN_INSTRUMENT_CORRELATION * np.linalg.norm(photon) * np.linalg.norm(mean_time)
        if abs(photon @ mean_time) > least_product:
            instrument = photon
    return float((_residuals(tagged, method) @ instrument) / (mean_time @ instrument))


def sigma_per_change(tagged: Table, method: str) -> float:
    """`score_per_change` in units of the score's standard deviation within a class."""
    deviations = []
    for label in (ELECTRON, NUCLEAR):
        scores = tagged[method][tagged["scintillation"] & (tagged["label"] == label)]
        deviations.append(scores - scores.mean())
    spread = float(np.concatenate(deviations).std())
    return score_per_change(tagged, method) / spread if spread else 0.0


def change_per_afterglow_hz(tagged: Table, window_ns: float, kev_per_pe: float) -> float:
    """What afterglow adds to the change in a bin: its light comes, on average, mid-window (equation 4)."""
    if MEAN_TIME not in tagged:
        return 0.0
    rows = tagged["scintillation"] & (tagged["label"] == ELECTRON)
    mean_time_ns = np.exp(tagged[MEAN_TIME][rows]).mean()
    photoelectrons = tagged["energy_kev"][rows].mean() / kev_per_pe
    afterglow_pe_per_hz = 1e-9 * window_ns
    return float(afterglow_pe_per_hz / photoelectrons * (window_ns / 2 - mean_time_ns) / mean_time_ns)


class LightEffect(NamedTuple):
    """What a change of the light yield does to one class's scores."""

    shift_sigma: Estimate
    log_stretch: Estimate


NO_LIGHT_EFFECT = LightEffect(Estimate(0.0, 0.0), Estimate(0.0, 0.0))


def light_effect(tagged: Table, method: str, sign: int, label: int, log_light: float) -> LightEffect:
    """With less light, events score as fainter ones did in the tagged runs.

    So the effect is `log_light` times a least-squares slope against ln(energy): of the scores for the shift,
    and of their absolute residuals for the stretch.
    """
    rows = tagged["scintillation"] & (tagged["label"] == label)
    scores = sign * tagged[method][rows]
    if len(scores) < _MIN_EVENTS_FOR_SLOPE or not scores.std():
        return NO_LIGHT_EFFECT
    log_kev = np.log(tagged["energy_kev"][rows].clip(min=1e-3))

    def effect_on(values: np.ndarray) -> Estimate:
        (slope, _), covariance = np.polyfit(log_kev, values, deg=1, cov=True)
        return Estimate(float(slope * log_light), float(np.sqrt(covariance[0, 0]) * abs(log_light)))

    distances = np.abs(scores - np.polyval(np.polyfit(log_kev, scores, deg=1), log_kev))
    return LightEffect(effect_on(scores / scores.std()), effect_on(distances / distances.mean()))


class RunState(NamedTuple):
    """What the fit must know of a run, or of the mean of several, besides its histograms."""

    mean_time_correction: float = 0.0  # the change that its scores were corrected for
    extra_afterglow_hz: float = 0.0  # over that of the tagged electron recoils, in all PMTs together
    log_light: float = 0.0  # the logarithm of its light yield over the tagged runs'


@dataclass(frozen=True)
class ChangeProfile:
    """A deviance as a function of the change. `deviance` has its values at `CHANGES`."""

    deviance: np.ndarray

    @classmethod
    def prior(cls, corrected: float = 0.0) -> "ChangeProfile":
        """The Gaussian prior on what remains, once the scores have been `corrected` for so much."""
        return cls(((CHANGES + corrected) / PRIOR_SIGMA) ** 2)

    @cached_property
    def _spline(self) -> CubicSpline:
        return CubicSpline(CHANGES, self.deviance)

    @cached_property
    def _fine_deviance(self) -> np.ndarray:
        return np.asarray(self._spline(_FINE_CHANGES))

    @cached_property
    def least(self) -> float:
        return float(self._fine_deviance.min())

    def rise(self, change: np.ndarray) -> np.ndarray:
        """The deviance above its least value."""
        return np.asarray(self._spline(change) - self.least)

    def curvature(self, change: np.ndarray) -> np.ndarray:
        """The second derivative, and at least the prior's, so that a Newton step runs downhill."""
        return np.asarray(np.maximum(self._spline(change, nu=2), 2 / PRIOR_SIGMA**2))

    def estimate(self) -> Estimate:
        """The maximum-likelihood change, and half the width of its 68% interval."""
        interval = _FINE_CHANGES[self._fine_deviance <= self.least + 1]
        step = _FINE_CHANGES[1] - _FINE_CHANGES[0]
        best = _FINE_CHANGES[self._fine_deviance.argmin()]
        return Estimate(float(best), float(np.ptp(interval) + step) / 2)

    def widened(self, sigma: float) -> "ChangeProfile":
        """With a Gaussian systematic error, which is profiled out (equation 7)."""
        if sigma == 0:
            return self
        offsets = (CHANGES[:, None] - _FINE_CHANGES) / sigma
        return ChangeProfile((self._fine_deviance + offsets**2).min(axis=1))
