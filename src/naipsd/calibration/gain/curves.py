"""Each PMT's gain as a curve through a run, and how much of it is corrected for."""

import numpy as np

from naipsd.calibration.gain.measurement import gains_from_line, size_of_pulses
from naipsd.calibration.gain.reference import log_gain, systematic_error
from naipsd.calibration.time_curve import CORRECTION_SIGMA, Curve, Intervals, smoothed
from naipsd.pulses.filtered_pulses import FilteredPulses
from naipsd.pulses.lone_pulses import LonePulses
from naipsd.pulses.response import PmtResponse

_PULSES_PER_INTERVAL = 1000  # a choice: they give the gain to 1 or 2%
_EVENTS_PER_INTERVAL = 300  # a choice, for the gain from a line
# A choice: without the filter, overlapping pulses and the reference's error move a gain by this fraction.
_GAIN_SYSTEMATIC = 0.01


def _gain_curve(
    time_ns: np.ndarray, gains: np.ndarray, errors: np.ndarray, systematic: float = _GAIN_SYSTEMATIC
) -> Curve:
    """Smooths the measured gains, and shrinks their mean towards one (docs/gain.md, equation 7)."""
    measured = np.isfinite(gains) & (errors > 0)
    if not measured.any():
        return Curve.empty()
    time_ns = time_ns[measured]
    gains = gains[measured]
    errors = errors[measured]

    relative_errors = np.full(len(gains), np.median(errors / gains))
    smooth = smoothed(time_ns, np.log(gains), relative_errors)
    limit = CORRECTION_SIGMA * np.hypot(smooth.mean_error, systematic)
    applied_log_mean = 0.0
    if abs(smooth.mean) > limit:
        # Faded in, so that two runs on either side of the limit are not set apart by it.
        applied_log_mean = smooth.mean * (1 - (limit / smooth.mean) ** 4)
    applied = np.exp(applied_log_mean + smooth.change)
    return Curve(time_ns.tolist(), gains.tolist(), errors.tolist(), applied.tolist())


def gain_curve_from_filtered(time_ns: np.ndarray, pulses: FilteredPulses, pmt: PmtResponse) -> Curve:
    """One PMT's gain from its filtered lone pulses (docs/gain.md, equation 5). `time_ns` is by event."""
    reference = pmt.gain_reference
    assert reference is not None
    intervals = Intervals.of(time_ns, len(pulses) / _PULSES_PER_INTERVAL)
    interval_of_pulse = intervals.of_event[pulses.event]
    gains = np.empty(len(intervals))
    errors = np.empty(len(intervals))
    for index in range(len(intervals)):
        estimate = log_gain(pulses[interval_of_pulse == index], reference, pmt.charge_spread)
        gains[index] = np.exp(estimate.value)
        errors[index] = gains[index] * estimate.error
    return _gain_curve(intervals.mean_time_ns, gains, errors, systematic_error(pulses, reference))


def gain_curve_from_pulses(time_ns: np.ndarray, lone: LonePulses, pmt: PmtResponse) -> Curve:
    """The same from the pulses' plain sums (docs/conditions.md, equation 3), without a `gain_reference`."""
    intervals = Intervals.of(time_ns, len(lone.event) / _PULSES_PER_INTERVAL)
    interval_of_pulse = intervals.of_event[lone.event]
    reference_pe = pmt.lone_size or 1.0
    gains = np.empty(len(intervals))
    errors = np.empty(len(intervals))
    for index in range(len(intervals)):
        charge = size_of_pulses(lone.charge_pe[interval_of_pulse == index], pmt)
        gains[index] = charge.mean_pe / reference_pe
        errors[index] = charge.error_pe / reference_pe
    return _gain_curve(intervals.mean_time_ns, gains, errors)


def gain_curves_from_line(time_ns: np.ndarray, charge_pe: np.ndarray) -> list[Curve] | None:
    """Every PMT's gain from a line in the spectrum, if it has one. `charge_pe` is by (event, PMT)."""
    intervals = Intervals.of(time_ns, len(time_ns) / _EVENTS_PER_INTERVAL)
    found = gains_from_line(charge_pe, intervals.of_event, len(intervals))
    if found is None:
        return None
    pmts = range(charge_pe.shape[1])
    return [_gain_curve(intervals.mean_time_ns, found.gain[:, pmt], found.error[:, pmt]) for pmt in pmts]
