"""What a model's held-out events say of its crystal."""

import warnings
from dataclasses import replace

import numpy as np

from naipsd.calibration.energy_scale.lines import convert_anchor
from naipsd.core.curve import Curve
from naipsd.core.errors import DataWarning
from naipsd.core.table import take
from naipsd.evaluation.working_points import side_sign
from naipsd.model.scoring import Model, ModelBin
from naipsd.selection.cuts import NUCLEAR
from naipsd.sensitivity.detector import Detector, Efficiency
from naipsd.sensitivity.response import Counting
from naipsd.sensitivity.separation import Sample, separations


def _samples(model: Model, bin_: ModelBin) -> dict[str, Sample]:
    """Return each method's held-out scores in this bin.

    Scores that tell the classes apart by their runs' conditions would be worth nothing in a search, so the
    events with matched conditions are used where the model has them.
    """
    events = bin_.conditions_matched or take(bin_.held_out, bin_.held_out["scintillation"])
    samples = {}
    for method in model.methods:
        samples[method] = Sample(
            scores=side_sign(method, model.nuclear_side.get(method)) * events[method],
            nuclear=events["label"] == NUCLEAR,
            weights=events["weight"].astype(float),
            purity=bin_.nuclear_share,
            purity_error=bin_.nuclear_share_error,
        )
    return samples


def _efficiency(model: Model, bin_: ModelBin) -> Efficiency:
    values: dict[str, float] = {}
    for row in model.efficiency:
        if row["selection"] == "scintillation" and row["e_low_kev"] == bin_.low_kev:
            recoil = row["recoil"]
            values[recoil] = row["efficiency"]
            values[f"{recoil}_error"] = row["error"]
    return Efficiency(**values)


def detector_of(model: Model, anchor_kev: float, trigger: Curve | None = None) -> Detector:
    """Return the model's crystal, on the energy scale of this anchor. `trigger` is on the model's scale."""
    samples = [_samples(model, bin_) for bin_ in model.bins if bin_.held_out]
    separations_by_method = {}
    if samples:
        for method in model.methods:
            separations_by_method[method] = separations([of_bin[method] for of_bin in samples])
    else:
        warnings.warn(
            f"{model.name}: is from a release that stored neither held-out scores nor efficiencies, so there "
            "are only limits without pulse shape, at full efficiency or that of sensitivity.efficiency; "
            "train it again",
            DataWarning,
            stacklevel=2,
        )
    kev_per_model_kev = float(convert_anchor(1.0, model.anchor_kev, anchor_kev))
    if trigger:
        trigger = replace(trigger, energy_kev=kev_per_model_kev * trigger.energy_kev)
    counting = None
    if model.response.knows_photoelectron:
        spread = float(np.mean([pmt.charge_spread for pmt in model.response.pmts]))
        counting = Counting(1 / (kev_per_model_kev * model.kev_per_pe), spread)
    return Detector(
        bins_kev=kev_per_model_kev * np.array(model.energy_bins_kev),
        efficiencies=[_efficiency(model, bin_) for bin_ in model.bins],
        separations=separations_by_method,
        counting=counting,
        kev_per_model_kev=kev_per_model_kev,
        trigger=trigger,
    )
