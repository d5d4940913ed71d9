"""The number of nuclear recoils in one energy bin of untagged data, by one method."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from naipsd.search.mixture import Mixture, Shape, fit_mixture
from naipsd.search.noise_filter import NOISE_CUT
from naipsd.selection.table import Table

# Events by their `noise_score`. Those that the filter only just rejects show what noise it lets through.
KEPT, NEAR, FAR = range(3)
_NEAR_UP_TO = 1.4 * NOISE_CUT
MOST_CELLS, MOST_SLICES = 12, 6
_CELL_EVENTS, _SLICE_EVENTS = 25, 60  # of the smaller class
_LARGEST_WEIGHT = 5.0
_NOISE_SIGMA, _SIGNAL_SIGMA, _POOR_FIT = 2.0, 3.0, 1e-4
POOR_FIT, NOISY = "the templates do not fit", "noise is not separated"


@dataclass(frozen=True)
class NuclearFit:
    counts: np.ndarray
    mixture: Mixture
    most_noise: float  # that may be among the counts
    status: str

    @property
    def is_signal(self) -> bool:
        return self.status == "ok" and self.mixture.significance >= _SIGNAL_SIGMA

    def to_row(self) -> dict[str, Any]:
        fit, events = self.mixture, int(self.counts.sum())
        numbers = {"": fit.nuclear, "_low": fit.low, "_high": fit.high, "_limit": fit.limit}
        return {
            "events": events,
            "result": "signal" if self.is_signal else "limit",
            **{f"nuclear{end or '_events'}": number for end, number in numbers.items()},
            **{
                f"fraction{end}": min(number / events, 1.0) if events else np.nan
                for end, number in numbers.items()
            },
            "significance": fit.significance,
            "most_noise": self.most_noise,
            "chi2": fit.chi2,
            "ndf": fit.ndf,
            "p_value": fit.p_value,
            "status": self.status,
        }


@dataclass(frozen=True)
class ScoreCells:
    """Cells of score and slices of energy, set by the tagged events of a bin of a model."""

    held_out: Table
    method: str
    sign: int  # makes higher more nuclear
    edges_kev: tuple[float, float]

    @cached_property
    def _smaller_class(self) -> int:
        return int(np.bincount(self.held_out["label"][self.held_out["scintillation"]], minlength=2).min())

    @cached_property
    def _inner_edges(self) -> np.ndarray:
        """Cells hold equal shares of the two classes together."""
        labels, scores = self.held_out["label"], self.sign * self.held_out[self.method]
        order = np.argsort(scores)
        below = np.cumsum(1 / np.bincount(labels)[labels[order]]) / 2
        cells = int(np.clip(self._smaller_class // _CELL_EVENTS, 3, MOST_CELLS))
        edges = np.unique(scores[order][np.searchsorted(below, np.arange(1, cells) / cells)])
        # Where only one class reaches, one cell is enough.
        first, last = np.searchsorted(edges, [scores[labels == 1].min(), scores[labels == 0].max()])
        return edges[max(min(first, last) - 1, 0) : max(first, last) + 1]

    def _places(self, events: Table) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        slices = int(np.clip(self._smaller_class // _SLICE_EVENTS, 1, MOST_SLICES))
        return (
            np.digitize(events["noise_score"], [NOISE_CUT, _NEAR_UP_TO]),
            np.digitize(events["energy_kev"], np.linspace(*self.edges_kev, slices + 1)[1:-1]),
            np.digitize(self.sign * events[self.method], self._inner_edges),
        )

    def count(self, events: Table) -> np.ndarray:
        """(3, slices, cells), of events in this bin that pass the other crystal cuts. Such counts add up."""
        shape = (3, MOST_SLICES, MOST_CELLS)
        return np.bincount(
            np.ravel_multi_index(self._places(events), shape), minlength=np.prod(shape)
        ).reshape(shape)

    def noise(self, counted: np.ndarray) -> tuple[Shape | None, bool]:
        """The events near the cut that are not scintillation; and whether most noise lies well beyond."""
        counts = counted.sum(axis=1)[:, : len(self._inner_edges) + 1]
        region, _, cell = self._places(self.held_out)
        kept, tagged = counts[KEPT].sum(), max(np.count_nonzero(region == KEPT), 1)
        near, far = (
            np.bincount(cell[region == own], minlength=counts.shape[1]) * kept / tagged for own in (NEAR, FAR)
        )
        excess = counts[NEAR].sum() - near.sum()
        error = np.sqrt((near.sum() + 1) * (1 + kept / tagged) + (kept / tagged) ** 2)
        if excess <= _NOISE_SIGMA * error:
            return None, True
        separated = excess - 2 * _NOISE_SIGMA * error < 2 * max(counts[FAR].sum() - far.sum(), 0)
        cells = np.maximum(counts[NEAR] - near, 0)
        return Shape(cells * excess / cells.sum(), counts[NEAR].astype(float)), separated

    def fit(self, counted: np.ndarray, share: float = 1.0, share_error: float = 0.0) -> NuclearFit:
        """Both templates are given the counts' spectrum. `share` of the nuclear one truly is nuclear."""
        cells = len(self._inner_edges) + 1
        counts, spectrum = counted.sum(axis=1)[:, :cells], counted[KEPT].sum(axis=1) + 1.0
        region, slice_, cell = self._places(self.held_out)
        shapes = []
        for label in (0, 1):
            own = (region == KEPT) & (self.held_out["label"] == label)
            weight = self.held_out["weight"][own]
            weight = weight * spectrum[slice_[own]] / np.bincount(slice_[own], weight)[slice_[own]]
            shapes.append(Shape.of(cell[own], np.minimum(weight, _LARGEST_WEIGHT * weight.mean()), cells))
        noise, separated = self.noise(counted)
        mixture = fit_mixture(counts[KEPT], shapes[0], shapes[1], noise, share)
        best, scale_error = mixture.nuclear, share_error / share
        mixture = replace(
            mixture,
            low=max(best - float(np.hypot(best - mixture.low, scale_error * best)), 0),
            high=best + float(np.hypot(mixture.high - best, scale_error * best)),
            limit=best + float(np.hypot(mixture.limit - best, 1.28 * scale_error * mixture.limit)),
        )
        status = POOR_FIT if mixture.p_value < _POOR_FIT else "ok" if separated else NOISY
        return NuclearFit(counts[KEPT], mixture, float(noise.cells.sum()) if noise else 0.0, status)
