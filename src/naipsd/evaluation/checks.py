"""Checks that an AUC measures pulse shape, and not training, energy or a leak of the labels."""

import math
from dataclasses import dataclass

import numpy as np

from naipsd.evaluation.auc import Auc, auc_of, paired_difference
from naipsd.settings.evaluation import Evaluation

_MIN_OVERLAP = 0.05
# Scores from shuffled labels are all training noise, which doubles the variance; see `auc.with_training`.
_CROSS_VALIDATION_SCATTER = math.sqrt(2)


@dataclass(frozen=True)
class Check:
    """`value` is a difference of AUCs that would be 0 without bias."""

    check: str
    value: float
    error: float
    passed: bool
    message: str


def _allowed(value: float, error: float, settings: Evaluation) -> bool:
    return value <= max(settings.check_sigma * error, settings.check_tolerance)


def overtraining_check(title: str, in_sample: Auc, held_out: Auc, settings: Evaluation) -> Check:
    excess, error = paired_difference(in_sample, held_out)
    passed = _allowed(excess, error, settings)
    message = f"{title}: the AUC is {in_sample.value:.3f} in sample and {held_out.value:.3f} held out."
    if not passed:
        message += (
            " Do not quote in_sample: the method remembers its training events. This is not a leak, and the"
            " held-out figure stands."
        )
    return Check("in_sample_excess", excess, error, passed, message)


def energy_check(title: str, held_out: Auc, matched: Auc, overlap: float, settings: Evaluation) -> Check:
    shift, error = paired_difference(held_out, matched)
    if overlap < _MIN_OVERLAP:
        message = (
            f"{title}: the two samples' energy spectra hardly overlap in this bin, so pulse shape cannot be "
            "told from energy. Do not quote any of its AUCs."
        )
        return Check("energy_dependence", shift, error, False, message)
    passed = _allowed(abs(shift), error, settings)
    message = (
        f"{title}: the AUC is {held_out.value:.3f} held out and {matched.value:.3f} with matched spectra."
    )
    if not passed:
        message += (
            " It depends on the two samples' energy spectra as well as on pulse shape. Quote energy_matched,"
            " or use narrower bins."
        )
    return Check("energy_dependence", shift, error, passed, message)


def shuffled_check(
    title: str, scores: np.ndarray, shuffled_labels: np.ndarray, settings: Evaluation
) -> Check:
    """`scores` are held out from training on the shuffled labels."""
    n_nr = int((shuffled_labels == 1).sum())
    n_er = len(shuffled_labels) - n_nr
    if not (n_nr and n_er):
        message = f"{title}: the shuffled labels are all of one class, so the control could not be run."
        return Check("shuffled_labels", 0.0, 0.5, False, message)
    auc = auc_of(scores, shuffled_labels).value
    # Mann and Whitney's error for no separation, which a leak cannot shrink.
    error = _CROSS_VALIDATION_SCATTER * math.sqrt((n_nr + n_er + 1) / (12 * n_nr * n_er))
    passed = _allowed(abs(auc - 0.5), error, settings)
    message = f"{title}: trained on shuffled labels, the held-out AUC is {auc:.3f} ± {error:.3f}."
    if not passed:
        message += (
            " It should be 0.5: labels seem to leak into the held-out scores."
            " Do not trust this method's figures in this bin."
        )
    return Check("shuffled_labels", auc - 0.5, error, passed, message)
