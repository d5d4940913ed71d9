"""Checks on a run's list of files, before any is decoded."""

import os
import stat
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from naipsd.core.errors import InputError
from naipsd.formats.order import natural_order
from naipsd.formats.stream import head_of

# Choices for the search for copies. Only files whose first bytes agree are compared further.
_COMPARED_BYTES = 256
_MIN_DISTINCT_BYTES = 8  # flat traces can be alike without being copies
_MAX_COMPARISONS = 8  # for each file, so that thousands with one header are still checked quickly

_COMPRESSION_MAGIC = {
    "gzip": b"\x1f\x8b\x08",
    "xz": b"\xfd7zXZ\0",
    "zstd": b"\x28\xb5\x2f\xfd",
    "zip": b"PK\x03\x04",
}


class RunFiles(NamedTuple):
    """A run's files, each list in natural order."""

    filled: list[Path]
    empty: list[Path]


def _regular_file_status(path: Path) -> os.stat_result:
    try:
        status = path.stat()
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None
    if not stat.S_ISREG(status.st_mode):
        kind = "a folder" if path.is_dir() else "a pipe or device"
        raise InputError(f"{path}: is {kind}, not a file")
    return status


def check_files(paths: Sequence[Path]) -> RunFiles:
    """Put the files in order, and refuse any that is missing or whose hits would be counted twice."""
    if not paths:
        raise InputError("no input files were given")
    by_inode: dict[tuple[int, int], Path] = {}
    files = RunFiles(filled=[], empty=[])
    for path in natural_order(map(Path, paths)):
        status = _regular_file_status(path)
        inode = (status.st_dev, status.st_ino)
        if inode in by_inode:
            raise InputError(f"{path}: is given twice (also as {by_inode[inode]}), so its hits would be too")
        by_inode[inode] = path
        if status.st_size:
            files.filled.append(path)
        else:
            files.empty.append(path)
    if not files.filled:
        others = ", as are the others" if len(files.empty) > 1 else ""
        raise InputError(f"{files.empty[0]}: the file is empty{others}")
    _refuse_copies(files.filled)
    return files


def _refuse_copies(paths: list[Path]) -> None:
    """Refuse two files that begin alike: a copy, or a whole file beside its first piece."""
    by_first_bytes: dict[bytes, list[Path]] = defaultdict(list)
    for path in paths:
        first_bytes = head_of(path, _COMPARED_BYTES).tobytes()
        if len(first_bytes) < _COMPARED_BYTES or len(set(first_bytes)) < _MIN_DISTINCT_BYTES:
            continue
        for other in by_first_bytes[first_bytes][:_MAX_COMPARISONS]:
            shorter, longer = sorted((head_of(path).tobytes(), head_of(other).tobytes()), key=len)
            if longer.startswith(shorter):
                raise InputError(
                    f"{path}: begins with the same {len(shorter)} bytes as {other}; one is a duplicate of "
                    "the other or of a part of it, so hits would be counted twice"
                )
        by_first_bytes[first_bytes].append(path)


def refuse_compressed(path: Path) -> None:
    first_bytes = head_of(path, 8).tobytes()
    for program, magic in _COMPRESSION_MAGIC.items():
        if first_bytes.startswith(magic):
            raise InputError(
                f"{path}: its mark at byte offset 0 shows it is compressed with {program}; unpack it"
            )
