"""The time that each thread has spent on imports and compilation, which a run time excludes.

This module imports only the standard library, because it is loaded before NumPy.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_thread_state = threading.local()


def get_setup_s() -> float:
    """Return this thread's total time inside `count_as_setup`."""
    return getattr(_thread_state, "total_s", 0.0)


@contextmanager
def count_as_setup() -> Iterator[None]:
    """Add the block's duration to `get_setup_s`. A nested block is counted once."""
    initial_total_s, start_time = get_setup_s(), time.perf_counter()
    try:
        yield
    finally:
        _thread_state.total_s = initial_total_s + time.perf_counter() - start_time
