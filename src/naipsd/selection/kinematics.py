"""Neutrons from Li-7(p,n)Be-7, the recoils that they make and the time that they take.

Masses are from AME2020 and CODATA 2022. Energies are kinetic and angles are in the laboratory. Every
function takes numbers or arrays. The equations are those of docs/selection-method.md.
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
    """Return the energy of a neutron that leaves the target at this angle (equation 4).

    The kinematics is relativistic, and leaves Be-7 with `excitation_mev`. The result is NaN where the
    reaction cannot happen.
    """
    # Masses, energies and momenta are all in MeV.
    proton = _PROTON_U * MEV_PER_U
    lithium = _LITHIUM_U * MEV_PER_U
    neutron = NEUTRON_U * MEV_PER_U
    beryllium = _BERYLLIUM_U * MEV_PER_U + excitation_mev
    kinetic = np.asarray(proton_energy_mev, float)
    total_energy = kinetic + proton + lithium
    proton_momentum = np.sqrt(kinetic * (kinetic + 2 * proton))
    along = proton_momentum * np.cos(np.radians(angle_deg))  # its component in the neutron's direction

    # Four-momentum is conserved when total_energy * E - along * p of the neutron equals this invariant.
    invariant = ((proton + lithium) ** 2 + 2 * lithium * kinetic + neutron**2 - beryllium**2) / 2
    denominator = total_energy**2 - along**2
    with np.errstate(invalid="ignore"):
        root = np.sqrt(invariant**2 - neutron**2 * denominator)
    momentum = (invariant * along + total_energy * root) / denominator
    energy_mev = np.where(momentum >= 0, np.hypot(momentum, neutron) - neutron, np.nan)
    return energy_mev[()]  # a number, if numbers were given


def neutron_speed_mm_per_ns(energy_mev: ArrayLike) -> np.ndarray:
    gamma_less_one = np.asarray(energy_mev, float) / (NEUTRON_U * MEV_PER_U)  # gamma is the Lorentz factor
    return LIGHT_MM_PER_NS * np.sqrt(gamma_less_one * (gamma_less_one + 2)) / (1 + gamma_less_one)


def scattered_energy_mev(
    energy_mev: ArrayLike, angle_deg: ArrayLike, nucleus_u: ArrayLike = SODIUM_U
) -> np.ndarray:
    """Return the neutron's energy after it scatters elastically through this angle (equation 5)."""
    mass_ratio = np.asarray(nucleus_u) / NEUTRON_U
    angle_rad = np.radians(angle_deg)
    speed_ratio = (np.cos(angle_rad) + np.sqrt(mass_ratio**2 - np.sin(angle_rad) ** 2)) / (1 + mass_ratio)
    return np.asarray(energy_mev) * speed_ratio**2


def recoil_energy_kev(
    energy_mev: ArrayLike, angle_deg: ArrayLike, nucleus_u: ArrayLike = SODIUM_U
) -> np.ndarray:
    """Return the energy that the nucleus takes in that scatter, before quenching."""
    return 1000 * (np.asarray(energy_mev) - scattered_energy_mev(energy_mev, angle_deg, nucleus_u))


def neutron_flight_ns(energy_mev: ArrayLike, distance_mm: ArrayLike) -> np.ndarray:
    return np.asarray(distance_mm) / neutron_speed_mm_per_ns(energy_mev)


def gamma_flight_ns(distance_mm: ArrayLike) -> np.ndarray:
    return np.asarray(distance_mm) / LIGHT_MM_PER_NS


def neutron_delays(
    proton_energy_mev: float, target_distance_mm: float, angle_deg: float, distance_mm: float
) -> Delays:
    """Return the delays of a neutron that leaves along the beam and scatters off sodium (equation 6)."""
    incoming_mev = neutron_energy_mev(proton_energy_mev)
    outgoing_mev = scattered_energy_mev(incoming_mev, angle_deg)
    crystal_ns = neutron_flight_ns(incoming_mev, target_distance_mm) - gamma_flight_ns(target_distance_mm)
    tagger_ns = crystal_ns + neutron_flight_ns(outgoing_mev, distance_mm) - gamma_flight_ns(distance_mm)
    return Delays(float(crystal_ns), float(tagger_ns))
