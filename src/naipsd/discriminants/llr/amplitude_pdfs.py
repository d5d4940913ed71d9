"""For each class and time bin, the probability of zero and the density of the other amplitudes."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from naipsd.discriminants.llr.amplitude_histograms import AmplitudeHistograms
from naipsd.discriminants.llr.shape_fits import EMG, N_PARAMETERS, VOIGT, fit_shape, shape_curves
from naipsd.pulses.sparse import AnyWaveforms
from naipsd.settings.paper_methods import Llr

FLAT = 2  # a third shape, beside EMG and VOIGT

# With many events any shape has a large chi-squared, so a fit fails only if it also misses many entries.
_MAX_CHI2_NDF = 5.0
_MAX_CHI2_PER_ENTRY = 0.25


class Outcome(IntEnum):
    """Where a PDF's shape came from. With the last two, both classes have the same one."""

    EMG = EMG
    VOIGT = VOIGT
    SPARSE = 2  # fitted to both classes and to neighbouring time bins together
    FAILED = 3  # neither function describes this class, or neither describes the other; flat


def _better_fit(counts: np.ndarray) -> tuple[np.ndarray, ...]:
    """Shape, parameters and chi-squared per degree of freedom of each histogram, and whether it failed."""
    (emg, emg_chi2), (voigt, voigt_chi2) = fit_shape(EMG, counts), fit_shape(VOIGT, counts)
    shape = np.where(voigt_chi2 < emg_chi2, VOIGT, EMG)
    chi2 = np.minimum(emg_chi2, voigt_chi2)
    chi2_ndf = chi2 / (counts.shape[1] - N_PARAMETERS)
    failed = (chi2_ndf > _MAX_CHI2_NDF) & (chi2 > _MAX_CHI2_PER_ENTRY * counts.sum(axis=1))
    parameters = np.where((shape == VOIGT)[:, None], voigt, emg)
    return shape, parameters, np.where(np.isfinite(chi2), chi2_ndf, 0), failed


def _zero_probability(histograms: AmplitudeHistograms, events: np.ndarray) -> np.ndarray:
    """Never 0 or 1. Both classes are drawn in by the same amount, so that unequal sizes favour neither."""
    entries, samples = histograms.entries, np.outer(events, np.bincount(histograms.group))
    if not events.all():
        entries, samples = (np.tile(values.sum(axis=0), (2, 1)) for values in (entries, samples))
    samples = samples.clip(1)
    margin = 1 / samples.min(axis=0)
    return (1 - entries / samples + margin) / (1 + 2 * margin)


@dataclass(frozen=True)
class AmplitudePdfs:
    """Arrays are (classes, columns), with the electron recoils first, unless said otherwise."""

    outcome: np.ndarray
    shape: np.ndarray  # EMG, VOIGT or FLAT
    parameters: np.ndarray  # (classes, columns, 3): centre, Gaussian width and tail, as amplitudes
    chi2_ndf: np.ndarray  # of the better fit; 0 if there was nothing to fit
    entries: np.ndarray  # training amplitudes above zero
    zero_probability: np.ndarray
    group: np.ndarray  # (columns,): time bins that were joined have the same number
    low: np.ndarray  # (columns,): the range of the histogram
    high: np.ndarray
    outside_share: np.ndarray  # (columns,): of the amplitudes above zero, those out of that range
    bins: int
    flat_share: float

    @classmethod
    def fit(
        cls, waveforms: AnyWaveforms, labels: np.ndarray, rows: np.ndarray, settings: Llr
    ) -> "AmplitudePdfs":
        bins = settings.histogram_bins
        histograms = AmplitudeHistograms.of(waveforms, labels, rows, bins, settings.min_entries)
        group, low, high, counts = histograms.group, histograms.low, histograms.high, histograms.counts
        alone = np.zeros(len(low), bool)
        alone[group] = histograms.column_entries.min(axis=0) >= settings.min_entries

        distinct = np.concatenate([counts[0, alone], counts[1, alone], counts[:, ~alone].sum(axis=0)])
        source = np.empty((2, len(low)), np.int64)
        source[:, alone] = np.arange(2 * alone.sum()).reshape(2, -1)
        source[:, ~alone] = np.arange(2 * alone.sum(), len(distinct))
        shape, parameters, chi2_ndf, failed = (values[source] for values in _better_fit(distinct))
        failed = failed[0] | failed[1]
        outcome = np.where(alone, np.where(failed, Outcome.FAILED, shape), Outcome.SPARSE)

        parameters *= ((high - low) / bins)[:, None]
        parameters[:, :, 0] += low
        entries = histograms.entries.sum(axis=0)
        outside_share = (entries - counts.sum(axis=(0, 2)) + 1) / (entries + 2)
        events = np.bincount(labels[rows] == 1, minlength=2)
        return cls(
            outcome=outcome[:, group].astype(np.int8),
            shape=np.where(failed, FLAT, shape)[:, group].astype(np.int8),
            parameters=parameters[:, group],
            chi2_ndf=chi2_ndf[:, group],
            entries=histograms.column_entries,
            zero_probability=_zero_probability(histograms, events)[:, group],
            group=group,
            low=low[group],
            high=high[group],
            outside_share=np.where(high - low < 1, outside_share, 0)[group],
            bins=bins,
            flat_share=settings.flat_share,
        )

    def edges(self, column: int) -> np.ndarray:
        return np.linspace(self.low[column], self.high[column], self.bins + 1)

    def log_shapes(self, columns: np.ndarray) -> np.ndarray:
        """ln of the density at the centres of the bins, (classes, columns, bins), with area one in range.

        A fit says nothing of a curve between the centres, where it could hide a spike. So the logarithm is
        joined by straight lines there, and is level in the outer half bins.
        """
        bin_width = (self.high - self.low)[columns, None] / self.bins
        parameters = self.parameters[:, columns] / bin_width
        parameters[:, :, 0] -= self.low[columns] / bin_width[:, 0]
        shape = self.shape[:, columns].astype(np.int64)
        fitted = shape != FLAT
        curves = np.full((*shape.shape, self.bins), 1 / self.bins)
        curves[fitted] = shape_curves(shape[fitted], parameters[fitted], self.bins)
        curves = (1 - self.flat_share) * curves + self.flat_share / self.bins
        logs = np.log(curves)
        rises = np.diff(logs)
        rises[rises == 0] = 1e-30
        area = (curves[..., :-1] * np.expm1(rises) / rises).sum(axis=2) + (
            curves[..., 0] + curves[..., -1]
        ) / 2
        return logs - np.log(area[..., None] * bin_width)

    def densities(self, columns: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """Of the amplitudes above zero, as (classes, columns, amplitudes). The area over (0, 1] is one."""
        amplitudes, logs = np.asarray(amplitudes, float), self.log_shapes(columns)
        low, high, outside = (values[columns, None] for values in (self.low, self.high, self.outside_share))
        place = np.clip((amplitudes - low) * self.bins / (high - low) - 0.5, 0, self.bins - 1)
        node = np.minimum(place.astype(np.int64), self.bins - 2)
        below, above = (np.take_along_axis(logs, at[None], axis=2) for at in (node, node + 1))
        inside = (1 - outside) * np.exp(below + (place - node) * (above - below))
        beyond = outside / np.where(outside > 0, 1 - (high - low), 1)
        density = np.where((amplitudes >= low) & (amplitudes <= high), inside, beyond)
        return np.where((amplitudes > 0) & (amplitudes <= 1), density, 0.0)
