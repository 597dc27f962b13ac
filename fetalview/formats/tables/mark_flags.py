"""Tables with one row per sample and a flag column: 1 at a beat, otherwise 0."""

import re

import numpy as np

from fetalview.core import FetalviewError, Floats
from fetalview.core.marks import NORMAL
from fetalview.formats.shared.mark_rows import MarkList, MarkRow, parse_heart
from fetalview.formats.tables import cells, mark_times
from fetalview.formats.tables.mark_frame import MarkFrame
from fetalview.formats.tables.names import TIME_NAME_PATTERN, parse_time_unit

_BEAT_NAME_PATTERN = re.compile(
    r"(is_?|ecg_)?(?P<heart>fo?etal ?2?|maternal|f|m)?[ _]?(r[ _-]?)?(qrs|peaks?|beats?|flags?|r)?",
    re.I,
)


def read_flags(frame: MarkFrame, unit: str | None) -> MarkList | None:
    """Return the flagged beats, or None if the table is not a per-sample flag table."""

    def parse_flag(cell: str) -> float | None:
        digits = {"true": "1", "false": "0"}.get(cell.lower(), cell)
        return cells.parse_number(digits, frame.table.decimal)

    def read_column(index: int, row_count: int | None = None) -> Floats:
        """Return 0 or 1 per row, 0 for a missing value, or -1 for anything else."""
        values = cells.parse_column(frame.data[index].iloc[:row_count], parse_flag)
        return np.where((values == 0) | (values == 1), values, np.isnan(values) - 1.0)

    indices = range(len(frame.columns))
    flags = {i: read_column(i) for i in indices if (read_column(i, 200) < 0).sum() <= 1}
    flags = {
        i: values
        for i, values in flags.items()
        if mark_times.is_flag_vector(values.clip(0)) and np.mean(values < 0) < 0.02
        if values.any() or len(indices) == 1
    }
    if not flags or (times_s := _compute_row_times_s(frame, unit)) is None:
        return None
    matches = {i: _BEAT_NAME_PATTERN.fullmatch(frame.columns[i].name) for i in flags}
    hearts = {
        i: parse_heart(match["heart"] or "") if match else None
        for i, match in matches.items()
        if len(flags) == 1 or (match and match[0])
    }
    if not hearts or len(set(hearts.values())) < len(hearts):
        raise FetalviewError(
            f"{frame.table.path}: has several columns of flags, 0 or 1 for each sample; "
            "name those of the beats fetal and maternal, or remove the others"
        )
    rows = []
    for index, heart in hearts.items():
        frame.check_cells(index, flags[index] < 0, "is not 0 or 1")
        onsets_s = times_s[mark_times.find_flag_onsets(flags[index]).astype(int)].round(9).tolist()
        rows += [MarkRow(onset_s, 0.0, NORMAL, is_beat=True, heart=heart) for onset_s in onsets_s]
    return MarkList(sorted(rows, key=lambda row: row.onset_s))


def _compute_row_times_s(frame: MarkFrame, unit: str | None) -> Floats | None:
    """Return each row's time in seconds, or None if the rows are beats rather than samples."""
    path, row_count = frame.table.path, len(frame.data)
    for index, (name, declared_unit, _) in enumerate(frame.columns):
        times, is_time = frame.parse_numbers(index), TIME_NAME_PATTERN.fullmatch(name)
        steps = np.diff(times[:200].clip(-1e30, 1e30))
        if is_time and not (steps > 0).all():
            return None
        if not (steps > 0).all() or ((steps == 1).all() and not (is_time or declared_unit)):
            continue  # A signal, or row numbers.
        step = float(np.median(steps))
        column_unit = parse_time_unit(declared_unit) or parse_time_unit(name) or "s" * (step < 0.05)
        if not column_unit and step <= 20 and np.ptp(steps) < 0.5 * step and (unit or frame.fs_hz):
            matching_units = (
                u
                for u in ("ms", "samples")
                if abs(frame.get_seconds_per_unit(u) * step * row_count / frame.duration_s - 1)
                < 0.02
            )
            if not (column_unit := unit or next(matching_units, "")):
                raise FetalviewError(
                    f"{path}: has a flag for each sample, at times of no known unit; "
                    "name that column time_s, time_ms or sample"
                )
        if not column_unit or step * frame.get_seconds_per_unit(column_unit) > 0.05:
            return None
        frame.check_cells(index, ~(np.abs(times) < 1e15), "is not a time")
        return times * frame.get_seconds_per_unit(column_unit)
    return np.arange(row_count) / mark_times.infer_flag_rate_hz(path, row_count, frame.recording)
