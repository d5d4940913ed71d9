"""The chunk of hits that every reader yields."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from naipsd.core.ragged import offsets_of

# One value per hit; these are also the branches of a hit file, beside `waveform`.
HIT_COLUMNS: dict[str, type[np.generic]] = {
    "board": np.uint16,
    "channel": np.uint16,
    "timestamp_ns": np.int64,
    "fine_ns": np.float32,
    "energy": np.int32,
    "pileup": np.bool_,
    "out_of_range": np.bool_,
    "cfd_failed": np.bool_,
}


@dataclass(frozen=True)
class RawSpan:
    """One channel's hits in one raw file, with their least and greatest `timestamp_ns`."""

    path: str
    board: int
    channel: int
    hits: int
    first_ns: int
    last_ns: int


@dataclass(eq=False)
class RawFile:
    """What reading a raw file finds out. It is complete once the last chunk of the run has been taken.

    `markers` counts the records that are left out because the board flags them as no hit.
    """

    path: Path
    made_up_times: bool = False
    markers: int = 0
    spans: list[RawSpan] = field(default_factory=list)


@dataclass(frozen=True)
class Hits:
    """Hits in file order, which need not be time order. A hit's time is `timestamp_ns + fine_ns`.

    `energy` is the digitiser's estimate, 0 where it gives none. `samples` holds all raw traces end to end,
    and hit `i` has `samples[offsets[i]:offsets[i + 1]]`. `extra` holds the columns that only some formats
    have. `source` is the raw file of a chunk as it comes from a reader.
    """

    board: np.ndarray
    channel: np.ndarray
    timestamp_ns: np.ndarray
    fine_ns: np.ndarray
    energy: np.ndarray
    pileup: np.ndarray
    out_of_range: np.ndarray
    cfd_failed: np.ndarray
    offsets: np.ndarray
    samples: np.ndarray
    extra: dict[str, np.ndarray] = field(default_factory=dict)
    source: RawFile | None = None

    @classmethod
    def from_columns(cls, offsets: np.ndarray, samples: np.ndarray, **columns: Any) -> "Hits":
        """Make hits from columns by name. Those that are not in `HIT_COLUMNS` become `extra`.

        The others are cast to their types. One value stands for all hits, and a missing column is zero.
        """
        n_hits = len(offsets) - 1
        usual: dict[str, Any] = {}
        for name, dtype in HIT_COLUMNS.items():
            usual[name] = np.broadcast_to(columns.get(name, 0), n_hits).astype(dtype)
        extra = {name: column for name, column in columns.items() if name not in HIT_COLUMNS}
        return cls(**usual, offsets=offsets, samples=samples, extra=extra)

    @classmethod
    def empty(cls) -> "Hits":
        return cls.from_columns(np.zeros(1, np.int64), np.zeros(0, np.uint16))

    @classmethod
    def concatenate(cls, chunks: Sequence["Hits"]) -> "Hits":
        """The chunks one after another. An extra column is zero for the hits of a chunk that lacks it."""
        filled = [chunk for chunk in chunks if len(chunk)]
        if not filled:
            return chunks[0] if chunks else cls.empty()
        if len(filled) == 1:
            return filled[0]

        usual: dict[str, Any] = {}
        for name in HIT_COLUMNS:
            usual[name] = np.concatenate([getattr(chunk, name) for chunk in filled])

        examples: dict[str, np.ndarray] = {}  # one of each extra column, for its type and shape
        for chunk in filled:
            examples |= chunk.extra
        extra = {}
        for name, example in examples.items():
            extra[name] = np.concatenate([chunk._extra_or_zeros(name, example) for chunk in filled])

        lengths = np.concatenate([chunk.lengths for chunk in filled])
        samples = np.concatenate([chunk.samples[chunk.offsets[0] : chunk.offsets[-1]] for chunk in filled])
        return cls(**usual, offsets=offsets_of(lengths), samples=samples, extra=extra)

    def _extra_or_zeros(self, name: str, example: np.ndarray) -> np.ndarray:
        if name in self.extra:
            return self.extra[name]
        return np.zeros((len(self), *example.shape[1:]), example.dtype)

    @property
    def lengths(self) -> np.ndarray:
        """The number of samples of each hit."""
        return np.diff(self.offsets)

    def _view_traces(self, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        """The offsets and samples of consecutive hits, without a copy of the samples."""
        start, stop, _ = rows.indices(len(self))
        stop = max(start, stop)
        offsets = self.offsets[start : stop + 1]
        return offsets - offsets[0], self.samples[offsets[0] : offsets[-1]]

    def _copy_traces(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The offsets and samples of the hits at these indices."""
        from naipsd.core.gather import gather  # imported late, because it loads numba

        starts = self.offsets[rows].astype(np.int64)
        lengths = self.offsets[rows + 1] - starts
        return gather(self.samples, starts * self.samples.itemsize, lengths, self.samples.dtype)

    def __getitem__(self, rows: np.ndarray | slice | Sequence[int] | int) -> "Hits":
        """The hits that a mask, indices or a slice choose. A plain slice shares memory with these hits."""
        if isinstance(rows, slice) and rows.step in (None, 1):
            offsets, samples = self._view_traces(rows)
        else:
            rows = np.atleast_1d(np.arange(len(self))[rows])  # as indices from zero, however they were given
            offsets, samples = self._copy_traces(rows)
        return Hits(
            **{name: getattr(self, name)[rows] for name in HIT_COLUMNS},
            offsets=offsets,
            samples=samples,
            extra={name: column[rows] for name, column in self.extra.items()},
        )

    def __len__(self) -> int:
        return len(self.timestamp_ns)

    def waveform(self, index: int) -> np.ndarray:
        """One hit's raw samples."""
        index = range(len(self))[index]  # counts a negative index from the end, and checks the bounds
        return self.samples[self.offsets[index] : self.offsets[index + 1]]
