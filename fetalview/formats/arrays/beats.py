"""Beats in a MAT or NumPy file: a vector of sample indices, times or flags."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from fetalview.core import FetalviewError, Floats, Heart, Recording
from fetalview.core.marks import NORMAL
from fetalview.formats.arrays.metadata import find_declared_rates, get_leaf_name
from fetalview.formats.arrays.variables import Variables, load_variables
from fetalview.formats.shared import limits
from fetalview.formats.shared.mark_rows import MarkList, MarkRow
from fetalview.formats.tables import mark_times
from fetalview.formats.tables.names import INTERVAL_NAME_PATTERN, parse_time_unit

_BEAT_NAME_PATTERN = re.compile(
    r"(?:ref_?|true_?)?(?P<heart>fo?etal|maternal|f|m)?_?(?:r_?)?(?:qrs|peaks?|beats?|locs)"
    r"(?:_?(?:pos|locs?|times?|ind|ref))?(?:_(?P<unit>s|sec|ms|samples?|idx|index))?",
    re.I,
)


def find_beat_variables(variables: Variables) -> list[str]:
    """Return the names of the vectors, or cell arrays of vectors, that are named as beats."""
    return [
        name
        for name, v in variables.items()
        if _BEAT_NAME_PATTERN.fullmatch(get_leaf_name(name)) and _extract_vectors(v)
    ]


def read_array_marks(path: Path, recording: Recording | None, unit: str | None) -> MarkList:
    """Read beats from the variables named as beats, or else from the file's only vector."""
    variables = load_variables(path)
    names = find_beat_variables(variables)
    if not names:
        names = [n for n, v in variables.items() if not isinstance(v, list) and v.size > 1]
        if len(names) != 1 or not _extract_vectors(variables[names[0]]):
            raise FetalviewError(
                f"{path}: holds no vector of beats; save their sample numbers as fqrs or mqrs"
            )
        if INTERVAL_NAME_PATTERN.fullmatch(get_leaf_name(names[0])):
            raise mark_times.build_rr_intervals_error(path)
    rates = find_declared_rates(variables)
    fs_hz = rates.pop() if len(rates) == 1 else None
    return MarkList(read_beat_rows(path, variables, names, fs_hz, recording, unit))


def read_beat_rows(
    path: Path,
    variables: Variables,
    names: list[str],
    fs_hz: float | None,
    recording: Recording | None,
    unit: str | None = None,
) -> list[MarkRow]:
    """Convert the variables `names` to beat rows.

    `fs_hz` is the rate declared in the file. The second vector of a fetal cell array is the second
    fetus.
    """
    rows: list[MarkRow] = []
    seen_hearts: set[Heart | None] = set()
    for name in names:
        match = _BEAT_NAME_PATTERN.fullmatch(get_leaf_name(name))
        heart_initial = ((match and match["heart"]) or "")[:1].lower()
        declared_unit = parse_time_unit(match["unit"]) if match and match["unit"] else unit
        for vector_index, vector in enumerate(_extract_vectors(variables[name])):
            heart = {"f": Heart.FETAL2 if vector_index else Heart.FETAL, "m": Heart.MATERNAL}.get(
                heart_initial
            )
            rater = (
                f"{get_leaf_name(name)} {vector_index + 1}".removesuffix(" 1")
                if heart in seen_hearts
                else ""
            )
            seen_hearts.add(heart)
            times_s = _convert_to_times_s(path, vector, declared_unit, fs_hz, recording).tolist()
            limits.check_mark_count(path, len(rows) + len(times_s))
            rows += [
                MarkRow(time_s, 0.0, NORMAL, None, "", True, heart, rater) for time_s in times_s
            ]
    return rows


def _extract_vectors(value: Any) -> list[Floats]:
    items = value if isinstance(value, list) else [value]
    if not all(isinstance(item, np.ndarray) and item.ndim <= 1 for item in items):
        return []
    return [np.atleast_1d(item).astype(np.float64) for item in items]


def _convert_to_times_s(
    path: Path,
    values: Floats,
    unit: str | None,
    declared_fs_hz: float | None,
    recording: Recording | None,
) -> Floats:
    if mark_times.is_flag_vector(values):
        rate_hz = declared_fs_hz or mark_times.infer_flag_rate_hz(path, len(values), recording)
        return mark_times.find_flag_onsets(values) / rate_hz
    if not len(values := values[np.abs(values) < 1e15]):
        return values
    limits.check_mark_count(path, len(values))
    mark_times.reject_non_times(path, values)
    fs_hz = declared_fs_hz or mark_times.get_max_rate_hz(recording)
    if unit is None and declared_fs_hz and (values == np.rint(values)).all():
        unit = "samples"
    duration_s = recording.duration_s if recording else math.inf
    unit = unit or mark_times.infer_unit(path, values, values, fs_hz, duration_s)
    seconds_per_unit = mark_times.get_seconds_per_unit(path, unit, fs_hz)
    mark_times.reject_non_times(path, values, seconds_per_unit)
    # MATLAB indices are 1-based.
    is_one_based = unit == "samples" and path.suffix.lower() == ".mat" and values.min() >= 1
    return np.round((values - bool(is_one_based)) * seconds_per_unit, 9)
