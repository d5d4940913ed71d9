"""photoelectron.json, calibration.json and the cuts' summaries, as later jobs need them."""

import json
from pathlib import Path

from naipsd.pulses.response import CrystalResponse
from naipsd.storage.plainfiles import read_json
from naipsd.storage.rootfiles import open_root, read_record

# A choice: far below one event, so that a pair without flagged events counts only if no pair has any.
_LEAST_WEIGHT = 1e-3


def read_response(path: Path) -> CrystalResponse:
    return CrystalResponse.from_dict(read_json(path, "photoelectron")["response"])


def read_model_response(path: Path) -> tuple[CrystalResponse, int]:
    """Read a model file's response of the crystal, and its format version.

    This does not import the model's code. An edit of that code would otherwise integrate every run again.
    """
    with open_root(path) as file:
        version = read_record(file, "model")["format_version"]
        description = json.loads(str(file["model"]))
    return CrystalResponse.from_dict(description["response"]), version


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
