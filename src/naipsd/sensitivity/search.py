"""One crystal in one search: its counts by energy, and the limits that follow for each method."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from naipsd.sensitivity.detector import Detector
from naipsd.sensitivity.inputs import Inputs
from naipsd.sensitivity.limits import Counts, false_signal, gaussian_limit, rate_limit
from naipsd.sensitivity.rates import IODINE, SODIUM
from naipsd.sensitivity.response import Counting, Signals
from naipsd.sensitivity.separation import REPLICAS, Separation
from naipsd.settings.sensitivity import Sensitivity

NO_METHOD = "none"
DAYS_PER_YEAR = 365.25
_THRESHOLD_KEV = 1.0  # SABRE South's
_LEAST_EFFICIENCY = 1e-6


@dataclass(frozen=True)
class Limits:
    """Each has a value for every kind of WIMP. Errors are those of the tagged sample."""

    limit_cm2: np.ndarray
    error_cm2: np.ndarray
    pulse_shape_error: np.ndarray  # relative; the part that the efficiencies have no share in
    faking_shift: np.ndarray  # the shift of the scores, in widths, that gives a signal as large as the limit


def _edges_kev(window_kev: tuple[float, float], breaks_kev: np.ndarray) -> np.ndarray:
    """Steps of at most a tenth of the energy plus 0.15 keV, none of which straddles a break."""
    low, high = window_kev
    stops = [low, *np.unique(breaks_kev[(breaks_kev > 1.0001 * low) & (breaks_kev < high / 1.0001)]), high]
    edges = [np.array([low])]
    for start, stop in pairwise(np.array(stops) + 1.5):
        edges.append(np.geomspace(start, stop, 1 + math.ceil(10 * math.log(stop / start)))[1:] - 1.5)
    return np.concatenate(edges)


def default_window_kev(detector: Detector, measured: Detector) -> tuple[float, float]:
    """A projected crystal's bins end lower than those measured, but its search goes as high."""
    low, high = float(detector.bins_kev[0, 0]), float(max(detector.bins_kev[-1, 1], measured.bins_kev[-1, 1]))
    return max(low, min(_THRESHOLD_KEV, high / 2)), high


class Search:
    def __init__(
        self,
        detector: Detector,
        window_kev: tuple[float, float],
        signals: Signals,
        inputs: Inputs,
        settings: Sensitivity,
    ) -> None:
        self.detector, self._settings = detector, settings
        self.edges_kev = _edges_kev(window_kev, detector.bins_kev)
        self.widths_kev, middles = np.diff(self.edges_kev), (self.edges_kev[:-1] + self.edges_kev[1:]) / 2
        self.resolution: Counting | str = settings.resolution
        if settings.resolution == "counting":
            self.resolution = detector.counting or "cosine100"
        self.per_kg_day = signals.per_kg_day(self.edges_kev, self.resolution)
        self.background_dru = inputs.background.means(self.edges_kev)

        low, high = detector.bins_kev.T
        self._place = np.maximum(np.searchsorted(low, middles) - 1, 0)
        # Nothing is separated below the bins or in a gap. Above them, more light does no worse than the last.
        measured = (middles > low[0]) & ((middles < high[self._place]) | (middles > high[-1]))
        # A bin's scores are those of its middle. The signal crowds below that, where there is less light.
        self._strength = measured * np.minimum(2 * middles / (low + high)[self._place], 1)
        table = np.array([list(vars(each).values()) for each in detector.efficiencies])[self._place]
        if inputs.efficiency:
            table = np.outer(inputs.efficiency.means(self.edges_kev), [1, 0, 1, 0])
        self.nuclear_efficiency, self._nuclear_error, self.electron_efficiency, self._electron_error = table.T
        self.kg_days = settings.mass_kg * settings.years * DAYS_PER_YEAR

    def counts(
        self, modulation: bool, *, iodine_blind: bool = False, free_background: bool = False
    ) -> Counts:
        sodium, iodine = (
            self.kg_days * self.nuclear_efficiency * self.per_kg_day[nucleus][int(modulation)]
            for nucleus in (SODIUM, IODINE)
        )
        kept = np.maximum(self.electron_efficiency, _LEAST_EFFICIENCY)
        background = self.kg_days * kept * self.background_dru * self.widths_kev
        uncertainty = math.inf if free_background else self._settings.background_uncertainty
        return Counts(
            sodium + iodine,
            sodium if iodine_blind else sodium + iodine,
            background,
            background * uncertainty / np.sqrt(self.widths_kev),
            self._settings.calibration_events_per_kev * self.widths_kev,
        )

    def separations(self, method: str) -> list[Separation]:
        """For each bin of the search."""
        if method == NO_METHOD:
            return [Separation.none()] * len(self._place)
        return [
            replace(
                own, contrast=math.sqrt(strength) * own.contrast, chi2_replicas=strength * own.chi2_replicas
            )
            for own, strength in zip(
                (self.detector.separations[method][place] for place in self._place),
                self._strength,
                strict=True,
            )
        ]

    def _efficiency_error(self, counts: Counts, chi2: np.ndarray, modulation: bool) -> np.ndarray:
        """Relative. Each measured bin's efficiencies are moved by their errors in turn."""
        base, variance = gaussian_limit(counts, chi2, modulation), np.zeros(len(counts.signal))
        for place in np.unique(self._place):
            more, noisier = (
                1 + (self._place == place) * error / np.maximum(efficiency, _LEAST_EFFICIENCY)
                for efficiency, error in (
                    (self.nuclear_efficiency, self._nuclear_error),
                    (self.electron_efficiency, self._electron_error),
                )
            )
            for moved in (
                replace(counts, signal=more * counts.signal, distinct=more * counts.distinct),
                replace(
                    counts,
                    background=noisier * counts.background,
                    background_error=noisier * counts.background_error,
                ),
            ):
                variance += np.log(gaussian_limit(moved, chi2, modulation) / base) ** 2
        return np.sqrt(variance)

    def limits(self, method: str, modulation: bool, **variant: bool) -> Limits:
        counts, separations = self.counts(modulation, **variant), self.separations(method)
        chi2 = np.array([each.chi2 for each in separations])
        limit = gaussian_limit(counts, chi2, modulation) if modulation else _rate_limit(counts, separations)
        replicas = np.array([each.chi2_replicas for each in separations]).reshape(-1, REPLICAS)
        overlap = np.array([each.shift_overlap for each in separations])
        with np.errstate(invalid="ignore", divide="ignore"):  # a WIMP that gives no counts has no limit
            others = gaussian_limit(counts, replicas, modulation)
            shape_error = np.std(np.log(others / others[:, :1]), axis=1)
            error = limit * np.hypot(shape_error, self._efficiency_error(counts, chi2, modulation))
            return Limits(limit, error, shape_error, limit / false_signal(counts, chi2, overlap, modulation))

    def amplitude_error_dru(self, method: str, edges_kev: tuple[float, float]) -> float:
        """Of a modulation of nuclear recoils that is flat between these two edges; NaN outside the window."""
        inside = np.diff(np.clip(self.edges_kev, *edges_kev))
        if inside.sum() < 0.999 * (edges_kev[1] - edges_kev[0]):
            return math.nan
        chi2 = np.array([each.chi2 for each in self.separations(method)])
        signal = self.kg_days * self.nuclear_efficiency * self.widths_kev
        information = inside / self.widths_kev * signal**2 * (1 + chi2) / (2 * self.counts(True).background)
        return float(information.sum() ** -0.5) if information.any() else math.nan


def _rate_limit(counts: Counts, separations: list[Separation]) -> np.ndarray:
    most = max(len(each.electron) for each in separations)
    electron, contrast = np.array([each.in_bins(most) for each in separations]).transpose(1, 0, 2)
    return rate_limit(counts, electron, contrast)
