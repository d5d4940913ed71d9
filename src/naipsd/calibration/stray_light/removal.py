"""Which peaks are not scintillation, but a PMT's afterpulses or the crystal's afterglow.

An ion that a photoelectron's avalanche frees hits the cathode later, and frees several photoelectrons at
once. So an afterpulse is as sharp as one photoelectron and as large as several, which scintillation seldom
is. The peaks are fitted as a mixture of the two kinds, by expectation and maximisation. No label is used.
"""

from dataclasses import dataclass, fields, replace
from math import lgamma, log
from typing import Any, Self

import numpy as np

from naipsd.pulses.containers import Photons, Rows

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


def _sizes(photons: Photons) -> tuple[np.ndarray, ...]:
    charge_pe = np.minimum(photons.charge_pe, _LARGEST_PE, dtype=float)
    return charge_pe, np.log(charge_pe), photons.log_likelihood.astype(float)


@dataclass(frozen=True)
class Afterpulses:
    """Arrays are by equal cells of the window."""

    window_ns: float
    size_pe: float  # the mean
    size_order: float
    delays: np.ndarray  # afterpulses per photoelectron, by their delay
    per_scintillation_peak: np.ndarray  # afterpulses, by their time after the arrival

    @classmethod
    def fit(cls, photons: Photons, window_ns: float, rows: Rows = slice(None)) -> Self | None:
        """None if the peaks of these events show no afterpulses."""
        rows = np.arange(len(photons.offsets) - 1)[rows]
        available = np.diff(photons.offsets)[rows].sum() if len(photons.charge_pe) else 0
        if available < _FEWEST_PEAKS:
            return None
        photons = photons[rows[:: 1 + available // _MOST_PEAKS]]
        cell, charge_pe = _cells(photons.time_ns, window_ns), photons.charge_pe.astype(float)
        peaks, sizes, count = (
            np.bincount(cell, minlength=_CELLS),
            _sizes(photons),
            photons.count.astype(float),
        )
        possible = (np.arange(_CELLS) + 0.5) * window_ns / _CELLS > _LEAST_DELAY_NS
        model = cls(window_ns, 3.0, 4.0, 0.02 * possible / _CELLS, np.zeros(_CELLS))
        chance, earlier = np.zeros(len(cell)), np.arange(_CELLS) - np.arange(_CELLS)[:, None]
        for _ in range(_ROUNDS):
            echoes = np.triu(np.bincount(cell, count * (1 - chance), _CELLS)[earlier])  # by delay and time
            expected = model.delays @ echoes
            model = replace(
                model, per_scintillation_peak=expected / np.maximum(peaks - expected, 0.05 * peaks + 1)
            )
            odds = model.per_scintillation_peak[cell] * model._odds(sizes)
            chance = odds / (1 + odds)
            if chance.sum() < 1:
                return None
            found = np.bincount(cell, chance, _CELLS)
            delays = model.delays * (echoes @ (found / expected.clip(1e-12))) / echoes.sum(axis=1).clip(1)
            size_pe = max(float(charge_pe @ chance / found.sum()), _LEAST_SIZE_PE)
            variance = (sizes[0] - size_pe) ** 2 @ chance / found.sum()
            order = float(np.clip(size_pe**2 / variance, _LEAST_ORDER, 4 * size_pe))
            model = replace(model, delays=delays, size_pe=size_pe, size_order=order)
        return model if model.delays.sum() > _LEAST_PROBABILITY and model._is_late(photons, cell) else None

    def _odds(self, sizes: tuple[np.ndarray, ...]) -> np.ndarray:
        """How much better each peak's size and sharpness suit an afterpulse than scintillation."""
        charge_pe, log_charge, log_likelihood = sizes
        order, rate = self.size_order, self.size_order / self.size_pe
        # A gamma distribution, per unit of the charge's logarithm.
        log_size = order * log_charge - rate * charge_pe + (order * log(rate) - lgamma(order))
        return np.exp(np.clip(log_size - log_likelihood, -30, 30))

    def _is_late(self, photons: Photons, cell: np.ndarray) -> bool:
        """A PMT whose gain merely has a long tail gives such peaks at all times alike."""
        striking = self._odds(_sizes(photons)) > 20
        share = self.per_scintillation_peak[cell]
        late = share > np.quantile(share, 0.7)
        if not late.any():
            return False
        error = np.sqrt(max(striking.mean(), 1 / len(late)) * (1 / late.sum() + 1 / (~late).sum()))
        # Crowds hide such peaks, so the early ones are counted only where they could have been seen.
        return bool(striking[late].mean() - 2 * striking[~late].mean() > _SIGNIFICANCE * error)

    def chance(self, photons: Photons) -> np.ndarray:
        """That each peak is an afterpulse."""
        cell = _cells(photons.time_ns, self.window_ns)
        odds = self.per_scintillation_peak[cell] * self._odds(_sizes(photons))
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
    def fit(cls, photons: Photons, window_ns: float, afterglow_hz: float, rows: np.ndarray) -> Self:
        model = cls(Afterpulses.fit(photons, window_ns, rows))
        if not afterglow_hz:
            return model
        light, step_ns = np.zeros(_CELLS), window_ns / _CELLS
        for piece in map(model.removed, photons.pieces(rows)):
            light += np.bincount(_cells(piece.time_ns, window_ns), piece.count, _CELLS)
        own = np.maximum(light - 1e-9 * afterglow_hz * step_ns * len(rows), 0.05 * light + 1e-9)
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
