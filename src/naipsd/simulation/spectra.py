"""How much light gamma rays leave in the crystal: the calibration sources and the continua of a beam run.

Energies of light are electron-equivalent, on the scale where 662 keV is proportional. The efficiencies are
rough choices for a 40 mm crystal; photons are not transported.
"""

import numpy as np

from naipsd.calibration.energy_scale.lines import relative_light, source_lines

_ELECTRON_KEV = 510.999  # CODATA
_IODINE_K_EDGE_KEV = 33.17
_IODINE_K_ALPHA_KEV = 28.6

# The remaining numbers are choices.
_ESCAPE_PROBABILITY_AT_EDGE = 0.25
_ESCAPE_POWER = 1.5  # of its fall with the energy
# Three probabilities for a photon of each of these energies.
_GRID_KEV = (20, 60, 100, 200, 300, 400, 662)
_INTERACTS = (0.5, 0.95, 1.0, 0.95, 0.82, 0.72, 0.6)
_FULLY_ABSORBED = (1.0, 1.0, 0.97, 0.85, 0.65, 0.52, 0.33)
_BACKSCATTERED = (0.0, 0.0, 0.0, 0.04, 0.06, 0.07, 0.08)
_BACKSCATTER_COSINES = (-1, -0.4)
_ROOM_BACKGROUND_FRACTION = 0.02
_BACKGROUND_MEAN_KEV = 90.0
# The spectrum of prompt gamma rays rises in a line to a peak and falls steeply, on top of a faint tail.
_PROMPT_PEAK_KEV = 45
_PROMPT_DOUBLING_KEV = 50
_PROMPT_FALL_KEV = 8
_PROMPT_TAIL_HEIGHT = 0.03
_PROMPT_TAIL_KEV = 150


def draw_tabulated(grid: np.ndarray, density: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw from a density of any normalisation, by inverse transform sampling."""
    trapezoids = (density[1:] + density[:-1]) * np.diff(grid)
    cumulative = np.concatenate([[0], np.cumsum(trapezoids)])
    return np.interp(rng.uniform(0, cumulative[-1], count), cumulative, grid)


def _scattered_kev(energy_kev: np.ndarray | float, cosine: np.ndarray) -> np.ndarray:
    """Return a photon's energy after a Compton scatter."""
    return energy_kev / (1 + energy_kev / _ELECTRON_KEV * (1 - cosine))


def compton_electron_kev(energy_kev: float, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw the energies of Compton electrons from the Klein-Nishina cross section."""
    cosine = np.linspace(-1, 1, 400)
    energy_ratio = _scattered_kev(energy_kev, cosine) / energy_kev
    density = energy_ratio**2 * (energy_ratio + 1 / energy_ratio - 1 + cosine**2)
    return energy_kev - _scattered_kev(energy_kev, draw_tabulated(cosine, density, count, rng))


def background_light_kev(count: int, rng: np.random.Generator) -> np.ndarray:
    return rng.exponential(_BACKGROUND_MEAN_KEV, count)


def prompt_light_kev(count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw from a spectrum that rises from 2 to 40 keV, as the paper's electron recoils do."""
    grid_kev = np.linspace(0, 500, 1001)
    rise = 1 + np.minimum(grid_kev, _PROMPT_PEAK_KEV) / _PROMPT_DOUBLING_KEV
    fall = np.exp(-np.maximum(grid_kev - _PROMPT_PEAK_KEV, 0) / _PROMPT_FALL_KEV)
    tail = _PROMPT_TAIL_HEIGHT * np.exp(-grid_kev / _PROMPT_TAIL_KEV)
    return draw_tabulated(grid_kev, rise * fall + tail, count, rng)


def source_light_kev(source: str, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw a source's spectrum: its photopeaks, with escape peaks, Compton continua and backscatter."""
    lines = source_lines(source)
    weight = lines.per_100_decays * np.interp(lines.energies_kev, _GRID_KEV, _INTERACTS)
    photon_kev = rng.choice(lines.energies_kev, count, p=weight / weight.sum())

    is_backscattered = rng.random(count) < np.interp(photon_kev, _GRID_KEV, _BACKSCATTERED)
    is_absorbed = rng.random(count) < np.interp(photon_kev, _GRID_KEV, _FULLY_ABSORBED)
    is_compton = ~is_backscattered & ~is_absorbed
    escape_probability = _ESCAPE_PROBABILITY_AT_EDGE * (_IODINE_K_EDGE_KEV / photon_kev) ** _ESCAPE_POWER
    xray_escapes = (photon_kev > _IODINE_K_EDGE_KEV) & (rng.random(count) < escape_probability)

    backscattered_kev = _scattered_kev(photon_kev, rng.uniform(*_BACKSCATTER_COSINES, count))
    absorbed_kev = photon_kev - xray_escapes * _IODINE_K_ALPHA_KEV
    deposit_kev = np.where(is_backscattered, backscattered_kev, absorbed_kev)
    for line_kev in lines.energies_kev:
        of_line = is_compton & (photon_kev == line_kev)
        deposit_kev[of_line] = compton_electron_kev(line_kev, int(of_line.sum()), rng)

    from_room = rng.random(count) < _ROOM_BACKGROUND_FRACTION
    return np.where(from_room, background_light_kev(count, rng), deposit_kev * relative_light(deposit_kev))
