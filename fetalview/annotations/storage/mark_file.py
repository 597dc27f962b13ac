"""NAME.fetalview.json: a complete document, replaced atomically."""

import json
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from fetalview.annotations.marks.document import Document
from fetalview.annotations.storage.encoding import (
    CorruptDataError,
    decode_document,
    encode_document,
    translate_decode_errors,
)
from fetalview.core import FetalviewError, Recording
from fetalview.core.atomic import write_text
from fetalview.core.version import VERSION

SUFFIX = ".fetalview.json"
FORMAT = "fetalview marks"
FORMAT_VERSION = 1
# A window that misses half this many saves treats the file as written by another program.
_MAX_LINEAGE_LENGTH = 1000


class UnusableMarkFileError(FetalviewError):
    """A mark file that must be neither applied nor overwritten."""


class RecordingMismatchError(UnusableMarkFileError):
    def __init__(self, path: Path, file_name: str) -> None:
        super().__init__(
            f"{path}: made for another recording, or before this one changed "
            f"(then called {file_name!r}); import it if it belongs here"
        )
        self.file_name = file_name


@dataclass(frozen=True)
class MarkFile:
    document: Document = field(default_factory=Document)
    # Id of this save, by which a journal identifies the save that it continues.
    revision: str = ""
    # Name of the journal whose edits are already included.
    journal_name: str = ""
    # Names of the preceding saves and journals, each journal with its edit count.
    lineage: Mapping[str, int] = field(default_factory=dict)
    # Fingerprint of the recording that the marks belong to.
    fingerprint: str = ""


def is_mark_file(path: Path) -> bool:
    with path.open("rb") as file:
        return FORMAT.encode() in file.read(100)


def read_mark_file(path: Path, fingerprint: str | None) -> MarkFile:
    """Read a mark file, which must match the recording `fingerprint` unless that is None."""
    try:
        with translate_decode_errors():
            content = json.loads(path.read_bytes())
            if content["format"] != FORMAT:
                raise ValueError("it is not a mark file")
            version = content["version"]
            is_newer_format = version > FORMAT_VERSION
        if is_newer_format:
            raise UnusableMarkFileError(
                f"{path}: written by a newer fetalview (mark format {version}); update fetalview"
            )
        with translate_decode_errors():
            recording_identity = (
                str(content["recording"]["fingerprint"]),
                str(content["recording"]["file"]),
            )
            lineage = {
                name: int(edit_count) for name, edit_count in content.get("follows", {}).items()
            }
            names = str(content["revision"]), str(content["journal"])
            mark_file = MarkFile(decode_document(content), *names, lineage, recording_identity[0])
    except CorruptDataError as error:
        raise UnusableMarkFileError(
            f"{path}: damaged ({error}); restore it from a backup"
        ) from None
    except OSError as error:
        raise UnusableMarkFileError(
            f"{path}: cannot be read ({error.strerror}); check the file"
        ) from None
    if fingerprint not in (None, recording_identity[0]):
        raise RecordingMismatchError(path, recording_identity[1])
    return mark_file


def write_mark_file(
    path: Path,
    document: Document,
    recording: Recording,
    journal_name: str = "",
    lineage: Mapping[str, int] | None = None,
) -> MarkFile:
    """Write the document as a new revision."""
    revision = secrets.token_hex(8)
    lineage = dict(list((lineage or {}).items())[-_MAX_LINEAGE_LENGTH:])
    content = {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "program": f"fetalview {VERSION}",
        "recording": {
            "file": recording.path.name if recording.path else recording.name,
            "fingerprint": recording.fingerprint,
        },
        "revision": revision,
        "journal": journal_name,
        **encode_document(document),
        "follows": lineage,
    }
    lines = (f'"{key}":{json.dumps(v, separators=(",", ":"))}' for key, v in content.items())
    write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")
    return MarkFile(document, revision, journal_name, lineage, recording.fingerprint)
