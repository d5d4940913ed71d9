"""Which branches of an unfamiliar tree hold traces and times, judged from its first entries.

The thresholds are choices. They only shape what `naipsd inspect` proposes, and its flags override them.
"""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from naipsd.core.limits import MAX_CHANNELS
from naipsd.formats.root import trees
from naipsd.formats.root.waveform_tree import TreeListing
from naipsd.settings.reading import ReadOptions

_MAX_ENTRIES_READ = 200
_MAX_BYTES_READ = 8 << 20
_MIN_TRACE_SAMPLES = 16
_MAX_ADC_VALUE = 1 << 24
_MIN_ROWS_FOR_HEADER = 8
_MAX_FRACTION_OF_STEPS_BACK = 0.25
_MAX_FRACTION_OF_EQUAL_TIMES = 0.1

_EMPTY = "empty in the first entries"
_TRACE_NAME = re.compile("wave|wf|trace|sample|pulse", re.IGNORECASE)
_TIME_NAME = re.compile(
    r"(?:event|evt|trigger|trig)?_?time_?(?:stamp|tag)?(?:_(?P<unit>ps|ns|us|ms|s))?", re.IGNORECASE
)
_UNITS_NS = {"ps": 1e-3, "ns": 1.0, "us": 1e3, "ms": 1e6, "s": 1e9}


@dataclass(frozen=True)
class Guess:
    """Options to read a tree with, and the reason for leaving out each branch that might have served."""

    options: ReadOptions
    rejected: dict[str, str]


@dataclass(frozen=True)
class _TraceBranches:
    """The branches of one tree that hold traces, with their usual lengths, and the others with reasons."""

    listing: TreeListing
    lengths: dict[str, int]
    rejected: dict[str, str]


def _entries_to_read(branch: Any) -> int:
    entries = int(branch.num_entries)
    entries_within_limit = 2 + _MAX_BYTES_READ * entries // max(1, int(branch.uncompressed_bytes))
    return min(entries, _MAX_ENTRIES_READ, entries_within_limit)


def _looks_like_header(rows: np.ndarray) -> bool:
    """Whether most places hold the same value in every entry, in a jagged pattern that no flat trace has."""
    if len(rows) < _MIN_ROWS_FOR_HEADER:
        return False
    constant_fraction = np.mean(np.ptp(rows, axis=0) == 0)
    slope_signs = np.sign(np.diff(rows))
    turning_fraction = np.mean(np.diff(slope_signs) != 0)
    return bool(constant_fraction > 0.5 and turning_fraction > 0.3)


def _trace_length_or_objection(path: Path, branch: Any) -> int | str:
    """The usual number of samples, or why these rows are not traces."""
    entries = _entries_to_read(branch)
    if entries == 0:
        return _EMPTY
    offsets, samples = trees.read_rows(path, branch, 0, entries)
    lengths = np.diff(offsets)
    if not lengths.any():
        return _EMPTY

    entries_by_length = np.bincount(lengths[lengths > 0])
    usual_length = int(np.flatnonzero(entries_by_length == entries_by_length.max())[-1])
    starts = offsets[:-1][lengths == usual_length]
    if len(starts) < np.count_nonzero(lengths) / 2 and not _TRACE_NAME.search(branch.name):
        return "of no usual length"
    if usual_length < _MIN_TRACE_SAMPLES:
        values = "value" if usual_length == 1 else "values"
        return f"only {usual_length} {values} an entry"

    rows = samples[starts[:, None] + np.arange(usual_length)].astype(float)
    if (np.diff(rows) > 0).all():
        return "always rising, like an axis"
    if samples.dtype.kind != "f" and np.abs(rows).max() >= _MAX_ADC_VALUE:
        return "too large for an ADC"
    if _looks_like_header(rows):
        return "mostly the same in every entry, like a header"
    return usual_length


def _without_numbers(name: str) -> str:
    return re.sub(r"\d+", "#", name)


def _holds_integers(branch: Any) -> bool:
    return np.dtype(trees.sample_type(branch)).kind != "f"


def _find_trace_branches(path: Path, tree: Any, listing: TreeListing) -> _TraceBranches:
    verdicts = {name: _trace_length_or_objection(path, tree[name]) for name in listing.waveforms}
    candidates = {name: verdict for name, verdict in verdicts.items() if isinstance(verdict, int)}
    # Floats beside integers are a processed copy of them.
    integers = {name: length for name, length in candidates.items() if _holds_integers(tree[name])}
    candidates = integers or candidates
    name_patterns = {_without_numbers(name) for name in candidates}

    lengths: dict[str, int] = {}
    rejected: dict[str, str] = {}
    for name, verdict in verdicts.items():
        # A channel that is seldom hit is known by its name.
        is_quiet_channel = verdict == _EMPTY and _without_numbers(name) in name_patterns
        if (name in candidates or is_quiet_channel) and len(lengths) < MAX_CHANNELS:
            lengths[name] = candidates.get(name, 0)
        else:
            rejected[name] = verdict if isinstance(verdict, str) else "not raw integers"
    return _TraceBranches(listing, lengths, rejected)


def _objection_to_times(path: Path, branch: Any, tick_ns: float, trace_ns: float) -> str | None:
    """Why a branch cannot be the entries' times in this unit, if so."""
    entries = min(int(branch.num_entries), _MAX_ENTRIES_READ)
    steps = np.diff(trees.read_scalars(path, branch, 0, entries).astype(float))
    if len(steps) == 0:
        return None
    if not np.isfinite(steps).all() or np.mean(steps < 0) > _MAX_FRACTION_OF_STEPS_BACK:
        return "does not rise from entry to entry"
    if np.mean(steps == 0) > _MAX_FRACTION_OF_EQUAL_TIMES:
        return "too coarse: entries share a value, and would be merged"
    if np.median(steps) * tick_ns < trace_ns:
        return f"in units of {tick_ns:g} ns the traces would overlap; give --timestamp with its --tick-ns"
    return None


def _add_time_branch(path: Path, tree: Any, traces: _TraceBranches, options: ReadOptions) -> Guess:
    """Add to the options the first branch that is named like a time and behaves like one."""
    rejected = dict(traces.rejected)
    # Half a trace at 1 GS/s, since the sampling period may not have been given.
    trace_ns = max(traces.lengths.values()) / 2
    for name in traces.listing.numbers:
        match = _TIME_NAME.fullmatch(name)
        if match is None:
            continue
        tick_ns = options.tick_ns
        if tick_ns is None and match["unit"]:
            tick_ns = _UNITS_NS[match["unit"].lower()]
        objection = _objection_to_times(path, tree[name], tick_ns or 1.0, trace_ns)
        if objection is None:
            return Guess(options.model_copy(update={"timestamp": name, "tick_ns": tick_ns}), rejected)
        rejected[name] = objection
    return Guess(options, rejected)


def guess_branches(path: Path, listings: list[TreeListing], options: ReadOptions) -> Guess:
    """Choose the tree with the most branches of traces, all those branches, and a branch of times."""
    with trees.open_trees(path) as trees_by_name:
        if options.tree:
            trees.require_name(path, "tree", options.tree, list(trees_by_name), "tree")
        candidates = []
        for listing in listings:
            if options.tree in (None, listing.name):
                candidates.append(_find_trace_branches(path, trees_by_name[listing.name], listing))
        best = max(candidates, key=lambda traces: (len(traces.lengths), len(traces.listing.waveforms)))

        options = options.model_copy(update={"tree": best.listing.name, "waveforms": list(best.lengths)})
        if options.timestamp or not best.lengths:
            return Guess(options, best.rejected)
        return _add_time_branch(path, trees_by_name[best.listing.name], best, options)
