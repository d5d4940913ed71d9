"""Which peaks are not scintillation, but a PMT's afterpulses or the crystal's afterglow.

An ion that a photoelectron's avalanche frees hits the cathode later, and frees several photoelectrons at
once. So an afterpulse is as sharp as one photoelectron and as large as several, which scintillation seldom
is. The peaks are fitted as a mixture of the two kinds, by expectation and maximisation. No label is used.
"""

from dataclasses import dataclass, fields, replace
from math import lgamma
from typing import Any, Self

import numpy as np

from naipsd.pulses.containers import Photons

_CELLS = 48
_MOST_PEAKS, _FEWEST_PEAKS = 40_000, 2000
_ROUNDS = 25
_LEAST_PROBABILITY = 0.001  # fewer change nothing, and the finder's own errors can make as many
_LEAST_DELAY_NS = 100.0  # even a proton takes longer
_LEAST_SIZE_PE, _LEAST_ORDER = (
    2.0,
    2.5,
)  # of the gamma distribution of sizes; less would be a wide photoelectron
_LARGEST_PE = 8.0  # larger peaks count as this large
# Afterpulses are believed if late peaks look like them this many errors more often than early ones do.
_SIGNIFICANCE = 5.0


def _cells(time_ns: np.ndarray, window_ns: float) -> np.ndarray:
    return np.clip(time_ns * (_CELLS / window_ns), 0, _CELLS - 1).astype(np.int64)


def _log_size_density(charge_pe: np.ndarray, size_pe: float, order: float) -> np.ndarray:
    """Per unit of the charge's logarithm."""
    scaled = np.minimum(charge_pe, _LARGEST_PE) * (order / size_pe)
    return order * np.log(scaled) - scaled - lgamma(order)


@dataclass(frozen=True)
class Afterpulses:
    """Arrays are by equal cells of the window."""

    window_ns: float
    size_pe: float  # the mean
    size_order: float
    delays: np.ndarray  # afterpulses per photoelectron, by their delay
    per_scintillation_peak: np.ndarray  # afterpulses, by their time after the arrival

    @classmethod
    def fit(cls, photons: Photons, window_ns: float) -> Self | None:
        """None if the peaks show no afterpulses."""
        if len(photons.charge_pe) < _FEWEST_PEAKS:
            return None
        photons = photons[:: 1 + len(photons.count) // _MOST_PEAKS]
        cell, charge_pe = _cells(photons.time_ns, window_ns), photons.charge_pe.astype(float)
        peaks = np.bincount(cell, minlength=_CELLS)
        possible = (np.arange(_CELLS) + 0.5) * window_ns / _CELLS > _LEAST_DELAY_NS
        model = cls(window_ns, 3.0, 4.0, 0.02 * possible / _CELLS, np.zeros(_CELLS))
        chance = np.zeros(len(cell))
        for _ in range(_ROUNDS):
            light = np.bincount(cell, photons.count * (1 - chance), _CELLS)
            echoes = np.array(
                [np.concatenate([np.zeros(lag), light[: _CELLS - lag]]) for lag in range(_CELLS)]
            )
            expected = model.delays @ echoes
            model = replace(
                model, per_scintillation_peak=expected / np.maximum(peaks - expected, 0.05 * peaks + 1)
            )
            chance = model.chance(photons)
            if chance.sum() < 1:
                return None
            found = np.bincount(cell, chance, _CELLS)
            delays = model.delays * (echoes @ (found / expected.clip(1e-12))) / echoes.sum(axis=1).clip(1)
            size_pe = max(float(np.average(charge_pe, weights=chance)), _LEAST_SIZE_PE)
            variance = np.average((np.minimum(charge_pe, _LARGEST_PE) - size_pe) ** 2, weights=chance)
            order = float(np.clip(size_pe**2 / variance, _LEAST_ORDER, 4 * size_pe))
            model = replace(model, delays=delays, size_pe=size_pe, size_order=order)
        return model if model.delays.sum() > _LEAST_PROBABILITY and model._is_late(photons, cell) else None

    def _odds(self, photons: Photons) -> np.ndarray:
        """How much better each peak's size and sharpness suit an afterpulse than scintillation."""
        log_size = _log_size_density(photons.charge_pe.astype(float), self.size_pe, self.size_order)
        return np.exp(np.clip(log_size - photons.log_likelihood, -30, 30))

    def _is_late(self, photons: Photons, cell: np.ndarray) -> bool:
        """A PMT whose gain merely has a long tail gives such peaks at all times alike."""
        striking = self._odds(photons) > 20
        share = self.per_scintillation_peak[cell]
        late = share > np.quantile(share, 0.7)
        if not late.any():
            return False
        error = np.sqrt(max(striking.mean(), 1 / len(late)) * (1 / late.sum() + 1 / (~late).sum()))
        # Crowds hide such peaks, so the early ones are counted only where they could have been seen.
        return bool(striking[late].mean() - 2 * striking[~late].mean() > _SIGNIFICANCE * error)

    def chance(self, photons: Photons) -> np.ndarray:
        """That each peak is an afterpulse."""
        odds = self.per_scintillation_peak[_cells(photons.time_ns, self.window_ns)] * self._odds(photons)
        return odds / (1 + odds)

    def summary(self) -> dict[str, Any]:
        step_ns = self.window_ns / _CELLS
        likeliest = np.convolve(self.delays, np.ones(3), "same").argmax()
        figures = {
            "probability": float(self.delays.sum()),
            "size_pe": self.size_pe,
            "delay_ns": float(likeliest * step_ns),
        }
        return figures | {"step_ns": step_ns, "delays": self.delays.tolist()}

    def save(self) -> dict[str, np.ndarray]:
        return {
            f"afterpulse_{field.name}": np.atleast_1d(getattr(self, field.name)) for field in fields(self)
        }

    @classmethod
    def load(cls, state: dict[str, np.ndarray | str]) -> Self | None:
        if "afterpulse_delays" not in state:
            return None
        *numbers, delays, shares = (np.asarray(state[f"afterpulse_{field.name}"]) for field in fields(cls))
        window_ns, size_pe, size_order = (number.item() for number in numbers)
        return cls(window_ns, size_pe, size_order, delays, shares)


@dataclass(frozen=True)
class StrayLight:
    """What turns a peak's count into the scintillation to be expected in it.

    The afterglow is one rate for all events. Each run's own, with its error, would tell a method the run.
    """

    afterpulses: Afterpulses | None = None
    afterglow_per_ns: float = 0.0
    times_ns: np.ndarray | None = None
    shares_per_ns: np.ndarray | None = None  # of the scintillation, at those times

    @classmethod
    def fit(cls, photons: Photons, window_ns: float, afterglow_hz: float) -> Self:
        model = cls(Afterpulses.fit(photons, window_ns))
        if not afterglow_hz:
            return model
        photons, step_ns = model.removed(photons), window_ns / _CELLS
        light = np.bincount(_cells(photons.time_ns, window_ns), photons.count, _CELLS)
        own = np.maximum(
            light - 1e-9 * afterglow_hz * step_ns * (len(photons.offsets) - 1), 0.05 * light + 1e-9
        )
        times_ns = step_ns * (np.arange(_CELLS) + 0.5)
        return cls(model.afterpulses, 1e-9 * afterglow_hz, times_ns, own / own.sum() / step_ns)

    def removed(self, photons: Photons) -> Photons:
        count = photons.count
        if self.afterpulses and len(photons.charge_pe):
            count = count * (1 - self.afterpulses.chance(photons))
        if self.times_ns is not None and self.shares_per_ns is not None:
            event = np.repeat(np.arange(len(photons.offsets) - 1), np.diff(photons.offsets))
            rate = np.bincount(event, count)[event] * np.interp(
                photons.time_ns, self.times_ns, self.shares_per_ns
            )
            count = count * rate / (rate + self.afterglow_per_ns)
        return Photons(photons.offsets, photons.time_ns, count.astype(np.float32, copy=False))

    def save(self) -> dict[str, np.ndarray]:
        state = self.afterpulses.save() if self.afterpulses else {}
        if self.times_ns is not None and self.shares_per_ns is not None:
            state |= {
                "afterglow_per_ns": np.array([self.afterglow_per_ns]),
                "scintillation": np.stack([self.times_ns, self.shares_per_ns]),
            }
        return state

    @classmethod
    def load(cls, state: dict[str, np.ndarray | str]) -> Self:
        if "scintillation" not in state:
            return cls(Afterpulses.load(state))
        return cls(
            Afterpulses.load(state),
            np.asarray(state["afterglow_per_ns"]).item(),
            *np.asarray(state["scintillation"]),
        )
