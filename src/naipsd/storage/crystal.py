"""photoelectron.json, calibration.json and the cuts' summaries, as later jobs need them."""

import json
from pathlib import Path
from typing import NamedTuple

from naipsd.pulses.response import CrystalResponse
from naipsd.settings.pulses import Integration
from naipsd.storage.plainfiles import read_json
from naipsd.storage.rootfiles import open_root, read_record

# A choice: far below one event, so that a pair without flagged events counts only if no pair has any.
_LEAST_WEIGHT = 1e-3


def read_response(path: Path) -> CrystalResponse:
    return CrystalResponse.from_dict(read_json(path, "photoelectron")["response"])


class ModelCalibration(NamedTuple):
    """What a model file says of the crystal that trained it."""

    format_version: int
    response: CrystalResponse
    kev_per_pe: float
    integration: Integration


def read_model_calibration(path: Path) -> ModelCalibration:
    """This does not import the model's code, an edit of which would otherwise integrate every run again."""
    with open_root(path) as file:
        version = read_record(file, "model")["format_version"]
        stored = json.loads(str(file["model"]))
    response = CrystalResponse.from_dict(stored["response"])
    return ModelCalibration(version, response, stored["kev_per_pe"], Integration(**stored["integration"]))


def read_response_for(path: Path, models: list[Path]) -> CrystalResponse:
    """The response in photoelectron.json, for runs that will be scored by one of these stored `models`.

    A model of format version 1 or 2 gets the gains that it always got, so that it keeps giving its scores.
    """
    response = read_response(path)
    if any(read_model_calibration(model).format_version <= 2 for model in models):
        return response.without_gain_references()
    return response


def read_trusts_pileup(summaries: list[Path]) -> bool:
    """Whether the cuts believed the crystal's hardware pile-up flag.

    The cuts of each pair decide for themselves. This is their majority, weighted by their flagged events.
    """
    trusting = 0.0
    distrusting = 0.0
    for path in summaries:
        decision = read_json(path, "cut")["details"]["hardware_pileup"]["crystal"]
        weight = max(decision["flagged"], _LEAST_WEIGHT)
        if decision["trusted"]:
            trusting += weight
        else:
            distrusting += weight
    return trusting > distrusting


def read_kev_per_pe(path: Path) -> float:
    return float(read_json(path, "calibration")["kev_per_unit"])
