"""Neutrons from the target, through the crystal, into a tagger."""

from dataclasses import dataclass

import numpy as np

from naipsd.calibration.energy_scale.lines import relative_light
from naipsd.selection.kinematics import (
    IODINE_U,
    SODIUM_U,
    neutron_energy_mev,
    neutron_flight_ns,
    scattered_energy_mev,
)
from naipsd.settings.setup import Beam

# The paper's figures.
_CRYSTAL_RADIUS_MM, _CRYSTAL_HEIGHT_MM = 20.0, 40.0
_TAGGER_RADIUS_MM, _TAGGER_LENGTH_MM = 19.0, 150.0
_IODINE_LEVEL_KEV = 57.6
# Our own.
_TARGET_LOSS_MEV = 0.05
_BERYLLIUM_LEVEL_MEV, _SECOND_GROUP_SHARE = 0.429, 0.07
_TAGGER_FREE_PATH_MM = 45.0
_IODINE_SHARE = 0.3
_DOUBLE_SCATTER_SHARE = 0.15
_BEAM_AXIS = np.array([0.0, 0.0, 1.0])  # the crystal's axis is y, and the taggers stand in the x-z plane


@dataclass(frozen=True)
class Scatters:
    """Times count from the bunch's arrival at the target."""

    light_kev: np.ndarray
    crystal_ns: np.ndarray
    tagger_ns: np.ndarray
    outgoing_mev: np.ndarray


def quenching_factor(recoil_kev: np.ndarray, nucleus_u: np.ndarray | float) -> np.ndarray:
    """Power laws through the ends of the ranges in Joo et al., arXiv:1809.10310."""

    def through(low_kev: float, low: float, high_kev: float, high: float) -> np.ndarray:
        return low * (np.maximum(recoil_kev, 0) / low_kev) ** (
            np.log(high / low) / np.log(high_kev / low_kev)
        )

    return np.where(nucleus_u == SODIUM_U, through(9, 0.10, 152, 0.23), through(19, 0.04, 75, 0.06))


def _in_disc(radius_mm: float, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    radius, turn = radius_mm * np.sqrt(rng.random(count)), rng.uniform(0, 2 * np.pi, count)
    return radius * np.cos(turn), radius * np.sin(turn)


def _in_tagger(angle_deg: np.ndarray, distance_mm: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A tagger points at the crystal, and its distance is that of its front face."""
    count = len(angle_deg)
    interacts = -np.expm1(-_TAGGER_LENGTH_MM / _TAGGER_FREE_PATH_MM)
    along = distance_mm - _TAGGER_FREE_PATH_MM * np.log1p(-interacts * rng.random(count))
    across, up = _in_disc(_TAGGER_RADIUS_MM, count, rng)
    sine, cosine = np.sin(np.radians(angle_deg)), np.cos(np.radians(angle_deg))
    return np.stack([along * sine + across * cosine, up, along * cosine - across * sine], axis=1)


def _angle_deg(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.degrees(
        np.arctan2(np.linalg.norm(np.cross(first, second), axis=1), (first * second).sum(axis=1))
    )


def _from_target_mev(beam: Beam, angle_deg: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    count = len(angle_deg)
    proton_mev = beam.proton_energy_mev - rng.uniform(0, _TARGET_LOSS_MEV, count)
    ground = neutron_energy_mev(proton_mev, angle_deg)
    # Near the threshold, the slowed protons make no neutrons.
    ground = np.where(np.isnan(ground), neutron_energy_mev(beam.proton_energy_mev), ground)
    excited = neutron_energy_mev(proton_mev, angle_deg, _BERYLLIUM_LEVEL_MEV)
    return np.where((rng.random(count) < _SECOND_GROUP_SHARE) & ~np.isnan(excited), excited, ground)


def scatter_neutrons(
    beam: Beam,
    angle_deg: np.ndarray,
    distance_mm: np.ndarray,
    inelastic: np.ndarray,
    rng: np.random.Generator,
) -> Scatters:
    """One neutron into each of the given tagger positions."""
    count = len(angle_deg)
    x_mm, z_mm = _in_disc(_CRYSTAL_RADIUS_MM, count, rng)
    in_crystal = np.stack([x_mm, _CRYSTAL_HEIGHT_MM * (rng.random(count) - 0.5), z_mm], axis=1)
    incoming = in_crystal + beam.target_distance_mm * _BEAM_AXIS
    outgoing = _in_tagger(angle_deg, distance_mm, rng) - in_crystal
    energy_mev = _from_target_mev(beam, _angle_deg(incoming, _BEAM_AXIS), rng)
    crystal_ns = neutron_flight_ns(energy_mev, np.linalg.norm(incoming, axis=1))

    level_mev = np.minimum(inelastic * _IODINE_LEVEL_KEV / 1000, 0.9 * energy_mev)
    energy_mev = energy_mev - level_mev
    light_kev = inelastic * _IODINE_LEVEL_KEV * relative_light(_IODINE_LEVEL_KEV)
    # A neutron that scatters twice goes off in any direction first; for the others that step is a null one.
    twice = rng.random((count, 1)) < _DOUBLE_SCATTER_SHARE
    between = np.where(twice, rng.standard_normal((count, 3)), incoming)
    for before, after in ((incoming, between), (between, outgoing)):
        nucleus_u = np.where(inelastic | (rng.random(count) < _IODINE_SHARE), IODINE_U, SODIUM_U)
        left_mev = scattered_energy_mev(energy_mev, _angle_deg(before, after), nucleus_u)
        recoil_kev = 1000 * (energy_mev - left_mev)
        light_kev = light_kev + np.maximum(recoil_kev, 0) * quenching_factor(recoil_kev, nucleus_u)
        energy_mev = left_mev
    tagger_ns = crystal_ns + neutron_flight_ns(energy_mev, np.linalg.norm(outgoing, axis=1))
    return Scatters(light_kev, crystal_ns, tagger_ns, energy_mev)
