"""The likelihood ratio of photoelectron times between templates that are learned from tagged events.

It is conditional on the number of photoelectrons, so it knows nothing of the two spectra. The start of each
training event is unknown too: drawing starts from their posterior and refitting the templates alternate.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from naipsd.calibration.stray_light.removal import StrayLight
from naipsd.discriminants.photon.start_time import (
    CELLS,
    StartIntegral,
    cell_edges_ns,
    histogram,
    without_bursts,
)
from naipsd.discriminants.photon.templates import fit_templates
from naipsd.discriminants.photon.trace_likelihood import TraceLikelihood
from naipsd.discriminants.protocol import State
from naipsd.pulses.containers import Photons, Pulses, in_pieces
from naipsd.settings.further_methods import Photon

_ENERGY_ROWS = 12
_ENERGIES = 4 * _ENERGY_ROWS
_LOWEST_KEV = 0.01
# Rounds on a part of the events settle the rise; the last round has them all.
_TRIAL_ROUNDS, _TRIAL_EVENTS = 3, 4000
_FIRST_RISE_DECAYS = 0.03
_LOG_DENSITY_RANGE = 30.0


def _centres_ns(window_ns: float) -> np.ndarray:
    roots = np.sqrt(cell_edges_ns(window_ns))
    return ((roots[:-1] + roots[1:]) / 2) ** 2


def _normalised(log_density: np.ndarray, window_ns: float) -> np.ndarray:
    """Densities with area one over the window."""
    widths_ns = np.diff(np.minimum(cell_edges_ns(window_ns), window_ns))
    top = log_density[..., widths_ns > 0].max(axis=-1, keepdims=True)
    density = np.exp(np.clip(log_density - top, -_LOG_DENSITY_RANGE, 0))
    return (density / (density @ widths_ns)[..., None]).astype(np.float32)


def _scintillation(photons: Photons, stray_light: StrayLight) -> Iterator[Photons]:
    return (without_bursts(stray_light.removed(piece)) for piece in photons.pieces())


def _of_events(photons: Photons, stray_light: StrayLight, used: np.ndarray) -> Iterator[Photons]:
    """The others stay, without light, so that the times need no copy. Nor does any thread hold all counts."""
    for piece, own in zip(_scintillation(photons, stray_light), in_pieces(used), strict=True):
        yield replace(piece, count=piece.count * np.repeat(own, np.diff(piece.offsets)))


def _first_guess(pieces: Iterable[Photons], window_ns: float) -> np.ndarray:
    """One quick rise and one decay for all."""
    light = total_ns = 0.0
    for piece in pieces:
        light += piece.count.sum(dtype=float)
        total_ns += np.sum(piece.time_ns * piece.count, dtype=float)
    mean_ns = total_ns / (light + 1)
    decays = _centres_ns(window_ns) / max(mean_ns, 0.01 * window_ns)
    density = _normalised(np.log(-np.expm1(-decays / _FIRST_RISE_DECAYS)) - decays, window_ns)
    return np.tile(density, (_ENERGIES, 2, 1))


@dataclass(frozen=True)
class PhotonLikelihood:
    """Templates for all energies; outside the range of its training it uses the nearest."""

    density: np.ndarray  # per ns, by (energy, label, cell)
    energy_range_kev: tuple[float, float]  # divided evenly in the logarithm
    window_ns: float
    stray_fraction: float
    stray_light: StrayLight

    @classmethod
    def fit(cls, pulses: Pulses, labels: np.ndarray, settings: Photon) -> Self | TraceLikelihood:
        return cls.fit_rows(pulses, labels, np.arange(len(pulses)), settings)

    @classmethod
    def fit_rows(
        cls, pulses: Pulses, labels: np.ndarray, rows: np.ndarray, settings: Photon
    ) -> Self | TraceLikelihood:
        """As `fit` on these rows, without copying them."""
        if not pulses.counted:
            return TraceLikelihood.fit(pulses[rows], labels[rows])
        afterglow_hz = (
            float(pulses.afterglow_hz[rows].mean()) if len(pulses.afterglow_hz) and len(rows) else 0.0
        )
        stray_light = StrayLight.fit(pulses.photons, pulses.window_ns, afterglow_hz, rows)
        used = np.bincount(rows, minlength=len(pulses)) > 0
        pieces = partial(_of_events, pulses.photons, stray_light, used)
        lit = rows[np.diff(pulses.photons.offsets)[rows] > 0]
        low_kev = max(float(pulses.energy_kev[lit].min()), _LOWEST_KEV) if len(lit) else _LOWEST_KEV
        range_kev = (low_kev, float(pulses.energy_kev[lit].max(initial=1.01 * low_kev)))
        window_ns = float(pulses.window_ns)
        model = cls(
            _first_guess(pieces(), window_ns), range_kev, window_ns, settings.stray_fraction, stray_light
        )
        if len(lit) == 0:
            return model
        trial = lit[:: -(-len(lit) // _TRIAL_EVENTS)]
        rng, nuclear = np.random.default_rng(0), (np.asarray(labels) == 1).astype(np.int64)
        few = (
            list(_scintillation(pulses.photons[trial], stray_light)),
            pulses.energy_kev[trial],
            nuclear[trial],
        )
        for _ in range(_TRIAL_ROUNDS):
            model = model._refitted(*few, rng.random(len(trial)), settings)
        draws = np.zeros(len(used))
        draws[rows] = rng.random(len(rows))
        return model._refitted(pieces(), pulses.energy_kev, nuclear, draws, settings)

    def _refitted(
        self,
        pieces: Iterable[Photons],
        energy_kev: np.ndarray,
        labels: np.ndarray,
        draws: np.ndarray,
        settings: Photon,
    ) -> Self:
        counts, exposure = totals = np.zeros((2, 2 * _ENERGY_ROWS, CELLS))
        of_events = map(in_pieces, (self._rows(energy_kev), labels, draws))
        for photons, rows, own, drawn in zip(pieces, *of_events, strict=True):
            _, starts_ns = self._integral(photons, rows, self.window_ns, drawn)
            groups = own * _ENERGY_ROWS + rows * _ENERGY_ROWS // _ENERGIES
            start_ns = starts_ns[np.arange(len(rows)), own]
            totals += histogram(photons, start_ns, groups, 2 * _ENERGY_ROWS, self.window_ns)
        if not counts.any():
            return self
        shape = (2, _ENERGY_ROWS, -1)
        log_density = fit_templates(counts.reshape(shape), exposure.reshape(shape), _ENERGIES, settings)
        density = _normalised(log_density, self.window_ns)
        return replace(self, density=density)

    @cached_property
    def _integral(self) -> StartIntegral:
        return StartIntegral.of(self.density, self.window_ns, self.stray_fraction)

    @cached_property
    def _inner_edges_kev(self) -> np.ndarray:
        return np.geomspace(*self.energy_range_kev, len(self.density) + 1)[1:-1]

    def _rows(self, energy_kev: np.ndarray) -> np.ndarray:
        return self._inner_edges_kev.searchsorted(energy_kev)

    def score(self, pulses: Pulses) -> np.ndarray:
        """The logarithm of the nuclear likelihood over the electron one; 0 without a photoelectron."""
        pieces = _scintillation(pulses.photons, self.stray_light), in_pieces(self._rows(pulses.energy_kev))
        return np.concatenate(
            [self._integral(*piece, pulses.window_ns)[0] for piece in zip(*pieces, strict=True)]
        )

    def template(self, label: int, energy_kev: float, times_ns: np.ndarray) -> np.ndarray:
        """Photoelectrons per ns at these times after the scintillation starts; area one in the window."""
        density = self.density[self._rows(np.array([energy_kev]))[0], label]
        return np.where(
            np.asarray(times_ns) < 0, 0.0, np.interp(times_ns, _centres_ns(self.window_ns), density)
        )

    def save(self) -> State:
        return {
            "density_per_ns": self.density,
            "energy_range_kev": np.array(self.energy_range_kev),
            "window_ns": np.array([self.window_ns]),
            "stray_fraction": np.array([self.stray_fraction]),
            **self.stray_light.save(),
        }

    @classmethod
    def load(cls, state: State) -> Self | TraceLikelihood:
        if "whitening" in state:
            return TraceLikelihood.load(state)
        low_kev, high_kev = np.asarray(state["energy_range_kev"]).tolist()
        return cls(
            np.ascontiguousarray(state["density_per_ns"], np.float32),
            (low_kev, high_kev),
            np.asarray(state["window_ns"]).item(),
            np.asarray(state["stray_fraction"]).item(),
            StrayLight.load(state),
        )
