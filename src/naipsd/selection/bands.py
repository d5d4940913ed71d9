"""The neutron and gamma bands of a tagger's charge ratio.

Real bands bend and widen with the charge, so two Gaussians are fitted in slices of charge: first wherever
they show a clear valley, then slice by slice from there, down to the charge at which they merge. Where the
time of flight already says which pulses are neutrons, fewer events will do and the charge cut can be lower.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

LEAST_EVENTS = 40
_EVENTS_PER_SLICE, _MOST_SLICES, _MOST_EVENTS_PER_FIT = 80, 30, 3000
# Separation is the distance between the bands over the sum of their widths. At these, a tenth and a twentieth
# of each band lie beyond the divide: the least that counts as two bands, and what the charge cut aims for.
_LEAST_SEPARATION, _CLEAN_SEPARATION = 1.28, 1.64
# When timing tells the particles apart as well, the ratio is of use until it misjudges this share of them.
_MISJUDGED_WITH_TIMING = 0.3
_LEAST_TIMED_EVENTS = 8
_MAD_TO_SIGMA = 1.4826
_VALLEY_SIGMA = 4.0
_WIDTH_MISMATCH = 4.0  # a spike or a smear beside a band is not a second band
_OUTER_SIGMA, _OUTER_SHARE = 3.5, 0.002
_LEAST_WIDTH = 1e-3
_ITERATIONS = 30
_RATIO_RANGE = (0.0, 1.5)  # noise in the tail takes small pulses past 1


@dataclass(frozen=True)
class Bands:
    """`count` is 2, 1, or 0 for too few events to tell. The rest is known only if it is 2."""

    count: int
    min_charge: float | None = None
    neutron_ratio: tuple[float, float] | None = None
    gamma_ratio: tuple[float, float] | None = None
    neutron_centre: float | None = None  # these three where the bands are well apart
    gamma_centre: float | None = None
    figure_of_merit: float | None = None  # distance over the sum of the full widths at half maximum


class _Pair(NamedTuple):
    """Two Gaussians, the neutrons' first."""

    mean: np.ndarray
    width: np.ndarray
    share: np.ndarray

    @property
    def separation(self) -> float:
        return float((self.mean[1] - self.mean[0]) / self.width.sum())

    @property
    def valley(self) -> float:
        """Equally many widths from each."""
        return float(self.mean[0] + self.separation * self.width[0])

    @property
    def limits(self) -> np.ndarray:
        return self.mean + np.array([-_OUTER_SIGMA, _OUTER_SIGMA]) * self.width


def _fit(ratio: np.ndarray, start: _Pair, inertia: float) -> _Pair:
    """Expectation-maximisation, with a flat part for strays. `start` counts as `inertia` events per band."""
    ratio = ratio[:: math.ceil(len(ratio) / _MOST_EVENTS_PER_FIT)]
    mean, width, share = start.mean, start.width, np.maximum(start.share, 0.02)
    strays = 0.01
    for _ in range(_ITERATIONS):
        apart = ratio - mean[:, None]
        density = (share / width / np.sqrt(2 * np.pi))[:, None] * np.exp(-0.5 * (apart / width[:, None]) ** 2)
        weight = density / (density.sum(axis=0) + strays / np.ptp(_RATIO_RANGE))
        count = weight.sum(axis=1)
        mean = (weight @ ratio + inertia * start.mean) / (count + inertia)
        squares = (weight * apart**2).sum(axis=1) + inertia / 2 * start.width**2
        width = np.maximum(np.sqrt(squares / (count + inertia / 2)), _LEAST_WIDTH)
        share = count / len(ratio)
        strays = float(np.clip(1 - share.sum(), 1e-3, 0.1))
    return _Pair(mean, width, share)


def _valley_sigma(ratio: np.ndarray, pair: _Pair) -> float:
    """By how many standard deviations the smaller band stands above the valley, by counting events."""
    if pair.separation < _LEAST_SEPARATION or pair.width.max() > _WIDTH_MISMATCH * pair.width.min():
        return 0.0
    half = min(pair.width.mean(), (pair.mean[1] - pair.mean[0]) / 4)
    centres = (*pair.mean, pair.valley)
    *peaks, between = (np.count_nonzero(np.abs(ratio - centre) < half) for centre in centres)
    return float((min(peaks) - between) / np.sqrt(min(peaks) + between + 1))


def _clearest_valley(ratio: np.ndarray) -> tuple[_Pair, float] | None:
    """Among wide and narrow slices of events in order of charge; and that slice's middle, from 0 to 1."""
    best, clearest = None, 0.0
    for parts in (1, 2, 4, 8):
        for index, part in enumerate(
            np.array_split(ratio, parts) if len(ratio) >= parts * LEAST_EVENTS else []
        ):
            # Either band may be by far the smaller.
            for quantiles in ((0.2, 0.8), (0.02, 0.6), (0.4, 0.98)):
                mean = np.quantile(part, quantiles)
                start = _Pair(mean, np.full(2, max(np.ptp(mean) / 4, _LEAST_WIDTH)), np.full(2, 0.5))
                pair = _fit(part, start, inertia=0.1)
                sigma = _valley_sigma(part, pair)
                if sigma > _VALLEY_SIGMA and sigma * pair.separation**2 > clearest:
                    best, clearest = (pair, (index + 0.5) / parts), sigma * pair.separation**2
    return best


def _follow(slices: list[np.ndarray], seed: _Pair, middle: int) -> list[_Pair]:
    """Each slice starts from its neighbour, so that a band keeps its place where it has no events."""
    pairs = [seed] * len(slices)
    for order in (range(middle, len(slices)), range(middle - 1, -1, -1)):
        pair = pairs[middle]
        for index in order:
            inertia = max(8.0, 0.02 * min(len(slices[index]), _MOST_EVENTS_PER_FIT))
            pairs[index] = pair = _fit(slices[index], pair, inertia)
    return pairs


def _divide(pairs: list[_Pair], seed: _Pair) -> float:
    """The ratio that leaves the least share of each band on the wrong side."""
    mean, width, share = (np.array(values) for values in zip(*pairs, strict=True))
    trials = np.linspace(seed.mean[0], seed.mean[1], 101)
    inside = (trials[:, None, None] - mean) / width * [1, -1]
    lost = np.vectorize(math.erfc)(inside / np.sqrt(2)) * share / np.maximum(share.sum(axis=0), 1e-9)
    return float(trials[lost.sum(axis=(1, 2)).argmin()])


def _merging_charge(charges: list[float], pairs: list[_Pair], lowest: int, needed: float) -> float:
    """Between the middles of the lowest slice that has the `needed` separation and of the one below it."""
    above = pairs[lowest].separation
    if lowest == 0:  # at worst the widths are electronic noise, and grow as 1 / charge
        return charges[0] * needed / above
    way_down = (above - needed) / (above - pairs[lowest - 1].separation)
    return float(charges[lowest] * (charges[lowest - 1] / charges[lowest]) ** way_down)


def _two_bands(seed: _Pair, min_charge: float, divide: float, reach: list[float]) -> Bands:
    """The bands extend to hold the seed and every ratio in `reach`."""
    reach = [*reach, *seed.limits]
    divide = round(float(divide), 3)
    if divide >= 1:
        return Bands(1)
    return Bands(
        count=2,
        min_charge=float(f"{min_charge:.3g}"),
        neutron_ratio=(round(float(min(reach)), 3), divide),
        gamma_ratio=(divide, round(float(max(reach)), 3)),
        neutron_centre=float(seed.mean[0]),
        gamma_centre=float(seed.mean[1]),
        figure_of_merit=seed.separation / math.sqrt(8 * math.log(2)),
    )


def _from_valley(charge: np.ndarray, ratio: np.ndarray) -> Bands:
    found = _clearest_valley(ratio)
    if found is None:
        return Bands(1)
    seed, place = found
    count = int(np.clip(len(ratio) // _EVENTS_PER_SLICE, 1, _MOST_SLICES))
    middle = int(place * count)
    pairs = _follow(np.array_split(ratio, count), seed, middle)
    needed = min(_CLEAN_SEPARATION, 0.9 * max(pair.separation for pair in pairs[middle:]))
    apart = [pair.separation >= needed for pair in pairs]
    if needed <= 0:
        return Bands(1)
    lowest = apart.index(True, middle)
    while lowest and apart[lowest - 1]:
        lowest -= 1
    charges = [float(np.median(part)) for part in np.array_split(charge, count)]
    kept = [pair for pair, is_apart in zip(pairs[lowest:], apart[lowest:], strict=True) if is_apart]
    reach = [limit for pair in kept for limit in pair.limits]
    return _two_bands(seed, _merging_charge(charges, pairs, lowest, needed), _divide(kept, seed), reach)


def _from_timing(charge: np.ndarray, ratio: np.ndarray, is_gamma: np.ndarray) -> Bands:
    """From pulses, in order of charge, that came with either the gamma flash or the neutrons."""
    classes = (~is_gamma, is_gamma)
    if min(np.count_nonzero(rows) for rows in classes) < 2 * _LEAST_TIMED_EVENTS:
        return Bands(0)
    bright = charge >= min(np.median(charge[rows]) for rows in classes)
    mean = np.array([np.median(ratio[rows & bright]) for rows in classes])
    apart = np.abs(ratio - mean[is_gamma.astype(int)])
    width = _MAD_TO_SIGMA * np.array([np.median(apart[rows & bright]) for rows in classes])
    start = _Pair(mean, np.maximum(width, _LEAST_WIDTH), np.full(2, 0.5))
    seed = _fit(ratio[bright], start, inertia=_LEAST_TIMED_EVENTS)  # sheds the accidentals in each peak
    if start.separation < 1 or seed.separation < _LEAST_SEPARATION:
        return Bands(1)

    wrong = (ratio >= seed.valley) != is_gamma
    # Bright pulses on the wrong side are accidentals, which are there at every charge.
    accidental = np.array([wrong[rows & bright].mean() for rows in classes])[is_gamma.astype(int)]
    allowed = accidental + _MISJUDGED_WITH_TIMING * (1 - accidental)
    first = np.concatenate([[0], np.cumsum((wrong - allowed)[~bright])]).argmax()
    reach = np.quantile(ratio[first:], [_OUTER_SHARE, 1 - _OUTER_SHARE])
    return _two_bands(seed, charge[first], seed.valley, list(reach))


def find_bands(
    total_charge: np.ndarray, ratio: np.ndarray, timed: tuple[np.ndarray, np.ndarray] | None = None
) -> Bands:
    """From each pulse's Q_fast + Q_tail, and Q_fast over that. The cuts come rounded.

    `timed` marks the pulses that came with the gamma flash and those that came with the neutrons, if known.
    """
    usable = np.flatnonzero((total_charge > 0) & (ratio > _RATIO_RANGE[0]) & (ratio < _RATIO_RANGE[1]))
    if len(usable) < LEAST_EVENTS:
        return Bands(0)
    order = usable[np.lexsort((ratio[usable], total_charge[usable]))]
    charge, ratio = total_charge[order].astype(float), ratio[order].astype(float)
    if timed:
        is_gamma, is_neutron = (rows[order] for rows in timed)
        known = is_gamma != is_neutron
        bands = _from_timing(charge[known], ratio[known], is_gamma[known])
        if bands.count == 2:
            return bands
    return _from_valley(charge, ratio)
