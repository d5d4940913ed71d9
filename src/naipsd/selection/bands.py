"""Finding the neutron and gamma bands of a tagger's charge ratio.

Real bands bend and widen with the charge, so two Gaussians are fitted in slices of charge: first wherever
they show a clear valley, then slice by slice from there, down to the charge at which they merge. Where the
time of flight already says which pulses are neutrons, fewer events will do and the charge cut can be lower.
docs/selection-method.md has the equations.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import erfc

from naipsd.core.spread import robust_sigma
from naipsd.selection.two_gaussians import (
    GAMMA,
    MAX_EVENTS_PER_FIT,
    NEUTRON,
    RATIO_RANGE,
    TwoGaussians,
    fit_two_gaussians,
)

# Quantiles of the normal distribution. At these separations, 10% and 5% of each band lie beyond the valley.
_MIN_SEPARATION = 1.28  # the least that counts as two bands
_CLEAN_SEPARATION = 1.64  # what the charge cut aims for
_FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))

# The remaining numbers are choices.
MIN_EVENTS = 40
_EVENTS_PER_SLICE = 80
_MAX_SLICES = 30
_MIN_VALLEY_SIGNIFICANCE = 4.0
_MAX_WIDTH_RATIO = 4.0  # a spike or a smear beside a band is not a second band
_SEED_SLICE_COUNTS = (1, 2, 4, 8)
_STARTING_QUANTILES = ((0.2, 0.8), (0.02, 0.6), (0.4, 0.98))  # either band may be by far the smaller
_SEED_PRIOR_EVENTS = 0.1  # next to nothing, because the starting point is only a guess
_MIN_NEIGHBOUR_PRIOR_EVENTS = 8.0
_NEIGHBOUR_PRIOR_FRACTION = 0.02  # of a slice's events
_FRACTION_OF_BEST_SEPARATION = 0.9  # the aim of the charge cut where the bands never separate cleanly
_OUTER_EDGE_SIGMAS = 3.5
_OUTER_EDGE_QUANTILE = 0.002
_TIMED_PRIOR_EVENTS = 8
_MIN_TIMED_EVENTS = 16  # of each particle
# When timing tells the particles apart as well, the ratio is of use until it misjudges this fraction of them.
_MAX_MISJUDGED_WITH_TIMING = 0.3


@dataclass(frozen=True)
class Bands:
    """What the search found. The fields are stored under these names in a pair's summary."""

    count: int  # 2, 1, or 0 for too few events to tell; the other fields are known only if it is 2
    min_charge: float | None = None
    neutron_ratio: tuple[float, float] | None = None
    gamma_ratio: tuple[float, float] | None = None
    neutron_centre: float | None = None  # this and the next two are taken where the bands are well apart
    gamma_centre: float | None = None
    figure_of_merit: float | None = None  # the distance over the sum of the full widths at half maximum


class TimeOfFlightTags(NamedTuple):
    """For each pulse, whether it came with the gamma flash and whether it came with the neutrons."""

    is_gamma: np.ndarray
    is_neutron: np.ndarray


class _Seed(NamedTuple):
    """The fit from which the bands are followed."""

    fit: TwoGaussians
    charge_quantile: float  # of the middle of its slice


def _valley_significance(ratio: np.ndarray, fit: TwoGaussians) -> float:
    """Return by how many Poisson errors the smaller band stands above the valley (equation 10)."""
    if fit.separation < _MIN_SEPARATION:
        return 0.0
    if fit.sigma.max() > _MAX_WIDTH_RATIO * fit.sigma.min():
        return 0.0
    half_width = min(fit.sigma.mean(), fit.distance / 4)

    def events_near(centre: float) -> int:
        return int(np.count_nonzero(np.abs(ratio - centre) < half_width))

    in_band = min(events_near(fit.mean[NEUTRON]), events_near(fit.mean[GAMMA]))
    in_valley = events_near(fit.valley)
    return (in_band - in_valley) / math.sqrt(in_band + in_valley + 1)


def _fit_from_quantiles(ratio: np.ndarray, quantiles: tuple[float, float]) -> TwoGaussians:
    mean = np.quantile(ratio, quantiles)
    sigma = np.full(2, np.ptp(mean) / 4)
    return fit_two_gaussians(ratio, TwoGaussians.equally_likely(mean, sigma), _SEED_PRIOR_EVENTS)


def _find_seed(ratio: np.ndarray) -> _Seed | None:
    """Return the fit with the clearest valley, among wide and narrow slices of events in order of charge."""
    best = None
    best_clarity = 0.0
    for slice_count in _SEED_SLICE_COUNTS:
        if len(ratio) < slice_count * MIN_EVENTS:
            continue
        for index, in_slice in enumerate(np.array_split(ratio, slice_count)):
            for quantiles in _STARTING_QUANTILES:
                fit = _fit_from_quantiles(in_slice, quantiles)
                significance = _valley_significance(in_slice, fit)
                clarity = significance * fit.separation**2
                if significance > _MIN_VALLEY_SIGNIFICANCE and clarity > best_clarity:
                    best = _Seed(fit, (index + 0.5) / slice_count)
                    best_clarity = clarity
    return best


def _fit_next_slice(ratio: np.ndarray, neighbour: TwoGaussians) -> TwoGaussians:
    fitted_events = min(len(ratio), MAX_EVENTS_PER_FIT)
    prior_events = max(_MIN_NEIGHBOUR_PRIOR_EVENTS, _NEIGHBOUR_PRIOR_FRACTION * fitted_events)
    return fit_two_gaussians(ratio, neighbour, prior_events)


def _follow_bands(slices: list[np.ndarray], seed: TwoGaussians, seed_slice: int) -> list[TwoGaussians]:
    """Fit the slices outwards from the seed, each with its neighbour's fit as the prior."""
    fits = {seed_slice: _fit_next_slice(slices[seed_slice], seed)}
    for index in range(seed_slice + 1, len(slices)):
        fits[index] = _fit_next_slice(slices[index], fits[index - 1])
    for index in reversed(range(seed_slice)):
        fits[index] = _fit_next_slice(slices[index], fits[index + 1])
    return [fits[index] for index in range(len(slices))]


def _best_boundary(fits: list[TwoGaussians], seed: TwoGaussians) -> float:
    """Return the ratio that minimises the sum of the two bands' fractions on its wrong side."""
    mean = np.array([fit.mean for fit in fits])  # (slices, bands)
    sigma = np.array([fit.sigma for fit in fits])
    fraction = np.array([fit.fraction for fit in fits])
    slice_weight = fraction / np.maximum(fraction.sum(axis=0), 1e-9)

    trials = np.linspace(seed.mean[NEUTRON], seed.mean[GAMMA], 101)
    # Neutrons are misjudged above the boundary, and gamma rays below it.
    sigmas_to_boundary = (trials[:, None, None] - mean) / sigma * [1, -1]
    tail = erfc(sigmas_to_boundary / np.sqrt(2)) / 2
    misjudged = (tail * slice_weight).sum(axis=(1, 2))
    return float(trials[misjudged.argmin()])


def _merging_charge(charges: list[float], separations: list[float], lowest: int, required: float) -> float:
    """Return the charge at which the separation falls to `required`, below the slice `lowest`."""
    if lowest == 0:
        # There is no slice below. At worst the widths are electronic noise, and grow as 1 / charge.
        return charges[0] * required / separations[0]
    # Interpolate in the logarithm of the charge.
    step = (separations[lowest] - required) / (separations[lowest] - separations[lowest - 1])
    return float(charges[lowest] * (charges[lowest - 1] / charges[lowest]) ** step)


def _outer_edges(fit: TwoGaussians) -> list[float]:
    return [
        fit.mean[NEUTRON] - _OUTER_EDGE_SIGMAS * fit.sigma[NEUTRON],
        fit.mean[GAMMA] + _OUTER_EDGE_SIGMAS * fit.sigma[GAMMA],
    ]


def _two_bands(seed: TwoGaussians, min_charge: float, boundary: float, edges: list[float]) -> Bands:
    """Return rounded cuts whose bands hold the seed and every ratio in `edges`."""
    edges = [*edges, *_outer_edges(seed)]
    boundary = round(float(boundary), 3)
    if boundary >= 1:  # only noise gives such ratios
        return Bands(count=1)
    return Bands(
        count=2,
        min_charge=float(f"{min_charge:.3g}"),
        neutron_ratio=(round(float(min(edges)), 3), boundary),
        gamma_ratio=(boundary, round(float(max(edges)), 3)),
        neutron_centre=float(seed.mean[NEUTRON]),
        gamma_centre=float(seed.mean[GAMMA]),
        figure_of_merit=seed.separation / _FWHM_PER_SIGMA,
    )


def _bands_from_valley(charge: np.ndarray, ratio: np.ndarray) -> Bands:
    """Find the bands from the ratios alone. The pulses are in order of charge."""
    seed = _find_seed(ratio)
    if seed is None:
        return Bands(count=1)
    slice_count = int(np.clip(len(ratio) // _EVENTS_PER_SLICE, 1, _MAX_SLICES))
    seed_slice = int(seed.charge_quantile * slice_count)
    fits = _follow_bands(np.array_split(ratio, slice_count), seed.fit, seed_slice)

    separations = [fit.separation for fit in fits]
    required = min(_CLEAN_SEPARATION, _FRACTION_OF_BEST_SEPARATION * max(separations[seed_slice:]))
    if required <= 0:
        return Bands(count=1)
    is_separated = [separation >= required for separation in separations]
    # Start at the first separated slice from the seed upwards, and go down while the bands stay apart.
    lowest = is_separated.index(True, seed_slice)
    while lowest > 0 and is_separated[lowest - 1]:
        lowest -= 1

    median_charges = [float(np.median(in_slice)) for in_slice in np.array_split(charge, slice_count)]
    min_charge = _merging_charge(median_charges, separations, lowest, required)
    separated_fits = [fits[index] for index in range(lowest, slice_count) if is_separated[index]]
    edges = []
    for fit in separated_fits:
        edges += _outer_edges(fit)
    return _two_bands(seed.fit, min_charge, _best_boundary(separated_fits, seed.fit), edges)


def _robust_start(neutron_ratio: np.ndarray, gamma_ratio: np.ndarray) -> TwoGaussians:
    """Estimate each band by its median and its median absolute deviation."""
    medians = []
    sigmas = []
    for ratio in (neutron_ratio, gamma_ratio):
        medians.append(np.median(ratio))
        sigmas.append(robust_sigma(ratio))
    return TwoGaussians.equally_likely(np.array(medians), np.array(sigmas))


def _bands_from_timing(charge: np.ndarray, ratio: np.ndarray, is_gamma: np.ndarray) -> Bands:
    """Find the bands from pulses, in order of charge, that timing has tagged as gamma rays or neutrons."""
    is_neutron = ~is_gamma
    if min(np.count_nonzero(is_neutron), np.count_nonzero(is_gamma)) < _MIN_TIMED_EVENTS:
        return Bands(count=0)
    bright = charge >= min(np.median(charge[is_neutron]), np.median(charge[is_gamma]))
    start = _robust_start(ratio[is_neutron & bright], ratio[is_gamma & bright])
    # The fit ignores the tags, and so sheds the accidental coincidences in each peak.
    seed = fit_two_gaussians(ratio[bright], start, _TIMED_PRIOR_EVENTS)
    if start.separation < 1 or seed.separation < _MIN_SEPARATION:
        return Bands(count=1)

    misjudged = (ratio >= seed.valley) != is_gamma
    # Bright pulses on the wrong side are accidental coincidences, which are there at every charge.
    accidental_fraction = np.where(
        is_gamma, misjudged[is_gamma & bright].mean(), misjudged[is_neutron & bright].mean()
    )
    allowed_fraction = accidental_fraction + _MAX_MISJUDGED_WITH_TIMING * (1 - accidental_fraction)
    # A cumulative sum (CUSUM) peaks at the charge where misjudged pulses become rarer than is allowed.
    excess = (misjudged - allowed_fraction)[~bright]
    first_kept = np.concatenate([[0], np.cumsum(excess)]).argmax()
    edges = np.quantile(ratio[first_kept:], [_OUTER_EDGE_QUANTILE, 1 - _OUTER_EDGE_QUANTILE])
    return _two_bands(seed, charge[first_kept], seed.valley, list(edges))


def find_bands(total_charge: np.ndarray, ratio: np.ndarray, tags: TimeOfFlightTags | None = None) -> Bands:
    """Find the charge cut and the two bands, from each pulse's Q_fast + Q_tail and Q_fast over that.

    The time of flight is tried first, if there are `tags`. The cuts come rounded.
    """
    lowest_ratio, highest_ratio = RATIO_RANGE
    usable = np.flatnonzero((total_charge > 0) & (ratio > lowest_ratio) & (ratio < highest_ratio))
    if len(usable) < MIN_EVENTS:
        return Bands(count=0)
    by_charge = usable[np.lexsort((ratio[usable], total_charge[usable]))]
    charge = total_charge[by_charge].astype(float)
    ratio = ratio[by_charge].astype(float)
    if tags is not None:
        is_gamma = tags.is_gamma[by_charge]
        has_one_tag = is_gamma != tags.is_neutron[by_charge]
        bands = _bands_from_timing(charge[has_one_tag], ratio[has_one_tag], is_gamma[has_one_tag])
        if bands.count == 2:
            return bands
    return _bands_from_valley(charge, ratio)
