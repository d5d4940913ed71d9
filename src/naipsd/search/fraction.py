"""The number of nuclear recoils in one energy bin of untagged data, by one method."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from naipsd.core.table import Table
from naipsd.search.mixture import Mixture, Shape, fit_mixture
from naipsd.search.noise_filter import NOISE_CUT

# Events by their `noise_score`. The filter keeps the core and the edge, each with half the scintillation.
# Those on either side of its cut show what noise it lets through.
_REGIONS = 4
CORE, EDGE, NEAR, FAR = range(_REGIONS)
KEPT = [CORE, EDGE]
_NEAR_UP_TO = 1.4 * NOISE_CUT
_MOST_CELLS, _MOST_SLICES = 12, 6
_CELL_EVENTS, _SLICE_EVENTS = 25, 60  # of the smaller class
_LARGEST_WEIGHT = 5.0
_BESIDE_SIGMA, _INSIDE_SIGMA, _SIGNAL_SIGMA, _POOR_FIT = 2.0, 3.0, 3.0, 1e-4
POOR_FIT, NOISY = "the templates do not fit", "noise is not separated"


def _excess(
    counts: np.ndarray, tagged: np.ndarray, where: list[int], clean: list[int]
) -> tuple[np.ndarray, float]:
    """By cell, what these regions hold beyond the scintillation that `clean` implies; and its error."""
    scale = counts[clean].sum() / max(tagged[clean].sum(), 1)
    expected = scale * (tagged[where].sum() + 1)
    scale_variance = 1 / max(counts[clean].sum(), 1) + 1 / max(tagged[clean].sum(), 1)
    variance = (expected + 1) * (1 + scale) + expected**2 * scale_variance
    return (counts[where] - scale * tagged[where]).sum(axis=0), float(np.sqrt(variance))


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
        cells = int(np.clip(self._smaller_class // _CELL_EVENTS, 3, _MOST_CELLS))
        edges = np.unique(scores[order][np.searchsorted(below, np.arange(1, cells) / cells)])
        # Where only one class reaches, one cell is enough.
        first, last = np.searchsorted(edges, [scores[labels == 1].min(), scores[labels == 0].max()])
        return edges[max(min(first, last) - 1, 0) : max(first, last) + 1]

    def _places(self, events: Table) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        slices = int(np.clip(self._smaller_class // _SLICE_EVENTS, 1, _MOST_SLICES))
        core_up_to = np.median(self.held_out["noise_score"][self.held_out["scintillation"]])
        return (
            np.digitize(events["noise_score"], [core_up_to, NOISE_CUT, _NEAR_UP_TO]),
            np.digitize(events["energy_kev"], np.linspace(*self.edges_kev, slices + 1)[1:-1]),
            np.digitize(self.sign * events[self.method], self._inner_edges),
        )

    def count(self, events: Table) -> np.ndarray:
        """(regions, slices, cells), of events in this bin that pass the other crystal cuts."""
        shape = (_REGIONS, _MOST_SLICES, _MOST_CELLS)
        return np.bincount(
            np.ravel_multi_index(self._places(events), shape), minlength=np.prod(shape)
        ).reshape(shape)

    def noise(self, counted: np.ndarray) -> tuple[Shape | None, bool]:
        """The most noise that the kept events may hold, and whether most of all noise is well outside."""
        counts = counted.sum(axis=1)[:, : len(self._inner_edges) + 1]
        region, _, cell = self._places(self.held_out)
        tagged = np.array(
            [np.bincount(cell[region == own], minlength=counts.shape[1]) for own in range(_REGIONS)]
        )
        within, error = _excess(counts, tagged, [EDGE], [CORE])
        if within.sum() > _INSIDE_SIGMA * error:
            # Some of that noise is in the core too, where it cannot be seen.
            cells = np.maximum(_excess(counts, tagged, [EDGE, NEAR], [CORE])[0], 0)
            beside = _excess(counts, tagged, [NEAR], [CORE])[0].sum()
            most = min(max(beside, 2 * within.sum()), counts[KEPT].sum())
            return Shape(
                cells * most / max(cells.sum(), 1), counts[[EDGE, NEAR]].sum(axis=0) * 1.0
            ), beside > within.sum()
        near, error = _excess(counts, tagged, [NEAR], KEPT)
        if near.sum() <= _BESIDE_SIGMA * error:
            return None, True
        separated = near.sum() - 2 * _BESIDE_SIGMA * error < 2 * max(
            _excess(counts, tagged, [FAR], KEPT)[0].sum(), 0
        )
        cells = np.maximum(near, 0)
        return Shape(cells * near.sum() / cells.sum(), counts[NEAR].astype(float)), separated

    def fit(self, counted: np.ndarray, share: float = 1.0, share_error: float = 0.0) -> NuclearFit:
        """Both templates are given the counts' spectrum. `share` of the nuclear one truly is nuclear."""
        cells = len(self._inner_edges) + 1
        counts, spectrum = counted[KEPT].sum(axis=(0, 1))[:cells], counted[KEPT].sum(axis=(0, 2)) + 1.0
        region, slice_, cell = self._places(self.held_out)
        shapes = []
        for label in (0, 1):
            own = (region < NEAR) & (self.held_out["label"] == label)
            weight = self.held_out["weight"][own]
            weight = weight * spectrum[slice_[own]] / np.bincount(slice_[own], weight)[slice_[own]]
            shapes.append(Shape.of(cell[own], np.minimum(weight, _LARGEST_WEIGHT * weight.mean()), cells))
        noise, separated = self.noise(counted)
        mixture = fit_mixture(counts, shapes[0], shapes[1], noise, share)
        best, scale_error = mixture.nuclear, share_error / share
        mixture = replace(
            mixture,
            low=max(best - float(np.hypot(best - mixture.low, scale_error * best)), 0),
            high=best + float(np.hypot(mixture.high - best, scale_error * best)),
            limit=best + float(np.hypot(mixture.limit - best, 1.28 * scale_error * mixture.limit)),
        )
        status = POOR_FIT if mixture.p_value < _POOR_FIT else "ok" if separated else NOISY
        return NuclearFit(counts, mixture, float(noise.cells.sum()) if noise else 0.0, status)
