"""From recoils to the counts that a kg of NaI records, before any cut."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from naipsd.calibration.photoelectron.counting import charge_shares
from naipsd.quenching.curves import QuenchingCurve
from naipsd.sensitivity.rates import NUCLEI, mass_share, rate_per_cm2
from naipsd.settings.sensitivity import Halo

# The width in keV is the first times the root of the energy, plus the second times the energy. Second-hand:
# DAMA's from Andreea-G/Codds_DarkMatter and COSINE-100's from mjzurowski/sgm.
_WIDTHS = {"dama": (0.448, 0.0091), "cosine100": (0.3171, 0.008189)}
_RECOIL_EDGES_KEV = np.geomspace(0.005, 3000, 1500)
_RECOIL_KEV = np.sqrt(_RECOIL_EDGES_KEV[:-1] * _RECOIL_EDGES_KEV[1:])


@dataclass(frozen=True)
class Counting:
    """A resolution that comes from the number of photoelectrons."""

    pe_per_kev: float
    charge_spread: float


def observed_shares(light_kev: np.ndarray, edges_kev: np.ndarray, resolution: Counting | str) -> np.ndarray:
    """(lights, bins): where events of each mean light are seen."""
    if isinstance(resolution, Counting):
        per_kev = resolution.pe_per_kev
        return charge_shares(per_kev * light_kev, per_kev * edges_kev, resolution.charge_spread)
    root, linear = _WIDTHS[resolution]
    width_kev = root * np.sqrt(light_kev) + linear * light_kev
    return -np.diff(ndtr((light_kev[:, None] - edges_kev) / width_kev[:, None]))


class Signals:
    """The recoils of WIMPs of several kinds, each a mass and an interaction, for a cross section of 1 cm²."""

    def __init__(
        self, kinds: Sequence[tuple[float, str]], halo: Halo, quenching: dict[str, QuenchingCurve]
    ) -> None:
        self.kinds = list(kinds)
        self._light_kev = {nucleus: quenching[nucleus].light_kev(_RECOIL_KEV) for nucleus in NUCLEI}
        self._recoils = {}
        for nucleus in NUCLEI:
            rates = [
                [
                    rate_per_cm2(nucleus, _RECOIL_KEV, np.array(mass), name, halo, annual)
                    for mass, name in kinds
                ]
                for annual in (False, True)
            ]
            self._recoils[nucleus] = mass_share(nucleus) * np.diff(_RECOIL_EDGES_KEV) * np.array(rates)

    def per_kg_day(self, edges_kev: np.ndarray, resolution: Counting | str) -> dict[str, np.ndarray]:
        """By nucleus, (2, kinds, bins): the mean counts, and the amplitude of their modulation."""
        return {
            nucleus: recoils @ observed_shares(self._light_kev[nucleus], edges_kev, resolution)
            for nucleus, recoils in self._recoils.items()
        }
