"""Figures for true nuclear recoils, where a known share of the events labelled nuclear are electron recoils.

Those are subtracted statistically, with the tagged electron recoils standing in for them.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from naipsd.discriminants.matching import EnergyMatching
from naipsd.discriminants.ranks import pairs_in_order
from naipsd.evaluation.auc import Auc, auc_of
from naipsd.evaluation.roc import Roc, roc_curve


def stand_in_weights(labels: np.ndarray, energy_kev: np.ndarray) -> np.ndarray:
    """Weights that give the electron recoils the other class's spectrum. They sum to 1, and are 0 for it."""
    nuclear = labels == 1
    chance = EnergyMatching.fit(energy_kev, labels).chance
    # Cut off at √events times the mean, so that a few events never stand for a whole range of energy.
    odds = np.minimum(chance / (1 - chance), nuclear.sum() / np.sqrt((~nuclear).sum()))
    return np.where(nuclear, 0, odds / odds[~nuclear].sum())


def nuclear_weights(labels: np.ndarray, energy_kev: np.ndarray, share: float) -> np.ndarray:
    """A weighted sum over all events is then a mean over true nuclear recoils. Label 0 weighs negatively."""
    if share == 1:
        return (labels == 1) / np.count_nonzero(labels == 1)
    return Unmixing.of(labels, energy_kev, Share(share)).weights


@dataclass(frozen=True)
class Share:
    """A nuclear share. Its error is split, since the bin's own events also give the figures to correct."""

    value: float
    influence: np.ndarray | float = 0.0  # (events,)
    outside_error: float = 0.0

    @property
    def error(self) -> float:
        return float(np.sqrt(np.sum(self.influence**2) + self.outside_error**2))

    def diluted(self, impure: np.ndarray, labels: np.ndarray) -> "Share":
        """Of all events labelled nuclear, if this is the share of the `impure` ones and the rest are pure."""
        part = np.count_nonzero(impure) / np.count_nonzero(labels == 1)
        return Share(1 - part * (1 - self.value), part * self.influence, part * self.outside_error)


class _UnmixedAuc(Auc):
    @property
    def delong_interval(self) -> tuple[float, float]:
        """A subtraction's error does not shrink towards an AUC of 1, so this is symmetric until it is cut."""
        return max(self.value - self.delong_error, 0.0), min(self.value + self.delong_error, 1.0)


@dataclass(frozen=True)
class Unmixing:
    """For the events of one bin. A higher score is always more nuclear."""

    nuclear: np.ndarray
    stand_ins: np.ndarray
    share: Share

    @classmethod
    def of(cls, labels: np.ndarray, energy_kev: np.ndarray, share: Share) -> Self:
        return cls(labels == 1, stand_in_weights(labels, energy_kev), share)

    @property
    def weights(self) -> np.ndarray:
        share = self.share.value
        return (self.nuclear / self.nuclear.sum() - (1 - share) * self.stand_ins) / share

    def _unmixed(
        self, labelled: float, of_labelled: np.ndarray, stand_in: float, of_stand_in: np.ndarray
    ) -> tuple[float, np.ndarray, float]:
        """From each sample's mean and influences: the true mean, its influences and outside error."""
        share = self.share.value
        value = (labelled - (1 - share) * stand_in) / share
        by_share = (stand_in - value) / share
        influence = (of_labelled - (1 - share) * of_stand_in) / share + by_share * self.share.influence
        return float(np.clip(value, 0, 1)), influence, abs(by_share) * self.share.outside_error

    def auc(self, scores: np.ndarray) -> Auc:
        labelled, electron = auc_of(scores, self.nuclear), ~self.nuclear
        count = np.count_nonzero(electron)
        weights = np.concatenate([self.stand_ins[electron], np.ones(count)])
        stand_in, in_both_roles = pairs_in_order(
            np.tile(scores[electron], 2), np.arange(2 * count) < count, weights
        )
        of_stand_in = np.zeros(len(scores))
        of_stand_in[electron] = in_both_roles[:count] + in_both_roles[count:]
        value, influence, outside = self._unmixed(labelled.value, labelled.influence, stand_in, of_stand_in)
        return _UnmixedAuc(value, influence, self.nuclear, labelled.effective_events, outside_error=outside)

    def acceptance(self, passed: np.ndarray) -> tuple[float, float]:
        """The share of true nuclear recoils that pass, and its error."""
        of_class = self.nuclear / self.nuclear.sum()
        labelled, stand_in = float(of_class @ passed), float(self.stand_ins @ passed)
        value, influence, outside = self._unmixed(
            labelled, of_class * (passed - labelled), stand_in, self.stand_ins * (passed - stand_in)
        )
        return value, float(np.sqrt(influence @ influence + outside**2))

    def threshold(self, scores: np.ndarray, target: float) -> float:
        """A subtracted acceptance may rise through the target several times; this is the middle one."""
        order = np.argsort(-scores, kind="stable")
        reached = np.cumsum(self.weights[order]) >= target - 1e-12
        rises = np.flatnonzero(np.diff(reached, prepend=False) & reached)
        return float(scores[order[rises[np.abs(rises - np.count_nonzero(~reached)).argmin()]]])

    def roc(self, scores: np.ndarray) -> Roc:
        """Its errors leave out the share's."""
        electron = scores[~self.nuclear]
        labels = np.repeat([1, 0], [len(scores), len(electron)])
        weights = np.concatenate([self.weights, np.ones(len(electron))])
        curve = roc_curve(np.concatenate([scores, electron]), labels, weights)
        return replace(curve, true_positive=np.sort(curve.true_positive.clip(0, 1)))
