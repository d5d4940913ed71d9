"""The one way that kernels are compiled.

numba's cache notices a change only in the file that defines a kernel, so kernels that call each other, and
the constants that they read, stay in one file.
"""

import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import IndexDataCacheFile

Function = TypeVar("Function", bound=Callable[..., Any])
_CACHED: list[Any] = []


class _CacheFile(IndexDataCacheFile):
    """numba numbers its files, and lists one before writing it. Jobs that compile at the same moment could
    then load each other's signature, or the code from before an edit. These files are named by content."""

    def save(self, key: Any, data: Any) -> None:
        digest = hashlib.sha256(repr((self._source_stamp, self._version, key)).encode()).digest()
        name = self._data_name(int.from_bytes(digest[:8]))
        self._save_data(name, data)
        self._save_index(self._load_index() | {key: name})


def _private_cache() -> str | None:
    """A folder that only this user can write; a cache holds code that will be run."""
    folder = Path(tempfile.gettempdir()) / f"naipsd-kernels-{os.getuid()}"
    try:
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    return str(folder) if status.st_uid == os.getuid() and not status.st_mode & 0o022 else None


def kernel(function: Function) -> Function:
    """Compile on first use, cached on disk, free of the GIL. The plain function stays as `.py_func`."""
    # No fastmath: with it, a kernel that was just compiled rounds differently from its cached copy.
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the install nor the home folder can be written
        folder = _private_cache()
        if folder:
            numba.config.CACHE_DIR = folder  # type: ignore[attr-defined]
        dispatcher = numba.njit(cache=folder is not None, **options)(function)
    if hasattr(getattr(dispatcher, "_cache", None), "_cache_file"):  # not without a cache, or with JIT off
        dispatcher._cache._cache_file.__class__ = _CacheFile
        _CACHED.append(dispatcher)
    return cast(Function, dispatcher)


def _cached_signatures(dispatcher: Any) -> list[Any]:
    """numba has no public way to list what its cache holds."""
    index, here = dispatcher._cache._cache_file._load_index(), dispatcher.targetctx.codegen().magic_tuple()
    return [signature for signature, machine, _ in index if machine == here]


def awaits_compiling(module: ModuleType) -> bool:
    """Whether one of its kernels has a cache, and nothing in it."""
    return any(own.__module__ == module.__name__ and not _cached_signatures(own) for own in _CACHED)


def load_cached_kernels() -> None:
    """Load all that has been compiled by now of the kernels imported so far, for forked jobs to share."""
    for dispatcher in [dispatcher for dispatcher in _CACHED if not dispatcher.overloads]:
        for signature in _cached_signatures(dispatcher):
            dispatcher.compile(signature)
