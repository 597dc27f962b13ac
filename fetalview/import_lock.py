"""Serialises the first imports that fetalview causes, on whichever thread they occur.

Python locks each module separately. Two threads that enter a package with circular imports, such
as SciPy, at different modules get `_DeadlockError` or a partially initialised module. Slow
libraries are imported on first use and also import lazily themselves, so no preload list would be
complete. This module imports no third-party library, because it is loaded before NumPy.
"""

import importlib
import os
import sys
import threading
from types import FrameType
from typing import Any

from fetalview.setup_time import count_as_setup

# A module that waits for another thread while it is imported would otherwise hang the process.
_TIMEOUT_S = 30.0
_lock = threading.RLock()
# The interval at which the GUI thread polls `is_import_in_progress`.
IMPORT_POLL_MS = 10


def install_import_lock() -> None:
    """Wrap the function that the interpreter calls for each module that is not yet loaded.

    No public hook does this: a `sys.meta_path` finder runs after the module's lock is taken.
    """
    bootstrap: Any = importlib.import_module("importlib._bootstrap")
    find_and_load = bootstrap._find_and_load

    def find_and_load_serially(name: str, *arguments: Any, **options: Any) -> Any:
        lock = _lock
        with count_as_setup():
            is_acquired = _requires_lock(name, sys._getframe()) and lock.acquire(timeout=_TIMEOUT_S)
            try:
                return find_and_load(name, *arguments, **options)
            finally:
                if is_acquired:
                    lock.release()

    bootstrap._find_and_load = find_and_load_serially
    if sys.platform != "win32":
        os.register_at_fork(after_in_child=_reset_lock)


def is_import_in_progress() -> bool:
    """Whether a first import on this thread would now block. The GUI thread polls this."""
    if not _lock.acquire(blocking=False):
        return True
    _lock.release()
    return False


def _requires_lock(name: str, frame: FrameType | None) -> bool:
    """Whether module `name` is not loaded, and is fetalview's or has fetalview among its callers.

    A host program's own imports take no lock: one of them may run `fetalview.view` for hours.
    """
    if name in sys.modules:
        return False
    while not name.startswith("fetalview.") or name == __name__:
        if frame is None:
            return False
        name, frame = str(frame.f_globals.get("__name__")), frame.f_back
    return True


def _reset_lock() -> None:
    """The thread that held the lock at a fork does not exist in the child."""
    global _lock
    _lock = threading.RLock()
