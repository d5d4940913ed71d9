"""K-fold and nested cross-validation (docs/evaluation.md, "Folds").

No held-out score owes anything to the label of its event.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np

from naipsd.discriminants.protocol import Discriminant
from naipsd.pulses.containers import Pulses, Rows

LeftOut = tuple[int, ...]  # the folds that a model was not trained on, in rising order


@dataclass(frozen=True)
class FoldScores:
    """One method's scores of the same events, from models that saw more or less of them."""

    # (events,): the model did not see the event's fold (equation 1).
    held_out: np.ndarray
    # (events,): the model saw every event.
    in_sample: np.ndarray
    # (folds, events), or no rows: in row k the model saw neither fold k nor the event's fold (equation 2).
    nested: np.ndarray
    # (folds, events), or no rows: in row k, how far a score moves if fold k is left out (equation 9).
    jitter: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))

    def __getitem__(self, rows: Rows) -> "FoldScores":
        jitter = self.jitter[:, rows] if len(self.jitter) else self.jitter
        return FoldScores(self.held_out[rows], self.in_sample[rows], self.nested[:, rows], jitter)

    @staticmethod
    def concatenate(pieces: "list[FoldScores]") -> "FoldScores":
        """The events of all pieces, in order."""
        return FoldScores(
            held_out=np.concatenate([piece.held_out for piece in pieces]),
            in_sample=np.concatenate([piece.in_sample for piece in pieces]),
            nested=np.concatenate([piece.nested for piece in pieces], axis=1),
            jitter=np.concatenate([piece.jitter for piece in pieces], axis=1),
        )


def _held_out(by_model: np.ndarray, folds: np.ndarray) -> np.ndarray:
    """Equation 1. Row k of `by_model` has every event's score from the model without fold k."""
    return by_model[folds, np.arange(len(folds))]


def _jitter(by_model: np.ndarray, folds: np.ndarray) -> np.ndarray:
    """Equation 9: the scatter of an event's score among the models that trained on it."""
    trained_on_event = folds != np.arange(len(by_model))[:, None]
    mean_score = by_model.mean(axis=0, where=trained_on_event)
    return np.where(trained_on_event, by_model - mean_score, 0)


def fit_folds(
    method: type[Discriminant],
    pulses: Pulses,
    labels: np.ndarray,
    folds: np.ndarray,
    n_folds: int,
    settings: Any,
    *,
    nested: bool,
    threads: int = 1,
) -> dict[LeftOut, Discriminant]:
    """A model from all events, one without each fold and, if `nested`, one without each pair of folds.

    A method may offer `fit_rows(pulses, labels, rows, settings)`, which saves copying the events.
    """
    left_outs: list[LeftOut] = [()]
    left_outs += combinations(range(n_folds), 1)
    if nested:
        left_outs += combinations(range(n_folds), 2)

    def fit(left_out: LeftOut) -> Discriminant:
        rows = np.flatnonzero(~np.isin(folds, left_out))
        if hasattr(method, "fit_rows"):
            return method.fit_rows(pulses, labels, rows, settings)
        return method.fit(pulses[rows], labels[rows], settings)

    if threads == 1:
        return {left_out: fit(left_out) for left_out in left_outs}
    with ThreadPoolExecutor(threads) as pool:
        return dict(zip(left_outs, pool.map(fit, left_outs), strict=True))


def _nested_scores(
    models: dict[LeftOut, Discriminant], pulses: Pulses, folds: np.ndarray, n_folds: int, held_out: np.ndarray
) -> np.ndarray:
    """Equation 2. In the row of an event's fold, its nested score is its held-out one."""
    nested = np.tile(held_out, (n_folds, 1))
    for fold in np.unique(folds).tolist():
        rows = np.flatnonzero(folds == fold)
        pulses_of_fold = pulses[rows]
        for other in range(n_folds):
            if other != fold:
                left_out = (min(fold, other), max(fold, other))
                nested[other, rows] = models[left_out].score(pulses_of_fold)
    return nested


def score_folds(
    models: dict[LeftOut, Discriminant], pulses: Pulses, folds: np.ndarray, n_folds: int
) -> FoldScores:
    """The scores that the models of `fit_folds` give."""
    by_model = np.array([models[(fold,)].score(pulses) for fold in range(n_folds)])
    held_out = _held_out(by_model, folds)
    is_nested = (0, 1) in models
    if is_nested:
        nested = _nested_scores(models, pulses, folds, n_folds, held_out)
    else:
        nested = np.zeros((0, len(held_out)), held_out.dtype)
    in_sample = models[()].score(pulses)
    return FoldScores(held_out, in_sample, nested, _jitter(by_model, folds))


def fit_stacked(
    method: type[Discriminant],
    pulses: Pulses,
    inputs: dict[str, FoldScores],
    labels: np.ndarray,
    folds: np.ndarray,
    n_folds: int,
    settings: Any,
    *,
    in_sample: bool = True,
) -> tuple[Discriminant | None, FoldScores]:
    """Stacking: train a method on other methods' nested scores. Gives the model to store, and the scores.

    Held-out inputs would not do for training: those of the other folds come from models that saw the labels
    of the fold to be scored. Without `in_sample` there is no model, and the in-sample scores are NaN.
    """
    for name, scores in inputs.items():
        if len(scores.nested) != n_folds:
            raise ValueError(f"the scores of {name} must be nested over {n_folds} folds to be stacked")
    features = pulses.without_waveforms().without_photons()

    by_model = np.empty((n_folds, len(pulses)))
    for fold in range(n_folds):
        with_nested = features.with_variables({name: scores.nested[fold] for name, scores in inputs.items()})
        training = folds != fold
        fold_model = method.fit(with_nested[training], labels[training], settings)
        by_model[fold] = fold_model.score(with_nested)

    in_sample_scores = np.full(len(pulses), np.nan)
    model = None
    if in_sample:
        with_in_sample = features.with_variables({name: scores.in_sample for name, scores in inputs.items()})
        in_sample_scores = method.fit(with_in_sample, labels, settings).score(with_in_sample)
        # The stored model will score new events, whose inputs are like the held-out ones.
        with_held_out = features.with_variables({name: scores.held_out for name, scores in inputs.items()})
        model = method.fit(with_held_out, labels, settings)

    return model, FoldScores(
        held_out=_held_out(by_model, folds),
        in_sample=in_sample_scores,
        nested=np.zeros((0, len(pulses))),
        jitter=_jitter(by_model, folds),
    )
