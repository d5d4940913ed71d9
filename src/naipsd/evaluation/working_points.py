"""Cuts at chosen nuclear acceptances, and what they let through."""

import math
from collections.abc import Iterable

import numpy as np

from naipsd.evaluation.auc import ONE_SIGMA_TAIL, pull_from_chance
from naipsd.evaluation.unmixing import Unmixing
from naipsd.settings.methods import METHODS

UNTRAINED = {"lnmt"}
_SIGMA_TO_TURN = 3.0


def side_sign(method: str, side: str | None = None) -> int:
    """What makes a higher score more nuclear. `side` is "above" or "below"; by default the method's usual."""
    return METHODS[method].sign if side is None else {"above": 1, "below": -1}[side]


def nuclear_side(method: str, bins: Iterable[tuple[np.ndarray, np.ndarray]]) -> str:
    """The side of a cut that nuclear recoils lie on, from the scores and labels of every bin.

    A trained method has learned its direction. The mean time has not, and nuclear recoils are the faster
    class in NaI:Tl but the slower in organic scintillators.
    """
    sign = METHODS[method].sign
    if method in UNTRAINED:
        pulls = [pull_from_chance(sign * scores, labels) for scores, labels in bins]
        if sum(pulls) < -_SIGMA_TO_TURN * math.sqrt(len(pulls)):
            sign = -sign
    return "above" if sign > 0 else "below"


def passes(
    method: str, scores: np.ndarray, threshold: np.ndarray | float, side: str | None = None
) -> np.ndarray:
    """Whether each score, on the method's own scale, is at the threshold or on its nuclear side."""
    sign = side_sign(method, side)
    return sign * scores >= sign * threshold


def binomial_interval(passed: int, total: int) -> tuple[float, float]:
    """Clopper and Pearson's central 68% interval."""
    from scipy.special import betaincinv

    low = betaincinv(passed, total - passed + 1, ONE_SIGMA_TAIL) if passed else 0
    high = betaincinv(passed + 1, total - passed, 1 - ONE_SIGMA_TAIL) if passed < total else 1
    return float(low), float(high)


def quality_factor(
    acceptance: float, leakage: float, acceptance_error: float, leakage_error: float
) -> tuple[float, float]:
    """K = b(1 - b)/(a - b)², and its error. A cut that does not favour nuclear recoils has none: NaN."""
    gap = acceptance - leakage
    if gap <= 0:
        return math.nan, math.nan
    factor = leakage * (1 - leakage) / gap**2
    by_acceptance = -2 * factor / gap
    by_leakage = (1 - 2 * leakage) / gap**2 - by_acceptance
    return factor, math.hypot(by_acceptance * acceptance_error, by_leakage * leakage_error)


def working_point(
    method: str,
    scores: np.ndarray,
    labels: np.ndarray,
    target: float,
    side: str | None = None,
    unmixing: Unmixing | None = None,
) -> dict[str, float]:
    """The tightest cut that keeps the target share of nuclear recoils, with intervals for that cut.

    With `unmixing` it is the share of true nuclear recoils, and not of the events so labelled.
    """
    sign, nuclear = side_sign(method, side), labels == 1
    if unmixing:
        threshold = sign * unmixing.threshold(sign * scores, target)
    else:
        kept = max(1, math.ceil(round(target * nuclear.sum(), 9)))
        threshold = float(sign * np.sort(sign * scores[nuclear])[-kept])
    passed = passes(method, scores, threshold, side)
    shares = {
        name: (float(passed[rows].mean()), *binomial_interval(int(passed[rows].sum()), int(rows.sum())))
        for name, rows in (("acceptance", nuclear), ("leakage", ~nuclear))
    }
    if unmixing:
        value, error = unmixing.acceptance(passed)
        shares["acceptance"] = value, max(value - error, 0.0), min(value + error, 1.0)
    row = {"target_acceptance": target, "threshold": threshold}
    for name, (value, low, high) in shares.items():
        row |= {name: value, f"{name}_low": low, f"{name}_high": high}
    errors = [(high - low) / 2 for _, low, high in shares.values()]
    row["quality_factor"], row["quality_factor_error"] = quality_factor(
        row["acceptance"], row["leakage"], *errors
    )
    return row
