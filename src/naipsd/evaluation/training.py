"""Cross-validating one method under both labellings: the tags, and the shuffled labels of the control.

Throughout, `events` is a table as `folds.with_folds` makes it.
"""

from typing import Any

import numpy as np

from naipsd.core.table import Table
from naipsd.discriminants.protocol import Discriminant
from naipsd.evaluation.bins import LABELLINGS, EnergyBin, FoldModels, Trained
from naipsd.evaluation.crossfit import FoldScores, fit_folds, fit_stacked, score_folds
from naipsd.pulses.containers import Pulses


def fit_labellings(
    method: type[Discriminant], pulses: Pulses, events: Table, n_folds: int, settings: Any, **options: Any
) -> FoldModels:
    """The models of `fit_folds`, which takes the `options`, under each labelling."""
    models = {}
    for labelling in LABELLINGS:
        labels = events[labelling]
        models[labelling] = fit_folds(method, pulses, labels, events["fold"], n_folds, settings, **options)
    return models


def score_labellings(models: FoldModels, pulses: Pulses, events: Table, n_folds: int) -> Trained:
    """The scores under each labelling. The state is that of the model that saw every tagged event."""
    scores = {}
    for labelling, fold_models in models.items():
        scores[labelling] = score_folds(fold_models, pulses, events["fold"], n_folds)
    final_model = models["label"][()]
    return Trained(scores, final_model.save())


def cross_fit(
    method: type[Discriminant], pulses: Pulses, events: Table, n_folds: int, settings: Any, **options: Any
) -> Trained:
    """`fit_labellings` and `score_labellings` in one step."""
    models = fit_labellings(method, pulses, events, n_folds, settings, **options)
    return score_labellings(models, pulses, events, n_folds)


def stack_labellings(
    method: type[Discriminant], bin_: EnergyBin, earlier: dict[str, Trained], settings: Any
) -> Trained:
    """Train a method on the scores of the `earlier` ones, under each labelling."""
    models = {}
    scores = {}
    for labelling in LABELLINGS:
        inputs = {name: trained.scores[labelling] for name, trained in earlier.items()}
        models[labelling], scores[labelling] = fit_stacked(
            method,
            bin_.pulses,
            inputs,
            bin_.events[labelling],
            bin_.events["fold"],
            bin_.n_folds,
            settings,
            in_sample=labelling == "label",
        )
    assert models["label"]
    return Trained(scores, models["label"].save())


def score_untrained(model: Discriminant, bin_: EnergyBin) -> Trained:
    """For a method that learns nothing, so that every fold and labelling has the same scores."""
    scores = model.score(bin_.pulses)
    fold_scores = FoldScores(held_out=scores, in_sample=scores, nested=np.tile(scores, (bin_.n_folds, 1)))
    return Trained(dict.fromkeys(LABELLINGS, fold_scores), model.save())
