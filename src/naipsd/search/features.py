"""The numbers by which an event is compared with scintillation. Each settles as the light grows."""

from dataclasses import dataclass
from functools import cached_property
from math import erf

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.search.profile import Profiles, Slicing

# By trait: the least spread, without which a small drift would look like noise; and whether low is noise too.
TRAITS = {
    "like_a_flash": (0.01, False),
    "like_a_bell": (0.01, False),
    "like_a_box": (0.01, False),
    "like_a_glow": (0.01, False),
    "unevenness": (0.01, False),
    "early_light": (0.03, False),
    "negative_charge": (0.03, False),
    "graininess": (0.12, True),
    "pmt_share": (0.06, True),
    "pmt_lag": (0.003, True),
}
_STRAY_SHARE = 0.02  # of any rival shape is ordinary light, so that one late photoelectron cannot rule it out
_LEAST_SHARE = 1e-3
_DECISIVE = 5.0  # a log-likelihood ratio that scintillation seldom gives to a rival
_TINY = 1e-9


def _rival_shapes(edges: np.ndarray) -> list[np.ndarray]:
    """Four families of shapes that scintillation has not, summed up to edges in units of its median time."""
    after = np.maximum(edges, 0)
    bells = [(width, peak) for width in np.geomspace(0.1, 6, 16) for peak in (1, 1.5, 2, 2.5)]
    return [
        np.array([-np.expm1(-after / decay) for decay in np.geomspace(0.03, 0.6, 8)]),
        np.array([[erf((edge / width - peak) / 2**0.5) for edge in edges] for width, peak in bells]),
        np.array([np.minimum(after, end) for end in np.geomspace(0.1, 12, 24)]),
        np.array([np.clip(edges, start, end) for end in (4, 6, 8, 12) for start in (0, -1, -2)]),
    ]


@kernel
def _fill_shares(slices: np.ndarray, shares: np.ndarray) -> None:
    for event in range(len(slices)):
        total = 0.0
        for place in range(slices.shape[2]):
            light = np.float32(0)
            for pmt in range(slices.shape[1]):
                light += slices[event, pmt, place]
            shares[event, place] = 0.0 if light < 0 else light
            total += shares[event, place]
        for place in range(slices.shape[2]):
            shares[event, place] /= total + _TINY


def time_shares(profiles: Profiles) -> np.ndarray:
    """(events, slices): all PMTs together."""
    shares = np.empty(profiles.slices.shape[::2])
    _fill_shares(profiles.slices, shares)
    return shares


@kernel
def _traits(
    shares: np.ndarray,
    slices: np.ndarray,
    sums: np.ndarray,
    log_shapes: np.ndarray,
    family_ends: np.ndarray,
    root_mean: np.ndarray,
    emitted: np.ndarray,
    fits: np.ndarray,
    traits: np.ndarray,
) -> None:
    """Fills `traits`, by the tables of `Templates`. `fits` is room for each shape's log-likelihood."""
    for event in range(len(traits)):
        for place in range(len(log_shapes)):
            share, of_shapes = shares[event, place], log_shapes[place]
            for shape in range(len(fits)):
                fits[shape] = share * of_shapes[shape] + (fits[shape] if place else 0.0)
        begin, own_fit = 0, 0.0
        for family in range(len(family_ends)):
            best = fits[begin]
            for shape in range(begin + 1, family_ends[family]):
                best = fits[shape] if fits[shape] > best else best
            if family:
                traits[event, family - 1] = best - own_fit
            else:
                own_fit = best
            begin = family_ends[family]
        uneven = 0.0
        for place in range(len(root_mean)):
            uneven += (np.sqrt(shares[event, place]) - root_mean[place]) ** 2
        traits[event, 4], traits[event, 5] = np.sqrt(uneven), shares[event, 0]
        positive = negative = 0.0
        graininess = np.inf  # the smoother PMT's, because an afterpulse roughens only one
        for pmt in range(sums.shape[1]):
            own = sums[event, pmt, 0]
            positive += own
            negative += sums[event, pmt, 1]
            graininess = min(graininess, sums[event, pmt, 2] / (own + _TINY) if own > 0 else 1 / _TINY)
        traits[event, 6] = negative / (positive + negative + _TINY)
        traits[event, 7] = np.log(graininess + _TINY)
        first = last = first_moment = last_moment = 0.0
        for place in range(len(emitted)):
            of_first = max(np.float64(slices[event, 0, place + 1]), 0.0)
            of_last = max(np.float64(slices[event, -1, place + 1]), 0.0)
            first, first_moment = first + of_first, first_moment + of_first * emitted[place]
            last, last_moment = last + of_last, last_moment + of_last * emitted[place]
        first, last = first + _TINY, last + _TINY
        traits[event, 8] = (first - last) / (first + last)
        traits[event, 9] = (
            (first_moment / first - last_moment / last) * np.sqrt(first * last) / (first + last)
        )


@dataclass(frozen=True)
class Templates:
    """The mean pulse of each class, slice by slice."""

    slicing: Slicing
    shares: np.ndarray  # (label, slices)

    @classmethod
    def fit(cls, slicing: Slicing, profiles: Profiles, labels: np.ndarray) -> "Templates":
        light = np.maximum(profiles.slices, 0).sum(axis=1, dtype=float)
        means = np.array([light[labels == label].sum(axis=0) for label in (0, 1)]) + _TINY
        means = np.maximum(means / means.sum(axis=1, keepdims=True), _LEAST_SHARE)
        return cls(slicing, means / means.sum(axis=1, keepdims=True))

    @cached_property
    def _log_shapes(self) -> list[np.ndarray]:
        families = [
            np.diff(summed) for summed in _rival_shapes(self.slicing.edges / self.slicing.half_samples)
        ]
        stray = _STRAY_SHARE * self.shares.mean(axis=0)
        rivals = [(1 - _STRAY_SHARE) * each / each.sum(axis=1, keepdims=True) + stray for each in families]
        return [np.log(shapes) for shapes in (self.shares, *rivals)]

    def plainly_noise(self, traits: np.ndarray, energy_kev: np.ndarray) -> np.ndarray:
        """Which events a rival fits far better. The scatter between slices says how many quanta they have."""
        unevenness = traits[:, list(TRAITS).index("unevenness")]
        per_kev = np.median((len(self.slicing.shares) - 1) / (4 * unevenness**2 * energy_kev + _TINY))
        return np.asarray(
            traits[:, : len(self._log_shapes) - 1].max(axis=1) * per_kev * energy_kev > _DECISIVE
        )

    @cached_property
    def _tables(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """All shapes as columns, where each family ends, the root of the mean pulse, and how much of the
        light has come by the middle of each slice."""
        return (
            np.concatenate(self._log_shapes).T.copy(),
            np.cumsum([len(family) for family in self._log_shapes]),
            np.sqrt(self.shares.mean(axis=0)),
            np.cumsum(self.slicing.shares) - self.slicing.shares / 2,
        )

    def traits(self, profiles: Profiles) -> np.ndarray:
        """(events, TRAITS). The first four are log-likelihood ratios per unit of charge."""
        shares = time_shares(profiles)
        fits, traits = np.empty(self._tables[0].shape[1]), np.empty((len(shares), len(TRAITS)))
        _traits(shares, profiles.slices, profiles.sums, *self._tables, fits, traits)
        return traits
