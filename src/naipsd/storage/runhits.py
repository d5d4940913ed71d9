"""A run's hit files taken together."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from naipsd.core.hits import Hits
from naipsd.selection.stream import TimedBlock
from naipsd.storage.hitfile import HitFile, RawSpan, raw_spans


class RunHits:
    """The hit files of one run, one for each part that it was decoded in."""

    def __init__(self, parts: list[HitFile]) -> None:
        self._parts = parts
        self._starts = [np.array([block.start for block in part.blocks], np.int64) for part in parts]
        # Successive calls of `fetch` meet in the same blocks.
        self._read = lru_cache(maxsize=4)(lambda part, block: parts[part].read(parts[part].blocks[block]))

    @property
    def counts(self) -> Mapping[tuple[int, int], int]:
        """Hits by board and channel."""
        return sum((Counter(part.counts) for part in self._parts), Counter())

    @property
    def made_up_times(self) -> bool:
        return any(part.made_up_times for part in self._parts)

    @property
    def spans(self) -> list[RawSpan]:
        return raw_spans(self._parts)

    @property
    def blocks(self) -> list[TimedBlock[Hits]]:
        return [
            TimedBlock(block.first_ns, block.last_ns, partial(part.read, block))
            for part in self._parts
            for block in part.blocks
        ]

    def fetch(self, part: np.ndarray, entry: np.ndarray) -> tuple[Hits, np.ndarray]:
        """These entries' hits, and where each is among them; an entry of -1 stays -1. Any shape will do."""
        pieces: list[Hits] = []
        rows = np.full(entry.shape, -1, np.int64)
        fetched = 0
        for number in np.unique(part[entry >= 0]).tolist():
            starts = self._starts[number]
            blocks = np.where(
                (part == number) & (entry >= 0), np.searchsorted(starts, entry, "right") - 1, -1
            )
            for block in np.unique(blocks[blocks >= 0]).tolist():
                wanted = blocks == block
                pieces.append(self._read(number, block)[entry[wanted] - starts[block]])
                rows[wanted] = fetched + np.arange(len(pieces[-1]))
                fetched += len(pieces[-1])
        return Hits.concatenate(pieces), rows


@contextmanager
def open_run(parts: list[Path]) -> Iterator[RunHits]:
    with ExitStack() as stack:
        yield RunHits([stack.enter_context(HitFile(path)) for path in parts])
