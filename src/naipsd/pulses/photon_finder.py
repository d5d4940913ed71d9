"""What the search for photoelectrons derives from a PMT's response: a filter, its levels and tables.

docs/photoelectron.md gives the method, under "Finding photoelectrons in a trace".
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from naipsd.pulses.count_tables import (
    CHARGE_BINS,
    LONGEST_WIDTHS,
    MAX_CHARGE_PE,
    MAX_RATE,
    MAX_SHARPNESS,
    RATE_BINS,
    RESOLVED_WIDTHS,
    SHARPNESS_BINS,
    CountTables,
    count_tables,
)
from naipsd.pulses.response import PmtResponse

# All constants here are choices. Stored models rest on them, so none may change.
_TRIAL_WIDTHS = np.geomspace(0.4, 1.6, 15)  # of the filter's Gaussian, over that of the photoelectron
_MIN_WIDTH_SAMPLES = 0.65  # a narrower Gaussian would change its look with the clock's phase
_WANTED_SIGNAL_TO_NOISE = 12.0  # of one photoelectron after the filter
_NEARLY_BEST = 0.97  # in heavy noise, this fraction of the best signal-to-noise ratio will do
_SHAPE_DAMPING = 1e-3  # the mean shape is not known well enough to divide by its weakest frequencies
_TIMING_FRACTION = 0.3  # of a photoelectron's height, so that a lone first one is timed at the arrival

# Each level is the higher of so many noise widths and a fraction of the filtered photoelectron's height.
# The fractions are needed because a pulse between two samples leaves a ripple even without noise.
_PEAK_SIGMA = 3.5
_PEAK_FRACTION = 0.15
_EDGE_SIGMA = 0.5
_EDGE_FRACTION = 0.02
_VALLEY_SIGMA = 1.5
_VALLEY_FRACTION = 0.08

# A peak is noise if its charge is under so many noise widths, or under the lowest cut. The highest cut would
# lose many photoelectrons if it were raised, so from there on a higher peak level has to reject the noise.
_CHARGE_SIGMA = 5.5
_LOWEST_CHARGE_CUT_PE = 0.15
_HIGHEST_CHARGE_CUT_PE = 0.4
_NOISY_PEAK_SIGMA = 4.4

_NEIGHBOURHOOD_NS = 60.0  # the rate of light is measured this far to each side of a peak
_MIN_CHARGE_SPREAD = 0.1
_SHARPNESS_SCATTER_PER_NOISE = 4.0


class PeakLimits(NamedTuple):
    """How a filtered trace is cut into peaks. Levels are in photoelectrons per sample."""

    peak_level: float  # a peak has to reach this
    edge_level: float  # and ends where it falls to this
    valley_depth: float  # a valley this deep divides it
    min_charge_pe: float
    max_samples: float


class TableScales(NamedTuple):
    """How a peak's properties turn into indices of the `CountTables`."""

    neighbourhood_samples: float
    squared_rate_bins_per_pe: float  # times the charge in the neighbourhood, it is the index squared
    bins_per_sharpness: float
    bins_per_pe: float


@dataclass(frozen=True)
class Finder:
    taps: np.ndarray  # of the filter, for raw samples less their baseline
    limits: PeakLimits
    tables: CountTables
    scales: TableScales


@dataclass(frozen=True)
class _Filter:
    width_samples: float  # the standard deviation of the Gaussian that it aims for
    taps: np.ndarray  # they sum to one, and so keep the charge
    photoelectron: np.ndarray  # what they make of the mean photoelectron
    signal_to_noise: float


def _leading_edge(shape: np.ndarray) -> float:
    """Where the mean photoelectron crosses its timing level, in samples."""
    rising = np.concatenate([[0.0], shape[: shape.argmax() + 1]])
    level = _TIMING_FRACTION * rising[-1]
    below = np.flatnonzero(rising < level)[-1]
    return below - 1 + (level - rising[below]) / (rising[below + 1] - rising[below])


def _shaping_filter(shape: np.ndarray, noise_pe: float, width_samples: float) -> _Filter:
    """Ridge regression of taps that turn `shape` into a Gaussian (docs/photoelectron.md, equation 12)."""
    reach = int(np.ceil(1 / shape.max() + 3 * width_samples))
    size = 2 * reach + 1
    # Each row holds the samples under the filter, at one position along the pulse.
    design = np.lib.stride_tricks.sliding_window_view(np.pad(shape, 2 * reach), size)
    from_leading_edge = np.arange(len(design)) - reach - _leading_edge(shape)
    target = np.exp(-0.5 * (from_leading_edge / width_samples) ** 2)
    ridge = noise_pe**2 + _SHAPE_DAMPING * shape @ shape
    taps = np.linalg.solve(design.T @ design + ridge * np.eye(size), design.T @ target)
    taps /= taps.sum()
    photoelectron = design @ taps
    signal_to_noise = photoelectron.max() / (noise_pe * np.linalg.norm(taps))
    return _Filter(float(width_samples), taps, photoelectron, float(signal_to_noise))


def _narrowest_filter(shape: np.ndarray, noise_pe: float, pulse_width_samples: float) -> _Filter:
    """The narrowest that leaves a photoelectron clear of the noise, or nearly as clear as any does."""
    widths = np.maximum(pulse_width_samples * _TRIAL_WIDTHS, _MIN_WIDTH_SAMPLES)
    filters = [_shaping_filter(shape, noise_pe, width) for width in widths]
    signal_to_noise = [trial.signal_to_noise for trial in filters]
    enough = min(_WANTED_SIGNAL_TO_NOISE, _NEARLY_BEST * max(signal_to_noise))
    first_with_enough = int(np.argmax(np.minimum(signal_to_noise, enough)))
    return filters[first_with_enough]


def finder_for(pmt: PmtResponse, sample_ns: float) -> Finder:
    shape = np.array(pmt.shape)
    noise_pe = max(pmt.noise_adc / pmt.charge_adc, 1e-6)
    pulse_width_samples = 1 / (np.sqrt(2 * np.pi) * shape.max())  # of a Gaussian with its height and area
    shaping = _narrowest_filter(shape, noise_pe, pulse_width_samples)
    width_samples = shaping.width_samples
    height = float(shaping.photoelectron.max())
    filtered_noise = height / shaping.signal_to_noise

    charge_noise_pe = float(noise_pe * np.sqrt(4 * max(width_samples, pulse_width_samples)))
    min_charge_pe = min(max(_CHARGE_SIGMA * charge_noise_pe, _LOWEST_CHARGE_CUT_PE), _HIGHEST_CHARGE_CUT_PE)
    peak_sigma = _PEAK_SIGMA if min_charge_pe < _HIGHEST_CHARGE_CUT_PE else _NOISY_PEAK_SIGMA
    limits = PeakLimits(
        peak_level=max(peak_sigma * filtered_noise, _PEAK_FRACTION * height),
        edge_level=max(_EDGE_SIGMA * filtered_noise, _EDGE_FRACTION * height),
        valley_depth=max(_VALLEY_SIGMA * filtered_noise, _VALLEY_FRACTION * height),
        min_charge_pe=min_charge_pe,
        max_samples=LONGEST_WIDTHS * width_samples,
    )

    lone_peak = shaping.photoelectron[shaping.photoelectron > min(limits.edge_level, height / 2)]
    neighbourhood_samples = max(_NEIGHBOURHOOD_NS / sample_ns, 4 * RESOLVED_WIDTHS * width_samples)
    scales = TableScales(
        neighbourhood_samples=neighbourhood_samples,
        squared_rate_bins_per_pe=RATE_BINS**2 / MAX_RATE * width_samples / (2 * neighbourhood_samples),
        bins_per_sharpness=float(
            SHARPNESS_BINS / MAX_SHARPNESS * lone_peak.sum() ** 2 / (lone_peak @ lone_peak)
        ),
        bins_per_pe=CHARGE_BINS / MAX_CHARGE_PE,
    )

    spread = max(float(np.hypot(pmt.charge_spread, charge_noise_pe)), _MIN_CHARGE_SPREAD)
    tables = count_tables(spread, _SHARPNESS_SCATTER_PER_NOISE * filtered_noise * np.sqrt(width_samples))
    taps = (shaping.taps * pmt.readout.sign / pmt.charge_adc).astype(np.float32)
    return Finder(taps, limits, tables, scales)
