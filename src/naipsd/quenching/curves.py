"""Quenching factors against recoil energy, and the published ones."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import yaml

from naipsd.calibration.energy_scale.lines import convert_anchor
from naipsd.core.bundled import resource_path


@dataclass(frozen=True)
class QuenchingCurve:
    title: str
    recoil_kev: np.ndarray  # rising
    factor: np.ndarray
    smooth: bool = False  # a curve, not measurements

    @classmethod
    def through(cls, title: str, recoil_kev: np.ndarray, factor: np.ndarray) -> "QuenchingCurve":
        """Take points in any order. Those at one energy, as from taggers at one angle, are averaged."""
        energies_kev, group = np.unique(recoil_kev, return_inverse=True)
        mean_factor = np.bincount(group, factor) / np.bincount(group)
        return cls(title, energies_kev, mean_factor)

    def light_kev(self, recoil_kev: np.ndarray) -> np.ndarray:
        """Return the mean light. The factor follows power laws between the points, and is constant beyond."""
        log_factor = np.interp(np.log(recoil_kev), np.log(self.recoil_kev), np.log(self.factor))
        return recoil_kev * np.exp(log_factor)


@cache
def _published() -> dict[str, Any]:
    return dict(yaml.safe_load(resource_path("quenching.yaml").read_text(encoding="utf-8")))


def published_quenching(nucleus: str, anchor_kev: float) -> dict[str, QuenchingCurve]:
    """Return the published curves of this nucleus by name, on the scale of this anchor."""
    curves = {}
    for name, entry in _published()["sets"].items():
        if nucleus in entry:
            recoil_kev, factor = np.array(entry[nucleus], float).T
            factor = convert_anchor(factor, _published()["anchor_kev"], anchor_kev)
            curves[name] = QuenchingCurve(entry["title"], recoil_kev, factor, entry.get("curve", False))
    return curves
