"""Files appear whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from glob import escape
from pathlib import Path


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Give a temporary name to write to, which becomes `path` if the `with` block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    # A job that was killed has left its temporary file behind.
    for abandoned in path.parent.glob(f".partial-????????-{escape(path.name)}"):
        abandoned.unlink(missing_ok=True)
    random_part = uuid.uuid4().hex[:8]
    partial = path.with_name(f".partial-{random_part}-{path.name}")
    try:
        yield partial
        with partial.open("rb") as written:
            os.fsync(written.fileno())  # a network file system may report a full disk only here
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Write a UTF-8 file, whole or not at all."""
    with atomic_path(path) as partial:
        partial.write_text(text, encoding="utf-8")
