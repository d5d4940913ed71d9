"""Where compiled kernels are kept, and the lock that lets many jobs use that folder at once.

numba numbers the cache files of a kernel, and lists a file in its index before writing it. Without a lock,
jobs that compile at the same moment could load each other's code, or the code from before an edit.
"""

import fcntl
import os
import stat
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from numba.core import event


def _open_lock_file(folder: Path) -> IO[str]:
    folder.mkdir(parents=True, exist_ok=True)
    return (folder / "naipsd.lock").open("a+")


def _can_write_and_lock(folder: Path) -> bool:
    try:
        with _open_lock_file(folder) as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:  # another job holds the lock, so locks work here
        return True
    except OSError:
        return False
    return True


def _private_temporary_folder() -> Path | None:
    """A folder that only this user can write, because a cache holds code that will be run."""
    try:
        folder = Path(tempfile.gettempdir()) / f"naipsd-kernels-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    others_can_write = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    if status.st_uid != os.getuid() or others_can_write:
        return None
    return folder


def _candidate_folders() -> Iterator[Path]:
    """In order of preference: the user's choice, the installation, the user's cache, a temporary folder."""
    if os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(os.environ["NUMBA_CACHE_DIR"])
    yield Path(__file__).parents[1] / "__pycache__" / "kernels"
    if os.environ.get("XDG_CACHE_HOME"):
        yield Path(os.environ["XDG_CACHE_HOME"], "naipsd", "kernels")
    elif os.environ.get("HOME"):
        yield Path(os.environ["HOME"], ".cache", "naipsd", "kernels")
    temporary = _private_temporary_folder()
    if temporary:
        yield temporary


def find_cache_folder() -> Path | None:
    """The first folder that can be written and locked. With none, every job compiles for itself."""
    for folder in _candidate_folders():
        if _can_write_and_lock(folder):
            return folder.absolute()
    return None


class CacheLock(event.Listener):
    """A readers-writer lock on the cache folder, driven by numba's event API.

    numba reads and writes its cache only between the start and the end of a `numba:compiler_lock` event. For
    that time the job holds a shared lock, so any number of jobs can load kernels together. A `numba:compile`
    event means that a kernel was not in the cache and will be written to it, so the lock becomes exclusive.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._kernels: set[object] = set()
        self._file: IO[str]  # open, and locked, while `_depth` is above zero
        self._depth = 0  # the events nest, and come from any thread
        self._depth_lock = threading.Lock()
        event.register("numba:compiler_lock", self)
        event.register("numba:compile", self)

    def protect(self, kernel: object) -> None:
        """Make other jobs wait while this kernel is compiled."""
        self._kernels.add(kernel)

    def on_start(self, started: event.Event) -> None:
        if started.kind == "numba:compile":
            if started.data["dispatcher"] in self._kernels:
                # flock gives up the shared lock before it waits, so two jobs cannot block each other.
                fcntl.flock(self._file, fcntl.LOCK_EX)
            return
        with self._depth_lock:
            if self._depth == 0:
                self._file = _open_lock_file(self._folder)
                fcntl.flock(self._file, fcntl.LOCK_SH)
            self._depth += 1

    def on_end(self, ended: event.Event) -> None:
        if ended.kind == "numba:compile":
            return
        with self._depth_lock:
            if self._depth == 0:  # the event started before this lock existed
                return
            self._depth -= 1
            if self._depth == 0:
                self._file.close()  # which releases the lock
