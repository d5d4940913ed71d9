"""Cross-validating the CNN. Only its training events are held in memory; all are scored piece by piece."""

import time
from collections.abc import Callable, Iterator
from itertools import count
from math import comb
from typing import Any

import numpy as np

from naipsd.core.table import Table, take
from naipsd.discriminants.cnn import ConvolutionalNetwork
from naipsd.discriminants.cnn.reliance import reliance_on_times
from naipsd.evaluation.bins import LABELLINGS, Trained
from naipsd.evaluation.crossfit import FoldScores, score_folds
from naipsd.evaluation.training import fit_labellings
from naipsd.pulses.cells import cell_edges_ns
from naipsd.pulses.containers import Pulses
from naipsd.settings.cnn import Cnn

_CURVE_COLUMNS = ("step", "training_loss", "validation_loss", "kept")


def training_rows(events: Table, n_folds: int, max_events: int) -> np.ndarray:
    """At most `max_events` rows, evenly spaced through each class of each fold.

    Each fold is thinned by itself, so that the labels of one do not choose the events of another.
    """
    max_per_group = max(1, max_events // (2 * n_folds))
    chosen = []
    for fold in range(n_folds):
        for label in (0, 1):
            rows = np.flatnonzero((events["fold"] == fold) & (events["label"] == label))
            positions = np.linspace(0, len(rows) - 1, min(max_per_group, len(rows)))
            chosen.append(rows[positions.round().astype(int)])
    return np.sort(np.concatenate(chosen))


def _network_with_progress(n_models: int) -> type[ConvolutionalNetwork]:
    """The method, with a line in the log for each model that is trained."""
    model_numbers = count(1)
    start_s = time.monotonic()

    class NetworkWithProgress(ConvolutionalNetwork):
        @classmethod
        def fit(cls, pulses: Pulses, labels: np.ndarray, settings: Cnn) -> "NetworkWithProgress":
            model = super().fit(pulses, labels, settings)
            steps = ", ".join(f"{curve[-1, 0]:.0f}" for curve in model.curves) or "no"
            elapsed_s = time.monotonic() - start_s
            progress = f"model {next(model_numbers)} of {n_models} after {elapsed_s:.0f} s"
            # The newline is part of the text, so that the lines of two threads do not mix.
            print(f"{progress}: {len(labels)} events, {steps} steps\n", end="", flush=True)
            return model

    return NetworkWithProgress


def _learning_curves(models: dict[str, Any]) -> list[dict[str, Any]]:
    records = []
    for labelling, fold_models in models.items():
        for left_out, model in fold_models.items():
            for curve in model.curves:
                columns = dict(zip(_CURVE_COLUMNS, curve.T.tolist(), strict=True))
                records.append({"labelling": labelling, "left_out_folds": left_out, **columns})
    return records


def _score_in_pieces(
    models: dict[str, Any], pieces: Iterator[Pulses], folds: np.ndarray, n_folds: int
) -> dict[str, FoldScores]:
    """The scores of all events, by labelling."""
    scored: dict[str, list[FoldScores]] = {labelling: [] for labelling in LABELLINGS}
    start = 0
    for piece in pieces:
        stop = start + len(piece)
        for labelling in LABELLINGS:
            scored[labelling].append(score_folds(models[labelling], piece, folds[start:stop], n_folds))
        print(f"scored {stop} of {len(folds)} events", flush=True)
        start = stop
    return {labelling: FoldScores.concatenate(scored[labelling]) for labelling in LABELLINGS}


def cross_fit_network(
    pulses_of: Callable[..., Iterator[Pulses]],
    events: Table,
    n_folds: int,
    settings: Cnn,
    *,
    nested: bool,
    threads: int,
) -> tuple[Trained, dict[str, Any]]:
    """The trained network, and the content of cnn.json.

    `pulses_of` takes rows of `events`, and the switches of `prepare`.
    """
    n_events = len(events["label"])
    summary: dict[str, Any] = {"events": n_events, "max_steps": settings.max_steps}
    if len(np.unique(events["label"])) < 2:  # every bin then reports that it has too few events
        summary.update(training_events=0, curves=[], cell_edges_ns=[], times=[])
        return Trained({}, {}), summary

    rows = training_rows(events, n_folds, settings.max_events)
    pulses = Pulses.concatenate(pulses_of(rows, with_waveforms=False, with_cells=True))
    models_per_labelling = 1 + n_folds
    if nested:
        models_per_labelling += comb(n_folds, 2)
    method = _network_with_progress(len(LABELLINGS) * models_per_labelling)
    models: dict[str, Any] = fit_labellings(
        method, pulses, take(events, rows), n_folds, settings, nested=nested, threads=threads
    )
    final_model = models["label"][()]

    summary["training_events"] = len(rows)
    summary["curves"] = _learning_curves(models)
    summary["cell_edges_ns"] = cell_edges_ns(pulses.window_ns, pulses.sample_ns).tolist()
    summary["times"] = reliance_on_times(final_model, np.asarray(pulses.cells), pulses.energy_kev)
    del pulses  # frees the memory for scoring

    pieces = pulses_of(np.arange(n_events), with_waveforms=False, with_photons=False, with_cells=True)
    scores = _score_in_pieces(models, pieces, events["fold"], n_folds)
    return Trained(scores, final_model.save()), summary
