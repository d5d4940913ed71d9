"""Cross-fitting the network. No more events are held than train it, and all are scored piece by piece."""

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
    """From all through each class of each fold, so that no fold's labels choose another's events."""
    group, most = 2 * events["fold"] + events["label"], max(1, max_events // (2 * n_folds))
    groups = [np.flatnonzero(group == number) for number in range(2 * n_folds)]
    spread = [
        rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).round().astype(int)] for rows in groups
    ]
    return np.sort(np.concatenate(spread))


def _reporting(total: int) -> type[ConvolutionalNetwork]:
    """The method, with a line in the log for each model that is trained."""
    finished, began = count(1), time.monotonic()

    class Reporting(ConvolutionalNetwork):
        @classmethod
        def fit(cls, pulses: Pulses, labels: np.ndarray, settings: Cnn) -> "Reporting":
            model = super().fit(pulses, labels, settings)
            steps = ", ".join(f"{curve[-1, 0]:.0f}" for curve in model.curves) or "no"
            done = f"model {next(finished)} of {total} after {time.monotonic() - began:.0f} s"
            print(f"{done}: {len(labels)} events, {steps} steps\n", end="", flush=True)
            return model

    return Reporting


def _curves(models: dict[str, Any]) -> list[dict[str, Any]]:
    return [
        {
            "labelling": labelling,
            "left_out_folds": key,
            **dict(zip(_CURVE_COLUMNS, curve.T.tolist(), strict=True)),
        }
        for labelling, own in models.items()
        for key, model in own.items()
        for curve in model.curves
    ]


def cross_fit_network(
    pulses_of: Callable[..., Iterator[Pulses]],
    events: Table,
    n_folds: int,
    settings: Cnn,
    *,
    nested: bool,
    threads: int,
) -> tuple[Trained, dict[str, Any]]:
    """And the content of cnn.json. `pulses_of` takes rows of `events`, and the switches of `prepare`."""
    facts = {"events": len(events["label"]), "max_steps": settings.max_steps}
    if len(np.unique(events["label"])) < 2:  # every bin then reports that it is too thin
        return Trained({}, {}), facts | {"training_events": 0, "curves": [], "cell_edges_ns": [], "times": []}
    rows = training_rows(events, n_folds, settings.max_events)
    pulses = Pulses.concatenate(pulses_of(rows, with_waveforms=False, with_cells=True))
    method = _reporting(len(LABELLINGS) * (1 + n_folds + nested * comb(n_folds, 2)))
    models: dict[str, Any] = fit_labellings(
        method, pulses, take(events, rows), n_folds, settings, nested=nested, threads=threads
    )
    stored = models["label"][()]
    summary = facts | {
        "training_events": len(rows),
        "curves": _curves(models),
        "cell_edges_ns": cell_edges_ns(pulses.window_ns, pulses.sample_ns).tolist(),
        "times": reliance_on_times(stored, np.asarray(pulses.cells), pulses.energy_kev),
    }
    del pulses

    pieces: dict[str, list[FoldScores]] = {name: [] for name in LABELLINGS}
    done, everything = 0, np.arange(len(events["label"]))
    for piece in pulses_of(everything, with_waveforms=False, with_photons=False, with_cells=True):
        for name in LABELLINGS:
            pieces[name].append(
                score_folds(models[name], piece, events["fold"][done : done + len(piece)], n_folds)
            )
        done += len(piece)
        print(f"scored {done} of {len(everything)} events", flush=True)
    scores = {
        name: FoldScores(*(np.concatenate([vars(piece)[part] for piece in own], -1) for part in vars(own[0])))
        for name, own in pieces.items()
    }
    return Trained(scores, stored.save()), summary
