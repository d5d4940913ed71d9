"""What every method offers."""

from typing import Any, Protocol, Self

import numpy as np

from naipsd.pulses.containers import Pulses

# Numeric arrays of any shape, and text. Never pickles: a model must open in every later release.
State = dict[str, np.ndarray | str]


class Discriminant(Protocol):
    """A method of telling nuclear recoils (label 1) from electron recoils (label 0)."""

    @classmethod
    def fit(cls, pulses: Pulses, labels: np.ndarray, settings: Any) -> Self:
        """Learn from labelled events. `settings` is the configuration's section of the method's name."""

    def score(self, pulses: Pulses) -> np.ndarray:
        """One finite float64 per event, which depends on no other event."""

    def save(self) -> State:
        """All that `load` needs."""

    @classmethod
    def load(cls, state: State) -> Self:
        """The model that `save` described."""
