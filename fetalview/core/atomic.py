"""Atomic file writes: a failure leaves the existing file intact."""

import ntpath
import os
import secrets
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fetalview.core.errors import FetalviewError

_RETRY_DELAYS_S = (0.01, 0.03, 0.1, 0.3)


def check_file_name(path: Path) -> None:
    """Reject a name that Windows would map to a device or alternate data stream, or alter."""
    # The "./" prefix keeps the start of "a:b.edf" from being parsed as a drive.
    if sys.platform == "win32" and ntpath.isreserved(f"./{path.name}"):
        raise FetalviewError(f"{path}: Windows allows no file of this name; choose another")


def replace_file(source: Path, target: Path) -> None:
    """Call `os.replace`, retrying while a virus scanner or sync client has the file open."""
    for delay_s in _RETRY_DELAYS_S:
        with suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(delay_s)
    os.replace(source, target)


def build_write_error(path: Path, error: OSError) -> FetalviewError:
    """Return the user-facing error for a failed write to `path`."""
    remedy = "choose another location"
    if isinstance(error, PermissionError) and os.path.isfile(path):
        remedy = f"close it in any program that has it open, or {remedy}"
    cause = (error.strerror or str(error)).lower()
    return FetalviewError(f"{path}: cannot be written ({cause}); {remedy}")


@contextmanager
def replace_atomically(path: Path) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, and rename it to `path` on success."""
    check_file_name(path)
    temporary_path = path.with_name(f".partial-{secrets.token_hex(6)}{path.suffix}")
    try:
        yield temporary_path
        with temporary_path.open("rb+") as file:
            sync_descriptor(file.fileno())
        replace_file(temporary_path, path)
    except OSError as error:
        raise build_write_error(path, error) from error
    finally:
        with suppress(OSError):
            temporary_path.unlink()


def write_text(path: Path, text: str) -> None:
    with replace_atomically(path) as temporary_path:
        temporary_path.write_bytes(text.encode("utf-8"))


def sync_descriptor(descriptor: int) -> None:
    """Return once the data of `descriptor` would survive a power failure. Raises OSError."""
    if sys.platform == "darwin":
        import fcntl

        # On macOS `fsync` leaves the data in the drive's cache. Network drives lack F_FULLFSYNC.
        with suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)
