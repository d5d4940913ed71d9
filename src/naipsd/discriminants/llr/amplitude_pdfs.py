"""For each class and time bin, the probability of zero and the density of the other amplitudes.

These are equations 3 to 9 of docs/method.md.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np

from naipsd.discriminants.llr.amplitude_histograms import AmplitudeHistograms
from naipsd.discriminants.llr.shape_fits import EMG, N_PARAMETERS, VOIGT, fit_shape, shape_curves
from naipsd.pulses.sparse import AnyWaveforms
from naipsd.settings.paper_methods import Llr

FLAT = 2  # a third shape, beside EMG and VOIGT

# Both are choices. With many events any shape has a large chi-squared, so a fit fails only if it also misses
# many entries.
_MAX_CHI2_NDF = 5.0
_MAX_CHI2_PER_ENTRY = 0.25


class Outcome(IntEnum):
    """Where a PDF's shape came from. With the last two, both classes have the same shape."""

    EMG = EMG
    VOIGT = VOIGT
    SPARSE = 2  # fitted to both classes and to neighbouring time bins together
    FAILED = 3  # flat, because neither function describes one of the classes


class _Fits(NamedTuple):
    """The better of the two fits to each of some histograms."""

    shape: np.ndarray
    parameters: np.ndarray  # centre, width and tail along the last axis, in histogram bins
    chi2_ndf: np.ndarray
    failed: np.ndarray


def _better_fits(counts: np.ndarray) -> _Fits:
    """Fits both functions to each row of `counts`, and keeps the one with the lower chi-squared."""
    emg_parameters, emg_chi2 = fit_shape(EMG, counts)
    voigt_parameters, voigt_chi2 = fit_shape(VOIGT, counts)
    is_voigt = voigt_chi2 < emg_chi2
    chi2 = np.minimum(emg_chi2, voigt_chi2)
    chi2_ndf = chi2 / (counts.shape[1] - N_PARAMETERS)
    return _Fits(
        shape=np.where(is_voigt, VOIGT, EMG),
        parameters=np.where(is_voigt[:, None], voigt_parameters, emg_parameters),
        chi2_ndf=np.where(np.isfinite(chi2), chi2_ndf, 0),
        failed=(chi2_ndf > _MAX_CHI2_NDF) & (chi2 > _MAX_CHI2_PER_ENTRY * counts.sum(axis=1)),
    )


def _fits_by_class(counts: np.ndarray, stands_alone: np.ndarray) -> _Fits:
    """The fits as (classes, groups). A group of sparse time bins has one fit, to both classes together."""
    electron = counts[0, stands_alone]
    nuclear = counts[1, stands_alone]
    pooled = counts[:, ~stands_alone].sum(axis=0)
    fits = _better_fits(np.concatenate([electron, nuclear, pooled]))

    row = np.empty(counts.shape[:2], np.int64)  # of those fits, for each class and group
    row[0, stands_alone] = np.arange(len(electron))
    row[1, stands_alone] = len(electron) + np.arange(len(nuclear))
    row[:, ~stands_alone] = len(electron) + len(nuclear) + np.arange(len(pooled))
    return _Fits(*(values[row] for values in fits))


def _zero_probability(histograms: AmplitudeHistograms, class_events: np.ndarray) -> np.ndarray:
    """The fraction of zeros by (class, group), with additive smoothing (docs/method.md, equation 7).

    It is never 0 or 1. Both classes are smoothed by the same amount, so that unequal sizes favour neither.
    """
    entries = histograms.entries
    samples = np.outer(class_events, np.bincount(histograms.group))
    if not class_events.all():  # the missing class borrows the other's numbers
        entries = np.tile(entries.sum(axis=0), (2, 1))
        samples = np.tile(samples.sum(axis=0), (2, 1))
    samples = samples.clip(1)
    smoothing = 1 / samples.min(axis=0)
    return (1 - entries / samples + smoothing) / (1 + 2 * smoothing)


def _outside_fraction(histograms: AmplitudeHistograms) -> np.ndarray:
    """By group, the probability of an amplitude out of range, by Laplace's rule of succession."""
    entries = histograms.entries.sum(axis=0)
    outside = entries - histograms.counts.sum(axis=(0, 2))
    leaves_room = histograms.high - histograms.low < 1
    return np.where(leaves_room, (outside + 1) / (entries + 2), 0)


def _area_in_bins(curves: np.ndarray) -> np.ndarray:
    """The area under values at the bins' centres, joined by exponentials and level in the outer half bins."""
    log_rise = np.diff(np.log(curves))
    log_rise[log_rise == 0] = 1e-30  # expm1(x) / x is then 1, as its limit is
    between_centres = (curves[..., :-1] * np.expm1(log_rise) / log_rise).sum(axis=-1)
    return between_centres + (curves[..., 0] + curves[..., -1]) / 2


@dataclass(frozen=True)
class AmplitudePdfs:
    """Arrays are (classes, columns), with the electron recoils first, unless their comments say otherwise.

    The names of the fields are the keys of a stored model.
    """

    outcome: np.ndarray  # an `Outcome`
    shape: np.ndarray  # EMG, VOIGT or FLAT
    parameters: np.ndarray  # (classes, columns, 3): centre, Gaussian width and tail, as amplitudes
    chi2_ndf: np.ndarray  # of the better fit; 0 if there was nothing to fit
    entries: np.ndarray  # the number of training amplitudes above zero
    zero_probability: np.ndarray
    group: np.ndarray  # (columns,): time bins that were joined have the same number
    low: np.ndarray  # (columns,): the lower edge of the histogram
    high: np.ndarray  # (columns,): its upper edge
    outside_share: np.ndarray  # (columns,): the fraction of the amplitudes above zero that is out of range
    bins: int
    flat_share: float  # the setting `llr.flat_share`

    @classmethod
    def fit(cls, waveforms: AnyWaveforms, labels: np.ndarray, rows: np.ndarray, settings: Llr) -> Self:
        bins = settings.histogram_bins
        histograms = AmplitudeHistograms.of(waveforms, labels, rows, bins, settings.min_entries)
        group = histograms.group
        stands_alone = np.zeros(len(histograms.low), bool)
        stands_alone[group] = histograms.column_entries.min(axis=0) >= settings.min_entries

        fits = _fits_by_class(histograms.counts, stands_alone)
        failed = fits.failed.any(axis=0)
        shape = np.where(failed, FLAT, fits.shape)
        outcome = np.where(failed, Outcome.FAILED, fits.shape)
        outcome[:, ~stands_alone] = Outcome.SPARSE

        bin_width = (histograms.high - histograms.low) / bins
        parameters = fits.parameters * bin_width[:, None]
        parameters[:, :, 0] += histograms.low

        class_events = np.bincount(labels[rows] == 1, minlength=2)
        return cls(
            outcome=outcome[:, group].astype(np.int8),
            shape=shape[:, group].astype(np.int8),
            parameters=parameters[:, group],
            chi2_ndf=fits.chi2_ndf[:, group],
            entries=histograms.column_entries,
            zero_probability=_zero_probability(histograms, class_events)[:, group],
            group=group,
            low=histograms.low[group],
            high=histograms.high[group],
            outside_share=_outside_fraction(histograms)[group],
            bins=bins,
            flat_share=settings.flat_share,
        )

    def edges(self, column: int) -> np.ndarray:
        """The edges of this time bin's histogram."""
        return np.linspace(self.low[column], self.high[column], self.bins + 1)

    def log_shapes(self, columns: np.ndarray) -> np.ndarray:
        """ln of the density at the bins' centres (docs/method.md, equation 8), as (classes, columns, bins).

        A fit says nothing of a curve between the centres, where it could hide a spike. So the logarithm is
        interpolated linearly there, and is level in the outer half bins. The area in range is one.
        """
        bin_width = (self.high - self.low)[columns, None] / self.bins
        parameters = self.parameters[:, columns] / bin_width
        parameters[:, :, 0] -= self.low[columns] / bin_width[:, 0]

        shape = self.shape[:, columns]
        fitted = shape != FLAT
        curves = np.full((*shape.shape, self.bins), 1 / self.bins)
        curves[fitted] = shape_curves(shape[fitted], parameters[fitted], self.bins)
        curves = (1 - self.flat_share) * curves + self.flat_share / self.bins
        area = _area_in_bins(curves)[..., None] * bin_width
        return np.log(curves) - np.log(area)

    def densities(self, columns: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """The density of the amplitudes above zero (docs/method.md, equation 9), with area one over (0, 1].

        The result is (classes, columns, amplitudes).
        """
        amplitudes = np.asarray(amplitudes, float)
        low = self.low[columns, None]
        high = self.high[columns, None]
        outside_fraction = self.outside_share[columns, None]

        position = (amplitudes - low) * self.bins / (high - low) - 0.5  # in bins, from the first centre
        position = np.clip(position, 0, self.bins - 1)
        lower_bin = np.minimum(position.astype(np.int64), self.bins - 2)
        log_shapes = self.log_shapes(columns)
        below = np.take_along_axis(log_shapes, lower_bin[None], axis=2)
        above = np.take_along_axis(log_shapes, lower_bin[None] + 1, axis=2)
        inside = (1 - outside_fraction) * np.exp(below + (position - lower_bin) * (above - below))

        outside_width = np.where(outside_fraction > 0, 1 - (high - low), 1)
        in_range = (amplitudes >= low) & (amplitudes <= high)
        density = np.where(in_range, inside, outside_fraction / outside_width)
        return np.where((amplitudes > 0) & (amplitudes <= 1), density, 0.0)
