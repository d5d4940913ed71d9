"""Windows, peaks and onsets in times that are taken modulo the beam period.

docs/selection-method.md has the equations.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from naipsd.selection.sync import wrapped

Window = tuple[float, float]  # its start and end in ns; it may reach across the end of the period

# Only a peak's core is fitted, so that a tail or a neighbour does not widen it.
_CORE_SIGMAS = 2.5
_CORE_STD = 0.955  # the standard deviation of a unit Gaussian that is truncated at ±2.5

# The remaining numbers are choices.
_TRIAL_WIDTHS_NS = (3.0, 6.0, 12.0, 24.0)
_MIN_SIGNIFICANCE = 6.0  # high, to allow for the look-elsewhere effect
_MIN_PEAK_EVENTS = 10
_MIN_SIGMA_NS = 0.5
_ITERATIONS = 20
_ONSET_FRACTION_OF_PEAK = (0.03, 0.3)  # the range of the density above the background that marks an onset


@dataclass(frozen=True)
class Peak:
    """A Gaussian on a flat background. The fields are stored under these names in a pair's summary."""

    centre_ns: float
    sigma_ns: float
    events: float


class _Excess(NamedTuple):
    """A window that holds more events than a flat background would give."""

    median_ns: float
    width_ns: float


def width_of(window: Window, period_ns: float) -> float:
    """Return a window's length. One that ends before it starts reaches into the next period."""
    start_ns, end_ns = window
    width_ns = end_ns - start_ns
    return width_ns if width_ns > 0 else width_ns % period_ns


def in_window(time_ns: np.ndarray, window: Window, period_ns: float) -> np.ndarray:
    start_ns, _ = window
    return (time_ns.astype(float) - start_ns) % period_ns < width_of(window, period_ns)


def _scan_for_excess(time_ns: np.ndarray, period_ns: float, allowed: Window | None) -> _Excess | None:
    """Return the most significant sliding window, by the Poisson likelihood ratio (equation 11)."""
    starts_ns = np.sort(time_ns.astype(float) % period_ns)
    two_periods_ns = np.concatenate([starts_ns, starts_ns + period_ns])
    first = np.arange(len(starts_ns))
    best = None
    best_deviance = _MIN_SIGNIFICANCE**2
    for width_ns in _TRIAL_WIDTHS_NS:
        if width_ns > period_ns / 4:
            break
        counts = np.searchsorted(two_periods_ns, starts_ns + width_ns) - first
        medians_ns = two_periods_ns[first + counts // 2]
        if allowed:
            counts = np.where(in_window(medians_ns, allowed, period_ns), counts, 0)
        observed = counts.max(initial=0)
        expected = len(starts_ns) * width_ns / period_ns
        if observed < _MIN_PEAK_EVENTS or observed <= expected:
            continue
        deviance = 2 * (observed * math.log(observed / expected) - observed + expected)
        if deviance > best_deviance:
            best = _Excess(float(medians_ns[counts.argmax()]), width_ns)
            best_deviance = deviance
    return best


def _fit_peak(time_ns: np.ndarray, excess: _Excess, period_ns: float) -> Peak:
    """Fit a Gaussian on a fixed, flat background by expectation-maximisation (equation 12)."""
    offset_ns = np.sort(wrapped(time_ns.astype(float) - excess.median_ns, period_ns))
    in_far_half = np.count_nonzero(np.abs(offset_ns) > period_ns / 4)
    background_per_ns = (in_far_half + 1) / (period_ns / 2)

    centre_ns = 0.0
    sigma_ns = excess.width_ns / 3
    events = float(np.count_nonzero(np.abs(offset_ns) < excess.width_ns))
    for _ in range(_ITERATIONS):
        core_ns = offset_ns[np.abs(offset_ns - centre_ns) <= _CORE_SIGMAS * sigma_ns]
        height = events / sigma_ns / np.sqrt(2 * np.pi)
        peak_per_ns = height * np.exp(-0.5 * ((core_ns - centre_ns) / sigma_ns) ** 2)
        responsibility = peak_per_ns / (peak_per_ns + background_per_ns)

        events = responsibility.sum()
        centre_ns = responsibility @ core_ns / events
        core_variance = responsibility @ (core_ns - centre_ns) ** 2 / events
        sigma_ns = max(np.sqrt(core_variance) / _CORE_STD, _MIN_SIGMA_NS)
    return Peak(float((excess.median_ns + centre_ns) % period_ns), float(sigma_ns), float(events))


def find_peak(time_ns: np.ndarray, period_ns: float, allowed: Window | None = None) -> Peak | None:
    """Return the most significant peak whose centre is in the `allowed` window, if there is one."""
    excess = _scan_for_excess(time_ns, period_ns, allowed)
    if excess is None:
        return None
    peak = _fit_peak(time_ns, excess, period_ns)
    if allowed and not in_window(np.array(peak.centre_ns), allowed, period_ns):
        return None  # the excess was the flank of a peak that lies elsewhere
    return peak


def find_onset(time_ns: np.ndarray, period_ns: float) -> float | None:
    """Return where a peak with a sharp front and a long tail begins, by a cumulative sum (equation 13)."""
    excess = _scan_for_excess(time_ns, period_ns, None)
    if excess is None:
        return None
    lead_ns = -wrapped(time_ns.astype(float) - excess.median_ns, period_ns)  # positive before the peak
    peak_per_ns = np.count_nonzero(np.abs(lead_ns) <= excess.width_ns / 2) / excess.width_ns
    background_per_ns = np.count_nonzero(lead_ns > period_ns / 4) / (period_ns / 4)
    least, most = _ONSET_FRACTION_OF_PEAK
    margin_per_ns = np.clip(background_per_ns, least * peak_per_ns, most * peak_per_ns)
    threshold_per_ns = background_per_ns + margin_per_ns

    # Go back from the peak for as long as the events are denser than the threshold.
    lead_ns = np.sort(np.append(lead_ns[lead_ns > 0], 0.0))
    surplus = np.arange(len(lead_ns)) - threshold_per_ns * lead_ns
    return float((excess.median_ns - lead_ns[surplus.argmax()]) % period_ns)
