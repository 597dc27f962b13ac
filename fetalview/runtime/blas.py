"""A temporary limit on BLAS threads, for calls from a host program."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_lock = threading.Lock()
_active_limit = ExitStack()
_call_count = 0


@contextmanager
def limit_blas_threads() -> Iterator[None]:
    """Use one BLAS thread: the matrices are small, so more threads only spin.

    The limit is process-wide, so the last of any overlapping calls restores the host's setting.
    """
    global _call_count
    # SciPy has its own BLAS, and only a loaded library can be limited.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import threadpool_limits

    with _lock:
        if not _call_count:
            _active_limit.enter_context(threadpool_limits(1, user_api="blas"))
        _call_count += 1
    try:
        yield
    finally:
        with _lock:
            _call_count -= 1
            if not _call_count:
                _active_limit.close()
