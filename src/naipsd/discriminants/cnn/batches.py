"""Batches to train on, augmented so that a few thousand events never quite repeat."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# All of these are choices.
_BLENDED_FRACTION = 0.25  # of a batch
_NEIGHBOUR_FRACTION = 0.02  # of a class, to each side in order of energy, within which events are blended
_FEWEST_NEIGHBOURS = 10
_ENERGY_JITTER = 0.03  # in scaled energy: about 4% of gain for a range of 2 to 40 keV


class Batch(NamedTuple):
    """The inputs of `network.log_odds`, and the labels."""

    pulses: np.ndarray
    scaled_energy: np.ndarray
    linear_score: np.ndarray
    nuclear: np.ndarray


@dataclass(frozen=True)
class Events:
    """The fields of a `Batch`, and each event's weight."""

    pulses: np.ndarray
    scaled_energy: np.ndarray
    linear_score: np.ndarray
    nuclear: np.ndarray
    weight: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Events":
        return Events(*(values[rows] for values in vars(self).values()))

    def as_batch(self) -> Batch:
        return Batch(self.pulses, self.scaled_energy, self.linear_score, self.nuclear)


def _two_neighbours(ranks: np.ndarray, electrons: int, events: int, rng: np.random.Generator) -> np.ndarray:
    """As (2, ranks): random ranks near these, in the same class. The electron recoils rank first."""
    is_electron = ranks < electrons
    class_start = np.where(is_electron, 0, electrons)
    class_stop = np.where(is_electron, electrons, events)
    reach = np.maximum(_NEIGHBOUR_FRACTION * (class_stop - class_start), _FEWEST_NEIGHBOURS).astype(int)
    start = np.maximum(ranks - reach, class_start)
    stop = np.minimum(ranks + reach + 1, class_stop)
    return rng.integers(start, stop, (2, len(ranks)))


def _blend_coefficients(blends: int, rng: np.random.Generator) -> np.ndarray:
    """As (3, blends). Each three sum to one, and so do their squares (docs/cnn.md, equation 12)."""
    angle = np.pi / 3 * (rng.uniform(-1, 1, blends) + 2 * np.arange(3)[:, None])
    return ((1 + 2 * np.cos(angle)) / 3).astype(np.float32)


def batches(events: Events, size: int, rng: np.random.Generator) -> Iterator[Batch]:
    """Batches without end, drawn in proportion to the weights.

    Some pulses are blended with two others of their class and energy. A blend has its class's mean and
    covariance, whatever noise and jitter the detector has.
    """
    order = np.lexsort([events.scaled_energy, events.nuclear])  # by class, and then by energy
    cumulative_weight = np.cumsum(events.weight[order], dtype=float)
    electrons = int(np.count_nonzero(~events.nuclear))
    blends = round(_BLENDED_FRACTION * size)
    while True:
        ranks = np.searchsorted(cumulative_weight, cumulative_weight[-1] * rng.random(size))
        rows = order[ranks]
        pulses = events.pulses[rows]
        linear_score = events.linear_score[rows]

        neighbours = _two_neighbours(ranks[:blends], electrons, len(order), rng)
        sources = order[np.vstack([ranks[:blends], neighbours])]  # (3, blends)
        coefficients = _blend_coefficients(blends, rng)
        pulses[:blends] = np.einsum("ke,ke...->e...", coefficients, events.pulses[sources])
        linear_score[:blends] = (coefficients * events.linear_score[sources]).sum(axis=0)

        jitter = rng.normal(0, _ENERGY_JITTER, size).astype(np.float32)
        yield Batch(pulses, events.scaled_energy[rows] + jitter, linear_score, events.nuclear[rows])
