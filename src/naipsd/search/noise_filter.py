"""Whether an event is scintillation: how well it fits the tagged pulses of either class.

See docs/search-method.md, "The noise filter".
"""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from naipsd.core.table import Table
from naipsd.discriminants.logistic import fit_logistic
from naipsd.discriminants.protocol import State
from naipsd.search.bands import Band, FeatureRule, Gate
from naipsd.search.features import FEATURES, Templates, slice_fractions
from naipsd.search.profile import Profiles, Slicing
from naipsd.selection.cuts import ELECTRON, NUCLEAR

NOISE_CUT = 1.0  # an event is scintillation if its `noise_score` is below this

# A choice: obvious noise is dropped from the tagged events only if so many of each class remain.
_MIN_EVENTS_PER_CLASS = 12
_MIN_KEV = 1e-6  # keeps the logarithm finite

# Choices for the second gate. It learns from the blank events that score below `_BLANK_MAX_SCORE`, since the
# first gate rejects the others anyway, and may lose this fraction of what the first gate loses.
_BLANK_MAX_SCORE = 2.0
_BLANK_MIN_EVENTS = 20
_BLANK_EXTRA_LOSS = 0.25
_BLANK_MAX_PULL = 6.0
_BLANK_RIDGE = 30.0
_BLANK_RULE = FeatureRule(min_spread=0.1, two_sided=False)


class Blank(NamedTuple):
    """Events that are known to be noise."""

    profiles: Profiles
    energy_kev: np.ndarray


def _log_kev(energy_kev: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(energy_kev, _MIN_KEV))


def _regression_weights(noise: np.ndarray, recoils: np.ndarray) -> np.ndarray:
    """The slopes of a ridge logistic regression of noise against recoils, with the samples weighted alike."""
    inputs = np.concatenate([noise, recoils])
    is_noise = np.arange(len(inputs)) < len(noise)
    spread = inputs.std(axis=0) + 1e-6
    standardised = (inputs - inputs.mean(axis=0)) / spread
    design = np.column_stack([standardised, np.ones(len(inputs))])
    weights = np.where(is_noise, 1, len(noise) / len(recoils))
    fit = fit_logistic(design, is_noise, ridge=_BLANK_RIDGE, weights=weights)
    # The intercept is not needed, because the gate measures from the recoils' median.
    return np.asarray(fit.coefficients[:-1] / spread)


def _save_gate(name: str, gate: Gate) -> State:
    state: State = {}
    for label, band in enumerate(gate.bands):
        for field in fields(Band):
            state[f"{name}_{label}_{field.name}"] = getattr(band, field.name)
    return state


def _load_gate(name: str, arrays: Table) -> Gate:
    bands = []
    for label in (ELECTRON, NUCLEAR):
        curves = {field.name: arrays[f"{name}_{label}_{field.name}"] for field in fields(Band)}
        bands.append(Band(**curves))
    return Gate(tuple(bands))


@dataclass(frozen=True)
class NoiseFilter:
    """A gate that is fitted to the tagged events, and a second one if there is a blank run.

    An event must pass both, so a blank run can let no more noise through.
    """

    templates: Templates
    gate: Gate
    blank_weights: np.ndarray | None = None
    blank_gate: Gate | None = None

    @classmethod
    def fit(
        cls,
        slicing: Slicing,
        profiles: Profiles,
        energy_kev: np.ndarray,
        labels: np.ndarray,
        acceptance: float,
        blank: Blank | None = None,
    ) -> "NoiseFilter":
        """Fits a filter that keeps `acceptance` of each class of these tagged events."""
        # A source run triggers on noise too, and that must not pass for its class.
        first_templates = Templates.fit(slicing, profiles, labels)
        clean = ~first_templates.is_obvious_noise(first_templates.features(profiles), energy_kev)
        if np.bincount(labels[clean], minlength=2).min() >= _MIN_EVENTS_PER_CLASS:
            profiles = profiles[clean]
            energy_kev = energy_kev[clean]
            labels = labels[clean]

        templates = Templates.fit(slicing, profiles, labels)
        features = templates.features(profiles)
        gate = Gate.fit(features, _log_kev(energy_kev), labels, list(FEATURES.values()), acceptance)
        noise_filter = cls(templates, gate)
        if blank is None:
            return noise_filter
        return noise_filter._with_blank_gate(profiles, energy_kev, labels, acceptance, blank)

    def _with_blank_gate(
        self, profiles: Profiles, energy_kev: np.ndarray, labels: np.ndarray, acceptance: float, blank: Blank
    ) -> "NoiseFilter":
        """Adds the second gate, unless the first already rejects the blank run clearly."""
        near_cut = self.score(blank.profiles, blank.energy_kev) < _BLANK_MAX_SCORE
        if near_cut.sum() < _BLANK_MIN_EVENTS:
            return self
        noise = blank.profiles[near_cut]
        noise_log_kev = _log_kev(blank.energy_kev[near_cut])
        noise_inputs = self._regression_inputs(noise, self.templates.features(noise), noise_log_kev)

        features = self.templates.features(profiles)
        log_kev = _log_kev(energy_kev)
        kept = self.gate.score(features, log_kev) < NOISE_CUT
        recoil_inputs = self._regression_inputs(profiles, features, log_kev)[kept]

        weights = _regression_weights(noise_inputs, recoil_inputs)
        log_odds = recoil_inputs @ weights[:, None]
        second_acceptance = 1 - _BLANK_EXTRA_LOSS * (1 - acceptance)
        gate = Gate.fit(log_odds, log_kev[kept], labels[kept], [_BLANK_RULE], second_acceptance)
        return replace(self, blank_weights=weights, blank_gate=gate)

    @classmethod
    def cross_fit(
        cls,
        slicing: Slicing,
        profiles: Profiles,
        tagged: Table,
        acceptance: float,
        blank: Blank | None = None,
    ) -> tuple["NoiseFilter", np.ndarray]:
        """The filter of all `tagged` events, and each one's score by the filter of the other folds."""
        energy_kev = tagged["energy_kev"]
        labels = tagged["label"]
        held_out = np.zeros(len(labels))
        for fold in np.unique(tagged["fold"]):
            test = tagged["fold"] == fold
            train = ~test
            fitted = cls.fit(slicing, profiles[train], energy_kev[train], labels[train], acceptance, blank)
            held_out[test] = fitted.score(profiles[test], energy_kev[test])
        return cls.fit(slicing, profiles, energy_kev, labels, acceptance, blank), held_out

    def _regression_inputs(self, profiles: Profiles, features: np.ndarray, log_kev: np.ndarray) -> np.ndarray:
        pulls = self.gate.bands[NUCLEAR].pulls(features, log_kev)
        pulls = np.clip(pulls, -_BLANK_MAX_PULL, _BLANK_MAX_PULL)
        return np.column_stack([pulls, pulls**2, slice_fractions(profiles)])

    def score(self, profiles: Profiles, energy_kev: np.ndarray) -> np.ndarray:
        """Each event's `noise_score` (docs/search-method.md, equation 9): the higher of the gates' scores."""
        features = self.templates.features(profiles)
        log_kev = _log_kev(energy_kev)
        score = self.gate.score(features, log_kev)
        if self.blank_gate is not None and self.blank_weights is not None:
            log_odds = self._regression_inputs(profiles, features, log_kev) @ self.blank_weights[:, None]
            score = np.maximum(score, self.blank_gate.score(log_odds, log_kev))
        # The last bits of a matrix product depend on how many events it has, and a score must not.
        return np.asarray(score, np.float32).astype(float)

    def save(self) -> State:
        slicing = self.templates.slicing
        state: State = {"edges": slicing.edges, "shares": slicing.shares, "templates": self.templates.shares}
        if self.blank_weights is not None:
            state["blank_weights"] = self.blank_weights
        state |= _save_gate("gate", self.gate)
        if self.blank_gate is not None:
            state |= _save_gate("blank_gate", self.blank_gate)
        return state

    @classmethod
    def load(cls, state: State) -> "NoiseFilter":
        arrays = {name: np.asarray(values) for name, values in state.items()}
        templates = Templates(Slicing(arrays["edges"], arrays["shares"]), arrays["templates"])
        gate = _load_gate("gate", arrays)
        if "blank_weights" not in arrays:
            return cls(templates, gate)
        return cls(templates, gate, arrays["blank_weights"], _load_gate("blank_gate", arrays))
