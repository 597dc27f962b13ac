"""Lock files next to a mark file. The OS releases a lock when its process exits or crashes."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fetalview.core import FetalviewError

# A writer holds the lock for the milliseconds of one edit or one save.
LOCK_TIMEOUT_S = 5.0
_POLL_INTERVAL_S = 0.003
# On Windows a lock file cannot be opened while its last holder is deleting it.
_DELETE_RETRY_S = 0.3 if sys.platform == "win32" else 0.0


class LockTimeoutError(FetalviewError):
    def __init__(self, mark_file: Path, marker: Path | None = None) -> None:
        stale_remedy = f" (if it has crashed, delete {marker})" if marker else ""
        super().__init__(
            f"{mark_file}: another window has locked this file for {LOCK_TIMEOUT_S:g} s; "
            f"try again, or close that window{stale_remedy}"
        )


class Lock:
    """An acquired lock. Its file is deleted on release."""

    def __init__(self, path: Path, descriptor: int, is_enforced: bool) -> None:
        self._path, self._descriptor = path, descriptor
        # False on a network drive without lock support.
        self.is_enforced = is_enforced

    def release(self) -> None:
        if sys.platform == "win32":
            os.close(self._descriptor)
        with suppress(OSError):
            self._path.unlink()
        if sys.platform != "win32":
            os.close(self._descriptor)


def try_acquire_lock(file: Path) -> Lock | None:
    """Return the lock, or None if it is held. Raises OSError if the directory is read-only."""
    path = _get_lock_path(file)
    while True:
        descriptor = _open_lock_file(path)
        if (is_acquired := _try_lock_descriptor(descriptor)) is False:
            os.close(descriptor)
            return None
        # The previous holder may have deleted the file between the open and lock calls.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return Lock(path, descriptor, is_enforced=bool(is_acquired))
        os.close(descriptor)


def is_locked(file: Path) -> bool:
    """Return whether `file` is locked, without creating a lock file."""
    try:
        with _get_lock_path(file).open("rb+") as lock_file:
            return _try_lock_descriptor(lock_file.fileno()) is False
    except OSError:
        return False


@contextmanager
def hold_write_lock(mark_file: Path) -> Iterator[None]:
    """Hold the exclusive lock on `mark_file` and its journal.

    Raises `LockTimeoutError` or OSError.
    """
    started_s, lock = time.monotonic(), None
    while True:
        try:
            lock = try_acquire_lock(mark_file)
        except PermissionError:
            if time.monotonic() - started_s >= _DELETE_RETRY_S:
                raise
        if lock:
            break
        if time.monotonic() - started_s > LOCK_TIMEOUT_S:
            raise LockTimeoutError(mark_file)
        time.sleep(_POLL_INTERVAL_S)
    try:
        if lock.is_enforced:
            yield
        else:
            with _hold_marker_lock(mark_file):
                yield
    finally:
        lock.release()


@contextmanager
def _hold_marker_lock(mark_file: Path) -> Iterator[None]:
    """Lock by exclusive file creation, which needs no lock support from the drive.

    A marker is reclaimed only if its process ran on this host and has ended, never by its age.
    """
    from filelock import SoftFileLock, Timeout

    path = _get_lock_path(mark_file).with_suffix(".writing")
    marker = SoftFileLock(path, timeout=LOCK_TIMEOUT_S, mode=0o666, poll_interval=_POLL_INTERVAL_S)
    deadline_s = time.monotonic() + LOCK_TIMEOUT_S
    # Version 0.1 locks with a directory of the same name, which does not identify its process.
    while path.is_dir():
        if time.monotonic() > deadline_s:
            raise LockTimeoutError(mark_file, path)
        time.sleep(_POLL_INTERVAL_S)
    try:
        marker.acquire()
    except Timeout, IsADirectoryError:
        raise LockTimeoutError(mark_file, path) from None
    try:
        yield
    finally:
        with suppress(OSError):
            marker.release()


def _open_lock_file(path: Path) -> int:
    """Open the lock file with permissions that suit a directory shared between users."""
    try:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    except PermissionError:
        with suppress(FileNotFoundError):
            return os.open(path, os.O_RDONLY)
        # Either the directory is read-only, or another user has just deleted the file.
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    with suppress(OSError):
        path.chmod(0o666)
    return descriptor


def _get_lock_path(file: Path) -> Path:
    return file.with_name(f".{file.name.removesuffix('.json')}.lock")


def _try_lock_descriptor(descriptor: int) -> bool | None:
    """Return whether the lock was acquired, or None if the drive has no lock support."""
    # `FileLock` is unsuitable: it does not delete its file, and cannot test a lock without creating
    # the file.
    from filelock import lock_descriptor

    try:
        return lock_descriptor(descriptor, blocking=False)
    except OSError:
        return None
