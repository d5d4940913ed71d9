"""results/conditions/RUN.json: the gain and stray light of each PMT through a run."""

from dataclasses import asdict
from pathlib import Path

from naipsd.calibration.conditions import RunConditions
from naipsd.storage.plainfiles import read_json, write_json
from naipsd.storage.provenance import Provenance


def write_conditions(path: Path, conditions: RunConditions, provenance: Provenance) -> None:
    write_json(path, provenance.record("conditions", conditions=asdict(conditions)))


def read_conditions(path: Path) -> RunConditions:
    return RunConditions.from_dict(read_json(path, "conditions")["conditions"])
