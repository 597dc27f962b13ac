"""Reader for user-supplied tables of beats and spans, with or without a header."""

import math
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from fetalview.core import FetalviewError, Floats, Heart, Recording
from fetalview.core.marks import NORMAL
from fetalview.formats.shared import limits
from fetalview.formats.shared.mark_rows import (
    BEAT_TYPE_NAMES,
    MarkArray,
    MarkList,
    MarkRow,
    parse_beat_label,
    parse_heart,
)
from fetalview.formats.shared.options import DECIMAL_MARKS, MissingOptionError, ReadOptions
from fetalview.formats.tables import mark_times
from fetalview.formats.tables.mark_flags import read_flags
from fetalview.formats.tables.mark_frame import BEAT_TYPE_BY_LABEL, MarkFrame
from fetalview.formats.tables.names import INTERVAL_NAME_PATTERN, parse_time_unit
from fetalview.formats.tables.native_marks import read_native_table
from fetalview.formats.tables.table_file import TableFile, open_table
from fetalview.formats.tables.text import iter_blocks, resolve_encoding

# If one of these labels occurs, L, R and S are beat types, not left, right or stimulus.
_UNAMBIGUOUS_SYMBOLS = {"N", "V", *BEAT_TYPE_NAMES}


def read_mark_table(path: Path, recording: Recording | None, unit: str | None) -> MarkList:
    """Read a table of marks. `unit` is the time unit if the header declares none."""
    limits.check_limit(path, size_bytes := path.stat().st_size, limits.MAX_MARK_FILE_BYTES, "bytes")
    try:
        if size_bytes > 2 * limits.MAX_MARKS:
            line_count = sum(b.count("\n") for b in iter_blocks(path, resolve_encoding(path, None)))
            if line_count > limits.MAX_MARKS + limits.MAX_PREAMBLE_LINES:
                limits.check_limit(path, line_count, limits.MAX_MARKS, "rows of annotations")
        if (native_marks := read_native_table(path)) is not None:
            return native_marks
        return _parse_marks(open_table(path), recording, unit)
    except MissingOptionError as error:
        if error.field == "encoding":  # Mark files have no option for it.
            raise FetalviewError(f"{path}: {error.reason}; save it as UTF-8") from None
        if error.field != "decimal":
            raise
        reason = error.reason
    # Resolve an ambiguous 1,295 by requiring sorted onsets within the recording.
    end_s, valid_lists = 1.02 * recording.duration_s if recording else math.inf, {}
    for decimal in DECIMAL_MARKS:
        with suppress(FetalviewError):
            marks = _parse_marks(open_table(path, ReadOptions(decimal=decimal)), recording, unit)
            onsets_s = [row.onset_s for row in marks.rows]
            if onsets_s == sorted(onsets_s) and max(onsets_s, default=0.0) <= end_s:
                valid_lists[tuple(marks.rows)] = marks
    if len(valid_lists) != 1:
        raise FetalviewError(f"{path}: {reason}; save it with points and no thousands marks")
    return valid_lists.popitem()[1]


def _parse_marks(table: TableFile, recording: Recording | None, unit: str | None) -> MarkList:
    frame = MarkFrame(table, recording)
    names, fields = [column.name for column in frame.columns], frame.fields
    if not len(frame.data) and (fields or any(map(parse_beat_label, names))):
        return MarkList([])
    if "duration" not in fields and (flag_marks := read_flags(frame, unit)):
        return flag_marks
    onset_names = [names[fields["onset"]]] if "onset" in fields else names
    if any(map(INTERVAL_NAME_PATTERN.fullmatch, onset_names)):
        raise mark_times.build_rr_intervals_error(table.path)
    frame.drop_footer()
    onsets, has_unit = frame.parse_times("onset")
    if not (valid_mask := np.isfinite(onsets)).any():
        raise FetalviewError(
            f"{table.path}: has no column of annotation times; name one `time_s`, `onset_s` or "
            "`sample`"
        )
    if not valid_mask.all():
        frame.notes.append(f"{(~valid_mask).sum()} rows without a time were skipped")
        frame.data, onsets = frame.data[valid_mask], onsets[valid_mask]
    if "second" in fields:
        fields[_classify_second_column(frame, onsets)] = fields["second"]
    extent_field = next((field for field in ("duration", "stop") if field in fields), "")
    extents, extent_has_unit = frame.parse_times(extent_field)
    codes, entries = frame.factorize_texts()
    labels = {entry["label"] for entry in entries}
    if not extent_field and labels in ({"s"}, {"ms"}, {"sec"}):  # As in "0.356 s".
        unit, entries = parse_time_unit(labels.pop()), [e | {"label": ""} for e in entries]
    span_labels = {entries[code]["label"] for code in np.unique(codes[extents > 0])}
    beat_labels = _select_beat_labels(frame, labels, span_labels)
    marks = MarkArray(onsets, extents, frame.parse_times("confidence")[0], codes, [])

    def build_templates(beat_labels: set[str]) -> list[MarkRow]:
        heart = (parse_beat_label(onset_names[0].rstrip("s")) or (None,))[0]
        return [_build_template(e, beat_labels, bool(extent_field), heart) for e in entries]

    marks = replace(marks, templates=build_templates(beat_labels))
    is_unlabelled = not (extent_field or any(e["label"] or e["kind"] for e in entries))
    unit = "s" if has_unit else frame.get_declared_unit("onset") or unit or frame.default_unit
    unit = _resolve_unit(frame, marks, unit, is_unlabelled)
    onsets_s = np.round(onsets * frame.get_seconds_per_unit(unit), 9)
    durations_s = np.zeros(len(onsets))
    if extent_field:
        extent_unit = "s" if extent_has_unit else frame.get_declared_unit(extent_field) or unit
        durations_s = extents * frame.get_seconds_per_unit(extent_unit)
        durations_s = np.nan_to_num(np.round(durations_s - onsets_s * (extent_field == "stop"), 9))
    if (durations_s < 0).any():
        line = frame.data.index[durations_s.argmin()]
        raise FetalviewError(
            f"{table.path}: the event in line {line} ends before it starts; correct it"
        )
    if beat_labels and not (
        beat_labels & _UNAMBIGUOUS_SYMBOLS or mark_times.has_beat_spacing(onsets_s[marks.beat_mask])
    ):
        marks = replace(marks, templates=build_templates(set(filter(parse_beat_label, labels))))
    if frame.origin_s:
        onsets_s = np.round(onsets_s + frame.origin_s, 9)
    confidence = np.where(marks.beat_mask, marks.confidence, np.nan)
    marks = replace(marks, onsets_s=onsets_s, durations_s=durations_s, confidence=confidence)
    return MarkList(marks, tuple(frame.notes))


def _resolve_unit(frame: MarkFrame, marks: MarkArray, unit: str | None, is_unlabelled: bool) -> str:
    """Return the unit of the raw onsets in `marks`. Raise if they cannot be mark times."""
    path, onsets = frame.table.path, marks.onsets_s
    if is_unlabelled:
        mark_times.reject_non_times(path, onsets)
    if unit is None:
        series_indices = next((indices for *_, indices in marks.iter_series()), slice(0))
        unit = mark_times.infer_unit(
            path, onsets, onsets[series_indices], frame.fs_hz, frame.duration_s
        )
    if is_unlabelled:
        mark_times.reject_non_times(
            path, onsets, seconds_per_unit := frame.get_seconds_per_unit(unit)
        )
        if len(frame.columns) > len(frame.fields):
            mark_times.reject_sample_times(path, onsets * seconds_per_unit)
    if unit == "samples" and (onsets != np.rint(onsets)).mean() > 0.5:
        raise FetalviewError(f"{path}: its times are not sample numbers; name their unit")
    return unit


def _parse_beat(label: str) -> tuple[Heart | None, str] | None:
    """Return the (heart, type) that `label` may denote in a beat list, or None."""
    if len(label) > 1 and (heart := parse_heart(label)):
        return heart, NORMAL
    beat_type = BEAT_TYPE_BY_LABEL.get(label)
    return (None, beat_type) if beat_type else parse_beat_label(label)


def _select_beat_labels(frame: MarkFrame, labels: set[str], span_labels: set[str]) -> set[str]:
    """Return the labels that may denote beats. A letter or heart name may also be an event."""
    explicit_labels, symbols = set(filter(parse_beat_label, labels)), labels & {*BEAT_TYPE_BY_LABEL}
    if frame.has_event_columns or "stop" in frame.fields:
        return explicit_labels
    is_symbol_column = any(re.fullmatch("(?i)symbol", column.name) for column in frame.columns)
    has_symbols = symbols & _UNAMBIGUOUS_SYMBOLS or labels == {"R"} or is_symbol_column
    candidates = labels if has_symbols else labels - symbols
    return explicit_labels | set(filter(_parse_beat, candidates)) - span_labels


def _build_template(
    entry: dict[str, str], beat_labels: set[str], has_extent: bool, default_heart: Heart | None
) -> MarkRow:
    label, kind = entry["label"], entry["kind"]
    provenance = entry["rater"], entry["origin"], entry["created"]
    row = MarkRow(
        0.0, 0.0, label, entry["channel"] or None, entry["note"], False, None, *provenance
    )
    if kind == "beat" or (not kind and (label in beat_labels or not (label or has_extent))):
        heart, beat_type = _parse_beat(label) or (None, NORMAL)
        heart = parse_heart(entry["heart"]) or heart or default_heart
        return row._replace(label=beat_type, is_beat=True, heart=heart)
    return row


def _classify_second_column(frame: MarkFrame, onsets: Floats) -> str:
    """Classify an unnamed second numeric column as duration or stop; raise if ambiguous."""
    values = frame.parse_times("second")[0]
    if "label" in frame.fields and (values < onsets).any():
        return "duration"
    if "label" in frame.fields and len(onsets) > 2 and (values[:-1] <= onsets[1:]).all():
        return "stop"
    raise FetalviewError(
        f"{frame.table.path}: its second column of numbers could be a duration, an end or "
        "something else; add a header such as `onset_s,duration_s,label`"
    )
