"""A checkpoint: a new revision of the mark file, which supersedes its journal."""

import os
from contextlib import suppress
from pathlib import Path

from fetalview.annotations.marks.document import Document
from fetalview.annotations.marks.states import update_state_history
from fetalview.annotations.storage import journal
from fetalview.annotations.storage.locations import StoredMarks, find_unused_path
from fetalview.annotations.storage.mark_file import MarkFile, write_mark_file
from fetalview.core import Recording

_BACKUP_SUFFIX = ".set-aside"


def write_checkpoint(
    document: Document, recording: Recording, base: StoredMarks, target: StoredMarks
) -> MarkFile:
    """Write `document` over `target`, as the revision after `base`. The caller holds the lock."""
    back_up_unapplied_journal(target)
    document = update_state_history(document, base.mark_file.document)
    mark_file = write_mark_file(target.path, document, recording, base.content.name, base.lineage)
    journal.sync_directory(target.path.parent)
    # Deletion fails on Windows while a reader has the journal open; the mark file lists it as
    # merged.
    with suppress(OSError):
        journal.get_journal_path(target.path).unlink(missing_ok=True)
        journal.get_index_path(base.mark_file.revision).unlink(missing_ok=True)
    return mark_file


def back_up_unapplied_journal(stored_marks: StoredMarks) -> None:
    """Rename the journal of `stored_marks` if it holds edits that could not be applied."""
    if stored_marks.content.failure_reason:
        back_up_file(journal.get_journal_path(stored_marks.path))


def back_up_file(path: Path) -> Path | None:
    """Rename `path` to an unused backup name and return that; None if `path` does not exist."""
    if not os.path.lexists(path):
        return None
    return path.rename(find_unused_path(path.parent, path.name, _BACKUP_SUFFIX))
