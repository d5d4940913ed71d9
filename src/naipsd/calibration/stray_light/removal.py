"""Weighting each photoelectron by the probability that it is scintillation, and not stray light."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from naipsd.calibration.stray_light.afterpulses import TIME_BINS, Afterpulses, time_bins
from naipsd.pulses.containers import Photons

# A choice: at least this fraction of a time bin's light is taken as scintillation, whatever the afterglow.
_MIN_SCINTILLATION_FRACTION = 0.05


@dataclass(frozen=True)
class StrayLight:
    """The afterpulses and the afterglow of a set of training events.

    The afterglow is one rate for all events. A rate for each run would carry its measurement error into the
    scores, and so tell a discriminant which run an event came from.
    """

    afterpulses: Afterpulses | None = None
    afterglow_per_ns: float = 0.0
    # The scintillation's time distribution, with unit area. Both are None without afterglow.
    times_ns: np.ndarray | None = None
    density_per_ns: np.ndarray | None = None

    @classmethod
    def fit(cls, photons: Photons, window_ns: float, afterglow_hz: float, rows: np.ndarray) -> Self:
        """Fits the afterpulses of the events in `rows`, and histograms the light that is left."""
        afterpulses_only = cls(Afterpulses.fit(photons, window_ns, rows))
        if not afterglow_hz:
            return afterpulses_only
        light_pe = np.zeros(TIME_BINS)
        for piece in photons.pieces(rows):
            cleaned = afterpulses_only.removed(piece)
            light_pe += np.bincount(time_bins(cleaned.time_ns, window_ns), cleaned.count, TIME_BINS)
        step_ns = window_ns / TIME_BINS
        afterglow_per_ns = 1e-9 * afterglow_hz
        afterglow_pe = afterglow_per_ns * step_ns * len(rows)
        scintillation_pe = np.maximum(light_pe - afterglow_pe, _MIN_SCINTILLATION_FRACTION * light_pe + 1e-9)
        return cls(
            afterpulses=afterpulses_only.afterpulses,
            afterglow_per_ns=afterglow_per_ns,
            times_ns=step_ns * (np.arange(TIME_BINS) + 0.5),
            density_per_ns=scintillation_pe / scintillation_pe.sum() / step_ns,
        )

    def removed(self, photons: Photons) -> Photons:
        """Each count times its probability of being scintillation (docs/conditions.md, equations 12, 14)."""
        count = photons.count
        if self.afterpulses and len(photons.charge_pe):
            count = count * (1 - self.afterpulses.probability(photons))
        if self.times_ns is not None and self.density_per_ns is not None:
            event = np.repeat(np.arange(len(photons.offsets) - 1), np.diff(photons.offsets))
            event_pe = np.bincount(event, count)[event]
            scintillation_per_ns = event_pe * np.interp(photons.time_ns, self.times_ns, self.density_per_ns)
            count = count * scintillation_per_ns / (scintillation_per_ns + self.afterglow_per_ns)
        return Photons(photons.offsets, photons.time_ns, count.astype(np.float32, copy=False))

    def save(self) -> dict[str, np.ndarray]:
        state = self.afterpulses.save() if self.afterpulses else {}
        if self.times_ns is not None and self.density_per_ns is not None:
            state["afterglow_per_ns"] = np.array([self.afterglow_per_ns])
            state["scintillation"] = np.stack([self.times_ns, self.density_per_ns])
        return state

    @classmethod
    def load(cls, state: dict[str, np.ndarray | str]) -> Self:
        afterpulses = Afterpulses.load(state)
        if "scintillation" not in state:
            return cls(afterpulses)
        times_ns, density_per_ns = np.asarray(state["scintillation"])
        return cls(afterpulses, np.asarray(state["afterglow_per_ns"]).item(), times_ns, density_per_ns)
