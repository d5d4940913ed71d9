"""One crystal in one search: its counts by energy, and the limits that follow for each method.

docs/sensitivity-method.md has the equations.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from naipsd.sensitivity.detector import Detector, Efficiency
from naipsd.sensitivity.inputs import Inputs
from naipsd.sensitivity.limits import Counts, false_signal, gaussian_limit, rate_limit
from naipsd.sensitivity.rates import IODINE, SODIUM
from naipsd.sensitivity.response import AMPLITUDE, MEAN, Counting, Signals
from naipsd.sensitivity.separation import Separation
from naipsd.settings.sensitivity import Sensitivity

NO_METHOD = "none"
DAYS_PER_YEAR = 365.25
_THRESHOLD_KEV = 1.0  # SABRE South's
_WINDOW_KEY = "sensitivity.window_kev"
_MIN_EFFICIENCY = 1e-6  # keeps a division finite
# A choice: bins are even in the logarithm of the energy plus an offset, so about 0.1 E + 0.15 keV wide.
_BINS_PER_E_FOLD = 10
_BINNING_OFFSET_KEV = 1.5


@dataclass(frozen=True)
class Variant:
    """Assumptions that differ from the default ones."""

    iodine_blind: bool = False  # iodine recoils have the scores of electron recoils
    free_background: bool = False  # nothing is known of the background's size


DEFAULT_VARIANT = Variant()


@dataclass(frozen=True)
class Limits:
    """Each field has a value for every kind of WIMP. Errors are those of the tagged sample."""

    limit_cm2: np.ndarray
    error_cm2: np.ndarray
    pulse_shape_error: np.ndarray  # relative; without the part that comes from the efficiencies
    faking_shift: np.ndarray  # the shift of the scores, in widths, that gives a signal as large as the limit


def _edges_kev(window_kev: tuple[float, float], breaks_kev: np.ndarray) -> np.ndarray:
    """Return the edges of the search's bins, none of which straddles a break."""
    low_kev, high_kev = window_kev
    # A break within rounding of the window's ends would only make a sliver of a bin.
    inside = (breaks_kev > 1.0001 * low_kev) & (breaks_kev < high_kev / 1.0001)
    stops_kev = np.array([low_kev, *np.unique(breaks_kev[inside]), high_kev])
    edges_kev = [low_kev]
    for start, stop in pairwise(stops_kev + _BINNING_OFFSET_KEV):
        bins = math.ceil(_BINS_PER_E_FOLD * math.log(stop / start))
        upper_edges = np.geomspace(start, stop, bins + 1)[1:]
        edges_kev.extend(upper_edges - _BINNING_OFFSET_KEV)
    return np.array(edges_kev, float)


def default_window_kev(detector: Detector, measured: Detector) -> tuple[float, float]:
    """Return the range of the bins. A projected crystal's end lower, but its search goes as high."""
    lowest_kev = float(detector.bins_kev.min())
    high_kev = float(max(detector.bins_kev.max(), measured.bins_kev.max()))
    threshold_kev = min(_THRESHOLD_KEV, high_kev / 2)
    return max(lowest_kev, threshold_kev), high_kev


def _chi2_scale(centres_kev: np.ndarray, measured_bin: np.ndarray, bins_kev: np.ndarray) -> np.ndarray:
    """Return the fraction of its measured bin's chi-squared that each bin of the search is given."""
    low_kev, high_kev = bins_kev[measured_bin].T
    in_a_bin = (centres_kev > low_kev) & (centres_kev < high_kev)
    # Nothing is separated below the bins or in a gap. Above them, more light does no worse than the last.
    is_separated = in_a_bin | (centres_kev > bins_kev.max())
    # A bin's scores are those of its middle. The signal crowds below that, where there is less light.
    middle_kev = (low_kev + high_kev) / 2
    return np.where(is_separated, np.minimum(centres_kev / middle_kev, 1), 0.0)


def _rate_limit(counts: Counts, separations: list[Separation]) -> np.ndarray:
    score_bins = max(len(separation.electron) for separation in separations)
    padded = [separation.with_bins(score_bins) for separation in separations]
    electron = np.array([separation.electron for separation in padded])
    contrast = np.array([separation.contrast for separation in padded])
    return rate_limit(counts, electron, contrast)


class Search:
    """The arrays have an entry for each of the search's bins, which are finer than the measured ones."""

    def __init__(
        self,
        detector: Detector,
        window_kev: tuple[float, float],
        signals: Signals,
        inputs: Inputs,
        settings: Sensitivity,
    ) -> None:
        self.detector = detector
        self._settings = settings
        self.kg_days = settings.mass_kg * settings.years * DAYS_PER_YEAR
        self.edges_kev = _edges_kev(window_kev, detector.bins_kev)
        self.widths_kev = np.diff(self.edges_kev)
        self.resolution: Counting | str = settings.resolution
        if settings.resolution == "counting":
            self.resolution = detector.counting or "cosine100"
        self.per_kg_day = signals.per_kg_day(self.edges_kev, self.resolution)
        self.background_dru = inputs.background.means(self.edges_kev, _WINDOW_KEY)

        # Each bin takes after the last measured bin that starts below its centre, or else after the first.
        centres_kev = (self.edges_kev[:-1] + self.edges_kev[1:]) / 2
        measured_low_kev, _ = detector.bins_kev.T
        self._measured_bin = np.maximum(np.searchsorted(measured_low_kev, centres_kev) - 1, 0)
        self._chi2_scale = _chi2_scale(centres_kev, self._measured_bin, detector.bins_kev)

        if inputs.efficiency:
            given = inputs.efficiency.means(self.edges_kev, _WINDOW_KEY)
            efficiencies = [Efficiency(nuclear=value, electron=value) for value in given]
        else:
            efficiencies = [detector.efficiencies[index] for index in self._measured_bin]
        trigger = detector.trigger.means(self.edges_kev, _WINDOW_KEY) if detector.trigger else 1.0
        self.nuclear_efficiency = trigger * np.array([each.nuclear for each in efficiencies])
        self.electron_efficiency = trigger * np.array([each.electron for each in efficiencies])
        self._nuclear_error = trigger * np.array([each.nuclear_error for each in efficiencies])
        self._electron_error = trigger * np.array([each.electron_error for each in efficiencies])

    def counts(self, modulation: bool, variant: Variant = DEFAULT_VARIANT) -> Counts:
        """Return the expected counts of equation 6. With `modulation`, the signal is its amplitude."""
        component = AMPLITUDE if modulation else MEAN
        exposure = self.kg_days * self.nuclear_efficiency
        sodium = exposure * self.per_kg_day[SODIUM][component]
        iodine = exposure * self.per_kg_day[IODINE][component]
        electron_efficiency = np.maximum(self.electron_efficiency, _MIN_EFFICIENCY)
        background = self.kg_days * electron_efficiency * self.background_dru * self.widths_kev
        # The setting is the relative error of one keV. Errors of neighbouring bins are independent.
        uncertainty = math.inf if variant.free_background else self._settings.background_uncertainty
        return Counts(
            signal=sodium + iodine,
            nuclear_like=sodium if variant.iodine_blind else sodium + iodine,
            background=background,
            background_error=background * uncertainty / np.sqrt(self.widths_kev),
            calibration=self._settings.calibration_events_per_kev * self.widths_kev,
        )

    def iodine_fraction(self) -> np.ndarray:
        """Return iodine's part of the mean signal, for each kind of WIMP."""
        sodium = self.per_kg_day[SODIUM][MEAN] @ self.nuclear_efficiency
        iodine = self.per_kg_day[IODINE][MEAN] @ self.nuclear_efficiency
        return np.asarray(iodine / np.maximum(sodium + iodine, 1e-300))

    def separations(self, method: str) -> list[Separation]:
        """Return the method's separation in each bin of the search."""
        if method == NO_METHOD:
            return [Separation.none()] * len(self.widths_kev)
        scaled = []
        for index, scale in zip(self._measured_bin, self._chi2_scale, strict=True):
            measured = self.detector.separations[method][index]
            contrast = math.sqrt(scale) * measured.contrast
            scaled.append(Separation(measured.electron, contrast, scale * measured.chi2_replicas))
        return scaled

    def _efficiency_error(self, counts: Counts, chi2: np.ndarray, modulation: bool) -> np.ndarray:
        """Return the limit's relative error from moving each measured efficiency by its error in turn."""
        nuclear_shift = self._nuclear_error / np.maximum(self.nuclear_efficiency, _MIN_EFFICIENCY)
        electron_shift = self._electron_error / np.maximum(self.electron_efficiency, _MIN_EFFICIENCY)
        nominal = gaussian_limit(counts, chi2, modulation)
        variance = np.zeros(len(nominal))
        for index in np.unique(self._measured_bin):
            in_bin = self._measured_bin == index
            signal_scale = 1 + in_bin * nuclear_shift
            more_signal = replace(
                counts, signal=signal_scale * counts.signal, nuclear_like=signal_scale * counts.nuclear_like
            )
            background_scale = 1 + in_bin * electron_shift
            more_background = replace(
                counts,
                background=background_scale * counts.background,
                background_error=background_scale * counts.background_error,
            )
            variance += np.log(gaussian_limit(more_signal, chi2, modulation) / nominal) ** 2
            variance += np.log(gaussian_limit(more_background, chi2, modulation) / nominal) ** 2
        return np.sqrt(variance)

    def limits(self, method: str, modulation: bool, variant: Variant = DEFAULT_VARIANT) -> Limits:
        """Return the limits, with errors from a parametric bootstrap and the efficiencies (equation 16)."""
        counts = self.counts(modulation, variant)
        separations = self.separations(method)
        chi2 = np.array([separation.chi2 for separation in separations])
        chi2_replicas = np.array([separation.chi2_replicas for separation in separations])
        overlap = np.array([separation.shift_overlap for separation in separations])
        limit = gaussian_limit(counts, chi2, modulation) if modulation else _rate_limit(counts, separations)

        with np.errstate(invalid="ignore", divide="ignore"):  # a WIMP that gives no counts has no limit
            replica_limits = gaussian_limit(counts, chi2_replicas, modulation)
            # Dividing by the first replica makes the spread of identical replicas exactly zero.
            pulse_shape_error = np.std(np.log(replica_limits / replica_limits[:, :1]), axis=1)
            efficiency_error = self._efficiency_error(counts, chi2, modulation)
            return Limits(
                limit_cm2=limit,
                error_cm2=limit * np.hypot(pulse_shape_error, efficiency_error),
                pulse_shape_error=pulse_shape_error,
                faking_shift=limit / false_signal(counts, chi2, overlap, modulation),
            )

    def amplitude_error_dru(self, method: str, edges_kev: tuple[float, float]) -> float:
        """Return the error of a modulation of nuclear recoils that is flat between these two edges.

        It comes from the Fisher information of equation 11, and is NaN outside the search's window.
        """
        low_kev, high_kev = edges_kev
        overlap_kev = np.diff(np.clip(self.edges_kev, low_kev, high_kev))
        if overlap_kev.sum() < 0.999 * (high_kev - low_kev):
            return math.nan
        chi2 = np.array([separation.chi2 for separation in self.separations(method)])
        signal_per_dru = self.kg_days * self.nuclear_efficiency * self.widths_kev
        background = self.counts(modulation=True).background
        information_of_bins = signal_per_dru**2 * (1 + chi2) / (2 * background)
        information = float(np.sum(overlap_kev / self.widths_kev * information_of_bins))
        return information**-0.5 if information > 0 else math.nan
