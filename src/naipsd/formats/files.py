"""Checks on a run's list of files, before any is decoded."""

import stat
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from naipsd.core.errors import InputError
from naipsd.formats.order import natural_order
from naipsd.formats.stream import head_of

_OPENING_BYTES = 256
_PACKED = {b"\x1f\x8b\x08": "gzip", b"\xfd7zXZ\0": "xz", b"\x28\xb5\x2f\xfd": "zstd", b"PK\x03\x04": "zip"}


def sort_out(paths: Sequence[Path]) -> tuple[list[Path], list[Path]]:
    """The files that have content, in natural order, and the empty ones."""
    if not paths:
        raise InputError("no input files were given")
    seen: dict[tuple[int, int], Path] = {}
    filled, empty = [], []
    for path in natural_order(map(Path, paths)):
        try:
            status = path.stat()
        except FileNotFoundError:
            raise InputError(f"{path}: no such file") from None
        except OSError as error:
            raise InputError(f"{path}: cannot be read ({error.strerror})") from None
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path}: is {'a folder' if path.is_dir() else 'a pipe or device'}, not a file")
        identity = status.st_dev, status.st_ino
        if identity in seen:
            raise InputError(f"{path}: is given twice (also as {seen[identity]}), so its hits would be too")
        seen[identity] = path
        if status.st_size:
            filled.append(path)
        else:
            empty.append(path)
    if not filled:
        raise InputError(f"{empty[0]}: the file is empty" + (", as are the others" if empty[1:] else ""))
    _refuse_copies(filled)
    return filled, empty


def _refuse_copies(paths: list[Path]) -> None:
    """Also a whole file beside its own first piece."""
    by_opening: dict[bytes, list[Path]] = defaultdict(list)
    for path in paths:
        opening = head_of(path, _OPENING_BYTES).tobytes()
        if len(opening) < _OPENING_BYTES or len(set(opening)) < 8:  # flat traces can be alike by chance
            continue
        for other in by_opening[opening][:8]:
            shorter, longer = sorted((head_of(path).tobytes(), head_of(other).tobytes()), key=len)
            if longer.startswith(shorter):
                raise InputError(
                    f"{path}: begins with the same {len(shorter)} bytes as {other}; one is a duplicate of "
                    "the other or of a part of it, so hits would be counted twice"
                )
        by_opening[opening].append(path)


def refuse_packed(path: Path) -> None:
    opening = head_of(path, 8).tobytes()
    for magic, packer in _PACKED.items():
        if opening.startswith(magic):
            raise InputError(
                f"{path}: its mark at byte offset 0 shows it is compressed with {packer}; unpack it"
            )
