"""Checks that an AUC makes sense, and measures pulse shape and not training, energy or a leak of labels."""

import math
from dataclasses import dataclass

import numpy as np

from naipsd.evaluation.auc import Auc, auc_value, chance_error, paired_difference, pull_from_chance
from naipsd.evaluation.crossfit import FoldScores
from naipsd.pulses.containers import Pulses
from naipsd.settings.evaluation import Evaluation
from naipsd.settings.methods import METHODS

EVERY_METHOD = "all"  # the `method` of a check that bears on the events themselves
_MIN_OVERLAP = 0.05
_NOISY_LOG_ODDS = 0.05  # in simulation, this much moves an AUC by up to 0.02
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
    return Check("in_sample_excess", excess, error, passed, message, "note")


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


def noisy_energy_check(pulses: Pulses, labels: np.ndarray, settings: Evaluation) -> Check:
    """Without counting, noise moves an event's energy and its shape together, which no matching undoes.

    The value is how far that noise moves the classes' log-odds, on spectra of these slopes.
    """
    assert pulses.slicing
    widths_ns = np.diff(pulses.slicing.edges_ns)
    light = pulses.photons.count.reshape(len(pulses), -1)[:, : len(widths_ns)].mean(axis=0, dtype=float)
    noise = np.sqrt(pulses.slicing.variance_per_ns / np.sum(light**2 / widths_ns))
    classes = [np.log(pulses.energy_kev[labels == label].clip(1e-3)) for label in (0, 1)]
    scale = noise / max(np.mean([own.var() for own in classes]), 1e-12)
    value = float(scale * abs(classes[1].mean() - classes[0].mean()))
    error = float(scale * np.sqrt(sum(own.var() / len(own) for own in classes)))
    passed = value <= max(settings.check_sigma * error, _NOISY_LOG_ODDS)
    message = f"Electronic noise is {noise:.0%} of the charge."
    if not passed:
        message += (
            " With spectra this unlike, even energy_matched may be off by some hundredths. Raise the gain, "
            "or take both classes with like spectra."
        )
    return Check("noisy_energy", value, error, passed, message)


def shuffled_check(
    title: str, scores: np.ndarray, shuffled_labels: np.ndarray, settings: Evaluation
) -> Check:
    """`scores` are held out from training on the shuffled labels."""
    if np.all(shuffled_labels == 1) or np.all(shuffled_labels != 1):
        message = f"{title}: the shuffled labels are all of one class, so the control could not be run."
        return Check("shuffled_labels", 0.0, 0.5, False, message)
    auc = auc_value(scores, shuffled_labels)
    error = _CROSS_VALIDATION_SCATTER * chance_error(shuffled_labels)  # which a leak cannot shrink
    passed = _allowed(abs(auc - 0.5), error, settings)
    message = f"{title}: trained on shuffled labels, the held-out AUC is {auc:.3f} ± {error:.3f}."
    if not passed:
        message += (
            " It should be 0.5: labels seem to leak into the held-out scores."
            " Do not trust this method's figures in this bin."
        )
    return Check("shuffled_labels", auc - 0.5, error, passed, message)


def below_chance_check(title: str, held_out: Auc, settings: Evaluation) -> Check:
    """`held_out` is taken on the side where the method's cuts keep events."""
    shortfall, error = 0.5 - held_out.value, held_out.total_error
    passed = _allowed(shortfall, error, settings)
    message = (
        f"{title}: on the side that its cuts keep, the held-out AUC is {held_out.value:.3f} ± {error:.3f}."
    )
    if not passed:
        message += (
            " That is worse than guessing: it prefers electron recoils. Do not use it in this bin. Look at"
            " the calibration and the mean pulses for what misleads it."
        )
    return Check("below_chance", shortfall, error, passed, message)


def direction_check(
    title: str, scores: FoldScores, labels: np.ndarray, folds: np.ndarray, settings: Evaluation
) -> Check:
    """Whether the models, each on events that it has not seen, agree on which way is nuclear."""
    cells = [
        (row[own], labels[own])
        for own in (np.flatnonzero(folds == fold) for fold in np.unique(folds))
        for row in (scores.nested if len(scores.nested) else [scores.held_out])
    ]
    pulls = np.array([pull_from_chance(*cell) for cell in cells])
    if not pulls.any():
        return Check("fold_direction", 0.0, 0.5, True, f"{title}: no fold shows a direction.")
    errors = np.array(
        [chance_error(cell[1]) if pull else 0.0 for cell, pull in zip(cells, pulls, strict=True)]
    )
    offsets, lowest, highest = pulls * errors, pulls.argmin(), pulls.argmax()
    # The disagreement is only as large as its weaker side.
    weaker, side = (lowest, -1) if -pulls[lowest] < pulls[highest] else (highest, 1)
    value, error = float(side * offsets[weaker]), float(errors[weaker])
    passed = _allowed(value, error, settings)
    message = (
        f"{title}: models trained on different folds give held-out AUCs from {0.5 + offsets[lowest]:.2f} to "
        f"{0.5 + offsets[highest]:.2f}."
    )
    if not passed:
        message += (
            " They disagree on which way is nuclear, so its training is unstable. Do not use it in this bin."
        )
    return Check("fold_direction", value, error, passed, message)


def simpler_check(method: str, own: Auc, simpler: dict[str, Auc], settings: Evaluation) -> Check:
    """The AUCs are with matched spectra, so that no method leads by seeing the energy."""
    least = _USUAL_SHORTFALL.get(method, 0.0)
    leads = {name: paired_difference(auc, own) for name, auc in simpler.items()}
    clear = [
        name for name, (lead, error) in leads.items() if lead > least and not _allowed(lead, error, settings)
    ]
    other = max(clear or leads, key=lambda name: leads[name][0])
    title, other_title = METHODS[method].title, METHODS[other].title
    message = (
        f"{title}: with matched spectra it reaches {own.value:.3f}, and the simpler {other_title} "
        f"{simpler[other].value:.3f}."
    )
    if clear:
        message += (
            f" It has too few events to train on, or does not suit these pulses. Use {other_title} instead."
        )
    return Check("below_simpler", *leads[other], not clear, message)
