"""Estimators of a PMT's gain: from the plain sums of lone photoelectrons, or from a line in the spectrum."""

from typing import NamedTuple

import numpy as np

from naipsd.pulses.lone_pulses import threshold_pe
from naipsd.pulses.response import PmtResponse

_MIN_PULSES = 100  # a choice: fewer give the gain no better than about 7%
_TRIAL_MEANS_PE = np.geomspace(0.3, 3.5, 200)  # a choice: well beyond the gains at which a run is refused
# The window of charges that are used, in units of their mean. A choice: clear of the threshold below, and of
# most double photoelectrons above.
_WINDOW_LOW = 0.4
_WINDOW_HIGH = 1.55
_WINDOW_MIN_WIDTH = 0.7
_WINDOW_ITERATIONS = 4

# The search for a line. All are choices; the widths span the resolutions of NaI:Tl from 20 keV to 1 MeV.
_LINE_RELATIVE_WIDTHS = (0.02, 0.035, 0.06, 0.1, 0.15)
_LINE_BAND_EDGES = np.array([-4.5, -1.5, 1.5, 4.5])  # of the middle and the side bands, in line widths
_LINE_OVER_SIDE_BAND = 2.0
_LINE_MIN_SIGNIFICANCE = 8.0
_LINE_WINDOW_WIDTHS = 2.5
_LINE_MEAN_SHIFT_STEPS = 10
_LINE_MIN_EVENTS = 10  # in one interval
# A choice: the continuum under a line stays with the window, so the standard error is too small.
_LINE_ERROR_FACTOR = 1.3


class MeanCharge(NamedTuple):
    """Both are NaN if there were too few pulses."""

    mean_pe: float
    error_pe: float


class _Line(NamedTuple):
    log_charge: float
    relative_width: float


class LineGains(NamedTuple):
    """By (interval, PMT), relative to the run's mean. NaN where the line has too few events."""

    gain: np.ndarray
    error: np.ndarray


def threshold_efficiency(pmt: PmtResponse, gain: np.ndarray | float) -> np.ndarray:
    """The efficiency of the lone-pulse threshold for one photoelectron (docs/conditions.md, equation 9)."""
    from scipy.special import gammaincc

    gamma_shape = max(pmt.charge_spread, 0.1) ** -2
    return gammaincc(gamma_shape, gamma_shape * threshold_pe(pmt) / gain)


def _untruncated_means(
    truncated_means_pe: np.ndarray, low_pe: float, high_pe: float, gamma_shape: float
) -> np.ndarray:
    """The means of the gamma distributions that have these means between the two limits."""
    from scipy.special import gammainc

    low = gamma_shape * low_pe / _TRIAL_MEANS_PE
    high = gamma_shape * high_pe / _TRIAL_MEANS_PE
    probability = gammainc(gamma_shape, high) - gammainc(gamma_shape, low)
    first_moment = _TRIAL_MEANS_PE * (gammainc(gamma_shape + 1, high) - gammainc(gamma_shape + 1, low))
    usable = probability > 1e-6  # elsewhere the ratio is rounding error
    return np.interp(truncated_means_pe, first_moment[usable] / probability[usable], _TRIAL_MEANS_PE[usable])


def size_of_pulses(charge_pe: np.ndarray, pmt: PmtResponse) -> MeanCharge:
    """The mean charge of lone pulses, by the method of moments for a truncated gamma distribution.

    See docs/conditions.md, equations 2 and 3. The window moves with the result, so double photoelectrons and
    the true form of the distribution bias every gain by the same factor.
    """
    if len(charge_pe) < _MIN_PULSES:
        return MeanCharge(np.nan, np.nan)
    noise_pe = pmt.noise_adc / pmt.charge_adc * np.sqrt(2 * len(pmt.shape))
    gamma_shape = 1 / max(pmt.charge_spread**2 + noise_pe**2, 0.01)
    mean_pe = float(np.median(charge_pe))
    for _ in range(_WINDOW_ITERATIONS):
        low_pe = max(_WINDOW_LOW * mean_pe, threshold_pe(pmt) + noise_pe)
        high_pe = max(_WINDOW_HIGH * mean_pe, low_pe + _WINDOW_MIN_WIDTH * mean_pe)
        inside_pe = charge_pe[(charge_pe > low_pe) & (charge_pe < high_pe)]
        if len(inside_pe) < _MIN_PULSES / 2:
            return MeanCharge(np.nan, np.nan)
        standard_error_pe = inside_pe.std() / np.sqrt(len(inside_pe))
        truncated_means_pe = inside_pe.mean() + standard_error_pe * np.array([-1, 0, 1])
        means_pe = _untruncated_means(truncated_means_pe, low_pe, high_pe, gamma_shape)
        lower_pe, mean_pe, upper_pe = means_pe.tolist()
    # The moving window follows part of each fluctuation, which the error must allow for.
    followed_fraction = 1 - min(inside_pe.var() * gamma_shape / mean_pe**2, 1)
    return MeanCharge(mean_pe, (upper_pe - lower_pe) / 2 * (1 + followed_fraction / 2))


def _clearest_line(log_charge: np.ndarray) -> _Line | None:
    """The band that stands highest above both its side bands (docs/conditions.md, equation 4)."""
    ordered = np.sort(log_charge)
    best_significance = _LINE_MIN_SIGNIFICANCE
    best_line = None
    for width in _LINE_RELATIVE_WIDTHS:
        centres = np.arange(ordered[0], ordered[-1], width / 2)
        edges = centres + width * _LINE_BAND_EDGES[:, None]
        below, middle, above = np.diff(np.searchsorted(ordered, edges), axis=0)
        required = _LINE_OVER_SIDE_BAND * np.maximum(below, above)
        significance = (middle - required) / np.sqrt(middle + _LINE_OVER_SIDE_BAND * required + 1)
        if len(centres) and significance.max() > best_significance:
            best_significance = significance.max()
            best_line = _Line(centres[significance.argmax()], width)
    return best_line


def _events_in_line(log_charge: np.ndarray, line: _Line) -> np.ndarray:
    """Which events lie in a window that is moved onto the line by the mean-shift algorithm."""
    centre = line.log_charge
    for _ in range(_LINE_MEAN_SHIFT_STEPS):
        inside = np.abs(log_charge - centre) < _LINE_WINDOW_WIDTHS * line.relative_width
        if inside.any():
            centre = float(np.mean(log_charge[inside]))
    return inside


def gains_from_line(charge: np.ndarray, interval: np.ndarray, intervals: int) -> LineGains | None:
    """Each PMT's mean charge in the spectrum's clearest line, or None if there is no line.

    `charge` is by (event, PMT), and `interval` is the index of each event's time interval. See
    docs/conditions.md, "Gain from a line".
    """
    in_all_pmts = (charge > 0).all(axis=1)
    charge = charge[in_all_pmts]
    interval = interval[in_all_pmts]
    if len(charge) < _MIN_PULSES:
        return None
    log_charge = np.log(charge.sum(axis=1))
    line = _clearest_line(log_charge)
    if line is None:
        return None

    means = np.full((intervals, charge.shape[1]), np.nan)
    errors = np.full_like(means, np.nan)
    for index in range(intervals):
        events = interval == index
        in_line = charge[events][_events_in_line(log_charge[events], line)]
        if len(in_line) >= _LINE_MIN_EVENTS:
            means[index] = in_line.mean(axis=0)
            errors[index] = _LINE_ERROR_FACTOR * in_line.std(axis=0) / np.sqrt(len(in_line))
    if not np.isfinite(means).any():
        return None
    run_mean = np.nanmean(means, axis=0)
    return LineGains(means / run_mean, errors / run_mean)
