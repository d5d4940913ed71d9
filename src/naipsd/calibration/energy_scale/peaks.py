"""Fitting each named line of a spectrum as a Gaussian on a straight line."""

from dataclasses import dataclass, replace

import numpy as np

from naipsd.calibration.energy_scale.identification.choice import Naming, name_lines
from naipsd.calibration.energy_scale.identification.pattern import Pattern, SourceLine, main_kev
from naipsd.calibration.energy_scale.lines import source_lines
from naipsd.calibration.energy_scale.spectrum import Spectrum, counts_between
from naipsd.calibration.fitting import HistogramFit, fit_histogram, gaussian_shares

_WIDEST = 0.3
_FIT_REACH_SIGMA = 2.5
_FEWEST_FIT_BINS = 7
_NARROWEST_BINS = 0.4  # a peak with a smaller sigma falls in one bin, which hides where in it
_WORST_POSITION_ERROR = 0.03
_WORST_PULL = 0.03  # of other sources' lines on a lesser one, which can be spared
_MOST_LOST = 0.2  # of a peak's counts; a soft threshold that takes more moves it


@dataclass(frozen=True)
class Peak:
    """A Gaussian on a line. Its fit's values are area, position, sigma, and the line at both ends."""

    position: float
    sigma: float
    fit: HistogramFit | None = None
    problems: tuple[str, ...] = ()  # none for a healthy fit
    blended_kev: float = np.nan  # where its top is expected: lines within its width pull it towards them

    @property
    def position_error(self) -> float:
        return float(self.fit.errors[1]) if self.fit else self.sigma


def _window(spectrum: Spectrum, position: float, sigma: float) -> np.ndarray | None:
    """The edges of a fit, with bins merged to about a third of a sigma."""
    filled = np.flatnonzero(spectrum.counts)
    # No tail starts so steeply: it is a threshold.
    lowest = filled[0] + 1 if spectrum.counts[filled[0] : filled[0] + 2].sum() > 50 else 0
    low, high = position - _FIT_REACH_SIGMA * sigma, position + _FIT_REACH_SIGMA * sigma
    first = max(int(np.searchsorted(spectrum.edges, low, "right")) - 1, lowest)
    stop = min(int(np.searchsorted(spectrum.edges, high)), len(spectrum.counts) - 1)
    if stop - first < _FEWEST_FIT_BINS:
        first = max(int(np.searchsorted(spectrum.edges, position)) - 1 - _FEWEST_FIT_BINS // 2, lowest)
        stop = min(first + _FEWEST_FIT_BINS, len(spectrum.counts) - 1)
    merged = max((stop - first) // 15, 1)
    bins = (stop - first) // merged
    if bins < _FEWEST_FIT_BINS:
        return None
    first += (stop - first - bins * merged) // 2
    return spectrum.edges[first : first + bins * merged + 1 : merged]


def _fit_window(
    spectrum: Spectrum, edges: np.ndarray, position: float, sigma: float, beside: np.ndarray
) -> HistogramFit:
    """`beside` are the counts of neighbouring peaks, which are held fixed."""
    counts = counts_between(spectrum.edges, spectrum.counts, edges)
    background = counts_between(spectrum.edges, spectrum.expected_background, edges)
    # Added to both counts and curve, this gives Poisson's errors the share of the background run's.
    padding = spectrum.background_weight * background
    widths = np.diff(edges)
    along = (edges[:-1] + widths / 2 - edges[0]) / (edges[-1] - edges[0])

    def model(values: np.ndarray) -> np.ndarray:
        area, mean, spread, left, right = values
        line = widths * (left + (right - left) * along)
        return area * gaussian_shares(edges, mean, spread) + line + beside + background + padding

    net = np.maximum(counts - background - beside, 0)
    left, right = (net[[0, -1]] + 1) / widths[[0, -1]]
    area = max(net.sum() - (left + right) / 2 * widths.sum(), 0.1 * net.sum(), 1)
    fit = fit_histogram(
        edges,
        counts + padding,
        model,
        start=(area, position, sigma, left, right),
        lower=(0, position - 1.5 * sigma, sigma / 2, 0, 0),
        upper=(np.inf, position + 1.5 * sigma, 1.5 * sigma, np.inf, np.inf),
    )
    return replace(fit, counts=counts, curve=fit.curve - padding)


def _is_cut_off(spectrum: Spectrum, position: float, sigma: float) -> bool:
    filled = np.flatnonzero(spectrum.counts)
    return bool(
        min(position - spectrum.edges[filled[0]], spectrum.edges[filled[-1] + 1] - position) < 1.6 * sigma
    )


def _lacks_its_foot(spectrum: Spectrum, peak: Peak) -> bool:
    """Whether a threshold reaches into the fit's range, and so may have moved the peak up."""
    assert peak.fit is not None
    start = spectrum.edges[np.flatnonzero(spectrum.counts)[0]]
    missing = peak.fit.values[0] * gaussian_shares(np.array([-np.inf, start]), peak.position, peak.sigma)[0]
    return bool(start > peak.position - _FIT_REACH_SIGMA * peak.sigma and missing > 3)


def _fit_peak(spectrum: Spectrum, start: Peak, neighbours: list[tuple[float, float, float]]) -> Peak:
    """Fit, and fit again over the range that the result calls for, until that settles.

    Each neighbour is an area, a position and a sigma.
    """
    position, sigma = start.position, start.sigma
    for _ in range(6):
        edges = _window(spectrum, position, sigma)
        if edges is None:
            return replace(start, problems=("it is cut off by the threshold or the end of the spectrum",))
        beside = sum((area * gaussian_shares(edges, *shape) for area, *shape in neighbours), 0 * edges[1:])
        fit = _fit_window(spectrum, edges, position, sigma, beside)
        moved = max(abs(fit.values[1] - position), abs(fit.values[2] - sigma)) / sigma
        position, sigma = float(fit.values[1]), float(fit.values[2])
        if moved < 0.1 or sigma > _WIDEST * position:
            break
    checks = {
        "the spectrum's bins are too coarse for it": sigma < _NARROWEST_BINS * np.diff(fit.edges).min(),
        "its position and width do not settle": moved > 0.3,
        "it is too wide for a line": sigma > _WIDEST * position,
        "it runs into its neighbour": abs(position - start.position) > start.sigma
        or sigma > 1.8 * start.sigma,
        "it is cut off by the threshold or the end of the spectrum": _is_cut_off(spectrum, position, sigma),
        "it has too few counts": fit.errors[1] > _WORST_POSITION_ERROR * position,
    }
    problems = fit.problems + tuple(problem for problem, found in checks.items() if found)
    return replace(start, fit=fit, problems=problems) if problems else Peak(position, sigma, fit)


def _against_pattern(
    position: float, blended_kev: float, pattern: Pattern, line: SourceLine
) -> tuple[str, ...]:
    """What the whole spectrum shows to be wrong with a peak whose own fit looks well."""
    (source, energy_kev), known = line, pattern.templates
    at, sigma = pattern.position(energy_kev), pattern.sigma(energy_kev)
    shift = known.energy_kev / energy_kev - 1
    near = pattern.areas * (known.spread == 0) * (np.abs(shift) * at / sigma < 3)
    foreign = near * (known.source != source)
    close = np.abs(shift) * at / sigma < 2
    pulled = abs(foreign @ shift) > _WORST_PULL * near.sum() and energy_kev != main_kev(source)
    checks = {
        "it is blended with a line that is not its source's": pulled or 2 * foreign @ close > near @ close,
        "it is cut off by the threshold": pattern.lost_share(line) > _MOST_LOST,
        "it is not where the whole spectrum puts it": abs(position - pattern.position(blended_kev))
        > max(0.6 * sigma, 0.02 * at),
    }
    return tuple(problem for problem, found in checks.items() if found)


def _fit_line(spectrum: Spectrum, pattern: Pattern, source: str, energy_kev: float) -> Peak:
    """As a lone peak if it is one; else with its resolved neighbours as the pattern has them."""
    known, own = pattern.templates, pattern.row(source, energy_kev)
    start = Peak(pattern.position(energy_kev), pattern.sigma(energy_kev))
    apart = np.abs(known.energy_kev / energy_kev - 1) * start.position / start.sigma
    in_peak = known.is_photopeak & (known.source != "")
    peak = _fit_peak(spectrum, start, [])
    if peak.problems:
        resolved = known.is_photopeak & (apart > 1.5) & (apart < 6)
        neighbours = [
            (area, pattern.position(kev), pattern.sigma(kev))
            for area, kev in zip(pattern.areas[resolved], known.energy_kev[resolved], strict=True)
        ]
        if neighbours and not (second := _fit_peak(spectrum, start, neighbours)).problems:
            peak, in_peak = second, in_peak & ~resolved
    # Within a source the tabulated intensities are better known than the fitted ones.
    lines, areas = source_lines(source, soft=True), pattern.areas.copy()
    per_photon = areas[own] / lines.per_100_decays[lines.energies_kev == energy_kev][0]
    areas[[pattern.row(source, kev) for kev in lines.energies_kev]] = per_photon * lines.per_100_decays
    weights = (
        in_peak
        * areas
        * np.exp(-(((known.energy_kev / energy_kev - 1) * peak.position / peak.sigma) ** 2) / 2)
    )
    blended_kev = float(np.average(known.energy_kev, weights=weights))
    problems = peak.problems or _against_pattern(peak.position, blended_kev, pattern, (source, energy_kev))
    if not problems and energy_kev != main_kev(source) and _lacks_its_foot(spectrum, peak):
        problems = ("it is cut off by the threshold",)
    return replace(peak, problems=problems, blended_kev=blended_kev)


def fit_lines(spectrum: Spectrum, naming: Naming) -> dict[tuple[str, float], Peak]:
    """The peaks that were named, by source and energy in keV, and any main line that is clipped."""
    if not naming.contenders or naming.is_ambiguous:
        return {}
    pattern = naming.contenders[0]
    peaks = {line: _fit_line(spectrum, pattern, *line) for line in naming.lines}
    for source in spectrum.sources:
        for rank, kev in enumerate(source_lines(source).peaks_kev):
            at = peaks[source, kev].position if (source, kev) in peaks else pattern.position(kev)
            if at >= spectrum.saturated_above and (rank == 0 or (source, kev) in peaks):
                peaks[source, kev] = Peak(at, pattern.sigma(kev), None, ("its pulses saturate the ADC",), kev)
    return peaks


def identify_peaks(spectrum: Spectrum) -> dict[float, Peak]:
    """One spectrum's peaks by energy in keV; none unless a single scale explains it."""
    (naming,) = name_lines([spectrum])
    return {kev: peak for (_, kev), peak in fit_lines(spectrum, naming).items()}
