"""The model file: one ROOT file of plain numbers and text, with no code in it.

The JSON string `model` has the settings, the thresholds and an index of every array. The arrays lie end to
end in one tree for each type, `values_float64` and so on. docs/outputs.md describes the layout.

The keys in quotes here are part of the format, and keep their spelling whatever the code calls them.
"""

import json
import math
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

# Later format versions added these fields of `Model`. Where a file lacks one, the field keeps its default.
_OPTIONAL_FIELDS = ("efficiency", "nuclear_side", "anchor_kev", "hardware_pileup", "afterglow_hz")

Index = dict[str, Any]  # by name: a string as it is, or an array's type, start and shape


def _pack(state: Mapping[str, np.ndarray | str], arrays_by_type: dict[str, list[np.ndarray]]) -> Index:
    """Add the arrays of a state or a table to those that will be stored, and give its index."""
    index: Index = {}
    for name, item in state.items():
        if isinstance(item, str):
            index[name] = item
            continue
        arrays = arrays_by_type[item.dtype.name]
        start = sum(len(earlier) for earlier in arrays)
        index[name] = {"type": item.dtype.name, "start": start, "shape": item.shape}
        arrays.append(item.ravel())
    return index


def _unpack(index: Index, values_by_type: dict[str, np.ndarray]) -> dict[str, Any]:
    """The inverse of `_pack`."""
    state: dict[str, Any] = {}
    for name, entry in index.items():
        if isinstance(entry, str):
            state[name] = entry
            continue
        start = entry["start"]
        stop = start + math.prod(entry["shape"])
        state[name] = values_by_type[entry["type"]][start:stop].reshape(entry["shape"])
    return state


def _describe(model: Model, arrays_by_type: dict[str, list[np.ndarray]]) -> dict[str, Any]:
    """Give the content of the JSON string, and add the arrays that it points to."""
    # A pooled method has one state for all bins. It is stored once, and the bins give its number.
    states: list[Index] = []
    state_numbers: dict[int, int] = {}  # by the identity of the state
    for bin_ in model.bins:
        for state in bin_.states.values():
            if id(state) not in state_numbers:
                state_numbers[id(state)] = len(states)
                states.append(_pack(state, arrays_by_type))

    def describe_bin(bin_: ModelBin) -> dict[str, Any]:
        return {
            "low_kev": bin_.low_kev,
            "high_kev": bin_.high_kev,
            "states": {method: state_numbers[id(state)] for method, state in bin_.states.items()},
            "thresholds": bin_.thresholds,
            "held_out": _pack(bin_.held_out, arrays_by_type),
            "conditions_matched": _pack(bin_.conditions_matched, arrays_by_type),
            "nuclear_share": bin_.nuclear_share,
            "nuclear_share_error": bin_.nuclear_share_error,
        }

    bins = [describe_bin(bin_) for bin_ in model.bins]
    control_bins = [describe_bin(bin_) for bin_ in model.control_bins]

    noise_filter = None
    if model.noise_filter:
        noise_filter = _pack(model.noise_filter.save(), arrays_by_type)

    return {
        "response": asdict(model.response),
        "kev_per_pe": model.kev_per_pe,
        "integration": plain(model.integration),
        "waveforms": plain(model.waveforms),
        "max_asymmetry": model.max_asymmetry,
        "states": states,
        "bins": bins,
        "control_bins": control_bins,
        "noise_filter": noise_filter,
        **{name: getattr(model, name) for name in _OPTIONAL_FIELDS},
        "types": sorted(arrays_by_type),
    }


def write_model(path: Path, model: Model) -> None:
    arrays_by_type: dict[str, list[np.ndarray]] = defaultdict(list)
    description = _describe(model, arrays_by_type)
    with create(path) as file:
        file["model"] = json.dumps(description)
        for type_name, arrays in arrays_by_type.items():
            write_tree(file, f"values_{type_name}", {"value": np.concatenate(arrays)})
        write_record(file, model.provenance)


def _read_bin(
    stored: dict[str, Any], states: list[dict[str, Any]], values_by_type: dict[str, np.ndarray]
) -> ModelBin:
    # JSON has turned the acceptances, which are keys, into strings.
    thresholds = {}
    for method, points in stored["thresholds"].items():
        thresholds[method] = {float(acceptance): threshold for acceptance, threshold in points.items()}
    return ModelBin(
        low_kev=stored["low_kev"],
        high_kev=stored["high_kev"],
        states={method: states[number] for method, number in stored["states"].items()},
        thresholds=thresholds,
        # Format version 1 has none of the rest, and took the nuclear recoils to be pure.
        held_out=_unpack(stored.get("held_out", {}), values_by_type),
        conditions_matched=_unpack(stored.get("conditions_matched", {}), values_by_type),
        nuclear_share=stored.get("nuclear_share", 1.0),
        nuclear_share_error=stored.get("nuclear_share_error", 0.0),
    )


def _read_model(file: Any, name: str) -> Model:
    record = read_record(file, "model")
    stored = json.loads(str(file["model"]))
    values_by_type = {}
    for type_name in stored["types"]:
        values_by_type[type_name] = read_tree(file[f"values_{type_name}"])["value"]

    states = [_unpack(index, values_by_type) for index in stored["states"]]
    noise_filter = None
    if stored.get("noise_filter"):
        noise_filter = NoiseFilter.load(_unpack(stored["noise_filter"], values_by_type))

    return Model(
        name=name,
        response=CrystalResponse.from_dict(stored["response"]),
        kev_per_pe=stored["kev_per_pe"],
        integration=Integration(**stored["integration"]),
        waveforms=Waveforms(**stored["waveforms"]),
        max_asymmetry=stored["max_asymmetry"],
        bins=[_read_bin(bin_, states, values_by_type) for bin_ in stored["bins"]],
        # Format version 3 added these.
        control_bins=[_read_bin(bin_, states, values_by_type) for bin_ in stored.get("control_bins", [])],
        provenance=record,
        noise_filter=noise_filter,
        **{field: stored[field] for field in _OPTIONAL_FIELDS if field in stored},
    )


def load_model(path: Path | str) -> Model:
    """Open a results/model.root, from this release or an earlier one."""
    with open_root(Path(path)) as file:
        try:
            return _read_model(file, str(path))
        except InputError:
            raise
        except Exception as error:  # uproot and each codec raise different classes
            raise InputError(
                f"{path}: the model file is damaged ({type(error).__name__}); copy it again"
            ) from error
