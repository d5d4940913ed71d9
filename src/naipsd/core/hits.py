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
    """What reading a raw file finds out; complete once the last chunk of the run has been taken.

    `markers` counts the records that are left out because the board flags them as no hit.
    """

    path: Path
    made_up_times: bool = False
    markers: int = 0
    spans: list[RawSpan] = field(default_factory=list)


@dataclass(frozen=True)
class Hits:
    """Hits in file order, which need not be time order. A hit's time is `timestamp_ns + fine_ns`.

    `energy` is the board's own estimate, 0 where it gives none. `samples` holds all raw traces end to end,
    and hit `i` owns `samples[offsets[i]:offsets[i + 1]]`. `extra` has the columns that only some formats do.
    `source` is the raw file of a chunk as it comes from a reader.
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
        """Columns are cast to their types, one value stands for all hits, and a missing column is zero.

        Those not in `HIT_COLUMNS` become `extra`.
        """
        typed: dict[str, Any] = {
            name: np.broadcast_to(columns.pop(name, 0), len(offsets) - 1).astype(dtype)
            for name, dtype in HIT_COLUMNS.items()
        }
        return cls(**typed, offsets=offsets, samples=samples, extra=columns)

    @classmethod
    def empty(cls) -> "Hits":
        return cls.from_columns(np.zeros(1, np.int64), np.zeros(0, np.uint16))

    @classmethod
    def concatenate(cls, chunks: Sequence["Hits"]) -> "Hits":
        """The chunks one after another. An extra column is zero for the hits of a chunk that lacks it."""
        filled = [chunk for chunk in chunks if len(chunk)] or list(chunks[:1]) or [cls.empty()]
        if len(filled) == 1:
            return filled[0]
        extras = {name: column for chunk in filled for name, column in chunk.extra.items()}
        columns: dict[str, Any] = {
            name: np.concatenate([getattr(chunk, name) for chunk in filled]) for name in HIT_COLUMNS
        }
        return cls(
            **columns,
            offsets=offsets_of(np.concatenate([chunk.lengths for chunk in filled])),
            samples=np.concatenate([chunk.samples[chunk.offsets[0] : chunk.offsets[-1]] for chunk in filled]),
            extra={
                name: np.concatenate([chunk._extra_or_zeros(name, like) for chunk in filled])
                for name, like in extras.items()
            },
        )

    def _extra_or_zeros(self, name: str, like: np.ndarray) -> np.ndarray:
        return self.extra[name] if name in self.extra else np.zeros((len(self), *like.shape[1:]), like.dtype)

    @property
    def lengths(self) -> np.ndarray:
        """The number of samples of each hit."""
        return np.diff(self.offsets)

    def __getitem__(self, rows: np.ndarray | slice | Sequence[int] | int) -> "Hits":
        """The hits that a mask, indices or a slice choose. A plain slice shares memory with these hits."""
        if isinstance(rows, slice) and rows.step in (None, 1):
            start, stop, _ = rows.indices(len(self))
            bounds = self.offsets[start : max(start, stop) + 1]
            offsets, samples = bounds - bounds[0], self.samples[bounds[0] : bounds[-1]]
        else:
            from naipsd.core.gather import gather  # loads numba

            rows = np.atleast_1d(np.arange(len(self))[rows])
            starts = self.offsets[rows].astype(np.int64)
            counts = self.offsets[1:][rows] - starts
            offsets, samples = gather(
                self.samples, starts * self.samples.itemsize, counts, self.samples.dtype
            )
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
        index = range(len(self))[index]
        return self.samples[self.offsets[index] : self.offsets[index + 1]]
