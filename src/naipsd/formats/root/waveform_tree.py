"""ROOT trees with a branch of waveforms for each channel, as pyrate and ADAQ write them."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from naipsd.core.errors import InputError
from naipsd.core.hits import Hits
from naipsd.formats.clock import MADE_UP_SPACING_NS, NO_TIMES, ShortCounters, nanoseconds
from naipsd.formats.request import Piece, Request
from naipsd.formats.root import trees
from naipsd.settings.reading import ReadOptions, option_name

_TICK_NS = 1.0  # pyrate's

# Choices, for noticing times in too coarse a unit.
_CLOSE_ENTRIES_NS = 20
_MAX_CLOSE_FRACTION = 0.25
_MIN_GAPS = 8


@dataclass(frozen=True)
class TreeListing:
    """The branches of a tree that could be read. Both mappings give the C++ type by the branch's name."""

    name: str
    entries: int
    waveforms: dict[str, str]
    numbers: dict[str, str]


class _Branches(NamedTuple):
    """The branches that the options name."""

    waveforms: list[Any]
    times: Any  # None if none is named

    @property
    def all(self) -> list[Any]:
        return self.waveforms if self.times is None else [*self.waveforms, self.times]

    @property
    def have_32_bit_times(self) -> bool:
        time_type = None if self.times is None else trees.scalar_type(self.times)
        return time_type is not None and time_type.kind in "iu" and time_type.itemsize == 4


def list_trees(path: Path) -> list[TreeListing]:
    with trees.open_trees(path) as file_trees:
        return [_listing(path, name, tree) for name, tree in file_trees.items()]


def _listing(path: Path, tree_name: str, tree: Any) -> TreeListing:
    waveforms = {}
    numbers = {}
    with trees.reporting_damage(path, "its list of branches"):
        for name, branch in tree.items():
            if trees.sample_type(branch) is not None:
                waveforms[name] = branch.typename
            if trees.scalar_type(branch) is not None:
                numbers[name] = branch.typename
        return TreeListing(tree_name, int(tree.num_entries), waveforms, numbers)


def recognise(path: Path, options: ReadOptions) -> bool:
    return trees.is_root(path)


def _chosen_branches(path: Path, file_trees: dict[str, Any], options: ReadOptions) -> _Branches:
    tree_names = list(file_trees)
    if options.tree is None and len(tree_names) > 1:
        raise InputError(
            f"{path}: has several trees; set {option_name('tree')} to one of {', '.join(tree_names)}"
        )
    tree_name = options.tree or tree_names[0]
    trees.require_name(path, "tree", tree_name, tree_names, "tree")
    tree = file_trees[tree_name]
    listing = _listing(path, tree_name, tree)

    if not options.waveforms:
        raise InputError(
            f"{path}: name the branches of tree {tree_name} with {option_name('waveforms')}, and the times "
            f"with {option_name('timestamp')}. Waveforms could be: {', '.join(listing.waveforms) or 'none'}"
        )
    if len(set(options.waveforms)) < len(options.waveforms):
        raise InputError(f"{path}: {option_name('waveforms')} names a branch twice")
    for name in options.waveforms:
        trees.require_name(path, "branch of waveforms", name, list(listing.waveforms), "waveforms")
    waveforms = [tree[name] for name in options.waveforms]

    if options.timestamp is None:
        return _Branches(waveforms, times=None)
    trees.require_name(path, "branch of numbers", options.timestamp, list(listing.numbers), "timestamp")
    return _Branches(waveforms, tree[options.timestamp])


def _common_sample_type(stored_types: list[np.dtype]) -> np.dtype:
    """The one of a hit file's four types of sample that holds all of these."""
    widest = np.result_type(*stored_types)
    if widest.kind == "f":
        return np.dtype(np.float32 if widest.itemsize <= 4 else np.float64)
    return np.dtype(np.uint16 if np.can_cast(widest, np.uint16) else np.int32)


def _interleaved(channels: list[Hits]) -> Hits:
    """The hits entry by entry, and within an entry channel by channel.

    An empty waveform is a channel that has no hit in that entry, and is left out.
    """
    hits = Hits.concatenate(channels)
    by_channel_and_entry = np.arange(len(hits)).reshape(len(channels), -1)
    order = by_channel_and_entry.T.ravel()
    order = order[hits.lengths[order] > 0]
    is_unchanged = len(channels) == 1 and len(order) == len(hits)
    return hits if is_unchanged else hits[order]


def _warn_of_close_times(request: Request, hits: Hits) -> None:
    """Times in whole seconds, or in seconds taken for ns, put a channel's traces on top of each other."""
    on_first_channel = hits.channel == hits.channel[:1]
    gaps_ns = np.abs(np.diff(hits.timestamp_ns[on_first_channel]))
    if len(gaps_ns) >= _MIN_GAPS and np.mean(gaps_ns < _CLOSE_ENTRIES_NS) > _MAX_CLOSE_FRACTION:
        request.warn(
            f"{request.name}: by branch {request.options.timestamp}, many entries are under "
            f"{_CLOSE_ENTRIES_NS} ns apart, and would be merged into one event. Set "
            f"{option_name('tick_ns')} to its unit; if it is too coarse to tell entries apart, leave out "
            f"{option_name('timestamp')}"
        )


class _Run:
    """The trees of one run. Every file is looked at first, so that all chunks have one type of sample."""

    def __init__(self, request: Request) -> None:
        self._request = request
        self._entry_counts: list[int] = []
        self._has_32_bit_times = False
        self._short_counters = ShortCounters(request, _TICK_NS)
        stored_types = []
        for path in request.paths:
            with trees.open_trees(path) as file_trees:
                branches = _chosen_branches(path, file_trees, request.options)
                self._entry_counts.append(trees.count_entries(path, branches.all))
                stored_types += [np.dtype(trees.sample_type(branch)) for branch in branches.waveforms]
                self._has_32_bit_times |= branches.have_32_bit_times
        self._sample_type = _common_sample_type(stored_types)

    def pieces(self) -> list[Piece]:
        """What this part reads. A 32-bit time depends on all those before it, so part 0 then reads all."""
        if not self._has_32_bit_times:
            return trees.pieces(self._request, self._entry_counts)
        if self._request.part != 0:
            return []
        return [Piece(source, 0, entries) for source, entries in enumerate(self._entry_counts)]

    def _times_ns(self, path: Path, branch: Any, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        ticks = trees.read_scalars(path, branch, start, stop)
        if self._has_32_bit_times:
            one_counter = np.zeros(len(ticks), int)
            ticks = self._short_counters.unwrap(one_counter, ticks.astype(np.uint32))
        return nanoseconds(self._request, ticks, _TICK_NS)

    def _traces(self, path: Path, branch: Any, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        offsets, stored = trees.read_rows(path, branch, start, stop)
        samples = stored.astype(self._sample_type, copy=False)
        if not np.can_cast(stored.dtype, self._sample_type) and (samples != stored).any():
            raise InputError(f"{path}: branch {branch.name} has samples beyond 32 bits, from entry {start}")
        return offsets, samples

    def read(self, piece: Piece) -> Iterator[Hits]:
        request = self._request
        path = request.paths[piece.source]
        entries_in_earlier_files = sum(self._entry_counts[: piece.source])
        with trees.open_trees(path) as file_trees:
            branches = _chosen_branches(path, file_trees, request.options)
            for start, stop in trees.chunk_ranges(request, piece, branches.waveforms):
                entry = entries_in_earlier_files + np.arange(start, stop)
                if branches.times is None:
                    request.file.made_up_times = True
                    columns = {"timestamp_ns": entry * MADE_UP_SPACING_NS, "entry": entry}
                else:
                    timestamp_ns, fine_ns = self._times_ns(path, branches.times, start, stop)
                    columns = {"timestamp_ns": timestamp_ns, "fine_ns": fine_ns, "entry": entry}
                channels = []
                for channel, branch in enumerate(branches.waveforms):
                    offsets, samples = self._traces(path, branch, start, stop)
                    channels.append(Hits.from_columns(offsets, samples, channel=channel, **columns))
                hits = _interleaved(channels)
                _warn_of_close_times(request, hits)
                yield hits


def read(request: Request) -> Iterator[Hits]:
    run = _Run(request)
    if request.options.timestamp is None:
        request.warn_in_first_part(f"{request.name}: {option_name('timestamp')} is not set, so {NO_TIMES}")
    for piece in run.pieces():
        yield from run.read(piece)
