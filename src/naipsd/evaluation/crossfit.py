"""Training and scoring by folds, so that no held-out score owes anything to its own event's label."""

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

    held_out: np.ndarray  # (events,): the model did not see the event's fold
    in_sample: np.ndarray  # (events,): it saw every event
    nested: np.ndarray  # (folds, events), or no rows: in row k it saw neither fold k nor the event's fold
    # (folds, events), or no rows: how a score moves with the other fold that training leaves out. For errors.
    jitter: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))

    def __getitem__(self, rows: Rows) -> "FoldScores":
        jitter = self.jitter[:, rows] if len(self.jitter) else self.jitter
        return FoldScores(self.held_out[rows], self.in_sample[rows], self.nested[:, rows], jitter)


def _held_out_and_jitter(by_model: np.ndarray, folds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Row k of `by_model` has the scores from the model without fold k."""
    other = folds != np.arange(len(by_model))[:, None]
    jitter = np.where(other, by_model - by_model.mean(axis=0, where=other), 0)
    return by_model[folds, np.arange(len(folds))], jitter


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
    """Models without no fold, without each fold and, if `nested`, without each pair of folds.

    A method may offer `fit_rows(pulses, labels, rows, settings)`, which saves copying the events.
    """
    keys = [key for size in range(3 if nested else 2) for key in combinations(range(n_folds), size)]

    def fit(left_out: LeftOut) -> Discriminant:
        rows = np.flatnonzero(~np.isin(folds, left_out))
        if hasattr(method, "fit_rows"):
            return method.fit_rows(pulses, labels, rows, settings)
        return method.fit(pulses[rows], labels[rows], settings)

    if threads == 1:
        return {key: fit(key) for key in keys}
    with ThreadPoolExecutor(threads) as pool:
        return dict(zip(keys, pool.map(fit, keys), strict=True))


def score_folds(
    models: dict[LeftOut, Discriminant], pulses: Pulses, folds: np.ndarray, n_folds: int
) -> FoldScores:
    """The scores that the models of `fit_folds` give."""
    by_model = np.array([models[(fold,)].score(pulses) for fold in range(n_folds)])
    held_out, jitter = _held_out_and_jitter(by_model, folds)
    nested = np.tile(held_out, (n_folds if (0, 1) in models else 0, 1))
    for fold in np.unique(folds).tolist() if len(nested) else ():
        rows = np.flatnonzero(folds == fold)
        own = pulses[rows]
        for other in set(range(n_folds)) - {fold}:
            nested[other, rows] = models[min(fold, other), max(fold, other)].score(own)
    return FoldScores(held_out, models[()].score(pulses), nested, jitter)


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
    """Train a method on other methods' scores; gives the model to store, and the scores.

    Held-out inputs would not do for training: those of the other folds come from models that saw the labels
    of the fold to be scored. Without `in_sample` there is no model, and the in-sample scores are NaN.
    """
    for name, scores in inputs.items():
        if len(scores.nested) != n_folds:
            raise ValueError(f"the scores of {name} must be nested over {n_folds} folds to be stacked")
    light = pulses.without_waveforms().without_photons()
    by_model = np.empty((n_folds, len(pulses)))
    for fold in range(n_folds):
        blind = light.with_variables({name: scores.nested[fold] for name, scores in inputs.items()})
        by_model[fold] = method.fit(blind[folds != fold], labels[folds != fold], settings).score(blind)
    held_out, jitter = _held_out_and_jitter(by_model, folds)
    seen, model = np.full(len(pulses), np.nan), None
    if in_sample:
        sighted = light.with_variables({name: scores.in_sample for name, scores in inputs.items()})
        unseen = light.with_variables({name: scores.held_out for name, scores in inputs.items()})
        seen, model = (
            method.fit(sighted, labels, settings).score(sighted),
            method.fit(unseen, labels, settings),
        )
    return model, FoldScores(held_out, seen, np.zeros((0, len(pulses))), jitter)
