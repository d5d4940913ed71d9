"""What a spectrum shows before any line is identified: its usable range in coarse bins, and its bumps."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from naipsd.calibration.energy_scale.identification.bumps import Bump, find_bumps
from naipsd.calibration.energy_scale.spectrum import Spectrum, counts_between

# All constants here are choices.
_MIN_BINS = 8
_NOISE_CHARGE_FRACTION = 3e-4  # pedestals and noise hold less of the charge, however many counts they have
_OVERFLOW_START = 0.99  # of the channels; the last ones collect whatever is off scale
_CLIPPED_FRACTION = 0.15
# Bins widen as this power of the position, a little faster than peaks do, up to this fraction of the top.
_BIN_POWER = 0.85
_TOP_BIN_FRACTION = 0.025
# Counts peter out if the density of the last few is under this fraction of that in the last quarter.
_LAST_COUNTS = 6
_PETERING_FRACTION = 0.15
_SOFTEST_THRESHOLD = 2.3  # where it passes all, over where it begins to pass any

# These two are in the logarithm of the position.
_ENVELOPE_WIDTH = 0.22
_KNOT_STEP = 0.33  # it makes the continua too smooth to pass for a peak
_NOISE_DECAYS = (0.08, 0.25)  # of two exponentials, as fractions of the threshold


@dataclass(frozen=True)
class Outline:
    edges: np.ndarray
    counts: np.ndarray  # less any measured background
    background_variance: np.ndarray  # what that subtraction adds
    threshold_bins: int  # the bins before the first maximum, which a threshold may have thinned
    bumps: list[Bump]  # the most significant first
    full_scale: float
    is_clipped: bool  # so many pulses saturate that a main line should be among them

    @property
    def threshold(self) -> float:
        return float(self.edges[self.threshold_bins])

    @property
    def _centres(self) -> np.ndarray:
        return (self.edges[1:] + self.edges[:-1]) / 2

    @cached_property
    def continua(self) -> tuple[np.ndarray, np.ndarray]:
        """Smooth shapes as columns of counts, and the position of each one's hump: zero if it only falls."""
        from scipy.special import ndtr

        centres = self._centres[:, None]
        knots = np.exp(np.arange(np.log(self.edges[0]), np.log(2 * self.edges[-1]), _KNOT_STEP))
        from_knot = np.log(centres / knots) / _KNOT_STEP
        noise = np.exp(-np.maximum(centres / self.threshold - 1, -0.3) / _NOISE_DECAYS)
        steps = ndtr(-2 * from_knot)
        humps = np.exp(-0.6 * from_knot**2)
        shapes = np.hstack([noise, steps, humps]) * np.diff(self.edges)[:, None]
        hump_positions = np.concatenate([np.zeros(noise.shape[1] + steps.shape[1]), knots])
        return shapes / shapes.sum(axis=0), hump_positions

    @cached_property
    def envelope(self) -> np.ndarray:
        """What each bin would hold at the height of the tallest peak nearby."""
        widths = np.diff(self.edges)
        log_distance = np.log(self._centres / self._centres[:, None])
        nearness = np.exp(-((log_distance / _ENVELOPE_WIDTH) ** 2) / 2)
        highest_density = (nearness * np.maximum(self.counts, 0) / widths).max(axis=1)
        return np.asarray(highest_density * widths)


def _smoothed(values: np.ndarray) -> np.ndarray:
    return np.convolve(values, [0.25, 0.5, 0.25], "same")


def _threshold_bins(edges: np.ndarray, counts: np.ndarray, variance: np.ndarray) -> int:
    """The number of bins up to the first maximum that is no mere ripple at the foot of a threshold."""
    widths = _smoothed(np.diff(edges))
    density = _smoothed(counts) / widths
    # The smoothing leaves about 0.4 of the variance.
    error = np.hypot(np.sqrt(0.4 * _smoothed(variance)) / widths, 0.01 * density)
    max_bins = min(int(np.searchsorted(edges, _SOFTEST_THRESHOLD * edges[0])), len(counts) - 2)
    for index in np.flatnonzero(density[:max_bins] > 4 * error[:max_bins]):
        rise_sigma = (density[index + 1 : index + 5] - density[index]) / error[index]  # to the next four bins
        falls_at_once = rise_sigma[0] < -3
        falls_soon = rise_sigma.min() < -4
        stops_rising = rise_sigma.max() < 1
        is_high = density[index] > 0.25 * density[:max_bins].max()
        if falls_at_once or (stops_rising and (is_high or falls_soon)):
            return int(index + density[index : index + 2].argmax())
    return max_bins


def _end_of_counts(spectrum: Spectrum, last_filled: int) -> int:
    """Where counts peter out, the empty bins beyond are evidence; where they are cut off, they are none."""
    edges = spectrum.edges
    end = edges[last_filled + 1]
    last_quarter = np.array([0.75 * end, end])
    quarter_density = counts_between(edges, spectrum.counts, last_quarter)[0] / (end - last_quarter[0])
    counts_from_end = np.cumsum(spectrum.counts[last_filled::-1], dtype=float)
    bins_back = min(int(np.searchsorted(counts_from_end, _LAST_COUNTS)), last_filled)
    final_density = counts_from_end[bins_back] / (end - edges[last_filled - bins_back])
    if final_density < _PETERING_FRACTION * quarter_density:
        return int(np.searchsorted(edges, 2 * end))
    return last_filled


def _usable_bins(spectrum: Spectrum, clipped: np.ndarray) -> range | None:
    """The bins between the pedestal and the overflow. `clipped` are the counts of the saturated bins."""
    edges = spectrum.edges
    counts = spectrum.counts
    filled = np.flatnonzero((counts > 0) & (edges[:-1] > 0) & (edges[1:] < spectrum.saturated_above))
    if len(filled) < _MIN_BINS:
        return None
    if clipped.any():
        stop = len(counts) - len(clipped)
    else:
        stop = min(_end_of_counts(spectrum, filled[-1]), int(_OVERFLOW_START * len(counts)))

    cumulative_charge = np.cumsum((counts * np.maximum(edges[1:], 0))[:stop], dtype=float)
    end_of_noise = int(np.searchsorted(cumulative_charge, _NOISE_CHARGE_FRACTION * cumulative_charge[-1]))
    first = max(end_of_noise, filled[0] + 1)
    cumulative_counts = np.cumsum(counts[first:stop], dtype=float)
    if stop - first < _MIN_BINS or not cumulative_counts[-1]:
        return None

    # A few cosmic rays would stretch the bins.
    end_of_bulk = edges[first + 1 + np.searchsorted(cumulative_counts, 0.999 * cumulative_counts[-1])]
    return range(first, min(stop, int(np.searchsorted(edges, 2 * end_of_bulk))))


def _coarse_edge_indices(edges: np.ndarray, bins: range) -> np.ndarray:
    """Bins that widen as x to the power p are evenly spaced in x to the power 1 - p."""
    power = 1 - _BIN_POWER
    lowest = (edges[bins.start] / edges[bins.stop]) ** power
    wanted_edges = edges[bins.stop] * np.arange(1, lowest, -power * _TOP_BIN_FRACTION) ** (1 / power)
    indices = np.searchsorted(edges, wanted_edges).clip(bins.start, bins.stop)
    return np.unique([bins.start, *indices])


def outline_of(spectrum: Spectrum) -> Outline | None:
    """None if too little of the spectrum is filled."""
    clipped = spectrum.counts[spectrum.edges[1:] >= spectrum.saturated_above]
    bins = _usable_bins(spectrum, clipped)
    if bins is None:
        return None
    indices = _coarse_edge_indices(spectrum.edges, bins)
    if len(indices) < _MIN_BINS:
        return None
    edges = spectrum.edges[indices]
    counts = np.add.reduceat(spectrum.counts[: bins.stop], indices[:-1], dtype=float)
    background = np.add.reduceat(spectrum.expected_background[: bins.stop], indices[:-1], dtype=float)
    background_variance = (1 + spectrum.background_weight) * background
    net = counts - background
    return Outline(
        edges=edges,
        counts=net,
        background_variance=background_variance,
        threshold_bins=_threshold_bins(edges, net, np.maximum(net, 0) + background_variance + 0.5),
        bumps=find_bumps(spectrum, spectrum.edges[bins.start], spectrum.edges[bins.stop]),
        full_scale=float(spectrum.edges[-1]),
        is_clipped=clipped.sum() > _CLIPPED_FRACTION * spectrum.counts.sum(),
    )
