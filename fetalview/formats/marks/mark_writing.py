"""Writing marks as CSV, BIDS events, EDF+ annotations or WFDB annotation files."""

import os
from collections.abc import Sequence
from pathlib import Path

from fetalview.core import Recording, UsageError
from fetalview.formats.edf.writer import plan_edf_marks_export
from fetalview.formats.marks.sidecars import check_not_source_files
from fetalview.formats.reading import ARRAY_SUFFIXES, EDF_SUFFIXES, MNE_SUFFIXES
from fetalview.formats.shared.export_plan import ExportPlan
from fetalview.formats.shared.mark_rows import MarkRow
from fetalview.formats.shared.staging import Stage, stage_files
from fetalview.formats.tables.mark_writer import list_bids_losses, write_mark_table
from fetalview.formats.wfdb.writer import plan_wfdb_marks_export

_RECORDING_SUFFIXES = (*ARRAY_SUFFIXES, *MNE_SUFFIXES, ".hea", ".dat", ".acq", ".vmrk")
_DOCUMENT_SUFFIXES = (".txt", ".json", ".xlsx", ".xls", ".pdf")


def list_mark_losses(
    rows: Sequence[MarkRow], path: str | os.PathLike[str], recording: Recording
) -> tuple[str, ...]:
    """Return the losses that `write_marks` would report, without writing."""
    return _plan_marks_export(rows, Path(path), recording).losses


def write_marks(
    rows: Sequence[MarkRow],
    path: str | os.PathLike[str],
    recording: Recording,
    stage: Stage = stage_files,
) -> tuple[str, ...]:
    """Write `rows` and return the losses.

    The extension selects the format: .csv, .tsv (BIDS), .edf or .bdf, and otherwise WFDB.
    """
    plan = _plan_marks_export(rows, Path(path), recording)
    plan.write(stage=stage)
    return plan.losses


def _plan_marks_export(rows: Sequence[MarkRow], path: Path, recording: Recording) -> ExportPlan:
    suffix = path.suffix.lower()
    if suffix in ("", *_RECORDING_SUFFIXES, *_DOCUMENT_SUFFIXES):
        raise UsageError(
            f"{path}: the extension names no format for annotations; use .csv, .tsv, .edf, or "
            "for WFDB one such as .fqrs or .atr"
        )
    check_not_source_files([path], recording)
    if suffix in EDF_SUFFIXES:
        return plan_edf_marks_export(rows, path, recording)
    if suffix not in (".csv", ".tsv"):
        return plan_wfdb_marks_export(rows, path, recording)
    losses = list_bids_losses(rows) if suffix == ".tsv" else ()
    return ExportPlan(
        [path], losses, lambda directory, _: write_mark_table(directory / path.name, rows)
    )
