"""The chunk of hits that every reader yields."""

from dataclasses import dataclass, field

import numpy as np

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
class Hits:
    """Hits in file order, which need not be time order. A hit's time is `timestamp_ns + fine_ns`.

    `energy` is the board's own estimate, 0 where it gives none. `samples` holds all raw traces end to end,
    and hit `i` owns `samples[offsets[i]:offsets[i + 1]]`. `extra` has the columns that only some formats do.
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

    def __len__(self) -> int:
        return len(self.timestamp_ns)

    def waveform(self, index: int) -> np.ndarray:
        """One hit's raw samples."""
        index = range(len(self))[index]
        return self.samples[self.offsets[index] : self.offsets[index + 1]]
