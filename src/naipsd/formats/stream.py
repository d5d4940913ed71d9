"""Several files read as one stream of bytes. A position counts bytes from the start of the first file."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate
from pathlib import Path

import numpy as np

from naipsd.core.errors import InputError

WORD_BYTES = 4  # XIA's and CAEN's boards both write 32-bit words


class ByteStream:
    """Files end to end. Their sizes are taken once, so a file that is still being written reads steadily."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self.paths = list(paths)
        sizes = [path.stat().st_size for path in paths]
        self._file_starts = list(accumulate(sizes, initial=0))

    def append(self, path: Path) -> None:
        self.paths.append(path)
        self._file_starts.append(self.size + path.stat().st_size)

    @property
    def size(self) -> int:
        return self._file_starts[-1]

    def _file_index(self, position: int) -> int:
        return min(bisect_right(self._file_starts, position), len(self.paths)) - 1

    def place_of(self, position: int) -> tuple[Path, int]:
        """The file that holds this byte, and the offset within it."""
        index = self._file_index(position)
        return self.paths[index], position - self._file_starts[index]

    def file_end(self, position: int) -> int:
        """The position at which the file that holds this byte ends."""
        return self._file_starts[self._file_index(position) + 1]

    def read(self, position: int, count: int) -> np.ndarray:
        """A new array of `count` bytes, or of fewer at the end of the stream."""
        count = max(0, min(count, self.size - position))
        data = np.empty(count, np.uint8)
        filled = 0
        while filled < count:
            here = position + filled
            path, offset = self.place_of(here)
            target = data[filled : self.file_end(here) - position]
            try:
                with path.open("rb") as file:
                    file.seek(offset)
                    received = file.readinto(target.data)
            except OSError as error:
                raise self.error_at(here, f"cannot be read ({error.strerror})") from None
            if received < len(target):
                raise self.error_at(here + received, "the file shrank while it was being read")
            filled += received
        return data

    def error_at(self, position: int, cause: str) -> InputError:
        """The error that names the file and the offset within it."""
        path, offset = self.place_of(position)
        return InputError(f"{path}: at byte offset {offset}: {cause}")

    def cut_message(self, lost_bytes: int) -> str:
        """The warning for a stream that ends inside a record."""
        return (
            f"{self.paths[-1]}: ends inside a record; the last {lost_bytes} bytes are lost and the complete "
            "hits before them are kept"
        )


def head_of(path: Path, count: int = 1 << 20) -> np.ndarray:
    """The first bytes of a file."""
    return ByteStream([path]).read(0, count)


def words_of(data: np.ndarray) -> np.ndarray:
    """The whole little-endian 32-bit words of these bytes."""
    whole_bytes = len(data) - len(data) % WORD_BYTES
    return data[:whole_bytes].view("<u4")


def fields_at(data: np.ndarray, starts: np.ndarray, layout: np.dtype) -> np.ndarray:
    """The values of one type, which may be structured, that begin at these bytes."""
    # A view with a value starting at every byte lets one indexing step copy all that are wanted.
    possible_starts = max(0, len(data) - layout.itemsize + 1)
    at_every_byte = np.ndarray(possible_starts, f"V{layout.itemsize}", buffer=data, strides=1)
    return at_every_byte[starts].view(layout.base).reshape(len(starts), *layout.shape)
