"""A large TTree whose baskets are compressed on any thread. All use of uproot's private writer is here.

uproot's `extend` copies a basket five times, compresses it on the calling thread, and updates the file's
records after each one. These are the same baskets, and uproot describes the tree once, after the last.
"""

import os
import struct
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np
import uproot

# ROOT's TKey with 64-bit positions. Three names follow it, and then the fields that TBasket adds.
_KEY = struct.Struct(">ihiIhhqq")
_BASKET = struct.Struct(">Hiiiix")
_KEY_VERSION, _BASKET_VERSION, _BUFFER_BYTES = 1004, 3, 32_000
_MAX_BASKET_BYTES = 2**31 - 1


@dataclass(frozen=True)
class Basket:
    """One branch's values for some entries, compressed. `names_and_sizes` is the end of its key."""

    entries: int
    names_and_sizes: bytes
    plain_bytes: int
    data: bytes | memoryview
    greatest_count: int = 0

    @property
    def key_bytes(self) -> int:
        return _KEY.size + len(self.names_and_sizes)

    @property
    def stored_bytes(self) -> int:
        return self.key_bytes + len(self.data)


def _start_storing(stream: Any, start: int, size: int) -> None:
    """Linux takes this advice to start writing to disk, which then is not left for the sync at the end."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError):
            os.posix_fadvise(stream.fileno(), start, size, os.POSIX_FADV_DONTNEED)


class BasketTree:
    """A TTree of flat branches and one of lists. `pack` on any thread, `append` in order, then `finish`."""

    def __init__(self, file: Any, name: str, title: str, lists: str) -> None:
        self._file, self._name, self._title, self._lists = file, name, title, lists
        self._codec = file.compression
        self._bounds = [0]
        self._greatest_count = 0
        # By branch, each basket's position, stored bytes and bytes before compression.
        self._written: dict[str, list[tuple[int, int, int]]] = {}

    def _names(self, branch: str) -> bytes:
        return b"".join(map(uproot.serialization.string, ("TBasket", branch, self._name)))

    def _basket(self, branch: str, plain: np.ndarray, entries: int, size: int, values_end: int) -> Basket:
        """`size` is that of an entry or, for lists, of the table of their starts."""
        sizes = _BASKET.pack(_BASKET_VERSION, _BUFFER_BYTES, size, entries, values_end)
        data = uproot.compression.compress(plain.reshape(-1).view(np.uint8).data, self._codec)
        return Basket(entries, self._names(branch) + sizes, plain.nbytes, data)

    def _key_bytes(self, branch: str) -> int:
        return _KEY.size + len(self._names(branch)) + _BASKET.size

    def _flat(self, branch: str, column: np.ndarray) -> Basket:
        plain = np.ascontiguousarray(column, column.dtype.newbyteorder(">"))
        end = self._key_bytes(branch) + plain.nbytes
        return self._basket(branch, plain, len(column), plain.nbytes // len(column), end)

    def _ragged(self, offsets: np.ndarray, values: np.ndarray) -> Basket:
        """The values, then the number of their bounds, and each bound as a position from the key's start."""
        values = values[offsets[0] : offsets[-1]]
        bounds = (offsets - offsets[0]).astype(np.int64) * values.itemsize + self._key_bytes(self._lists)
        if bounds[-1] + 4 * (len(bounds) + 1) > _MAX_BASKET_BYTES:
            raise ValueError(f"{values.nbytes} bytes of branch {self._lists} do not fit in one basket")
        plain = np.empty(values.nbytes + 4 * (len(bounds) + 1), np.uint8)
        plain[: values.nbytes].view(values.dtype.newbyteorder(">"))[:] = values
        table = plain[values.nbytes :].view(">i4")
        table[0], table[1:] = len(bounds), bounds
        return self._basket(self._lists, plain, len(bounds) - 1, len(bounds) + 1, int(bounds[-1]))

    def pack(
        self, columns: Mapping[str, np.ndarray], offsets: np.ndarray, values: np.ndarray
    ) -> dict[str, Basket]:
        """One basket of every branch, for at least one entry."""
        counts = np.diff(offsets).astype(np.int32)
        if uneven := [name for name, column in columns.items() if len(column) != len(counts)]:
            raise ValueError(f"branch {uneven[0]} has not one value for each of {len(counts)} entries")
        baskets = {name: self._flat(name, column) for name, column in columns.items()}
        return baskets | {
            f"n{self._lists}": replace(
                self._flat(f"n{self._lists}", counts), greatest_count=int(counts.max())
            ),
            self._lists: self._ragged(offsets, values),
        }

    def append(self, baskets: Mapping[str, Basket]) -> None:
        sink, directory = self._file.file.sink, self._file._cascading
        size = sum(basket.stored_bytes for basket in baskets.values())
        start = position = directory.freesegments.allocate(size)
        date = uproot._util.datetime_to_code(datetime.now())
        for name, basket in baskets.items():
            sizes = basket.stored_bytes, _KEY_VERSION, basket.plain_bytes, date, basket.key_bytes
            sink.write(
                position, _KEY.pack(*sizes, 0, position, directory.key.location) + basket.names_and_sizes
            )
            sink.write(position + basket.key_bytes, basket.data)
            row = position, basket.stored_bytes, basket.key_bytes + basket.plain_bytes
            self._written.setdefault(name, []).append(row)
            position += basket.stored_bytes
        directory.freesegments.write(sink)
        _start_storing(sink._file, start, size)
        self._bounds.append(self._bounds[-1] + baskets[self._lists].entries)
        self._greatest_count = max(self._greatest_count, baskets[f"n{self._lists}"].greatest_count)

    def finish(self, types: Mapping[str, Any]) -> None:
        """`types` are those of all that was packed, as uproot's `mktree` takes them."""
        count = len(self._bounds) - 1
        tree = self._file.mktree(self._name, types, self._title, initial_basket_capacity=max(10, count + 2))
        if not count:
            return
        tree = tree._cascading
        for branch in tree._branch_data:
            positions, stored_bytes, plain_bytes = zip(*self._written[branch["fName"]], strict=True)
            branch["fBasketSeek"][:count], branch["fBasketBytes"][:count] = positions, stored_bytes
            branch["fBasketEntry"][: count + 1], branch["arrays_write_stop"] = self._bounds, count
            for total, sizes in ("fZipBytes", stored_bytes), ("fTotBytes", plain_bytes):
                branch[total] = sum(sizes)
                tree._metadata[total] += sum(sizes)
            if branch["kind"] == "counter":
                branch["tleaf_maximum_value"] = self._greatest_count  # ROOT sizes its buffer by it
            elif branch["fName"] == self._lists:
                branch["fEntryOffsetLen"] = 4 * (self._bounds[-1] - self._bounds[-2])
        tree._num_entries, tree._num_baskets = self._bounds[-1], count
        tree.write_updates(self._file.file.sink)
