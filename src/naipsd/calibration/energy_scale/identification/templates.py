"""What a source, or the room, leaves in a crystal: photopeaks, escape, Compton continua and backscatter.

Apart from the atomic energies, the figures are rough choices and no measurements. A real detector need only
lie somewhere among the crystals and absorbers here, since any mixture of them is allowed.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from naipsd.calibration.energy_scale.lines import relative_light, room_lines, source_lines

_ELECTRON_KEV = 511.0
_IODINE_K_EDGE_KEV = 33.17
IODINE_K_ALPHA_KEV = 28.6
_LEAD_K_EDGE_KEV = 88.0
_LEAD_X_RAY_KEV = 76.0  # the K lines, as one peak

# The usual areas of features, over that of their photopeak.
_ESCAPE_AREA_AT_EDGE = 0.3
_BACKSCATTER_AREA = 0.06
_LEAD_X_RAY_AREA = 0.02
_LOW_TAIL_AREA = 0.04
_HIGH_TAIL_AREA = 0.006
_PILE_UP_AREA = 0.002
_STRONG_LINE_FRACTION = 0.03  # of a source's strongest; weaker lines get only a photopeak and a continuum

# The prior sigmas of the logarithms of the features' strengths.
_LINE_SIGMA = 0.3
_SOFT_LINE_SIGMA = 0.8
_ESCAPE_SIGMA = 0.9
_SURROUNDINGS_SIGMA = 1.1
_PILE_UP_SIGMA = 1.4
# Lines within these ratios of energy are absorbed alike, and so have one strength.
_SOFT_BELOW_KEV = 25.0
_SOFT_GROUP_RATIO = 1.15
_GROUP_RATIO = 1.4

# The energies of which each absorber passes 1/e: none, a can, steel, and a little lead.
_ABSORBERS_KEV = (0, 16, 45, 110)
_ABSORPTION_POWER = 2.7  # the photoelectric cross section falls about as this power of the energy
_CAN_STOPS_KEV = 21.5
_CONTINUUM_EDGES_KEV = np.geomspace(6, 2600, 72)
# The room's scattered photons have a log-normal spectrum, and are as many as those that come straight.
_ROOM_SCATTER_KEV = 170
_ROOM_SCATTER_LOG_WIDTH = 0.5


class _Crystal(NamedTuple):
    interaction_probability: tuple[float, ...]  # at `_CRYSTAL_GRID_KEV`
    photofraction: tuple[float, ...]  # the fraction of the interacting photons that are fully absorbed
    valley: float  # the continuum between Compton edge and photopeak, over its mean below the edge


_CRYSTAL_GRID_KEV = (60, 120, 200, 350, 660, 1300, 2600)
_THIN_CRYSTAL = _Crystal(
    interaction_probability=(1, 0.7, 0.35, 0.18, 0.11, 0.08, 0.06),
    photofraction=(0.95, 0.88, 0.68, 0.34, 0.11, 0.04, 0.015),
    valley=0.02,
)
_THICK_CRYSTAL = _Crystal(
    interaction_probability=(1, 1, 1, 1, 0.95, 0.9, 0.85),
    photofraction=(1, 0.98, 0.96, 0.92, 0.8, 0.62, 0.5),
    valley=0.15,
)


@dataclass(frozen=True)
class Templates:
    """Deposits of energy, in rows, and how often each template, in columns, makes them.

    A template is one source in one crystal behind one absorber, or one group of the room's lines.
    """

    energy_kev: np.ndarray
    log_light: np.ndarray  # of the light per keV
    spread: np.ndarray  # relative width before the resolution
    weights: np.ndarray
    source: np.ndarray  # of each row; empty for the room and for the continua, which are common to all
    is_photopeak: np.ndarray
    features: np.ndarray  # (rows, features): 1 where a row belongs to a feature whose strength is free
    feature_sigmas: np.ndarray
    sources: tuple[str, ...]


@dataclass(frozen=True)
class _Feature:
    """Deposits that have one strength."""

    source: str
    energy_kev: np.ndarray
    weights: np.ndarray  # (energies, the source's templates)
    prior_sigma: float = 0.0  # zero if the strength is fixed
    spread: float = 0.0
    is_photopeak: bool = False


class _Emitter(NamedTuple):
    """A source, or one group of the room's lines."""

    features: list[_Feature]
    continua: np.ndarray  # (bins of the continuum, its templates)


def _compton_continua(energies_kev: np.ndarray, valley: float) -> np.ndarray:
    """By (bin, line): Klein-Nishina's electrons, and a floor of multiple scatters up to the line."""
    cosine = np.linspace(1, -1, 100)
    continua = []
    for energy_kev in energies_kev:
        ratio = 1 / (1 + energy_kev / _ELECTRON_KEV * (1 - cosine))  # the photon's energy, after over before
        cumulative = np.cumsum(ratio**2 * (ratio + 1 / ratio - 1 + cosine**2))
        electron_kev = energy_kev * (1 - ratio)
        edge_kev = electron_kev[-1]
        single = np.interp(_CONTINUUM_EDGES_KEV, electron_kev, cumulative / cumulative[-1])
        multiple = (
            valley * np.clip(_CONTINUUM_EDGES_KEV, edge_kev, energy_kev) / max(edge_kev, energy_kev / 2)
        )
        continua.append(np.diff(single + multiple))
    return np.array(continua).T


def _responses(
    energies_kev: np.ndarray, intensities: np.ndarray, absorbers_kev: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Counts in the photopeaks and in the continuum's bins, with a column for each crystal and absorber."""
    log_energies = np.log(energies_kev)
    log_grid = np.log(_CRYSTAL_GRID_KEV)
    photopeaks = []
    continua = []
    for crystal in (_THIN_CRYSTAL, _THICK_CRYSTAL):
        interaction_probability = np.interp(log_energies, log_grid, crystal.interaction_probability)
        photofraction = np.interp(log_energies, log_grid, crystal.photofraction)
        compton = _compton_continua(energies_kev, crystal.valley)
        for absorber_kev in absorbers_kev:
            # An absorber that stops the source's strong lines leaves no spectrum to calibrate with.
            if absorber_kev >= energies_kev.max():
                continue
            transmission = np.exp(-((absorber_kev / energies_kev) ** _ABSORPTION_POWER))
            if absorber_kev:
                transmission[energies_kev < _CAN_STOPS_KEV] = 0
            events = intensities * interaction_probability * transmission
            photopeaks.append(events * photofraction / events.sum())
            continua.append(compton @ (events * (1 - photofraction)) / events.sum())
    return np.array(photopeaks).T, np.array(continua).T


def _photopeak_features(source: str, energies_kev: np.ndarray, photopeaks: np.ndarray) -> list[_Feature]:
    features = []
    remaining = np.ones(len(energies_kev), bool)
    while remaining.any():
        lowest_kev = energies_kev[remaining].min()
        is_soft = lowest_kev < _SOFT_BELOW_KEV
        ratio = _SOFT_GROUP_RATIO if is_soft else _GROUP_RATIO
        prior_sigma = _SOFT_LINE_SIGMA if is_soft else _LINE_SIGMA
        group = remaining & (energies_kev < ratio * lowest_kev)
        features.append(
            _Feature(source, energies_kev[group], photopeaks[group], prior_sigma, is_photopeak=True)
        )
        remaining &= ~group
    return features


def _satellite_features(source: str, photopeaks: np.ndarray) -> list[_Feature]:
    """The smaller peaks and tails that come with a source's photopeaks."""
    lines = source_lines(source, soft=True)
    kev = lines.energies_kev
    is_strong = lines.per_100_decays > _STRONG_LINE_FRACTION * lines.per_100_decays.max()
    is_main = kev == lines.peaks_kev[0]
    features = []

    def add(
        of_lines: np.ndarray, at_kev: np.ndarray, area: np.ndarray | float, prior_sigma: float, spread: float
    ) -> None:
        if of_lines.any():
            weights = np.reshape(area, (-1, 1)) * photopeaks
            features.append(_Feature(source, at_kev[of_lines], weights[of_lines], prior_sigma, spread))

    # Iodine's X-ray escapes only if the photon is absorbed near the surface.
    can_escape = is_strong & (kev > 40) & (kev < 140)
    escape_area = _ESCAPE_AREA_AT_EDGE * (_IODINE_K_EDGE_KEV / kev) ** 1.8
    add(can_escape, kev - IODINE_K_ALPHA_KEV, escape_area, _ESCAPE_SIGMA, spread=0.0)

    # Photons scattered outside the crystal: nearly straight back, at wide angles, and forwards.
    back_kev = kev / (1 + 1.85 * kev / _ELECTRON_KEV)  # Compton's formula, at 148°
    sideways_kev = kev / (1 + 1.3 * kev / _ELECTRON_KEV)  # at 107°
    add(is_strong & (kev > 50), back_kev, _BACKSCATTER_AREA, _SURROUNDINGS_SIGMA, spread=0.04)
    add(is_strong & (kev > 50), sideways_kev, _BACKSCATTER_AREA, _SURROUNDINGS_SIGMA, spread=0.13)
    add(is_strong & (kev > 40), 0.86 * kev, _LOW_TAIL_AREA, _SURROUNDINGS_SIGMA, spread=0.07)

    add(is_main, 1.12 * kev, _HIGH_TAIL_AREA, _PILE_UP_SIGMA, spread=0.05)
    lead_kev = np.full_like(kev, _LEAD_X_RAY_KEV)
    add(is_main & (kev > _LEAD_K_EDGE_KEV), lead_kev, _LEAD_X_RAY_AREA, _SURROUNDINGS_SIGMA, spread=0.04)

    # Two pulses at once read anything up to their sum.
    partial_sums_kev = lines.peaks_kev[0] * np.array([1.3, 1.55, 1.8])
    full_sum_kev = lines.peaks_kev[0] * np.array([2.0])
    piled_up = _PILE_UP_AREA * photopeaks[is_main]
    features.append(_Feature(source, partial_sums_kev, np.repeat(piled_up, 3, axis=0), _PILE_UP_SIGMA, 0.05))
    features.append(_Feature(source, full_sum_kev, piled_up, _PILE_UP_SIGMA))
    return features


def _source(source: str) -> _Emitter:
    lines = source_lines(source, soft=True)
    photopeaks, continua = _responses(lines.energies_kev, lines.per_100_decays, _ABSORBERS_KEV)
    features = _photopeak_features(source, lines.energies_kev, photopeaks)
    return _Emitter(features + _satellite_features(source, photopeaks), continua)


@cache
def _room(with_potassium: bool) -> list[_Emitter]:
    """No room line comes without photons that have scattered on the way."""
    log_distance = np.log(_CONTINUUM_EDGES_KEV[1:] / _ROOM_SCATTER_KEV) / _ROOM_SCATTER_LOG_WIDTH
    scattered = np.exp(-(log_distance**2) / 2)[:, None]
    emitters = []
    for name, (energies_kev, intensities) in room_lines().items():
        if name == "potassium" and not with_potassium:
            continue
        photopeaks, continua = _responses(energies_kev, intensities, absorbers_kev=(0,))
        # One template, half-way between the two crystals.
        feature = _Feature("", energies_kev, photopeaks.mean(axis=1, keepdims=True), is_photopeak=True)
        continuum = continua.mean(axis=1, keepdims=True) + scattered / scattered.sum()
        emitters.append(_Emitter([feature], continuum))
    return emitters


def _continuum_feature(emitters: list[_Emitter]) -> _Feature:
    """Each bin of the continua is a deposit, wide enough to merge with the next."""
    ratio = _CONTINUUM_EDGES_KEV[1] / _CONTINUUM_EDGES_KEV[0]
    centres_kev = _CONTINUUM_EDGES_KEV[:-1] * np.sqrt(ratio)
    weights = np.hstack([emitter.continua for emitter in emitters])
    return _Feature("", centres_kev, weights, spread=0.4 * (ratio - 1))


@cache
def templates(sources: tuple[str, ...]) -> Templates:
    """Of these sources and the room."""
    from scipy.linalg import block_diag

    emitters = [_source(source) for source in sources] + _room(with_potassium="K-40" not in sources)
    features = []
    blocks = []
    for emitter in emitters:
        features += emitter.features
        blocks.append(np.vstack([feature.weights for feature in emitter.features]))
    continuum = _continuum_feature(emitters)
    features.append(continuum)

    feature_of_row = np.repeat(np.arange(len(features)), [len(feature.energy_kev) for feature in features])
    energy_kev = np.concatenate([feature.energy_kev for feature in features])
    prior_sigmas = np.array([feature.prior_sigma for feature in features])
    free_features = np.flatnonzero(prior_sigmas)
    return Templates(
        energy_kev=energy_kev,
        log_light=np.log(relative_light(energy_kev)),
        spread=np.array([feature.spread for feature in features])[feature_of_row],
        weights=np.vstack([block_diag(*blocks), continuum.weights]),
        source=np.array([feature.source for feature in features])[feature_of_row],
        is_photopeak=np.array([feature.is_photopeak for feature in features])[feature_of_row],
        features=(feature_of_row[:, None] == free_features).astype(float),
        feature_sigmas=prior_sigmas[free_features],
        sources=sources,
    )
