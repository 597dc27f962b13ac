"""`fetalview marks`: list, export or import the marks of a recording or a directory."""

from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits import exchange, raters
from fetalview.annotations.storage.status import StoreState
from fetalview.annotations.summary import MarksSummary
from fetalview.batch.study_exchange import ExchangeReport, export_study, import_study
from fetalview.batch.worklist import Worklist, WorklistRow
from fetalview.cli import mark_listing
from fetalview.cli.option_groups import Anonymise, Overwrite
from fetalview.cli.read_options import ReadingOptions
from fetalview.cli.terminal import (
    print_error,
    print_json,
    print_line,
    print_warning,
    show_progress_bar,
)
from fetalview.core import FetalviewError, Heart, UsageError
from fetalview.formats.shared.options import MARK_UNITS


def run_command(
    file: Annotated[
        Path,
        typer.Argument(metavar="FILE_OR_DIRECTORY", help="A recording, or a directory of them."),
    ],
    reading: ReadingOptions,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="X",
            help=(
                "Export by extension: .csv, .tsv (BIDS events), .edf, .json (for another rater); "
                "any other is a WFDB annotation file. A directory goes to one .csv, or to a "
                "directory."
            ),
        ),
    ] = None,
    rater: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="List or export only this rater; import as this one."),
    ] = None,
    source: Annotated[
        Path | None,
        typer.Option(
            "--import",
            metavar="X",
            help=(
                "Import the annotations in this file or directory. Another copy of the study "
                "is merged."
            ),
        ),
    ] = None,
    heart: Annotated[
        Heart | None,
        typer.Option(help="The heart of imported beats, if the file does not specify it."),
    ] = None,
    mark_unit: Annotated[
        str | None, typer.Option(metavar="UNIT", help="Unit of imported times: s, ms or samples.")
    ] = None,
    force: Annotated[
        bool,
        typer.Option("--force", help="Import annotations that were made on another recording."),
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="List as JSON.")] = False,
    overwrite: Overwrite = False,
    anonymise: Anonymise = False,
) -> int:
    """List each rater's annotations, progress and agreement; or export or import annotations."""

    if mark_unit not in (None, *MARK_UNITS):
        raise UsageError(f"--mark-unit {mark_unit!r} is not a unit; use s, ms or samples")
    if anonymise and (as_json or not out):
        raise UsageError("--anonymise applies to an export; give --out, without --json")
    worklist, errors = Worklist(file, reading.to_read_options()), []
    annotated = None if file.is_dir() else _open_annotated(file, reading, is_import=bool(source))
    if source and annotated and not source.is_dir():
        rater = _import_marks(annotated, source, rater, heart, mark_unit, force)
    elif source:
        with show_progress_bar("Importing") as progress:
            exchange_report = import_study(
                worklist, source, rater, heart, mark_unit, force, progress
            )
        errors += _print_outcome(exchange_report, is_listed=not as_json)
        rater = rater if out else None
        if annotated:
            annotated.store.refresh()
    for problem in annotated.store.status.problems if annotated else ():
        print_warning(problem)
    if out and annotated:
        _export_marks(annotated, out, rater, overwrite, anonymise)
    elif out:
        with show_progress_bar("Exporting") as progress:
            exchange_report = export_study(worklist, out, rater, progress, overwrite, anonymise)
        errors += _print_outcome(exchange_report, is_listed=False)
    if as_json or not out:
        errors = _list_marks(worklist, annotated, rater, as_json, errors)
    for error in dict.fromkeys(errors):
        print_error(error)
    return 1 if errors else 0


def _open_annotated(
    file: Path, read_options: ReadingOptions, is_import: bool
) -> AnnotatedRecording:

    annotated = AnnotatedRecording.open(file, read_options.to_read_options())
    if annotated.store.status.state is StoreState.REFUSED and not is_import:
        raise FetalviewError(annotated.store.status.problems[0])
    return annotated


def _import_marks(
    annotated: AnnotatedRecording,
    source: Path,
    rater: str | None,
    heart: Heart | None,
    unit: str | None,
    force: bool,
) -> str | None:
    """Import the marks in `source`, and return the layer name assigned to `rater`."""

    imported_marks = exchange.read_pending_import(
        source, annotated.recording, heart=heart, unit=unit, allow_other_recording=force
    )
    with closing(annotated.store):
        import_report = exchange.apply_import(annotated, imported_marks, rater)
    if annotated.store.status.state is StoreState.UNSAVED:
        raise FetalviewError(f"{annotated.store.status.path}: cannot be written; free some space")
    for warning in import_report.warnings:
        print_warning(warning)
    return rater and next(iter((*import_report.added, *import_report.updated)), None)


def _print_outcome(outcome: ExchangeReport, is_listed: bool) -> list[str]:

    for name, summary_text in outcome.summaries.items() if is_listed else ():
        print_line(f"{name}: {summary_text}")
    for warning in outcome.warnings:
        print_warning(warning)
    return outcome.errors


def _export_marks(
    annotated: AnnotatedRecording,
    output_path: Path,
    rater: str | None,
    overwrite: bool,
    anonymise: bool,
) -> None:

    layers = [
        raters.get_rater_layer(annotated, name) for name in ([rater] if rater else annotated.raters)
    ]
    for loss in exchange.export_marks(
        layers, output_path, annotated.recording, overwrite, anonymise
    ):
        print_warning(loss)


def _list_marks(
    worklist: Worklist,
    annotated: AnnotatedRecording | None,
    rater: str | None,
    as_json: bool,
    errors: list[str],
) -> list[str]:
    """Print the mark listing and return `errors` extended with any new errors.

    If `rater` is given, the listing is blinded.
    """

    rows: list[WorklistRow] = worklist.list_rows()
    if annotated:
        if rater:
            raters.get_rater_layer(annotated, rater)
        rows = [replace(rows[0], summary=MarksSummary.from_annotated(annotated))]
    else:
        with show_progress_bar("Reading") as progress:
            rows = list(worklist.read_summaries(rows, progress))
        for problem in (message for row in rows if row.summary for message in row.summary.problems):
            print_warning(problem)
        if rater and not any(row.summary and rater in row.summary.raters for row in rows):
            errors = [*errors, f"{worklist.directory}: there is no rater {rater!r}; omit --rater"]
    rows = [row.to_blinded(rater) for row in rows] if rater else rows
    errors = list(dict.fromkeys([*errors, *(row.error for row in rows if row.error)]))
    if as_json:
        print_json(mark_listing.build_json_document(rows) | {"errors": errors})
    elif annotated:
        mark_listing.print_recording(rows[0])
    else:
        mark_listing.print_worklist(rows)
    return errors
