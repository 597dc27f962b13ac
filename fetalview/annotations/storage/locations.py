"""Lookup of a recording's mark file: its sidecar, or a relocated file."""

import hashlib
import json
import os
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import count
from pathlib import Path

from fetalview.annotations.marks.states import compute_state_hash
from fetalview.annotations.storage.journal import (
    ReplayResult,
    find_journal,
    get_journal_path,
    replay_journal,
)
from fetalview.annotations.storage.mark_file import (
    SUFFIX,
    MarkFile,
    RecordingMismatchError,
    UnusableMarkFileError,
    read_mark_file,
)
from fetalview.annotations.storage.migration import insert_pauses_into_marks, migrate_document
from fetalview.core import Recording
from fetalview.core.atomic import write_text
from fetalview.core.paths import get_user_directory
from fetalview.core.pauses import split_fingerprint

POINTER_VERSION = 2
# Number of leading bytes of a mark file or journal that contain its random id.
_HEADER_BYTES = 4096
_MAX_READ_ATTEMPTS = 10


@dataclass(frozen=True)
class StoredMarks:
    """A mark file, and its content with the journal's edits applied."""

    path: Path
    mark_file: MarkFile = field(default_factory=MarkFile)
    content: ReplayResult = field(default_factory=ReplayResult)
    # File signatures of the mark file and journal, taken just before reading.
    signatures: object = None
    load_error: UnusableMarkFileError | None = None
    notices: tuple[str, ...] = ()
    # True for a read-only fallback file of version 0.1, shared by all copies of the recording.
    is_shared: bool = False

    @property
    def lineage(self) -> dict[str, int]:
        """Names of the preceding saves and journals, each journal with its edit count."""
        journal = {self.content.name: self.content.edit_count} if self.content.edit_count else {}
        revision = {self.mark_file.revision: 0} if self.mark_file.revision else {}
        return {**self.mark_file.lineage, **revision, **journal}

    def includes_edits_of(self, other: StoredMarks) -> bool:
        """Return whether every edit in `other` is in this lineage."""
        edit_counts = {"": 0, **self.lineage}
        has_edits = edit_counts.get(other.content.name, 0) >= other.content.edit_count
        return other.mark_file.revision in edit_counts and has_edits


@dataclass(frozen=True)
class _Pointer:
    """The location of a mark file that is not adjacent to its recording."""

    path: Path
    # `_compute_digest` of the sidecar mark file when the pointer was written.
    sidecar_digest: str
    # The recording's path. None in version 1, which was keyed by the samples alone.
    source: Path | None


def locate_marks(recording: Recording, source: Path) -> StoredMarks:
    """Read the marks of `recording`, whose file is `source`. Writes nothing."""
    sidecar = read_sidecar(recording, source)
    pointer = _read_pointer(get_pointer_path(recording))
    pointer = pointer or _read_pointer(_get_version_1_pointer_path(recording))
    if pointer is None:
        return replace(sidecar, notices=(*sidecar.notices, *_describe_orphans(recording, sidecar)))
    relocated_path = pointer.path
    if relocated_path == sidecar.path:
        return sidecar
    if not os.path.exists(relocated_path):
        notice = f"{relocated_path}: the mark file is missing; restore it"
        return replace(sidecar, notices=(*sidecar.notices, notice))
    stored_marks = read_stored_marks(relocated_path, recording.fingerprint)
    if (digest := _compute_digest(sidecar.path)) and digest != pointer.sidecar_digest:
        if _contains_marks(sidecar, stored_marks):
            return sidecar
        notice = (
            f"{relocated_path}: holds other annotations for this recording; import them to see them"
        )
        return replace(sidecar, notices=(*sidecar.notices, notice))
    notices = (str(sidecar.load_error),) if sidecar.load_error else ()
    if not is_fallback_path(recording, relocated_path):
        return replace(stored_marks, notices=(*stored_marks.notices, *notices))
    if sidecar.load_error:
        notice = f"{sidecar.load_error}; meanwhile your work is saved in {relocated_path}"
    elif stored_marks.includes_edits_of(sidecar):
        notice = (
            f"{sidecar.path}: could not be used; until it can, your work is saved in "
            f"{relocated_path}"
        )
    else:
        notice = f"{sidecar.path}: holds other annotations; your work is saved in {relocated_path}"
    return replace(
        stored_marks, notices=(*stored_marks.notices, notice), is_shared=pointer.source is None
    )


def _read_pointer(path: Path) -> _Pointer | None:
    try:
        content = json.loads(path.read_bytes())
        source = Path(content["source"]) if "source" in content else None
        return _Pointer(Path(content["path"]), content["in_place_of"], source)
    except OSError, ValueError, KeyError, TypeError:
        return None


def _describe_orphans(recording: Recording, sidecar: StoredMarks) -> Iterator[str]:
    """Yield a notice for each mark file of these samples whose recording path no longer exists.

    Such marks are not applied: the recording may have moved, or be a copy of one on an unmounted
    drive.
    """
    prefix = _get_version_1_pointer_path(recording)
    for pointer in map(_read_pointer, sorted(prefix.parent.glob(f"{prefix.stem}-*.place"))):
        if pointer and pointer.source and not os.path.exists(pointer.source):
            stored_marks = read_stored_marks(pointer.path, recording.fingerprint)
            if not _contains_marks(sidecar, stored_marks):
                yield (
                    f"{pointer.path}: holds annotations made when this recording was "
                    f"{pointer.source}; import them to see them"
                )


def _contains_marks(target: StoredMarks, source: StoredMarks) -> bool:
    """Whether `target` descends from `source`, or has imported its layers and case details."""
    if source.load_error or target.includes_edits_of(source):
        return not source.load_error
    target_document, source_document = target.content.document, source.content.document
    states = {compute_state_hash(target_document, name) for name in target_document.raters}.union(
        *target_document.state_history.values()
    )
    has_case = source_document.settings.get("case") in (None, target_document.settings.get("case"))
    return has_case and all(
        compute_state_hash(source_document, name) in states for name in source_document.raters
    )


def read_stored_marks(path: Path, fingerprint: str | None) -> StoredMarks:
    """Read a mark file and its journal without locking; retry after a concurrent save."""
    for _ in range(_MAX_READ_ATTEMPTS):
        file_signatures = read_signatures(path)
        stored_marks = _read_once(path, fingerprint)
        if file_signatures[0] == read_file_signature(path):
            break
    return replace(stored_marks, signatures=file_signatures)


def _read_with_journal(path: Path, fingerprint: str | None) -> tuple[MarkFile, ReplayResult]:
    journal_path = get_journal_path(path)
    try:
        mark_file = read_mark_file(path, fingerprint) if os.path.lexists(path) else MarkFile()
    except RecordingMismatchError:
        # Version 0.1 ignored the pauses of a segmented file, in its fingerprint and its times.
        old_fingerprint, pauses = split_fingerprint(fingerprint or "")
        old_file = read_mark_file(path, old_fingerprint)
        mark_file = replace(old_file, document=insert_pauses_into_marks(old_file.document, pauses))
        if (content := replay_journal(journal_path, old_file, old_fingerprint)).edit_count:
            document = insert_pauses_into_marks(content.document, pauses)
            return mark_file, replace(content, document=document, can_append=False)
    replayed_path = find_journal(path, mark_file.revision)
    content = replay_journal(replayed_path, mark_file, fingerprint)
    return mark_file, content if replayed_path == journal_path else replace(
        content, can_append=False
    )


def _read_once(path: Path, fingerprint: str | None) -> StoredMarks:
    try:
        mark_file, content = _read_with_journal(path, fingerprint)
    except UnusableMarkFileError as error:
        return StoredMarks(path, load_error=error)
    content = replace(content, document=migrate_document(content.document))
    notice = (
        f"{get_journal_path(path)}: not applied in full, because {content.failure_reason}; the "
        "file is kept"
    )
    return StoredMarks(
        path, mark_file, content, notices=(notice,) if content.failure_reason else ()
    )


def read_file_signature(path: Path) -> object:
    """Return the size, mtime and header bytes of `path`; None if unreadable.

    The header reveals changes that a coarse or cached mtime misses.
    """
    try:
        with path.open("rb", buffering=0) as file:
            status = os.fstat(file.fileno())
            return status.st_size, status.st_mtime_ns, file.read(_HEADER_BYTES)
    except OSError:
        return None


def read_signatures(mark_file: Path) -> tuple[object, object]:
    return read_file_signature(mark_file), read_file_signature(get_journal_path(mark_file))


def save_location(recording: Recording, source: Path, path: Path) -> None:
    """Record `path` as the mark file to open, for as long as the sidecar is unchanged."""
    pointer_path, sidecar_path = get_pointer_path(recording), read_sidecar(recording, source).path
    if path == sidecar_path:
        pointer_path.unlink(missing_ok=True)
        return
    pointer_path.parent.mkdir(parents=True, exist_ok=True)
    content = {
        "version": POINTER_VERSION,
        "path": str(path),
        "in_place_of": _compute_digest(sidecar_path),
    }
    write_text(pointer_path, json.dumps(content | {"source": str(source.absolute())}))


def get_fallback_path(recording: Recording) -> Path:
    """Return an unused mark file path in the user's data directory."""
    stem = recording.path.stem[:40] if recording.path else "marks"
    directory = get_user_directory("data").absolute() / "marks"
    return find_unused_path(directory, f"{stem}-{compute_recording_key(recording)[:8]}", SUFFIX)


def is_fallback_path(recording: Recording, path: Path) -> bool:
    """Whether `path` came from `get_fallback_path`, as opposed to being selected by the user."""
    has_key = f"-{compute_recording_key(recording)[:8]}" in path.name
    return has_key and path.parent == get_user_directory("data").absolute() / "marks"


def find_unused_path(directory: Path, stem: str, suffix: str) -> Path:
    candidate_paths = (directory / f"{stem}{f'-{n}' if n > 1 else ''}{suffix}" for n in count(1))
    return next(path for path in candidate_paths if not os.path.lexists(path))


def read_sidecar(recording: Recording, source: Path) -> StoredMarks:
    """Read NAME.fetalview.json, or NAME.ext.fetalview.json if two recordings share NAME."""
    source = source.absolute()
    stem_path, full_name_path, *_ = list_sidecar_paths(source)
    if os.path.exists(full_name_path) or os.path.exists(get_journal_path(full_name_path)):
        stored_marks = read_stored_marks(full_name_path, recording.fingerprint)
        if not isinstance(stored_marks.load_error, RecordingMismatchError):
            return stored_marks
    stored_marks = read_stored_marks(stem_path, recording.fingerprint)
    if isinstance(stored_marks.load_error, RecordingMismatchError):
        owner_path = source.parent / Path(stored_marks.load_error.file_name).name
        if owner_path != source and owner_path.stem == source.stem and os.path.exists(owner_path):
            return read_stored_marks(full_name_path, recording.fingerprint)
    return stored_marks


def list_sidecar_paths(source: Path) -> list[Path]:
    """Return the two possible sidecar paths of `source`, followed by their journals."""
    paths = [source.with_name(name + SUFFIX) for name in (source.stem, source.name)]
    return [*paths, *map(get_journal_path, paths)]


def compute_recording_key(recording: Recording) -> str:
    """Return a hex digest that identifies the recording's samples, for use as a file name."""
    return hashlib.sha256(os.fsencode(recording.fingerprint or str(recording.path))).hexdigest()


def get_pointer_path(recording: Recording) -> Path:
    """Return the pointer path of `recording`, keyed by samples and path so that copies differ."""
    assert recording.path is not None
    source = os.path.join(os.path.realpath(recording.path.parent), recording.path.name)
    path_key = hashlib.sha256(os.fsencode(os.path.normcase(source))).hexdigest()[:16]
    prefix = _get_version_1_pointer_path(recording)
    return prefix.with_stem(f"{prefix.stem}-{path_key}")


def _get_version_1_pointer_path(recording: Recording) -> Path:
    return get_user_directory("data") / "marks" / f"{compute_recording_key(recording)[:32]}.place"


def _compute_digest(mark_file: Path) -> str:
    """Hash the mark file and its journal; empty if neither is readable."""
    parts = []
    for path in (mark_file, get_journal_path(mark_file)):
        try:
            parts.append(hashlib.sha256(path.read_bytes()).hexdigest())
        except OSError:
            continue
    return "".join(parts)
