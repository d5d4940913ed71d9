"""The events of an energy bin, and what a method made of them."""

from dataclasses import dataclass

import numpy as np

from naipsd.discriminants.protocol import Discriminant, State
from naipsd.evaluation.crossfit import FoldScores, LeftOut
from naipsd.pulses.containers import Pulses

# Every method is trained twice: on the tags, and, as a control, on the same labels shuffled.
LABELLINGS = ("label", "shuffled_label")


@dataclass(frozen=True)
class EnergyBin:
    """The selected events from `low_kev` up to, but without, `high_kev`."""

    low_kev: float
    high_kev: float
    n_folds: int
    problem: str  # why it is not analysed; empty if it is
    # run, tagger, timestamp_ns, fold, the labellings, and `row`: the place among all selected events
    events: dict[str, np.ndarray]
    pulses: Pulses
    mean_pulses: np.ndarray  # (label, column)
    mean_pulse_errors: np.ndarray

    @property
    def title(self) -> str:
        return f"{self.low_kev:g}-{self.high_kev:g} keV"

    @property
    def counts(self) -> dict[str, int]:
        labels = self.events["label"]
        return {"n_nr": int((labels == 1).sum()), "n_er": int((labels == 0).sum())}


@dataclass(frozen=True)
class Trained:
    """A method's scores under each labelling, and its model from all tagged events. Empty for a thin bin."""

    scores: dict[str, FoldScores]
    state: State


BinResult = tuple[EnergyBin, dict[str, Trained]]  # by method; with none where the bin is too thin
FoldModels = dict[str, dict[LeftOut, Discriminant]]  # by labelling
