"""What a source, or the room, leaves in a crystal: photopeaks, escape, Compton continua and backscatter.

The figures are rough, and of our own making. A real detector need only lie somewhere among the crystals and
absorbers here, since any mixture of them is allowed.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from naipsd.calibration.energy_scale.lines import relative_light, room_lines, source_lines

_ELECTRON_KEV = 511.0
_IODINE_K_EDGE_KEV, IODINE_K_ALPHA_KEV = 33.17, 28.6
_LEAD_K_EDGE_KEV, _LEAD_K_ALPHA_KEV = 88.0, 76.0
# Usual areas, over the photopeak's.
_ESCAPE_AT_EDGE, _BACKSCATTER, _LEAD_X_RAYS = 0.3, 0.06, 0.02
_LOW_TAIL, _HIGH_TAIL, _PILED_UP = 0.04, 0.006, 0.002
_ROOM_SCATTERED = 1.0  # at least, over the photons that come straight
_GRID_KEV = (60, 120, 200, 350, 660, 1300, 2600)
# The share of photons that interact, and of those that are fully absorbed; last, how high the continuum
# stands between Compton edge and photopeak, against its mean below the edge.
_THIN = (1, 0.7, 0.35, 0.18, 0.11, 0.08, 0.06), (0.95, 0.88, 0.68, 0.34, 0.11, 0.04, 0.015), 0.02
_THICK = (1, 1, 1, 1, 0.95, 0.9, 0.85), (1, 0.98, 0.96, 0.92, 0.8, 0.62, 0.5), 0.15
# The energies of which each absorber passes 1/e: none, a can, steel, and a little lead.
_ABSORBERS_KEV = (0, 16, 45, 110)
_CAN_STOPS_KEV = 21.5
_CELLS_KEV = np.geomspace(6, 2600, 72)
# How far, as logarithms, a feature may stray from its tabulated strength.
_LINE_FREEDOM, _ESCAPE_FREEDOM, _SURROUNDINGS_FREEDOM, _PILE_UP_FREEDOM = 0.3, 0.9, 1.1, 1.4
_SOFT_KEV, _SOFT_LINE_FREEDOM = 25.0, 0.8


@dataclass(frozen=True)
class Templates:
    """Deposits of energy, in rows, and how often each template, in columns, makes them."""

    energy_kev: np.ndarray
    log_light: np.ndarray  # of the light per keV
    spread: np.ndarray  # relative width before the resolution
    weights: np.ndarray
    source: np.ndarray  # of each row; empty for the room and for the continua, which all sources share
    is_photopeak: np.ndarray
    features: np.ndarray  # (rows, features): 1 where a row belongs to a feature whose strength is free
    freedom: np.ndarray  # of each feature
    sources: tuple[str, ...]


def _continua(energies_kev: np.ndarray, valley: float) -> np.ndarray:
    """(cells, lines): Klein-Nishina's electrons, and a floor of multiple scatters up to the line."""
    cosine = np.linspace(1, -1, 100)
    shares = []
    for kev in energies_kev:
        kept = 1 / (1 + kev / _ELECTRON_KEV * (1 - cosine))
        below = np.cumsum(kept**2 * (kept + 1 / kept - 1 + cosine**2))
        electron_kev = kev * (1 - kept)
        single = np.interp(_CELLS_KEV, electron_kev, below / below[-1])
        multiple = valley * np.clip(_CELLS_KEV, electron_kev[-1], kev) / max(electron_kev[-1], kev / 2)
        shares.append(np.diff(single + multiple))
    return np.array(shares).T


def _responses(
    energies_kev: np.ndarray, intensities: np.ndarray, absorbers_kev: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Counts in the photopeaks and in the continuum's cells, with a column for each crystal and absorber."""
    peaks, continua = [], []
    for interacts, absorbed, valley in (_THIN, _THICK):
        hit, whole = (np.interp(np.log(energies_kev), np.log(_GRID_KEV), y) for y in (interacts, absorbed))
        shapes = _continua(energies_kev, valley)
        for absorber_kev in absorbers_kev:
            events = intensities * hit * np.exp(-((absorber_kev / energies_kev) ** 2.7))
            events[energies_kev < _CAN_STOPS_KEV] *= absorber_kev == 0
            # An absorber that stops the source's strong lines leaves no spectrum to calibrate with.
            if absorber_kev < energies_kev.max():
                peaks.append(events * whole / events.sum())
                continua.append(shapes @ (events * (1 - whole)) / events.sum())
    return np.array(peaks).T, np.array(continua).T


@dataclass(frozen=True)
class _Feature:
    source: str
    energy_kev: np.ndarray
    weights: np.ndarray  # (energies, the source's templates)
    freedom: float = 0.0
    spread: float = 0.0
    is_photopeak: bool = False


def _source_features(source: str) -> tuple[list[_Feature], np.ndarray]:
    lines = source_lines(source, soft=True)
    kev = lines.energies_kev
    peaks, continua = _responses(kev, lines.per_100_decays, _ABSORBERS_KEV)
    # Lines too close to be absorbed differently stray together.
    features, left = [], np.ones(len(kev), bool)
    while left.any():
        lowest = kev[left].min()
        span, freedom = (1.15, _SOFT_LINE_FREEDOM) if lowest < _SOFT_KEV else (1.4, _LINE_FREEDOM)
        rows = left & (kev < span * lowest)
        features.append(_Feature(source, kev[rows], peaks[rows], freedom, is_photopeak=True))
        left &= ~rows
    strong = lines.per_100_decays > 0.03 * lines.per_100_decays.max()
    main = kev == lines.peaks_kev[0]

    def add(
        rows: np.ndarray, at_kev: np.ndarray, share: np.ndarray | float, freedom: float, spread: float = 0.0
    ) -> None:
        if rows.any():
            weights = (np.reshape(share, (-1, 1)) * peaks)[rows]
            features.append(_Feature(source, at_kev[rows], weights, freedom, spread))

    escaping = _ESCAPE_AT_EDGE * (_IODINE_K_EDGE_KEV / kev) ** 1.8
    add(strong & (kev > 40) & (kev < 140), kev - IODINE_K_ALPHA_KEV, escaping, _ESCAPE_FREEDOM)
    # Photons scattered outside the crystal: straight back, which makes a peak, and at wide angles.
    for one_less_cosine, spread in ((1.85, 0.04), (1.3, 0.13)):
        scattered_kev = kev / (1 + one_less_cosine * kev / _ELECTRON_KEV)
        add(strong & (kev > 50), scattered_kev, _BACKSCATTER, _SURROUNDINGS_FREEDOM, spread)
    add(strong & (kev > 40), 0.86 * kev, _LOW_TAIL, _SURROUNDINGS_FREEDOM, 0.07)
    add(main, 1.12 * kev, _HIGH_TAIL, _PILE_UP_FREEDOM, 0.05)
    add(
        main & (kev > _LEAD_K_EDGE_KEV),
        0 * kev + _LEAD_K_ALPHA_KEV,
        _LEAD_X_RAYS,
        _SURROUNDINGS_FREEDOM,
        0.04,
    )
    # Two pulses at once read anything up to their sum.
    piled_kev, piled = lines.peaks_kev[0] * np.array([1.3, 1.55, 1.8, 2]), _PILED_UP * peaks[main]
    features.append(_Feature(source, piled_kev[:3], np.repeat(piled, 3, axis=0), _PILE_UP_FREEDOM, 0.05))
    features.append(_Feature(source, piled_kev[3:], piled, _PILE_UP_FREEDOM))
    return features, continua


@cache
def _room(with_potassium: bool) -> list[tuple[list[_Feature], np.ndarray]]:
    """No room line comes without photons that have scattered on the way."""
    scattered = np.exp(-((np.log(_CELLS_KEV[1:] / 170) / 0.5) ** 2) / 2)[:, None]
    parts = []
    for name, (kev, intensities) in room_lines().items():
        if name == "potassium" and not with_potassium:
            continue
        peaks, continuum = (part.mean(axis=1, keepdims=True) for part in _responses(kev, intensities, (0,)))
        continuum += _ROOM_SCATTERED * scattered / scattered.sum()
        parts.append(([_Feature("", kev, peaks, is_photopeak=True)], continuum))
    return parts


@cache
def templates(sources: tuple[str, ...]) -> Templates:
    """Of these sources and the room."""
    from scipy.linalg import block_diag

    parts = [*map(_source_features, sources), *_room("K-40" not in sources)]
    features = [feature for own, _ in parts for feature in own]
    continua = np.hstack([continuum for _, continuum in parts])
    step = _CELLS_KEV[1] / _CELLS_KEV[0]
    cells = _Feature("", _CELLS_KEV[:-1] * np.sqrt(step), continua, spread=0.4 * (step - 1))
    weights = np.vstack(
        [block_diag(*(np.vstack([one.weights for one in own]) for own, _ in parts)), continua]
    )
    features.append(cells)
    index = np.repeat(np.arange(len(features)), [len(feature.energy_kev) for feature in features])
    energy_kev = np.concatenate([feature.energy_kev for feature in features])
    source, freedom, spread, is_photopeak = (
        np.array([getattr(feature, name) for feature in features])
        for name in ("source", "freedom", "spread", "is_photopeak")
    )
    free = np.flatnonzero(freedom)
    return Templates(
        energy_kev,
        np.log(relative_light(energy_kev)),
        spread[index],
        weights,
        source[index],
        is_photopeak[index],
        (index[:, None] == free).astype(float),
        freedom[free],
        sources,
    )
