"""CAEN CoMPASS, in whichever of its three containers: binary, CSV or ROOT."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from naipsd.core.errors import InputError
from naipsd.core.hits import Hits
from naipsd.formats.caen import compass_binary, compass_csv
from naipsd.formats.caen.compass_hits import CompassHits
from naipsd.formats.request import Request
from naipsd.formats.root import trees
from naipsd.formats.text import is_text
from naipsd.settings.reading import ReadOptions, option_name

_TREES = ("Data_R", "Data", "Data_F")
_BRANCHES = {
    "Board": "board",
    "Channel": "channel",
    "Timestamp": "time",
    "Energy": "energy",
    "CalibEnergy": "calibrated_energy",
    "EnergyShort": "energy_short",
    "Flags": "flags",
}


def _tree_in(path: Path, found: dict[str, Any], options: ReadOptions) -> Any:
    """The tree of hits, the unfiltered one if there are two, or None."""
    names = [trees.choose(path, "tree", options.tree, list(found), "tree")] if options.tree else _TREES
    with trees.damage_named(path, "its list of branches"):
        fitting = (
            name for name in names if name in found and {"Channel", "Timestamp"} <= {*found[name].keys()}
        )
        return found.get(next(fitting, ""))


def recognise(path: Path, options: ReadOptions) -> bool:
    if not trees.is_root(path):
        return compass_csv.recognise(path) or compass_binary.recognise(path)
    if options.waveforms and options.format != "compass":
        return False
    with trees.open_trees(path) as found:
        return _tree_in(path, found, options) is not None


def _branches(path: Path, found: dict[str, Any], options: ReadOptions) -> dict[str, Any]:
    tree = _tree_in(path, found, options)
    if tree is None:
        raise InputError(
            f"{path}: has no CoMPASS tree ({', '.join(_TREES)}) with branches Channel and Timestamp; set "
            f"{option_name('tree')} if it has another name"
        )
    return {name: tree[name] for name in (*_BRANCHES, "Samples") if name in tree}


def _read_trees(request: Request) -> Iterator[Hits]:
    counts = []
    for path in request.paths:
        with trees.open_trees(path) as found:
            counts.append(trees.count_entries(path, list(_branches(path, found, request.options).values())))
    maker = CompassHits(request)
    for path, share in trees.shares(request, counts):
        with trees.open_trees(path) as found:
            branches = _branches(path, found, request.options)
            for entries in trees.entry_ranges(request, path, list(branches.values()), share):
                fields = {
                    field: trees.read_scalars(path, branches[name], *entries)
                    for name, field in _BRANCHES.items()
                    if name in branches
                }
                traces = None
                if "Samples" in branches:  # unsigned samples, in ROOT's signed shorts
                    offsets, samples = trees.read_rows(path, branches["Samples"], *entries)
                    traces = offsets, samples.astype(np.uint16)
                yield maker.make(fields, traces)


def read(request: Request) -> Iterator[Hits]:
    first = request.paths[0]
    if trees.is_root(first):
        yield from _read_trees(request)
    elif request.part == 0:
        yield from (compass_csv if compass_csv.recognise(first) or is_text(first) else compass_binary).read(
            request
        )
