"""Which branches of a stranger's tree hold traces and times, judged from its first entries."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from naipsd.core.limits import MAX_CHANNELS
from naipsd.formats.root import trees
from naipsd.formats.root.waveform_tree import TreeListing
from naipsd.settings.reading import ReadOptions

_ENTRIES, _BYTES = 200, 8 << 20
_FEWEST_SAMPLES = 16
_LARGEST_SAMPLE = 1 << 24
_EMPTY = "empty in the first entries"
_TIME_NAME = re.compile(
    r"(?:event|evt|trigger|trig)?_?time_?(?:stamp|tag)?(?:_(ps|ns|us|ms|s))?", re.IGNORECASE
)
_TRACE_NAME = re.compile("wave|wf|trace|sample|pulse", re.IGNORECASE)
_UNITS_NS = {"ps": 1e-3, "ns": 1.0, "us": 1e3, "ms": 1e6, "s": 1e9}


@dataclass(frozen=True)
class Guess:
    """Options to read a tree with, and why each branch that might have served does not."""

    options: ReadOptions
    passed_over: dict[str, str]


def _first_entries(branch: Any) -> int:
    entries = int(branch.num_entries)
    return min(entries, _ENTRIES, 2 + _BYTES * entries // max(1, int(branch.uncompressed_bytes)))


def _judge_traces(path: Path, branch: Any) -> int | str:
    """The usual number of samples, or why these rows are not traces."""
    if not (entries := _first_entries(branch)):
        return _EMPTY
    offsets, samples = trees.read_rows(path, branch, 0, entries)
    lengths = np.diff(offsets)
    if not lengths.any():
        return _EMPTY
    tally = np.bincount(lengths[lengths > 0])
    usual = int(np.flatnonzero(tally == tally.max())[-1])
    starts = offsets[:-1][lengths == usual]
    if 2 * len(starts) < np.count_nonzero(lengths) and not _TRACE_NAME.search(branch.name):
        return "of no usual length"
    if usual < _FEWEST_SAMPLES:
        return f"only {usual} value{'s' * (usual > 1)} an entry"
    rows = samples[starts[:, None] + np.arange(usual)].astype(float)
    if (np.diff(rows) > 0).all():
        return "always rising, like an axis"
    if samples.dtype.kind != "f" and np.abs(rows).max() >= _LARGEST_SAMPLE:
        return "too large for an ADC"
    if (
        len(rows) >= 8
        and (np.ptp(rows, axis=0) == 0).mean() > 0.5
        and np.mean(np.diff(np.sign(np.diff(rows))) != 0) > 0.3
    ):
        return "mostly the same in every entry, like a header"
    return usual


def _choose_traces(path: Path, tree: Any, listing: TreeListing) -> tuple[dict[str, int], dict[str, str]]:
    """The branches of traces with their lengths, and the others with the reason."""
    verdicts = {name: _judge_traces(path, tree[name]) for name in listing.waveforms}
    chosen = {name: verdict for name, verdict in verdicts.items() if isinstance(verdict, int)}
    raw = {name: n for name, n in chosen.items() if np.dtype(trees.sample_type(tree[name])).kind != "f"}
    chosen = raw or chosen
    # A channel that is seldom hit is known by its name.
    families = {re.sub(r"\d+", "#", name) for name in chosen}
    quiet = [
        name for name, why in verdicts.items() if why == _EMPTY and re.sub(r"\d+", "#", name) in families
    ]
    kept = [name for name in verdicts if name in chosen or name in quiet][:MAX_CHANNELS]
    reasons = {name: why if isinstance(why, str) else "not raw integers" for name, why in verdicts.items()}
    return {name: chosen.get(name, 0) for name in kept}, {
        n: why for n, why in reasons.items() if n not in kept
    }


def _judge_times(path: Path, branch: Any, tick_ns: float, trace_ns: float) -> str | None:
    """Why a branch cannot be the entries' times in this unit, if so."""
    steps = np.diff(trees.read_scalars(path, branch, 0, min(int(branch.num_entries), _ENTRIES)).astype(float))
    if not len(steps):
        return None
    if not np.isfinite(steps).all() or np.mean(steps < 0) > 0.25:
        return "does not rise from entry to entry"
    if np.mean(steps == 0) > 0.1:
        return "too coarse: entries share a value, and would be merged"
    if np.median(steps) * tick_ns < trace_ns:
        return f"in units of {tick_ns:g} ns the traces would overlap; give --timestamp with its --tick-ns"
    return None


def guess_branches(path: Path, listings: list[TreeListing], options: ReadOptions) -> Guess:
    """Every branch of traces of the tree with the most, and one that is named and behaves like a time."""
    with trees.open_trees(path) as found:
        if options.tree:
            trees.require_name(path, "tree", options.tree, list(found), "tree")
        judged = [
            (listing, *_choose_traces(path, found[listing.name], listing))
            for listing in listings
            if options.tree in (None, listing.name)
        ]
        listing, traces, passed_over = max(judged, key=lambda one: (len(one[1]), len(one[0].waveforms)))
        guesses: dict[str, Any] = {"tree": listing.name, "waveforms": list(traces)}
        for name in listing.numbers if traces and not options.timestamp else ():
            if named := _TIME_NAME.fullmatch(name):
                tick_ns = options.tick_ns or _UNITS_NS[(named[1] or "ns").lower()]
                # Half a trace at 1 GS/s, since the sampling period may not have been given.
                if why := _judge_times(path, found[listing.name][name], tick_ns, max(traces.values()) / 2):
                    passed_over[name] = why
                    continue
                guesses |= {"timestamp": name, "tick_ns": tick_ns if named[1] else options.tick_ns}
                break
    return Guess(options.model_copy(update=guesses), passed_over)
