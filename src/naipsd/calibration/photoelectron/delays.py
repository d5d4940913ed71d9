"""The cable delay between a crystal's two PMTs."""

import warnings
from typing import NamedTuple

import numpy as np

from naipsd.calibration.photoelectron.channel import Channel
from naipsd.core.errors import DataWarning
from naipsd.pulses.containers import Traces
from naipsd.settings.setup import CrystalPmt

# The standard error of a Gaussian's median is 1.253 σ / √n, and its interquartile range is 1.349 σ.
_MEDIAN_ERROR_PER_QUARTILE_RANGE = 0.93

# The rest are choices. A PMT is timed by a fraction of its charge in a gate, so its gain does not matter.
_TIMING_FRACTION = 0.05
_GATE_BEFORE_NS = 200.0
_GATE_AFTER_NS = 400.0
_MIN_EVENTS = 20
_MAX_ERROR_NS = 2.0  # a larger error is accepted only if the delay is three times as large


class Delay(NamedTuple):
    delay_ns: float
    error_ns: float | None = None  # None if it was not measured


def _light_times(channel: Channel, events: np.ndarray, sample_ns: float) -> tuple[np.ndarray, np.ndarray]:
    """When the timing fraction of each event's charge has come, after its first sample; and that charge."""
    # From where the pulses are seen to start, which a pretrigger left at its default does not say.
    first = max(channel.start - round(_GATE_BEFORE_NS / sample_ns), 0)
    stop = channel.start + round(_GATE_AFTER_NS / sample_ns)
    signal = channel.signal[np.searchsorted(channel.events, events), first:stop]
    cumulative = np.cumsum(signal, axis=1, dtype=float)
    charge_adc = cumulative[:, -1]
    level = _TIMING_FRACTION * charge_adc

    # Counting the samples below the level finds the crossing, and is not misled by noise before it.
    crossing = np.minimum(np.sum(cumulative < level[:, None], axis=1), cumulative.shape[1] - 1)
    rows = np.arange(len(events))
    slope = np.maximum(signal[rows, crossing], channel.threshold_noise_adc)
    overshoot = (cumulative[rows, crossing] - level) / slope
    return (first + crossing - np.clip(overshoot, 0, 1)) * sample_ns, charge_adc


def _second_after_first(traces: Traces, channels: list[Channel], sample_ns: float) -> Delay | None:
    """The median difference of the PMTs' times (docs/photoelectron.md, equation 2), if it is precise."""
    events = np.intersect1d(channels[0].events, channels[1].events)
    first_ns, first_charge = _light_times(channels[0], events, sample_ns)
    second_ns, second_charge = _light_times(channels[1], events, sample_ns)
    lags_ns = second_ns - first_ns + traces.start_ns[events, 1] - traces.start_ns[events, 0]
    brightness = np.maximum(first_charge, 0) * np.maximum(second_charge, 0)
    lags_ns = lags_ns[np.argsort(-brightness, kind="stable")]

    estimates = []
    for divisor in (1, 2, 4):  # all events, the brighter half, and the brightest quarter
        count = len(lags_ns) // divisor
        if count >= _MIN_EVENTS:
            low, median, high = np.quantile(lags_ns[:count], [0.25, 0.5, 0.75])
            error_ns = _MEDIAN_ERROR_PER_QUARTILE_RANGE * float(high - low) / count**0.5
            estimates.append((error_ns, float(median)))
    if not estimates:
        return None
    error_ns, delay_ns = min(estimates)
    if error_ns > max(_MAX_ERROR_NS, abs(delay_ns) / 3):
        return None
    return Delay(delay_ns, error_ns)


def measure_delays(
    traces: Traces, channels: list[Channel], pmts: dict[str, CrystalPmt], sample_ns: float
) -> list[Delay]:
    """Each PMT's delay. They count from one that the settings give, or else from the first PMT."""
    given_ns = [pmt.delay_ns for pmt in pmts.values()]
    if len(given_ns) == 1 or None not in given_ns:
        return [Delay(delay_ns or 0.0) for delay_ns in given_ns]
    lag = _second_after_first(traces, channels, sample_ns)
    if lag is None:
        warnings.warn(
            f"too few bright events show in both {' and '.join(pmts)} to measure the cable delay between "
            "them, so it is taken as zero; set delay_ns for both under channels.crystal",
            DataWarning,
            stacklevel=3,
        )
        lag = Delay(0.0)
    if given_ns[1] is not None:
        return [Delay(given_ns[1] - lag.delay_ns, lag.error_ns), Delay(given_ns[1])]
    first_ns = given_ns[0] or 0.0
    return [Delay(first_ns), Delay(first_ns + lag.delay_ns, lag.error_ns)]
