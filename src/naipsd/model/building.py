"""A model from the results of training."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from naipsd.core.labels import ELECTRON
from naipsd.core.table import Table, take
from naipsd.core.warn import warn
from naipsd.discriminants.lnmt import MeanTime
from naipsd.discriminants.matching import EnergyMatching
from naipsd.discriminants.protocol import State
from naipsd.evaluation.bins import BinResult, EnergyBin, Trained
from naipsd.evaluation.matched import Matched
from naipsd.evaluation.working_points import passes
from naipsd.model.scoring import Model, ModelBin, point_name
from naipsd.pulses.containers import Pulses
from naipsd.search.decay_time import MEAN_TIME
from naipsd.search.efficiency import Row, bin_efficiencies, filter_warnings
from naipsd.search.noise_filter import NOISE_CUT
from naipsd.settings.methods import METHODS

Rows = Sequence[Mapping[str, Any]]  # of a table; its numbers may still be text

# Choices for the control bins. They end where the tagged electron recoils thin out, and each spans at most
# a factor of two in energy.
_CONTROL_QUANTILE = 0.98
_MAX_CONTROL_RATIO = 2.0
_MIN_CONTROL_EVENTS = 50
_MAX_CONTROL_EVENTS = 50_000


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
    methods: Sequence[str],
    results: Iterable[BinResult],
    points: Rows,
    purity: Rows,
    matched: Matched,
    noise_scores: np.ndarray,
) -> Model:
    """Adds the bins that were trained, and the window of their pulses.

    `results` have lnMT besides the `methods`. `points` and `purity` are the rows of working_points.csv and
    purity.csv.
    """
    bins: list[ModelBin] = []
    window_ns = model.waveforms.window_ns
    for bin_, with_mean_time in results:
        window_ns = bin_.pulses.window_ns
        trained = {name: method for name, method in with_mean_time.items() if name in methods}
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
                held_out=_held_out(bin_, with_mean_time, noise_scores),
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


def _control_edges_kev(low_kev: float, energy_kev: np.ndarray) -> np.ndarray:
    """Edges that divide the range of these energies evenly in the logarithm."""
    high_kev = float(np.quantile(energy_kev, _CONTROL_QUANTILE))
    bins = math.ceil(math.log(high_kev / low_kev, _MAX_CONTROL_RATIO))
    return np.geomspace(low_kev, high_kev, bins + 1)


def with_control_bins(
    model: Model, tagged: Table, noise_scores: np.ndarray, pulses_of: Callable[[np.ndarray], Iterable[Pulses]]
) -> Model:
    """Adds the tagged electron recoils above the bins, against which a search's decay time is measured.

    `tagged` and `noise_scores` are of all selected events, and `pulses_of` gives the pulses of some rows.
    """
    if not model.bins:
        return model
    top_kev = model.bins[-1].high_kev
    rows = np.flatnonzero((tagged["label"] == ELECTRON) & (tagged["energy_kev"] > top_kev))
    if len(rows) < _MIN_CONTROL_EVENTS:
        return model
    rows = rows[:: math.ceil(len(rows) / _MAX_CONTROL_EVENTS)]
    above = {
        "label": tagged["label"][rows].astype(np.int8),
        "energy_kev": tagged["energy_kev"][rows],
        "weight": np.ones(len(rows)),
        "noise_score": noise_scores[rows],
        "scintillation": noise_scores[rows] < NOISE_CUT,
        MEAN_TIME: np.concatenate([MeanTime().score(pulses) for pulses in pulses_of(rows)]),
    }
    control_bins = []
    for low_kev, high_kev in pairwise(_control_edges_kev(top_kev, above["energy_kev"]).tolist()):
        held_out = take(above, (above["energy_kev"] >= low_kev) & (above["energy_kev"] < high_kev))
        if held_out["scintillation"].sum() >= _MIN_CONTROL_EVENTS:
            control_bins.append(ModelBin(low_kev, high_kev, states={}, thresholds={}, held_out=held_out))
    return replace(model, control_bins=control_bins)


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
