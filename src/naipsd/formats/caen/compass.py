"""The reader of CAEN CoMPASS. It reads the ROOT files itself, and hands on binary and CSV files."""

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

_TREE_NAMES = ("Data_R", "Data", "Data_F")  # the raw hits are preferred to the filtered
_REQUIRED_BRANCHES = {"Channel", "Timestamp"}
_FIELD_OF_BRANCH = {
    "Board": "board",
    "Channel": "channel",
    "Timestamp": "time",
    "Energy": "energy",
    "CalibEnergy": "calibrated_energy",
    "EnergyShort": "energy_short",
    "Flags": "flags",
}


def _tree_of_hits(path: Path, file_trees: dict[str, Any], options: ReadOptions) -> Any:
    """The tree that holds CoMPASS's hits, or None."""
    if options.tree:
        trees.require_name(path, "tree", options.tree, list(file_trees), "tree")
    names = [options.tree] if options.tree else _TREE_NAMES
    with trees.reporting_damage(path, "its list of branches"):
        for name in names:
            if name in file_trees and _REQUIRED_BRANCHES.issubset(file_trees[name].keys()):
                return file_trees[name]
    return None


def recognise(path: Path, options: ReadOptions) -> bool:
    if not trees.is_root(path):
        return compass_csv.recognise(path) or compass_binary.recognise(path)
    if options.waveforms and options.format != "compass":  # naming branches asks for the format `root`
        return False
    with trees.open_trees(path) as file_trees:
        return _tree_of_hits(path, file_trees, options) is not None


def _branches(path: Path, file_trees: dict[str, Any], options: ReadOptions) -> dict[str, Any]:
    """Those of CoMPASS's branches that the file has, by name."""
    tree = _tree_of_hits(path, file_trees, options)
    if tree is None:
        raise InputError(
            f"{path}: has no CoMPASS tree ({', '.join(_TREE_NAMES)}) with branches Channel and Timestamp; "
            f"set {option_name('tree')} if it has another name"
        )
    return {name: tree[name] for name in (*_FIELD_OF_BRANCH, "Samples") if name in tree}


def _read_entries(maker: CompassHits, path: Path, branches: dict[str, Any], start: int, stop: int) -> Hits:
    fields = {}
    for name, field in _FIELD_OF_BRANCH.items():
        if name in branches:
            fields[field] = trees.read_scalars(path, branches[name], start, stop)
    if "Samples" not in branches:
        return maker.make(fields, traces=None)
    offsets, samples = trees.read_rows(path, branches["Samples"], start, stop)
    return maker.make(fields, (offsets, samples.astype(np.uint16)))  # they are stored as signed shorts


def _read_trees(request: Request) -> Iterator[Hits]:
    entry_counts = []
    for path in request.paths:
        with trees.open_trees(path) as file_trees:
            branches = _branches(path, file_trees, request.options)
            entry_counts.append(trees.count_entries(path, list(branches.values())))
    maker = CompassHits(request)
    for piece in trees.pieces(request, entry_counts):
        path = request.paths[piece.source]
        with trees.open_trees(path) as file_trees:
            branches = _branches(path, file_trees, request.options)
            for start, stop in trees.chunk_ranges(request, piece, list(branches.values())):
                yield _read_entries(maker, path, branches, start, stop)


def read(request: Request) -> Iterator[Hits]:
    first_path = request.paths[0]
    if trees.is_root(first_path):
        yield from _read_trees(request)
    elif request.part != 0:  # only ROOT files are divided into parts
        return
    elif compass_csv.recognise(first_path) or is_text(first_path):
        yield from compass_csv.read(request)
    else:
        yield from compass_binary.read(request)
