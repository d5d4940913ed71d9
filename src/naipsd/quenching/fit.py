"""Sodium's quenching factor, from the spectrum of the neutrons that one tagger sees.

The spectrum is a sum of templates in mean light, each folded with the statistics of the photoelectrons and
the asymmetry cut: the sodium peak, iodine recoils, iodine's first level, and a continuum that can take any
smooth form. Their amounts are profiled out.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import ndtr

from naipsd.calibration.energy_scale.lines import convert_anchor
from naipsd.calibration.photoelectron.counting import charge_shares
from naipsd.quenching.template_fit import best_fit
from naipsd.selection.kinematics import IODINE_U, SODIUM_U, neutron_energy_mev, recoil_energy_kev
from naipsd.settings.sensitivity import Quenching
from naipsd.settings.setup import Beam, Tagger

_FACTORS = np.geomspace(0.04, 0.7, 60)  # those that are searched
_IODINE_FACTORS = (0.03, 0.05, 0.07, 0.1)
_IODINE_LEVEL_KEV = 57.6
# Where that level may read, with the recoil's light on top; and where, if the energy scale is poor.
_LEVEL_READINGS, _FAR_READINGS = (1.0, 1.03), (0.93, 1.1)
# Relative widths of the peak beyond what geometry and counting give.
_EXTRA_WIDTHS = (0.02, 0.05, 0.08, 0.11, 0.15, 0.2)
# The continuum's bumps, in the logarithm of the light: far wider than a peak, so that none can pose as one.
_BUMP_WIDTH = 0.55
# Two scatters leave a continuum with no feature finer than this share of the greatest recoil energy. One with
# finer features, as noise would give, has to lower the deviance by _FINE_PENALTY to be believed.
_SMOOTH_SHARE, _FINE_PENALTY = 0.04, 8.0
# Below this the trigger, the timing cut and noise shape the spectrum in ways that are not known.
_THRESHOLD_PE, _LEAST_PEAK_PE = 2.5, 4.0
_FEWEST_EVENTS, _LEAST_SIGMA, _WORST_ERROR = 30, 5.0, 0.1
# Where photoelectrons are not resolved, the fit chooses among these.
_UNCOUNTED_KEV_PER_PE = (0.06, 0.12, 0.2, 0.3, 0.42, 0.58, 0.8)
_LOG_STEP = 0.015
_LINE_SIGMAS = 9.0  # beyond them a line is lost in rounding
_SAMPLES = 4096


@dataclass(frozen=True)
class Crystal:
    """What the fit needs to know of the crystal."""

    kev_per_pe: float | None  # None where photoelectrons are not resolved
    charge_spread: float
    max_asymmetry: float  # 1 for a single PMT
    anchor_kev: float
    threshold_kev: float = 0.0  # of a trigger that needs more than a photoelectron or two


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
    beneath: np.ndarray = field(default_factory=lambda: np.zeros(0))  # the curve without the sodium peak


def recoil_energies_kev(tagger: Tagger, beam: Beam, sizes: Quenching, nucleus_u: float) -> np.ndarray:
    """An even sample of the single scatters in the crystal that reach the tagger's face."""
    # Multiples of the roots of primes fill a cube more evenly than random numbers do.
    even = (np.arange(1, _SAMPLES + 1) * np.sqrt([[2], [3], [5], [7], [11], [13]])) % 1

    def in_disc(diameter_mm: float, area: np.ndarray, turn: np.ndarray) -> np.ndarray:
        return diameter_mm / 2 * np.sqrt(area) * np.exp(2j * np.pi * turn)

    # A point of the horizontal plane is a complex number whose real axis is the beam.
    spot, spot_up = in_disc(sizes.crystal_size_mm, *even[:2]), sizes.crystal_size_mm * (even[2] - 0.5)
    face = in_disc(sizes.tagger_diameter_mm, *even[3:5])
    arriving = beam.target_distance_mm + spot
    leaving = (tagger.distance_mm + 1j * face.real) * np.exp(1j * np.radians(tagger.angle_deg)) - spot
    rising = face.imag - spot_up
    lengths = np.hypot(abs(arriving), spot_up) * np.hypot(abs(leaving), rising)
    cosine = ((arriving.conj() * leaving).real + spot_up * rising) / lengths
    neutron_mev = neutron_energy_mev(beam.proton_energy_mev - sizes.target_loss_kev / 1000 * even[5])
    recoil_kev = recoil_energy_kev(neutron_mev, np.degrees(np.arccos(np.clip(cosine, -1, 1))), nucleus_u)
    return np.maximum(recoil_kev[np.isfinite(recoil_kev)], 1e-6)


def trigger_threshold_kev(gammas_kev: np.ndarray, kev_per_pe: float | None) -> float:
    """Safely above the energies at which the gamma rays' smooth spectrum is clearly missing; else 0."""
    threshold_kev = 0.0
    for low_kev in _THRESHOLD_PE * (kev_per_pe or _UNCOUNTED_KEV_PER_PE[-1]) * 1.1 ** np.arange(50):
        seen, _, higher = np.histogram(gammas_kev, low_kev * np.array([1, 1.5, 2, 4]))[0]
        half = higher / 8  # of what a flat spectrum would give
        if seen >= half >= 5:
            break
        if seen < half - 3 * math.sqrt(half):
            threshold_kev = 2 * float(low_kev)
    return threshold_kev


@dataclass(frozen=True)
class _Background:
    """One way in which the crystal may respond, and the templates beneath the peak that go with it."""

    response: np.ndarray  # (mean light, bins)
    templates: np.ndarray
    penalty: float


class _Spectrum:
    """One tagger's histogram and the templates that are fitted to it."""

    def __init__(
        self,
        energy_kev: np.ndarray,
        sodium_kev: np.ndarray,
        iodine_kev: float,
        most_kev: float,
        crystal: Crystal,
    ) -> None:
        quanta_kev = (crystal.kev_per_pe,) if crystal.kev_per_pe else _UNCOUNTED_KEV_PER_PE
        low_kev = max(_THRESHOLD_PE * quanta_kev[-1], crystal.threshold_kev)
        self.least_peak_kev = low_kev * _LEAST_PEAK_PE / _THRESHOLD_PE
        level_kev = float(convert_anchor(_IODINE_LEVEL_KEV, _IODINE_LEVEL_KEV, crystal.anchor_kev))
        high_kev = max(_FACTORS[-1] * float(sodium_kev.mean()), 1.6 * level_kev, 10 * low_kev)
        edges = [low_kev]
        while edges[-1] < high_kev:  # about half a resolution wide
            edges.append(edges[-1] + 0.5 * math.hypot(math.sqrt(edges[-1] * quanta_kev[0]), 0.06 * edges[-1]))
        self.edges_kev = np.array(edges)
        self.counts = np.histogram(energy_kev, self.edges_kev)[0].astype(float)
        self._log_edges = np.arange(math.log(low_kev / 30), math.log(2 * high_kev), _LOG_STEP)
        self._sodium_kev = np.array([part.mean() for part in np.array_split(np.sort(sodium_kev), 16)])

        def scales_kev(first_kev: float, last_kev: float) -> np.ndarray:
            return np.exp(np.arange(math.log(first_kev), math.log(last_kev), _BUMP_WIDTH))

        light_kev, smooth_kev = np.exp(self._log_edges), _SMOOTH_SHARE * most_kev
        smooth = [-np.diff(np.exp(-light_kev / scale)) for scale in smooth_kev * 2.0 ** np.arange(5)]
        smooth += [self._lines(middle, _BUMP_WIDTH) for middle in scales_kev(3 * smooth_kev, 3 * high_kev)]
        smooth += [self._lines(factor * iodine_kev, 0.15) for factor in _IODINE_FACTORS]
        smooth += [self._lines(reading * level_kev, 0.03) for reading in _LEVEL_READINGS]
        fine = [self._lines(middle, _BUMP_WIDTH) for middle in scales_kev(low_kev / 3, 3 * smooth_kev)]
        fine += [self._lines(reading * level_kev, 0.03) for reading in _FAR_READINGS]
        self._fits: dict[float, tuple[float, np.ndarray, np.ndarray]] = {}
        self._backgrounds = []
        for quantum_kev in quanta_kev:
            mean_pe, edges_pe = (
                light_kev[:-1] * math.exp(_LOG_STEP / 2) / quantum_kev,
                self.edges_kev / quantum_kev,
            )
            response = charge_shares(mean_pe, edges_pe, crystal.charge_spread, crystal.max_asymmetry)
            for parts, penalty in ((smooth, 0.0), (smooth + fine, _FINE_PENALTY)):
                seen = np.array(parts) @ response
                seen = seen[seen.sum(axis=1) > 1e-4]
                self._backgrounds.append(_Background(response, seen / seen.sum(axis=1)[:, None], penalty))

    def _lines(self, light_kev: np.ndarray | float, width: float) -> np.ndarray:
        """Equally likely lines, each spread into a log-normal of the same mean."""
        middle = np.log(np.reshape(light_kev, (-1, 1))) - width**2 / 2
        reach = [middle.min() - _LINE_SIGMAS * width, middle.max() + _LINE_SIGMAS * width]
        first, stop = np.searchsorted(self._log_edges, reach)
        below = np.ones(len(self._log_edges))
        below[:first] = 0
        below[first:stop] = ndtr((self._log_edges[first:stop] - middle) / width).mean(axis=0)
        return np.diff(below)

    def without_peak(self) -> float:
        rivals, penalties = zip(*((each.templates, each.penalty) for each in self._backgrounds), strict=True)
        return best_fit(rivals, penalties, self.counts)[1]

    def _with_peak(self, shapes: list[tuple[float, float]]) -> tuple[int, float, np.ndarray, np.ndarray]:
        """The place of the best of these factors and widths, and what `fitted` gives for it."""
        rivals = []
        for factor, width in shapes:
            light = self._lines(factor * self._sodium_kev, width)
            for each in self._backgrounds:
                peak = light @ each.response
                rivals.append(np.vstack([peak / max(peak.sum(), 1e-30), each.templates]))
        penalties = [each.penalty for each in self._backgrounds] * len(shapes)
        place, deviance, amounts = best_fit(rivals, penalties, self.counts)
        peak, beneath = amounts[0] * rivals[place][0], amounts[1:] @ rivals[place][1:]
        return place // len(self._backgrounds), deviance, peak, beneath

    def rough_place(self) -> int:
        """That of the best of `_FACTORS`."""
        return self._with_peak([(factor, 0.08) for factor in _FACTORS])[0]

    def fitted(self, factor: float) -> tuple[float, np.ndarray, np.ndarray]:
        """The least deviance at this factor, the sodium peak, and all that lies beneath it."""
        if factor not in self._fits:
            self._fits[factor] = self._with_peak([(factor, width) for width in _EXTRA_WIDTHS])[1:]
        return self._fits[factor]


def _error(spectrum: _Spectrum, factor: float, least: float) -> float:
    """A quarter of the range in which the deviance rises by 4, which is steadier than a rise of 1."""

    def rise(trial: float) -> float:
        return spectrum.fitted(trial)[0] - least - 4

    ends = [factor * (1 + side * 2.5 * _WORST_ERROR) for side in (-1, 1)]
    low, high = (brentq(rise, factor, end, rtol=1e-3) if rise(end) > 0 else math.inf for end in ends)
    return abs(high - low) / 4 if math.isfinite(low + high) else math.inf


def _misfit(counts: np.ndarray, peak: np.ndarray, beneath: np.ndarray) -> tuple[float, bool]:
    """Pearson's chi2/ndf where the peak is; and whether it misses by more than any real peak may."""
    near = peak > 0.02 * peak.max()
    misses, curve = (counts - peak - beneath)[near] ** 2, np.maximum(peak + beneath, 1)[near]
    freedom = max(int(near.sum()) - 4, 1)
    beyond_shape = np.sum(misses / (curve + (0.04 * curve.max()) ** 2)) / freedom
    return float(np.sum(misses / curve)) / freedom, bool(beyond_shape > 2 + 5 / math.sqrt(freedom))


def fit_quenching(
    energy_kev: np.ndarray, tagger: Tagger, beam: Beam, sizes: Quenching, crystal: Crystal
) -> QuenchingFit:
    """`energy_kev` is of the tagger's neutrons that pass every cut but the one on energy."""
    sodium_kev = recoil_energies_kev(tagger, beam, sizes, SODIUM_U)
    if not len(sodium_kev):
        return QuenchingFit(math.nan, math.nan, "the protons are too slow to make neutrons")
    iodine_kev = float(recoil_energies_kev(tagger, beam, sizes, IODINE_U).mean())
    most_kev = float(recoil_energy_kev(neutron_energy_mev(beam.proton_energy_mev), 180.0))
    spectrum = _Spectrum(energy_kev, sodium_kev, iodine_kev, most_kev, crystal)
    recoil_kev, counts = float(sodium_kev.mean()), spectrum.counts
    result = QuenchingFit(
        recoil_kev, float(sodium_kev.std()), "", edges_kev=spectrum.edges_kev, counts=counts
    )
    if counts.sum() < _FEWEST_EVENTS:
        return replace(result, problem=f"{counts.sum():.0f} neutrons above the threshold are too few")

    faint = f"the peak is too near the threshold; it has to be above {spectrum.least_peak_kev:.2g} keV"
    place = spectrum.rough_place()
    around = _FACTORS[max(place - 2, 0)], _FACTORS[min(place + 2, len(_FACTORS) - 1)]
    best = minimize_scalar(lambda trial: spectrum.fitted(trial)[0], bounds=around, options={"xatol": 1e-4})
    factor = float(best.x)
    if factor * recoil_kev < spectrum.least_peak_kev:
        return replace(result, problem=faint)
    least, peak, beneath = spectrum.fitted(factor)
    if spectrum.without_peak() - least < _LEAST_SIGMA**2 or place in (0, len(_FACTORS) - 1):
        hidden = 0.3 * recoil_kev < spectrum.least_peak_kev
        return replace(result, problem=faint if hidden else "no peak stands out from the continuum")
    chi2_ndf, misses = _misfit(counts, peak, beneath)
    result = replace(result, chi2_ndf=chi2_ndf, curve=peak + beneath, beneath=beneath)
    if misses:
        return replace(result, problem=f"the fit does not follow the counts (chi2/ndf {chi2_ndf:.1f})")
    error = _error(spectrum, factor, least) * math.sqrt(max(chi2_ndf, 1))
    if error > _WORST_ERROR * factor:
        return replace(result, problem=f"the peak's place is not fixed to {_WORST_ERROR:.0%}")
    return replace(result, factor=factor, error=error, peak_events=float(peak.sum()))
