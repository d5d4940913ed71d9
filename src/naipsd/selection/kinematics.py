"""Neutrons from Li-7(p,n)Be-7, the recoils that they make and the time that they take.

Masses are from AME2020 and CODATA 2022. Energies are kinetic and angles are in the laboratory. Every
function takes numbers or arrays.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

LIGHT_MM_PER_NS = 299.792458
MEV_PER_U = 931.49410372
NEUTRON_U = 1.00866491606
SODIUM_U = 22.989769282
IODINE_U = 126.904473
_ELECTRON_U = 0.00054857991
# Nuclear masses: the atom's, less its electrons.
_PROTON_U = 1.0078250319 - _ELECTRON_U
_LITHIUM_U = 7.016003434 - 3 * _ELECTRON_U
_BERYLLIUM_U = 7.01692871 - 4 * _ELECTRON_U


class Delays(NamedTuple):
    """How much later than a gamma ray on the same path a neutron arrives."""

    crystal_ns: float
    tagger_ns: float


def neutron_energy_mev(
    proton_energy_mev: ArrayLike, angle_deg: ArrayLike = 0.0, excitation_mev: float = 0.0
) -> np.ndarray:
    """Relativistic, for Be-7 left with `excitation_mev`. NaN where the reaction cannot happen."""
    proton, lithium, neutron = (mass * MEV_PER_U for mass in (_PROTON_U, _LITHIUM_U, NEUTRON_U))
    beryllium = _BERYLLIUM_U * MEV_PER_U + excitation_mev
    kinetic = np.asarray(proton_energy_mev, float)
    total = kinetic + proton + lithium
    along = np.sqrt(kinetic * (kinetic + 2 * proton)) * np.cos(np.radians(angle_deg))
    # Four-momentum is conserved when total * E - along * p of the neutron equals this.
    product = ((proton + lithium) ** 2 + 2 * lithium * kinetic + neutron**2 - beryllium**2) / 2
    across = total**2 - along**2
    with np.errstate(invalid="ignore"):
        momentum = (product * along + total * np.sqrt(product**2 - neutron**2 * across)) / across
    return np.where(momentum >= 0, np.hypot(momentum, neutron) - neutron, np.nan)[()]


def neutron_speed_mm_per_ns(energy_mev: ArrayLike) -> np.ndarray:
    excess = np.asarray(energy_mev, float) / (NEUTRON_U * MEV_PER_U)
    return LIGHT_MM_PER_NS * np.sqrt(excess * (excess + 2)) / (1 + excess)


def scattered_energy_mev(
    energy_mev: ArrayLike, angle_deg: ArrayLike, nucleus_u: ArrayLike = SODIUM_U
) -> np.ndarray:
    """The neutron's energy after scattering elastically through this angle."""
    ratio, angle = np.asarray(nucleus_u) / NEUTRON_U, np.radians(angle_deg)
    kept = (np.cos(angle) + np.sqrt(ratio**2 - np.sin(angle) ** 2)) / (1 + ratio)
    return np.asarray(energy_mev) * kept**2


def recoil_energy_kev(
    energy_mev: ArrayLike, angle_deg: ArrayLike, nucleus_u: ArrayLike = SODIUM_U
) -> np.ndarray:
    """What the nucleus takes in that scatter, before quenching."""
    return 1000 * (np.asarray(energy_mev) - scattered_energy_mev(energy_mev, angle_deg, nucleus_u))


def neutron_flight_ns(energy_mev: ArrayLike, distance_mm: ArrayLike) -> np.ndarray:
    return np.asarray(distance_mm) / neutron_speed_mm_per_ns(energy_mev)


def gamma_flight_ns(distance_mm: ArrayLike) -> np.ndarray:
    return np.asarray(distance_mm) / LIGHT_MM_PER_NS


def neutron_delays(
    proton_energy_mev: float, target_distance_mm: float, angle_deg: float, distance_mm: float
) -> Delays:
    """For a neutron that leaves along the beam and scatters off sodium into a tagger."""
    energy = neutron_energy_mev(proton_energy_mev)
    first = neutron_flight_ns(energy, target_distance_mm) - gamma_flight_ns(target_distance_mm)
    second = neutron_flight_ns(scattered_energy_mev(energy, angle_deg), distance_mm)
    return Delays(float(first), float(first + second - gamma_flight_ns(distance_mm)))
