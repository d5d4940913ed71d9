"""The noise filter, with each selected event's held-out score. It is empty if there were too few events."""

from pathlib import Path

import numpy as np

from naipsd.search.noise_filter import NoiseFilter
from naipsd.storage.plainfiles import grouped, open_arrays, write_arrays
from naipsd.storage.provenance import Provenance


def write_filter(
    path: Path, noise_filter: NoiseFilter | None, scores: np.ndarray, provenance: Provenance
) -> None:
    arrays = grouped("state", noise_filter.save()) | {"noise_score": scores} if noise_filter else {}
    write_arrays(path, arrays, provenance.record("filter"))


def read_filter(path: Path) -> tuple[NoiseFilter | None, np.ndarray]:
    with open_arrays(path, "filter") as stored:
        state = stored.group("state")
        return (NoiseFilter.load(state), stored["noise_score"]) if state else (None, np.zeros(0))
