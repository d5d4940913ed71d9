"""photoelectron.json and calibration.json, as later jobs need them."""

from pathlib import Path

from naipsd.pulses.response import CrystalResponse
from naipsd.storage.plainfiles import read_json


def read_response(path: Path) -> CrystalResponse:
    return CrystalResponse.from_dict(read_json(path, "photoelectron")["response"])


def read_kev_per_pe(path: Path) -> float:
    return float(read_json(path, "calibration")["kev_per_unit"])
