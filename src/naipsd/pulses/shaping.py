"""The filters that turn a PMT's photoelectron into the narrowest Gaussian that the noise allows.

The short filter is for a short pulse in white noise. The restoring filter also takes away the pulse's
undershoot and echoes, and weighs each frequency by its noise. See docs/electronics.md.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from naipsd.pulses.response import Distortion, PmtResponse

TAPS_PER_PASS = 5  # fixed by the kernel that applies them, so that its loop vectorises

# All constants here are choices. Stored models rest on them, so none may change.
_TRIAL_WIDTHS = np.geomspace(0.4, 1.6, 15)  # of the filter's Gaussian, over that of the photoelectron
_MIN_WIDTH_SAMPLES = 0.65  # a narrower Gaussian would change its look with the clock's phase
_WANTED_SIGNAL_TO_NOISE = 12.0  # of one photoelectron after the filter
_NEARLY_BEST = 0.97  # in heavy noise, this fraction of the best signal-to-noise ratio will do
_SHAPE_DAMPING = 1e-3  # the mean shape is not known well enough to divide by its weakest frequencies
_TIMING_FRACTION = 0.3  # of a photoelectron's height, so that a lone first one is timed at the arrival

# Of the restoring filter.
_LIGHT_PE_PER_SAMPLE = 0.1  # it is the best filter for light this dense, as in a faint event's first part
_PEAK_WIDTHS = 3.0  # a filtered photoelectron's charge lies within so many widths, and one more sample
_MAX_PASSES = 8  # bounds the time that it takes


@dataclass(frozen=True)
class Filter:
    """It acts on a trace in photoelectrons per sample, and keeps the charge of a peak."""

    width_samples: float  # the standard deviation of the Gaussian that it aims for
    taps: np.ndarray  # a whole number of passes
    taps_before: int  # how many of them lie on earlier samples than the one that they make
    photoelectron: np.ndarray  # what they make of the mean photoelectron
    signal_to_noise: float

    @property
    def noise(self) -> float:
        """The standard deviation of a filtered sample."""
        return float(self.photoelectron.max()) / self.signal_to_noise


def white_noise_pe(pmt: PmtResponse) -> float:
    return max(pmt.noise_adc / pmt.charge_adc, 1e-6)


def pulse_width_samples(pmt: PmtResponse) -> float:
    """The standard deviation of a Gaussian with the photoelectron's height and area."""
    return 1 / (np.sqrt(2 * np.pi) * max(pmt.shape))


def covariance_matrix(covariance: np.ndarray, samples: int) -> np.ndarray:
    """Of so many adjacent samples, from the covariance by their distance, which is zero past its end."""
    distance = np.abs(np.subtract.outer(np.arange(samples), np.arange(samples)))
    return np.pad(covariance, (0, samples))[distance]


def _leading_edge(shape: np.ndarray) -> float:
    """Where the mean photoelectron crosses its timing level, in samples."""
    rising = np.concatenate([[0.0], shape[: shape.argmax() + 1]])
    level = _TIMING_FRACTION * rising[-1]
    below = np.flatnonzero(rising < level)[-1]
    return below - 1 + (level - rising[below]) / (rising[below + 1] - rising[below])


def _trial_widths_samples(pmt: PmtResponse) -> list[float]:
    return np.maximum(pulse_width_samples(pmt) * _TRIAL_WIDTHS, _MIN_WIDTH_SAMPLES).tolist()


def _reach(pmt: PmtResponse, width_samples: float) -> int:
    """How many samples to either side it takes to reshape the pulse itself."""
    return math.ceil(1 / max(pmt.shape) + 3 * width_samples)


def _narrowest(filters: list[Filter]) -> Filter:
    """The first that leaves a photoelectron clear of the noise, or nearly as clear as any does."""
    signal_to_noise = [trial.signal_to_noise for trial in filters]
    enough = min(_WANTED_SIGNAL_TO_NOISE, _NEARLY_BEST * max(signal_to_noise))
    first_with_enough = int(np.argmax(np.minimum(signal_to_noise, enough)))
    return filters[first_with_enough]


def _short_filter(pmt: PmtResponse, width_samples: float) -> Filter:
    """Ridge regression of taps that turn the pulse into a Gaussian (docs/photoelectron.md, equation 12)."""
    shape = np.array(pmt.shape)
    noise_pe = white_noise_pe(pmt)
    reach = _reach(pmt, width_samples)
    size = 2 * reach + 1
    # Each row holds the samples under the filter, at one position along the pulse.
    design = sliding_window_view(np.pad(shape, 2 * reach), size)
    from_leading_edge = np.arange(len(design)) - reach - _leading_edge(shape)
    target = np.exp(-0.5 * (from_leading_edge / width_samples) ** 2)
    ridge = noise_pe**2 + _SHAPE_DAMPING * shape @ shape
    taps = np.linalg.solve(design.T @ design + ridge * np.eye(size), design.T @ target)
    taps /= taps.sum()
    photoelectron = design @ taps
    signal_to_noise = photoelectron.max() / (noise_pe * np.linalg.norm(taps))

    # Zeros on both sides fill the passes.
    padded_size = math.ceil(size / TAPS_PER_PASS) * TAPS_PER_PASS
    zeros_before = padded_size // 2 - reach
    taps = np.pad(taps, (zeros_before, padded_size - size - zeros_before))
    return Filter(width_samples, taps, padded_size // 2, photoelectron, float(signal_to_noise))


def short_filter(pmt: PmtResponse) -> Filter:
    return _narrowest([_short_filter(pmt, width) for width in _trial_widths_samples(pmt)])


def _solve_with_few_passes(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Solves the normal equations, and then again for the passes with the largest taps alone."""
    by_pass = np.linalg.solve(matrix, vector).reshape(-1, TAPS_PER_PASS)
    largest_passes = np.argsort(-np.linalg.norm(by_pass, axis=1))[:_MAX_PASSES]
    used = np.isin(np.arange(len(vector)) // TAPS_PER_PASS, largest_passes)
    taps = np.zeros(len(vector))
    taps[used] = np.linalg.solve(matrix[np.ix_(used, used)], vector[used])
    return taps


def _restoring_filter(pmt: PmtResponse, distortion: Distortion, width_samples: float) -> Filter:
    """The Wiener filter from the whole response to a Gaussian (docs/electronics.md, equation 3)."""
    response = np.array(distortion.response)
    taps_after = _reach(pmt, width_samples)
    size = math.ceil((len(response) + taps_after + 1) / TAPS_PER_PASS) * TAPS_PER_PASS
    noise = covariance_matrix(np.array(distortion.noise_covariance_adc2), size) / pmt.charge_adc**2
    noise += 1e-12 * np.eye(size)  # traces without noise still need a finite signal-to-noise ratio

    design = sliding_window_view(np.pad(response, size - 1), size)
    from_leading_edge = np.arange(len(design)) - taps_after - _leading_edge(response)
    target = np.exp(-0.5 * (from_leading_edge / width_samples) ** 2)
    penalty = noise / _LIGHT_PE_PER_SAMPLE + _SHAPE_DAMPING * (response @ response) * np.eye(size)
    taps = _solve_with_few_passes(design.T @ design + penalty, design.T @ target)

    in_peak = np.abs(from_leading_edge) < _PEAK_WIDTHS * width_samples + 1
    taps /= np.sum((design[in_peak] @ taps).clip(0))  # a peak's charge leaves out the dips beside it
    photoelectron = design[in_peak] @ taps
    signal_to_noise = photoelectron.max() / np.sqrt(taps @ noise @ taps)
    return Filter(width_samples, taps, size - 1 - taps_after, photoelectron, float(signal_to_noise))


def restoring_filter(pmt: PmtResponse, distortion: Distortion) -> Filter:
    return _narrowest([_restoring_filter(pmt, distortion, width) for width in _trial_widths_samples(pmt)])
