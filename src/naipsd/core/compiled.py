"""The one way that kernels, our functions on arrays, are compiled by numba.

numba's cache notices a change only in the file that defines a kernel. So kernels that call each other, and
the constants that they read, stay in one file.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from naipsd.core.kernel_cache import CacheLock, find_cache_folder

Function = TypeVar("Function", bound=Callable[..., Any])

# There is no fastmath: with it, a kernel that was just compiled rounds differently from its cached copy.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}

_CACHE_FOLDER = find_cache_folder()
_CACHE_LOCK = CacheLock(_CACHE_FOLDER) if _CACHE_FOLDER else None


def kernel(function: Function) -> Function:
    """Compile a function on first use, and keep the result on disk. The plain function stays as `.py_func`.

    A kernel releases the GIL, so several threads can run it at once. It divides by zero as NumPy does.
    """
    if _CACHE_LOCK is None:
        return cast(Function, numba.njit(**_OPTIONS)(function))

    # The setting is put back, so that a user's other numba functions are cached where they were.
    config: Any = numba.config
    usual_folder = config.CACHE_DIR
    config.CACHE_DIR = str(_CACHE_FOLDER)
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    finally:
        config.CACHE_DIR = usual_folder
    _CACHE_LOCK.protect(compiled)
    return cast(Function, compiled)
