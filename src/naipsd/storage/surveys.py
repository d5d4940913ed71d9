"""work/surveys/RUN.json: what is measured on an untagged run alone."""

from dataclasses import asdict
from pathlib import Path

from naipsd.calibration.following.survey import Survey
from naipsd.storage.plainfiles import read_json, write_json
from naipsd.storage.provenance import Provenance


def write_survey(path: Path, survey: Survey, provenance: Provenance) -> None:
    write_json(path, provenance.record("survey", survey=asdict(survey)))


def read_survey(path: Path) -> Survey:
    return Survey.from_dict(read_json(path, "survey")["survey"])
