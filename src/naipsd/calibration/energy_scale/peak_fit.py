"""The fit of one peak as a Gaussian on a straight line."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from naipsd.calibration.energy_scale.spectrum import Spectrum, counts_between
from naipsd.calibration.fitting import HistogramFit, fit_histogram, gaussian_probabilities

# The order of the fit's values. The background is in counts per unit, at the two ends of the range.
AREA, POSITION, SIGMA, BACKGROUND_LEFT, BACKGROUND_RIGHT = range(5)

# The rest are choices.
_RANGE_SIGMA = 2.5  # to each side of the peak
_WANTED_BINS = 15  # so each is about a third of a sigma wide
_MIN_BINS = 7  # two more than the fit has parameters
_THRESHOLD_COUNTS = 50  # no tail starts with so many in its first two bins, so that is a threshold
_MAX_REFITS = 6
# How far the last fit moved the position or the width, in sigmas.
_SETTLED_SIGMA = 0.1
_UNSETTLED_SIGMA = 0.3

_MAX_RELATIVE_WIDTH = 0.3
_MIN_SIGMA_BINS = 0.4  # a narrower peak falls in one bin, which hides where in it
_MAX_WIDENING = 1.8  # over the width that the whole spectrum gives
_MIN_MARGIN_SIGMA = 1.6  # from either end of the filled bins
_MAX_POSITION_ERROR = 0.03
_MAX_COUNTS_UNDER_THRESHOLD = 3

_CUT_OFF = "it is cut off by the threshold or the end of the spectrum"


@dataclass(frozen=True)
class Peak:
    position: float
    sigma: float
    fit: HistogramFit | None = None
    problems: tuple[str, ...] = ()  # none for a healthy fit
    blended_kev: float = np.nan  # where its top is expected: lines within its width pull it towards them

    @property
    def position_error(self) -> float:
        return float(self.fit.errors[POSITION]) if self.fit else self.sigma


class Neighbour(NamedTuple):
    """A Gaussian that is held fixed in the fit."""

    area: float
    position: float
    sigma: float


def _fit_edges(spectrum: Spectrum, position: float, sigma: float) -> np.ndarray | None:
    """The edges of a fit's merged bins, or None if there is no room for enough of them."""
    first_filled = np.flatnonzero(spectrum.counts)[0]
    has_threshold = spectrum.counts[first_filled : first_filled + 2].sum() > _THRESHOLD_COUNTS
    lowest = first_filled + 1 if has_threshold else 0
    highest = len(spectrum.counts) - 1  # the last bin collects whatever is off scale

    first = max(int(np.searchsorted(spectrum.edges, position - _RANGE_SIGMA * sigma, "right")) - 1, lowest)
    stop = min(int(np.searchsorted(spectrum.edges, position + _RANGE_SIGMA * sigma)), highest)
    if stop - first < _MIN_BINS:
        peak_bin = int(np.searchsorted(spectrum.edges, position)) - 1
        first = max(peak_bin - _MIN_BINS // 2, lowest)
        stop = min(first + _MIN_BINS, highest)

    merging = max((stop - first) // _WANTED_BINS, 1)
    bins = (stop - first) // merging
    if bins < _MIN_BINS:
        return None
    first += (stop - first - bins * merging) // 2
    return spectrum.edges[first : first + bins * merging + 1 : merging]


def _fit_once(
    spectrum: Spectrum, edges: np.ndarray, position: float, sigma: float, neighbours: list[Neighbour]
) -> HistogramFit:
    counts = counts_between(spectrum.edges, spectrum.counts, edges)
    room = counts_between(spectrum.edges, spectrum.expected_background, edges)
    # Added to both counts and curve, this makes the Poisson variance include that of the background run.
    padding = spectrum.background_weight * room
    of_neighbours = np.zeros(len(counts))
    for neighbour in neighbours:
        of_neighbours += neighbour.area * gaussian_probabilities(edges, neighbour.position, neighbour.sigma)
    widths = np.diff(edges)
    along_range = (edges[:-1] + widths / 2 - edges[0]) / (edges[-1] - edges[0])

    def model(values: np.ndarray) -> np.ndarray:
        peak = values[AREA] * gaussian_probabilities(edges, values[POSITION], values[SIGMA])
        rise = values[BACKGROUND_RIGHT] - values[BACKGROUND_LEFT]
        line = widths * (values[BACKGROUND_LEFT] + rise * along_range)
        return peak + line + of_neighbours + room + padding

    net = np.maximum(counts - room - of_neighbours, 0)
    left = (net[0] + 1) / widths[0]
    right = (net[-1] + 1) / widths[-1]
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


def _problems(spectrum: Spectrum, start: Peak, fit: HistogramFit, last_move_sigma: float) -> tuple[str, ...]:
    position = fit.values[POSITION]
    sigma = fit.values[SIGMA]
    filled = np.flatnonzero(spectrum.counts)
    margin = min(position - spectrum.edges[filled[0]], spectrum.edges[filled[-1] + 1] - position)

    problems = list(fit.problems)
    if sigma < _MIN_SIGMA_BINS * np.diff(fit.edges).min():
        problems.append("the spectrum's bins are too coarse for it")
    if last_move_sigma > _UNSETTLED_SIGMA:
        problems.append("its position and width do not settle")
    if sigma > _MAX_RELATIVE_WIDTH * position:
        problems.append("it is too wide for a line")
    if abs(position - start.position) > start.sigma or sigma > _MAX_WIDENING * start.sigma:
        problems.append("it runs into its neighbour")
    if margin < _MIN_MARGIN_SIGMA * sigma:
        problems.append(_CUT_OFF)
    if fit.errors[POSITION] > _MAX_POSITION_ERROR * position:
        problems.append("it has too few counts")
    return tuple(problems)


def fit_peak(spectrum: Spectrum, start: Peak, neighbours: list[Neighbour]) -> Peak:
    """Binned maximum likelihood (docs/calibration.md, equations 2 and 3), repeated until its range settles.

    A peak with problems keeps the position and width of `start`.
    """
    position = start.position
    sigma = start.sigma
    for _ in range(_MAX_REFITS):
        edges = _fit_edges(spectrum, position, sigma)
        if edges is None:
            return replace(start, problems=(_CUT_OFF,))
        fit = _fit_once(spectrum, edges, position, sigma, neighbours)
        move_sigma = max(abs(fit.values[POSITION] - position), abs(fit.values[SIGMA] - sigma)) / sigma
        position = float(fit.values[POSITION])
        sigma = float(fit.values[SIGMA])
        if move_sigma < _SETTLED_SIGMA or sigma > _MAX_RELATIVE_WIDTH * position:
            break
    if problems := _problems(spectrum, start, fit, move_sigma):
        return replace(start, fit=fit, problems=problems)
    return Peak(position, sigma, fit)


def threshold_is_in_range(spectrum: Spectrum, peak: Peak) -> bool:
    """Whether a threshold reaches into the fit's range, and so may have moved the peak up."""
    assert peak.fit is not None
    threshold = spectrum.edges[np.flatnonzero(spectrum.counts)[0]]
    fraction_under = gaussian_probabilities(np.array([-np.inf, threshold]), peak.position, peak.sigma)[0]
    is_in_range = threshold > peak.position - _RANGE_SIGMA * peak.sigma
    return bool(is_in_range and peak.fit.values[AREA] * fraction_under > _MAX_COUNTS_UNDER_THRESHOLD)
