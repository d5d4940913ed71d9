"""From recoils to the counts that a kg of NaI records, before any cut."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from naipsd.calibration.photoelectron.counting import charge_probabilities
from naipsd.quenching.curves import QuenchingCurve
from naipsd.sensitivity.rates import NUCLEI, mass_fraction, rate_per_cm2
from naipsd.settings.sensitivity import Halo

# The indices of the first axis of `Signals.per_kg_day`.
MEAN = 0
AMPLITUDE = 1


class _Resolution(NamedTuple):
    """A Gaussian whose width in keV is `stochastic` √E + `linear` E."""

    stochastic: float
    linear: float


# Second-hand: DAMA's is from Andreea-G/Codds_DarkMatter, and COSINE-100's from mjzurowski/sgm.
_PUBLISHED_RESOLUTIONS = {"dama": _Resolution(0.448, 0.0091), "cosine100": _Resolution(0.3171, 0.008189)}
# The grid of the integral over the recoil energy, a choice.
_RECOIL_EDGES_KEV = np.geomspace(0.005, 3000, 1500)
_RECOIL_KEV = np.sqrt(_RECOIL_EDGES_KEV[:-1] * _RECOIL_EDGES_KEV[1:])


@dataclass(frozen=True)
class Counting:
    """A resolution that comes from the number of photoelectrons."""

    pe_per_kev: float
    charge_spread: float


def response_matrix(light_kev: np.ndarray, edges_kev: np.ndarray, resolution: Counting | str) -> np.ndarray:
    """Return the probability that an event of each mean light is seen in each bin, as (lights, bins)."""
    if isinstance(resolution, Counting):
        pe_per_kev = resolution.pe_per_kev
        return charge_probabilities(pe_per_kev * light_kev, pe_per_kev * edges_kev, resolution.charge_spread)
    published = _PUBLISHED_RESOLUTIONS[resolution]
    sigma_kev = published.stochastic * np.sqrt(light_kev) + published.linear * light_kev
    # The probability above each edge keeps its digits in the upper tail, on which light WIMPs rest.
    above_edge = ndtr((light_kev[:, None] - edges_kev) / sigma_kev[:, None])
    return -np.diff(above_edge)


def _recoils_per_kg_day(nucleus: str, kinds: Sequence[tuple[float, str]], halo: Halo) -> np.ndarray:
    """Return the recoils of one element in a kg of NaI, as (MEAN or AMPLITUDE, kinds, recoil energies)."""
    rates = np.empty((2, len(kinds), len(_RECOIL_KEV)))
    for kind, (mass_gev, interaction) in enumerate(kinds):
        arguments = nucleus, _RECOIL_KEV, np.array(mass_gev), interaction, halo
        rates[MEAN, kind] = rate_per_cm2(*arguments, modulation=False)
        rates[AMPLITUDE, kind] = rate_per_cm2(*arguments, modulation=True)
    return mass_fraction(nucleus) * np.diff(_RECOIL_EDGES_KEV) * rates


class Signals:
    """The recoils of WIMPs of several kinds, each a mass and an interaction, for a cross section of 1 cm²."""

    def __init__(
        self, kinds: Sequence[tuple[float, str]], halo: Halo, quenching: dict[str, QuenchingCurve]
    ) -> None:
        self.kinds = list(kinds)
        self._light_kev = {nucleus: quenching[nucleus].light_kev(_RECOIL_KEV) for nucleus in NUCLEI}
        self._recoils = {nucleus: _recoils_per_kg_day(nucleus, kinds, halo) for nucleus in NUCLEI}

    def per_kg_day(self, edges_kev: np.ndarray, resolution: Counting | str) -> dict[str, np.ndarray]:
        """Return each nucleus's counts, as (MEAN or AMPLITUDE of the modulation, kinds, bins).

        This is the integral in docs/sensitivity-method.md, equation 6.
        """
        return {
            nucleus: recoils @ response_matrix(self._light_kev[nucleus], edges_kev, resolution)
            for nucleus, recoils in self._recoils.items()
        }
