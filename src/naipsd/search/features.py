"""The features by which an event is compared with scintillation (docs/search-method.md, "Features").

Each tends to a fixed value as the light grows, so a band that was fitted at low energies holds above them.
"""

from dataclasses import dataclass
from functools import cached_property
from math import erf, sqrt
from typing import NamedTuple

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.search.bands import FeatureRule
from naipsd.search.profile import Profiles, Slicing
from naipsd.search.slice_charges import NEGATIVE_CHARGE, POSITIVE_CHARGE, SQUARED_STEPS
from naipsd.selection.cuts import ELECTRON, NUCLEAR

# Stored models have their bands in this order. The least spreads are choices.
FEATURES = {
    "flash_llr": FeatureRule(min_spread=0.01, two_sided=False),
    "bell_llr": FeatureRule(min_spread=0.01, two_sided=False),
    "box_llr": FeatureRule(min_spread=0.01, two_sided=False),
    "glow_llr": FeatureRule(min_spread=0.01, two_sided=False),
    "hellinger_distance": FeatureRule(min_spread=0.01, two_sided=False),
    "early_fraction": FeatureRule(min_spread=0.03, two_sided=False),
    "negative_fraction": FeatureRule(min_spread=0.03, two_sided=False),
    "roughness": FeatureRule(min_spread=0.12, two_sided=True),
    "pmt_asymmetry": FeatureRule(min_spread=0.06, two_sided=True),
    "pmt_lag": FeatureRule(min_spread=0.003, two_sided=True),
}
_NOISE_FAMILIES = 4  # their log-likelihood ratios come first
_HELLINGER_DISTANCE = list(FEATURES).index("hellinger_distance")
_EARLY_FRACTION = list(FEATURES).index("early_fraction")
_NEGATIVE_FRACTION = list(FEATURES).index("negative_fraction")
_ROUGHNESS = list(FEATURES).index("roughness")
_PMT_ASYMMETRY = list(FEATURES).index("pmt_asymmetry")
_PMT_LAG = list(FEATURES).index("pmt_lag")

# A choice: this much of each noise shape is ordinary light, so one late photoelectron cannot rule it out.
_STRAY_FRACTION = 0.02
_MIN_TEMPLATE_FRACTION = 1e-3  # a choice: it bounds the logarithm of a slice that had no light
_OBVIOUS_NOISE_LLR = 5.0  # a choice: a log-likelihood ratio that scintillation seldom reaches
_TINY = 1e-9  # keeps the features of an empty trace finite


# The four families of noise shapes. Each function gives (shapes, edges): the charge up to each edge, with
# time in units of the tagged pulses' median time. The grids are choices, and stored models depend on them.


def _flashes(edges: np.ndarray) -> np.ndarray:
    """Exponential decays that are faster than the crystal's."""
    decay_times = np.geomspace(0.03, 0.6, 8)
    return -np.expm1(-np.maximum(edges, 0) / decay_times[:, None])


def _bells(edges: np.ndarray) -> np.ndarray:
    """Gaussians that peak some widths after the start."""
    shapes = []
    for width in np.geomspace(0.1, 6, 16):
        for peak_widths in (1, 1.5, 2, 2.5):
            shapes.append([erf((edge / width - peak_widths) / sqrt(2)) for edge in edges])
    return np.array(shapes)


def _boxes(edges: np.ndarray) -> np.ndarray:
    """Constant light from the start on."""
    return np.array([np.clip(edges, 0, end) for end in np.geomspace(0.1, 12, 24)])


def _glows(edges: np.ndarray) -> np.ndarray:
    """Long constant light that may begin before the start."""
    return np.array([np.clip(edges, begin, end) for end in (4, 6, 8, 12) for begin in (0, -1, -2)])


def _normalised(rows: np.ndarray) -> np.ndarray:
    return rows / rows.sum(axis=1, keepdims=True)


@kernel
def _fill_fractions(slices: np.ndarray, fractions: np.ndarray) -> None:
    events, pmts, n_slices = slices.shape
    for event in range(events):
        total = 0.0
        for index in range(n_slices):
            light = np.float32(0)
            for pmt in range(pmts):
                light += slices[event, pmt, index]
            fractions[event, index] = 0.0 if light < 0 else light
            total += fractions[event, index]
        for index in range(n_slices):
            fractions[event, index] /= total + _TINY


def slice_fractions(profiles: Profiles) -> np.ndarray:
    """The fraction of each event's light in each slice, as (events, slices) (equation 2)."""
    events, _, n_slices = profiles.slices.shape
    fractions = np.empty((events, n_slices))
    _fill_fractions(profiles.slices, fractions)
    return fractions


@kernel
def _highest(values: np.ndarray, begin: int, end: int) -> float:
    highest = values[begin]
    for index in range(begin + 1, end):
        highest = values[index] if values[index] > highest else highest
    return highest


@kernel
def _fill_shape_ratios(
    fractions: np.ndarray, log_shapes: np.ndarray, family_ends: np.ndarray, features: np.ndarray
) -> None:
    """Each noise family's multinomial log-likelihood ratio per unit of charge (equation 3)."""
    n_slices, n_shapes = log_shapes.shape
    log_likelihood = np.zeros(n_shapes)
    for event in range(len(features)):
        for shape in range(n_shapes):
            log_likelihood[shape] = 0.0
        for index in range(n_slices):
            fraction = fractions[event, index]
            for shape in range(n_shapes):
                log_likelihood[shape] += fraction * log_shapes[index, shape]

        best_recoil = _highest(log_likelihood, 0, family_ends[0])
        for family in range(_NOISE_FAMILIES):
            best_noise = _highest(log_likelihood, family_ends[family], family_ends[family + 1])
            features[event, family] = best_noise - best_recoil


@kernel
def _fill_time_features(fractions: np.ndarray, root_mean_pulse: np.ndarray, features: np.ndarray) -> None:
    """The Hellinger distance from the mean pulse (equation 4), and the light before the start."""
    for event in range(len(features)):
        squared_distance = 0.0
        for index in range(len(root_mean_pulse)):
            squared_distance += (np.sqrt(fractions[event, index]) - root_mean_pulse[index]) ** 2
        features[event, _HELLINGER_DISTANCE] = np.sqrt(squared_distance)
        features[event, _EARLY_FRACTION] = fractions[event, 0]


@kernel
def _fill_trace_features(
    positive_charge: np.ndarray, negative_charge: np.ndarray, squared_steps: np.ndarray, features: np.ndarray
) -> None:
    """The fraction of negative charge, and the roughness, from sums that are (events, PMTs)."""
    for event in range(len(features)):
        positive = 0.0
        negative = 0.0
        roughness = 1 / _TINY  # that of the smoother PMT is taken, because an afterpulse roughens only one
        for pmt in range(positive_charge.shape[1]):
            charge = positive_charge[event, pmt]
            positive += charge
            negative += negative_charge[event, pmt]
            if charge > 0:
                roughness = min(roughness, squared_steps[event, pmt] / (charge + _TINY))
        features[event, _NEGATIVE_FRACTION] = negative / (positive + negative + _TINY)
        features[event, _ROUGHNESS] = np.log(roughness + _TINY)


@kernel
def _charge_and_mean_time(
    slices: np.ndarray, event: int, pmt: int, slice_quantiles: np.ndarray
) -> tuple[float, float]:
    """One PMT's charge after the start, and its mean time as a quantile of the mean pulse."""
    charge = 0.0
    moment = 0.0
    for index in range(len(slice_quantiles)):
        light = max(np.float64(slices[event, pmt, index + 1]), 0.0)
        charge += light
        moment += light * slice_quantiles[index]
    charge += _TINY
    return charge, moment / charge


@kernel
def _fill_pmt_features(slices: np.ndarray, slice_quantiles: np.ndarray, features: np.ndarray) -> None:
    """The asymmetry and the lag between the PMTs (equation 5). Both are 0 with one PMT."""
    last_pmt = slices.shape[1] - 1
    for event in range(len(features)):
        first_charge, first_time = _charge_and_mean_time(slices, event, 0, slice_quantiles)
        last_charge, last_time = _charge_and_mean_time(slices, event, last_pmt, slice_quantiles)
        total = first_charge + last_charge
        features[event, _PMT_ASYMMETRY] = (first_charge - last_charge) / total
        features[event, _PMT_LAG] = (first_time - last_time) * np.sqrt(first_charge * last_charge) / total


class _ShapeTable(NamedTuple):
    """All shapes that an event is compared with: the two recoils' first, then each family of noise."""

    log_fractions: np.ndarray  # (slices, shapes)
    family_ends: np.ndarray  # the column after each family's last


@dataclass(frozen=True)
class Templates:
    """The mean pulse of each class, slice by slice."""

    slicing: Slicing
    shares: np.ndarray  # (label, slices): the fraction of the light in each slice

    @classmethod
    def fit(cls, slicing: Slicing, profiles: Profiles, labels: np.ndarray) -> "Templates":
        light = np.maximum(profiles.slices, 0).sum(axis=1, dtype=float)
        by_class = np.array([light[labels == label].sum(axis=0) for label in (ELECTRON, NUCLEAR)])
        fractions = np.maximum(_normalised(by_class + _TINY), _MIN_TEMPLATE_FRACTION)
        return cls(slicing, _normalised(fractions))

    @cached_property
    def _mean_pulse(self) -> np.ndarray:
        return np.asarray(self.shares.mean(axis=0))

    @cached_property
    def _slice_quantiles(self) -> np.ndarray:
        """The fraction of the light that has come by the middle of each slice after the start."""
        return np.asarray(np.cumsum(self.slicing.shares) - self.slicing.shares / 2)

    @cached_property
    def _shapes(self) -> _ShapeTable:
        edges = self.slicing.edges / self.slicing.median_samples
        families = [self.shares]
        for cumulative_shapes in (_flashes, _bells, _boxes, _glows):
            fractions = _normalised(np.diff(cumulative_shapes(edges)))
            families.append((1 - _STRAY_FRACTION) * fractions + _STRAY_FRACTION * self._mean_pulse)
        return _ShapeTable(
            log_fractions=np.ascontiguousarray(np.log(np.concatenate(families)).T),
            family_ends=np.cumsum([len(family) for family in families]),
        )

    def features(self, profiles: Profiles) -> np.ndarray:
        """The features of each event, as (events, FEATURES)."""
        fractions = slice_fractions(profiles)
        features = np.empty((len(fractions), len(FEATURES)))
        _fill_shape_ratios(fractions, self._shapes.log_fractions, self._shapes.family_ends, features)
        _fill_time_features(fractions, np.sqrt(self._mean_pulse), features)
        _fill_trace_features(
            profiles.sums[:, :, POSITIVE_CHARGE].copy(),
            profiles.sums[:, :, NEGATIVE_CHARGE].copy(),
            profiles.sums[:, :, SQUARED_STEPS].copy(),
            features,
        )
        _fill_pmt_features(profiles.slices, self._slice_quantiles, features)
        return features

    def is_obvious_noise(self, features: np.ndarray, energy_kev: np.ndarray) -> np.ndarray:
        """Whether a noise shape fits each event far better than a recoil's (equation 6).

        The ratios are per unit of charge, so they are multiplied by the number of quanta. That is estimated
        from the scatter between slices, which also works where photoelectrons cannot be counted.
        """
        degrees_of_freedom = len(self.slicing.shares) - 1
        squared_distance = features[:, _HELLINGER_DISTANCE] ** 2
        quanta_per_kev = np.median(degrees_of_freedom / (4 * squared_distance * energy_kev + _TINY))
        best_ratio = features[:, :_NOISE_FAMILIES].max(axis=1)
        return np.asarray(best_ratio * quanta_per_kev * energy_kev > _OBVIOUS_NOISE_LLR)
