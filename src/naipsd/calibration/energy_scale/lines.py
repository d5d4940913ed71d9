"""The photons of the calibration sources, and the light that NaI:Tl gives for them."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import yaml

from naipsd.core.bundled import resource_path

Energies = TypeVar("Energies", float, np.ndarray)


@dataclass(frozen=True)
class SourceLines:
    energies_kev: np.ndarray
    per_100_decays: np.ndarray
    peaks_kev: tuple[float, ...]  # the lines that are fitted; the first is the main one


@cache
def _table(path: Path) -> dict[str, Any]:
    return dict(yaml.safe_load(path.read_text(encoding="utf-8")))


@cache
def source_lines(source: str, soft: bool = False) -> SourceLines:
    """Of a source named as `canonical_source` names it; those of a mixture are equally active.

    `soft` adds the L X-rays that only a thin window lets in.
    """
    lines = []
    peaks_kev = []
    for name in source.split("+"):
        entry = _table(resource_path("source_lines.yaml"))[name]
        lines += entry.get("lines", [])
        if soft:
            lines += entry.get("soft_lines", [])
        peaks_kev += entry["peaks"]
    energies_kev, per_100_decays = np.array(lines, float).T
    return SourceLines(energies_kev, per_100_decays, tuple(peaks_kev))


def main_kev(source: str) -> float:
    """The energy of the source's main line."""
    return source_lines(source).peaks_kev[0]


def room_lines() -> dict[str, np.ndarray]:
    """Energies in keV and intensities of each group of lines that needs no source."""
    groups = _table(resource_path("room_lines.yaml"))
    return {name: np.array(lines, float).T for name, lines in groups.items()}


@cache
def _light_curve() -> np.ndarray:
    return np.array(_table(resource_path("non_proportionality.yaml"))["points"], float).T


def relative_light(energy_kev: np.ndarray | float) -> np.ndarray:
    """Light per keV for a fully absorbed photon, relative to that at 662 keV."""
    energies_kev, light = _light_curve()
    return np.asarray(np.interp(energy_kev, energies_kev, light))


def convert_anchor(energy_kev: Energies, from_anchor_kev: float, to_anchor_kev: float) -> Energies:
    """What an energy read on one scale reads on another, by the table of NaI:Tl's light per keV.

    `convert_anchor(e, e, anchor)` is what a gamma ray of `e` keV reads.
    """
    return energy_kev * float(relative_light(from_anchor_kev) / relative_light(to_anchor_kev))
