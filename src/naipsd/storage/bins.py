"""The files that pass between the jobs of an energy bin: its events, and what each method made of them."""

from collections.abc import Callable
from dataclasses import asdict
from functools import lru_cache
from pathlib import Path

import numpy as np

from naipsd.discriminants.protocol import Discriminant, State
from naipsd.evaluation.bins import EnergyBin, FoldModels, Trained
from naipsd.evaluation.crossfit import FoldScores
from naipsd.pulses.containers import Photons, Pulses, Slicing
from naipsd.pulses.sparse import SparseWaveforms
from naipsd.settings.methods import METHODS
from naipsd.storage.plainfiles import ArrayFile, grouped, open_arrays, write_arrays
from naipsd.storage.provenance import Provenance


def write_bin(path: Path, bin_: EnergyBin, provenance: Provenance) -> None:
    pulses = bin_.pulses
    arrays = {
        "charge_pe": pulses.charge_pe,
        "energy_kev": pulses.energy_kev,
        **grouped("samples", vars(SparseWaveforms.of(pulses.waveforms))),
        "mean_pulses": bin_.mean_pulses,
        "mean_pulse_errors": bin_.mean_pulse_errors,
        **grouped("events", bin_.events),
        **grouped("variables", pulses.variables),
        **grouped("photons", vars(pulses.photons)),
    }
    description = {
        "low_kev": bin_.low_kev,
        "high_kev": bin_.high_kev,
        "n_folds": bin_.n_folds,
        "problem": bin_.problem,
    }
    time_axis = {
        "sample_ns": pulses.sample_ns,
        "arrival_sample": pulses.arrival_sample,
        "window_ns": pulses.window_ns,
    }
    slicing = asdict(pulses.slicing) if pulses.slicing else None
    write_arrays(path, arrays, provenance.record("bin", bin=description, axis=time_axis, slicing=slicing))


def _read_waveforms(stored: ArrayFile) -> SparseWaveforms:
    samples = stored.group("samples")
    if not samples:  # format version 1 stored the zeros too
        return SparseWaveforms.of(stored["waveforms"])
    return SparseWaveforms(samples["offsets"], samples["column"], samples["value"], int(samples["columns"]))


def read_bin(path: Path, *, with_waveforms: bool = True) -> EnergyBin:
    """Read what `write_bin` wrote. Without waveforms, which are most of it, each has no samples."""
    with open_arrays(path, "bin") as stored:
        energy_kev = stored["energy_kev"]
        no_waveforms = np.zeros((len(energy_kev), 0), np.float32)
        slicing = stored.record.get("slicing")
        pulses = Pulses(
            waveforms=_read_waveforms(stored) if with_waveforms else no_waveforms,
            charge_pe=stored["charge_pe"],
            energy_kev=energy_kev,
            photons=Photons(**stored.group("photons")),
            variables=stored.group("variables"),
            slicing=Slicing(**slicing) if slicing else None,
            **stored.record["axis"],
        )
        return EnergyBin(
            events=stored.group("events"),
            pulses=pulses,
            mean_pulses=stored["mean_pulses"],
            mean_pulse_errors=stored["mean_pulse_errors"],
            **stored.record["bin"],
        )


def write_fold_models(path: Path, models: FoldModels, provenance: Provenance) -> None:
    """Store each model's state under a number. The record lists its labelling and the folds it left out."""
    index: list[tuple[str, tuple[int, ...]]] = []
    arrays: dict[str, np.ndarray] = {}
    for labelling, models_of_labelling in models.items():
        for left_out, model in models_of_labelling.items():
            number = len(index)
            index.append((labelling, left_out))
            arrays |= grouped(str(number), model.save())
    write_arrays(path, arrays, provenance.record("pdfs", models=index))


def read_fold_models(path: Path, load: Callable[[State], Discriminant]) -> FoldModels:
    """Read what `write_fold_models` wrote. `load` makes a model from its state."""
    models: FoldModels = {}
    with open_arrays(path, "pdfs") as stored:
        for number, (labelling, left_out) in enumerate(stored.record["models"]):
            models_of_labelling = models.setdefault(labelling, {})
            models_of_labelling[tuple(left_out)] = load(stored.group(str(number)))
    return models


def write_trained(path: Path, trained: Trained, provenance: Provenance, *, pooled: bool = False) -> None:
    """Store a method's state and scores. A `pooled` method was trained on the events of all bins at once."""
    arrays = grouped("state", trained.state)
    for labelling, scores in trained.scores.items():
        arrays |= grouped(labelling, vars(scores))
    write_arrays(path, arrays, provenance.record("trained", pooled=pooled, labellings=list(trained.scores)))


@lru_cache(len(METHODS))
def _read_trained_file(path: Path, modified_ns: int) -> tuple[Trained, bool]:
    """The whole file, and whether it is pooled. `modified_ns` keeps a rewritten file out of the cache.

    Through the cache, a pooled method's large file is read once, and all bins get the same state.
    """
    with open_arrays(path, "trained") as stored:
        scores = {name: FoldScores(**stored.group(name)) for name in stored.record["labellings"]}
        return Trained(scores, stored.group("state")), stored.record["pooled"]


def _rows_of_bin(bin_: EnergyBin, pooled: bool) -> np.ndarray | slice:
    """Where a bin's events are among the stored scores."""
    return bin_.events["row"] if pooled else slice(None)


def read_trained(path: Path, bin_: EnergyBin) -> Trained:
    """Read a method's state, and its scores of this bin's events alone."""
    whole, pooled = _read_trained_file(path.absolute(), path.stat().st_mtime_ns)
    rows = _rows_of_bin(bin_, pooled)
    scores_of_bin = {labelling: scores[rows] for labelling, scores in whole.scores.items()}
    return Trained(scores_of_bin, whole.state)


def read_held_out(path: Path, bin_: EnergyBin) -> np.ndarray:
    """Read only the held-out scores of this bin's events, under their true labels."""
    with open_arrays(path, "trained") as stored:
        rows = _rows_of_bin(bin_, stored.record["pooled"])
        return stored["label/held_out"][rows]
