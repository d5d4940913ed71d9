"""What a spectrum shows before any line is named: its usable range, in coarse bins, and its bumps."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from naipsd.calibration.energy_scale.spectrum import Spectrum, counts_between

# Sigma over position: from a fine crystal at 1.3 MeV to a poor one at 20 keV.
_SEARCH_WIDTHS = np.geomspace(0.012, 0.2, 9)
_SEARCH_SIGNIFICANCE = 3.5
# Pedestals and noise hold less than this share of the charge, however many counts they have.
_NOISE_CHARGE_SHARE = 3e-4
# Bins widen as this power of the position, a little faster than peaks do, up to this share of the top.
_BIN_POWER, _TOP_BIN_SHARE = 0.85, 0.025
# As logarithms of position. The continua are too smooth to pass for a peak.
_NEARBY, _KNOT_STEP = 0.22, 0.33
_CLIPPED_SHARE = 0.15
_LAST_COUNTS, _PETERED_OUT, _EMPTY_REACH = 6, 0.15, 2.0
_NOISE_SLOPES = (0.08, 0.25)  # as shares of the threshold
_SOFTEST_THRESHOLD = 2.3  # where it passes all, over where it begins to pass any


@dataclass(frozen=True)
class Bump:
    position: float
    sigma: float
    area: float
    weight: float  # as evidence: its significance, which stops growing once it is beyond doubt


@dataclass(frozen=True)
class Outline:
    edges: np.ndarray
    counts: np.ndarray  # less any measured background
    background_variance: np.ndarray  # what that subtraction adds
    rising: int  # the bins before the first maximum, which a threshold may have thinned
    bumps: list[Bump]  # the weightiest first
    full_scale: float
    is_clipped: bool  # so many pulses saturate that a main line should be among them

    @property
    def threshold(self) -> float:
        return float(self.edges[self.rising])

    @cached_property
    def continua(self) -> tuple[np.ndarray, np.ndarray]:
        """Smooth shapes as columns of counts, and each one's hump: at zero for those that only fall."""
        from scipy.special import ndtr

        centres, widths = (self.edges[1:] + self.edges[:-1])[:, None] / 2, np.diff(self.edges)[:, None]
        knots = np.exp(np.arange(np.log(self.edges[0]), np.log(2 * self.edges[-1]), _KNOT_STEP))
        apart = np.log(centres / knots) / _KNOT_STEP
        noise = np.exp(-np.maximum(centres / self.threshold - 1, -0.3) / _NOISE_SLOPES)
        shapes = np.hstack([noise, ndtr(-2 * apart), np.exp(-0.6 * apart**2)]) * widths
        return shapes / shapes.sum(axis=0), np.concatenate([np.zeros(noise.shape[1] + len(knots)), knots])

    @cached_property
    def envelope(self) -> np.ndarray:
        """What each bin would hold at the height of the tallest peak nearby."""
        widths, centres = np.diff(self.edges), (self.edges[1:] + self.edges[:-1]) / 2
        nearness = np.exp(-((np.log(centres / centres[:, None]) / _NEARBY) ** 2) / 2)
        return np.asarray((nearness * np.maximum(self.counts, 0) / widths).max(axis=1) * widths)


def _bumps(spectrum: Spectrum, low: float, high: float) -> list[Bump]:
    """Where a band holds more than both of its side bands, so that a step is no bump."""
    low = max(low, 1e-4 * high)
    position = np.geomspace(low, high, int(150 * np.log(high / low)) + 2)
    sigma = _SEARCH_WIDTHS[:, None] * position
    marks = position + np.array([-2.8, -1.4, 1.4, 2.8])[:, None, None] * sigma
    background = spectrum.expected_background
    left, centre, right = counts_between(spectrum.edges, spectrum.counts - background, marks)
    noise = counts_between(spectrum.edges, spectrum.counts + spectrum.background_weight * background, marks)
    variance = noise[1] + 4 * np.maximum(noise[0], noise[2]) + 1
    excess = centre - 2 * np.maximum(left, right)
    significance = excess / np.sqrt(variance + (0.02 * centre) ** 2)
    centres = (spectrum.edges[1:] + spectrum.edges[:-1]) / 2
    significance[sigma < 0.45 * np.interp(position, centres, np.diff(spectrum.edges))] = 0
    significance[(position + 1.4 * sigma > high) | (position - 1.6 * sigma < low)] = 0
    # A peak on a slope or beside another fails that test, but still stands above the side bands' mean.
    above_mean = (centre - left - right) / np.sqrt(noise.sum(axis=0) + 1 + (0.03 * centre) ** 2)
    shoulder = (significance > 0) & (above_mean > 1.3 * _SEARCH_SIGNIFICANCE)
    # This is highest where the band matches the peak's width.
    match = np.where(
        (significance > _SEARCH_SIGNIFICANCE) | shoulder, (centre - left - right) / sigma**1.1, 0
    )
    found: list[Bump] = []
    score = np.where(match > 0, significance, 0)
    while score.any() and len(found) < 12:
        row, column = np.unravel_index(score.argmax(), score.shape)
        near = (np.abs(position - position[column]) < sigma[row, column]) & (sigma > sigma[row, column] / 2.5)
        row, column = np.unravel_index(
            np.where(near & (score > 0.4 * score.max()), match, 0).argmax(), score.shape
        )
        at, width = float(position[column]), float(sigma[row, column])
        area = float((centre - left - right)[row, column]) / 0.68
        found.append(Bump(at, width, area, float(above_mean[row, column])))
        # A much narrower bump on its flank is one of its own.
        reach = np.where(sigma > width / 2.5, np.maximum(2 * width, 1.4 * sigma), 0.6 * width)
        score[(np.abs(position - at) < reach) | near] = 0
    return sorted(found, key=lambda bump: -bump.weight)


def _rising_bins(edges: np.ndarray, counts: np.ndarray, variance: np.ndarray) -> int:
    """Up to the first maximum that is no mere ripple at the foot of a threshold."""
    smoothed = (np.convolve(y, [0.25, 0.5, 0.25], "same") for y in (counts, variance, np.diff(edges)))
    counts, variance, widths = smoothed
    density = counts / widths
    error = np.hypot(np.sqrt(0.4 * variance) / widths, 0.01 * density)
    most = min(int(np.searchsorted(edges, _SOFTEST_THRESHOLD * edges[0])), len(counts) - 2)
    for index in np.flatnonzero(density[:most] > 4 * error[:most]):
        ahead = (density[index + 1 : index + 5] - density[index]) / error[index]
        is_high = density[index] > 0.25 * density[:most].max()
        if ahead[0] < -3 or (ahead.max() < 1 and (is_high or ahead.min() < -4)):
            return int(index + density[index : index + 2].argmax())
    return most


def _end(spectrum: Spectrum, last: int) -> int:
    """Where counts peter out, the empty bins beyond are evidence; where they are cut off, they are none."""
    edges = spectrum.edges
    above = np.cumsum(spectrum.counts[last::-1], dtype=float)
    marks = np.array([0.75 * edges[last + 1], edges[last + 1]])
    recent = counts_between(edges, spectrum.counts, marks)[0] / (marks[1] - marks[0])
    few = min(int(np.searchsorted(above, _LAST_COUNTS)), last)
    final = above[few] / (marks[1] - edges[last - few])
    return int(np.searchsorted(edges, _EMPTY_REACH * marks[1])) if final < _PETERED_OUT * recent else last


def outline_of(spectrum: Spectrum) -> Outline | None:
    """None if too little of the spectrum is filled."""
    edges, background = spectrum.edges, spectrum.expected_background
    filled = np.flatnonzero((spectrum.counts > 0) & (edges[:-1] > 0) & (edges[1:] < spectrum.saturated_above))
    if len(filled) < 8:
        return None
    # The last channels collect whatever is off scale.
    stop = min(_end(spectrum, filled[-1]), int(0.99 * len(spectrum.counts)))
    clipped = spectrum.counts[edges[1:] >= spectrum.saturated_above]
    if clipped.any():
        stop = len(spectrum.counts) - len(clipped)
    charge = np.cumsum((spectrum.counts * np.maximum(edges[1:], 0))[:stop], dtype=float)
    first = max(int(np.searchsorted(charge, _NOISE_CHARGE_SHARE * charge[-1])), filled[0] + 1)
    # A few cosmic rays would stretch the bins.
    below = np.cumsum(spectrum.counts[first:stop], dtype=float)
    if stop - first < 8 or not below[-1]:
        return None
    stop = min(
        stop, int(np.searchsorted(edges, 2 * edges[first + 1 + np.searchsorted(below, 0.999 * below[-1])]))
    )
    power = 1 - _BIN_POWER
    marks = edges[stop] * np.arange(1, (edges[first] / edges[stop]) ** power, -power * _TOP_BIN_SHARE) ** (
        1 / power
    )
    kept = np.unique([first, *np.searchsorted(edges, marks).clip(first, stop)])
    if len(kept) < 8:
        return None
    counts, expected = (
        np.add.reduceat(y[:stop], kept[:-1], dtype=float) for y in (spectrum.counts, background)
    )
    added = (1 + spectrum.background_weight) * expected
    net = counts - expected
    rising = _rising_bins(edges[kept], net, np.maximum(net, 0) + added + 0.5)
    return Outline(
        edges[kept],
        net,
        added,
        rising,
        _bumps(spectrum, edges[first], edges[stop]),
        float(edges[-1]),
        clipped.sum() > _CLIPPED_SHARE * spectrum.counts.sum(),
    )
