"""The numbers by which an event is compared with scintillation. Each settles as the light grows."""

from dataclasses import dataclass
from functools import cached_property
from math import erf

import numpy as np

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


def time_shares(profiles: Profiles) -> np.ndarray:
    """(events, slices): all PMTs together."""
    light = np.maximum(np.einsum("eps->es", profiles.slices), 0).astype(float)
    return light / (light.sum(axis=1, keepdims=True) + _TINY)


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

    def traits(self, profiles: Profiles) -> np.ndarray:
        """(events, TRAITS). The first four are log-likelihood ratios per unit of charge."""
        shares = time_shares(profiles)
        own, *rivals = ((shapes @ shares.T).max(axis=0) for shapes in self._log_shapes)
        positive, negative, steps = np.ascontiguousarray(profiles.sums.T)
        light = np.maximum(profiles.slices[:, :, 1:], 0).astype(float)
        first, last = light[:, 0].sum(axis=1) + _TINY, light[:, -1].sum(axis=1) + _TINY
        emitted = np.cumsum(self.slicing.shares) - self.slicing.shares / 2
        lag = light[:, 0] @ emitted / first - light[:, -1] @ emitted / last
        # The smoother PMT's, because an afterpulse roughens only one.
        graininess = np.where(positive > 0, steps / (positive + _TINY), 1 / _TINY).min(axis=0)
        return np.column_stack(
            [
                *(rival - own for rival in rivals),
                np.linalg.norm(np.sqrt(shares) - np.sqrt(self.shares.mean(axis=0)), axis=1),
                shares[:, 0],
                negative.sum(axis=0) / (positive.sum(axis=0) + negative.sum(axis=0) + _TINY),
                np.log(graininess + _TINY),
                (first - last) / (first + last),
                lag * np.sqrt(first * last) / (first + last),
            ]
        )
