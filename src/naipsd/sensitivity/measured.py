"""What a model's held-out events say of its crystal."""

import warnings

import numpy as np

from naipsd.calibration.energy_scale.lines import convert_anchor
from naipsd.core.errors import DataWarning
from naipsd.evaluation.working_points import side_sign
from naipsd.model.scoring import Model, ModelBin
from naipsd.sensitivity.detector import Detector, Efficiency
from naipsd.sensitivity.response import Counting
from naipsd.sensitivity.separation import Sample, separations


def _samples(model: Model, bin_: ModelBin) -> dict[str, Sample]:
    """Scores that tell the classes apart by their runs' conditions would be worth nothing in a search."""
    kept = bin_.held_out["scintillation"]
    events = bin_.conditions_matched or {name: column[kept] for name, column in bin_.held_out.items()}
    return {
        name: Sample(
            side_sign(name, model.nuclear_side.get(name)) * events[name],
            events["label"] == 1,
            events["weight"].astype(float),
            bin_.nuclear_share,
            bin_.nuclear_share_error,
        )
        for name in model.methods
    }


def _efficiency(model: Model, bin_: ModelBin) -> Efficiency:
    values: dict[str, float] = {}
    for row in model.efficiency:
        if row["selection"] == "scintillation" and row["e_low_kev"] == bin_.low_kev:
            values |= {row["recoil"]: row["efficiency"], f"{row['recoil']}_error": row["error"]}
    return Efficiency(**values)


def detector_of(model: Model, anchor_kev: float) -> Detector:
    """On the energy scale of this anchor."""
    samples = [_samples(model, bin_) for bin_ in model.bins if bin_.held_out]
    if not samples:
        warnings.warn(
            f"{model.name}: is from a release that stored neither held-out scores nor efficiencies, so there "
            "are only limits without pulse shape, at full efficiency or that of sensitivity.efficiency; "
            "train it again",
            DataWarning,
            stacklevel=2,
        )
    kev_per_model_kev = float(convert_anchor(1.0, model.anchor_kev, anchor_kev))
    counting = None
    if model.response.knows_photoelectron:
        spread = float(np.mean([pmt.charge_spread for pmt in model.response.pmts]))
        counting = Counting(1 / (kev_per_model_kev * model.kev_per_pe), spread)
    return Detector(
        kev_per_model_kev * np.array(model.energy_bins_kev),
        [_efficiency(model, bin_) for bin_ in model.bins],
        {name: separations([each[name] for each in samples]) for name in model.methods if samples},
        counting,
        kev_per_model_kev,
    )
