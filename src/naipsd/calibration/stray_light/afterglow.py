"""The rate of afterglow through a run, from the photoelectrons that come before the trigger."""

import numpy as np

from naipsd.calibration.time_curve import CORRECTION_SIGMA, Curve, Intervals, smoothed

# A choice: a fainter event can trigger late, and leave its first light in the pretrigger.
_PROMPT_TRIGGER_PE = 10.0
_MIN_PROMPT_FRACTION = 0.25  # a choice: if fewer events are that bright, all are used
_COUNTS_PER_INTERVAL = 30  # a choice: enough for their Poisson error to be nearly Gaussian
_NEGLIGIBLE_PE_PER_TRACE = 0.02  # a choice: 1% of an event of two photoelectrons


def prompt_events(charge_pe: np.ndarray) -> np.ndarray:
    """Which events are bright enough that their pretrigger holds only stray light; all, if few are."""
    bright = charge_pe >= _PROMPT_TRIGGER_PE
    if bright.mean() < _MIN_PROMPT_FRACTION:
        return np.ones_like(bright)
    return bright


def afterglow_curve(
    time_ns: np.ndarray, counts: np.ndarray, exposure_ns: np.ndarray, trace_ns: float
) -> Curve:
    """One PMT's afterglow in Hz, as Poisson counts over exposure (docs/conditions.md, equation 10).

    The arrays are by event. `exposure_ns` is the time that was watched, times the threshold's efficiency.
    """
    intervals = Intervals.of(time_ns, counts.sum() / _COUNTS_PER_INTERVAL)
    interval_counts = np.bincount(intervals.of_event, counts)
    exposure_s = 1e-9 * np.bincount(intervals.of_event, exposure_ns)
    if not exposure_s.all():
        return Curve.empty()
    rates_hz = interval_counts / exposure_s
    # From the mean count, or an interval that fluctuated low would get too much weight.
    errors_hz = np.sqrt(interval_counts.mean() + 1) / exposure_s

    rate_hz = smoothed(intervals.mean_time_ns, rates_hz, errors_hz)
    lower_limit_hz = rate_hz.mean - CORRECTION_SIGMA * rate_hz.mean_error
    applied_hz = np.zeros(len(intervals))
    if lower_limit_hz * 1e-9 * trace_ns > _NEGLIGIBLE_PE_PER_TRACE:
        applied_hz = (rate_hz.mean + rate_hz.change).clip(0)
    return Curve(intervals.mean_time_ns.tolist(), rates_hz.tolist(), errors_hz.tolist(), applied_hz.tolist())
