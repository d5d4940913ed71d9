"""The mean photoelectron with all that follows it, such as an undershoot, ringing or an echo in the cable."""

from dataclasses import dataclass

import numpy as np

from naipsd.calibration.photoelectron.channel import Channel
from naipsd.pulses.response import PmtResponse

# All constants here are choices.
_RESPONSE_NS = 150.0  # after the pulse's top; it holds the echo of a cable of up to about 14 m
_LEVEL_NS = 50.0  # the stretch after that gives the level from which the response is measured
_BRIGHTNESS_NS = 200.0  # an event's first light, which predicts its tail
# A pulse is used if it is above both of these.
_MIN_HEIGHT_FRACTION = 0.6  # of the photoelectron's
_MIN_HEIGHT_SIGMA = 5.0
# It must also lie in faint light, or be among this fraction of the pulses that have the faintest.
_FAINT_PE_PER_NS = 0.01
_FAINTEST_FRACTION = 0.3
_MAX_SAMPLES = 4_000_000  # of the traces; bounds the time
_MIN_PULSES = 300  # with fewer, other light leaves errors of a few percent of the height in every sample


@dataclass(frozen=True)
class LongResponse:
    """It starts on the same sample as `PmtResponse.shape`, and is scaled to the same photoelectron."""

    mean_adc: np.ndarray
    error_adc: np.ndarray
    pulses: int


def _expected_light(signal: np.ndarray, first_light: slice) -> np.ndarray:
    """Each sample's linear regression on its trace's first light."""
    brightness = signal[:, first_light].sum(axis=1, dtype=float)
    brightness -= brightness.mean()
    slope = brightness @ signal / max(brightness @ brightness, 1e-30)
    return signal.mean(axis=0, dtype=float) + np.outer(brightness, slope)


def _leading_pulses(
    signal: np.ndarray, length: np.ndarray, level_adc: float, first: int, before: int, after: int
) -> tuple[np.ndarray, np.ndarray]:
    """The trace and the sample of each top above the level, with no higher sample `before` it.

    So none of them is an echo, and what comes after it plays no part in the choice.
    """
    is_top = (signal[:, :-1] > level_adc) & (signal[:, :-1] > signal[:, 1:])
    trace, sample = np.nonzero(is_top)
    inside = (sample >= max(first, before)) & (sample + after <= length[trace])
    trace = trace[inside]
    sample = sample[inside]
    for lag in range(1, before + 1):
        leads = signal[trace, sample] >= signal[trace, sample - lag]
        trace = trace[leads]
        sample = sample[leads]
    return trace, sample


def _pedestal_adc(mean_adc: np.ndarray, pulse_samples: int, zero_sample: float) -> np.ndarray:
    """The ramp that other light leaves under the response, by a median that an echo does not move.

    Pulses are found more often in events with more late light than was expected. So it is never negative.
    """
    ramp = zero_sample - np.arange(len(mean_adc))
    slope = np.median(mean_adc[pulse_samples:] / ramp[pulse_samples:])
    return max(float(slope), 0.0) * ramp


def measure_long_response(channel: Channel, pmt: PmtResponse, sample_ns: float) -> LongResponse | None:
    """The mean excess after pulses in the tails (docs/electronics.md, equation 2); None with too few."""
    rows = np.flatnonzero(channel.unclipped)
    rows = rows[:: 1 + len(rows) * channel.signal.shape[1] // _MAX_SAMPLES]
    signal = channel.signal[rows]
    shape = np.array(pmt.shape)
    top = int(shape.argmax())
    response_samples = max(round(_RESPONSE_NS / sample_ns), 2 * len(shape))
    level_samples = max(round(_LEVEL_NS / sample_ns), 1)
    after = response_samples + level_samples
    tail_start = channel.start + round(_BRIGHTNESS_NS / sample_ns)

    level_adc = max(_MIN_HEIGHT_FRACTION * pmt.height_adc, _MIN_HEIGHT_SIGMA * channel.threshold_noise_adc)
    trace, sample = _leading_pulses(
        signal, channel.length[rows], level_adc, tail_start, response_samples, after
    )
    if len(trace) < _MIN_PULSES:
        return None
    expected_adc = _expected_light(signal, slice(channel.start, tail_start))
    light_adc = expected_adc[trace, sample]
    faintest_adc = np.quantile(light_adc, max(_FAINTEST_FRACTION, _MIN_PULSES / len(trace)))
    faint = light_adc <= max(faintest_adc, _FAINT_PE_PER_NS * sample_ns * pmt.charge_adc)

    around = (trace[faint, None], sample[faint, None] + np.arange(-top, after))
    excess_adc = signal[around] - expected_adc[around]
    level_after_adc = excess_adc[:, -level_samples:].mean(axis=1, keepdims=True)
    excess_adc = excess_adc[:, :-level_samples] - level_after_adc
    mean_adc = excess_adc.mean(axis=0)
    mean_adc -= _pedestal_adc(mean_adc, len(shape), len(mean_adc) + level_samples / 2)
    error_adc = excess_adc.std(axis=0) / np.sqrt(len(excess_adc))
    # The pulses were chosen for their height, so their mean is larger than a photoelectron.
    scale = pmt.charge_adc * shape[top] / mean_adc[top]
    return LongResponse(scale * mean_adc, scale * error_adc, len(excess_adc))
