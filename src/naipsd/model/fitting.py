"""A model's templates: the histograms that an untagged run is counted into, and their fit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from naipsd.core.labels import ELECTRON, NUCLEAR
from naipsd.core.table import join
from naipsd.model.scoring import Model, ModelBin
from naipsd.search.decay_time import MEAN_TIME, RunState, change_per_afterglow_hz
from naipsd.search.fraction import BinData, ScoreCells
from naipsd.search.joint_fit import JointFit

_CONTROL = "control"


def _mean_time_gap(bin_: ModelBin) -> float:
    """How far the lnMT of pure nuclear recoils lies above that of electron recoils."""
    tagged = bin_.held_out
    means = {}
    for label in (ELECTRON, NUCLEAR):
        means[label] = tagged[MEAN_TIME][tagged["scintillation"] & (tagged["label"] == label)].mean()
    return float(means[NUCLEAR] - means[ELECTRON]) / bin_.nuclear_share


def _with_stand_ins(control: ModelBin, gap: float) -> ModelBin:
    """A control bin has only electron recoils. Moved by `gap`, they stand in for any nuclear ones there."""
    electron = control.held_out
    nuclear = electron | {
        "label": np.full_like(electron["label"], NUCLEAR),
        MEAN_TIME: electron[MEAN_TIME] + gap,
    }
    return replace(control, held_out=join([electron, nuclear]))


def _cells(model: Model, bin_: ModelBin, method: str, sign: int) -> ScoreCells:
    window_ns = model.waveforms.window_ns or 0.0
    return ScoreCells(
        held_out=bin_.held_out,
        method=method,
        sign=sign,
        edges_kev=(bin_.low_kev, bin_.high_kev),
        purity=bin_.nuclear_share,
        purity_error=bin_.nuclear_share_error,
        change_per_afterglow_hz=change_per_afterglow_hz(bin_.held_out, window_ns, model.kev_per_pe),
    )


class Templates:
    """For these methods of a model. A model of format version 1 has none.

    `cells` are by the name of their histogram: METHOD/BIN, or control/BIN above the search window.
    """

    def __init__(self, model: Model, methods: Sequence[str]) -> None:
        self.cells: dict[str, ScoreCells] = {}
        for index, bin_ in enumerate(model.bins):
            for method in methods if bin_.held_out else ():
                self.cells[f"{method}/{index}"] = _cells(model, bin_, method, model.nuclear_sign(method))
        if model.control_bins and MEAN_TIME in methods:
            gap = _mean_time_gap(model.bins[-1])
            for index, control in enumerate(model.control_bins):
                cells = _cells(model, _with_stand_ins(control, gap), MEAN_TIME, sign=1 if gap > 0 else -1)
                self.cells[f"{_CONTROL}/{index}"] = cells

    def fit(self, method: str, histograms: Mapping[str, np.ndarray], state: RunState) -> JointFit:
        def data_of(prefix: str) -> list[BinData]:
            names = [name for name in self.cells if name.startswith(f"{prefix}/")]
            return [self.cells[name].data(histograms[name], state) for name in names]

        return JointFit(data_of(method), data_of(_CONTROL), state.mean_time_correction)
