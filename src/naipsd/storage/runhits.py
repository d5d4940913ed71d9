"""A run's hit files taken together."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from naipsd.core.hits import Hits, RawSpan
from naipsd.selection.stream import TimedBlock
from naipsd.storage.hitfile import HitFile, raw_spans

_CACHED_BLOCKS = 4  # a choice: successive calls of `fetch` often need the same few blocks


class RunHits:
    """The hit files of one run, one for each part that it was decoded in."""

    def __init__(self, parts: list[HitFile]) -> None:
        self._parts = parts
        self._read_block = lru_cache(_CACHED_BLOCKS)(HitFile.read)

    @property
    def counts(self) -> Mapping[tuple[int, int], int]:
        """The number of hits by board and channel."""
        counts: Counter[tuple[int, int]] = Counter()
        for part in self._parts:
            counts.update(part.counts)
        return counts

    @property
    def made_up_times(self) -> bool:
        return any(part.made_up_times for part in self._parts)

    @property
    def spans(self) -> list[RawSpan]:
        return raw_spans(self._parts)

    @property
    def blocks(self) -> list[TimedBlock[Hits]]:
        blocks = []
        for part in self._parts:
            for block in part.blocks:
                blocks.append(TimedBlock(block.first_ns, block.last_ns, partial(part.read, block)))
        return blocks

    def fetch(self, part: np.ndarray, entry: np.ndarray) -> tuple[Hits, np.ndarray]:
        """Read the hits at these entries of these parts. The two arrays have one shape, which may be any.

        The result is the hits, and an array of that shape with the row of each among them. An entry of -1
        stands for no hit, and gets the row -1.
        """
        pieces: list[Hits] = []
        rows = np.full(entry.shape, -1, np.int64)
        fetched = 0
        has_hit = entry >= 0
        for part_number in np.unique(part[has_hit]).tolist():
            file = self._parts[part_number]
            in_part = has_hit & (part == part_number)
            block_starts = [block.start for block in file.blocks]
            block_numbers = np.searchsorted(block_starts, entry, side="right") - 1
            for block_number in np.unique(block_numbers[in_part]).tolist():
                block = file.blocks[block_number]
                in_block = in_part & (block_numbers == block_number)
                hits = self._read_block(file, block)[entry[in_block] - block.start]
                pieces.append(hits)
                rows[in_block] = fetched + np.arange(len(hits))
                fetched += len(hits)
        return Hits.concatenate(pieces), rows


@contextmanager
def open_run(parts: list[Path]) -> Iterator[RunHits]:
    with ExitStack() as stack:
        yield RunHits([stack.enter_context(HitFile(path)) for path in parts])
