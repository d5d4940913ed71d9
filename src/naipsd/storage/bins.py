"""What passes between the jobs of an energy bin: its events, and what each method made of them."""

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
    arrays = {name: getattr(pulses, name) for name in ("charge_pe", "energy_kev")}
    arrays |= grouped("samples", vars(SparseWaveforms.of(pulses.waveforms)))
    arrays |= {"mean_pulses": bin_.mean_pulses, "mean_pulse_errors": bin_.mean_pulse_errors}
    arrays |= grouped("events", bin_.events) | grouped("variables", pulses.variables)
    arrays |= grouped("photons", vars(pulses.photons))
    facts = {name: getattr(bin_, name) for name in ("low_kev", "high_kev", "n_folds", "problem")}
    axis = {name: getattr(pulses, name) for name in ("sample_ns", "arrival_sample", "window_ns")}
    slicing = pulses.slicing and asdict(pulses.slicing)
    write_arrays(path, arrays, provenance.record("bin", bin=facts, axis=axis, slicing=slicing))


def _waveforms(stored: ArrayFile) -> SparseWaveforms:
    if samples := stored.group("samples"):
        return SparseWaveforms(
            samples["offsets"], samples["column"], samples["value"], int(samples["columns"])
        )
    return SparseWaveforms.of(stored["waveforms"])  # format version 1


def read_bin(path: Path, *, with_waveforms: bool = True) -> EnergyBin:
    with open_arrays(path, "bin") as stored:
        energy_kev = stored["energy_kev"]
        pulses = Pulses(
            waveforms=_waveforms(stored) if with_waveforms else np.zeros((len(energy_kev), 0), np.float32),
            charge_pe=stored["charge_pe"],
            energy_kev=energy_kev,
            photons=Photons(**stored.group("photons")),
            variables=stored.group("variables"),
            slicing=Slicing(**stored.record["slicing"]) if stored.record.get("slicing") else None,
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
    index = [(labelling, left_out) for labelling, own in models.items() for left_out in own]
    arrays: dict[str, np.ndarray] = {}
    for place, (labelling, left_out) in enumerate(index):
        arrays |= grouped(str(place), models[labelling][left_out].save())
    write_arrays(path, arrays, provenance.record("pdfs", models=index))


def read_fold_models(path: Path, load: Callable[[State], Discriminant]) -> FoldModels:
    models: FoldModels = {}
    with open_arrays(path, "pdfs") as stored:
        for place, (labelling, left_out) in enumerate(stored.record["models"]):
            models.setdefault(labelling, {})[tuple(left_out)] = load(stored.group(str(place)))
    return models


def write_trained(path: Path, trained: Trained, provenance: Provenance, *, pooled: bool = False) -> None:
    arrays = grouped("state", trained.state)
    for labelling, scores in trained.scores.items():
        arrays |= grouped(labelling, vars(scores))
    write_arrays(path, arrays, provenance.record("trained", pooled=pooled, labellings=list(trained.scores)))


@lru_cache(len(METHODS))  # a pooled method has one large file for all bins
def _read_whole(path: Path, changed_ns: int) -> tuple[Trained, bool]:
    with open_arrays(path, "trained") as stored:
        scores = {name: FoldScores(**stored.group(name)) for name in stored.record["labellings"]}
        return Trained(scores, stored.group("state")), stored.record["pooled"]


def read_trained(path: Path, bin_: EnergyBin) -> Trained:
    """With the scores of this bin's events, also where the method was trained on all bins at once."""
    whole, pooled = _read_whole(path.absolute(), path.stat().st_mtime_ns)
    rows = bin_.events["row"] if pooled else slice(None)
    return Trained({name: scores[rows] for name, scores in whole.scores.items()}, whole.state)


def read_held_out(path: Path, bin_: EnergyBin) -> np.ndarray:
    """`read_trained(path, bin_).scores["label"].held_out`, without reading the rest."""
    with open_arrays(path, "trained") as stored:
        return stored["label/held_out"][bin_.events["row"] if stored.record["pooled"] else slice(None)]
