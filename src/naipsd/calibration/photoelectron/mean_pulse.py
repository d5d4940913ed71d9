"""What stands in for the photoelectron where none can be counted: the mean pulse and its shot noise."""

from dataclasses import replace

import numpy as np

from naipsd.calibration.photoelectron.channel import Channel
from naipsd.pulses.response import MeanPulse
from naipsd.pulses.slices import RELIABLE_ARRIVAL_SIGMA
from naipsd.pulses.whole_charge import fitted_charge, slice_sums

_MEDIAN_CHI2 = 0.4549  # of one degree of freedom
_ABSOLUTE_GAUSSIAN_80 = 1.2816  # 80% of a Gaussian lies within so many standard deviations of its mean

# The rest are choices.
_SLICES = 24  # after the arrival
_LEAD_SLICES = 3  # before it
_MAX_TRACES = 2000  # bounds the time
_ARRIVAL_FRACTION = 0.3  # of a pulse's height
_NOISE_BLOCKS = 4  # the pretrigger is cut into so many, to see the noise that sums of samples have
_TRIAL_AVERAGE_SAMPLES = (1, 2, 3, 4, 6, 8, 12, 16)
_PLATEAU_FRACTION = 0.6  # of the best ratio of shot noise to electronic noise


def _weighted_mean(signal: np.ndarray) -> np.ndarray:
    """The mean trace, up to a factor. A pulse above the median height counts as if it had that height."""
    heights = signal.max(axis=1)
    weights = 1 / np.maximum(heights, np.median(heights)).astype(float)
    return weights @ signal


def _slice_edges(mean_trace: np.ndarray, first: int) -> np.ndarray:
    """Whole samples from `first` on, evenly spaced in the collected light plus the logarithm of the time.

    The first term makes the slices narrow where the light is, and the second bounds their width in the tail.
    """
    light = np.concatenate([[0], np.cumsum(mean_trace[first:])])
    light = np.maximum.accumulate(light.clip(0))
    samples = np.arange(len(light))
    half_time = max(np.searchsorted(light, light[-1] / 2), 1)
    log_time = np.log1p(samples / half_time)
    progress = light / light[-1].clip(1e-300) + log_time / log_time[-1]
    edges = np.interp(np.linspace(0, 2, _SLICES + 1), progress, samples)
    return first + np.unique(np.round(edges))


def _slow_noise_adc(channel: Channel) -> float:
    """The white noise whose sums would scatter as the baseline's do. Correlated noise makes it larger."""
    block_samples = max(channel.readout.baseline_samples // _NOISE_BLOCKS, 1)
    blocks = min(_NOISE_BLOCKS, channel.readout.baseline_samples)
    baselines = channel.signal[:, : block_samples * blocks]
    sums = baselines.reshape(-1, blocks, block_samples).sum(axis=2, dtype=float)
    sigma_of_difference = np.quantile(np.abs(np.diff(sums)), 0.8) / _ABSOLUTE_GAUSSIAN_80
    return max(float(sigma_of_difference / np.sqrt(2 * block_samples)), channel.threshold_noise_adc)


def _shot_noise_adc(
    sums: np.ndarray, expected: np.ndarray, noise_variance: np.ndarray, max_charge_adc: float
) -> float:
    """The variance per unit of charge, from the median chi-squared (docs/photoelectron.md, equation 11).

    The arrays are by (trace, slice). Afterpulses do not move a median.
    """
    trials = max_charge_adc * np.geomspace(1e-6, 1, 40)
    squares = (sums - expected) ** 2
    expected = np.abs(expected)
    median_chi2 = np.empty((len(trials), sums.shape[1]))
    for index, trial in enumerate(trials):
        median_chi2[index] = np.median(squares / (noise_variance + trial * expected), axis=0)
    # The signs are turned because np.interp needs rising values.
    by_slice = np.exp([np.interp(-_MEDIAN_CHI2, -chi2, np.log(trials)) for chi2 in median_chi2.T])
    above_noise = np.median(by_slice * expected / noise_variance, axis=0) > 1
    if not above_noise.any():
        return float(np.median(by_slice))
    # Jitter and the classes' shapes add to some slices, so the lower values are nearer the truth.
    return float(np.quantile(by_slice[above_noise], 0.25))


def _allan_variance(traces: np.ndarray, block_samples: int) -> float:
    """The variance of a block's mean, from neighbouring blocks, which slow changes do not move apart."""
    whole_blocks = traces[:, : traces.shape[1] // block_samples * block_samples]
    means = whole_blocks.reshape(len(traces), -1, block_samples).mean(axis=2)
    return float(np.mean(np.diff(means) ** 2) / 2)


def _best_average(channel: Channel, mean_trace: np.ndarray) -> tuple[int, float]:
    """The length of moving average in which shot noise stands out best, and the electronic noise on it."""
    signal = channel.signal[channel.unclipped][:_MAX_TRACES]
    top = mean_trace.argmax()
    tail_start = int(top + np.argmax(mean_trace[top:] < mean_trace.max() / 2))
    amplitudes = signal @ mean_trace / (mean_trace @ mean_trace)
    residuals = signal[:, tail_start:] - np.outer(amplitudes, mean_trace[tail_start:])

    baselines = signal[:, : channel.readout.baseline_samples]
    highest = baselines.max(axis=1)
    baselines = baselines[highest <= np.quantile(highest, 0.98)]  # without stray pulses

    room = min(channel.readout.baseline_samples, residuals.shape[1])
    lengths = [length for length in _TRIAL_AVERAGE_SAMPLES if 2 * length <= room] or [1]
    noise_variance = np.empty(len(lengths))
    tail_variance = np.zeros(len(lengths))
    for index, length in enumerate(lengths):
        white_variance = channel.threshold_noise_adc**2 / length
        noise_variance[index] = max(_allan_variance(baselines, length), white_variance)
        if residuals.shape[1] > 1:
            tail_variance[index] = _allan_variance(residuals, length)
    # This ratio levels off at a photoelectron's width; a longer average would only dilute a lone one.
    ratio = tail_variance / noise_variance - 1
    chosen = int(np.argmax(ratio >= _PLATEAU_FRACTION * ratio.max()))
    return lengths[chosen], float(np.sqrt(noise_variance[chosen]))


def measure_mean_pulse(channel: Channel, sample_ns: float) -> tuple[MeanPulse, np.ndarray]:
    """The mean pulse, and the charge of each of the channel's traces."""
    signal = channel.signal
    baseline_samples = channel.readout.baseline_samples
    mean_trace = _weighted_mean(signal[channel.unclipped])
    edges = np.concatenate([[0], _slice_edges(mean_trace, baseline_samples)])
    fractions = np.add.reduceat(mean_trace[: int(edges[-1])], edges[:-1].astype(int))
    fractions /= fractions.clip(0).sum()
    fraction_per_sample = fractions / np.diff(edges)
    brightest_slice = int(np.argmax(fraction_per_sample))
    average_samples, averaged_noise_adc = _best_average(channel, mean_trace)
    pulse = MeanPulse(
        edges_ns=tuple((edges * sample_ns - channel.readout.pretrigger_ns).tolist()),
        shares=tuple(fractions.tolist()),
        rise_ns=max(float(edges[brightest_slice + 1]) - channel.start, 1.0) * sample_ns,
        slow_noise_adc=_slow_noise_adc(channel),
        grain_adc=0.0,
        grain_samples=average_samples,
        averaged_noise_adc=averaged_noise_adc,
    )

    starts = np.arange(len(signal)) * signal.shape[1]
    sums, widths = slice_sums(signal.reshape(-1), starts, channel.length, np.zeros(len(signal)), edges)
    noise_variance = pulse.slow_noise_adc**2 * (widths * (1 + widths / baseline_samples)).clip(1)
    falling_slices = np.arange(brightest_slice, len(fractions))
    for _ in range(2):  # the charges and the shot noise each depend on the other
        charge_adc = fitted_charge(sums, widths, fraction_per_sample, pulse)
        expected = charge_adc[:, None] * fraction_per_sample * widths
        is_bright = channel.unclipped & (charge_adc >= np.median(charge_adc[channel.unclipped]))
        used = np.ix_(np.flatnonzero(is_bright)[:_MAX_TRACES], falling_slices)
        max_charge_adc = np.abs(charge_adc).max()
        shot_noise_adc = _shot_noise_adc(sums[used], expected[used], noise_variance[used], max_charge_adc)
        pulse = replace(pulse, grain_adc=shot_noise_adc)
    return pulse, fitted_charge(sums, widths, fraction_per_sample, pulse)


def _aligned_mean(channel: Channel) -> tuple[np.ndarray, int]:
    """The mean of the brighter traces, aligned on their arrivals, and the sample at which it arrives."""
    signal = channel.signal[channel.unclipped]
    by_height = np.argsort(-signal.max(axis=1), kind="stable")
    signal = signal[by_height[: max(len(signal) // 2, 1)]]
    signal = signal[:: 1 + len(signal) // _MAX_TRACES]

    plain_mean = signal.mean(axis=0)
    can_be_timed = plain_mean.max() > RELIABLE_ARRIVAL_SIGMA * channel.noise_adc
    timed = signal if can_be_timed else plain_mean[None]
    arrivals = np.argmax(timed >= _ARRIVAL_FRACTION * timed.max(axis=1, keepdims=True), axis=1)
    arrival = int(np.median(arrivals))
    length = max(channel.start + channel.recorded_samples, arrival + 2)
    samples = (arrivals - arrival)[:, None] + np.arange(length)
    aligned = np.take_along_axis(signal, samples.clip(0, signal.shape[1] - 1), axis=1)
    return _weighted_mean(aligned), arrival


def measure_slices(channel: Channel, sample_ns: float) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Edges in ns after the arrival that suit this scintillator, and the fraction of light between them."""
    mean_trace, arrival = _aligned_mean(channel)
    light = np.concatenate([[0], np.cumsum(mean_trace)]) / mean_trace.clip(0).sum()
    # A faint pulse's start is uncertain by up to the time that half of its light takes.
    half_time = np.argmax(light >= light.max() / 2) - arrival
    longest_lead = np.clip(half_time, 3, max(arrival, 3))
    leads = np.unique(np.ceil(longest_lead / 3.0 ** np.arange(_LEAD_SLICES)))
    edges = np.concatenate([arrival - leads[::-1], _slice_edges(mean_trace, arrival)])
    fractions = np.diff(np.interp(edges, np.arange(len(light)), light))
    edges_ns = sample_ns * (edges - arrival)
    return tuple(edges_ns.tolist()), tuple(fractions.tolist())
