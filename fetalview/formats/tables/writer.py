"""CSV signal writer: `time_s`, then `label [unit]` columns, with missing samples empty."""

import hashlib
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fetalview.core import Floats, Progress, Recording, intervals
from fetalview.formats.shared.csv_writer import write_rows
from fetalview.formats.shared.export_plan import ExportPlan
from fetalview.formats.shared.mark_rows import MarkRow
from fetalview.formats.shared.role_inference import infer_roles_from_labels
from fetalview.formats.shared.staging import build_verification_error
from fetalview.formats.tables.mark_writer import write_mark_table

_BLOCK_VALUES = 200_000
_MAX_CACHED_CELLS = 1_000_000


def plan_csv_export(
    recording: Recording, rows: Sequence[MarkRow], path: Path, progress: Progress
) -> ExportPlan:
    """Plan a CSV export. Marks are written to the sidecar NAME.marks.csv."""
    channels, losses = recording.channels, list[str]()
    fs_hz = max(channel.fs_hz for channel in channels)
    for channel in channels:
        ratio = fs_hz / channel.fs_hz
        if abs(ratio - round(ratio)) * channel.n_samples > 0.5:
            losses.append(
                f"the rate of {channel.label} does not divide {fs_hz:g} Hz: its samples move "
                f"to the nearest row, by up to {500 / fs_hz:.2g} ms"
            )
    inferred_roles, _ = infer_roles_from_labels(
        [c.label for c in channels], [c.unit for c in channels]
    )
    unsupported_fields = {
        "the start time": recording.start_time is not None,
        "the header text": any(recording.header.values()),
        "the passbands": any(c.highpass_hz or c.lowpass_hz for c in channels),
        "the note that ECG was removed": any(c.ecg_removed_by for c in channels),
        "the transducers and notch filters": any(c.notch_hz or c.transducer for c in channels),
        "roles that the labels do not show": inferred_roles != [c.role for c in channels],
        "the note that it is simulated": recording.simulated,
    }
    if dropped_fields := [name for name, is_present in unsupported_fields.items() if is_present]:
        losses.append(f"CSV cannot store {', '.join(dropped_fields)}")
    marks_path = path.with_suffix(".marks.csv")
    if rows:
        losses.append(
            f"the {len(rows)} annotations go to {marks_path.name}; keep the two files together"
        )

    def write_files(directory: Path, progress: Progress) -> None:
        staged_path = directory / path.name
        write_rows(staged_path, ["time_s", *(f"{c.label} [{c.unit}]" for c in channels)], ())
        digest = hashlib.sha256(staged_path.read_bytes())
        with staged_path.open("ab") as file:
            for block in _iter_csv_blocks(recording, fs_hz, progress):
                digest.update(block)
                file.write(block)
        with staged_path.open("rb") as staged_file:
            if hashlib.file_digest(staged_file, "sha256").digest() != digest.digest():
                raise build_verification_error(path, "the table")
        if rows:
            write_mark_table(directory / marks_path.name, rows)

    files, obsolete_paths = ([path, marks_path], []) if rows else ([path], [marks_path])
    return ExportPlan(files, tuple(losses), write_files, obsolete_paths)


def _iter_csv_blocks(recording: Recording, fs_hz: float, progress: Progress) -> Iterator[bytes]:
    """Yield encoded blocks of rows. Rows in gaps are omitted, so the time column shows gaps."""
    channels = recording.channels
    n_rows = max(round((c.n_samples - 1) * fs_hz / c.fs_hz) + 1 for c in channels)
    decimals = next(
        (n for n in range(9) if abs(math.remainder(10**n / fs_hz, 1)) < 1e-9 < 10**n / fs_hz), 9
    )
    time_formats = [b"%d", *[b".%%0%dd" % decimals] * bool(decimals)]
    formatters = [
        _CellFormatter(cell_format, _MAX_CACHED_CELLS // len(channels))
        for cell_format in (*time_formats, *[b",%.12g"] * len(channels))
    ]
    gaps = [(start - 0.5 / fs_hz, stop - 0.5 / fs_hz) for start, stop in recording.gaps]
    rows_per_block = max(_BLOCK_VALUES // len(channels), 1)
    for first_row in range(0, n_rows, rows_per_block):
        progress(first_row / n_rows)
        row_indices = np.arange(first_row, min(first_row + rows_per_block, n_rows))
        table = np.full((len(row_indices), len(channels) + 1), np.nan)
        for column, channel in enumerate(channels, 1):
            ratio = fs_hz / channel.fs_hz
            start = max(int(first_row / ratio) - 1, 0)
            values = channel.read(start, int(row_indices[-1] / ratio) + 2)
            row_offsets = (
                np.rint((start + np.arange(len(values))) * ratio).astype(np.int64) - first_row
            )
            valid_mask = (row_offsets >= 0) & (row_offsets < len(row_indices)) & np.isfinite(values)
            table[row_offsets[valid_mask], column] = values[valid_mask]
        empty_mask = np.isnan(table).all(axis=1) & (row_indices > 1) & (row_indices < n_rows - 1)
        table[:, 0] = row_indices / fs_hz
        table = table[~(empty_mask & intervals.flag_contained_times(gaps, table[:, 0]))]
        seconds, fractions = np.divmod(np.rint(table[:, 0] * 10**decimals), 10**decimals)
        columns = [seconds, *[fractions] * bool(decimals), *table.T[1:]]
        cells = [f.format_column(column) for f, column in zip(formatters, columns, strict=True)]
        lines = np.rec.fromarrays([*cells, np.full(len(table), b"\n")])
        yield lines.tobytes().translate(None, b"\0")


class _CellFormatter:
    """Formats each distinct value of a column once, since quantised samples repeat."""

    def __init__(self, cell_format: bytes, max_cached_count: int) -> None:
        self._cell_format, self._max_cached_count = cell_format, max_cached_count
        # Sorted bit patterns, which distinguish -0.0 and include NaN, and the text of each.
        self._keys, self._cells = np.empty(0, np.int64), np.empty(0, np.bytes_)

    def format_column(self, values: Floats) -> NDArray[np.bytes_]:
        """Return NUL-padded cells."""
        if len(self._keys) > self._max_cached_count:
            self._keys, self._cells = self._keys[:0], self._cells[:0]
        keys, indices = np.unique(values.view(np.int64), return_inverse=True)
        positions = self._keys.searchsorted(keys)
        is_new = positions == self._keys.searchsorted(keys, "right")
        new_values = tuple(keys[is_new].view(np.float64).tolist())
        text = (self._cell_format + b" ") * len(new_values) % new_values
        new_cells = np.array(text.replace(b"nan", b"").split(), np.bytes_)
        cells = self._cells.astype(np.result_type(self._cells, new_cells), copy=False)
        self._cells = np.insert(cells, positions[is_new], new_cells)
        self._keys = np.insert(self._keys, positions[is_new], keys[is_new])
        return self._cells.take(self._keys.searchsorted(keys)).take(indices)
