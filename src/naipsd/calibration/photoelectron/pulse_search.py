"""The search for isolated pulses in one PMT's traces, before its photoelectron is known.

docs/photoelectron.md gives the method, under "Isolated pulses".
"""

import math
from dataclasses import dataclass

import numpy as np

from naipsd.calibration.photoelectron.channel import Channel
from naipsd.calibration.photoelectron.result import UnresolvedError

# All constants here are choices.
MIN_PULSES = 100  # fewer leave the histogram of their charges too sparse to fit
_MAX_PULSES = 50_000  # bounds the time

# The rough shape is taken from pulses of this many noise widths, with this much of the trace around them.
_ROUGH_SIGMA = 4.5
_ROUGH_BEFORE_NS = 24.0
_ROUGH_AFTER_NS = 60.0
_ROUGH_PULSES = 300
_EDGE_FRACTION = 0.015  # the pulse ends one sample after it has fallen to this fraction of its height

# The filter's threshold is the lowest of these, in noise widths, that lets in under this fraction of noise.
_THRESHOLD_SIGMAS = (3.5, 4.0, 4.5, 5.0)
_MAX_NOISE_FRACTION = 0.005
# A guard band is quiet if it stays under so many noise widths plus this fraction of the pulse's height.
_GUARD_SIGMA = 3
_GUARD_FRACTION = 0.05

# A pulse's occupancy is the fraction of the samples, within this time on either side, that show light.
_NEIGHBOURHOOD_NS = 150.0
_LIGHT_SIGMA = 3.5
_QUIET_OCCUPANCY = 0.04
_WANTED_PULSES = 1500  # if fewer are that quiet, the next quietest make up this number


@dataclass(frozen=True)
class IsolatedPulses:
    samples_adc: np.ndarray  # (pulses, samples)
    trace: np.ndarray  # the row of each in `Channel.signal`
    # These three are estimates of the charge, by the matched filter.
    filtered_adc: np.ndarray
    threshold_adc: float
    filter_noise_adc: float


class _JoinedTraces:
    """Traces laid end to end. A `place` is an index into them, and `before` and `after` count samples."""

    def __init__(self, channel: Channel, first_sample: int, sample_ns: float) -> None:
        self.samples = channel.signal.reshape(-1)
        self.noise_adc = channel.threshold_noise_adc
        self._width = channel.signal.shape[1]
        self._length = channel.length
        self._first_sample = first_sample
        self._neighbourhood = max(round(_NEIGHBOURHOOD_NS / sample_ns), 10)
        shows_light = self.samples > _LIGHT_SIGMA * self.noise_adc
        self._lit_before = np.concatenate([np.zeros(1, np.int32), np.cumsum(shows_light, dtype=np.int32)])

    def maxima(self, values: np.ndarray, threshold: float, before: int, after: int) -> np.ndarray:
        """The places where `values` is above the threshold, and the highest from `before` to `after`."""
        places = np.flatnonzero(values > threshold)
        trace, sample = np.divmod(places, self._width)
        inside = (sample - before >= self._first_sample) & (sample + after < self._length[trace])
        places = places[inside]
        # The nearest neighbours come first, because they rule out the most. Of equal values the first wins.
        for lag in sorted(range(-before, after + 1), key=abs):
            if lag < 0:
                places = places[values[places] > values[places + lag]]
            elif lag > 0:
                places = places[values[places] >= values[places + lag]]
        return places

    def quietest(self, places: np.ndarray, before: int, after: int, wanted: int) -> np.ndarray:
        """Those with least light around them, where doubles are rare. A pulse's size plays no part."""
        trace, sample = np.divmod(places, self._width)
        start = places - np.minimum(before + self._neighbourhood, sample)
        stop = places + np.minimum(after + 1 + self._neighbourhood, self._length[trace] - sample)
        lit_in_all = self._lit_before[stop] - self._lit_before[start]
        lit_in_pulse = self._lit_before[places + after + 1] - self._lit_before[places - before]
        samples_around = stop - start - (before + 1 + after)
        occupancy = (lit_in_all - lit_in_pulse) / np.maximum(samples_around, 1)
        taken = np.clip(np.sum(occupancy <= _QUIET_OCCUPANCY), wanted, _MAX_PULSES)
        return places[np.argsort(occupancy, kind="stable")[:taken]]

    def cut_out(self, places: np.ndarray, before: int, after: int) -> np.ndarray:
        return self.samples[places[:, None] + np.arange(-before, after + 1)].astype(float)


def _check_enough(pulses: int, needed: int) -> None:
    if pulses < needed:
        raise UnresolvedError(f"only {pulses} isolated pulses stand above the noise")


def _rough_shape(traces: _JoinedTraces, sample_ns: float) -> np.ndarray:
    """The median pulse, which other pulses nearby do not disturb, from its start to its end. It sums to 1."""
    before = max(round(_ROUGH_BEFORE_NS / sample_ns), 3)
    after = max(round(_ROUGH_AFTER_NS / sample_ns), 3)
    places = traces.maxima(traces.samples, _ROUGH_SIGMA * traces.noise_adc, before, after)
    _check_enough(len(places), MIN_PULSES // 2)
    places = traces.quietest(places, before, after, _ROUGH_PULSES)
    pulses = traces.cut_out(places, before, after)
    heights = pulses[:, before]
    higher_half = heights >= np.median(heights)  # noise matters least in these
    shape = np.median(pulses[higher_half] / heights[higher_half, None], axis=0)

    # Other light raises the whole shape, by the level that its outer halves show.
    outer = np.concatenate([shape[: before // 2 + 1], shape[before + after // 2 + 1 :]])
    shape -= np.median(outer)
    low = np.flatnonzero(shape < _EDGE_FRACTION)
    first = max(low[low < before], default=0)
    last = min(low[low > before], default=len(shape) - 1)
    shape = np.maximum(shape[first : last + 2], 0)
    return shape / shape.sum()


def _filter_noise_adc(filtered: np.ndarray, shape: np.ndarray, channel: Channel) -> float:
    """What white noise and the baseline's error would give, or what the baselines show if that is more."""
    baseline_samples = channel.readout.baseline_samples
    margin = len(shape) // 2
    baselines = filtered[:, margin : max(baseline_samples - margin, 0)]
    one_sigma = 0.683
    observed = np.quantile(np.abs(baselines), one_sigma) if baselines.size else 0.0
    squares = shape @ shape
    predicted = channel.threshold_noise_adc * np.sqrt(1 / squares + 1 / squares**2 / baseline_samples)
    return float(max(predicted, observed))


def _above_noise(places: np.ndarray, filtered: np.ndarray, noise_adc: float) -> tuple[np.ndarray, float]:
    """The places that pass the lowest threshold at which few are noise, and that threshold."""
    empty_samples = 2 * np.count_nonzero(filtered < 0)  # half of the samples without light are negative
    for sigmas in _THRESHOLD_SIGMAS:
        places = places[filtered[places] > sigmas * noise_adc]
        expected_from_noise = empty_samples * math.erfc(sigmas / math.sqrt(2)) / 2
        if expected_from_noise < _MAX_NOISE_FRACTION * len(places):
            break
    return places, sigmas * noise_adc


def find_isolated_pulses(channel: Channel, first_sample: int, sample_ns: float) -> IsolatedPulses:
    """Searches by a matched filter (docs/photoelectron.md, equation 3), from `first_sample` of each trace."""
    from scipy.ndimage import correlate1d

    traces = _JoinedTraces(channel, first_sample, sample_ns)
    shape = _rough_shape(traces, sample_ns)
    top = int(shape.argmax())
    # A pulse of this shape gives its charge, at its highest sample.
    filtered = correlate1d(channel.signal, shape / (shape @ shape), origin=top - len(shape) // 2)
    noise_adc = _filter_noise_adc(filtered, shape, channel)
    filtered = filtered.reshape(-1)

    # A quiet guard band on each side ensures that a neighbour is counted whole or not at all.
    guard = max(len(shape) // 3, 1)
    before = top + guard
    after = len(shape) - 1 - top + guard
    places = traces.maxima(filtered, _THRESHOLD_SIGMAS[0] * noise_adc, before, after)
    pulses = traces.cut_out(places, before, after)
    guard_bands = np.concatenate([pulses[:, : guard + 1], pulses[:, -guard - 1 :]], axis=1)
    quiet_level = _GUARD_SIGMA * traces.noise_adc + _GUARD_FRACTION * pulses[:, before]
    places = places[guard_bands.max(axis=1) < quiet_level]

    places, threshold_adc = _above_noise(places, filtered, noise_adc)
    _check_enough(len(places), MIN_PULSES)
    places = traces.quietest(places, before, after, _WANTED_PULSES)
    return IsolatedPulses(
        samples_adc=traces.cut_out(places, before - guard, after - guard),
        trace=places // channel.signal.shape[1],
        filtered_adc=filtered[places],
        threshold_adc=threshold_adc,
        filter_noise_adc=noise_adc,
    )
