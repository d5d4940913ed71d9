"""Files read as one run of bytes."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate
from pathlib import Path

import numpy as np

from naipsd.core.errors import InputError


class ByteStream:
    """Files end to end. Their sizes are fixed now, so one that is still being written gives a steady view."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self.paths = list(paths)
        self._starts = list(accumulate((path.stat().st_size for path in paths), initial=0))

    def append(self, path: Path) -> None:
        self.paths.append(path)
        self._starts.append(self.size + path.stat().st_size)

    @property
    def size(self) -> int:
        return self._starts[-1]

    def _file_at(self, position: int) -> int:
        return min(bisect_right(self._starts, position), len(self.paths)) - 1

    def place_of(self, position: int) -> tuple[Path, int]:
        """The file that holds this byte, and the offset within it."""
        index = self._file_at(position)
        return self.paths[index], position - self._starts[index]

    def file_end(self, position: int) -> int:
        """The position at which the file that holds this byte ends."""
        return self._starts[self._file_at(position) + 1]

    def read(self, position: int, count: int) -> np.ndarray:
        """Up to `count` bytes, in memory of their own."""
        data = np.empty(max(0, min(count, self.size - position)), np.uint8)
        filled = 0
        while filled < len(data):
            index = self._file_at(position + filled)
            target = data[filled : self._starts[index + 1] - position]
            try:
                with self.paths[index].open("rb") as file:
                    file.seek(position + filled - self._starts[index])
                    received = file.readinto(target.data)
            except OSError as error:
                raise self.damage(position + filled, f"cannot be read ({error.strerror})") from None
            if received < len(target):
                raise self.damage(position + filled + received, "the file shrank while it was being read")
            filled += received
        return data

    def damage(self, position: int, cause: str) -> InputError:
        """The error that names the file and the offset within it."""
        path, offset = self.place_of(position)
        return InputError(f"{path}: at byte offset {offset}: {cause}")

    def cut_message(self, lost_bytes: int) -> str:
        return (
            f"{self.paths[-1]}: ends inside a record; the last {lost_bytes} bytes are lost and the complete "
            "hits before them are kept"
        )


def head_of(path: Path, count: int = 1 << 20) -> np.ndarray:
    return ByteStream([path]).read(0, count)


def words_of(data: np.ndarray) -> np.ndarray:
    """The whole little-endian 32-bit words of these bytes."""
    return data[: len(data) // 4 * 4].view("<u4")


def fields_at(data: np.ndarray, starts: np.ndarray, layout: np.dtype) -> np.ndarray:
    """The values of one type, which may be structured, that begin at these bytes."""
    every_byte = np.ndarray(max(0, len(data) - layout.itemsize + 1), f"V{layout.itemsize}", data, strides=1)
    return every_byte[starts].view(layout.base).reshape(len(starts), *layout.shape)
