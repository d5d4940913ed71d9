"""ROOT trees with a branch of waveforms for each channel, as pyrate and ADAQ write them."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from naipsd.core.errors import InputError
from naipsd.core.hits import Hits
from naipsd.formats.clock import MADE_UP_SPACING_NS, NO_TIMES, ShortCounters, nanoseconds
from naipsd.formats.request import Request
from naipsd.formats.root import trees
from naipsd.settings.reading import ReadOptions, option_name

_TICK_NS = 1.0
_CLOSEST_ENTRIES_NS = 20


@dataclass(frozen=True)
class TreeListing:
    """A tree's branches that could be read, each with its type."""

    name: str
    entries: int
    waveforms: dict[str, str]
    numbers: dict[str, str]


def list_trees(path: Path) -> list[TreeListing]:
    with trees.open_trees(path) as found:
        return [_listing(path, name, tree) for name, tree in found.items()]


def _listing(path: Path, name: str, tree: Any) -> TreeListing:
    with trees.damage_named(path, "its list of branches"):
        branches = tree.items()
        return TreeListing(
            name,
            int(tree.num_entries),
            {name: branch.typename for name, branch in branches if trees.sample_type(branch) is not None},
            {name: branch.typename for name, branch in branches if trees.scalar_type(branch) is not None},
        )


def recognise(path: Path, options: ReadOptions) -> bool:
    return trees.is_root(path)


def _chosen_branches(path: Path, found: dict[str, Any], options: ReadOptions) -> tuple[list[Any], Any]:
    """The branches of waveforms, and that of times if there is one."""
    if options.tree is None and len(found) > 1:
        raise InputError(f"{path}: has several trees; set {option_name('tree')} to one of {', '.join(found)}")
    name = trees.choose(path, "tree", options.tree or next(iter(found)), list(found), "tree")
    tree, listing = found[name], _listing(path, name, found[name])
    if not options.waveforms:
        raise InputError(
            f"{path}: name the branches of tree {name} with {option_name('waveforms')}, and the times "
            f"with {option_name('timestamp')}. Waveforms could be: {', '.join(listing.waveforms) or 'none'}"
        )
    if len(set(options.waveforms)) < len(options.waveforms):
        raise InputError(f"{path}: {option_name('waveforms')} names a branch twice")
    waveforms = [
        tree[trees.choose(path, "branch of waveforms", wanted, list(listing.waveforms), "waveforms")]
        for wanted in options.waveforms
    ]
    if options.timestamp is None:
        return waveforms, None
    numbers = list(listing.numbers)
    return waveforms, tree[trees.choose(path, "branch of numbers", options.timestamp, numbers, "timestamp")]


def _common_type(stored: list[np.dtype]) -> np.dtype:
    widest = np.result_type(*stored)
    if widest.kind == "f":
        return np.dtype(np.float32 if widest.itemsize <= 4 else np.float64)
    return np.dtype(np.uint16 if np.can_cast(widest, np.uint16) else np.int32)


def _channel_hits(path: Path, branch: Any, entries: tuple[int, int], dtype: np.dtype, **columns: Any) -> Hits:
    offsets, stored = trees.read_rows(path, branch, *entries)
    samples = stored.astype(dtype, copy=False)
    if not np.can_cast(stored.dtype, dtype) and (samples != stored).any():
        raise InputError(f"{path}: branch {branch.name} has samples beyond 32 bits, from entry {entries[0]}")
    return Hits.from_columns(offsets, samples, **columns)


def _by_entry(channels: list[Hits]) -> Hits:
    """Entry by entry, channel by channel. An empty waveform is a channel that has no hit in that entry."""
    hits = Hits.concatenate(channels)
    order = np.arange(len(hits)).reshape(len(channels), -1).T.ravel()
    order = order[hits.lengths[order] > 0]
    return hits if len(channels) == 1 and len(order) == len(hits) else hits[order]


def _doubt_close_times(request: Request, hits: Hits) -> None:
    """Times in whole seconds, or in seconds taken for ns, put a channel's traces on top of each other."""
    own = hits.channel == hits.channel[:1]
    gaps_ns = np.abs(np.diff(hits.timestamp_ns[own]))
    if len(gaps_ns) >= 8 and np.mean(gaps_ns < _CLOSEST_ENTRIES_NS) > 0.25:
        request.warn(
            f"{request.name}: by branch {request.options.timestamp}, many entries are under "
            f"{_CLOSEST_ENTRIES_NS} ns apart, and would be merged into one event. Set "
            f"{option_name('tick_ns')} to its unit; if it is too coarse to tell entries apart, leave out "
            f"{option_name('timestamp')}"
        )


def read(request: Request) -> Iterator[Hits]:
    options = request.options
    counts, stored_types, short_times = [], [], False
    for path in request.paths:
        with trees.open_trees(path) as found:
            waveforms, times = _chosen_branches(path, found, options)
            counts.append(trees.count_entries(path, waveforms if times is None else [*waveforms, times]))
            stored_types += [np.dtype(trees.sample_type(branch)) for branch in waveforms]
            short_times |= times is not None and np.dtype(trees.scalar_type(times)).str[1:] in ("u4", "i4")
    if options.timestamp is None:
        request.warn_of_run(f"{request.name}: {option_name('timestamp')} is not set, so {NO_TIMES}")
    dtype, counters = _common_type(stored_types), ShortCounters(request, _TICK_NS)
    first_entry = dict(zip(request.paths, accumulate(counts, initial=0), strict=False))
    shares = list(trees.shares(request, counts))
    if short_times:  # each depends on all those before it
        shares = [
            (path, (0, count)) for path, count in zip(request.paths, counts, strict=True) if request.part == 0
        ]
    for path, share in shares:
        with trees.open_trees(path) as found:
            waveforms, times = _chosen_branches(path, found, options)
            for start, stop in trees.entry_ranges(request, path, waveforms, share):
                entry = first_entry[path] + np.arange(start, stop)
                timestamp_ns, fine_ns = entry * MADE_UP_SPACING_NS, np.zeros(1)
                request.file.made_up_times = times is None
                if times is not None:
                    ticks = trees.read_scalars(path, times, start, stop)
                    if short_times:
                        ticks = counters.unwrap(np.zeros(len(ticks), int), ticks.astype(np.uint32))
                    timestamp_ns, fine_ns = nanoseconds(request, ticks, _TICK_NS)
                columns = {"timestamp_ns": timestamp_ns, "fine_ns": fine_ns, "entry": entry}
                hits = _by_entry(
                    [
                        _channel_hits(path, branch, (start, stop), dtype, channel=channel, **columns)
                        for channel, branch in enumerate(waveforms)
                    ]
                )
                _doubt_close_times(request, hits)
                yield hits
