"""Fitting each identified line of a spectrum, with what the whole spectrum says of its neighbours."""

from dataclasses import replace

import numpy as np

from naipsd.calibration.energy_scale.identification.choice import Identification, identify_lines
from naipsd.calibration.energy_scale.identification.pattern import Pattern, SourceLine, fitted_lines
from naipsd.calibration.energy_scale.lines import source_lines
from naipsd.calibration.energy_scale.peak_fit import Neighbour, Peak, fit_peak, threshold_is_in_range
from naipsd.calibration.energy_scale.spectrum import Spectrum

# All constants here are choices. A photopeak between these distances is a resolved neighbour.
_NEIGHBOUR_MIN_SIGMA = 1.5
_NEIGHBOUR_MAX_SIGMA = 6
# Lines within the first distance pull a peak aside, and those within the second lie under it.
_PULLING_SIGMA = 3
_OVERLAPPING_SIGMA = 2
_MAX_PULL = 0.03  # of other sources' lines on a lesser line, which can be spared
_MAX_LOST_FRACTION = 0.2  # of a peak's counts; a soft threshold that takes more moves it
# A peak may miss the place that the whole spectrum gives it by the larger of these.
_MAX_MISS_SIGMA = 0.6
_MAX_MISS_FRACTION = 0.02

_UNDER_THRESHOLD = "it is cut off by the threshold"


def _relative_distances(pattern: Pattern, line: SourceLine) -> np.ndarray:
    """Of every deposit from this line, as fractions of its energy."""
    return pattern.templates.energy_kev / line.energy_kev - 1


def _distances_sigma(pattern: Pattern, line: SourceLine) -> np.ndarray:
    distances = np.abs(_relative_distances(pattern, line)) * pattern.position(line.energy_kev)
    return distances / pattern.sigma(line.energy_kev)


def _is_blended(pattern: Pattern, line: SourceLine) -> bool:
    """Whether lines of other sources or of the room make up most of the peak, or pull a lesser one aside."""
    distances_sigma = _distances_sigma(pattern, line)
    is_sharp = pattern.templates.spread == 0
    areas = pattern.areas * is_sharp * (distances_sigma < _PULLING_SIGMA)
    foreign_areas = areas * (pattern.templates.source != line.source)
    is_pulled = abs(foreign_areas @ _relative_distances(pattern, line)) > _MAX_PULL * areas.sum()
    overlaps = distances_sigma < _OVERLAPPING_SIGMA
    is_mostly_foreign = 2 * foreign_areas @ overlaps > areas @ overlaps
    return bool(is_mostly_foreign or (is_pulled and not line.is_main))


def _problems_in_pattern(peak: Peak, pattern: Pattern, line: SourceLine) -> tuple[str, ...]:
    """What the whole spectrum shows to be wrong with a peak whose fit looks well."""
    problems = []
    if _is_blended(pattern, line):
        problems.append("it is blended with a line that is not its source's")
    if pattern.lost_fraction(line) > _MAX_LOST_FRACTION:
        problems.append(_UNDER_THRESHOLD)
    tolerance = max(
        _MAX_MISS_SIGMA * pattern.sigma(line.energy_kev),
        _MAX_MISS_FRACTION * pattern.position(line.energy_kev),
    )
    if abs(peak.position - pattern.position(peak.blended_kev)) > tolerance:
        problems.append("it is not where the whole spectrum puts it")
    return tuple(problems)


def _blended_kev(peak: Peak, pattern: Pattern, line: SourceLine, in_peak: np.ndarray) -> float:
    """The weighted mean energy of the deposits `in_peak` (docs/calibration.md, equation 4)."""
    # Within a source the tabulated intensities are better known than the fitted ones.
    tabulated = source_lines(line.source, soft=True)
    intensity = tabulated.per_100_decays[tabulated.energies_kev == line.energy_kev][0]
    area_per_intensity = pattern.areas[pattern.row(line)] / intensity
    rows = [pattern.row(SourceLine(line.source, kev)) for kev in tabulated.energies_kev]
    areas = pattern.areas.copy()
    areas[rows] = area_per_intensity * tabulated.per_100_decays

    distances_sigma = _relative_distances(pattern, line) * peak.position / peak.sigma
    weights = in_peak * areas * np.exp(-(distances_sigma**2) / 2)
    return float(np.average(pattern.templates.energy_kev, weights=weights))


def _neighbours(pattern: Pattern, rows: np.ndarray) -> list[Neighbour]:
    neighbours = []
    for row in np.flatnonzero(rows):
        energy_kev = pattern.templates.energy_kev[row]
        neighbours.append(
            Neighbour(pattern.areas[row], pattern.position(energy_kev), pattern.sigma(energy_kev))
        )
    return neighbours


def _fit_line(spectrum: Spectrum, pattern: Pattern, line: SourceLine) -> Peak:
    """As a lone peak if it is one; else with its resolved neighbours as the pattern has them."""
    is_photopeak = pattern.templates.is_photopeak
    in_peak = is_photopeak & (pattern.templates.source != "")
    start = Peak(pattern.position(line.energy_kev), pattern.sigma(line.energy_kev))
    peak = fit_peak(spectrum, start, [])

    distances_sigma = _distances_sigma(pattern, line)
    resolved = (
        is_photopeak & (distances_sigma > _NEIGHBOUR_MIN_SIGMA) & (distances_sigma < _NEIGHBOUR_MAX_SIGMA)
    )
    if peak.problems and resolved.any():
        with_neighbours = fit_peak(spectrum, start, _neighbours(pattern, resolved))
        if not with_neighbours.problems:
            peak = with_neighbours
            in_peak = in_peak & ~resolved

    peak = replace(peak, blended_kev=_blended_kev(peak, pattern, line, in_peak))
    problems = peak.problems or _problems_in_pattern(peak, pattern, line)
    if not problems and not line.is_main and threshold_is_in_range(spectrum, peak):
        problems = (_UNDER_THRESHOLD,)
    return replace(peak, problems=problems)


def fit_lines(spectrum: Spectrum, identification: Identification) -> dict[SourceLine, Peak]:
    """The peaks that were identified, and any main line that is clipped."""
    if not identification.contenders or identification.is_ambiguous:
        return {}
    pattern = identification.contenders[0]
    peaks = {line: _fit_line(spectrum, pattern, line) for line in identification.lines}
    for line in fitted_lines(spectrum.sources):
        position = peaks[line].position if line in peaks else pattern.position(line.energy_kev)
        if position >= spectrum.saturated_above and (line.is_main or line in peaks):
            peaks[line] = Peak(
                position,
                pattern.sigma(line.energy_kev),
                problems=("its pulses saturate the ADC",),
                blended_kev=line.energy_kev,
            )
    return peaks


def identify_peaks(spectrum: Spectrum) -> dict[float, Peak]:
    """One spectrum's peaks by energy in keV; none unless a single scale explains it."""
    (identification,) = identify_lines([spectrum])
    return {line.energy_kev: peak for line, peak in fit_lines(spectrum, identification).items()}
