"""Selection of the sample arrays in MAT and NumPy files, and conversion to a recording."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from fetalview.core import FetalviewError, Floats, Recording, Role
from fetalview.core.paths import find_sibling_file
from fetalview.formats.arrays import metadata
from fetalview.formats.arrays.beats import find_beat_variables, read_beat_rows
from fetalview.formats.arrays.labchart import is_labchart, read_labchart
from fetalview.formats.arrays.metadata import get_leaf_name
from fetalview.formats.arrays.physionet_info import read_info_matrix
from fetalview.formats.arrays.variables import Variables, load_variables
from fetalview.formats.shared import limits
from fetalview.formats.shared.mark_rows import MarkRow, split_mark_rows
from fetalview.formats.shared.options import MarksOnlyError, MissingOptionError, ReadOptions
from fetalview.formats.tables.columns import Column
from fetalview.formats.tables.matrix import Matrix, fingerprint_columns, infer_column_role
from fetalview.formats.tables.matrix_recording import from_matrix
from fetalview.formats.tables.names import TIME_NAME_PATTERN

_MARK_NAME_PATTERN = re.compile(r".*(qrs|peak|beat|annot|event|latency).*", re.I)
_MIN_SAMPLE_COUNT = 16


def read_array_file(path: Path, options: ReadOptions) -> Recording:
    """Read a MAT or NumPy file, including any beat variables stored with the samples."""
    variables = load_variables(path)
    if is_labchart(variables):
        return read_labchart(path, variables, options)
    recording = from_matrix(path, build_array_matrix(path, variables, options), options)
    if _find_info_file(path, variables):
        # Fingerprint the stored samples, so that the `.info` sidecar does not affect it.
        raw_samples = np.atleast_2d(variables["val"])
        return replace(
            recording, fingerprint=fingerprint_columns(list(_to_channel_rows(raw_samples, 0)))
        )
    rows, notes = list[MarkRow](), list(recording.warnings)
    for name in find_beat_variables(variables):
        try:
            variable_rows = read_beat_rows(
                path, variables, [name], recording.channels[0].fs_hz, recording
            )
        except FetalviewError:
            variable_rows = []
        if not variable_rows or not all(
            0 <= row.onset_s <= recording.duration_s for row in variable_rows
        ):
            notes.append(f"{name} contains no beats of this recording, and was skipped")
        elif {row.heart for row in variable_rows} & {row.heart for row in rows}:
            rows += [row._replace(rater=name) for row in variable_rows]
        else:
            rows += variable_rows
    return replace(recording, beats=split_mark_rows(rows, path.name)[0], warnings=tuple(notes))


def build_array_matrix(path: Path, variables: Variables, options: ReadOptions) -> Matrix:
    """Return the channels of the selected arrays, with metadata from the other variables."""
    if info_path := _find_info_file(path, variables):
        return read_info_matrix(info_path, variables["val"])
    signals = {
        name: channel_rows
        for name, value in variables.items()
        if len(channel_rows := _to_channel_rows(value))
    }
    time_arrays = {
        n: signals.pop(n)
        for n in list(signals)
        if TIME_NAME_PATTERN.fullmatch(get_leaf_name(n)) and len(signals[n]) == 1
    }
    if (
        not options.variable
        and (beat_names := find_beat_variables(variables))
        and set(signals) <= set(beat_names)
    ):
        raise MarksOnlyError.from_path(path)
    selected_names = _select_arrays(path, signals, options.variable)
    limits.check_channel_count(path, sum(len(signals[name]) for name in selected_names))
    rows = [row for name in selected_names for row in signals[name]]
    array_names = [name for name in selected_names for _ in signals[name]]
    columns, unit, used_names = metadata.describe_channels(
        variables, array_names, list(set(signals) - set(selected_names))
    )
    role = (
        None if columns[0].name else infer_column_role(Column(get_leaf_name(selected_names[0]), ""))
    )
    notes = []
    if len(rows) > 1 and isinstance(variables[selected_names[0]], list):
        notes.append(
            f"the {len(rows)} cells of {selected_names[0]} are shown as channels, "
            "though they may not be simultaneous"
        )
    rates = metadata.find_declared_rates(variables, selected_names[0])
    if len(rates) > 1 and not options.fs_hz:
        rates_text = " and ".join(f"{rate:g}" for rate in sorted(rates))
        raise MissingOptionError(
            path, f"the file gives several rates, {rates_text} Hz", "fs_hz", "--fs HZ"
        )
    for name, (row,) in time_arrays.items():
        if len(row) == len(rows[0]):
            time_column = Column(get_leaf_name(name), metadata.find_declared_time_unit(variables))
            columns, rows = [time_column, *columns], [row, *rows]
            break
    comments = [
        f"{name}: {text}"
        for name, texts in metadata.select_text_variables(variables).items()
        if name not in used_names
        for text in texts[:32]
    ]
    # The name "ecg" is ambiguous between abdominal and chest leads.
    role = None if role in (Role.OTHER, Role.THORACIC, Role.FETAL_ECG) else role
    fs_hz = rates.pop() if len(rates) == 1 else None
    return Matrix(columns, rows, fs_hz, comments=comments, notes=notes, role=role, unit=unit)


def _find_info_file(path: Path, variables: Variables) -> Path | None:
    info_path = find_sibling_file(path, ".info")
    return (
        info_path if isinstance(variables.get("val"), np.ndarray) and info_path.is_file() else None
    )


def _to_channel_rows(value: object, min_sample_count: int = _MIN_SAMPLE_COUNT) -> Floats:
    """Return a (channel, time) array, empty if `value` is not a signal.

    The longer axis is time.
    """
    no_rows = np.empty((0, 0))
    if isinstance(value, list) and (isinstance(value[0], str) or len({v.shape for v in value}) > 1):
        return no_rows
    array = np.atleast_2d(np.squeeze(np.asarray(value, dtype=np.float64)))
    if array.ndim > 2 or max(array.shape) < min_sample_count or not array.size:
        return no_rows
    rows = array.T if len(array) > array.shape[1] else array
    return np.where(np.isinf(rows), np.nan, rows) if np.isinf(rows).any() else rows


def _select_arrays(path: Path, signals: dict[str, Floats], requested_name: str | None) -> list[str]:
    if requested_name in signals:
        return [str(requested_name)]
    if not signals:
        raise FetalviewError(
            f"{path}: holds no array of samples; save them as one array of channels by time"
        )
    names = [name for name in signals if not _MARK_NAME_PATTERN.fullmatch(name)] or list(signals)
    # fecgsyn also stores the components of its mixture.
    names = [name for name in names if get_leaf_name(name) == "mixture"] or names
    # Vectors of equal length are the channels of one recording.
    shapes = {signals[name].shape for name in names}
    if not requested_name and (len(names) == 1 or (len(shapes) == 1 and shapes.pop()[0] == 1)):
        return names
    names_text = ", ".join(list(signals)[:12])
    reason = (
        f"has no array {requested_name!r}, only {names_text}"
        if requested_name
        else f"holds several arrays: {names_text}"
    )
    raise MissingOptionError(
        path, f"the file {reason}", "variable", "--variable NAME", tuple(signals)
    )
