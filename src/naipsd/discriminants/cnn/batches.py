"""Batches to train on, in which a few thousand events never quite repeat."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

_BLENDED_SHARE = 0.25
_NEIGHBOURS = 0.02  # the share of a class, to each side in order of energy, within which events are blended
_FEWEST_NEIGHBOURS = 10
_ENERGY_JITTER = 0.03  # of half the range of the logarithm: about 4% of gain for a range of 2 to 40 keV


@dataclass(frozen=True)
class Events:
    """As the network takes them."""

    pulses: np.ndarray
    energy: np.ndarray
    linear: np.ndarray
    nuclear: np.ndarray
    weight: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Events":
        return Events(*(values[rows] for values in vars(self).values()))


def batches(events: Events, size: int, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, ...]]:
    """The network's inputs and the labels without end, drawn in proportion to the weights.

    Some pulses are blended with two others of their class and energy, in shares that sum to one, as do their
    squares. A blend thus has its class's mean and covariance, whatever noise and jitter the detector has.
    """
    order = np.lexsort([events.energy, events.nuclear])
    cumulative = np.cumsum(events.weight[order], dtype=float)
    electrons = int(np.count_nonzero(~events.nuclear))
    blended = round(_BLENDED_SHARE * size)
    while True:
        places = np.searchsorted(cumulative, cumulative[-1] * rng.random(size))
        rows, own = order[places], places[:blended]
        first, stop = np.where(own < electrons, [[0], [electrons]], [[electrons], [len(order)]])
        reach = np.maximum(_NEIGHBOURS * (stop - first), _FEWEST_NEIGHBOURS).astype(int)
        others = rng.integers(np.maximum(own - reach, first), np.minimum(own + reach + 1, stop), (2, blended))
        angle = np.pi / 3 * (rng.uniform(-1, 1, blended) + 2 * np.arange(3)[:, None])
        shares = ((1 + 2 * np.cos(angle)) / 3).astype(np.float32)
        pulses, linear, sources = events.pulses[rows], events.linear[rows], order[np.vstack([own, others])]
        pulses[:blended] = np.einsum("ke,ke...->e...", shares, events.pulses[sources])
        linear[:blended] = (shares * events.linear[sources]).sum(axis=0)
        energy = events.energy[rows] + rng.normal(0, _ENERGY_JITTER, size).astype(np.float32)
        yield pulses, energy, linear, events.nuclear[rows]
