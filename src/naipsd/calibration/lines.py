"""The photons of the calibration sources, and the light that NaI:Tl gives for them."""

from dataclasses import dataclass
from functools import cache
from typing import TypeVar

import numpy as np
import yaml

from naipsd.core.bundled import resource_path

Energies = TypeVar("Energies", float, np.ndarray)


@dataclass(frozen=True)
class SourceLines:
    energies_kev: np.ndarray
    per_100_decays: np.ndarray
    peaks_kev: tuple[float, ...]  # the lines that are fitted; the first is in every spectrum


@cache
def source_lines(source: str) -> SourceLines:
    """Of a source named as `canonical_source` names it."""
    entry = yaml.safe_load(resource_path("source_lines.yaml").read_text(encoding="utf-8"))[source]
    energies_kev, per_100_decays = np.array(entry["lines"], float).T
    return SourceLines(energies_kev, per_100_decays, tuple(entry["peaks"]))


@cache
def _light_curve() -> np.ndarray:
    table = yaml.safe_load(resource_path("non_proportionality.yaml").read_text(encoding="utf-8"))
    return np.array(table["points"], float).T


def relative_light(energy_kev: np.ndarray | float) -> np.ndarray:
    """Light per keV for a fully absorbed photon, relative to that at 662 keV."""
    energies_kev, light = _light_curve()
    return np.asarray(np.interp(energy_kev, energies_kev, light))


def convert_anchor(energy_kev: Energies, from_anchor_kev: float, to_anchor_kev: float) -> Energies:
    """What an energy read on one scale reads on another, by the table of NaI:Tl's light per keV.

    `convert_anchor(e, e, anchor)` is what a gamma ray of `e` keV reads.
    """
    return energy_kev * float(relative_light(from_anchor_kev) / relative_light(to_anchor_kev))
