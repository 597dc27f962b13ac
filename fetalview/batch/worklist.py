"""The recordings of a directory, each with its annotation progress."""

import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.marks.agreement import Agreement, pool_agreements
from fetalview.annotations.marks.layer import is_consensus
from fetalview.annotations.storage.journal import get_journal_path
from fetalview.annotations.storage.locations import get_pointer_path, list_sidecar_paths
from fetalview.annotations.storage.status import StoreState
from fetalview.annotations.summary import MarksSummary
from fetalview.batch.destinations import find_input_recordings
from fetalview.core import FetalviewError, Progress, no_progress
from fetalview.core.paths import get_file_signature
from fetalview.formats.reading import list_source_files
from fetalview.formats.saved_options import load_saved_options
from fetalview.formats.shared.options import MarksOnlyError, ReadOptions
from fetalview.runtime.cache import DiskCache, compute_key, compute_program_key
from fetalview.runtime.workers import to_job_failure

# A summary, and the signatures of the files that it depends on.
type _Entry = tuple[MarksSummary, Mapping[str, object]]
_CACHE = DiskCache[dict[str, _Entry]]("worklists", max_entry_count=50)


@dataclass(frozen=True)
class WorklistRow:
    """One recording. If it has neither `summary` nor `error`, it has not been read."""

    path: Path
    # Path relative to the directory, without the extension unless that would be ambiguous.
    name: str
    summary: MarksSummary | None = None
    error: str = ""

    def to_blinded(self, rater: str) -> WorklistRow:
        return replace(self, summary=self.summary and self.summary.to_blinded(rater))


class Worklist:
    """The recordings of a directory, with cached annotation summaries.

    Reading takes no lock and writes nothing in the directory. Summaries are stored in the user's
    cache, and a recording is reread only if one of its files has changed.
    """

    def __init__(self, directory: Path, options: ReadOptions | None = None) -> None:
        """List `directory`, or a single file. `options` defaults to those saved for each file."""
        self.directory, self.options = directory, options

    def list_rows(self) -> list[WorklistRow]:
        """Return a row per recording, without summaries.

        Raises `FetalviewError` if there is none.
        """
        paths = find_input_recordings(self.directory)
        depth = len(self.directory.parts) if self.directory.is_dir() else -1
        names = ["/".join(path.parts[depth:]) for path in paths]
        stems = [name.removesuffix(p.suffix) for name, p in zip(names, paths, strict=True)]
        counts = Counter(stem.casefold() for stem in stems)
        return [
            WorklistRow(path, stem if counts[stem.casefold()] == 1 else name)
            for path, name, stem in zip(paths, names, stems, strict=True)
        ]

    def get_read_options(self, path: Path) -> ReadOptions:
        return self.options or load_saved_options(path)

    def open_recording(self, row: WorklistRow) -> AnnotatedRecording:
        return AnnotatedRecording.open(row.path, self.get_read_options(row.path))

    def read_summaries(
        self, rows: Sequence[WorklistRow], progress: Progress = no_progress
    ) -> Iterator[WorklistRow]:
        """Yield each row with its summary or error, skipping files that hold only marks."""
        options = self.options and self.options.to_json()
        key = compute_key(os.path.abspath(self.directory), options, compute_program_key())
        entries, is_modified = _CACHE.load(key) or {}, False
        try:
            for index, row in enumerate(rows):
                progress(index / len(rows))
                try:
                    if not _is_current(entries.get(row.name)):
                        entries[row.name], is_modified = self._summarise_row(row), True
                except MarksOnlyError:
                    continue
                except Exception as error:  # One bad file must not stop the rest.
                    yield replace(row, error=to_job_failure(str(row.path), error).message)
                else:
                    yield replace(row, summary=entries[row.name][0])
        finally:
            if is_modified and self.directory.is_dir():
                _CACHE.save(key, {r.name: entries[r.name] for r in rows if r.name in entries})

    def _summarise_row(self, row: WorklistRow) -> _Entry:
        path = row.path.absolute()
        # Taken before reading, so that a concurrent edit is detected as a change next time.
        file_signatures = {
            str(file): get_file_signature(file)
            for file in (*list_source_files(path), *list_sidecar_paths(path))
        }
        annotated = self.open_recording(row)
        if (status := annotated.store.status).state is StoreState.REFUSED:
            raise FetalviewError(status.problems[0])
        assert status.path is not None
        other_paths = [
            get_pointer_path(annotated.recording),
            status.path,
            get_journal_path(status.path),
        ]

        file_signatures = {
            str(file): get_file_signature(file)
            for file in other_paths
            if str(file) not in file_signatures
        } | file_signatures
        return MarksSummary.from_annotated(annotated), file_signatures


def list_raters(rows: Sequence[WorklistRow]) -> list[str]:
    """Return the raters of any of the recordings, excluding the consensus."""
    names = {name for row in rows if row.summary for name in row.summary.raters}
    return sorted((name for name in names if not is_consensus(name)), key=str.casefold)


def compute_pooled_agreement(rows: Sequence[WorklistRow]) -> list[Agreement]:
    return pool_agreements(
        agreement for row in rows if row.summary for agreement in row.summary.agreements
    )


def find_resume_row(rows: Sequence[WorklistRow], rater: str) -> WorklistRow | None:
    """Return the row that `rater` edited last or, if complete, the next incomplete one."""
    rater_rows = [(row, row.summary.raters.get(rater)) for row in rows if row.summary]
    edits = [
        (rater_progress.last_edit, index)
        for index, (_, rater_progress) in enumerate(rater_rows)
        if rater_progress
    ]
    _, last_index = max(edits, default=(0, 0))
    return next(
        (
            row
            for row, rater_progress in rater_rows[last_index:] + rater_rows[:last_index]
            if not rater_progress or rater_progress.reviewed_fraction < 1
        ),
        None,
    )


def _is_current(entry: _Entry | None) -> bool:
    return entry is not None and all(
        get_file_signature(file) == signature for file, signature in entry[1].items()
    )
