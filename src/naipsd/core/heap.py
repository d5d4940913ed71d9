"""Memory management that suits short jobs which stream large arrays."""

import atexit
import gc
from functools import cache


@cache
def keep_freed_memory() -> None:
    """Call before streaming. Without it, faulting every chunk's pages in again takes half the time.

    glibc keeps freed memory up to twice the largest mapped block that it has seen freed, if that is under
    32 MB. The block is never touched, so it costs nothing, and other allocators ignore it.
    """
    bytes(31 << 20)


def collect_less_often() -> None:
    """Call before the imports. They, and the planning of many jobs, then take a third less time."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)  # spares the last collection
