"""Export of a recording or an interval of it, in the format given by the file extension."""

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from fetalview.core import Progress, Recording, UsageError, no_progress
from fetalview.core.progress import scale_progress
from fetalview.formats.edf.writer import plan_edf_export
from fetalview.formats.export.anonymisation import Anonymiser
from fetalview.formats.export.excerpt import extract_excerpt
from fetalview.formats.marks.sidecars import check_not_source_files
from fetalview.formats.reading import translate_read_errors
from fetalview.formats.shared.export_plan import ExportPlan
from fetalview.formats.shared.mark_rows import MarkRow, build_mark_rows
from fetalview.formats.tables.writer import plan_csv_export
from fetalview.formats.wfdb.writer import plan_wfdb_export

EXPORT_FORMATS = {
    ".edf": "EDF+ (16 bits)",
    ".bdf": "BDF+ (24 bits)",
    ".hea": "WFDB record",
    ".csv": "CSV table",
}


def get_export_format(path: Path) -> str:
    """Return the key of `EXPORT_FORMATS` for `path`."""
    if (suffix := path.suffix.lower()) not in EXPORT_FORMATS:
        raise UsageError(
            f"{path}: the extension names no format to write; use {', '.join(EXPORT_FORMATS)}"
        )
    return suffix


def plan_export(
    recording: Recording,
    path: str | os.PathLike[str],
    *,
    start_s: float | None = None,
    stop_s: float | None = None,
    anonymise: bool = False,
    names: Iterable[str] = (),
    marks: Iterable[MarkRow] = (),
    progress: Progress = no_progress,
) -> ExportPlan:
    """Plan an export in one pass over the samples, without writing.

    `marks` are exported in addition to those of `recording`. `names` lists additional identifiers
    to redact if `anonymise` is set.
    """
    path = Path(path)
    planner = {".hea": plan_wfdb_export, ".csv": plan_csv_export}.get(
        get_export_format(path), plan_edf_export
    )
    check_not_source_files([path], recording)
    losses: list[str] = []
    file_name = recording.path.name if recording.path else None
    rows = [*build_mark_rows(recording.beats, recording.spans, file_name), *marks]
    export_recording, rows = extract_excerpt(recording, rows, start_s, stop_s, losses)
    if anonymise:
        anonymiser = Anonymiser(export_recording, names, sorted({row.rater for row in rows}))
        export_recording, rows = anonymiser.anonymise_recording(), anonymiser.anonymise_rows(rows)
    with translate_read_errors(path):
        plan = planner(export_recording, rows, path, progress)
    check_not_source_files([*plan.files, *plan.obsolete], recording)
    return replace(plan, losses=(*losses, *plan.losses))


def write_recording(
    recording: Recording,
    path: str | os.PathLike[str],
    *,
    start_s: float | None = None,
    stop_s: float | None = None,
    anonymise: bool = False,
    progress: Progress = no_progress,
) -> tuple[str, ...]:
    """Write the channels, beats and spans, and return the export losses."""
    plan = plan_export(
        recording,
        path,
        start_s=start_s,
        stop_s=stop_s,
        anonymise=anonymise,
        progress=scale_progress(progress, 0.0, 0.2),
    )
    plan.write(scale_progress(progress, 0.2, 1.0))
    return plan.losses
