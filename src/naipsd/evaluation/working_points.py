"""Cuts at chosen nuclear acceptances, and what they let through (docs/evaluation.md, "Working points")."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from naipsd.evaluation.auc import ONE_SIGMA_TAIL, null_pull
from naipsd.evaluation.unmixing import Unmixing
from naipsd.settings.methods import METHODS

UNTRAINED = {"lnmt"}
# A choice: the evidence on which an untrained method's usual side is reversed. Less would let noise do it.
_SIGMA_TO_FLIP = 3.0


class _Efficiency(NamedTuple):
    """The fraction of a class that passes a cut, and its 68% interval."""

    value: float
    low: float
    high: float

    @property
    def error(self) -> float:
        return (self.high - self.low) / 2


def side_sign(method: str, side: str | None = None) -> int:
    """The factor, 1 or -1, that makes a higher score more nuclear.

    `side` is "above" or "below". Without it, the method's usual side is taken.
    """
    if side is None:
        return METHODS[method].sign
    return {"above": 1, "below": -1}[side]


def nuclear_side(method: str, bins: Iterable[tuple[np.ndarray, np.ndarray]]) -> str:
    """The side of a cut that nuclear recoils lie on, from the scores and labels of every bin.

    A trained method has learned its direction. The mean time has not, and nuclear recoils are the faster
    class in NaI:Tl but the slower in organic scintillators. The bins' Mann-Whitney tests (equation 28) are
    combined by Stouffer's method.
    """
    sign = METHODS[method].sign
    if method in UNTRAINED:
        pulls = [null_pull(sign * scores, labels) for scores, labels in bins]
        if sum(pulls) < -_SIGMA_TO_FLIP * math.sqrt(len(pulls)):
            sign = -sign
    return "above" if sign > 0 else "below"


def passes(
    method: str, scores: np.ndarray, threshold: np.ndarray | float, side: str | None = None
) -> np.ndarray:
    """Whether each score, on the method's own scale, is at the threshold or on its nuclear side."""
    sign = side_sign(method, side)
    return sign * scores >= sign * threshold


def binomial_interval(passed: int, total: int) -> tuple[float, float]:
    """Clopper and Pearson's central 68% interval (equation 25)."""
    from scipy.special import betaincinv  # here, since applying a model needs this module but not scipy

    low = betaincinv(passed, total - passed + 1, ONE_SIGMA_TAIL) if passed else 0
    high = betaincinv(passed + 1, total - passed, 1 - ONE_SIGMA_TAIL) if passed < total else 1
    return float(low), float(high)


def quality_factor(
    acceptance: float, leakage: float, acceptance_error: float, leakage_error: float
) -> tuple[float, float]:
    """The quality factor K and its propagated error (equation 26).

    Both are NaN for a cut that does not favour nuclear recoils.
    """
    gap = acceptance - leakage
    if gap <= 0:
        return math.nan, math.nan
    factor = leakage * (1 - leakage) / gap**2
    slope_in_acceptance = -2 * factor / gap
    slope_in_leakage = (1 - 2 * leakage) / gap**2 - slope_in_acceptance
    error = math.hypot(slope_in_acceptance * acceptance_error, slope_in_leakage * leakage_error)
    return factor, error


def _binomial_efficiency(passed: np.ndarray) -> _Efficiency:
    low, high = binomial_interval(int(passed.sum()), len(passed))
    return _Efficiency(float(passed.mean()), low, high)


def _tightest_threshold(nuclear_scores: np.ndarray, target: float) -> float:
    # Rounding keeps a product such as 0.07 * 100 = 7.000000000000001 from asking for one event more.
    n_kept = math.ceil(round(target * len(nuclear_scores), 9))
    return float(np.sort(nuclear_scores)[-max(n_kept, 1)])


def working_point(
    method: str,
    scores: np.ndarray,
    labels: np.ndarray,
    target: float,
    side: str | None = None,
    unmixing: Unmixing | None = None,
) -> dict[str, float]:
    """The tightest cut that keeps the `target` fraction of nuclear recoils, as a row of working_points.csv.

    With `unmixing`, that is a fraction of the true nuclear recoils, and not of the events so labelled.
    """
    sign = side_sign(method, side)
    nuclear = labels == 1
    if unmixing:
        threshold = sign * unmixing.threshold(sign * scores, target)
    else:
        threshold = sign * _tightest_threshold(sign * scores[nuclear], target)
    passed = passes(method, scores, threshold, side)

    leakage = _binomial_efficiency(passed[~nuclear])
    if unmixing:
        value, error = unmixing.acceptance(passed)
        acceptance = _Efficiency(value, low=max(value - error, 0.0), high=min(value + error, 1.0))
    else:
        acceptance = _binomial_efficiency(passed[nuclear])
    factor, factor_error = quality_factor(acceptance.value, leakage.value, acceptance.error, leakage.error)
    return {
        "target_acceptance": target,
        "threshold": threshold,
        "acceptance": acceptance.value,
        "acceptance_low": acceptance.low,
        "acceptance_high": acceptance.high,
        "leakage": leakage.value,
        "leakage_low": leakage.low,
        "leakage_high": leakage.high,
        "quality_factor": factor,
        "quality_factor_error": factor_error,
    }
