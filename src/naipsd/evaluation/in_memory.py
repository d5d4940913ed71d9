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
    """`bins` are rows. `settings` are by method, for those to run, each after the ones that it needs."""
    n_folds = int(folds.max()) + 1
    light = pulses.without_waveforms().with_variables(shape_variables(pulses))

    def cross_fitted(name: str, events: Pulses, rows: Rows) -> FoldScores:
        method, own = discriminant(name), events[rows]
        nested = any(name in inputs_of(other, settings) for other in settings)
        models = fit_folds(method, own, labels[rows], folds[rows], n_folds, settings[name], nested=nested)
        return score_folds(models, own, folds[rows], n_folds)

    pooled = {name: cross_fitted(name, light, slice(None)) for name in settings if METHODS[name].pooled}
    results, compact = [], pulses.compact()
    for rows in bins:
        scores: dict[str, FoldScores] = {}
        for name in settings:
            if needs := inputs_of(name, settings):
                inputs = {need: pooled[need][rows] if need in pooled else scores[need] for need in needs}
                training = (labels[rows], folds[rows], n_folds, settings[name])
                scores[name] = fit_stacked(
                    discriminant(name), light[rows], inputs, *training, in_sample=False
                )[1]
            else:
                scores[name] = pooled[name][rows] if name in pooled else cross_fitted(name, compact, rows)
        results.append(scores)
    return results
