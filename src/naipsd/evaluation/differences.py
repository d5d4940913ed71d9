"""The difference between two methods' held-out AUCs (docs/evaluation.md, "The scatter of training").

`auc.paired_difference` holds where training finds, up to noise, the score with the greatest AUC. Where a
class has two populations it does not, and how good a model is varies from sample to sample. That variance is
added here. A higher score is always more nuclear.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from naipsd.discriminants.ranks import pairs_in_order
from naipsd.evaluation.auc import Auc, auc_value, paired_delong_error, paired_difference

# These are choices, each of precision against time.
_N_REPLICAS = 1000  # they give an error to about 2%
_BLOCKS_PER_FOLD = 100  # events share their multiplier in blocks, so that memory does not grow with them
_ANGLE_STEP_DEG = 4  # between whitened scores; it must only resolve the maxima of the AUC
_SEED = 0  # fixed, so that the same scores always give the same error
_MIN_RESIDUAL = 1e-9  # of a score's spread; with less left, the two inputs of LC are one


def auc_shifts(held_out: np.ndarray, jitter: np.ndarray, labels: np.ndarray) -> np.ndarray | float:
    """How far leaving each fold out of training moves the AUC, scaled for the jackknife (equation 30).

    Any noise added to a score lowers its AUC. A central difference cancels that.
    """
    if not jitter.any():
        return 0.0
    n_folds = len(jitter)
    shifts = np.empty(n_folds)
    for fold, score_shifts in enumerate(jitter):
        forwards = auc_value(held_out + score_shifts, labels)
        backwards = auc_value(held_out - score_shifts, labels)
        shifts[fold] = (forwards - backwards) / 2
    # A row of the jitter leaves out the events of one fold, and is measured from a mean that includes it.
    dilution = (n_folds - 2) / (n_folds - 1)
    return math.sqrt((n_folds - 1) / n_folds) * (shifts - shifts.mean()) / dilution


def _whitened(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Two uncorrelated scores of unit variance that span the same plane; None if there is no plane."""
    if np.ptp(first) == 0:
        return None
    x = (first - first.mean()) / first.std()
    residual = second - second.mean()
    residual = residual - x * np.mean(x * residual)
    if np.ptp(second) == 0 or residual.std() <= _MIN_RESIDUAL * second.std():
        return None
    return x, residual / residual.std()


@dataclass(frozen=True)
class AngleBootstrap:
    """A multiplier bootstrap of LC's cross-validation, in which every fold chooses its angle anew.

    The AUC can have two maxima in the angle. A jackknife does not see the second if every fold chose the
    first, although another sample would often choose otherwise.
    """

    block: np.ndarray  # (events,)
    multipliers: np.ndarray  # (replicas, blocks): standard Gaussian
    replicas: np.ndarray  # (replicas,): the cross-validated AUC, equation 32

    @classmethod
    def of(cls, lnmt: np.ndarray, llr: np.ndarray, labels: np.ndarray, folds: np.ndarray) -> Self | None:
        """From the held-out scores of LC's inputs. It is None where there is no angle to choose."""
        plane = _whitened(lnmt, llr)
        fold_rows = [np.flatnonzero(folds == fold) for fold in np.unique(folds)]
        n_folds = len(fold_rows)
        if plane is None or n_folds < 2:
            return None
        block = np.empty(len(labels), np.int64)
        for fold, rows in enumerate(fold_rows):
            block[rows] = fold * _BLOCKS_PER_FOLD + np.arange(len(rows)) % _BLOCKS_PER_FOLD
        n_blocks = n_folds * _BLOCKS_PER_FOLD
        aucs, influences = _scan(*plane, labels, block, n_blocks)

        multipliers = np.random.default_rng(_SEED).standard_normal((_N_REPLICAS, n_blocks))
        fluctuations = np.empty((n_folds, _N_REPLICAS, len(aucs)))  # each fold's part of the AUC's
        for fold in range(n_folds):
            blocks = slice(fold * _BLOCKS_PER_FOLD, (fold + 1) * _BLOCKS_PER_FOLD)
            fluctuations[fold] = multipliers[:, blocks] @ influences[blocks]
        of_all_folds = fluctuations.sum(axis=0)

        replicas = np.zeros(_N_REPLICAS)
        for of_fold in fluctuations:
            training_aucs = aucs + (of_all_folds - of_fold) * n_folds / (n_folds - 1)
            best_angle = training_aucs.argmax(axis=1)
            replicas += aucs[best_angle] / n_folds + of_fold[np.arange(_N_REPLICAS), best_angle]
        return cls(block, multipliers, replicas)

    def variance_of_difference(self, other: Auc) -> float:
        """The variance of LC's AUC less another, which fluctuates with the same multipliers."""
        influence = np.bincount(self.block, other.influence, minlength=self.multipliers.shape[1])
        return float(np.var(self.replicas - self.multipliers @ influence))


def _scan(
    x: np.ndarray, y: np.ndarray, labels: np.ndarray, block: np.ndarray, n_blocks: int
) -> tuple[np.ndarray, np.ndarray]:
    """The AUC at each angle round the circle, and the blocks' influences on it as (blocks, angles)."""
    angles_rad = np.radians(np.arange(0, 180, _ANGLE_STEP_DEG))
    aucs = np.empty(len(angles_rad))
    influences = np.empty((n_blocks, len(angles_rad)))
    for index, angle_rad in enumerate(angles_rad):
        projection = np.cos(angle_rad) * x + np.sin(angle_rad) * y
        aucs[index], influence = pairs_in_order(projection, labels == 1, np.ones(len(labels)))
        influences[:, index] = np.bincount(block, influence, minlength=n_blocks)
    # Half a turn further, the score only changes its sign.
    return np.append(aucs, 1 - aucs), np.hstack([influences, -influences])


@dataclass(frozen=True)
class MethodAuc:
    """A method's held-out AUC, and how its training scatters that."""

    auc: Auc
    shifts: np.ndarray | float  # (folds,): from `auc_shifts`
    bootstrap: AngleBootstrap | None = None  # only LC has one

    def flipped(self) -> "MethodAuc":
        """That of the same scores with their sign reversed."""
        bootstrap = self.bootstrap
        if bootstrap is not None:
            bootstrap = replace(bootstrap, replicas=1 - bootstrap.replicas)
        return MethodAuc(self.auc.flipped(), -self.shifts, bootstrap)


def _variance_against_lc(lc: Auc, bootstrap: AngleBootstrap, other: Auc) -> float:
    """Equation 33. The bootstrap holds the other method fixed, so that method's training noise is added."""
    _, error = paired_difference(replace(lc, jitter=0.0), other)
    training_noise_variance = error**2 - paired_delong_error(lc, other) ** 2
    return bootstrap.variance_of_difference(other) + training_noise_variance


def _jackknife_noise(jitter: np.ndarray | float) -> float:
    """What the jackknife would give if all the folds' models were equally good: the last term of equation 31.

    The factor is empirical. It keeps the coverage of toys whose classes have one population each.
    """
    if not isinstance(jitter, np.ndarray):
        return 0.0
    n_folds = len(jitter)
    return (n_folds / (n_folds - 1)) ** 2 * float(np.sum(jitter**2))


def method_difference(first: MethodAuc, second: MethodAuc) -> tuple[float, float]:
    """The first AUC minus the second, and its error with the scatter of training (equation 34)."""
    difference, error = paired_difference(first.auc, second.auc)
    if first.bootstrap is not None:
        variance = _variance_against_lc(first.auc, first.bootstrap, second.auc)
    elif second.bootstrap is not None:
        variance = _variance_against_lc(second.auc, second.bootstrap, first.auc)
    else:
        variance = error**2

    # Equation 31. It may be negative: cutting it at zero would widen every error by the jackknife's noise.
    jackknife_variance = np.sum(np.square(first.shifts - second.shifts))
    training_variance = float(jackknife_variance) - _jackknife_noise(first.auc.jitter - second.auc.jitter)

    fixed_score_variance = paired_delong_error(first.auc, second.auc) ** 2
    return difference, math.sqrt(max(variance + training_variance, fixed_score_variance))
