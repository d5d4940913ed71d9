"""All the figures of one energy bin, as rows of tables."""

from dataclasses import asdict, dataclass, field
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from naipsd.discriminants.matching import EnergyMatching
from naipsd.evaluation.auc import Auc, auc_of, energy_matched_auc, paired_difference, with_training
from naipsd.evaluation.checks import energy_check, overtraining_check, shuffled_check
from naipsd.evaluation.crossfit import FoldScores
from naipsd.evaluation.roc import Roc, roc_curve
from naipsd.evaluation.working_points import passes, working_point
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


def evaluate_bin(
    scores: dict[str, FoldScores],
    shuffled: dict[str, np.ndarray],
    labels: np.ndarray,
    shuffled_labels: np.ndarray,
    energy_kev: np.ndarray,
    settings: Evaluation,
    log_gain: np.ndarray | None = None,
) -> BinEvaluation:
    """Scores are on each method's own scale; `shuffled` has the held-out ones from the shuffled labels."""
    result = BinEvaluation()
    matching = EnergyMatching.fit(energy_kev, labels, log_gain)
    held_out_aucs = {}
    for name, own in scores.items():
        sign, title = METHODS[name].sign, METHODS[name].title
        seen, unseen = sign * own.in_sample, sign * own.held_out
        in_sample = auc_of(seen, labels)
        held_out = with_training(partial(auc_of, labels=labels), unseen, sign * own.jitter)
        matched = with_training(partial(energy_matched_auc, matching=matching), unseen, sign * own.jitter)
        held_out_aucs[name] = held_out
        for evaluation, auc, roc in (
            ("in_sample", in_sample, roc_curve(seen, labels)),
            ("held_out", held_out, roc_curve(unseen, labels)),
            ("energy_matched", matched, roc_curve(unseen, labels, matching.weights)),
        ):
            result.auc.append({"method": name, "evaluation": evaluation} | _auc_columns(auc))
            result.roc[name, evaluation] = roc
        for target in settings.acceptances:
            result.working_points.append(
                {"method": name, **working_point(name, own.held_out, labels, target)}
            )
        checks = [
            overtraining_check(title, in_sample, held_out, settings),
            energy_check(title, held_out, matched, matching.overlap, settings),
        ]
        if name in shuffled:
            checks.append(shuffled_check(title, sign * shuffled[name], shuffled_labels, settings))
        result.checks.extend({"method": name} | asdict(check) for check in checks)
    for other, name in combinations(scores, 2):
        difference, error = paired_difference(held_out_aucs[name], held_out_aucs[other])
        columns = {"difference": difference, "error": error, "significance": difference / error}
        result.differences.append({"method": name, "other": other, **columns})
    return result
