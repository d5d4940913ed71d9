"""Every method cross-fitted as the workflow does it, on events that are all in memory."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from naipsd.discriminants.registry import discriminant
from naipsd.evaluation.crossfit import FoldScores, fit_folds, fit_stacked, score_folds
from naipsd.pulses.containers import Pulses, Rows
from naipsd.pulses.shape_variables import shape_variables
from naipsd.settings.methods import METHODS, inputs_of


def scores_by_bin(
    pulses: Pulses, labels: np.ndarray, folds: np.ndarray, bins: list[np.ndarray], settings: Mapping[str, Any]
) -> list[dict[str, FoldScores]]:
    """For each bin, every method's scores. Each of `bins` holds the rows of one bin's events.

    `settings` has those of each method to run, and a method must come after the ones that it needs.
    """
    n_folds = int(folds.max()) + 1
    features = pulses.without_waveforms().with_variables(shape_variables(pulses))

    def cross_validated(name: str, all_pulses: Pulses, rows: Rows) -> FoldScores:
        method = discriminant(name)
        chosen = all_pulses[rows]
        is_input = any(name in inputs_of(other, settings) for other in settings)
        models = fit_folds(
            method, chosen, labels[rows], folds[rows], n_folds, settings[name], nested=is_input
        )
        return score_folds(models, chosen, folds[rows], n_folds)

    def stacked(name: str, inputs: dict[str, FoldScores], rows: np.ndarray) -> FoldScores:
        method = discriminant(name)
        _, scores = fit_stacked(
            method,
            features[rows],
            inputs,
            labels[rows],
            folds[rows],
            n_folds,
            settings[name],
            in_sample=False,
        )
        return scores

    # A pooled method is trained once, on the events of every energy.
    pooled = {}
    for name in settings:
        if METHODS[name].pooled:
            pooled[name] = cross_validated(name, features, slice(None))

    compact_pulses = pulses.compact()
    results = []
    for rows in bins:
        scores: dict[str, FoldScores] = {}
        for name in settings:
            input_names = inputs_of(name, settings)
            if input_names:
                inputs = {}
                for other in input_names:
                    inputs[other] = pooled[other][rows] if other in pooled else scores[other]
                scores[name] = stacked(name, inputs, rows)
            elif name in pooled:
                scores[name] = pooled[name][rows]
            else:
                scores[name] = cross_validated(name, compact_pulses, rows)
        results.append(scores)
    return results
