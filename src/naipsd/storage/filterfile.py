"""The noise filter, with each selected event's held-out score. It is empty if there were too few events."""

from pathlib import Path

import numpy as np

from naipsd.search.noise_filter import NoiseFilter
from naipsd.storage.plainfiles import grouped, open_arrays, write_arrays
from naipsd.storage.provenance import Provenance


def write_filter(
    path: Path, noise_filter: NoiseFilter | None, scores: np.ndarray, provenance: Provenance
) -> None:
    arrays = {}
    if noise_filter:
        arrays = grouped("state", noise_filter.save())
        arrays["noise_score"] = scores
    write_arrays(path, arrays, provenance.record("filter"))


def read_filter(path: Path) -> tuple[NoiseFilter | None, np.ndarray]:
    with open_arrays(path, "filter") as stored:
        state = stored.group("state")
        if not state:
            return None, np.zeros(0)
        return NoiseFilter.load(state), stored["noise_score"]
