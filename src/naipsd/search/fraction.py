"""The number of nuclear recoils in one energy bin of untagged data, by one method.

This module makes the histograms and the templates, and `mixture` fits them. See docs/search-method.md, "The
nuclear fit".
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from naipsd.core.table import Table
from naipsd.search.mixture import Mixture, ScoreTemplate, fit_mixture
from naipsd.search.noise_filter import NOISE_CUT
from naipsd.search.sideband import KEPT, REGIONS, SIDEBAND_END, NoiseBound, noise_bound
from naipsd.selection.cuts import ELECTRON, NUCLEAR

# Choices: there is one cell of score, and one slice of energy, for so many events of the smaller class.
_EVENTS_PER_CELL = 25
_MIN_CELLS = 3  # one more than the fit has free numbers of events
_MAX_CELLS = 12
_EVENTS_PER_SLICE = 60
_MAX_SLICES = 6
_MAX_WEIGHT = 5.0  # a choice, in mean weights: a few tagged events must not make up a template

_SIGNAL_SIGMA = 3.0  # the customary threshold for evidence
_POOR_FIT_P_VALUE = 1e-4  # a choice: small, since a table has many fits
_LIMIT_SIGMA = 1.28  # the 90% quantile of a standard normal distribution

# Values of the column `status`, besides "ok".
POOR_FIT = "the templates do not fit"
NOISY = "noise is not separated"


@dataclass(frozen=True)
class NuclearFit:
    counts: np.ndarray  # the selected events in each cell of score
    mixture: Mixture
    most_noise: float  # the most events among the counts that may be noise
    status: str

    @property
    def is_signal(self) -> bool:
        return self.status == "ok" and self.mixture.significance >= _SIGNAL_SIGMA

    def to_row(self) -> dict[str, Any]:
        """The columns of nuclear_fraction.csv."""
        mixture = self.mixture
        events = int(self.counts.sum())

        def fraction(nuclear: float) -> float:
            return min(nuclear / events, 1.0) if events else np.nan

        return {
            "events": events,
            "result": "signal" if self.is_signal else "limit",
            "nuclear_events": mixture.nuclear,
            "nuclear_low": mixture.low,
            "nuclear_high": mixture.high,
            "nuclear_limit": mixture.limit,
            "fraction": fraction(mixture.nuclear),
            "fraction_low": fraction(mixture.low),
            "fraction_high": fraction(mixture.high),
            "fraction_limit": fraction(mixture.limit),
            "significance": mixture.significance,
            "most_noise": self.most_noise,
            "chi2": mixture.chi2,
            "ndf": mixture.ndf,
            "p_value": mixture.p_value,
            "status": self.status,
        }


def _with_purity_error(mixture: Mixture, relative_error: float) -> Mixture:
    """Adds the purity's error in quadrature, as an error of scale (equation 19)."""
    best = mixture.nuclear
    below = math.hypot(best - mixture.low, relative_error * best)
    above = math.hypot(mixture.high - best, relative_error * best)
    to_limit = math.hypot(mixture.limit - best, _LIMIT_SIGMA * relative_error * mixture.limit)
    return replace(mixture, low=max(best - below, 0), high=best + above, limit=best + to_limit)


class _Indices(NamedTuple):
    """Where each event lies on the three axes of the histogram."""

    region: np.ndarray  # of the noise score
    energy_slice: np.ndarray
    cell: np.ndarray  # of the method's score


@dataclass(frozen=True)
class ScoreCells:
    """The binning in noise score, energy and score that the tagged events of one energy bin set."""

    held_out: Table  # the tagged events
    method: str
    sign: int  # makes a higher score more nuclear
    edges_kev: tuple[float, float]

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
        cells = int(np.clip(self._events_of_smaller_class // _EVENTS_PER_CELL, _MIN_CELLS, _MAX_CELLS))
        edges = np.unique(scores[order][np.searchsorted(cumulative, np.arange(1, cells) / cells)])

        # Where only one class reaches, one cell is enough.
        overlap = [scores[labels == NUCLEAR].min(), scores[labels == ELECTRON].max()]
        first, last = sorted(np.searchsorted(edges, overlap))
        return edges[max(first - 1, 0) : last + 1]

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

    def count(self, events: Table) -> np.ndarray:
        """The histogram, (regions, slices, cells), of events in this bin that pass the crystal cuts.

        It always has room for the most slices and cells; those that are not used stay empty.
        """
        shape = (REGIONS, _MAX_SLICES, _MAX_CELLS)
        flat_index = np.ravel_multi_index(self._indices(events), shape)
        return np.bincount(flat_index, minlength=math.prod(shape)).reshape(shape)

    def noise(self, histogram: np.ndarray) -> NoiseBound:
        """The most noise that the kept events of a histogram from `count` may hold."""
        counts = histogram.sum(axis=1)
        tagged = self.count(self.held_out).sum(axis=1)
        return noise_bound(counts[:, : self._n_cells], tagged[:, : self._n_cells])

    def _template(self, label: int, spectrum: np.ndarray) -> ScoreTemplate:
        """The scores of one class, reweighted to this number of events in each slice of energy."""
        indices = self._indices(self.held_out)
        rows = np.isin(indices.region, KEPT) & (self.held_out["label"] == label)
        energy_slice = indices.energy_slice[rows]
        weights = self.held_out["weight"][rows]
        tagged_spectrum = np.bincount(energy_slice, weights)
        weights = weights * spectrum[energy_slice] / tagged_spectrum[energy_slice]
        weights = np.minimum(weights, _MAX_WEIGHT * weights.mean())
        return ScoreTemplate.of_events(indices.cell[rows], weights, self._n_cells)

    def fit(self, histogram: np.ndarray, purity: float = 1.0, purity_error: float = 0.0) -> NuclearFit:
        """The template fit of a histogram from `count` (equations 15 to 21).

        `purity` is the fraction of true nuclear recoils among the tagged events that are labelled so.
        """
        kept = histogram[KEPT].sum(axis=0)  # (slices, cells)
        counts = kept.sum(axis=0)[: self._n_cells]
        spectrum = kept.sum(axis=1) + 1.0  # one is added, so that an empty search still has templates
        electron = self._template(ELECTRON, spectrum)
        nuclear = self._template(NUCLEAR, spectrum)
        noise = self.noise(histogram)
        mixture = fit_mixture(counts, electron, nuclear, noise.template, purity)
        mixture = _with_purity_error(mixture, purity_error / purity)

        if mixture.p_value < _POOR_FIT_P_VALUE:
            status = POOR_FIT
        elif not noise.separated:
            status = NOISY
        else:
            status = "ok"
        return NuclearFit(counts, mixture, noise.events, status)
