"""The model of the spectrum of the neutrons that one tagger sees.

It is a sum of templates in mean light, each folded with the statistics of the photoelectrons and the
asymmetry cut: the sodium peak, iodine recoils, iodine's first excited level, and a continuum that can take
any smooth form. docs/quenching-method.md has the equations.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from naipsd.calibration.energy_scale.lines import convert_anchor
from naipsd.calibration.photoelectron.counting import charge_probabilities
from naipsd.quenching.template_fit import best_fit

_IODINE_LEVEL_KEV = 57.6  # the first excited level of I-127

# The remaining numbers are choices.
MAX_FACTOR = 0.7  # the largest quenching factor that is searched
# Below this the trigger, the timing cut and noise shape the spectrum in ways that are not known.
THRESHOLD_PE = 2.5
_MIN_PEAK_PE = 4.0
# Where photoelectrons are not resolved, the fit chooses among these.
TRIAL_KEV_PER_PE = (0.06, 0.12, 0.2, 0.3, 0.42, 0.58, 0.8)
_TYPICAL_RELATIVE_WIDTH = 0.06  # with the counting statistics, this sets the histogram's bin widths
_LOG_LIGHT_STEP = 0.015  # of the grid on which templates are built
_LINE_REACH_SIGMAS = 9.0  # beyond this a line is lost in rounding
_SODIUM_LINES = 16  # equally likely recoil energies stand in for the geometry's spread

_IODINE_FACTORS = (0.03, 0.05, 0.07, 0.1)
_IODINE_RECOIL_WIDTH = 0.15
_LEVEL_WIDTH = 0.03
_LEVEL_SCALES = (1.0, 1.03)  # where the level may read, with the recoil's light on top
_MISCALIBRATED_LEVEL_SCALES = (0.93, 1.1)  # and where, if the energy scale is poor

# The continuum's bumps, in the logarithm of the light: far wider than a peak, so that none can pose as one.
_BUMP_WIDTH = 0.55
_EXPONENTIALS = 5
# Two scatters leave a continuum with no feature finer than this fraction of the greatest recoil energy.
_SMOOTH_FRACTION = 0.04
# A continuum with finer features, as noise would give, has to lower the deviance by this much.
_FINE_PENALTY = 8.0


@dataclass(frozen=True)
class Crystal:
    """What the fit needs to know of the crystal."""

    kev_per_pe: float | None  # None where photoelectrons are not resolved
    charge_spread: float
    max_asymmetry: float  # 1 for a single PMT
    anchor_kev: float
    threshold_kev: float = 0.0  # of a trigger that needs more than a photoelectron or two


@dataclass(frozen=True)
class PeakFit:
    """The best fit among some shapes of the sodium peak."""

    factor: float
    deviance: float
    peak: np.ndarray  # expected counts in each bin
    background: np.ndarray


@dataclass(frozen=True)
class _BackgroundModel:
    """One way in which the crystal may respond, and the templates beneath the peak that go with it."""

    response: np.ndarray  # (mean light, bins)
    templates: np.ndarray  # (templates, bins), each of unit sum
    penalty: float


def _bin_edges_kev(low_kev: float, high_kev: float, kev_per_pe: float) -> np.ndarray:
    """Return the edges of bins that are about half a resolution wide."""
    edges_kev = [low_kev]
    while edges_kev[-1] < high_kev:
        energy_kev = edges_kev[-1]
        resolution_kev = math.hypot(math.sqrt(energy_kev * kev_per_pe), _TYPICAL_RELATIVE_WIDTH * energy_kev)
        edges_kev.append(energy_kev + resolution_kev / 2)
    return np.array(edges_kev)


class _LightGrid:
    """Cells of mean light, even in its logarithm. Each method returns probabilities for the cells."""

    def __init__(self, low_kev: float, high_kev: float) -> None:
        self._log_edges = np.arange(math.log(low_kev), math.log(high_kev), _LOG_LIGHT_STEP)
        self._edges_kev = np.exp(self._log_edges)
        self.centres_kev = self._edges_kev[:-1] * math.exp(_LOG_LIGHT_STEP / 2)

    def lines(self, light_kev: np.ndarray | float, width: float) -> np.ndarray:
        """Equally likely lines, each spread into a log-normal of the same mean (equation 2)."""
        log_medians = np.log(np.reshape(light_kev, (-1, 1))) - width**2 / 2
        first = np.searchsorted(self._log_edges, log_medians.min() - _LINE_REACH_SIGMAS * width)
        stop = np.searchsorted(self._log_edges, log_medians.max() + _LINE_REACH_SIGMAS * width)
        cumulative = np.ones(len(self._log_edges))
        cumulative[:first] = 0
        cumulative[first:stop] = ndtr((self._log_edges[first:stop] - log_medians) / width).mean(axis=0)
        return np.diff(cumulative)

    def exponential(self, mean_kev: float) -> np.ndarray:
        return -np.diff(np.exp(-self._edges_kev / mean_kev))

    def bumps(self, first_kev: float, last_kev: float) -> list[np.ndarray]:
        """Wide log-normals, one width apart, of which any smooth continuum can be built."""
        means_kev = np.exp(np.arange(math.log(first_kev), math.log(last_kev), _BUMP_WIDTH))
        return [self.lines(mean_kev, _BUMP_WIDTH) for mean_kev in means_kev]


def _background_model(in_light: list[np.ndarray], response: np.ndarray, penalty: float) -> _BackgroundModel:
    templates = np.array(in_light) @ response
    templates = templates[templates.sum(axis=1) > 1e-4]  # the others hardly reach the histogram
    return _BackgroundModel(response, templates / templates.sum(axis=1)[:, None], penalty)


class Spectrum:
    """One tagger's histogram and the templates that are fitted to it.

    `sodium_kev` is a sample of sodium's recoil energies, `iodine_kev` is iodine's mean one, and
    `max_recoil_kev` is sodium's in a head-on collision.
    """

    def __init__(
        self,
        energy_kev: np.ndarray,
        sodium_kev: np.ndarray,
        iodine_kev: float,
        max_recoil_kev: float,
        crystal: Crystal,
    ) -> None:
        trial_kev_per_pe = (crystal.kev_per_pe,) if crystal.kev_per_pe else TRIAL_KEV_PER_PE
        level_kev = float(convert_anchor(_IODINE_LEVEL_KEV, _IODINE_LEVEL_KEV, crystal.anchor_kev))
        low_kev = max(THRESHOLD_PE * max(trial_kev_per_pe), crystal.threshold_kev)
        # The range holds the brightest peak that is searched, the iodine level, and at least a decade.
        high_kev = max(MAX_FACTOR * float(sodium_kev.mean()), 1.6 * level_kev, 10 * low_kev)
        self.min_peak_kev = low_kev * _MIN_PEAK_PE / THRESHOLD_PE
        self.edges_kev = _bin_edges_kev(low_kev, high_kev, min(trial_kev_per_pe))
        self.counts = np.histogram(energy_kev, self.edges_kev)[0].astype(float)

        # The grid is wider than the histogram, because light from outside fluctuates into it.
        grid = _LightGrid(low_kev / 30, 2 * high_kev)
        self._grid = grid
        groups = np.array_split(np.sort(sodium_kev), _SODIUM_LINES)
        self._sodium_lines_kev = np.array([group.mean() for group in groups])

        smooth_kev = _SMOOTH_FRACTION * max_recoil_kev
        smooth = [grid.exponential(smooth_kev * 2**step) for step in range(_EXPONENTIALS)]
        smooth += grid.bumps(3 * smooth_kev, 3 * high_kev)
        smooth += [grid.lines(factor * iodine_kev, _IODINE_RECOIL_WIDTH) for factor in _IODINE_FACTORS]
        smooth += [grid.lines(scale * level_kev, _LEVEL_WIDTH) for scale in _LEVEL_SCALES]
        fine = grid.bumps(low_kev / 3, 3 * smooth_kev)
        fine += [grid.lines(scale * level_kev, _LEVEL_WIDTH) for scale in _MISCALIBRATED_LEVEL_SCALES]

        self._backgrounds = []
        for kev_per_pe in trial_kev_per_pe:
            mean_pe = grid.centres_kev / kev_per_pe
            edges_pe = self.edges_kev / kev_per_pe
            response = charge_probabilities(mean_pe, edges_pe, crystal.charge_spread, crystal.max_asymmetry)
            self._backgrounds.append(_background_model(smooth, response, penalty=0.0))
            self._backgrounds.append(_background_model(smooth + fine, response, _FINE_PENALTY))

    def deviance_without_peak(self) -> float:
        candidates = [background.templates for background in self._backgrounds]
        penalties = [background.penalty for background in self._backgrounds]
        return best_fit(candidates, penalties, self.counts).deviance

    def fit_peak(self, factors: Sequence[float], widths: Sequence[float]) -> PeakFit:
        """Return the best fit (equation 4) over these quenching factors, these widths and all backgrounds."""
        candidates = []  # the peak is the first template of each
        penalties = []
        candidate_factors = []
        for factor in factors:
            for width in widths:
                in_light = self._grid.lines(factor * self._sodium_lines_kev, width)
                for background in self._backgrounds:
                    peak = in_light @ background.response
                    candidates.append(np.vstack([peak / max(peak.sum(), 1e-30), background.templates]))
                    penalties.append(background.penalty)
                    candidate_factors.append(factor)
        best = best_fit(candidates, penalties, self.counts)
        templates = candidates[best.candidate]
        return PeakFit(
            factor=candidate_factors[best.candidate],
            deviance=best.deviance,
            peak=best.amplitudes[0] * templates[0],
            background=best.amplitudes[1:] @ templates[1:],
        )
