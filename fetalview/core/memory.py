"""Settings for Python's garbage collector and, under glibc, the memory allocator."""

import atexit
import ctypes
import gc
import sys
from contextlib import suppress

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def retain_freed_memory() -> None:
    """Reuse freed memory across blocks: allocating new pages costs as much as filtering."""
    _set_malloc_option(_M_MMAP_THRESHOLD, 32 << 20)
    _set_malloc_option(_M_TRIM_THRESHOLD, 64 << 20)


def suppress_full_gc() -> None:
    """Avoid full GC passes, which scan all loaded libraries: 20 % of start-up and exit time."""
    gc.set_threshold(5000, 10, 1000)
    atexit.register(gc.freeze)


def use_single_arena() -> None:
    """Limit malloc to one arena; per-thread arenas each stay at their peak size."""
    _set_malloc_option(_M_ARENA_MAX, 1)


def _set_malloc_option(option: int, value: int) -> None:
    if sys.platform == "linux":
        with suppress(AttributeError, OSError):
            ctypes.CDLL(None).mallopt(option, value)
