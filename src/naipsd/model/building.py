"""A model from the results of training."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from naipsd.core.table import Table
from naipsd.core.warn import warn
from naipsd.discriminants.matching import EnergyMatching
from naipsd.discriminants.protocol import State
from naipsd.evaluation.bins import BinResult, EnergyBin, Trained
from naipsd.evaluation.matched import Matched
from naipsd.evaluation.working_points import passes
from naipsd.model.scoring import Model, ModelBin, point_name
from naipsd.search.efficiency import Row, bin_efficiencies, filter_warnings
from naipsd.search.noise_filter import NOISE_CUT
from naipsd.settings.methods import METHODS

Rows = Sequence[Mapping[str, Any]]  # of a table; its numbers may still be text


def _held_out(bin_: EnergyBin, trained: dict[str, Trained], noise_scores: np.ndarray) -> Table:
    """The table `ModelBin.held_out`. `noise_scores` are those of the selected events of all bins."""
    labels = bin_.events["label"]
    energy_kev = bin_.pulses.energy_kev
    noise_score = noise_scores[bin_.events["row"]]
    table = {
        "label": labels.astype(np.int8),
        "energy_kev": energy_kev,
        "weight": EnergyMatching.fit(energy_kev, labels, bin_.pulses.log_gain).weights,
        "noise_score": noise_score,
        "scintillation": noise_score < NOISE_CUT,
    }
    for name, method in trained.items():
        table[name] = method.scores["label"].held_out
    return table


def _rows_of_bin(rows: Rows, bin_: EnergyBin) -> Rows:
    return [row for row in rows if float(row["e_low_kev"]) == bin_.low_kev]


def _thresholds(points: Rows, methods: Iterable[str]) -> dict[str, dict[float, float]]:
    """The thresholds in one bin's rows of working_points.csv, by method and acceptance."""
    thresholds: dict[str, dict[float, float]] = {name: {} for name in methods}
    for row in points:
        acceptance = float(row["target_acceptance"])
        thresholds[row["method"]][acceptance] = float(row["threshold"])
    return thresholds


def with_bins(
    model: Model,
    results: Iterable[BinResult],
    points: Rows,
    purity: Rows,
    matched: Matched,
    noise_scores: np.ndarray,
) -> Model:
    """Adds the bins that were trained, and the window of their pulses.

    `points` and `purity` are the rows of working_points.csv and purity.csv.
    """
    bins: list[ModelBin] = []
    window_ns = model.waveforms.window_ns
    for bin_, trained in results:
        window_ns = bin_.pulses.window_ns
        if not trained:
            continue
        states: dict[str, State] = {}
        for name, method in trained.items():
            # All bins hold one and the same state of a pooled method, so that it is stored once.
            states[name] = bins[0].states[name] if METHODS[name].pooled and bins else method.state
        (purity_row,) = _rows_of_bin(purity, bin_)
        bins.append(
            ModelBin(
                low_kev=bin_.low_kev,
                high_kev=bin_.high_kev,
                states=states,
                thresholds=_thresholds(_rows_of_bin(points, bin_), trained),
                held_out=_held_out(bin_, trained, noise_scores),
                nuclear_share=float(purity_row["labelled_share"]),
                nuclear_share_error=float(purity_row["labelled_error"]),
                conditions_matched=matched.held_out(bin_.low_kev, trained),
            )
        )
    return replace(
        model,
        waveforms=model.waveforms.model_copy(update={"window_ns": window_ns}),
        bins=bins,
        noise_filter=model.noise_filter if bins else None,
        nuclear_side={row["method"]: row["nuclear_side"] for row in points},
    )


def _measure_efficiency(model: Model, lost: Table) -> list[Row]:
    """The rows of efficiency.csv, from the held-out scores."""
    rows = []
    for bin_ in model.bins:
        points = {}
        for method, thresholds in bin_.thresholds.items():
            side = model.nuclear_side.get(method)
            for acceptance, threshold in thresholds.items():
                points[point_name(method, acceptance)] = passes(
                    method, bin_.held_out[method], threshold, side
                )
        edges_kev = (bin_.low_kev, bin_.high_kev)
        rows += bin_efficiencies(edges_kev, bin_.held_out, points, lost, bin_.nuclear_share)
    return rows


def with_efficiency(model: Model, lost: Table, acceptance: float) -> Model:
    """Adds the efficiencies, and warns if the noise filter is far from keeping `acceptance`.

    `lost` are the tagged events that failed the crystal cuts.
    """
    efficiency = _measure_efficiency(model, lost)
    for message in filter_warnings(efficiency, acceptance):
        warn(message)
    return replace(model, efficiency=efficiency)
