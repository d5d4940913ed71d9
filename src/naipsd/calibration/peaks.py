"""Finding a spectrum's peaks without hints, fitting each as a Gaussian on a line, and naming their lines."""

from dataclasses import dataclass, replace

import numpy as np

from naipsd.calibration.fitting import HistogramFit, fit_histogram, gaussian_shares
from naipsd.calibration.lines import relative_light, source_lines
from naipsd.calibration.spectrum import Spectrum

# Sigma over position: from a fine crystal at 662 keV to a poor one at 30 keV.
_SEARCH_WIDTHS = np.geomspace(0.012, 0.2, 9)
_WIDEST = 0.3
_SEARCH_SIGNIFICANCE = 4.0
_MOST_CANDIDATES = 30
_FIT_REACH_SIGMA = 2.5
_FEWEST_FIT_BINS = 7
_WORST_POSITION_ERROR = 0.03
# A source's own peaks hold at least this share of its spectrum's charge.
_LEAST_CHARGE_SHARE = 0.02
# Two peaks of one spectrum agree on the gain within this share; the offset is in keV.
_MATCH_SHARE, _MATCH_OFFSET_KEV = 0.1, 4.0


@dataclass(frozen=True)
class Peak:
    """A Gaussian on a line. Its fit's values are area, position, sigma, and the line at both ends."""

    position: float
    sigma: float
    charge: float  # counts above the neighbourhood, times the position
    fit: HistogramFit | None = None
    problems: tuple[str, ...] = ()  # none for a healthy fit

    @property
    def position_error(self) -> float:
        return float(self.fit.errors[1]) if self.fit else self.sigma


def _excess(spectrum: Spectrum, position: np.ndarray, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Counts above the two side bands, and the significance over the higher, so that a step is no peak."""
    below = np.concatenate([[0], np.cumsum(spectrum.counts, dtype=float)])
    marks = [np.interp(position + reach * sigma, spectrum.edges, below) for reach in (-2.8, -1.4, 1.4, 2.8)]
    left, centre, right = np.maximum(np.diff(marks, axis=0), 0)
    higher = np.maximum(left, right)
    return centre - left - right, (centre - 2 * higher) / np.sqrt(centre + 4 * higher + 1)


def _candidates(spectrum: Spectrum) -> list[Peak]:
    """Unfitted peaks, narrowest first, so that close lines are seen apart."""
    top = spectrum.edges[-1]
    if top <= 0:
        return []
    position = top * np.geomspace(1e-4, 1, 1500)
    sigma = _SEARCH_WIDTHS[:, None] * position
    excess, significance = _excess(spectrum, position, sigma)
    centres = (spectrum.edges[1:] + spectrum.edges[:-1]) / 2
    significance[sigma < 0.5 * np.interp(position, centres, np.diff(spectrum.edges))] = 0
    needed = np.maximum(_SEARCH_SIGNIFICANCE, 0.5 * significance.max(axis=0))
    found = []
    for row, left in enumerate(np.where(significance >= needed, significance, 0)):
        while left.any():
            best = left.argmax()
            at = float(position[best])
            found.append(Peak(at, float(sigma[row, best]), float(excess[row, best]) * at))
            left[np.abs(position - position[best]) < 2.5 * sigma[row, best]] = 0
    strongest = sorted(found, key=lambda peak: -peak.charge)[:_MOST_CANDIDATES]
    return sorted(strongest, key=lambda peak: round(peak.sigma / peak.position, 6))


def _fit_window(spectrum: Spectrum, position: float, sigma: float) -> HistogramFit | None:
    """One fit around this position, with bins merged to about a third of a sigma."""
    filled = np.flatnonzero(spectrum.counts)
    low, high = position - _FIT_REACH_SIGMA * sigma, position + _FIT_REACH_SIGMA * sigma
    first = max(int(np.searchsorted(spectrum.edges, low, "right")) - 1, 0)
    stop = min(int(np.searchsorted(spectrum.edges, high)), len(spectrum.counts))
    if spectrum.counts[filled[0] : filled[0] + 2].sum() > 50:  # no tail starts so steeply: it is a threshold
        first = max(first, filled[0] + 1)
    merged = max((stop - first) // 15, 1)
    bins = (stop - first) // merged
    if bins < _FEWEST_FIT_BINS:
        return None
    first += (stop - first - bins * merged) // 2
    edges = spectrum.edges[first : first + bins * merged + 1 : merged]
    counts = spectrum.counts[first : first + bins * merged].reshape(bins, merged).sum(axis=1, dtype=float)
    widths = np.diff(edges)
    along = (edges[:-1] + widths / 2 - edges[0]) / (edges[-1] - edges[0])

    def model(values: np.ndarray) -> np.ndarray:
        area, mean, spread, left, right = values
        return area * gaussian_shares(edges, mean, spread) + widths * (left + (right - left) * along)

    left, right = (counts[[0, -1]] + 1) / widths[[0, -1]]
    area = max(counts.sum() - (left + right) / 2 * widths.sum(), 0.1 * counts.sum(), 1)
    return fit_histogram(
        edges,
        counts,
        model,
        start=(area, position, sigma, left, right),
        lower=(0, position - 1.5 * sigma, sigma / 2, 0, 0),
        upper=(np.inf, position + 1.5 * sigma, 1.5 * sigma, np.inf, np.inf),
    )


def fit_peak(spectrum: Spectrum, start: Peak) -> Peak:
    """Fit, and fit again over the range that the result calls for, until that settles."""
    position, sigma = start.position, start.sigma
    for _ in range(6):
        fit = _fit_window(spectrum, position, sigma)
        if fit is None:
            return replace(start, problems=("the spectrum's bins are too coarse for it",))
        moved = max(abs(fit.values[1] - position), abs(fit.values[2] - sigma)) / sigma
        position, sigma = float(fit.values[1]), float(fit.values[2])
        if moved < 0.1 or sigma > _WIDEST * position:
            break
    assert fit is not None
    checks = {
        "its position and width do not settle": moved > 0.3,
        "it is too wide for a line": sigma > _WIDEST * position,
        "it runs into its neighbour": abs(position - start.position) > 1.5 * max(sigma, start.sigma),
        "it is cut off by the threshold or the end of the spectrum": _is_cut_off(spectrum, position, sigma),
        "it has too few counts": fit.errors[1] > _WORST_POSITION_ERROR * position,
    }
    problems = fit.problems + tuple(problem for problem, found in checks.items() if found)
    if problems:
        return replace(start, fit=fit, problems=problems)
    return Peak(position, sigma, max(start.charge, 0.7 * fit.values[0] * position), fit)


def _is_cut_off(spectrum: Spectrum, position: float, sigma: float) -> bool:
    filled = np.flatnonzero(spectrum.counts)
    return bool(
        min(position - spectrum.edges[filled[0]], spectrum.edges[filled[-1] + 1] - position) < 1.6 * sigma
    )


def find_peaks(spectrum: Spectrum) -> list[Peak]:
    """Every peak, with a bad fit only where no good one covers it."""
    good: list[Peak] = []
    bad: list[Peak] = []

    def covered(peak: Peak) -> bool:
        """By a good fit that is more than a ripple on it."""
        return any(
            abs(peak.position - other.position) < 1.5 * max(peak.sigma, other.sigma)
            and other.charge > peak.charge / 4
            for other in good
        )

    for start in _candidates(spectrum):
        if not covered(start) and not covered(peak := fit_peak(spectrum, start)):
            (bad if peak.problems else good).append(peak)
    return good + [peak for peak in bad if not covered(peak)]


def identify_peaks(spectrum: Spectrum) -> dict[float, Peak]:
    """The source's peaks by energy in keV, at the gain that explains most of the spectrum's charge."""
    peaks = find_peaks(spectrum)
    strongest = max(peaks, key=lambda peak: peak.charge, default=None)
    peaks = [peak for peak in peaks if peak.position < spectrum.saturated_above]
    lights = {line: line * float(relative_light(line)) for line in source_lines(spectrum.source).peaks_kev}

    def matches(kev_per_unit: float) -> dict[float, Peak]:
        matched = {}
        for line, light in lights.items():
            reach = _MATCH_SHARE * light + _MATCH_OFFSET_KEV
            if near := [peak for peak in peaks if abs(peak.position * kev_per_unit - light) < reach]:
                matched[line] = max(near, key=lambda peak: peak.charge)
        return matched

    def explained(matched: dict[float, Peak]) -> float:
        return sum(peak.charge for peak in matched.values())

    if strongest and strongest.position >= spectrum.saturated_above:
        # It is the main line, read low. The lesser lines count only if two of them vouch for each other.
        main_kev = next(iter(lights))
        most_kev_per_unit = (1 + _MATCH_SHARE) * lights.pop(main_kev) / strongest.position
        gains = [light / peak.position for light in lights.values() for peak in peaks]
        lesser = [matches(gain) for gain in gains if gain < most_kev_per_unit]
        pairs = [matched for matched in lesser if len(matched) > 1]
        clipped = replace(strongest, problems=("its pulses saturate the ADC",))
        # By counts: by charge, the main line's neighbours would outweigh the low lines.
        best = max(pairs, key=lambda two: sum(one.charge / one.position for one in two.values()), default={})
        return best | {main_kev: clipped}

    # Of equals `max` keeps the first, so a lone peak is the source's main line.
    guesses = [matches(light / peak.position) for light in lights.values() for peak in peaks]
    best = max(guesses, key=explained, default={})
    total = np.dot(spectrum.counts, np.maximum(spectrum.edges[1:] + spectrum.edges[:-1], 0) / 2)
    return best if explained(best) > _LEAST_CHARGE_SHARE * total else {}
