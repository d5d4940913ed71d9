"""Random source spectra that owe nothing to the library: photons are followed through a sphere of NaI.

Lines, cross-sections, light curve, resolution and electronics are rough values of this file's own.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

# keV: photons per 100 decays. The first is the main line.
LINES = {
    "Am-241": {59.54: 36, 26.3: 2.4, 13.9: 13, 17.8: 19, 20.8: 5},
    "Ba-133": {356.0: 62, 30.9: 99, 35.1: 23, 53.2: 2.2, 81.0: 36, 276.4: 7.2, 302.9: 18.3, 383.8: 8.9},
    "Cs-137": {661.7: 85, 32.1: 5.6, 36.5: 1.3},
    "Cd-109": {88.0: 3.7, 22.1: 85, 25.0: 17},
    "Co-57": {122.1: 86, 136.5: 10.7, 14.4: 9},
    "Co-60": {1332.5: 100, 1173.2: 100},
    "K-40": {1460.8: 10.7},
    "Na-22": {511.0: 180, 1274.5: 100},
    "Pb-210": {46.5: 4.2, 10.8: 10, 13.0: 10},
}
ROOM = {
    1460.8: 100,
    2614.5: 20,
    1764.5: 12,
    1120.3: 11,
    911.2: 13,
    609.3: 28,
    583.2: 14,
    511.0: 8,
    351.9: 16,
    238.6: 15,
}
_RADII_CM = (0.8, 1.5, 2.5, 4.0, 6.5)
_PHOTONS = 12_000


def _scatter(kev, rng):
    """The photons' energies after Compton scattering, and the cosines, by rejection."""
    cosine, waiting = np.empty(len(kev)), np.arange(len(kev))
    while len(waiting):
        cosine[waiting] = trial = rng.uniform(-1, 1, len(waiting))
        kept = 1 / (1 + kev[waiting] / 511 * (1 - trial))
        waiting = waiting[2 * rng.random(len(waiting)) > kept**2 * (kept + 1 / kept - 1 + trial**2)]
    return kev / (1 + kev / 511 * (1 - cosine)), cosine


def _turned(direction, cosine, rng):
    across = np.cross(direction, rng.normal(size=direction.shape))
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    return cosine[:, None] * direction + np.sqrt(1 - cosine**2)[:, None] * across


@cache
def _deposits(line_kev, radius_cm, scatters_outside=0):
    """The energy that each of a beam of photons leaves, if it leaves any."""
    rng = np.random.default_rng([int(10 * line_kev), int(10 * radius_cm), scatters_outside])
    kev = np.full(_PHOTONS, line_kev)
    for _ in range(scatters_outside):
        kev = _scatter(kev, rng)[0]
    aside = radius_cm * np.sqrt(rng.random(_PHOTONS))
    place = np.stack([aside, 0 * aside, -np.sqrt(radius_cm**2 - aside**2)], axis=1)
    direction = np.tile([0.0, 0.0, 1.0], (_PHOTONS, 1))
    left, alive = np.zeros(_PHOTONS), np.arange(_PHOTONS)
    while len(alive):
        photo = 5.3 * (kev / 100) ** -2.7 * np.where(kev > 33.2, 1, 0.17) + 0.004
        compton = 0.56 / (1 + kev / 300) ** 0.68
        place = place + direction * (rng.exponential(size=len(kev)) / (photo + compton))[:, None]
        inside = np.linalg.norm(place, axis=1) < radius_cm
        absorbed = rng.random(len(kev)) < photo / (photo + compton)
        glows = absorbed & (kev > 33.2) & (rng.random(len(kev)) < 0.72)
        after, cosine = _scatter(kev, rng)
        after = np.where(absorbed, 28.6 * glows, after)
        left[alive] += inside * (kev - after)
        direction = _turned(direction, np.where(absorbed, rng.uniform(-1, 1, len(kev)), cosine), rng)
        on = inside & (after > 0)
        alive, kev, place, direction = alive[on], after[on], place[on], direction[on]
    return left[left > 0]


def _draw(pools, weights, count, rng):
    weights = np.array(weights) * [len(pool) for pool in pools]
    numbers = rng.multinomial(count, weights / weights.sum())
    return np.concatenate([rng.choice(pool, number) for pool, number in zip(pools, numbers, strict=True)])


def _source(name, count, radius_cm, rng):
    absorber_kev, scattered, lead = rng.uniform(8, 30), rng.uniform(0, 0.5), rng.choice([0, 0, 0.03, 0.1])
    pools, weights = [], []
    for kev, intensity in LINES[name].items():
        weight = intensity * np.exp(-((absorber_kev / kev) ** 3)) * rng.lognormal(0, 0.12)
        pools += [_deposits(kev, radius_cm), _deposits(kev, radius_cm, 1), _deposits(75.0, radius_cm)]
        weights += [weight, weight * scattered * (kev > 50), weight * lead * (kev > 100)]
    return _draw(pools, weights, count, rng)


def _room(count, radius_cm, rng):
    pools = [_deposits(kev, radius_cm, scatters) for kev in ROOM for scatters in (0, 1, 3, 6)]
    shares = [1, *rng.uniform(0.3, 1.5, 3)]
    weights = [
        one * own * share
        for one, own in zip(ROOM.values(), rng.lognormal(0, 0.4, len(ROOM)), strict=True)
        for share in shares
    ]
    return _draw(pools, weights, count, rng)


@dataclass(frozen=True)
class Drawn:
    sources: list[str]
    counts: np.ndarray  # of channels 0, 1, ...
    channel_of: object  # the true position of an energy in keV
    clear: bool  # whether a source's main line stands well inside the range, and well above its surroundings
    story: str


def random_spectrum(seed, sources=None):
    rng = np.random.default_rng(seed)

    def between(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    if sources is None:
        odds = np.array([3, 3, 3, 1, 1, 1, 0.5, 1, 0.5])
        sources = sorted(
            map(str, rng.choice(list(LINES), rng.choice([1, 1, 1, 2, 2, 3]), False, odds / odds.sum()))
        )
    mains = [next(iter(LINES[name])) for name in sources] or [662]
    radius_cm, channels = float(rng.choice(_RADII_CM)), int(rng.choice([256, 512, 1024, 2048, 4096]))
    top_kev = max(mains) * (between(0.08, 1.1) if rng.random() < 0.2 else between(1.2, 6))
    top_kev = max(top_kev, 30)
    threshold_kev = min(between(3, 25) if rng.random() < 0.7 else between(0.01, 0.5) * top_kev, top_kev / 2)
    offset = rng.normal(0, 0.003) * channels * (rng.random() < 0.6)
    excess, saturation = rng.uniform(0.1, 0.21), rng.uniform(0, 0.03)
    photoelectrons_per_kev, constant = between(1, 12), rng.uniform(0.008, 0.025)
    events, room_share = int(between(1e3, 3e5)), between(0.005, 3) * (rng.random() < 0.85)

    def channel_of(kev):
        light = 1 + excess * (1 / (1 + (kev / 150) ** 1.6) - 0.085)
        return offset + channels * kev / top_kev * light * (1 - saturation * kev / 1000)

    def sigma_of(kev):
        return (
            channels
            / top_kev
            * np.sqrt(1.2 * kev / photoelectrons_per_kev + (constant * kev) ** 2 + (0.045 * kev**0.8) ** 2)
        )

    numbers = rng.multinomial(events, rng.dirichlet(np.full(len(sources), 2))) if sources else []
    parts = [_source(name, number, radius_cm, rng) for name, number in zip(sources, numbers, strict=True)]
    kev = np.concatenate([*parts, _room(int(events * room_share) if sources else events, radius_cm, rng)])
    piled = rng.random(len(kev)) < rng.choice([0, 0.003, 0.02])
    kev[piled] += rng.choice(kev, piled.sum()) * np.minimum(rng.uniform(0, 1.5, piled.sum()), 1)
    poorly_collected = rng.exponential(0.08, len(kev)) * (rng.random(len(kev)) < rng.uniform(0, 0.1))
    height = rng.normal(channel_of(kev * np.exp(-poorly_collected)), sigma_of(kev))
    noise = channel_of(rng.exponential(between(1, 5), int(events * rng.choice([0, 0, 0.2, 2]))))
    height = np.concatenate([height, noise])
    threshold = channel_of(threshold_kev)
    height = height[height > threshold * rng.normal(1, rng.choice([0, 0.05, 0.15]), len(height))]
    height = np.round(np.minimum(height, channels - 1) if rng.random() < 0.3 else height).astype(int)
    counts = np.bincount(height[(height >= 0) & (height < channels)], minlength=channels)

    def is_clear(main_kev, own_kev):
        at, sigma = channel_of(main_kev), sigma_of(main_kev)
        area = np.sum(np.abs(own_kev - main_kev) < 0.01)
        around = np.sum(np.abs(height - at) < 2 * sigma)
        inside = 1.3 * threshold < at - 2.5 * sigma and at + 2.5 * sigma < 0.98 * channels
        return inside and sigma > 0.6 and area > max(200, 0.5 * around)

    story = (
        f"{'+'.join(sources)}, {events} events, {channels} channels to {top_kev:.0f} keV, threshold "
        f"{threshold_kev:.0f} keV, room {room_share:.2f}, {photoelectrons_per_kev:.1f} pe/keV, {radius_cm} cm"
    )
    return Drawn(sources, counts, channel_of, any(map(is_clear, mains, parts)), story)
