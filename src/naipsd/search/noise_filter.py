"""Whether an event is scintillation: how well it fits the tagged pulses of either class."""

from dataclasses import dataclass, fields, replace

import numpy as np

from naipsd.core.table import Table
from naipsd.discriminants.protocol import State
from naipsd.search.bands import Band, Gate
from naipsd.search.features import TRAITS, Templates, time_shares
from naipsd.search.profile import Profiles, Slicing

_LEAST_EVENTS = 12  # of each class, for any to be left out as noise
NOISE_CUT = 1.0  # an event is scintillation if its `noise_score` is below this
# A blank run teaches only through its events that come this near, and may add this share to the loss.
_NEAR, _LEAST_NEAR_EVENTS, _BLANK_LOSS = 2.0, 20, 0.25
_MOST_PULL, _RIDGE, _NEWTON_STEPS = 6.0, 30.0, 12
_LEAST_KEV = 1e-6
Blank = tuple[Profiles, np.ndarray] | None  # the profiles and energies of events that are known to be noise


def _log(energy_kev: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(energy_kev, _LEAST_KEV))


def _logistic(noise: np.ndarray, light: np.ndarray) -> np.ndarray:
    """Weights of a ridge logistic regression, in which the two samples count alike."""
    inputs, is_noise = np.concatenate([noise, light]), np.arange(len(noise) + len(light)) < len(noise)
    spread = inputs.std(axis=0) + 1e-6
    inputs = np.column_stack([(inputs - inputs.mean(axis=0)) / spread, np.ones(len(inputs))])
    weight = np.where(is_noise, 1, len(noise) / len(light))
    fitted = np.zeros(inputs.shape[1])
    for _ in range(_NEWTON_STEPS):
        chance = 0.5 + 0.5 * np.tanh(inputs @ fitted / 2)
        curvature = (inputs.T * (weight * chance * (1 - chance))) @ inputs + _RIDGE * np.eye(len(fitted))
        fitted += np.linalg.solve(curvature, inputs.T @ (weight * (is_noise - chance)) - _RIDGE * fitted)
    return np.asarray(fitted[:-1] / spread)


@dataclass(frozen=True)
class NoiseFilter:
    """What a blank run teaches is a second gate behind the first, so it can let no more noise through."""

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
        blank: Blank = None,
    ) -> "NoiseFilter":
        # A source run triggers on noise too, and that must not pass for its class.
        first = Templates.fit(slicing, profiles, labels)
        sound = ~first.plainly_noise(first.traits(profiles), energy_kev)
        if np.bincount(labels[sound], minlength=2).min() >= _LEAST_EVENTS:
            profiles, energy_kev, labels = profiles[sound], energy_kev[sound], labels[sound]
        templates, log_kev = Templates.fit(slicing, profiles, labels), _log(energy_kev)
        traits = templates.traits(profiles)
        plain = cls(templates, Gate.fit(traits, log_kev, labels, np.array(list(TRAITS.values())), acceptance))
        near = plain.score(*blank) < _NEAR if blank else np.zeros(0, bool)
        if not blank or near.sum() < _LEAST_NEAR_EVENTS:
            return plain
        noise = blank[0][near]
        kept = plain.gate.score(traits, log_kev) < NOISE_CUT
        light = plain._blank_inputs(profiles, traits, log_kev)[kept]
        weights = _logistic(plain._blank_inputs(noise, templates.traits(noise), _log(blank[1][near])), light)
        further = 1 - _BLANK_LOSS * (1 - acceptance)
        gate = Gate.fit(light @ weights[:, None], log_kev[kept], labels[kept], np.array([[0.1, 0]]), further)
        return replace(plain, blank_weights=weights, blank_gate=gate)

    @classmethod
    def cross_fit(
        cls, slicing: Slicing, profiles: Profiles, tagged: Table, acceptance: float, blank: Blank = None
    ) -> tuple["NoiseFilter", np.ndarray]:
        """The filter of all `tagged` events, and each one's score by the filter of the other folds."""
        energy_kev, labels, folds = tagged["energy_kev"], tagged["label"], tagged["fold"]
        whole, held_out = (
            cls.fit(slicing, profiles, energy_kev, labels, acceptance, blank),
            np.zeros(len(folds)),
        )
        for fold in np.unique(folds).tolist():
            own, others = folds == fold, folds != fold
            blind = cls.fit(slicing, profiles[others], energy_kev[others], labels[others], acceptance, blank)
            held_out[own] = blind.score(profiles[own], energy_kev[own])
        return whole, held_out

    def _blank_inputs(self, profiles: Profiles, traits: np.ndarray, log_kev: np.ndarray) -> np.ndarray:
        pulls = np.clip(self.gate.bands[1].pulls(traits, log_kev), -_MOST_PULL, _MOST_PULL)
        return np.column_stack([pulls, pulls**2, time_shares(profiles)])

    def score(self, profiles: Profiles, energy_kev: np.ndarray) -> np.ndarray:
        traits, log_kev = self.templates.traits(profiles), _log(energy_kev)
        score = self.gate.score(traits, log_kev)
        if self.blank_gate is not None and self.blank_weights is not None:
            likeness = self._blank_inputs(profiles, traits, log_kev) @ self.blank_weights[:, None]
            score = np.maximum(score, self.blank_gate.score(likeness, log_kev))
        # The last bits of a matrix product depend on how many events it has, and a score must not.
        return np.asarray(score, np.float32).astype(float)

    def save(self) -> State:
        state: State = {**vars(self.templates.slicing), "templates": self.templates.shares}
        if self.blank_weights is not None:
            state["blank_weights"] = self.blank_weights
        for name, gate in (("gate", self.gate), ("blank_gate", self.blank_gate)):
            for label, band in enumerate(gate.bands if gate else ()):
                state |= {f"{name}_{label}_{key}": values for key, values in vars(band).items()}
        return state

    @classmethod
    def load(cls, state: State) -> "NoiseFilter":
        arrays = {name: np.asarray(values) for name, values in state.items()}

        def gate(name: str) -> Gate:
            keys = [field.name for field in fields(Band)]
            return Gate(tuple(Band(*(arrays[f"{name}_{label}_{key}"] for key in keys)) for label in (0, 1)))

        templates = Templates(Slicing(arrays["edges"], arrays["shares"]), arrays["templates"])
        weights = arrays.get("blank_weights")
        return cls(templates, gate("gate"), weights, None if weights is None else gate("blank_gate"))
