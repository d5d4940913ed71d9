"""The recoil energies that one tagger selects, given the sizes of the crystal, the tagger and the target."""

import numpy as np

from naipsd.selection.kinematics import neutron_energy_mev, recoil_energy_kev
from naipsd.settings.sensitivity import Quenching
from naipsd.settings.setup import Beam, Tagger

_SAMPLES = 4096  # a choice
_PRIMES = (2, 3, 5, 7, 11, 13)  # one for each coordinate that is sampled
_MIN_RECOIL_KEV = 1e-6  # keeps logarithms finite


def _uniform_sample() -> np.ndarray:
    """Return points of the unit cube, as (coordinates, points), from Richtmyer's quasi-random sequence."""
    return np.outer(np.sqrt(_PRIMES), np.arange(1, _SAMPLES + 1)) % 1


def _in_disc(
    diameter_mm: float, area_fraction: np.ndarray, turns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    radius_mm = diameter_mm / 2 * np.sqrt(area_fraction)
    return radius_mm * np.cos(2 * np.pi * turns), radius_mm * np.sin(2 * np.pi * turns)


def recoil_energies_kev(tagger: Tagger, beam: Beam, sizes: Quenching, nucleus_u: float) -> np.ndarray:
    """Return the recoil energies of single scatters in the crystal that reach the tagger's face.

    They are a quasi-Monte Carlo sample (docs/quenching-method.md, equation 1). It is empty if the protons
    are too slow to make neutrons.
    """
    crystal_area, crystal_turns, crystal_height, face_area, face_turns, target_depth = _uniform_sample()

    # Points are rows of (along the beam, sideways, up), in mm from the crystal's centre.
    along_mm, sideways_mm = _in_disc(sizes.crystal_size_mm, crystal_area, crystal_turns)
    up_mm = sizes.crystal_size_mm * (crystal_height - 0.5)
    in_crystal = np.stack([along_mm, sideways_mm, up_mm], axis=1)

    angle_rad = np.radians(tagger.angle_deg)
    to_tagger = np.array([np.cos(angle_rad), np.sin(angle_rad), 0])
    across_face = np.array([-np.sin(angle_rad), np.cos(angle_rad), 0])
    across_mm, face_up_mm = _in_disc(sizes.tagger_diameter_mm, face_area, face_turns)
    on_face = (
        tagger.distance_mm * to_tagger + np.outer(across_mm, across_face) + np.outer(face_up_mm, [0, 0, 1])
    )

    target = np.array([-beam.target_distance_mm, 0, 0])
    incoming = in_crystal - target
    outgoing = on_face - in_crystal
    lengths = np.linalg.norm(incoming, axis=1) * np.linalg.norm(outgoing, axis=1)
    cosine = (incoming * outgoing).sum(axis=1) / lengths
    scattering_deg = np.degrees(np.arccos(np.clip(cosine, -1, 1)))

    proton_mev = beam.proton_energy_mev - sizes.target_loss_kev / 1000 * target_depth
    recoil_kev = recoil_energy_kev(neutron_energy_mev(proton_mev), scattering_deg, nucleus_u)
    return np.maximum(recoil_kev[np.isfinite(recoil_kev)], _MIN_RECOIL_KEV)
