"""The spectrum of a PMT's electronic noise, from the samples before its pulses."""

from dataclasses import dataclass

import numpy as np

from naipsd.calibration.photoelectron.channel import Channel

# All constants here are choices.
_MIN_SAMPLES = 16  # a shorter baseline resolves too few frequencies
_MAX_SAMPLES = 256  # of a longer one, only so many are used
_MIN_TRACES = 100  # they give the power at each frequency to 10%
_PULSE_SIGMA = 4.5  # a baseline with a sample this many noise widths high holds light
_OVERSAMPLING = 4  # the spectrum is tabulated so much more finely than it is resolved
_LOWEST_CYCLES = 1.5  # in the baseline; slower noise is partly taken off with the baseline's mean
FIRST_MEASURED = round(_LOWEST_CYCLES * _OVERSAMPLING)  # the lower frequencies take the power of this one


@dataclass(frozen=True)
class NoiseSpectrum:
    """White noise has its variance as the power at every frequency."""

    power_adc2: np.ndarray  # at even steps from zero to half the sampling frequency
    traces: int

    @property
    def covariance_adc2(self) -> np.ndarray:
        """Between samples that are 0, 1, 2, ... apart, by the Wiener-Khinchin theorem."""
        return np.fft.irfft(self.power_adc2)[: len(self.power_adc2) - 1]


def measure_noise_spectrum(channel: Channel) -> NoiseSpectrum | None:
    """The mean periodogram under a Hann window (docs/electronics.md, equation 1), or None without data."""
    samples = min(channel.readout.baseline_samples, _MAX_SAMPLES)
    baselines = channel.signal[:, :samples].astype(float)
    baselines = baselines[baselines.max(axis=1) < _PULSE_SIGMA * channel.threshold_noise_adc]
    if samples < _MIN_SAMPLES or len(baselines) < _MIN_TRACES:
        return None
    baselines -= baselines.mean(axis=1, keepdims=True)
    window = np.hanning(samples)
    transforms = np.fft.rfft(baselines * window, _OVERSAMPLING * samples)
    power_adc2 = np.mean(np.abs(transforms) ** 2, axis=0) / (window @ window)
    power_adc2[:FIRST_MEASURED] = power_adc2[FIRST_MEASURED]
    return NoiseSpectrum(power_adc2, len(baselines))
