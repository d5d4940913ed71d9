"""How much light gamma rays leave in the crystal: the calibration sources and the continua of a beam run.

Energies of light are electron-equivalent, on the scale where 662 keV is proportional. The efficiencies are
rough figures of our own for a 40 mm crystal; photons are not transported.
"""

import numpy as np

from naipsd.calibration.energy_scale.lines import relative_light, source_lines

_ELECTRON_KEV = 510.999
_IODINE_K_EDGE_KEV, _IODINE_K_ALPHA_KEV = 33.17, 28.6
_ESCAPE_AT_EDGE = 0.25
_GRID_KEV = (20, 60, 100, 200, 300, 400, 662)
_INTERACTS = (0.5, 0.95, 1.0, 0.95, 0.82, 0.72, 0.6)
_FULLY_ABSORBED = (1.0, 1.0, 0.97, 0.85, 0.65, 0.52, 0.33)
_BACKSCATTERED = (0.0, 0.0, 0.0, 0.04, 0.06, 0.07, 0.08)
_ROOM_BACKGROUND = 0.02


def draw_tabulated(grid: np.ndarray, density: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    cumulative = np.concatenate([[0], np.cumsum((density[1:] + density[:-1]) * np.diff(grid))])
    return np.interp(rng.uniform(0, cumulative[-1], count), cumulative, grid)


def _scattered_kev(energy_kev: np.ndarray | float, cosine: np.ndarray) -> np.ndarray:
    return energy_kev / (1 + energy_kev / _ELECTRON_KEV * (1 - cosine))


def compton_electron_kev(energy_kev: float, count: int, rng: np.random.Generator) -> np.ndarray:
    """From the Klein-Nishina cross-section."""
    cosine = np.linspace(-1, 1, 400)
    kept = _scattered_kev(energy_kev, cosine) / energy_kev
    density = kept**2 * (kept + 1 / kept - 1 + cosine**2)
    return energy_kev - _scattered_kev(energy_kev, draw_tabulated(cosine, density, count, rng))


def background_light_kev(count: int, rng: np.random.Generator) -> np.ndarray:
    return rng.exponential(90.0, count)


def prompt_light_kev(count: int, rng: np.random.Generator) -> np.ndarray:
    """Rises through 2-40 keV as the paper's electron recoils do, and then falls away."""
    grid = np.linspace(0, 500, 1001)
    density = (1 + np.minimum(grid, 45) / 50) * np.exp(-np.maximum(grid - 45, 0) / 8)
    return draw_tabulated(grid, density + 0.03 * np.exp(-grid / 150), count, rng)


def source_light_kev(source: str, count: int, rng: np.random.Generator) -> np.ndarray:
    lines = source_lines(source)
    weight = lines.per_100_decays * np.interp(lines.energies_kev, _GRID_KEV, _INTERACTS)
    photon_kev = rng.choice(lines.energies_kev, count, p=weight / weight.sum())

    def happens(probabilities: tuple[float, ...]) -> np.ndarray:
        return rng.random(count) < np.interp(photon_kev, _GRID_KEV, probabilities)

    backscattered = happens(_BACKSCATTERED)
    compton = ~backscattered & ~happens(_FULLY_ABSORBED)
    escape_chance = _ESCAPE_AT_EDGE * (_IODINE_K_EDGE_KEV / photon_kev) ** 1.5
    escapes = (photon_kev > _IODINE_K_EDGE_KEV) & (rng.random(count) < escape_chance)
    deposit_kev = np.where(
        backscattered,
        _scattered_kev(photon_kev, rng.uniform(-1, -0.4, count)),
        photon_kev - escapes * _IODINE_K_ALPHA_KEV,
    )
    for line_kev in lines.energies_kev:
        of_line = compton & (photon_kev == line_kev)
        deposit_kev[of_line] = compton_electron_kev(line_kev, int(of_line.sum()), rng)
    from_room = rng.random(count) < _ROOM_BACKGROUND
    return np.where(from_room, background_light_kev(count, rng), deposit_kev * relative_light(deposit_kev))
