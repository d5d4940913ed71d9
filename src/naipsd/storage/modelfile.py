"""The model file: one ROOT file of plain numbers and text, with no code in it.

The JSON string `model` has the settings, the thresholds and an index of every method's state. The arrays of
the states lie end to end in one tree per type, `values_float64` and so on. Version 2 added the noise
filter, each bin's held-out scores and `_ADDED`; what a file lacks keeps the default of `Model`.
"""

import json
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from naipsd.core.errors import InputError
from naipsd.model.scoring import Model, ModelBin
from naipsd.pulses.response import CrystalResponse
from naipsd.search.noise_filter import NoiseFilter
from naipsd.settings.pulses import Integration, Waveforms
from naipsd.settings.views import plain
from naipsd.storage.rootfiles import create, open_root, read_record, read_tree, write_record, write_tree

_ADDED = ("efficiency", "nuclear_side", "anchor_kev", "hardware_pileup")
_ADDED_TO_BIN = ("nuclear_share", "nuclear_share_error")


def _pack(state: Mapping[str, np.ndarray | str], values: dict[str, list[np.ndarray]]) -> dict[str, Any]:
    """Add a state's arrays to `values`, and give its index."""
    index: dict[str, Any] = {}
    for name, item in state.items():
        if isinstance(item, str):
            index[name] = item
        else:
            stored = values[item.dtype.name]
            index[name] = {"type": item.dtype.name, "start": sum(map(len, stored)), "shape": item.shape}
            stored.append(item.ravel())
    return index


def _unpack(index: dict[str, Any], values: dict[str, np.ndarray]) -> dict[str, Any]:
    def array(place: dict[str, Any]) -> np.ndarray:
        size = int(np.prod(place["shape"]))
        return values[place["type"]][place["start"] : place["start"] + size].reshape(place["shape"])

    return {name: place if isinstance(place, str) else array(place) for name, place in index.items()}


def write_model(path: Path, model: Model) -> None:
    values: dict[str, list[np.ndarray]] = defaultdict(list)
    states = {id(state): state for bin_ in model.bins for state in bin_.states.values()}
    description = {
        "response": asdict(model.response),
        "kev_per_pe": model.kev_per_pe,
        "integration": plain(model.integration),
        "waveforms": plain(model.waveforms),
        "max_asymmetry": model.max_asymmetry,
        "states": [_pack(state, values) for state in states.values()],
        "bins": [
            {
                "low_kev": bin_.low_kev,
                "high_kev": bin_.high_kev,
                "states": {name: list(states).index(id(state)) for name, state in bin_.states.items()},
                "thresholds": bin_.thresholds,
                "held_out": _pack(bin_.held_out, values),
                "conditions_matched": _pack(bin_.conditions_matched, values),
                **{name: getattr(bin_, name) for name in _ADDED_TO_BIN},
            }
            for bin_ in model.bins
        ],
        "noise_filter": model.noise_filter and _pack(model.noise_filter.save(), values),
        **{name: getattr(model, name) for name in _ADDED},
    }
    with create(path) as file:
        file["model"] = json.dumps(description | {"types": sorted(values)})
        for name, arrays in values.items():
            write_tree(file, f"values_{name}", {"value": np.concatenate(arrays)})
        write_record(file, model.provenance)


def _read(file: Any, name: str) -> Model:
    record = read_record(file, "model")
    stored = json.loads(str(file["model"]))
    values = {kind: read_tree(file[f"values_{kind}"])["value"] for kind in stored["types"]}
    states = [_unpack(index, values) for index in stored["states"]]
    bins = [
        ModelBin(
            bin_["low_kev"],
            bin_["high_kev"],
            {method: states[place] for method, place in bin_["states"].items()},
            {
                method: {float(acceptance): threshold for acceptance, threshold in points.items()}
                for method, points in bin_["thresholds"].items()
            },
            _unpack(bin_.get("held_out", {}), values),
            conditions_matched=_unpack(bin_.get("conditions_matched", {}), values),
            **{key: bin_[key] for key in _ADDED_TO_BIN if key in bin_},
        )
        for bin_ in stored["bins"]
    ]
    return Model(
        name,
        CrystalResponse.from_dict(stored["response"]),
        stored["kev_per_pe"],
        Integration(**stored["integration"]),
        Waveforms(**stored["waveforms"]),
        stored["max_asymmetry"],
        bins,
        record,
        NoiseFilter.load(_unpack(stored["noise_filter"], values)) if stored.get("noise_filter") else None,
        **{key: stored[key] for key in _ADDED if key in stored},
    )


def load_model(path: Path | str) -> Model:
    """Open a results/model.root, from this release or an earlier one."""
    with open_root(Path(path)) as file:
        try:
            return _read(file, str(path))
        except InputError:
            raise
        except Exception as error:  # uproot and each codec have their own
            raise InputError(
                f"{path}: the model file is damaged ({type(error).__name__}); copy it again"
            ) from error
