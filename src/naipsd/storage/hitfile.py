"""The hit file: one run's decoded hits in file order, as the TTree `hits`.

Hits are written and read in blocks. A block is one ROOT basket of every branch, and the tree `blocks` lists
the entries and the span of time of each. docs/formats.md describes the file.
"""

import threading
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal, Self

import awkward as ak
import numpy as np
import uproot

from naipsd.core.errors import DataWarning, InputError
from naipsd.core.heap import keep_freed_memory
from naipsd.core.hits import HIT_COLUMNS, Hits, RawFile, RawSpan
from naipsd.core.ragged import offsets_of
from naipsd.storage.blocks import Block, next_block, read_blocks, write_blocks
from naipsd.storage.provenance import Provenance
from naipsd.storage.rootfiles import branch_type, create, open_root, read_record, write_record

BoardAndChannel = tuple[int, int]

# A choice: every block costs a few ms to write or read, however small, and a job holds several at once.
_BLOCK_BYTES = 8 << 20
# A round figure for a hit's other columns. It also bounds the size of a block of hits without samples.
_BYTES_PER_HIT = 64
# Level 1 is the fastest of each codec, and the codec takes most of the time of decoding.
_CODECS = {"zstd": uproot.ZSTD(1), "lz4": uproot.LZ4(1)}
_USUAL_BRANCHES = {*HIT_COLUMNS, "waveform", "nwaveform"}


@dataclass(frozen=True)
class HitSummary:
    """What was written. `warnings` are those raised while reading, and `markers` is as in `RawFile`."""

    hits: int
    samples: int
    counts: dict[BoardAndChannel, int]
    warnings: list[str]
    markers: int = 0


def _cut_into_blocks(hits: Hits) -> Iterator[Hits]:
    """Cut hits into slices of equal bytes, as near to the size of a block as their total allows."""
    bytes_before = hits.offsets * hits.samples.itemsize + np.arange(len(hits) + 1) * _BYTES_PER_HIT
    total_bytes = bytes_before[-1]
    n_blocks = max(1, round(total_bytes / _BLOCK_BYTES))
    first_bytes = np.linspace(0, total_bytes, n_blocks, endpoint=False)
    first_hits = np.searchsorted(bytes_before, first_bytes, side="right") - 1
    for start, stop in pairwise([*np.unique(first_hits).tolist(), len(hits)]):
        yield hits[start:stop]


def _in_blocks(chunks: Iterable[Hits]) -> Iterator[Hits]:
    """Join small chunks and cut large ones. A chunk of about the size of a block passes without a copy."""
    waiting: list[Hits] = []
    waiting_bytes = 0
    for chunk in chunks:
        if len(chunk) == 0:
            continue
        waiting.append(chunk)
        waiting_bytes += chunk.samples.nbytes + len(chunk) * _BYTES_PER_HIT
        if waiting_bytes >= 0.75 * _BLOCK_BYTES:
            yield from _cut_into_blocks(Hits.concatenate(waiting))
            waiting = []
            waiting_bytes = 0
    if waiting:
        yield Hits.concatenate(waiting)


def _columns(hits: Hits) -> dict[str, np.ndarray]:
    """Every branch but the waveform."""
    usual = {name: np.asarray(getattr(hits, name), dtype) for name, dtype in HIT_COLUMNS.items()}
    return usual | hits.extra


def _branch_types(hits: Hits) -> dict[str, Any]:
    types = {name: branch_type(column) for name, column in _columns(hits).items()}
    return types | {"waveform": f"var * {hits.samples.dtype.name}"}


def _count_by_channel(hits: Hits) -> dict[BoardAndChannel, int]:
    counts = {}
    for board in np.unique(hits.board).tolist():
        channels, numbers = np.unique(hits.channel[hits.board == board], return_counts=True)
        for channel, number in zip(channels.tolist(), numbers.tolist(), strict=True):
            counts[board, channel] = number
    return counts


class _HitTreeWriter:
    """Writes the trees `hits` and `blocks`, and counts what it has written."""

    def __init__(self, file: Any) -> None:
        self._file = file
        self._tree: Any = None
        self._types: dict[str, Any] = {}
        self._blocks: list[Block] = []
        self.counts: Counter[BoardAndChannel] = Counter()
        self.samples = 0

    def _create_tree(self, like: Hits) -> None:
        self._types = _branch_types(like)
        self._tree = self._file.mktree("hits", self._types, title="Decoded hits, in file order")

    def write_block(self, hits: Hits) -> None:
        if self._tree is None:
            self._create_tree(like=hits)
        if _branch_types(hits) != self._types:  # uproot would cast without a word
            raise TypeError(f"the hits' columns changed from {self._types} to {_branch_types(hits)}")
        samples = hits.samples[hits.offsets[0] : hits.offsets[-1]]
        self._tree.extend(_columns(hits) | {"waveform": ak.unflatten(samples, hits.lengths)})
        self._blocks.append(next_block(self._blocks, hits.timestamp_ns))
        self.counts.update(_count_by_channel(hits))
        self.samples += len(samples)

    def finish(self) -> None:
        if self._tree is None:
            self._create_tree(like=Hits.empty())
        write_blocks(self._file, self._blocks)


def _write_on_second_thread(write: Callable[[Hits], None], blocks: Iterable[Hits]) -> None:
    """Compress and write each block while this thread decodes the next.

    uproot compresses a tree's baskets one after another, so a third thread would have nothing to do.
    """
    with ThreadPoolExecutor(max_workers=1) as pool:
        writing = None
        for hits in blocks:
            if writing:
                writing.result()
            writing = pool.submit(write, hits)
        if writing:
            writing.result()


@contextmanager
def _recording_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Collect the warnings of a `with` block, and issue them after it, even if it fails."""
    recorded: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True, action="always", category=DataWarning) as recorded:
            yield recorded
    finally:
        for warning in recorded:
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)


def _noting_sources(chunks: Iterable[Hits], sources: list[RawFile]) -> Iterator[Hits]:
    """Pass the chunks on, and add the raw files that they come from to `sources`."""
    for chunk in chunks:
        if chunk.source and chunk.source not in sources:
            sources.append(chunk.source)
        yield chunk


def _record(summary: HitSummary, sources: list[RawFile], provenance: Provenance) -> dict[str, Any]:
    channels = [
        {"board": board, "channel": channel, "hits": hits}
        for (board, channel), hits in summary.counts.items()
    ]
    record = provenance.record("hits", hits=summary.hits, channels=channels, warnings=summary.warnings)
    if sources:
        record["spans"] = [asdict(span) for source in sources for span in source.spans]
        record["made_up_times"] = any(source.made_up_times for source in sources)
        record["markers"] = summary.markers
    return record


def write_hits(
    path: Path,
    chunks: Iterable[Hits],
    provenance: Provenance,
    compression: Literal["zstd", "lz4"] = "zstd",
    threads: int = 1,
) -> HitSummary:
    """Stream chunks into a hit file, which appears whole or not at all and is the same for any `threads`."""
    sources: list[RawFile] = []
    blocks = _in_blocks(_noting_sources(chunks, sources))
    with _recording_warnings() as recorded, create(Path(path), _CODECS[compression]) as file:
        writer = _HitTreeWriter(file)
        if threads > 1:
            _write_on_second_thread(writer.write_block, blocks)
        else:
            for hits in blocks:
                writer.write_block(hits)
        writer.finish()

        messages = [str(each.message) for each in recorded if issubclass(each.category, DataWarning)]
        summary = HitSummary(
            hits=writer.counts.total(),
            samples=writer.samples,
            counts=dict(sorted(writer.counts.items())),
            warnings=messages,
            markers=sum(source.markers for source in sources),
        )
        write_record(file, _record(summary, sources, provenance))
    return summary


def is_hit_file(path: Path) -> bool:
    try:
        with open_root(path) as file:
            read_record(file, "hits")
    except Exception:  # whatever else it is, and however uproot fails on it
        return False
    return True


class HitFile:
    """A hit file open for reading, block by block. Use it in a `with` statement.

    `counts` has the number of hits by board and channel, and `record` is the file's provenance.
    """

    def __init__(self, path: Path) -> None:
        keep_freed_memory()
        self.path = Path(path)
        self._lock = threading.Lock()  # the file has one read position
        with ExitStack() as stack:
            file = stack.enter_context(open_root(self.path))
            self.record = read_record(file, "hits")
            self.blocks = read_blocks(file)
            self._branches = {branch.name: branch for branch in file["hits"].branches}
            self._open = stack.pop_all()  # nothing failed, so the file stays open
        self.counts: dict[BoardAndChannel, int] = {
            (row["board"], row["channel"]): row["hits"] for row in self.record["channels"]
        }
        self._basket_number = {block: number for number, block in enumerate(self.blocks)}

    @property
    def made_up_times(self) -> bool:
        """Whether the raw files had no clock, so that rates mean nothing."""
        if "made_up_times" in self.record:
            return bool(self.record["made_up_times"])
        # An older file does not say, but its first part has a warning.
        if any("the times are made up" in message for message in self.record["warnings"]):
            return True
        # Its other parts are known as those of a ROOT tree that was read without a branch of timestamps.
        from_root_tree = "entry" in self._branches
        digitiser = self.record["settings"].get("digitiser", {})
        return from_root_tree and "timestamp" in digitiser and not digitiser["timestamp"]

    @property
    def spans(self) -> list[RawSpan]:
        """The first and last time of each channel in each raw file.

        An older file did not store them. It gives each channel the whole file's span, under an empty path.
        """
        if "spans" in self.record:
            return [RawSpan(**row) for row in self.record["spans"]]
        if not self.blocks:
            return []
        first_ns = min(block.first_ns for block in self.blocks)
        last_ns = max(block.last_ns for block in self.blocks)
        return [
            RawSpan("", board, channel, hits, first_ns, last_ns)
            for (board, channel), hits in self.counts.items()
        ]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._open.close()

    def __len__(self) -> int:
        return int(self.record["hits"])

    def __iter__(self) -> Iterator[Hits]:
        return map(self.read, self.blocks)

    def _read_branch(self, name: str, block: Block) -> np.ndarray:
        """One branch's values in a block. Those of the waveforms come end to end."""
        branch = self._branches[name]
        basket_number = self._basket_number[block]
        try:
            with self._lock:
                stored_bytes = branch.basket(basket_number).data
        except Exception as error:  # each codec raises a different class
            raise InputError(
                f"{self.path}: damaged in branch {name} from entry {block.start} ({error}); decode it again"
            ) from None
        interpretation = branch.interpretation
        if isinstance(interpretation, uproot.AsJagged):
            interpretation = interpretation.content
        stored_type = interpretation.from_dtype  # big-endian, and with a shape for a branch such as qdc[8]
        values = stored_bytes.view(stored_type.base).astype(stored_type.base.newbyteorder("="))
        return values.reshape(-1, *stored_type.shape)

    def read(self, block: Block, extra: bool = False) -> Hits:
        """Read one block's hits. With `extra`, they include the columns that only their format has."""
        columns: dict[str, Any] = {name: self._read_branch(name, block) for name in HIT_COLUMNS}
        extra_names = [name for name in self._branches if extra and name not in _USUAL_BRANCHES]
        return Hits(
            **columns,
            offsets=offsets_of(self._read_branch("nwaveform", block)),
            samples=self._read_branch("waveform", block),
            extra={name: self._read_branch(name, block) for name in extra_names},
        )


def raw_spans(parts: Iterable[HitFile]) -> list[RawSpan]:
    """Join the spans of a run's parts into one for each raw file and channel."""
    pieces = defaultdict(list)
    for part in parts:
        for span in part.spans:
            pieces[span.path, span.board, span.channel].append(span)
    return [
        RawSpan(
            path,
            board,
            channel,
            hits=sum(span.hits for span in spans),
            first_ns=min(span.first_ns for span in spans),
            last_ns=max(span.last_ns for span in spans),
        )
        for (path, board, channel), spans in pieces.items()
    ]
