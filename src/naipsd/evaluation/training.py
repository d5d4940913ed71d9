"""Cross-fitting one method twice: on the tags, and on the control. `events` are as `with_folds` has them."""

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
    """`options` are those of `fit_folds`."""
    return {
        name: fit_folds(method, pulses, events[name], events["fold"], n_folds, settings, **options)
        for name in LABELLINGS
    }


def score_labellings(models: FoldModels, pulses: Pulses, events: Table, n_folds: int) -> Trained:
    scores = {name: score_folds(own, pulses, events["fold"], n_folds) for name, own in models.items()}
    return Trained(scores, models["label"][()].save())


def cross_fit(
    method: type[Discriminant], pulses: Pulses, events: Table, n_folds: int, settings: Any, **options: Any
) -> Trained:
    models = fit_labellings(method, pulses, events, n_folds, settings, **options)
    return score_labellings(models, pulses, events, n_folds)


def stack_labellings(
    method: type[Discriminant], bin_: EnergyBin, earlier: dict[str, Trained], settings: Any
) -> Trained:
    """Train on top of the `earlier` methods."""
    models, scores = {}, {}
    for labelling in LABELLINGS:
        inputs = {name: trained.scores[labelling] for name, trained in earlier.items()}
        training = (bin_.events[labelling], bin_.events["fold"], bin_.n_folds, settings)
        models[labelling], scores[labelling] = fit_stacked(
            method, bin_.pulses, inputs, *training, in_sample=labelling == "label"
        )
    assert models["label"]
    return Trained(scores, models["label"].save())


def score_untrained(model: Discriminant, bin_: EnergyBin) -> Trained:
    """For a method that learns nothing, so that every fold and labelling has the same scores."""
    scores = model.score(bin_.pulses)
    everywhere = FoldScores(scores, scores, np.tile(scores, (bin_.n_folds, 1)))
    return Trained(dict.fromkeys(LABELLINGS, everywhere), model.save())
