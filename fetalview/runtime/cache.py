"""The disk cache, in a directory that only the user can access, and the basis of its keys.

An entry is one file: optional raw data, a pickled value, and a trailer. A missing or corrupt entry
is a cache miss, and a failed write is ignored.
"""

import hashlib
import json
import os
import pickle
import secrets
import shutil
import struct
import time
import zlib
from collections.abc import Buffer, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from fetalview.core import FetalviewError
from fetalview.core.atomic import replace_atomically
from fetalview.core.paths import get_user_directory
from fetalview.core.version import VERSION

# Cache size limit; 24 h of `auto` output for four leads at 1 kHz takes about 3 GB.
MAX_CACHE_BYTES = 8_000_000_000
_MAX_DISK_FRACTION = 0.25
_TEMP_FILE_EXPIRY_S = 3600
# Length of the raw data, and CRC of the pickle.
_TRAILER = struct.Struct("<QI")
_LIBRARIES = ("numpy", "scipy", "numba", "scikit-learn", "PyWavelets")


@dataclass(frozen=True)
class DiskCache[T]:
    """One subdirectory of the cache, with LRU eviction beyond `max_entry_count` entries.

    With `is_sharded` there are 256 directories, each with that limit. If `T` holds classes of this
    program, keys must cover `compute_program_key`.
    """

    name: str
    max_entry_count: int
    is_sharded: bool = False

    def get_path(self, key: str) -> Path:
        """Return the file of `key`, which starts with the entry's raw data."""
        return get_user_directory("cache").joinpath(self.name, key[:2] * self.is_sharded, key)

    def load(self, key: str) -> T | None:
        # Unpickling can raise any exception.
        with suppress(Exception), (path := self.get_path(key)).open("rb") as file:
            payload_end = file.seek(-_TRAILER.size, os.SEEK_END)
            raw_byte_count, crc = _TRAILER.unpack(file.read())
            payload = file.read(max(payload_end - file.seek(raw_byte_count), 0))
            if zlib.crc32(payload) == crc:
                value: T = pickle.loads(payload)
                with suppress(OSError):  # Eviction is by access time.
                    os.utime(path, ns=(time.time_ns(), path.stat().st_mtime_ns))
                return value
        return None

    def save(
        self, key: str, value: T, raw_chunks: Iterable[Buffer] = (), raw_byte_count: int = 0
    ) -> None:
        """Store `value` after `raw_chunks`, whose total length is `raw_byte_count`."""
        payload, path = pickle.dumps(value), self.get_path(key)
        with suppress(OSError, FetalviewError):
            path.parent.mkdir(parents=True, exist_ok=True)
            if self._evict_entries(path, raw_byte_count + len(payload) + _TRAILER.size):
                with replace_atomically(path) as temp_path, temp_path.open("wb") as file:
                    file.writelines(raw_chunks)
                    file.write(payload + _TRAILER.pack(raw_byte_count, zlib.crc32(payload)))

    def _evict_entries(self, new_path: Path, byte_count: int) -> bool:
        """Evict entries until `byte_count` bytes fit at `new_path`, and return whether they do.

        Files that cannot be deleted, such as open files on Windows, are skipped.
        """
        entries = []
        for path in set(new_path.parent.iterdir()) - {new_path}:
            with suppress(OSError):
                status = path.stat()
                if not path.name.startswith("."):
                    entries.append((status.st_atime_ns, status.st_size, path))
                elif time.time() - status.st_mtime > _TEMP_FILE_EXPIRY_S:
                    path.unlink()
        used_bytes, entry_count = sum(size for _, size, _ in entries), len(entries)
        available_bytes = shutil.disk_usage(new_path.parent).free + used_bytes
        budget_bytes = min(MAX_CACHE_BYTES, _MAX_DISK_FRACTION * available_bytes) - byte_count
        for _, size, path in sorted(entries):
            if budget_bytes < 0 or (
                used_bytes <= budget_bytes and entry_count < self.max_entry_count
            ):
                break
            with suppress(OSError):
                path.unlink()
                used_bytes, entry_count = used_bytes - size, entry_count - 1
        return used_bytes <= budget_bytes


def compute_key(*parts: object) -> str:
    """Return a short hash of JSON-serialisable `parts`."""
    return hashlib.sha256(json.dumps(parts, default=str).encode()).hexdigest()[:32]


@cache
def compute_program_key() -> str:
    """Hash this program's source and the versions of its numerical libraries."""
    from importlib import metadata

    versions = [[item.version for item in metadata.distributions(name=n)] for n in _LIBRARIES]
    return compute_key(VERSION, compute_source_key(Path(__file__).parents[1]), versions)


def compute_source_key(package: Path) -> str:
    """Hash the Python files under `package`; return a random key if they cannot be read."""
    with suppress(OSError):
        if sources := [path.read_bytes() for path in sorted(package.rglob("*.py"))]:
            return hashlib.sha256(b"\0".join(sources)).hexdigest()
    return secrets.token_hex()
