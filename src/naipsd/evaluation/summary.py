"""All the figures of one energy bin, as rows of tables."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from functools import partial
from itertools import combinations
from typing import Any, TypeVar

import numpy as np

from naipsd.discriminants.matching import EnergyMatching
from naipsd.evaluation.auc import Auc, auc_of, energy_matched_auc, with_training
from naipsd.evaluation.checks import (
    EVERY_METHOD,
    Check,
    direction_check,
    energy_check,
    overtraining_check,
    shuffled_check,
    simpler_check,
    worse_than_guessing_check,
)
from naipsd.evaluation.crossfit import FoldScores
from naipsd.evaluation.differences import AngleBootstrap, MethodAuc, auc_shifts, method_difference
from naipsd.evaluation.roc import Roc, roc_curve
from naipsd.evaluation.unmixing import PurityEstimate, Unmixing
from naipsd.evaluation.working_points import UNTRAINED, nuclear_side, side_sign, working_point
from naipsd.settings.evaluation import Evaluation
from naipsd.settings.methods import METHODS

Row = dict[str, Any]
AnyAuc = TypeVar("AnyAuc", Auc, MethodAuc)


@dataclass(frozen=True)
class BinEvaluation:
    """One bin's rows of each table, and its ROC curves. Differences and working points are held out."""

    auc: list[Row] = field(default_factory=list)
    differences: list[Row] = field(default_factory=list)  # `method` minus `other`, each pair once
    working_points: list[Row] = field(default_factory=list)
    checks: list[Row] = field(default_factory=list)
    roc: dict[tuple[str, str], Roc] = field(default_factory=dict)  # by method and evaluation

    def add_check(self, check: Check, method: str = EVERY_METHOD) -> None:
        self.checks.append({"method": method} | asdict(check))

    def add_evaluation(
        self,
        evaluation: str,
        scores: Mapping[str, FoldScores],
        auc: Callable[[np.ndarray], Auc],
        roc: Callable[[np.ndarray], Roc],
    ) -> dict[str, Auc]:
        """Rows and curves for each method's held-out scores. `auc` and `roc` take higher as more nuclear."""
        aucs: dict[str, Auc] = {}
        for name in scores:
            sign = METHODS[name].sign
            held_out = sign * scores[name].held_out
            same_as = _earlier_with_same_scores(name, scores)
            if same_as:
                aucs[name] = aucs[same_as]
            else:
                is_stacked = bool(METHODS[name].needs)
                jitter = sign * scores[name].jitter
                aucs[name] = with_training(auc, held_out, jitter, makes_choices=is_stacked)
            columns = _auc_columns(aucs[name])
            self.auc.append({"method": name, "evaluation": evaluation, **columns, "same_as": same_as})
            self.roc[name, evaluation] = roc(held_out)
        self.auc.sort(key=lambda row: list(METHODS).index(row["method"]))
        return aucs

    def add_energy_matched(
        self, evaluation: str, scores: Mapping[str, FoldScores], matching: EnergyMatching
    ) -> dict[str, Auc]:
        """`add_evaluation`, with both classes weighted to one energy spectrum."""
        auc = partial(energy_matched_auc, matching=matching)
        roc = partial(roc_curve, labels=matching.nuclear, weights=matching.weights)
        return self.add_evaluation(evaluation, scores, auc, roc)

    def add_unweighted(
        self, evaluation: str, scores: Mapping[str, FoldScores], labels: np.ndarray
    ) -> dict[str, Auc]:
        """`add_evaluation`, with every event counted once."""
        auc = partial(auc_of, labels=labels)
        roc = partial(roc_curve, labels=labels)
        return self.add_evaluation(evaluation, scores, auc, roc)


def _earlier_with_same_scores(name: str, scores: Mapping[str, FoldScores]) -> str:
    """The first method before this one with exactly its held-out scores; empty if there is none."""
    for other in scores:
        if other == name:
            break
        if np.array_equal(scores[other].held_out, scores[name].held_out):
            return other
    return ""


def _auc_columns(auc: Auc) -> Row:
    low, high = auc.delong_interval
    return {
        "auc": auc.value,
        "auc_error": auc.poisson_error,
        "n_nr": int(auc.nuclear.sum()),
        "n_er": int((~auc.nuclear).sum()),
        "delong_error": auc.delong_error,
        "delong_low": low,
        "delong_high": high,
        "total_error": auc.total_error,
    }


def _on_nuclear_side(aucs: dict[str, AnyAuc], sides: Mapping[str, str]) -> dict[str, AnyAuc]:
    """The AUCs as each method is cut: flipped where its nuclear side is not the usual one."""
    as_cut = {}
    for name, auc in aucs.items():
        is_usual_side = side_sign(name, sides[name]) == METHODS[name].sign
        as_cut[name] = auc if is_usual_side else auc.flipped()
    return as_cut


def _with_training_scatter(
    aucs: dict[str, Auc], scores: Mapping[str, FoldScores], labels: np.ndarray, folds: np.ndarray | None
) -> dict[str, MethodAuc]:
    """The held-out `aucs`, with what the errors of their differences need."""
    methods: dict[str, MethodAuc] = {}
    for name, auc in aucs.items():
        same_as = _earlier_with_same_scores(name, scores)
        if same_as:
            methods[name] = methods[same_as]
            continue
        sign = METHODS[name].sign
        shifts = auc_shifts(sign * scores[name].held_out, sign * scores[name].jitter, labels)
        bootstrap = None
        if name == "lc" and folds is not None:
            bootstrap = AngleBootstrap.of(scores["lnmt"].held_out, scores["llr"].held_out, labels, folds)
        methods[name] = MethodAuc(auc, shifts, bootstrap)
    return methods


def _differences(aucs: dict[str, MethodAuc], sides: Mapping[str, str]) -> list[Row]:
    """The rows of differences.csv. A `lead` is the difference with each method on its nuclear side."""
    as_cut = _on_nuclear_side(aucs, sides)
    rows = []
    for other, name in combinations(aucs, 2):
        difference, error = method_difference(aucs[name], aucs[other])
        lead = difference
        lead_error = error
        if as_cut[name] is not aucs[name] or as_cut[other] is not aucs[other]:
            lead, lead_error = method_difference(as_cut[name], as_cut[other])
        rows.append(
            {
                "method": name,
                "other": other,
                "difference": difference,
                "error": error,
                "significance": difference / error,
                "lead": lead,
                "lead_error": lead_error,
            }
        )
    return rows


def _in_sample_as_fixed(scores: FoldScores) -> FoldScores:
    """The in-sample scores in the place of the held-out ones, without the scatter of cross-validation."""
    return FoldScores(held_out=scores.in_sample, in_sample=scores.in_sample, nested=scores.nested[:0])


def evaluate_bin(
    scores: dict[str, FoldScores],
    shuffled: dict[str, np.ndarray],
    labels: np.ndarray,
    shuffled_labels: np.ndarray,
    energy_kev: np.ndarray,
    settings: Evaluation,
    log_gain: np.ndarray | None = None,
    *,
    folds: np.ndarray | None = None,
    sides: Mapping[str, str] | None = None,
    purity: PurityEstimate | None = None,
) -> BinEvaluation:
    """The AUCs, differences, working points and checks of one bin.

    `scores` are by method, from the simplest on, and each is on its method's scale. `shuffled` has the
    held-out scores from training on the shuffled labels. `sides` are from `nuclear_side` over all bins; by
    default they are taken from this bin. With the `purity` of the events labelled nuclear, the evaluation
    `purity_corrected` is added, and the working points are those of true nuclear recoils. Without
    `folds`, `fold_direction` is not checked, and the differences of LC leave out its choice of angle.
    """
    if not sides:
        sides = {name: nuclear_side(name, [(scores[name].held_out, labels)]) for name in scores}
    matching = EnergyMatching.fit(energy_kev, labels, log_gain)
    unmixing = Unmixing.of(labels, energy_kev, purity) if purity else None
    result = BinEvaluation()

    in_sample_scores = {name: _in_sample_as_fixed(scores[name]) for name in scores}
    in_sample = result.add_unweighted("in_sample", in_sample_scores, labels)
    held_out = result.add_unweighted("held_out", scores, labels)
    matched = result.add_energy_matched("energy_matched", scores, matching)
    if unmixing:
        result.add_evaluation("purity_corrected", scores, unmixing.auc, unmixing.roc)

    held_out_as_cut = _on_nuclear_side(held_out, sides)
    matched_as_cut = _on_nuclear_side(matched, sides)
    result.differences.extend(_differences(_with_training_scatter(held_out, scores, labels, folds), sides))

    for name in scores:
        for target in settings.acceptances:
            point = working_point(name, scores[name].held_out, labels, target, sides[name], unmixing)
            result.working_points.append({"method": name, **point, "nuclear_side": sides[name]})

    simpler: dict[str, Auc] = {}
    for name in scores:
        title = METHODS[name].title
        checks = [
            overtraining_check(title, in_sample[name], held_out[name], settings),
            energy_check(title, held_out[name], matched[name], matching.overlap, settings),
            worse_than_guessing_check(title, held_out_as_cut[name], settings),
        ]
        if name in shuffled:
            control_scores = METHODS[name].sign * shuffled[name]
            checks.append(shuffled_check(title, control_scores, shuffled_labels, settings))
        if folds is not None and name not in UNTRAINED:
            checks.append(direction_check(title, scores[name], labels, folds, settings))
        if simpler:
            checks.append(simpler_check(name, matched_as_cut[name], simpler, settings))
        for check in checks:
            result.add_check(check, name)
        simpler[name] = matched_as_cut[name]
    return result
