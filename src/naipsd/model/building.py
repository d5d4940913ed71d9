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
from naipsd.model.scoring import Model, ModelBin
from naipsd.search.efficiency import doubts
from naipsd.search.noise_filter import NOISE_CUT
from naipsd.settings.methods import METHODS

Rows = Sequence[Mapping[str, Any]]  # of a table; its numbers may still be text


def _held_out(bin_: EnergyBin, trained: dict[str, Trained], noise_scores: np.ndarray) -> Table:
    labels, pulses, noise_score = bin_.events["label"], bin_.pulses, noise_scores[bin_.events["row"]]
    return {
        "label": labels.astype(np.int8),
        "energy_kev": pulses.energy_kev,
        "weight": EnergyMatching.fit(pulses.energy_kev, labels, pulses.log_gain).weights,
        "noise_score": noise_score,
        "scintillation": noise_score < NOISE_CUT,
        **{name: method.scores["label"].held_out for name, method in trained.items()},
    }


def _of_bin(rows: Rows, bin_: EnergyBin) -> Rows:
    return [row for row in rows if float(row["e_low_kev"]) == bin_.low_kev]


def with_bins(
    model: Model,
    results: Iterable[BinResult],
    points: Rows,
    purity: Rows,
    matched: Matched,
    noise_scores: np.ndarray,
) -> Model:
    """With the bins that were trained, their working `points`, and the window of their pulses."""
    pooled: dict[str, State] = {}
    bins, waveforms = [], model.waveforms
    for bin_, trained in results:
        waveforms = waveforms.model_copy(update={"window_ns": bin_.pulses.window_ns})
        if not trained:
            continue
        states = {
            name: pooled.setdefault(name, method.state) if METHODS[name].pooled else method.state
            for name, method in trained.items()
        }
        thresholds: dict[str, dict[float, float]] = {name: {} for name in states}
        for row in _of_bin(points, bin_):
            thresholds[row["method"]][float(row["target_acceptance"])] = float(row["threshold"])
        (share,) = _of_bin(purity, bin_)
        bins.append(
            ModelBin(
                bin_.low_kev,
                bin_.high_kev,
                states,
                thresholds,
                _held_out(bin_, trained, noise_scores),
                float(share["labelled_share"]),
                float(share["labelled_error"]),
                matched.held_out(bin_.low_kev, trained),
            )
        )
    return replace(
        model,
        waveforms=waveforms,
        bins=bins,
        noise_filter=model.noise_filter if bins else None,
        nuclear_side={row["method"]: row["nuclear_side"] for row in points},
    )


def with_efficiency(model: Model, lost: Table, acceptance: float) -> Model:
    """`lost` are the tagged events that the crystal cuts took. The noise filter should keep `acceptance`."""
    efficiency = model.measure_efficiency(lost)
    for doubt in doubts(efficiency, acceptance):
        warn(doubt)
    return replace(model, efficiency=efficiency)
