"""The likelihood ratio of photoelectron times between templates that are learned from tagged events.

It is conditional on the number of photoelectrons, so it knows nothing of the two spectra. The start of each
training event is unknown too, so the templates are fitted by stochastic expectation-maximisation: drawing the
starts from their posterior alternates with refitting (docs/discriminants.md, "Photon").
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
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

# All of these are choices.
_ENERGY_ROWS = 12  # of the histograms that are fitted
_ENERGIES = 4 * _ENERGY_ROWS  # at which the smooth templates are tabulated
_LOWEST_KEV = 0.01  # keeps the logarithm of an energy finite
_TRIAL_ROUNDS = 3  # on some of the events, to settle the rise cheaply; one more round then has them all
_TRIAL_EVENTS = 4000
_FIRST_RISE_TIME = 0.03  # of the first guess, in mean times
_LOG_DENSITY_RANGE = 30.0  # a template never falls further below its peak, so that it is never zero


def _cell_centres_ns(window_ns: float) -> np.ndarray:
    roots = np.sqrt(cell_edges_ns(window_ns))
    return ((roots[:-1] + roots[1:]) / 2) ** 2


def _normalised(log_density: np.ndarray, window_ns: float) -> np.ndarray:
    """Densities with area one over the window."""
    widths_ns = np.diff(np.minimum(cell_edges_ns(window_ns), window_ns))
    peak = log_density[..., widths_ns > 0].max(axis=-1, keepdims=True)
    density = np.exp(np.clip(log_density - peak, -_LOG_DENSITY_RANGE, 0))
    area = density @ widths_ns
    return (density / area[..., None]).astype(np.float32)


def _scintillation(photons: Photons, stray_light: StrayLight) -> Iterator[Photons]:
    """Piece by piece, with the counts reduced for afterpulses and afterglow."""
    return (without_bursts(stray_light.removed(piece)) for piece in photons.pieces())


def _scintillation_of_rows(photons: Photons, stray_light: StrayLight, rows: np.ndarray) -> Iterator[Photons]:
    """The other events stay, with counts of zero, so that no thread needs a copy of all the times."""
    used = np.zeros(len(photons.offsets) - 1, bool)
    used[rows] = True
    for piece, event_used in zip(_scintillation(photons, stray_light), in_pieces(used), strict=True):
        peak_used = np.repeat(event_used, np.diff(piece.offsets))
        yield replace(piece, count=piece.count * peak_used)


def _first_guess(pieces: Iterable[Photons], window_ns: float) -> np.ndarray:
    """For both classes and all energies, a quick rise and one decay with the events' mean time."""
    light = moment_ns = 0.0
    for piece in pieces:
        light += piece.count.sum(dtype=float)
        moment_ns += np.sum(piece.time_ns * piece.count, dtype=float)
    mean_ns = max(moment_ns / (light + 1), 0.01 * window_ns)  # positive even without light
    mean_times = _cell_centres_ns(window_ns) / mean_ns
    log_rise = np.log(-np.expm1(-mean_times / _FIRST_RISE_TIME))
    return np.tile(_normalised(log_rise - mean_times, window_ns), (_ENERGIES, 2, 1))


def _energy_range_kev(energy_kev: np.ndarray) -> tuple[float, float]:
    """The range of these energies, which is made positive and at least 1% wide."""
    low_kev = max(float(energy_kev.min()), _LOWEST_KEV) if len(energy_kev) else _LOWEST_KEV
    return low_kev, float(energy_kev.max(initial=1.01 * low_kev))


@dataclass(frozen=True)
class PhotonLikelihood:
    """Templates for all energies; outside the range of its training it uses the nearest."""

    density: np.ndarray  # (energies, classes, cells): the templates, per ns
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
        photons = pulses.photons
        energy_kev = pulses.energy_kev
        labels = (np.asarray(labels) == 1).astype(np.int64)
        window_ns = float(pulses.window_ns)
        knows_afterglow = len(pulses.afterglow_hz) > 0 and len(rows) > 0
        afterglow_hz = float(pulses.afterglow_hz[rows].mean()) if knows_afterglow else 0.0
        stray_light = StrayLight.fit(photons, pulses.window_ns, afterglow_hz, rows)

        with_light = rows[np.diff(photons.offsets)[rows] > 0]
        model = cls(
            density=_first_guess(_scintillation_of_rows(photons, stray_light, rows), window_ns),
            energy_range_kev=_energy_range_kev(energy_kev[with_light]),
            window_ns=window_ns,
            stray_fraction=settings.stray_fraction,
            stray_light=stray_light,
        )
        if len(with_light) == 0:
            return model

        rng = np.random.default_rng(0)
        trial = with_light[:: math.ceil(len(with_light) / _TRIAL_EVENTS)]
        trial_pieces = list(_scintillation(photons[trial], stray_light))
        for _ in range(_TRIAL_ROUNDS):
            quantiles = rng.random(len(trial))
            model = model._refitted(trial_pieces, energy_kev[trial], labels[trial], quantiles, settings)

        quantiles = np.zeros(len(pulses))
        quantiles[rows] = rng.random(len(rows))
        all_pieces = _scintillation_of_rows(photons, stray_light, rows)
        return model._refitted(all_pieces, energy_kev, labels, quantiles, settings)

    def _refitted(
        self,
        pieces: Iterable[Photons],
        energy_kev: np.ndarray,
        labels: np.ndarray,
        quantiles: np.ndarray,
        settings: Photon,
    ) -> Self:
        """One round: each event starts at its quantile of the posterior, and the templates are refitted."""
        energy_index = self._energy_index(energy_kev)
        energy_row = energy_index * _ENERGY_ROWS // _ENERGIES
        group = labels * _ENERGY_ROWS + energy_row  # which histogram an event fills
        counts = np.zeros((2, _ENERGY_ROWS, CELLS))
        exposure = np.zeros((2, _ENERGY_ROWS, CELLS))
        for photons, events in zip(pieces, in_pieces(np.arange(len(labels))), strict=True):
            by_class_ns = self._integral.draw_starts_ns(
                photons, energy_index[events], self.window_ns, quantiles[events]
            )
            start_ns = by_class_ns[np.arange(len(events)), labels[events]]
            piece_counts, piece_exposure = histogram(
                photons, start_ns, group[events], 2 * _ENERGY_ROWS, self.window_ns
            )
            counts += piece_counts.reshape(counts.shape)
            exposure += piece_exposure.reshape(counts.shape)
        if not counts.any():
            return self
        log_density = fit_templates(counts, exposure, _ENERGIES, settings)
        return replace(self, density=_normalised(log_density, self.window_ns))

    @cached_property
    def _integral(self) -> StartIntegral:
        return StartIntegral.of(self.density, self.window_ns, self.stray_fraction)

    @cached_property
    def _inner_edges_kev(self) -> np.ndarray:
        return np.geomspace(*self.energy_range_kev, len(self.density) + 1)[1:-1]

    def _energy_index(self, energy_kev: np.ndarray) -> np.ndarray:
        return self._inner_edges_kev.searchsorted(energy_kev)

    def score(self, pulses: Pulses) -> np.ndarray:
        """The log-likelihood ratio (docs/discriminants.md, equation 6); 0 without a photoelectron."""
        pieces = _scintillation(pulses.photons, self.stray_light)
        energy_indices = in_pieces(self._energy_index(pulses.energy_kev))
        scores = [
            self._integral.log_ratio(photons, energy_index, pulses.window_ns)
            for photons, energy_index in zip(pieces, energy_indices, strict=True)
        ]
        return np.concatenate(scores)

    def template(self, label: int, energy_kev: float, times_ns: np.ndarray) -> np.ndarray:
        """Photoelectrons per ns at these times after the scintillation starts; area one in the window."""
        energy_index = self._energy_index(np.array([energy_kev]))[0]
        density = np.interp(times_ns, _cell_centres_ns(self.window_ns), self.density[energy_index, label])
        return np.where(np.asarray(times_ns) < 0, 0.0, density)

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
