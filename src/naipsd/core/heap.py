"""Memory management that suits short jobs which stream large arrays."""

import atexit
import gc
from functools import cache

# Just under the 32 MB to which glibc can raise its threshold; see M_MMAP_THRESHOLD in `man 3 mallopt`.
_LARGE_BLOCK_BYTES = 31 << 20
# A choice: over a hundred times Python 3.11's default of 700 new objects between collections.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


@cache
def keep_freed_memory() -> None:
    """Make the C library reuse the memory of large arrays. Call this once before streaming.

    glibc gives a large block back to the system when it is freed, and faulting every chunk's pages in again
    takes half the time of reading. After it has seen one block freed, it keeps those up to that size. The
    block here is never touched, so it costs nothing, and other allocators ignore it.
    """
    bytes(_LARGE_BLOCK_BYTES)


def collect_less_often() -> None:
    """Make Python look for garbage less often. Call this before importing the large libraries.

    Importing, and planning many jobs, create many objects and little garbage. They then take a third less
    time.
    """
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # spares the last collection, when the process ends
