"""Append-only journal of the edits since the last save, one checksummed line each."""

import json
import os
import secrets
import zlib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fetalview.annotations.marks.document import Change, Document
from fetalview.annotations.storage.encoding import (
    CorruptDataError,
    decode_change,
    encode_change,
    translate_decode_errors,
)
from fetalview.annotations.storage.mark_file import MarkFile
from fetalview.core.atomic import sync_descriptor, write_text
from fetalview.core.paths import get_user_directory

FORMAT_VERSION = 1


def get_journal_path(mark_file: Path) -> Path:
    return mark_file.with_suffix(".journal")


def get_index_path(revision: str) -> Path:
    """Return the file in the user's data directory that holds the path of `revision`'s journal."""
    return get_user_directory("data") / "journals" / f"{zlib.crc32(ascii(revision).encode()):08x}"


def find_journal(mark_file: Path, revision: str) -> Path:
    """Return the journal path of `mark_file`, or its former one if it was moved without it."""
    if revision and not os.path.lexists(get_journal_path(mark_file)):
        with suppress(OSError, ValueError, TypeError):
            indexed_revision, indexed_path = json.loads(get_index_path(revision).read_bytes())
            # If the mark file is still there, `mark_file` is a copy, which has separate edits.
            if (
                indexed_revision == revision
                and not Path(indexed_path).with_suffix(".json").exists()
            ):
                return Path(indexed_path)
    return get_journal_path(mark_file)


def create_journal(path: Path, fingerprint: str, revision: str) -> str:
    """Create a journal that continues `revision`, and return its name."""
    name = secrets.token_hex(8)
    header = {
        "version": FORMAT_VERSION,
        "name": name,
        "fingerprint": fingerprint,
        "continues": revision,
    }
    write_text(path, _encode_line(header).decode())
    sync_directory(path.parent)
    with suppress(OSError):  # Only a moved mark file needs the index.
        (index_path := get_index_path(revision)).parent.mkdir(parents=True, exist_ok=True)
        index_path.write_bytes(json.dumps([revision, str(path)]).encode())
    return name


def append_changes(path: Path, changes: Iterable[Change]) -> None:
    """Append `changes` durably, so that they survive a crash or power loss. Raises OSError."""
    # Closed immediately: on Windows another window could not otherwise merge and delete it.
    with path.open("ab") as file:
        file.write(_encode_line([encode_change(change) for change in changes]))
        file.flush()
        sync_descriptor(file.fileno())


@dataclass(frozen=True)
class ReplayResult:
    document: Document = field(default_factory=Document)
    edit_count: int = 0
    name: str = ""
    # The reason that replay was skipped or stopped early; empty on success.
    failure_reason: str = ""
    # True if the journal continues the mark file and ends with a complete line.
    can_append: bool = False


def replay_journal(path: Path, mark_file: MarkFile, fingerprint: str | None) -> ReplayResult:
    """Apply the journal's edits to `mark_file`, ignoring a truncated last line."""
    document, edit_count, name = mark_file.document, 0, ""
    try:
        *lines, partial_line = path.read_bytes().split(b"\n")
        with translate_decode_errors():
            if not lines:
                return ReplayResult(document)
            header = _parse_line(lines[0])
            if header["version"] != FORMAT_VERSION:
                return ReplayResult(document, failure_reason="it was written by a newer fetalview")
            if header["name"] == mark_file.journal_name:
                return ReplayResult(document, name=mark_file.journal_name)
            if fingerprint not in (None, header["fingerprint"]):
                return ReplayResult(document, failure_reason="it belongs to another recording")
            if header["continues"] != mark_file.revision:
                return ReplayResult(
                    document, failure_reason="it continues another revision of the mark file"
                )
            name = str(header["name"])
            for line in lines[1:]:
                document, _ = document.apply(
                    [decode_change(change) for change in _parse_line(line)]
                )
                edit_count += 1
    except FileNotFoundError:
        return ReplayResult(document)
    except OSError as error:
        return ReplayResult(document, failure_reason=f"it cannot be read ({error.strerror})")
    except CorruptDataError:
        return ReplayResult(document, edit_count, name, f"it is damaged after edit {edit_count}")
    return ReplayResult(document, edit_count, name, can_append=not partial_line)


def sync_directory(directory: Path) -> None:
    """Flush the entries of `directory` to disk, where the operating system supports it."""
    with suppress(OSError):
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            sync_descriptor(descriptor)
        finally:
            os.close(descriptor)


def _encode_line(value: object) -> bytes:
    text = json.dumps(value, separators=(",", ":")).encode()
    return b"%08x %s\n" % (zlib.crc32(text), text)


def _parse_line(line: bytes) -> Any:
    checksum, _, text = line.partition(b" ")
    if int(checksum, 16) != zlib.crc32(text):
        raise ValueError("wrong checksum")
    return json.loads(text)
