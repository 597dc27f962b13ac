"""Persistence of one recording's marks, with a fallback location if a write fails."""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from psygnal import Signal

from fetalview.annotations.marks.document import Change, Document
from fetalview.annotations.marks.rebasing import rebase_changes
from fetalview.annotations.storage import checkpoint, journal, locations
from fetalview.annotations.storage.journal import ReplayResult, get_journal_path
from fetalview.annotations.storage.locations import StoredMarks, read_file_signature
from fetalview.annotations.storage.lock import (
    Lock,
    LockTimeoutError,
    hold_write_lock,
    is_locked,
    try_acquire_lock,
)
from fetalview.annotations.storage.mark_file import SUFFIX, MarkFile
from fetalview.annotations.storage.status import StoreState, StoreStatus, format_write_failure
from fetalview.core import FetalviewError, Recording
from fetalview.core.atomic import build_write_error


class Store:
    """Mark storage that any number of windows may edit concurrently.

    Each locks it for one edit or save, reads the others' changes, and appends its own. Nothing is
    written before the first edit.
    """

    # Emitted with the previous document.
    changed = Signal(Document)
    status_changed = Signal()

    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        self.document = Document()
        # Disk state at the last read or write. None for a recording without a file.
        self._disk_state: StoredMarks | None = None
        self._pointer_signature: object = None
        # Held from an edit until its save, so that other processes do not start crash recovery.
        self._journal_lock: Lock | None = None
        self._problems: tuple[str, ...] = ()
        self._recovered_count = 0
        self._is_pointer_unsaved = False
        self._has_edited = self._has_unsaved_edits = self._needs_checkpoint = False
        if recording.path is not None:
            self._adopt_marks(stored_marks := self._read_marks())
            edit_count = stored_marks.content.edit_count
            if edit_count and not is_locked(get_journal_path(stored_marks.path)):
                self._recovered_count, self._needs_checkpoint = edit_count, True
        self._reported_status = self.status

    @property
    def status(self) -> StoreStatus:
        disk_state, source = self._disk_state, self._recording.path
        if disk_state is None or source is None:
            return StoreStatus(
                StoreState.UNSAVED if self._has_unsaved_edits else StoreState.UNTOUCHED, None
            )
        if self._has_unsaved_edits:
            state = StoreState.UNSAVED
        elif disk_state.load_error:
            state = StoreState.REFUSED
        elif disk_state.mark_file.revision or disk_state.content.edit_count:
            state = StoreState.SAVED
        else:
            state = StoreState.UNTOUCHED
        problems = (*filter(None, [str(disk_state.load_error or "")]), *self._problems)
        if self._is_pointer_unsaved:
            problems += (
                f"{disk_state.path}: its location cannot be recorded in the data directory; "
                "free some space there, or import this file when you next open the recording",
            )
        is_relocated = disk_state.path.parent != source.absolute().parent
        return StoreStatus(state, disk_state.path, is_relocated, problems, self._recovered_count)

    def refresh(self) -> None:
        """Load changes written by other windows. Costs two small reads if there are none."""
        with self._defer_signals():
            self._sync_from_disk()

    def apply(self, changes: tuple[Change, ...]) -> tuple[Change, ...]:
        """Persist `changes` and return their inverse. A write failure is reported in `status`.

        Raises `LockTimeoutError`, with nothing changed, if another process holds the lock.
        """
        base_document = self.document
        with self._defer_signals(), self._acquire_write_access() as failure:
            changes = rebase_changes(changes, base_document, self.document)
            new_document, inverse_changes = self.document.apply(changes)
            if inverse_changes:
                if failure or self._has_unsaved_edits:
                    self._save_with_fallback(new_document, failure)
                elif self._disk_state and self._disk_state.is_shared:
                    if error := self._restore_sidecar(new_document):
                        self._save_with_fallback(new_document, error)
                else:
                    self._append_to_journal(changes, new_document)
                self._has_edited = True
                self.document = replace(new_document, state_history=self.document.state_history)
        return inverse_changes

    def save(self) -> None:
        """Merge the journal into the mark file. A failure is reported in `status`."""
        with self._defer_signals():
            if self._disk_state is None:
                return
            self._end_fallback()
            if self._is_pointer_unsaved:
                self._save_pointer()
            # Another program may have replaced the file that holds this window's edits.
            is_replaced = self._has_edited and not self._sync_from_disk()
            if not (
                self._has_unsaved_edits
                or self._needs_checkpoint
                or (is_replaced and os.path.exists(self._disk_state.path))
            ):
                return
            # The journal's edits are already durable, so a lock timeout loses nothing.
            with suppress(LockTimeoutError), self._acquire_write_access() as failure:
                if self._has_unsaved_edits or (failure and self._has_edited):
                    self._save_with_fallback(self.document, failure)
                elif self._needs_checkpoint and not failure:
                    try:
                        self._write_checkpoint(self.document)
                    except (OSError, FetalviewError) as error:
                        if self._has_edited:
                            self._save_with_fallback(self.document, error)

    def move(self, path: Path) -> None:
        """Relocate the mark file to `path`. Never overwrites another file."""
        if not path.name.endswith(SUFFIX):
            path = path.with_name(path.name.removesuffix(".json") + SUFFIX)
        path = path.absolute()
        with self._defer_signals():
            try:
                if self._is_stored_at(path):
                    with self._acquire_write_access() as failure:
                        if failure:
                            raise failure
                        self._write_checkpoint(self.document)
                else:
                    self._sync_from_disk()
                    self._create_mark_file(self.document, path)
            except OSError as error:
                raise FetalviewError(
                    f"{format_write_failure(path, error)}; choose another location"
                ) from None
            self._problems = ()

    def move_to_sidecar(self) -> Path | None:
        """Store the marks in the sidecar again; return the backup path of any displaced file."""
        assert self._recording.path is not None
        path = locations.read_sidecar(self._recording, self._recording.path).path
        if self._is_stored_at(path):
            return None
        try:
            with hold_write_lock(path):
                backup_path = checkpoint.back_up_file(path)
                checkpoint.back_up_file(get_journal_path(path))
            with self._defer_signals():
                self._create_mark_file(self.document, path)
                self._problems = ()
        except OSError as error:
            raise FetalviewError(
                f"{format_write_failure(path, error)}; choose another location"
            ) from None
        return backup_path

    def close(self) -> None:
        self.save()
        self.release_journal_lock()

    def release_journal_lock(self) -> None:
        """Release the journal lock without saving, as process exit would."""
        if self._journal_lock:
            self._journal_lock.release()
            self._journal_lock = None

    @contextmanager
    def _defer_signals(self) -> Iterator[None]:
        """Emit signals on exit, so that no listener runs while the lock is held."""
        old_document = self.document
        try:
            yield
        finally:
            if self.document.tables is not old_document.tables:
                self.changed.emit(old_document)
            if self.status != self._reported_status:
                self._reported_status = self.status
                self.status_changed.emit()

    @contextmanager
    def _acquire_write_access(self) -> Iterator[Exception | None]:
        """Lock and sync from disk; yield the error that prevents writing, or None."""
        self._sync_from_disk()
        while True:
            with ExitStack() as stack:
                if self._disk_state is None:
                    yield FetalviewError("the recording has no file")
                    return
                if self._disk_state.load_error:
                    yield self._disk_state.load_error
                    return
                path, failure = self._disk_state.path, None
                try:
                    stack.enter_context(hold_write_lock(path))
                except OSError as error:
                    yield error
                    return
                if self._has_unsaved_edits or not self._sync_from_disk():
                    failure = self._check_overwrite()
                # Another window may have relocated the marks.
                if self._is_stored_at(path):
                    yield failure
                    return

    def _is_stored_at(self, path: Path) -> bool:
        disk_state = self._disk_state
        return disk_state is not None and disk_state.path == path and not disk_state.load_error

    def _read_pointer_signature(self) -> object:
        """Return None for a recording without a file, which has no pointer."""
        if self._recording.path is None:
            return None
        return read_file_signature(locations.get_pointer_path(self._recording))

    def _read_marks(self) -> StoredMarks:
        if self._recording.path is None:
            assert self._disk_state is not None
            return locations.read_stored_marks(self._disk_state.path, self._recording.fingerprint)
        self._pointer_signature = self._read_pointer_signature()
        return locations.locate_marks(self._recording, self._recording.path)

    def _adopt_marks(self, stored_marks: StoredMarks) -> None:
        if self._disk_state and self._disk_state.path != stored_marks.path:
            self.release_journal_lock()
        self._disk_state = stored_marks
        self.document = stored_marks.content.document
        self._problems = stored_marks.notices
        self._needs_checkpoint &= bool(stored_marks.content.edit_count)

    def _sync_from_disk(self) -> bool:
        """Load disk changes; return False without loading if the disk lacks this window's edits."""
        disk_state = self._disk_state
        if disk_state is None or self._has_unsaved_edits:
            return True
        if (disk_state.signatures, self._pointer_signature) != (
            locations.read_signatures(disk_state.path),
            self._read_pointer_signature(),
        ):
            stored_marks = self._read_marks()
            if self._has_edited and not stored_marks.includes_edits_of(disk_state):
                return False
            self._adopt_marks(stored_marks)
        return True

    def _check_overwrite(self) -> FetalviewError | None:
        """Flag the edits as unsaved; return an error if saving would overwrite external edits."""
        assert self._disk_state is not None
        stored_marks = locations.read_stored_marks(
            self._disk_state.path, self._recording.fingerprint
        )
        self._has_unsaved_edits = True
        if stored_marks.load_error or not self._disk_state.includes_edits_of(stored_marks):
            return FetalviewError(f"{stored_marks.path}: was changed by another program")
        content = replace(
            self._disk_state.content, failure_reason=stored_marks.content.failure_reason
        )
        self._disk_state = replace(self._disk_state, content=content)
        return None

    def _append_to_journal(self, changes: Iterable[Change], new_document: Document) -> None:
        assert self._disk_state is not None
        path = get_journal_path(self._disk_state.path)
        try:
            # Another user's journal may be read-only. It is then merged, like a truncated one.
            if not (self._disk_state.content.can_append and os.access(path, os.W_OK)):
                has_unmerged_edits = self._disk_state.content.edit_count or os.path.lexists(path)
                if has_unmerged_edits or not self._disk_state.mark_file.revision:
                    self._write_checkpoint(self.document)
                name = journal.create_journal(
                    path, self._recording.fingerprint, self._disk_state.mark_file.revision
                )
                self._update_disk_state(ReplayResult(self.document, name=name, can_append=True))
            self._journal_lock = self._journal_lock or try_acquire_lock(path)
            self._needs_checkpoint = True
            journal.append_changes(path, changes)
        except (OSError, FetalviewError) as error:
            self._save_with_fallback(new_document, error)
        else:
            content = self._disk_state.content
            self._update_disk_state(replace(content, edit_count=content.edit_count + 1))

    def _update_disk_state(self, content: ReplayResult) -> None:
        assert self._disk_state is not None
        file_signatures = locations.read_signatures(self._disk_state.path)
        self._disk_state = replace(self._disk_state, content=content, signatures=file_signatures)

    def _write_checkpoint(self, document: Document) -> None:
        assert self._disk_state is not None
        path = self._disk_state.path
        mark_file = checkpoint.write_checkpoint(
            document, self._recording, self._disk_state, self._disk_state
        )
        with suppress(OSError):  # Also removes a stale lock file.
            self._journal_lock = self._journal_lock or try_acquire_lock(get_journal_path(path))
        self._record_save(mark_file, path)

    def _record_save(self, mark_file: MarkFile, path: Path) -> None:
        self.release_journal_lock()
        content = ReplayResult(mark_file.document, name=mark_file.journal_name)
        self._disk_state = StoredMarks(path, mark_file, content, locations.read_signatures(path))
        self.document = replace(self.document, state_history=mark_file.document.state_history)
        self._needs_checkpoint = self._has_unsaved_edits = False

    def _create_mark_file(self, document: Document, path: Path) -> None:
        with hold_write_lock(path):
            if os.path.lexists(path) or os.path.lexists(get_journal_path(path)):
                raise FetalviewError(
                    f"{path}: already holds annotations; choose a name not yet in use"
                )
            target = StoredMarks(path)
            base = self._disk_state or target
            self._record_save(
                checkpoint.write_checkpoint(document, self._recording, base, target), path
            )
        self._has_edited = True
        self._save_pointer()

    def _save_pointer(self) -> None:
        """Record the mark file's location. A failure shows in `status`, and `save` retries."""
        if self._disk_state is None or self._recording.path is None:
            return
        try:
            locations.save_location(self._recording, self._recording.path, self._disk_state.path)
            self._is_pointer_unsaved = False
        except OSError, FetalviewError:
            self._is_pointer_unsaved = True
        self._pointer_signature = self._read_pointer_signature()

    def _is_in_user_fallback(self) -> bool:
        disk_state = self._disk_state
        if disk_state is None or disk_state.is_shared or self._recording.path is None:
            return False
        return locations.is_fallback_path(self._recording, disk_state.path)

    def _end_fallback(self) -> None:
        """Move the marks from the data directory to the sidecar, if that is usable again."""
        if not self._is_in_user_fallback():
            return
        with suppress(LockTimeoutError), self._acquire_write_access() as failure:
            # Another window may have ended the fallback before this one got the lock.
            if failure or not self._is_in_user_fallback():
                return
            assert self._disk_state is not None
            fallback = self._disk_state
            if self._restore_sidecar(self.document) or self._is_pointer_unsaved:
                return
            with suppress(OSError):
                checkpoint.back_up_unapplied_journal(fallback)
                get_journal_path(fallback.path).unlink(missing_ok=True)
                fallback.path.unlink()

    def _restore_sidecar(self, document: Document) -> Exception | None:
        """Write `document` to the sidecar unless that has other edits. Returns the failure."""
        assert self._recording.path is not None
        assert self._disk_state is not None
        path = locations.read_sidecar(self._recording, self._recording.path).path
        try:
            with hold_write_lock(path):
                sidecar = locations.read_stored_marks(path, self._recording.fingerprint)
                if sidecar.load_error or not self._disk_state.includes_edits_of(sidecar):
                    return sidecar.load_error or FetalviewError(f"{path}: holds other annotations")
                mark_file = checkpoint.write_checkpoint(
                    document, self._recording, self._disk_state, sidecar
                )
                self._record_save(mark_file, path)
                self._save_pointer()
        except OSError as error:
            return build_write_error(path, error)
        except FetalviewError as error:
            return error
        self._problems = ()
        return None

    def _save_with_fallback(self, document: Document, error: Exception | None) -> None:
        """Retry the current location unless `error` is set, then use the user's data directory."""
        self._has_unsaved_edits = True
        if self._disk_state is None:
            return
        if error is None:
            try:
                self._write_checkpoint(document)
                self._problems = ()
                return
            except (OSError, FetalviewError) as retry_error:
                error = retry_error
        cause = format_write_failure(self._disk_state.path, error)
        try:
            fallback_path = locations.get_fallback_path(self._recording)
            fallback_path.parent.mkdir(parents=True, exist_ok=True)
            self._create_mark_file(document, fallback_path)
            self._problems = (f"{cause}; your work is saved in {fallback_path}",)
        except OSError, FetalviewError:
            self._problems = (f"{cause}; your work is only in memory, so choose another location",)
