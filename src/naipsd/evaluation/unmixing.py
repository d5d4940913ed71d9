"""Figures for true nuclear recoils, where a known fraction of the events so labelled are electron recoils.

Those are subtracted statistically, with the tagged electron recoils as the control sample
(docs/evaluation.md, "Impure neutron runs").
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from naipsd.discriminants.matching import EnergyMatching
from naipsd.discriminants.ranks import pairs_in_order
from naipsd.evaluation.auc import Auc, auc_of
from naipsd.evaluation.roc import Roc, roc_curve

_ROUNDING = 1e-12  # of a sum of weights that is about 1


def _control_weights(labels: np.ndarray, energy_kev: np.ndarray) -> np.ndarray:
    """Truncated importance weights (equation 17) that give the electron recoils the other class's spectrum.

    They sum to 1, and are 0 for the events labelled nuclear.
    """
    nuclear = labels == 1
    probability = EnergyMatching.fit(energy_kev, labels).probability
    # This is √events times the mean odds, so that a few events never stand for a whole range of energy.
    max_odds = nuclear.sum() / np.sqrt((~nuclear).sum())
    odds = np.minimum(probability / (1 - probability), max_odds)
    return np.where(nuclear, 0, odds / odds[~nuclear].sum())


def nuclear_weights(labels: np.ndarray, energy_kev: np.ndarray, purity: float) -> np.ndarray:
    """The subtraction weights (equation 18). A sum with them is a mean over true nuclear recoils."""
    if purity == 1:
        return (labels == 1) / np.count_nonzero(labels == 1)
    return Unmixing.of(labels, energy_kev, PurityEstimate(purity)).weights


@dataclass(frozen=True)
class PurityEstimate:
    """A fraction of true nuclear recoils.

    Its error is in two parts, because what comes from the bin's events is correlated with the figures that
    are to be corrected.
    """

    value: float
    influence: np.ndarray | float = 0.0  # (events,): of this bin's events
    external_error: float = 0.0  # from the other bins and the model

    @property
    def error(self) -> float:
        return float(np.sqrt(np.sum(self.influence**2) + self.external_error**2))

    def of_all_labelled(self, from_source: np.ndarray, labels: np.ndarray) -> "PurityEstimate":
        """Equation 20: this is the purity of the events `from_source`, and the rest of label 1 are pure."""
        source_fraction = np.count_nonzero(from_source) / np.count_nonzero(labels == 1)
        return PurityEstimate(
            value=1 - source_fraction * (1 - self.value),
            influence=source_fraction * self.influence,
            external_error=source_fraction * self.external_error,
        )


class _Mean(NamedTuple):
    """A mean over a sample, such as an efficiency or an AUC, and what its error is made from."""

    value: float
    influence: np.ndarray  # (events,)
    external_error: float = 0.0


class _UnmixedAuc(Auc):
    @property
    def delong_interval(self) -> tuple[float, float]:
        """A subtraction's error does not shrink towards an AUC of 1, so this is symmetric until it is cut."""
        low = max(self.value - self.delong_error, 0.0)
        high = min(self.value + self.delong_error, 1.0)
        return low, high


@dataclass(frozen=True)
class Unmixing:
    """The subtraction for the events of one bin. A higher score is always more nuclear."""

    nuclear: np.ndarray  # (events,) bool: whether each is labelled so
    control_weights: np.ndarray  # (events,): equation 17
    purity: PurityEstimate

    @classmethod
    def of(cls, labels: np.ndarray, energy_kev: np.ndarray, purity: PurityEstimate) -> Self:
        return cls(labels == 1, _control_weights(labels, energy_kev), purity)

    @property
    def _labelled_weights(self) -> np.ndarray:
        return self.nuclear / self.nuclear.sum()

    @property
    def weights(self) -> np.ndarray:
        """The subtraction weights (equation 18), which are negative for electron recoils."""
        purity = self.purity.value
        return (self._labelled_weights - (1 - purity) * self.control_weights) / purity

    def _subtract(self, labelled: _Mean, control: _Mean) -> _Mean:
        """The mean over true nuclear recoils, with its influences by the delta method (equation 19)."""
        purity = self.purity.value
        value = (labelled.value - (1 - purity) * control.value) / purity
        slope_in_purity = (control.value - value) / purity
        influence = (labelled.influence - (1 - purity) * control.influence) / purity
        influence = influence + slope_in_purity * self.purity.influence
        external_error = abs(slope_in_purity) * self.purity.external_error
        return _Mean(float(np.clip(value, 0, 1)), influence, external_error)

    def _control_auc(self, scores: np.ndarray) -> _Mean:
        """The AUC of the weighted electron recoils against the unweighted ones: 0.5 for equal spectra."""
        electron = ~self.nuclear
        n_er = np.count_nonzero(electron)
        # Each electron recoil appears twice: in the place of a nuclear recoil, and as itself.
        doubled_scores = np.tile(scores[electron], 2)
        as_nuclear = np.repeat([True, False], n_er)
        weights = np.concatenate([self.control_weights[electron], np.ones(n_er)])
        value, doubled_influence = pairs_in_order(doubled_scores, as_nuclear, weights)

        influence = np.zeros(len(scores))
        influence[electron] = doubled_influence[as_nuclear] + doubled_influence[~as_nuclear]
        return _Mean(value, influence)

    def auc(self, scores: np.ndarray) -> Auc:
        """The AUC of true nuclear recoils against electron recoils (equation 19)."""
        labelled = auc_of(scores, self.nuclear)
        true = self._subtract(_Mean(labelled.value, labelled.influence), self._control_auc(scores))
        return _UnmixedAuc(
            true.value,
            true.influence,
            self.nuclear,
            labelled.effective_events,
            external_error=true.external_error,
        )

    def acceptance(self, passed: np.ndarray) -> tuple[float, float]:
        """The fraction of true nuclear recoils that pass, and its error (equation 19)."""

        def efficiency(weights: np.ndarray) -> _Mean:
            value = float(weights @ passed)
            return _Mean(value, weights * (passed - value))

        true = self._subtract(efficiency(self._labelled_weights), efficiency(self.control_weights))
        error = np.sqrt(true.influence @ true.influence + true.external_error**2)
        return true.value, float(error)

    def threshold(self, scores: np.ndarray, target: float) -> float:
        """The score at which the subtracted acceptance reaches `target`.

        With negative weights it may rise through the target several times, and the middle one is taken.
        """
        order = np.argsort(-scores, kind="stable")
        acceptance = np.cumsum(self.weights[order])
        reached = acceptance >= target - _ROUNDING
        crossings = np.flatnonzero(np.diff(reached, prepend=False) & reached)
        # A curve that only rose would cross here, with as many events short of the target.
        middle = np.count_nonzero(~reached)
        nearest = crossings[np.abs(crossings - middle).argmin()]
        return float(scores[order[nearest]])

    def roc(self, scores: np.ndarray) -> Roc:
        """The ROC curve of true nuclear recoils, sorted so that it rises. Its errors omit the purity's."""
        electron_scores = scores[~self.nuclear]
        labels = np.repeat([1, 0], [len(scores), len(electron_scores)])
        weights = np.concatenate([self.weights, np.ones(len(electron_scores))])
        curve = roc_curve(np.concatenate([scores, electron_scores]), labels, weights)
        return replace(curve, true_positive=np.sort(curve.true_positive.clip(0, 1)))
