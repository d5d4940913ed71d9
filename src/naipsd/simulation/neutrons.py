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

# From Spinks et al.
_CRYSTAL_RADIUS_MM = 20.0
_CRYSTAL_HEIGHT_MM = 40.0
_TAGGER_RADIUS_MM = 19.0
_TAGGER_LENGTH_MM = 150.0
_IODINE_LEVEL_KEV = 57.6

_BERYLLIUM_LEVEL_MEV = 0.429  # the first excited level of Be-7, which gives the slower group of neutrons

# The remaining numbers are choices.
_TARGET_LOSS_MEV = 0.05
_SLOW_GROUP_FRACTION = 0.07
_TAGGER_FREE_PATH_MM = 45.0
_IODINE_FRACTION = 0.3  # of the elastic scatters
_DOUBLE_SCATTER_FRACTION = 0.15
_MAX_INELASTIC_LOSS = 0.9  # of its energy, so that a neutron below the level still reaches the tagger
_BEAM_AXIS = np.array([0.0, 0.0, 1.0])  # the crystal's axis is y, and the taggers stand in the x-z plane


@dataclass(frozen=True)
class Scatters:
    """Times count from the bunch's arrival at the target."""

    light_kev: np.ndarray
    crystal_ns: np.ndarray
    tagger_ns: np.ndarray
    outgoing_mev: np.ndarray


def _power_law(recoil_kev: np.ndarray, low: tuple[float, float], high: tuple[float, float]) -> np.ndarray:
    """Return the power law through two points, each a recoil energy in keV and a quenching factor."""
    low_kev, low_factor = low
    high_kev, high_factor = high
    exponent = np.log(high_factor / low_factor) / np.log(high_kev / low_kev)
    return low_factor * (np.maximum(recoil_kev, 0) / low_kev) ** exponent


def quenching_factor(recoil_kev: np.ndarray, nucleus_u: np.ndarray | float) -> np.ndarray:
    """Return power laws through the ends of the ranges in Joo et al., arXiv:1809.10310."""
    sodium = _power_law(recoil_kev, low=(9, 0.10), high=(152, 0.23))
    iodine = _power_law(recoil_kev, low=(19, 0.04), high=(75, 0.06))
    return np.where(nucleus_u == SODIUM_U, sodium, iodine)


def _in_disc(radius_mm: float, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    from_centre_mm = radius_mm * np.sqrt(rng.random(count))
    angle_rad = rng.uniform(0, 2 * np.pi, count)
    return from_centre_mm * np.cos(angle_rad), from_centre_mm * np.sin(angle_rad)


def _in_crystal(count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw points as rows of (x, y, z), in mm from the crystal's centre."""
    x_mm, z_mm = _in_disc(_CRYSTAL_RADIUS_MM, count, rng)
    y_mm = _CRYSTAL_HEIGHT_MM * (rng.random(count) - 0.5)
    return np.stack([x_mm, y_mm, z_mm], axis=1)


def _in_tagger(angle_deg: np.ndarray, distance_mm: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw a point in each tagger. It points at the crystal, and its distance is that of its front face."""
    count = len(angle_deg)
    # The depth is exponential, and cut off at the tagger's length.
    interaction_probability = -np.expm1(-_TAGGER_LENGTH_MM / _TAGGER_FREE_PATH_MM)
    depth_mm = -_TAGGER_FREE_PATH_MM * np.log1p(-interaction_probability * rng.random(count))
    along_mm = distance_mm + depth_mm
    across_mm, y_mm = _in_disc(_TAGGER_RADIUS_MM, count, rng)

    angle_rad = np.radians(angle_deg)
    x_mm = along_mm * np.sin(angle_rad) + across_mm * np.cos(angle_rad)
    z_mm = along_mm * np.cos(angle_rad) - across_mm * np.sin(angle_rad)
    return np.stack([x_mm, y_mm, z_mm], axis=1)


def _angle_between_deg(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    cross = np.linalg.norm(np.cross(first, second), axis=1)
    dot = (first * second).sum(axis=1)
    return np.degrees(np.arctan2(cross, dot))


def _from_target_mev(beam: Beam, angle_deg: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    count = len(angle_deg)
    proton_mev = beam.proton_energy_mev - rng.uniform(0, _TARGET_LOSS_MEV, count)
    fast_mev = neutron_energy_mev(proton_mev, angle_deg)
    # Near the threshold a slowed proton makes no neutron, so one of the full energy stands in.
    fast_mev = np.where(np.isnan(fast_mev), neutron_energy_mev(beam.proton_energy_mev), fast_mev)
    slow_mev = neutron_energy_mev(proton_mev, angle_deg, _BERYLLIUM_LEVEL_MEV)
    is_slow = (rng.random(count) < _SLOW_GROUP_FRACTION) & ~np.isnan(slow_mev)
    return np.where(is_slow, slow_mev, fast_mev)


def scatter_neutrons(
    beam: Beam,
    angle_deg: np.ndarray,
    distance_mm: np.ndarray,
    inelastic: np.ndarray,
    rng: np.random.Generator,
) -> Scatters:
    """Scatter one neutron into each of the given tagger positions."""
    count = len(angle_deg)
    in_crystal = _in_crystal(count, rng)
    incoming = in_crystal + beam.target_distance_mm * _BEAM_AXIS
    outgoing = _in_tagger(angle_deg, distance_mm, rng) - in_crystal
    energy_mev = _from_target_mev(beam, _angle_between_deg(incoming, _BEAM_AXIS), rng)
    crystal_ns = neutron_flight_ns(energy_mev, np.linalg.norm(incoming, axis=1))

    level_mev = np.minimum(inelastic * _IODINE_LEVEL_KEV / 1000, _MAX_INELASTIC_LOSS * energy_mev)
    energy_mev = energy_mev - level_mev
    light_kev = inelastic * _IODINE_LEVEL_KEV * relative_light(_IODINE_LEVEL_KEV)

    # A neutron that scatters twice goes off in any direction first. For the others that angle is zero.
    scatters_twice = rng.random((count, 1)) < _DOUBLE_SCATTER_FRACTION
    between = np.where(scatters_twice, rng.standard_normal((count, 3)), incoming)
    for before, after in ((incoming, between), (between, outgoing)):
        off_iodine = inelastic | (rng.random(count) < _IODINE_FRACTION)
        nucleus_u = np.where(off_iodine, IODINE_U, SODIUM_U)
        remaining_mev = scattered_energy_mev(energy_mev, _angle_between_deg(before, after), nucleus_u)
        recoil_kev = 1000 * (energy_mev - remaining_mev)
        light_kev = light_kev + np.maximum(recoil_kev, 0) * quenching_factor(recoil_kev, nucleus_u)
        energy_mev = remaining_mev
    tagger_ns = crystal_ns + neutron_flight_ns(energy_mev, np.linalg.norm(outgoing, axis=1))
    return Scatters(light_kev, crystal_ns, tagger_ns, energy_mev)
