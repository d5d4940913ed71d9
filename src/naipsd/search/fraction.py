"""One energy bin's histogram of a method's scores, and the templates that go with it.

See docs/nuclear-fit.md, "Templates".
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from naipsd.core.labels import ELECTRON, NUCLEAR
from naipsd.core.table import Table, take
from naipsd.search.decay_time import NO_LIGHT_EFFECT, LightEffect, RunState, light_effect, sigma_per_change
from naipsd.search.likelihood import Likelihood
from naipsd.search.noise_filter import NOISE_CUT
from naipsd.search.sideband import KEPT, REGIONS, SIDEBAND_END, NoiseBound, noise_bound
from naipsd.search.templates import ScoreTemplate

# Choices: there is one cell of score, and one slice of energy, for so many events of the smaller class.
_EVENTS_PER_CELL = 25
_MIN_QUANTILE_CELLS = 3  # one more than the fit has free numbers of recoils
_MAX_QUANTILE_CELLS = 12
_EVENTS_PER_SLICE = 60
_MAX_SLICES = 6
_MAX_WEIGHT = 5.0  # a choice, in mean weights: a few tagged events must not make up a template
# Choices: one further cell lies beyond all but this fraction of the nuclear recoils, or this number of them.
_FAST_CELL_FRACTION = 0.03
_FAST_CELL_MIN_EVENTS = 8
_AFTERGLOW_ERROR = 0.3  # relative; a choice, since the methods are not equally sensitive to late light
_SAME_LIGHT = 0.02  # a choice: a smaller change of the light does nothing that a fit could see
_MAX_CELLS = _MAX_QUANTILE_CELLS + 1


class _Indices(NamedTuple):
    """Where each event lies on the three axes of the histogram."""

    region: np.ndarray  # of the noise score
    energy_slice: np.ndarray
    cell: np.ndarray  # of the method's score


class BinData(NamedTuple):
    """All that the fit takes from one energy bin."""

    likelihood: Likelihood
    noise: NoiseBound
    purity_error: float
    change_error: float  # the error of the known shifts, as a change of the mean time


@dataclass(frozen=True)
class ScoreCells:
    """The binning in noise score, energy and score that the tagged events of one energy bin set."""

    held_out: Table  # the tagged events
    method: str
    sign: int  # makes a higher score more nuclear
    edges_kev: tuple[float, float]
    purity: float = 1.0  # the fraction of true nuclear recoils among the tagged events that are labelled so
    purity_error: float = 0.0
    change_per_afterglow_hz: float = 0.0

    @cached_property
    def _events_of_smaller_class(self) -> int:
        kept_labels = self.held_out["label"][self.held_out["scintillation"]]
        return int(np.bincount(kept_labels, minlength=2).min())

    @cached_property
    def _score_edges(self) -> np.ndarray:
        """The inner edges: quantiles of the tagged scores, with the two classes weighted alike."""
        labels = self.held_out["label"]
        scores = self.sign * self.held_out[self.method]
        order = np.argsort(scores)
        weights = 1 / np.bincount(labels)[labels]
        cumulative = np.cumsum(weights[order]) / 2
        cells = self._events_of_smaller_class // _EVENTS_PER_CELL
        cells = int(np.clip(cells, _MIN_QUANTILE_CELLS, _MAX_QUANTILE_CELLS))
        edges = np.unique(scores[order][np.searchsorted(cumulative, np.arange(1, cells) / cells)])

        # Where no electron recoil reaches, one cell is enough for the nuclear ones.
        reached = np.searchsorted(edges, scores[labels == ELECTRON].max())
        edges = edges[: reached + 1]

        nuclear = np.sort(scores[(labels == NUCLEAR) & self.held_out["scintillation"]])
        beyond = max(round(_FAST_CELL_FRACTION * len(nuclear)), _FAST_CELL_MIN_EVENTS)
        if np.count_nonzero(nuclear >= edges[-1]) >= 2 * beyond:
            edges = np.unique(np.append(edges, nuclear[-beyond]))
        return edges

    @property
    def _n_cells(self) -> int:
        return len(self._score_edges) + 1

    @cached_property
    def _energy_edges_kev(self) -> np.ndarray:
        """The inner edges of slices of equal width."""
        slices = int(np.clip(self._events_of_smaller_class // _EVENTS_PER_SLICE, 1, _MAX_SLICES))
        return np.linspace(*self.edges_kev, slices + 1)[1:-1]

    @cached_property
    def _region_edges(self) -> np.ndarray:
        core_end = np.median(self.held_out["noise_score"][self.held_out["scintillation"]])
        return np.array([core_end, NOISE_CUT, SIDEBAND_END])

    def _indices(self, events: Table) -> _Indices:
        return _Indices(
            region=np.digitize(events["noise_score"], self._region_edges),
            energy_slice=np.digitize(events["energy_kev"], self._energy_edges_kev),
            cell=np.digitize(self.sign * events[self.method], self._score_edges),
        )

    def count(self, events: Table, rows: np.ndarray | bool = True) -> np.ndarray:
        """The histogram, (regions, slices, cells), of those of the `rows` that lie in this energy bin.

        It always has room for the most slices and cells; those that are not used stay empty.
        """
        low_kev, high_kev = self.edges_kev
        rows = rows & (events["energy_kev"] >= low_kev) & (events["energy_kev"] < high_kev)
        columns = {name: events[name] for name in ("noise_score", "energy_kev", self.method)}
        shape = (REGIONS, _MAX_SLICES, _MAX_CELLS)
        flat_index = np.ravel_multi_index(self._indices(take(columns, rows)), shape)
        return np.bincount(flat_index, minlength=math.prod(shape)).reshape(shape)

    @cached_property
    def _tagged_indices(self) -> _Indices:
        return self._indices(self.held_out)

    @cached_property
    def _tagged_counts(self) -> np.ndarray:
        return np.asarray(self.count(self.held_out).sum(axis=1)[:, : self._n_cells])

    @cached_property
    def _sigma_per_change(self) -> float:
        return self.sign * sigma_per_change(self.held_out, self.method)

    def noise(self, histogram: np.ndarray) -> NoiseBound:
        """The most noise that the kept events of a histogram from `count` may hold."""
        return noise_bound(histogram.sum(axis=1)[:, : self._n_cells], self._tagged_counts)

    def _template(self, label: int, spectrum: np.ndarray) -> ScoreTemplate:
        """The scores of one class, reweighted to this number of events in each slice of energy."""
        indices = self._tagged_indices
        rows = np.isin(indices.region, KEPT) & (self.held_out["label"] == label)
        energy_slice = indices.energy_slice[rows]
        weights = self.held_out["weight"][rows]
        tagged_spectrum = np.bincount(energy_slice, weights)
        weights = weights * spectrum[energy_slice] / tagged_spectrum[energy_slice]
        weights = np.minimum(weights, _MAX_WEIGHT * weights.mean())
        return ScoreTemplate.of_events(indices.cell[rows], weights, self._n_cells)

    def _light_effect(self, label: int, log_light: float) -> LightEffect:
        if abs(log_light) < _SAME_LIGHT:
            return NO_LIGHT_EFFECT
        return light_effect(self.held_out, self.method, self.sign, label, log_light)

    def data(self, histogram: np.ndarray, state: RunState) -> BinData:
        """The counts of a histogram from `count`, with templates for its spectrum and its run's state."""
        kept = histogram[KEPT].sum(axis=0)  # (slices, cells)
        spectrum = kept.sum(axis=1) + 1.0  # one is added, so that an empty search still has templates
        noise = self.noise(histogram)

        afterglow_change = self.change_per_afterglow_hz * state.extra_afterglow_hz
        afterglow_sigma = self._sigma_per_change * afterglow_change
        electron_shift, log_stretch = self._light_effect(ELECTRON, state.log_light)
        nuclear_shift, _ = self._light_effect(NUCLEAR, state.log_light)
        light_error = electron_shift.error / max(abs(self._sigma_per_change), 1.0)

        likelihood = Likelihood(
            counts=kept.sum(axis=0)[: self._n_cells].astype(float),
            electron=self._template(ELECTRON, spectrum),
            nuclear=self._template(NUCLEAR, spectrum),
            purity=self.purity,
            noise=noise.templates,
            most_noise=noise.events,
            sigma_per_change=self._sigma_per_change,
            electron_shift_sigma=afterglow_sigma + electron_shift.value,
            nuclear_shift_sigma=afterglow_sigma + nuclear_shift.value,
            log_stretch=log_stretch.value,
            log_stretch_error=log_stretch.error,
        )
        change_error = math.hypot(_AFTERGLOW_ERROR * afterglow_change, light_error)
        return BinData(likelihood, noise, self.purity_error, change_error)
