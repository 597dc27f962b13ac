"""Mark file reading: tables, arrays, and EDF+, WFDB and BrainVision annotations."""

import math
import os
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from fetalview.core import FetalviewError, Heart, Recording, UsageError
from fetalview.formats.reading import (
    ARRAY_SUFFIXES,
    MNE_SUFFIXES,
    TABLE_SUFFIXES,
    is_edf_file,
    read_leading_bytes,
    translate_read_errors,
)
from fetalview.formats.shared.mark_rows import MarkArray, MarkList, split_series_by_channel
from fetalview.formats.shared.options import TIME_UNITS

MARK_FILE_FILTERS = (
    "CSV table (*.csv)",
    "BIDS events (*.tsv)",
    "EDF+ annotations (*.edf)",
    "WFDB annotations (*.fqrs *.mqrs *.qrs *.atr *.marks)",
)
_UNDATED_MNE_PATTERN = re.compile(rb"[\r\n]\W?1970-01-0|MNE-Annotations\s+# onset")
_HEART_BY_NAME = {
    "fetal": Heart.FETAL,
    "fqrs": Heart.FETAL,
    "maternal": Heart.MATERNAL,
    "mqrs": Heart.MATERNAL,
    "fetal2": Heart.FETAL2,
    "fqrsb": Heart.FETAL2,
}


def read_marks(
    path: str | os.PathLike[str], recording: Recording | None = None, unit: str | None = None
) -> MarkList:
    """Read marks, timed in seconds from the start of `recording`.

    `recording` also supplies the rate for sample indices. `unit` is the time unit of a table whose
    header declares none.
    """
    path = Path(path)
    if unit is not None and unit not in TIME_UNITS:
        raise UsageError(f"{unit!r} is not a unit for annotations; use s, ms or samples")
    with translate_read_errors(path):
        rows, warnings = _read_mark_file(path, recording, unit)
    marks = MarkArray.from_rows(split_series_by_channel(rows))
    name_parts = reversed(re.split(r"[._]", path.name.lower())[1:][-2:])
    if heart := next((_HEART_BY_NAME[part] for part in name_parts if part in _HEART_BY_NAME), None):
        templates = [
            t._replace(heart=t.heart or heart) if t.is_beat else t for t in marks.templates
        ]
        marks = replace(marks, templates=templates)
    unique_mask = ~marks.beat_mask
    for *_, indices in marks.iter_series():
        unique_mask[indices] = True
    if repeat_count := len(marks) - unique_mask.sum():
        marks = marks.take(unique_mask)
        warnings += (
            f"{repeat_count} beats in {path.name} have duplicate times, and are counted once",
        )
    duration_s = recording.duration_s if recording and recording.channels else math.inf
    if outside_count := ((marks.onsets_s < 0) | (marks.onsets_s > duration_s)).sum():
        warnings += (
            f"{outside_count} of the {len(marks)} annotations in {path.name} lie outside the "
            "recording",
        )
    return MarkList(marks, warnings)


def _read_mark_file(path: Path, recording: Recording | None, unit: str | None) -> MarkList:
    from fetalview.formats.tables.marks import read_mark_table
    from fetalview.formats.tables.text import is_table_content
    from fetalview.formats.wfdb.annotations import is_annotation_file, read_annotations

    leading_bytes = read_leading_bytes(path)
    if is_edf_file(path, leading_bytes):
        return _read_aligned_edf_marks(path, recording)
    if path.suffix.lower() in ARRAY_SUFFIXES:
        from fetalview.formats.arrays.beats import read_array_marks

        return read_array_marks(path, recording, unit)
    if path.suffix.lower() == ".vmrk" and (fs_hz := _find_frame_rate_hz(path, recording)):
        from fetalview.formats.instruments.mne_files import read_brainvision_marks

        return read_brainvision_marks(path, fs_hz)
    if path.name.lower().endswith((".hea", ".acq", ".vmrk", *MNE_SUFFIXES)):
        raise FetalviewError(
            f"{path}: is a recording, not an annotation file; choose the annotation file"
        )
    is_text = is_table_content(leading_bytes)
    if (is_text or path.suffix.lower() in TABLE_SUFFIXES) and not is_annotation_file(path):
        table_marks = read_mark_table(path, recording, unit)
        return _remove_crop_offset(path, table_marks, recording, leading_bytes)
    if (mark_list := read_annotations(path, _find_frame_rate_hz(path, recording), None)) is None:
        raise FetalviewError(
            f"{path}: its times are sample numbers without a sampling rate; open its recording "
            "first"
        )
    return mark_list


def _remove_crop_offset(
    path: Path, mark_list: MarkList, recording: Recording | None, leading_bytes: bytes
) -> MarkList:
    """Align undated MNE annotations, whose onsets include a cropped FIF's first sample time."""
    fif_path = recording and recording.path
    is_undated = _UNDATED_MNE_PATTERN.search(leading_bytes.replace(b"\0", b""))
    if not (is_undated and fif_path and fif_path.name.lower().endswith((".fif", ".fif.gz"))):
        return mark_list
    from fetalview.formats.instruments.mne_files import read_first_sample_s

    marks, offset_s = MarkArray.from_rows(mark_list.rows), read_first_sample_s(fif_path)
    # Annotations that were created without a Raw count from the first sample.
    if not offset_s or (marks.onsets_s < offset_s - 1e-6).any():
        return mark_list
    note = (
        f"the first sample of {fif_path.name} has the offset {offset_s:g} s (first_samp), which "
        f"MNE includes in onsets; it was subtracted from those in {path.name}"
    )
    marks = replace(marks, onsets_s=(marks.onsets_s - offset_s).round(9).clip(0))
    return MarkList(marks, (*mark_list.warnings, note))


def _find_frame_rate_hz(path: Path, recording: Recording | None) -> float | None:
    """Return the record's frame rate, the time base of WFDB annotations that declare none."""
    from fetalview.formats.wfdb.header import read_wfdb_header

    for header_path in (path.with_suffix(".hea"), recording and recording.path):
        if header_path and header_path.suffix.lower() == ".hea":
            with suppress(OSError, FetalviewError):
                return read_wfdb_header(header_path).frame_hz
    return max((c.fs_hz for c in recording.channels), default=None) if recording else None


def _read_aligned_edf_marks(path: Path, recording: Recording | None) -> MarkList:
    from fetalview.formats.edf.reader import read_edf_marks

    (rows, warnings), start = read_edf_marks(path)
    if not (recording and recording.start and start and rows):
        return MarkList(rows, warnings)
    shift_s = (start - recording.start.replace(tzinfo=None)).total_seconds()
    if not shift_s:
        return MarkList(rows, warnings)
    if not any(0 <= row.onset_s + shift_s <= recording.duration_s for row in rows):
        note = (
            f"{path.name} starts at {start}, far from the recording's start; its annotations "
            "were not shifted"
        )
        return MarkList(rows, (*warnings, note))
    note = (
        f"{path.name} starts {shift_s:+g} s from the recording; its annotations were shifted "
        "by that offset"
    )
    shifted_rows = [row._replace(onset_s=round(row.onset_s + shift_s, 9)) for row in rows]
    return MarkList(shifted_rows, (*warnings, note))
