"""The search for peaks in a spectrum by side-band subtraction, before any is identified."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from naipsd.calibration.energy_scale.spectrum import Spectrum, counts_between

# All constants here are choices.
# Sigma over position: from a fine crystal at 1.3 MeV to a poor one at 20 keV.
_RELATIVE_WIDTHS = np.geomspace(0.012, 0.2, 9)
_POSITIONS_PER_E_FOLD = 150
_BAND_SIGMA = 1.4  # the half width of the middle band, and the whole width of each side band
_MIN_SIGMA_BINS = 0.45
_MIN_SIGNIFICANCE = 3.5
_SHOULDER_FACTOR = 1.3  # on that significance
# Systematic errors, as fractions of the middle band. With them a significance levels off at high counts.
_PEAK_SYSTEMATIC = 0.02
_SHOULDER_SYSTEMATIC = 0.03
_MAX_BUMPS = 12
_MUCH_NARROWER = 2.5  # by this factor, a bump on another's flank is a separate one


@dataclass(frozen=True)
class Bump:
    position: float
    sigma: float
    significance: float  # over the mean of its side bands


class _Scan(NamedTuple):
    """The arrays are by (width, position)."""

    sigma: np.ndarray
    over_higher_side: np.ndarray  # a significance; zero where the test does not apply
    over_mean_of_sides: np.ndarray  # likewise a significance
    width_match: np.ndarray  # highest where the band matches the peak's width; zero without a peak


def _scan(spectrum: Spectrum, position: np.ndarray, low: float, high: float) -> _Scan:
    """The significances of docs/calibration.md, equation 11."""
    sigma = _RELATIVE_WIDTHS[:, None] * position
    band_edges = position + _BAND_SIGMA * np.array([-2, -1, 1, 2])[:, None, None] * sigma
    background = spectrum.expected_background
    left, middle, right = counts_between(spectrum.edges, spectrum.counts - background, band_edges)
    bin_variances = spectrum.counts + spectrum.background_weight * background
    variances = counts_between(spectrum.edges, bin_variances, band_edges)

    # Against the higher side band, so that a step is no bump.
    variance = variances[1] + 4 * np.maximum(variances[0], variances[2]) + 1
    error = np.sqrt(variance + (_PEAK_SYSTEMATIC * middle) ** 2)
    over_higher_side = (middle - 2 * np.maximum(left, right)) / error
    bin_centres = (spectrum.edges[1:] + spectrum.edges[:-1]) / 2
    bin_width = np.interp(position, bin_centres, np.diff(spectrum.edges))
    over_higher_side[sigma < _MIN_SIGMA_BINS * bin_width] = 0
    over_higher_side[(position + _BAND_SIGMA * sigma > high) | (position - 1.6 * sigma < low)] = 0

    # A peak on a slope or beside another fails that test, but still stands above the side bands' mean.
    excess = middle - left - right
    over_mean_of_sides = excess / np.sqrt(variances.sum(axis=0) + 1 + (_SHOULDER_SYSTEMATIC * middle) ** 2)
    is_shoulder = (over_higher_side > 0) & (over_mean_of_sides > _SHOULDER_FACTOR * _MIN_SIGNIFICANCE)
    is_peak = (over_higher_side > _MIN_SIGNIFICANCE) | is_shoulder
    width_match = np.where(is_peak, excess / sigma**1.1, 0)
    return _Scan(sigma, over_higher_side, over_mean_of_sides, width_match)


def _highest(values: np.ndarray) -> tuple[int, int]:
    return divmod(int(values.argmax()), values.shape[1])


def find_bumps(spectrum: Spectrum, low: float, high: float) -> list[Bump]:
    """The bumps between two positions, the most significant first."""
    low = max(low, 1e-4 * high)
    position = np.geomspace(low, high, int(_POSITIONS_PER_E_FOLD * np.log(high / low)) + 2)
    scan = _scan(spectrum, position, low, high)
    unclaimed = np.where(scan.width_match > 0, scan.over_higher_side, 0)

    bumps: list[Bump] = []
    while unclaimed.any() and len(bumps) < _MAX_BUMPS:
        # The most significant band finds the bump, and the best match near it gives its place and width.
        row, column = _highest(unclaimed)
        sigma = scan.sigma[row, column]
        same_bump = (np.abs(position - position[column]) < sigma) & (scan.sigma > sigma / _MUCH_NARROWER)
        is_strong = unclaimed > 0.4 * unclaimed.max()
        row, column = _highest(np.where(same_bump & is_strong, scan.width_match, 0))
        bump = Bump(
            position=float(position[column]),
            sigma=float(scan.sigma[row, column]),
            significance=float(scan.over_mean_of_sides[row, column]),
        )
        bumps.append(bump)

        is_as_wide = scan.sigma > bump.sigma / _MUCH_NARROWER
        claimed = np.where(is_as_wide, np.maximum(2 * bump.sigma, _BAND_SIGMA * scan.sigma), 0.6 * bump.sigma)
        unclaimed[(np.abs(position - bump.position) < claimed) | same_bump] = 0
    return sorted(bumps, key=lambda bump: -bump.significance)
