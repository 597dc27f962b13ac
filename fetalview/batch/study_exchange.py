"""Export and import of the marks of a directory of recordings, as one table or a directory."""

import filecmp
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits import exchange
from fetalview.annotations.edits.exchange import PendingImport
from fetalview.annotations.edits.merging import ImportSummary
from fetalview.annotations.storage.mark_file import (
    SUFFIX,
    UnusableMarkFileError,
    is_mark_file,
    read_mark_file,
)
from fetalview.annotations.storage.status import StoreState
from fetalview.batch.worklist import Worklist, WorklistRow
from fetalview.core import FetalviewError, Heart, Progress, Recording, UsageError, no_progress
from fetalview.core.atomic import build_write_error
from fetalview.formats.export.anonymisation import Anonymiser
from fetalview.formats.marks.sidecars import find_sidecar_files
from fetalview.formats.marks.study_table import (
    RECORDING_COLUMN,
    split_study_table,
    write_study_table,
)
from fetalview.formats.overwrite import OverwritePolicy
from fetalview.formats.reading import list_source_files, translate_read_errors
from fetalview.formats.shared.mark_rows import MarkRow
from fetalview.formats.shared.options import MarksOnlyError
from fetalview.runtime.workers import to_job_failure

TABLE_NAME = "study.marks.csv"


@dataclass
class ExchangeReport:
    """Per-recording results. A failure in one recording does not stop the others."""

    # Keyed by recording name.
    summaries: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)


def export_study(
    worklist: Worklist,
    output_path: Path,
    rater: str | None = None,
    progress: Progress = no_progress,
    overwrite: bool = False,
    anonymise: bool = False,
) -> ExchangeReport:
    """Export to one CSV, or to a directory with that CSV and a mark file per recording."""
    rows, report = worklist.list_rows(), ExchangeReport()
    is_directory = output_path.is_dir() or not output_path.suffix
    table_path = output_path / TABLE_NAME if is_directory else output_path
    if table_path.suffix.lower() != ".csv":
        raise UsageError(
            f"{output_path}: a study is exported to a .csv file or to a folder; name one"
        )
    if is_directory and (existing_file := next(output_path.rglob(f"*{SUFFIX}"), None)):
        raise FetalviewError(
            f"{existing_file}: exists and may hold someone's work; choose a new folder"
        )
    if is_directory and anonymise:
        raise UsageError(
            f"{output_path}: mark files identify their raters; anonymise to a .csv file"
        )
    sources = [row.path for row in rows]

    def iter_mark_rows() -> Iterator[tuple[str, list[MarkRow]]]:
        previous_anonymiser = None
        for row, annotated in _iter_annotated(worklist, rows, report, progress):
            if annotated.store.status.state is StoreState.REFUSED:
                report.errors.append(annotated.store.status.problems[0])
            elif layers := [annotated.get_layer(n) for n in annotated.raters if rater in (None, n)]:
                if is_directory:
                    _create_directory((file := output_path / f"{row.name}{SUFFIX}").parent)
                    exchange.export_marks(layers, file, annotated.recording)
                report.summaries[row.name] = ", ".join(layer.rater for layer in layers)
                name, mark_rows = row.name, exchange.mark_rows(layers, annotated.recording)
                if anonymise:
                    anonymiser = Anonymiser(annotated.recording)
                    anonymiser.continue_numbering(previous_anonymiser or anonymiser)
                    name, previous_anonymiser = f"recording {rows.index(row) + 1}", anonymiser
                    mark_rows = anonymiser.anonymise_rows(mark_rows)
                yield name, mark_rows
        if not report.summaries:
            cause = f"{rater} has annotated no recording" if rater else "no recording is annotated"
            raise FetalviewError(f"{worklist.directory}: {cause}; there is nothing to export")

    if is_directory:
        _create_directory(output_path)
    policy = OverwritePolicy("marks", overwrite)
    # An earlier table in the study's directory is listed among its recordings.
    if table_path.is_file() and table_path.stat().st_size and split_study_table(table_path) is None:
        policy = OverwritePolicy("marks", overwrite, sources)
    with policy.stage_file(table_path) as staged_path:
        write_study_table(staged_path, iter_mark_rows())
    return report


def import_study(
    worklist: Worklist,
    source: Path,
    rater: str | None = None,
    heart: Heart | None = None,
    unit: str | None = None,
    allow_other_recording: bool = False,
    progress: Progress = no_progress,
) -> ExchangeReport:
    """Import marks from `source`: a copy of the study, per-recording files, or one table.

    The import is idempotent.
    """
    rows, report = worklist.list_rows(), ExchangeReport()
    parts = _list_import_parts(source, rows, heart, unit, allow_other_recording)
    report.errors += [part.error for part in parts if part.error]
    parts = [part for part in parts if not part.error]
    unmatched_parts = dict.fromkeys(parts)
    for row, annotated in _iter_annotated(worklist, rows, report, progress):
        total_summary = ImportSummary()
        for part in (p for p in parts if p.matches_recording(row, annotated.recording)):
            unmatched_parts.pop(part, None)
            try:
                with closing(annotated.store):
                    pending_import = part.read(annotated.recording)
                    summary = exchange.apply_import(annotated, pending_import, rater, only_new=True)
                if annotated.store.status.state is StoreState.UNSAVED:
                    raise FetalviewError(annotated.store.status.problems[0])
            except FetalviewError as error:
                report.errors.append(f"{row.name}: {error}")
                continue
            total_summary.added += summary.added
            total_summary.updated += summary.updated
            report.summaries[row.name] = total_summary.display_name
            messages = (*summary.warnings, *annotated.store.status.problems)
            report.warnings += [f"{row.name}: {warning}" for warning in messages]
    if worklist.directory.is_dir() or len(unmatched_parts) == len(parts):
        report.errors += [
            f"{part.title}: matches no recording in {worklist.directory}; not imported"
            for part in unmatched_parts
        ]
    return report


@dataclass(frozen=True, eq=False)
class _ImportPart:
    """The marks of one recording within the import source."""

    title: str
    read: Callable[[Recording], PendingImport]
    # The recording names that it matches, and its recording's fingerprint, if known.
    names: frozenset[str] = frozenset()
    fingerprint: str | None = None
    error: str = ""

    def matches_recording(self, row: WorklistRow, recording: Recording) -> bool:
        is_renamed = not self.names and self.fingerprint == recording.fingerprint
        return row.name in self.names or is_renamed


def _list_import_parts(
    source: Path,
    rows: Sequence[WorklistRow],
    heart: Heart | None,
    unit: str | None,
    allow_other_recording: bool,
) -> list[_ImportPart]:
    name_index = _build_name_index(rows)

    def match_names(*texts: str) -> frozenset[str]:
        return next(
            (name_index[text.casefold()] for text in texts if text.casefold() in name_index),
            frozenset(),
        )

    def from_file(path: Path, stem: str) -> _ImportPart:
        def read_file_marks(recording: Recording) -> PendingImport:
            return exchange.read_pending_import(
                path,
                recording,
                heart=heart,
                unit=unit,
                allow_other_recording=allow_other_recording,
                allow_empty=True,
            )

        relative_directory = path.parent.relative_to(source) if source.is_dir() else Path()
        names = match_names((relative_directory / stem).as_posix(), stem)
        if not exchange.is_native_format(path):
            return _ImportPart(str(path), read_file_marks, names)
        try:
            return _ImportPart(
                str(path), read_file_marks, names, read_mark_file(path, None).fingerprint
            )
        except UnusableMarkFileError as load_error:
            return _ImportPart(str(path), read_file_marks, error=str(load_error))

    def from_table(name: str, text: str) -> _ImportPart:
        def read_table_marks(recording: Recording) -> PendingImport:
            return exchange.read_table_text(text, source, recording, heart, unit)

        return _ImportPart(
            f"{source}, {RECORDING_COLUMN} {name!r}", read_table_marks, match_names(name)
        )

    if not source.is_dir():
        if exchange.is_native_format(source):
            return [from_file(source, source.name.removesuffix(SUFFIX))]
        if (texts := split_study_table(source)) is None:
            raise FetalviewError(
                f"{source}: has no column `{RECORDING_COLUMN}`; add one, or import it into one "
                "recording"
            )
        return [from_table(name, text) for name, text in texts.items()]
    with translate_read_errors(source):
        files = [path for path in sorted(source.rglob("*.json")) if not path.name.startswith(".")]
        parts = [
            from_file(path, path.name.removesuffix(SUFFIX).removesuffix(".json"))
            for path in files
            if path.name.endswith(SUFFIX) or is_mark_file(path)
        ]
        parts = parts or [
            from_file(path, row.path.stem) for row in rows for path in _find_mark_files(row, source)
        ]
    if not parts and (source / TABLE_NAME).exists():
        return _list_import_parts(source / TABLE_NAME, rows, heart, unit, allow_other_recording)
    if not parts:
        raise FetalviewError(
            f"{source}: holds no annotations of these recordings; choose another folder"
        )
    return parts


def _build_name_index(rows: Sequence[WorklistRow]) -> dict[str, frozenset[str]]:
    """Map each unambiguous alias of a recording to its name."""
    names_by_alias: dict[str, set[str]] = {}
    for row in rows:
        for text in (row.name + row.path.suffix, row.path.name, row.path.stem):
            names_by_alias.setdefault(text.casefold(), set()).add(row.name)
    unambiguous_aliases = {
        text: frozenset(names) for text, names in names_by_alias.items() if len(names) == 1
    }
    return unambiguous_aliases | {row.name.casefold(): frozenset([row.name]) for row in rows}


def _find_mark_files(row: WorklistRow, source: Path) -> list[Path]:
    """Return mark files named after the recording, excluding copies of its source files."""
    mirror_path = (source / row.name).with_name(row.path.name)
    source_names = {path.name for path in list_source_files(row.path)}
    table_paths = (mirror_path.with_suffix(suffix) for suffix in (".csv", ".tsv", ".txt", ".edf"))
    candidate_paths = (
        *filter(os.path.isfile, table_paths),
        *(find_sidecar_files(mirror_path) if mirror_path.parent.is_dir() else ()),
    )

    def is_source_file(path: Path) -> bool:
        local_path = row.path.with_name(path.name)
        return path.name in source_names or (
            local_path.is_file() and filecmp.cmp(path, local_path, shallow=False)
        )

    return [path for path in dict.fromkeys(candidate_paths) if not is_source_file(path)]


def _iter_annotated(
    worklist: Worklist, rows: Sequence[WorklistRow], report: ExchangeReport, progress: Progress
) -> Iterator[tuple[WorklistRow, AnnotatedRecording]]:
    for index, row in enumerate(rows):
        progress(index / len(rows))
        try:
            annotated = worklist.open_recording(row)
        except MarksOnlyError:
            continue
        except Exception as error:
            report.errors.append(to_job_failure(str(row.path), error).message)
        else:
            yield row, annotated


def _create_directory(directory: Path) -> None:
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise build_write_error(directory, error) from None
