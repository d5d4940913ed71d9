"""Copying many ranges of one array end to end."""

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.core.ragged import offsets_of


@kernel
def _copy_ranges(source: np.ndarray, starts: np.ndarray, offsets: np.ndarray, joined: np.ndarray) -> None:
    for row in range(len(starts)):
        target = joined[offsets[row] : offsets[row + 1]]
        piece = source[starts[row] : starts[row] + len(target)]
        for index in range(len(piece)):  # a plain loop vectorises, which assigning the slice does not
            target[index] = piece[index]


def gather(
    source: np.ndarray, start_bytes: np.ndarray, counts: np.ndarray, dtype: np.dtype | type | str
) -> tuple[np.ndarray, np.ndarray]:
    """Copy rows out of `source`, and give their offsets and their values end to end.

    Row `i` has `counts[i]` values of `dtype`, and starts at byte `start_bytes[i]`, which need not be aligned.
    """
    offsets = offsets_of(counts)
    joined = np.empty(offsets[-1], dtype)
    if len(joined):
        source_bytes = np.ascontiguousarray(source).view(np.uint8)
        source_bytes.flags.writeable = False  # numba would compile again for a writable array
        starts = np.ascontiguousarray(start_bytes, np.int64)
        _copy_ranges(source_bytes, starts, offsets * joined.itemsize, joined.view(np.uint8))
    return offsets, joined
