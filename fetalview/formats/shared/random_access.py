"""Thread-safe, unbuffered positional file reads."""

import hashlib
import os
import stat
import threading
import weakref
from collections.abc import Iterable
from pathlib import Path
from typing import override

from fetalview.core import FetalviewError

BLOCK_BYTES = 2**20
_PROBE_COUNT, _PROBE_BYTES = 64, 8192
_OPEN_FILES: weakref.WeakSet[RandomAccessFile] = weakref.WeakSet()
_OPEN_FILES_LOCK = threading.Lock()


class RandomAccessFile:
    """Read-only file that stays open, so that it remains readable after a move or rename."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        if not stat.S_ISREG(path.stat().st_mode):
            raise FetalviewError(f"{path}: is not a regular file; choose a recording")
        self._descriptor = os.open(path, os.O_RDONLY | getattr(os, "O_BINARY", 0))
        self._finalizer = weakref.finalize(self, os.close, self._descriptor)
        with _OPEN_FILES_LOCK:
            _OPEN_FILES.add(self)
        self.size = os.fstat(self._descriptor).st_size
        self._lock = threading.Lock()

    @staticmethod
    def close_files_in(directory: Path) -> None:
        """Close all files in `directory`.

        Windows cannot move or delete an open file, and garbage collection may be delayed.
        """
        with _OPEN_FILES_LOCK:
            open_files = [file for file in _OPEN_FILES if file.path.parent == directory.absolute()]
        for file in open_files:
            file._descriptor = -1
            file._finalizer()

    @override
    def __reduce__(self) -> tuple[type, tuple[Path]]:
        return RandomAccessFile, (self.path,)

    def read(self, offset: int, byte_count: int) -> bytes:
        return self.read_chunks((offset,), byte_count)

    def read_chunks(self, offsets: range | tuple[int, ...], byte_count: int) -> bytes:
        """Read `byte_count` bytes at each of `offsets` and concatenate them."""
        descriptor, pread = self._descriptor, getattr(os, "pread", self._seek_and_read)
        try:
            data = b"".join([pread(descriptor, byte_count, offset) for offset in offsets])
        except OSError as error:
            raise build_read_error(self.path, error) from error
        if len(data) != byte_count * len(offsets):
            raise FetalviewError(f"{self.path}: was truncated while open; open it again")
        return data

    def _seek_and_read(self, descriptor: int, byte_count: int, offset: int) -> bytes:
        """Emulate `os.pread`, which Windows lacks."""
        with self._lock:
            os.lseek(descriptor, offset, os.SEEK_SET)
            return os.read(descriptor, byte_count)

    def read_probes(self, start: int, stop: int) -> bytes:
        """Return a short byte range in full, or evenly spaced chunks of a long one."""
        range_bytes = max(stop - start, 0)
        if range_bytes <= _PROBE_COUNT * _PROBE_BYTES:
            return self.read(start, range_bytes)
        max_offset = range_bytes - _PROBE_BYTES
        offsets = tuple(start + max_offset * i // (_PROBE_COUNT - 1) for i in range(_PROBE_COUNT))
        return self.read_chunks(offsets, _PROBE_BYTES)


def compute_fingerprint(parts: Iterable[bytes | memoryview]) -> str:
    """Return a truncated SHA-256 digest that identifies a recording's samples."""
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return digest.hexdigest()[:32]


def build_read_error(path: object, error: OSError) -> FetalviewError:
    """Return the user-facing error for a failed read."""
    if isinstance(error, FileNotFoundError):
        return FetalviewError(f"{path}: there is no such file; check the path")
    cause = (error.strerror or str(error)).lower()
    return FetalviewError(f"{path}: cannot be read ({cause}); check the file and its permissions")


def build_corrupt_error(path: object, cause: str) -> FetalviewError:
    return FetalviewError(f"{path}: {cause}; obtain an intact copy of the file")


def decode_field(data: bytes) -> tuple[str, str]:
    """Return the text of a field that should be UTF-8 but may be Latin-1, and its encoding."""
    try:
        return data.decode(), "UTF-8"
    except UnicodeDecodeError:
        return data.decode("latin-1"), "Latin-1"
