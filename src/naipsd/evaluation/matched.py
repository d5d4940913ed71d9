"""Every method once more, on classes that were brought to the same conditions."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from naipsd.core.table import Table
from naipsd.discriminants.matching import EnergyMatching
from naipsd.evaluation.checks import Check
from naipsd.evaluation.conditions import Difference, equalised, shared_window_ns
from naipsd.evaluation.crossfit import FoldScores
from naipsd.evaluation.folds import fold_of
from naipsd.evaluation.in_memory import scores_by_bin
from naipsd.pulses.containers import Pulses, Traces
from naipsd.pulses.preparation import Preparation
from naipsd.pulses.prepare import window_ns
from naipsd.settings.methods import use_cells

if TYPE_CHECKING:
    from naipsd.settings.config import Config


@dataclass(frozen=True)
class Matched:
    """There are no bins if the classes were recorded alike, and none that was too thin to be matched."""

    check: Check
    bins: dict[float, Table]  # by lower edge: label, weight, METHOD/held_out and METHOD/jitter

    def scores(self, low_kev: float, method: str) -> FoldScores:
        held_out, jitter = (self.bins[low_kev][f"{method}/{part}"] for part in ("held_out", "jitter"))
        return FoldScores(held_out, held_out, jitter[:0], jitter)

    def held_out(self, low_kev: float, methods: Iterable[str]) -> Table:
        """Nothing if the runs are alike; and no rows if they are not, but the bin could not be matched."""
        if self.check.passed:
            return {}
        keys = {"label": "label", "weight": "weight"} | {name: f"{name}/held_out" for name in methods}
        return {name: self.bins.get(low_kev, {}).get(key, np.zeros(0)) for name, key in keys.items()}


def _equalised_pulses(
    chunks: Iterable[Traces],
    labels: np.ndarray,
    failed: list[Difference],
    preparation: Preparation,
    config: "Config",
) -> Pulses:
    response = preparation.response
    shared = preparation.with_window(shared_window_ns(window_ns(response, preparation.waveforms), failed))
    rng, pieces = np.random.default_rng(config.folds.seed), list[Pulses]()
    for traces in chunks:
        first = sum(map(len, pieces))
        traces = equalised(traces, labels[first : first + len(traces)], failed, response, rng)
        pieces.append(shared.pulses(traces, with_cells=use_cells(config.methods)))
    return Pulses.concatenate(pieces)


def matched_bins(
    failed: list[Difference],
    events: Table,
    chunks: Iterable[Traces],
    preparation: Preparation,
    config: "Config",
) -> dict[float, Table]:
    """The bins of `Matched`, once the `failed` conditions are made alike. `chunks` are the events' traces."""
    pulses = _equalised_pulses(chunks, events["label"], failed, preparation, config)
    labels, energy_kev = events["label"], pulses.energy_kev
    bins = {
        low_kev: rows
        for low_kev, high_kev in pairwise(config.energy_bins_kev)
        if len(rows := np.flatnonzero((energy_kev >= low_kev) & (energy_kev < high_kev)))
        and np.bincount(labels[rows], minlength=2).min() >= config.min_events_per_class
    }
    folds = fold_of(events["run"], events["timestamp_ns"], config.folds)
    settings = {name: getattr(config, name, None) for name in config.methods}
    by_bin, tables = scores_by_bin(pulses, labels, folds, list(bins.values()), settings), {}
    for (low_kev, rows), scores in zip(bins.items(), by_bin, strict=True):
        weights = EnergyMatching.fit(energy_kev[rows], labels[rows], pulses.log_gain[rows]).weights
        tables[low_kev] = {"label": labels[rows], "weight": weights}
        for name, own in scores.items():
            tables[low_kev] |= {f"{name}/held_out": own.held_out, f"{name}/jitter": own.jitter}
    return tables
