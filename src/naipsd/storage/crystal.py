"""photoelectron.json, calibration.json and the cuts' summaries, as later jobs need them."""

import json
from pathlib import Path

from naipsd.pulses.response import CrystalResponse
from naipsd.storage.plainfiles import read_json
from naipsd.storage.rootfiles import open_root, read_record


def read_response(path: Path) -> CrystalResponse:
    return CrystalResponse.from_dict(read_json(path, "photoelectron")["response"])


def read_model_response(path: Path) -> tuple[CrystalResponse, int]:
    """And the file's format version. It is read without the model's code, an edit of which would otherwise
    integrate every run again."""
    with open_root(path) as file:
        version = read_record(file, "model")["format_version"]
        return CrystalResponse.from_dict(json.loads(str(file["model"]))["response"]), version


def read_trusts_pileup(summaries: list[Path]) -> bool:
    """Whether the cuts believed the crystal's hardware pile-up flag, on most of the events that bore it."""
    evidence = [read_json(path, "cut")["details"]["hardware_pileup"]["crystal"] for path in summaries]
    return sum(max(own["flagged"], 1e-3) * (own["trusted"] - 0.5) for own in evidence) > 0


def read_kev_per_pe(path: Path) -> float:
    return float(read_json(path, "calibration")["kev_per_unit"])
