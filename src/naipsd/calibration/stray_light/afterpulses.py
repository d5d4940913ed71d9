"""A PMT's ion afterpulses, fitted without labels from the peaks that were found in its traces.

An ion that an avalanche frees hits the photocathode later, and releases several photoelectrons at once. So an
afterpulse is as narrow as one photoelectron and as large as several, which scintillation seldom is.
"""

from dataclasses import dataclass, replace
from math import lgamma, log
from typing import Any, Self

import numpy as np

from naipsd.pulses.containers import Photons, Rows

TIME_BINS = 48  # a choice, on which stored models rest: about 40 ns each in a window of 2 µs
MAX_PEAKS = 40_000  # a choice, which bounds the fit's time
_MIN_PEAKS = 2000  # a choice: at a probability of 1% they hold only 20 afterpulses
_EM_ITERATIONS = 25  # a choice

# The fit's start. A choice: typical of a PMT with some gas in it.
_START_PROBABILITY = 0.02
_START_SIZE_PE = 3.0
_START_GAMMA_SHAPE = 4.0

_MIN_DELAY_NS = 100.0  # a choice: even a proton takes longer to drift back
# Bounds on the gamma distribution of sizes. Choices: below them it would describe a wide photoelectron.
_MIN_SIZE_PE = 2.0
_MIN_GAMMA_SHAPE = 2.5
_MAX_GAMMA_SHAPE_PER_PE = 4  # a choice: no narrower than half the width of a Poisson number
_MAX_CHARGE_PE = 8.0  # the end of the photon finder's table; larger peaks count as this large
_MIN_SCINTILLATION_FRACTION = 0.05  # of a bin's peaks; a choice, which keeps the prior odds finite
_MAX_LOG_RATIO = 30  # keeps the exponential finite

# The test of a fit, in docs/conditions.md, equation 16. All are choices.
_MIN_PROBABILITY = 0.001  # fewer change nothing, and the photon finder's errors can make as many
_CLEAR_LIKELIHOOD_RATIO = 20
_LATE_QUANTILE = 0.7
_EARLY_FACTOR = 2  # early afterpulses are hidden by the light around them, so their fraction is doubled
_MIN_SIGNIFICANCE = 5.0


def time_bins(time_ns: np.ndarray, window_ns: float) -> np.ndarray:
    """The index of each time among `TIME_BINS` equal bins of the window."""
    return np.clip(time_ns * (TIME_BINS / window_ns), 0, TIME_BINS - 1).astype(np.int64)


@dataclass(frozen=True)
class _Peaks:
    """What the mixture needs of each peak, computed once."""

    time_bin: np.ndarray
    capped_charge_pe: np.ndarray
    log_capped_charge: np.ndarray
    log_scintillation_likelihood: np.ndarray

    @classmethod
    def of(cls, photons: Photons, window_ns: float) -> Self:
        capped_charge_pe = np.minimum(photons.charge_pe, _MAX_CHARGE_PE, dtype=float)
        return cls(
            time_bin=time_bins(photons.time_ns, window_ns),
            capped_charge_pe=capped_charge_pe,
            log_capped_charge=np.log(capped_charge_pe),
            log_scintillation_likelihood=photons.log_likelihood.astype(float),
        )


def _delayed(light: np.ndarray) -> np.ndarray:
    """By (delay, time bin): the light that came this many bins before that time."""
    bins = np.arange(TIME_BINS)
    return np.triu(light[bins - bins[:, None]])


@dataclass(frozen=True)
class Afterpulses:
    """The fitted afterpulses. The arrays are by equal bins of the window."""

    window_ns: float
    size_pe: float  # the mean of their gamma distribution of charges
    gamma_shape: float  # its shape parameter
    delays: np.ndarray  # afterpulses per photoelectron, by their delay
    prior_odds: np.ndarray  # afterpulses per peak of scintillation, by the time after the arrival

    @classmethod
    def fit(cls, photons: Photons, window_ns: float, rows: Rows = slice(None)) -> Self | None:
        """A mixture fit by expectation-maximisation (docs/conditions.md, equations 13 to 16).

        It gives None if the events in `rows` show no afterpulses.
        """
        rows = np.arange(len(photons.offsets) - 1)[rows]
        # Only peaks that were found in traces have a charge.
        available = np.diff(photons.offsets)[rows].sum() if len(photons.charge_pe) else 0
        if available < _MIN_PEAKS:
            return None
        photons = photons[rows[:: 1 + available // MAX_PEAKS]]
        peaks = _Peaks.of(photons, window_ns)
        peaks_per_bin = np.bincount(peaks.time_bin, minlength=TIME_BINS)
        count = photons.count.astype(float)
        charge_pe = photons.charge_pe.astype(float)

        model = cls._start(window_ns)
        probability = np.zeros(len(count))
        for _ in range(_EM_ITERATIONS):
            # Expectation: equations 13 and 14.
            delayed_light = _delayed(np.bincount(peaks.time_bin, count * (1 - probability), TIME_BINS))
            expected = model.delays @ delayed_light
            floor = _MIN_SCINTILLATION_FRACTION * peaks_per_bin + 1
            model = replace(model, prior_odds=expected / np.maximum(peaks_per_bin - expected, floor))
            probability = model._posterior(peaks)
            if probability.sum() < 1:
                return None

            # Maximisation: equation 15, and the weighted moments of the charges.
            found = np.bincount(peaks.time_bin, probability, TIME_BINS)
            found_by_delay = model.delays * (delayed_light @ (found / expected.clip(1e-12)))
            delays = found_by_delay / delayed_light.sum(axis=1).clip(1)
            size_pe = max(float(charge_pe @ probability / found.sum()), _MIN_SIZE_PE)
            variance = (peaks.capped_charge_pe - size_pe) ** 2 @ probability / found.sum()
            gamma_shape = np.clip(size_pe**2 / variance, _MIN_GAMMA_SHAPE, _MAX_GAMMA_SHAPE_PER_PE * size_pe)
            model = replace(model, delays=delays, size_pe=size_pe, gamma_shape=float(gamma_shape))

        if model.delays.sum() > _MIN_PROBABILITY and model._depends_on_time(peaks):
            return model
        return None

    @classmethod
    def _start(cls, window_ns: float) -> Self:
        """The updates multiply, so a delay that starts at zero stays there."""
        delay_ns = (np.arange(TIME_BINS) + 0.5) * window_ns / TIME_BINS
        delays = _START_PROBABILITY * (delay_ns > _MIN_DELAY_NS) / TIME_BINS
        return cls(window_ns, _START_SIZE_PE, _START_GAMMA_SHAPE, delays, np.zeros(TIME_BINS))

    def _likelihood_ratio(self, peaks: _Peaks) -> np.ndarray:
        """How much better each peak's charge and width suit an afterpulse than scintillation."""
        shape = self.gamma_shape
        rate = shape / self.size_pe
        # The gamma density per unit of the charge's logarithm, as the scintillation's likelihood is.
        log_normalisation = shape * log(rate) - lgamma(shape)
        log_density = shape * peaks.log_capped_charge - rate * peaks.capped_charge_pe + log_normalisation
        log_ratio = log_density - peaks.log_scintillation_likelihood
        return np.exp(np.clip(log_ratio, -_MAX_LOG_RATIO, _MAX_LOG_RATIO))

    def _posterior(self, peaks: _Peaks) -> np.ndarray:
        odds = self.prior_odds[peaks.time_bin] * self._likelihood_ratio(peaks)
        return odds / (1 + odds)

    def _depends_on_time(self, peaks: _Peaks) -> bool:
        """A test of two proportions (docs/conditions.md, equation 16).

        A PMT whose gain merely has a long tail gives large, narrow peaks too, but at all times alike.
        """
        is_clear = self._likelihood_ratio(peaks) > _CLEAR_LIKELIHOOD_RATIO
        prior_odds = self.prior_odds[peaks.time_bin]
        late = prior_odds > np.quantile(prior_odds, _LATE_QUANTILE)
        if not late.any():
            return False
        pooled_fraction = max(is_clear.mean(), 1 / len(late))
        error = np.sqrt(pooled_fraction * (1 / late.sum() + 1 / (~late).sum()))
        excess = is_clear[late].mean() - _EARLY_FACTOR * is_clear[~late].mean()
        return bool(excess > _MIN_SIGNIFICANCE * error)

    def probability(self, photons: Photons) -> np.ndarray:
        """The posterior probability that each peak is an afterpulse (docs/conditions.md, equation 14)."""
        return self._posterior(_Peaks.of(photons, self.window_ns))

    def summary(self) -> dict[str, Any]:
        """The entry `afterpulses` of a run's conditions."""
        step_ns = self.window_ns / TIME_BINS
        likeliest_bin = np.convolve(self.delays, np.ones(3), "same").argmax()
        return {
            "probability": float(self.delays.sum()),
            "size_pe": self.size_pe,
            "delay_ns": float(likeliest_bin * step_ns),
            "step_ns": step_ns,
            "delays": self.delays.tolist(),
        }

    def save(self) -> dict[str, np.ndarray]:
        return {
            "afterpulse_window_ns": np.array([self.window_ns]),
            "afterpulse_size_pe": np.array([self.size_pe]),
            "afterpulse_size_order": np.array([self.gamma_shape]),
            "afterpulse_delays": self.delays,
            "afterpulse_per_scintillation_peak": self.prior_odds,
        }

    @classmethod
    def load(cls, state: dict[str, np.ndarray | str]) -> Self | None:
        if "afterpulse_delays" not in state:
            return None
        return cls(
            window_ns=np.asarray(state["afterpulse_window_ns"]).item(),
            size_pe=np.asarray(state["afterpulse_size_pe"]).item(),
            gamma_shape=np.asarray(state["afterpulse_size_order"]).item(),
            delays=np.asarray(state["afterpulse_delays"]),
            prior_odds=np.asarray(state["afterpulse_per_scintillation_peak"]),
        )
