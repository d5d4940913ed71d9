"""Every method once more, on classes brought to the same conditions (docs/conditions.md, "Unlike runs")."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from naipsd.core.table import Table
from naipsd.discriminants.matching import EnergyMatching
from naipsd.evaluation.checks import Check
from naipsd.evaluation.conditions import Difference, common_window_ns, equalised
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
    """The check of the run conditions, and the scores after matching them.

    There are no bins if the classes were recorded alike. A bin with too few events is left out.
    """

    check: Check
    bins: dict[float, Table]  # by lower edge: label, weight, METHOD/held_out and METHOD/jitter

    def scores(self, low_kev: float, method: str) -> FoldScores:
        """Only the held-out scores and their jitter are kept, so the former stand in for `in_sample`."""
        table = self.bins[low_kev]
        held_out = table[f"{method}/held_out"]
        jitter = table[f"{method}/jitter"]
        return FoldScores(held_out=held_out, in_sample=held_out, nested=jitter[:0], jitter=jitter)

    def held_out(self, low_kev: float, methods: Iterable[str]) -> Table:
        """One bin's labels, weights and scores by method.

        The table has no columns if the runs are alike, and no rows if the bin could not be matched.
        """
        if self.check.passed:
            return {}
        stored = self.bins.get(low_kev, {})
        no_rows = np.zeros(0)
        table = {"label": stored.get("label", no_rows), "weight": stored.get("weight", no_rows)}
        for method in methods:
            table[method] = stored.get(f"{method}/held_out", no_rows)
        return table


def _equalised_pulses(
    chunks: Iterable[Traces],
    labels: np.ndarray,
    failed: list[Difference],
    preparation: Preparation,
    config: "Config",
) -> Pulses:
    response = preparation.response
    full_window_ns = window_ns(response, preparation.waveforms)
    preparation = preparation.with_window(common_window_ns(full_window_ns, failed))
    rng = np.random.default_rng(config.folds.seed)
    pieces = []
    start = 0
    for traces in chunks:
        stop = start + len(traces)
        changed = equalised(traces, labels[start:stop], failed, response, rng)
        pieces.append(preparation.pulses(changed, with_cells=use_cells(config.methods)))
        start = stop
    return Pulses.concatenate(pieces)


def _rows_by_bin(energy_kev: np.ndarray, labels: np.ndarray, config: "Config") -> dict[float, np.ndarray]:
    """The rows of each bin that has enough events of both classes, by its lower edge."""
    bins = {}
    for low_kev, high_kev in pairwise(config.energy_bins_kev):
        rows = np.flatnonzero((energy_kev >= low_kev) & (energy_kev < high_kev))
        smaller_class = np.bincount(labels[rows], minlength=2).min()
        if len(rows) and smaller_class >= config.min_events_per_class:
            bins[low_kev] = rows
    return bins


def matched_bins(
    failed: list[Difference],
    events: Table,
    chunks: Iterable[Traces],
    preparation: Preparation,
    config: "Config",
) -> dict[float, Table]:
    """The bins of `Matched`, once the `failed` conditions are made alike. `chunks` are the events' traces."""
    labels = events["label"]
    pulses = _equalised_pulses(chunks, labels, failed, preparation, config)
    bins = _rows_by_bin(pulses.energy_kev, labels, config)
    folds = fold_of(events["run"], events["timestamp_ns"], config.folds)
    settings = {name: getattr(config, name, None) for name in config.methods}
    scores_of_bins = scores_by_bin(pulses, labels, folds, list(bins.values()), settings)

    tables = {}
    for (low_kev, rows), scores_by_method in zip(bins.items(), scores_of_bins, strict=True):
        matching = EnergyMatching.fit(pulses.energy_kev[rows], labels[rows], pulses.log_gain[rows])
        table = {"label": labels[rows], "weight": matching.weights}
        for method, scores in scores_by_method.items():
            table[f"{method}/held_out"] = scores.held_out
            table[f"{method}/jitter"] = scores.jitter
        tables[low_kev] = table
    return tables
