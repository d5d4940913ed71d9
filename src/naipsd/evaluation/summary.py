"""All the figures of one energy bin, as rows of tables."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from naipsd.discriminants.matching import EnergyMatching
from naipsd.evaluation.auc import Auc, auc_of, energy_matched_auc, paired_difference, with_training
from naipsd.evaluation.checks import (
    EVERY_METHOD,
    Check,
    below_chance_check,
    direction_check,
    energy_check,
    overtraining_check,
    shuffled_check,
    simpler_check,
)
from naipsd.evaluation.crossfit import FoldScores
from naipsd.evaluation.roc import Roc, roc_curve
from naipsd.evaluation.unmixing import Share, Unmixing
from naipsd.evaluation.working_points import UNTRAINED, nuclear_side, passes, side_sign, working_point
from naipsd.settings.evaluation import Evaluation
from naipsd.settings.methods import METHODS

__all__ = ["BinEvaluation", "evaluate_bin", "passes"]

Row = dict[str, Any]


@dataclass(frozen=True)
class BinEvaluation:
    """Differences and working points are of held-out scores."""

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
        for name, own in scores.items():
            sign = METHODS[name].sign
            twin = next((other for other in aucs if np.array_equal(scores[other].held_out, own.held_out)), "")
            jumps = bool(METHODS[name].needs)
            aucs[name] = aucs.get(twin) or with_training(
                auc, sign * own.held_out, sign * own.jitter, jumps=jumps
            )
            columns = _auc_columns(aucs[name]) | {"same_as": twin}
            self.auc.append({"method": name, "evaluation": evaluation} | columns)
            self.roc[name, evaluation] = roc(sign * own.held_out)
        self.auc.sort(key=lambda row: list(METHODS).index(row["method"]))
        return aucs

    def add_matched(
        self, evaluation: str, scores: Mapping[str, FoldScores], matching: EnergyMatching
    ) -> dict[str, Auc]:
        """With both classes weighted as `matching` has them."""
        auc = partial(energy_matched_auc, matching=matching)
        roc = partial(roc_curve, labels=matching.nuclear, weights=matching.weights)
        return self.add_evaluation(evaluation, scores, auc, roc)

    def add_plain(
        self, evaluation: str, scores: Mapping[str, FoldScores], labels: np.ndarray
    ) -> dict[str, Auc]:
        auc, roc = partial(auc_of, labels=labels), partial(roc_curve, labels=labels)
        return self.add_evaluation(evaluation, scores, auc, roc)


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


def _on_nuclear_side(aucs: dict[str, Auc], sides: Mapping[str, str]) -> dict[str, Auc]:
    return {
        name: auc if side_sign(name, sides[name]) == METHODS[name].sign else auc.turned()
        for name, auc in aucs.items()
    }


def _differences(aucs: dict[str, Auc], sides: Mapping[str, str]) -> list[Row]:
    """A `lead` is the same difference with each method cut on its nuclear side."""
    rows, as_cut = [], _on_nuclear_side(aucs, sides)
    for other, name in combinations(aucs, 2):
        difference, error = paired_difference(aucs[name], aucs[other])
        lead, lead_error = difference, error
        if as_cut[name] is not aucs[name] or as_cut[other] is not aucs[other]:
            lead, lead_error = paired_difference(as_cut[name], as_cut[other])
        columns = {"difference": difference, "error": error, "significance": difference / error}
        rows.append({"method": name, "other": other, **columns, "lead": lead, "lead_error": lead_error})
    return rows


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
    share: Share | None = None,
) -> BinEvaluation:
    """Scores are on each method's own scale; `shuffled` has the held-out ones from the shuffled labels.

    `sides` are by method, from `nuclear_side` over all bins; by default they are taken from this bin.
    With the true nuclear `share` of label 1, there is `purity_corrected`, and working points are for that.
    """
    sides = sides or {name: nuclear_side(name, [(own.held_out, labels)]) for name, own in scores.items()}
    result = BinEvaluation()
    matching = EnergyMatching.fit(energy_kev, labels, log_gain)
    seen = {name: FoldScores(own.in_sample, own.in_sample, own.nested[:0]) for name, own in scores.items()}
    in_sample = result.add_plain("in_sample", seen, labels)
    held_out = result.add_plain("held_out", scores, labels)
    matched = result.add_matched("energy_matched", scores, matching)
    unmixing = Unmixing.of(labels, energy_kev, share) if share else None
    if unmixing:
        result.add_evaluation("purity_corrected", scores, unmixing.auc, unmixing.roc)
    result.differences.extend(_differences(held_out, sides))

    held_out_as_cut, matched_as_cut = _on_nuclear_side(held_out, sides), _on_nuclear_side(matched, sides)
    for place, (name, own) in enumerate(scores.items()):
        for target in settings.acceptances:
            point = working_point(name, own.held_out, labels, target, sides[name], unmixing)
            result.working_points.append({"method": name, **point, "nuclear_side": sides[name]})
        title = METHODS[name].title
        found = [
            overtraining_check(title, in_sample[name], held_out[name], settings),
            energy_check(title, held_out[name], matched[name], matching.overlap, settings),
            below_chance_check(title, held_out_as_cut[name], settings),
        ]
        if name in shuffled:
            control = METHODS[name].sign * shuffled[name]
            found.append(shuffled_check(title, control, shuffled_labels, settings))
        if folds is not None and name not in UNTRAINED:
            found.append(direction_check(title, own, labels, folds, settings))
        if simpler := {other: matched_as_cut[other] for other in list(scores)[:place]}:
            found.append(simpler_check(name, matched_as_cut[name], simpler, settings))
        for check in found:
            result.add_check(check, name)
    return result
