"""A hit's board and channel packed into one integer, so that numpy can group hits by it."""

import numpy as np

_CHANNEL_BITS = 16  # `Hits.channel` is a uint16


def pack_address(board: np.ndarray, channel: np.ndarray) -> np.ndarray:
    return (board.astype(np.int64) << _CHANNEL_BITS) | channel


def unpack_address(address: int) -> tuple[int, int]:
    """The board and the channel."""
    return divmod(address, 1 << _CHANNEL_BITS)
