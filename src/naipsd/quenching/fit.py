"""Sodium's quenching factor at one tagger, by a binned Poisson profile likelihood.

docs/quenching-method.md has the equations.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from naipsd.quenching.geometry import recoil_energies_kev
from naipsd.quenching.spectrum import MAX_FACTOR, THRESHOLD_PE, TRIAL_KEV_PER_PE, Crystal, PeakFit, Spectrum
from naipsd.selection.kinematics import IODINE_U, SODIUM_U, neutron_energy_mev, recoil_energy_kev
from naipsd.settings.sensitivity import Quenching
from naipsd.settings.setup import Beam, Tagger

_DAMA_SODIUM_FACTOR = 0.3  # from resources/quenching.yaml; it stands for a peak as bright as can be expected

# The remaining numbers are choices.
_SCANNED_FACTORS = np.geomspace(0.04, MAX_FACTOR, 60).tolist()
_SCAN_WIDTH = 0.08
_REFINED_STEPS = 2  # the minimum is sought within this many steps of the scan's best
_EXTRA_WIDTHS = (0.02, 0.05, 0.08, 0.11, 0.15, 0.2)  # relative, beyond what geometry and counting give
_MIN_EVENTS = 30
_MIN_SIGNIFICANCE = 5.0
_MAX_RELATIVE_ERROR = 0.1
_PEAK_REGION = 0.02  # the bins in which the peak is above this fraction of its height
_PEAK_PARAMETERS = 4  # taken off the degrees of freedom: position, width, height and the level beneath
_SHAPE_TOLERANCE = 0.04  # how far a real peak may miss the curve, as a fraction of the curve's height


@dataclass(frozen=True)
class QuenchingFit:
    """`problem` is empty, or says why there is no factor."""

    recoil_kev: float
    recoil_spread_kev: float
    problem: str
    factor: float = math.nan
    error: float = math.nan
    peak_events: float = math.nan
    chi2_ndf: float = math.nan
    edges_kev: np.ndarray = field(default_factory=lambda: np.zeros(0))
    counts: np.ndarray = field(default_factory=lambda: np.zeros(0))
    curve: np.ndarray = field(default_factory=lambda: np.zeros(0))
    background: np.ndarray = field(default_factory=lambda: np.zeros(0))  # the curve without the sodium peak


class _GoodnessOfFit(NamedTuple):
    chi2_ndf: float
    acceptable: bool


def trigger_threshold_kev(gammas_kev: np.ndarray, kev_per_pe: float | None) -> float:
    """Return an energy safely above those at which the gamma rays' smooth spectrum is clearly missing, or 0.

    Each trial energy compares two counts (docs/quenching-method.md, equation 9).
    """
    lowest_kev = THRESHOLD_PE * (kev_per_pe or max(TRIAL_KEV_PER_PE))
    threshold_kev = 0.0
    for trial_kev in lowest_kev * 1.1 ** np.arange(50):
        counts, _ = np.histogram(gammas_kev, trial_kev * np.array([1, 1.5, 2, 4]))
        observed, _, higher = counts
        # The higher interval is four times as wide, so this is half of what a flat spectrum would give.
        half_of_flat = higher / 8
        if half_of_flat >= 5 and observed >= half_of_flat:
            break  # the spectrum is there, on enough events to tell
        if observed < half_of_flat - 3 * math.sqrt(half_of_flat):
            threshold_kev = 2 * float(trial_kev)
    return threshold_kev


def _profile_error(profile: Callable[[float], PeakFit], factor: float) -> float:
    """Return a quarter of the profile-likelihood interval of two standard deviations (equation 7).

    That is steadier than the interval in which the deviance rises by 1.
    """
    least_deviance = profile(factor).deviance

    def rise_beyond_two_sigmas(trial: float) -> float:
        return profile(trial).deviance - least_deviance - 2**2

    ends = []
    for side in (-1, 1):
        farthest = factor * (1 + side * 2.5 * _MAX_RELATIVE_ERROR)
        if rise_beyond_two_sigmas(farthest) <= 0:
            return math.inf
        ends.append(brentq(rise_beyond_two_sigmas, factor, farthest, rtol=1e-3))
    low, high = ends
    return (high - low) / 4


def _goodness_of_fit(counts: np.ndarray, fit: PeakFit) -> _GoodnessOfFit:
    """Return Pearson's chi2/ndf where the peak is (equation 8), and whether a real peak may miss so much."""
    in_peak = fit.peak > _PEAK_REGION * fit.peak.max()
    expected = (fit.peak + fit.background)[in_peak]
    squared_residuals = (counts[in_peak] - expected) ** 2
    variance = np.maximum(expected, 1)
    ndf = max(int(in_peak.sum()) - _PEAK_PARAMETERS, 1)
    chi2_ndf = float(np.sum(squared_residuals / variance)) / ndf

    shape_variance = (_SHAPE_TOLERANCE * variance.max()) ** 2
    tolerant_chi2_ndf = np.sum(squared_residuals / (variance + shape_variance)) / ndf
    return _GoodnessOfFit(chi2_ndf, acceptable=bool(tolerant_chi2_ndf <= 2 + 5 / math.sqrt(ndf)))


def _refined_factor(profile: Callable[[float], PeakFit], scan_index: int) -> float:
    """Minimise the profile deviance near the best factor of the scan, by Brent's method."""
    low = _SCANNED_FACTORS[max(scan_index - _REFINED_STEPS, 0)]
    high = _SCANNED_FACTORS[min(scan_index + _REFINED_STEPS, len(_SCANNED_FACTORS) - 1)]
    best = minimize_scalar(lambda trial: profile(trial).deviance, bounds=(low, high), options={"xatol": 1e-4})
    return float(best.x)


def fit_quenching(
    energy_kev: np.ndarray, tagger: Tagger, beam: Beam, sizes: Quenching, crystal: Crystal
) -> QuenchingFit:
    """Return the maximum-likelihood quenching factor (equation 7), or the reason why there is none.

    `energy_kev` is of the tagger's neutrons that pass every cut but the one on energy.
    """
    sodium_kev = recoil_energies_kev(tagger, beam, sizes, SODIUM_U)
    if len(sodium_kev) == 0:
        return QuenchingFit(math.nan, math.nan, "the protons are too slow to make neutrons")
    recoil_kev = float(sodium_kev.mean())
    iodine_kev = float(recoil_energies_kev(tagger, beam, sizes, IODINE_U).mean())
    max_recoil_kev = float(recoil_energy_kev(neutron_energy_mev(beam.proton_energy_mev), 180.0))
    spectrum = Spectrum(energy_kev, sodium_kev, iodine_kev, max_recoil_kev, crystal)
    counts = spectrum.counts
    result = QuenchingFit(
        recoil_kev, float(sodium_kev.std()), problem="", edges_kev=spectrum.edges_kev, counts=counts
    )
    if counts.sum() < _MIN_EVENTS:
        return replace(result, problem=f"{counts.sum():.0f} neutrons above the threshold are too few")

    @cache
    def profile(factor: float) -> PeakFit:
        """Return the best fit at this factor, over all the other parameters."""
        return spectrum.fit_peak([factor], _EXTRA_WIDTHS)

    scan_index = _SCANNED_FACTORS.index(spectrum.fit_peak(_SCANNED_FACTORS, [_SCAN_WIDTH]).factor)
    factor = _refined_factor(profile, scan_index)
    best = profile(factor)

    too_faint = f"the peak is too near the threshold; it has to be above {spectrum.min_peak_kev:.2g} keV"
    if factor * recoil_kev < spectrum.min_peak_kev:
        return replace(result, problem=too_faint)
    is_significant = spectrum.deviance_without_peak() - best.deviance >= _MIN_SIGNIFICANCE**2
    at_end_of_scan = scan_index in (0, len(_SCANNED_FACTORS) - 1)
    if not is_significant or at_end_of_scan:
        if _DAMA_SODIUM_FACTOR * recoil_kev < spectrum.min_peak_kev:
            return replace(result, problem=too_faint)
        return replace(result, problem="no peak stands out from the continuum")

    chi2_ndf, acceptable = _goodness_of_fit(counts, best)
    result = replace(result, chi2_ndf=chi2_ndf, curve=best.peak + best.background, background=best.background)
    if not acceptable:
        return replace(result, problem=f"the fit does not follow the counts (chi2/ndf {chi2_ndf:.1f})")
    error = _profile_error(profile, factor) * math.sqrt(max(chi2_ndf, 1))
    if error > _MAX_RELATIVE_ERROR * factor:
        return replace(result, problem=f"the peak's place is not fixed to {_MAX_RELATIVE_ERROR:.0%}")
    return replace(result, factor=factor, error=error, peak_events=float(best.peak.sum()))
