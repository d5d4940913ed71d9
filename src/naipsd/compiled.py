"""The one way that kernels are compiled.

numba's cache notices a change only in the file that defines a kernel, so kernels that call each other, and
the constants that they read, stay in one file.
"""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def _private_cache() -> str | None:
    """A folder that only this user can write; a cache holds code that will be run."""
    folder = Path(tempfile.gettempdir()) / f"naipsd-kernels-{os.getuid()}"
    try:
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    return str(folder) if status.st_uid == os.getuid() and not status.st_mode & 0o022 else None


def _compile(function: Function, **options: Any) -> Function:
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the install nor the home folder can be written
        folder = _private_cache()
        if folder:
            numba.config.CACHE_DIR = folder  # type: ignore[attr-defined]
        return cast(Function, numba.njit(cache=folder is not None, **options)(function))


def kernel(function: Function) -> Function:
    """Compile on first use, cached on disk, free of the GIL. The plain function stays as `.py_func`."""
    return _compile(function)


def vector_kernel(function: Function) -> Function:
    """As `kernel`, but sums may be reordered so that loops vectorise. NaN and infinity keep their meaning."""
    return _compile(function, fastmath={"reassoc", "contract", "arcp", "nsz"})
