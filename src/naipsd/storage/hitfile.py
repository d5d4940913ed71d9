"""The hit file: one run's decoded hits in file order, as the TTree `hits`."""

import threading
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, astuple, dataclass, fields
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import uproot

from naipsd.core.errors import DataWarning, InputError
from naipsd.core.heap import keep_freed_memory
from naipsd.core.hits import HIT_COLUMNS, Hits, RawFile, RawSpan
from naipsd.core.ragged import offsets_of
from naipsd.core.threads import map_in_order
from naipsd.storage.baskets import Basket, BasketTree
from naipsd.storage.provenance import Provenance
from naipsd.storage.rootfiles import create, open_root, read_record, read_tree, write_record, write_tree

_BLOCK_BYTES = 8 << 20  # every block costs a few ms, however small
_BYTES_PER_HIT = 64  # counted beside the samples, which also caps a block at 196,608 hits
_CODECS = {"zstd": uproot.ZSTD(1), "lz4": uproot.LZ4(1)}


@dataclass(frozen=True)
class Block:
    """One basket of every branch: its entries, and its least and greatest `timestamp_ns`."""

    start: int
    stop: int
    first_ns: int
    last_ns: int


@dataclass(frozen=True)
class HitSummary:
    """What was written. `counts` is by board and channel; `warnings` are those raised while reading."""

    hits: int
    samples: int
    counts: dict[tuple[int, int], int]
    warnings: list[str]
    markers: int = 0


def _weights(hits: Hits) -> np.ndarray:
    """The bytes that the hits before each bound take."""
    return hits.offsets * hits.samples.itemsize + np.arange(len(hits) + 1) * _BYTES_PER_HIT


def _in_blocks(chunks: Iterable[Hits]) -> Iterator[Hits]:
    """Small chunks joined and large ones cut; those of about the right size pass without a copy."""
    waiting: list[Hits] = []
    waiting_bytes = 0
    for chunk in filter(len, chunks):
        waiting.append(chunk)
        waiting_bytes += chunk.samples.nbytes + len(chunk) * _BYTES_PER_HIT
        if waiting_bytes >= 3 * _BLOCK_BYTES // 4:
            hits = Hits.concatenate(waiting)
            weights = _weights(hits)
            cuts = np.linspace(0, weights[-1], max(1, round(weights[-1] / _BLOCK_BYTES)) + 1)[:-1]
            starts = np.unique(np.searchsorted(weights, cuts, side="right") - 1).tolist()
            yield from (hits[start:stop] for start, stop in zip(starts, [*starts[1:], None], strict=True))
            waiting, waiting_bytes = [], 0
    if waiting:
        yield Hits.concatenate(waiting)


def _columns(hits: Hits) -> dict[str, np.ndarray]:
    typed = {name: np.asarray(getattr(hits, name), dtype) for name, dtype in HIT_COLUMNS.items()}
    return typed | hits.extra


def _branch_types(hits: Hits) -> dict[str, Any]:
    types = {name: np.dtype((column.dtype, column.shape[1:])) for name, column in _columns(hits).items()}
    return types | {"waveform": f"var * {hits.samples.dtype.name}"}


def _write_blocks(file: Any, chunks: Iterable[Hits], threads: int) -> Iterator[Hits]:
    """Write the tree, and yield each block's hits."""
    tree = BasketTree(file, "hits", "Decoded hits, in file order", lists="waveform")

    def packed(hits: Hits) -> tuple[Hits, dict[str, Basket]]:
        return hits, tree.pack(_columns(hits), hits.offsets, hits.samples)

    types = None
    for hits, baskets in map_in_order(packed, _in_blocks(chunks), threads):
        types = types or _branch_types(hits)
        if _branch_types(hits) != types:
            raise TypeError(f"the hits' columns changed from {types} to {_branch_types(hits)}")
        tree.append(baskets)
        yield hits
    tree.finish(types or _branch_types(Hits.empty()))


@contextmanager
def _overheard_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """The warnings of the block, which are passed on after it."""
    heard: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True, action="always", category=DataWarning) as heard:
            yield heard
    finally:
        for warning in heard:
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)


def write_hits(
    path: Path,
    chunks: Iterable[Hits],
    provenance: Provenance,
    compression: Literal["zstd", "lz4"] = "zstd",
    threads: int = 1,
) -> HitSummary:
    """Stream the chunks into a hit file, which appears whole or not at all, the same for any `threads`."""
    blocks: list[Block] = []
    counts: Counter[tuple[int, int]] = Counter()
    entries = samples = 0
    sources: dict[RawFile, None] = {}

    def noting_sources() -> Iterator[Hits]:
        for chunk in chunks:
            if chunk.source:
                sources[chunk.source] = None
            yield chunk

    with _overheard_warnings() as heard, create(Path(path), _CODECS[compression]) as file:
        for hits in _write_blocks(file, noting_sources(), threads):
            times_ns = hits.timestamp_ns
            blocks.append(Block(entries, entries + len(hits), int(times_ns.min()), int(times_ns.max())))
            entries += len(hits)
            samples += int(hits.offsets[-1])
            keys, numbers = np.unique(hits.board.astype(np.uint32) << 16 | hits.channel, return_counts=True)
            counts.update({divmod(int(key), 1 << 16): int(n) for key, n in zip(keys, numbers, strict=True)})
        index = np.array([astuple(block) for block in blocks], np.int64).reshape(-1, len(fields(Block)))
        write_tree(file, "blocks", {field.name: index[:, i] for i, field in enumerate(fields(Block))})
        messages = [str(warning.message) for warning in heard if issubclass(warning.category, DataWarning)]
        markers = sum(source.markers for source in sources)
        summary = HitSummary(entries, samples, dict(sorted(counts.items())), messages, markers)
        channels = [{"board": key[0], "channel": key[1], "hits": n} for key, n in summary.counts.items()]
        record = provenance.record("hits", hits=entries, channels=channels, warnings=messages)
        if sources:
            record["spans"] = [asdict(span) for source in sources for span in source.spans]
            record["made_up_times"] = any(source.made_up_times for source in sources)
            record["markers"] = markers
        write_record(file, record)
    return summary


def is_hit_file(path: Path) -> bool:
    try:
        with open_root(path) as file:
            read_record(file, "hits")
    except Exception:  # whatever else it is, and however uproot fails on it
        return False
    return True


class HitFile:
    """A hit file open for reading, block by block. Use it in a `with` statement."""

    def __init__(self, path: Path) -> None:
        keep_freed_memory()
        self.path = Path(path)
        self._lock = threading.Lock()  # the file has one read position
        with ExitStack() as stack:
            file = stack.enter_context(open_root(self.path))
            self.record = read_record(file, "hits")
            index = read_tree(file["blocks"], [field.name for field in fields(Block)])
            self._branches = {branch.name: branch for branch in file["hits"].branches}
            self._open = stack.pop_all()
        self.counts: dict[tuple[int, int], int] = {
            (row["board"], row["channel"]): row["hits"] for row in self.record["channels"]
        }
        self.blocks = [Block(*row) for row in np.column_stack(list(index.values())).tolist()]
        self._basket_of = {block: basket for basket, block in enumerate(self.blocks)}

    @property
    def made_up_times(self) -> bool:
        """Whether the raw files had no clock, so that rates mean nothing."""
        if "made_up_times" in self.record:
            return bool(self.record["made_up_times"])
        # Older files do not say. Of a tree without times, only the first part carries the warning.
        untimed = not self.record["settings"].get("digitiser", {}).get("timestamp", "not recorded")
        warned = any("the times are made up" in message for message in self.record["warnings"])
        return warned or (untimed and "entry" in self._branches)

    @property
    def spans(self) -> list[RawSpan]:
        """By raw file and channel. An older file gives each channel its whole span, under an empty path."""
        if "spans" in self.record or not self.blocks:
            return [RawSpan(**row) for row in self.record.get("spans", [])]
        first_ns = min(block.first_ns for block in self.blocks)
        last_ns = max(block.last_ns for block in self.blocks)
        return [RawSpan("", *key, hits, first_ns, last_ns) for key, hits in self.counts.items()]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._open.close()

    def __len__(self) -> int:
        return int(self.record["hits"])

    def __iter__(self) -> Iterator[Hits]:
        return map(self.read, self.blocks)

    def _values(self, name: str, block: Block) -> np.ndarray:
        branch = self._branches[name]
        stored = getattr(branch.interpretation, "content", branch.interpretation).from_dtype
        try:
            with self._lock:
                data = branch.basket(self._basket_of[block]).data
        except KeyError:
            raise
        except Exception as error:  # each codec has its own
            raise InputError(
                f"{self.path}: damaged in branch {name} from entry {block.start} ({error}); decode it again"
            ) from None
        return data.view(stored.base).astype(stored.base.newbyteorder("=")).reshape(-1, *stored.shape)

    def read(self, block: Block, extra: bool = False) -> Hits:
        """One block's hits; with the format's own columns only on request."""
        others = [name for name in self._branches if name not in {*HIT_COLUMNS, "waveform", "nwaveform"}]
        return Hits(
            **{name: self._values(name, block) for name in HIT_COLUMNS},
            offsets=offsets_of(self._values("nwaveform", block)),
            samples=self._values("waveform", block),
            extra={name: self._values(name, block) for name in others} if extra else {},
            source=None,
        )


def raw_spans(parts: Iterable[HitFile]) -> list[RawSpan]:
    """The spans of a run's parts together: one for each raw file and channel."""
    pieces = defaultdict(list)
    for span in (span for part in parts for span in part.spans):
        pieces[span.path, span.board, span.channel].append(span)
    return [
        RawSpan(
            *key,
            hits=sum(span.hits for span in spans),
            first_ns=min(span.first_ns for span in spans),
            last_ns=max(span.last_ns for span in spans),
        )
        for key, spans in pieces.items()
    ]
