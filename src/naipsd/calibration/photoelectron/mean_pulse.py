"""What stands in for the photoelectron where none can be counted: the mean pulse, and its graininess."""

from dataclasses import replace

import numpy as np

from naipsd.calibration.photoelectron.channel import Channel
from naipsd.pulses.response import MeanPulse
from naipsd.pulses.slices import RELIABLE_ARRIVAL_SIGMA
from naipsd.pulses.whole_charge import fitted_charge, slice_sums

_SLICES, _LEAD_SLICES = 24, 3
_ALIGNED_TRACES = 2000
_ARRIVAL_SHARE = 0.3
_GRAIN_SAMPLES = (1, 2, 3, 4, 6, 8, 12, 16)
_NOISE_BLOCKS = 4  # the pretrigger is cut into so many, to see the noise that sums of samples have
_MEDIAN_CHI2 = 0.4549  # of one degree of freedom


def _weighted_mean(signal: np.ndarray) -> np.ndarray:
    """A few huge pulses have no more say than the others."""
    heights = signal.max(axis=1)
    return 1 / np.maximum(heights, np.median(heights)).astype(float) @ signal


def _edges(mean: np.ndarray, first: int) -> np.ndarray:
    """Whole samples from `first` on: narrow slices where the light is, and none without bound in the tail."""
    light = np.maximum.accumulate(np.concatenate([[0], np.cumsum(mean[first:])]).clip(0))
    place = np.arange(len(light))
    half = max(np.searchsorted(light, light[-1] / 2), 1)
    progress = light / light[-1].clip(1e-300) + np.log1p(place / half) / np.log1p(place[-1] / half)
    return first + np.unique(np.round(np.interp(np.linspace(0, 2, _SLICES + 1), progress, place)))


def _slow_noise_adc(channel: Channel) -> float:
    """That of the white noise whose sums would scatter as these do. Correlated noise makes it larger."""
    block = max(channel.readout.baseline_samples // _NOISE_BLOCKS, 1)
    blocks = min(_NOISE_BLOCKS, channel.readout.baseline_samples)
    sums = channel.signal[:, : block * blocks].reshape(-1, blocks, block).sum(axis=2, dtype=float)
    steps = np.quantile(np.abs(np.diff(sums)), 0.8) / 1.2816
    return max(float(steps / np.sqrt(2 * block)), channel.least_noise_adc)


def _grain_adc(sums: np.ndarray, expected: np.ndarray, noise: np.ndarray, largest: float) -> float:
    """Variance per unit of charge, beyond the noise. By medians, which afterpulses do not move."""
    trials = largest * np.geomspace(1e-6, 1, 40)
    squares, expected = (sums - expected) ** 2, np.abs(expected)
    misfits = np.array([np.median(squares / (noise + grain * expected), axis=0) for grain in trials])
    grains = np.exp([np.interp(-_MEDIAN_CHI2, -own, np.log(trials)) for own in misfits.T])
    clear = np.median(grains * expected / noise, axis=0) > 1
    # Jitter and the classes' shapes add to some slices, so the calmer ones are nearer the truth.
    return float(np.quantile(grains[clear], 0.25) if clear.any() else np.median(grains))


def _grain_samples(channel: Channel, mean: np.ndarray) -> tuple[int, float]:
    """The moving average in which the light's own scatter stands highest above the noise; and that noise."""
    signal, quiet = channel.signal[channel.unclipped][:_ALIGNED_TRACES], channel.readout.baseline_samples
    first = int(mean.argmax() + np.argmax(mean[mean.argmax() :] < mean.max() / 2))
    tails = signal[:, first:] - np.outer(signal @ mean / (mean @ mean), mean[first:])

    def scatter(values: np.ndarray, width: int) -> float:
        """From neighbouring blocks, which slow changes of shape or baseline do not move apart."""
        blocks = values[:, : values.shape[1] // width * width].reshape(len(values), -1, width).mean(axis=2)
        return float(np.mean(np.diff(blocks) ** 2) / 2)

    widths = [width for width in _GRAIN_SAMPLES if 2 * width <= min(quiet, tails.shape[1])] or [1]
    calm = signal[signal[:, :quiet].max(axis=1) <= np.quantile(signal[:, :quiet].max(axis=1), 0.98), :quiet]
    noise = np.array([max(scatter(calm, width), channel.least_noise_adc**2 / width) for width in widths])
    # This ratio levels off at a photoelectron's width; a longer average would only dilute a lone one.
    ratio = np.array([scatter(tails, width) if tails.shape[1] > 1 else 0 for width in widths]) / noise - 1
    chosen = int(np.argmax(ratio >= 0.6 * ratio.max()))
    return widths[chosen], float(np.sqrt(noise[chosen]))


def measure_mean_pulse(channel: Channel, sample_ns: float) -> tuple[MeanPulse, np.ndarray]:
    """The mean pulse, and the charge of each of the channel's traces."""
    signal, quiet = channel.signal, channel.readout.baseline_samples
    mean = _weighted_mean(signal[channel.unclipped])
    edges = np.concatenate([[0], _edges(mean, quiet)])
    shares = np.add.reduceat(mean[: int(edges[-1])], edges[:-1].astype(int))
    shares /= shares.clip(0).sum()
    starts, level = np.arange(len(signal)) * signal.shape[1], np.zeros(len(signal))
    sums, widths = slice_sums(signal.reshape(-1), starts, channel.length, level, edges)
    densest = int(np.argmax(shares / np.diff(edges)))
    grain_samples, averaged_noise_adc = _grain_samples(channel, mean)
    pulse = MeanPulse(
        edges_ns=tuple((edges * sample_ns - channel.readout.pretrigger_ns).tolist()),
        shares=tuple(shares.tolist()),
        rise_ns=max(float(edges[densest + 1]) - channel.start, 1.0) * sample_ns,
        slow_noise_adc=_slow_noise_adc(channel),
        grain_adc=0.0,
        grain_samples=grain_samples,
        averaged_noise_adc=averaged_noise_adc,
    )
    judged = np.arange(densest, len(shares))
    per_sample = shares / np.diff(edges)
    noise = pulse.slow_noise_adc**2 * (widths * (1 + widths / quiet)).clip(1)
    for _ in range(2):
        charge = fitted_charge(sums, widths, per_sample, pulse)
        bright = np.flatnonzero(channel.unclipped & (charge >= np.median(charge[channel.unclipped])))
        own = np.ix_(bright[:_ALIGNED_TRACES], judged)
        expected = charge[:, None] * per_sample * widths
        pulse = replace(
            pulse, grain_adc=_grain_adc(sums[own], expected[own], noise[own], np.abs(charge).max())
        )
    return pulse, fitted_charge(sums, widths, per_sample, pulse)


def measure_slices(channel: Channel, sample_ns: float) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Times after the arrival that suit this scintillator, whatever its speed; and the light between them."""
    signal = channel.signal[channel.unclipped]
    signal = signal[np.argsort(-signal.max(axis=1), kind="stable")[: max(len(signal) // 2, 1)]]
    signal = signal[:: 1 + len(signal) // _ALIGNED_TRACES]
    timed = (
        signal
        if signal.mean(axis=0).max() > RELIABLE_ARRIVAL_SIGMA * channel.noise_adc
        else signal.mean(axis=0)[None]
    )
    arrivals = np.argmax(timed >= _ARRIVAL_SHARE * timed.max(axis=1, keepdims=True), axis=1)
    usual = int(np.median(arrivals))
    places = (arrivals - usual)[:, None] + np.arange(max(channel.start + channel.recorded_samples, usual + 2))
    mean = _weighted_mean(np.take_along_axis(signal, places.clip(0, signal.shape[1] - 1), axis=1))
    light = np.concatenate([[0], np.cumsum(mean)]) / mean.clip(0).sum()
    # A faint pulse's start is uncertain by up to the time that half of its light takes.
    lead = np.clip(np.argmax(light >= light.max() / 2) - usual, 3, max(usual, 3))
    before = usual - np.unique(np.ceil(lead / 3.0 ** np.arange(_LEAD_SLICES)))[::-1]
    edges = np.concatenate([before, _edges(mean, usual)])
    shares = np.diff(np.interp(edges, np.arange(len(light)), light))
    return tuple((sample_ns * (edges - usual)).tolist()), tuple(shares.tolist())
