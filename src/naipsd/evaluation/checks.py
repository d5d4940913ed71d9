"""Checks that an AUC measures pulse shape, and not training, energy or a leak of labels.

docs/evaluation.md, "Checks", lists them.
"""

import math
from dataclasses import dataclass

import numpy as np

from naipsd.evaluation.auc import Auc, auc_value, null_error, null_pull, paired_difference
from naipsd.evaluation.crossfit import FoldScores
from naipsd.pulses.containers import Pulses
from naipsd.settings.evaluation import Evaluation
from naipsd.settings.methods import METHODS

EVERY_METHOD = "all"  # the `method` of a check that bears on the events themselves
# A choice: with less overlap of the two spectra, where 1 is complete, matching rests on very few events.
_MIN_OVERLAP = 0.05
_MAX_NOISE_LOG_ODDS = 0.05  # in simulation, this much moves an AUC by up to 0.02
_MIN_ENERGY_KEV = 1e-3  # keeps a logarithm finite
# Scores from shuffled labels are all training noise, which doubles the variance; see `auc.with_training`.
_CROSS_VALIDATION_SCATTER = math.sqrt(2)
# The LLR fits a PDF to every sample, which with a few hundred events costs it several hundredths.
_USUAL_SHORTFALL = {"llr": 0.1}


@dataclass(frozen=True)
class Check:
    """`value` would be 0 without bias. A failed "warning" asks for action, and a failed "note" does not."""

    check: str
    value: float
    error: float
    passed: bool
    message: str
    severity: str = "warning"


def _is_tolerable(value: float, error: float, settings: Evaluation) -> bool:
    """Equation 27: a bias fails only if it is both significant and large enough to matter."""
    return value <= max(settings.check_sigma * error, settings.check_tolerance)


def overtraining_check(title: str, in_sample: Auc, held_out: Auc, settings: Evaluation) -> Check:
    """Whether the method does better on its training events than on others."""
    excess, error = paired_difference(in_sample, held_out)
    passed = _is_tolerable(excess, error, settings)
    message = f"{title}: the AUC is {in_sample.value:.3f} in sample and {held_out.value:.3f} held out."
    if not passed:
        message += (
            " Do not quote in_sample: the method remembers its training events. This is not a leak, and the"
            " held-out figure stands."
        )
    return Check("in_sample_excess", excess, error, passed, message, "note")


def energy_check(title: str, held_out: Auc, matched: Auc, overlap: float, settings: Evaluation) -> Check:
    """Whether the AUC changes when both classes are weighted to one spectrum."""
    shift, error = paired_difference(held_out, matched)
    if overlap < _MIN_OVERLAP:
        message = (
            f"{title}: the two samples' energy spectra hardly overlap in this bin, so pulse shape cannot be "
            "told from energy. Do not quote any of its AUCs."
        )
        return Check("energy_dependence", shift, error, False, message)
    passed = _is_tolerable(abs(shift), error, settings)
    message = (
        f"{title}: the AUC is {held_out.value:.3f} held out and {matched.value:.3f} with matched spectra."
    )
    if not passed:
        message += (
            " It depends on the two samples' energy spectra as well as on pulse shape. Quote energy_matched,"
            " or use narrower bins."
        )
    return Check("energy_dependence", shift, error, passed, message)


def noisy_energy_check(pulses: Pulses, labels: np.ndarray, settings: Evaluation) -> Check:
    """Without counting, noise moves an event's energy and its shape together, which no matching undoes.

    The value is how far that noise moves the log-odds of the classes (equation 29).
    """
    assert pulses.slicing
    widths_ns = np.diff(pulses.slicing.edges_ns)
    light_by_slice = pulses.photons.count.reshape(len(pulses), -1)[:, : len(widths_ns)]
    mean_light = light_by_slice.mean(axis=0, dtype=float)
    relative_noise = np.sqrt(pulses.slicing.variance_per_ns / np.sum(mean_light**2 / widths_ns))

    # For two Gaussians in log energy, the slope of the log-odds is their distance over their variance.
    log_energy = np.log(pulses.energy_kev.clip(_MIN_ENERGY_KEV))
    electron = log_energy[labels == 0]
    nuclear = log_energy[labels == 1]
    variance = max((electron.var() + nuclear.var()) / 2, 1e-12)
    distance = abs(nuclear.mean() - electron.mean())
    distance_error = np.sqrt(electron.var() / len(electron) + nuclear.var() / len(nuclear))

    value = float(relative_noise / variance * distance)
    error = float(relative_noise / variance * distance_error)
    passed = value <= max(settings.check_sigma * error, _MAX_NOISE_LOG_ODDS)
    message = f"Electronic noise is {relative_noise:.0%} of the charge."
    if not passed:
        message += (
            " With spectra this unlike, even energy_matched may be off by some hundredths. Raise the gain, "
            "or take both classes with like spectra."
        )
    return Check("noisy_energy", value, error, passed, message)


def shuffled_check(
    title: str, scores: np.ndarray, shuffled_labels: np.ndarray, settings: Evaluation
) -> Check:
    """A permutation control. `scores` are held out from training on the shuffled labels."""
    if np.all(shuffled_labels == 1) or np.all(shuffled_labels != 1):
        message = f"{title}: the shuffled labels are all of one class, so the control could not be run."
        return Check("shuffled_labels", 0.0, 0.5, False, message)
    auc = auc_value(scores, shuffled_labels)
    # The error comes from the counts alone, so a leak cannot shrink it.
    error = _CROSS_VALIDATION_SCATTER * null_error(shuffled_labels)
    passed = _is_tolerable(abs(auc - 0.5), error, settings)
    message = f"{title}: trained on shuffled labels, the held-out AUC is {auc:.3f} ± {error:.3f}."
    if not passed:
        message += (
            " It should be 0.5: labels seem to leak into the held-out scores."
            " Do not trust this method's figures in this bin."
        )
    return Check("shuffled_labels", auc - 0.5, error, passed, message)


def worse_than_guessing_check(title: str, held_out: Auc, settings: Evaluation) -> Check:
    """Whether the AUC is under 0.5. `held_out` is taken on the side where the method's cuts keep events."""
    shortfall = 0.5 - held_out.value
    error = held_out.total_error
    passed = _is_tolerable(shortfall, error, settings)
    message = (
        f"{title}: on the side that its cuts keep, the held-out AUC is {held_out.value:.3f} ± {error:.3f}."
    )
    if not passed:
        message += (
            " That is worse than guessing: it prefers electron recoils. Do not use it in this bin. Look at"
            " the calibration and the mean pulses for what misleads it."
        )
    return Check("below_chance", shortfall, error, passed, message)


def _pulls_by_fold(
    scores: FoldScores, labels: np.ndarray, folds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The Mann-Whitney z and the AUC's error (equation 28) of each model, on each fold it has not seen."""
    unseen_scores = scores.nested if len(scores.nested) else [scores.held_out]
    pulls = []
    errors = []
    for fold in np.unique(folds):
        rows = np.flatnonzero(folds == fold)
        for model_scores in unseen_scores:
            pull = null_pull(model_scores[rows], labels[rows])
            pulls.append(pull)
            errors.append(null_error(labels[rows]) if pull else 0.0)
    return np.array(pulls), np.array(errors)


def direction_check(
    title: str, scores: FoldScores, labels: np.ndarray, folds: np.ndarray, settings: Evaluation
) -> Check:
    """Whether the models, each on events that it has not seen, agree on which way is nuclear."""
    pulls, errors = _pulls_by_fold(scores, labels, folds)
    if not pulls.any():
        return Check("fold_direction", 0.0, 0.5, True, f"{title}: no fold shows a direction.")
    above_half = pulls * errors  # each AUC less 0.5
    lowest = pulls.argmin()
    highest = pulls.argmax()

    # The disagreement is only as large as its weaker side.
    if -pulls[lowest] < pulls[highest]:
        value = float(-above_half[lowest])
        error = float(errors[lowest])
    else:
        value = float(above_half[highest])
        error = float(errors[highest])
    passed = _is_tolerable(value, error, settings)
    message = (
        f"{title}: models trained on different folds give held-out AUCs from {0.5 + above_half[lowest]:.2f} "
        f"to {0.5 + above_half[highest]:.2f}."
    )
    if not passed:
        message += (
            " They disagree on which way is nuclear, so its training is unstable. Do not use it in this bin."
        )
    return Check("fold_direction", value, error, passed, message)


def simpler_check(method: str, auc: Auc, simpler: dict[str, Auc], settings: Evaluation) -> Check:
    """Whether a simpler method does clearly better.

    Give AUCs with matched spectra, so that no method leads by seeing the energy.
    """
    usual_shortfall = _USUAL_SHORTFALL.get(method, 0.0)
    leads = {}
    errors = {}
    clearly_better = []
    for name, simpler_auc in simpler.items():
        leads[name], errors[name] = paired_difference(simpler_auc, auc)
        if leads[name] > usual_shortfall and not _is_tolerable(leads[name], errors[name], settings):
            clearly_better.append(name)

    best = max(clearly_better or leads, key=lambda name: leads[name])
    title = METHODS[method].title
    best_title = METHODS[best].title
    message = (
        f"{title}: with matched spectra it reaches {auc.value:.3f}, and the simpler {best_title} "
        f"{simpler[best].value:.3f}."
    )
    if clearly_better:
        message += (
            f" It has too few events to train on, or does not suit these pulses. Use {best_title} instead."
        )
    return Check("below_simpler", leads[best], errors[best], not clearly_better, message)
