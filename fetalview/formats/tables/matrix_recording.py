"""Conversion of a `Matrix` to a `Recording`: channel selection and gap detection."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from fetalview.core import Floats, Recording, Stretch
from fetalview.formats.shared import export_metadata, limits
from fetalview.formats.shared.assembly import ScaledSource, Signal, assemble_recording
from fetalview.formats.shared.mark_rows import split_mark_rows
from fetalview.formats.shared.options import (
    NO_TIME_COLUMN,
    MarksOnlyError,
    MissingOptionError,
    ReadOptions,
)
from fetalview.formats.shared.role_inference import LEAD_TYPE
from fetalview.formats.tables import time_columns
from fetalview.formats.tables.columns import Column
from fetalview.formats.tables.grid import TimeGrid
from fetalview.formats.tables.matrix import Matrix, fingerprint_columns
from fetalview.formats.tables.preamble import UNUSED_TYPE
from fetalview.formats.tables.time_axis import find_time_column, resolve_time_axis


@dataclass(frozen=True)
class _SparseSource:
    """Sample source with values at `sample_indices` and NaN elsewhere."""

    sample_indices: NDArray[np.int64]
    samples: Floats
    factor: float

    def __len__(self) -> int:
        return int(self.sample_indices[-1]) + 1

    def read(self, start: int, stop: int) -> Floats:
        first_row, stop_row = np.searchsorted(self.sample_indices, (start, stop))
        values = np.full(stop - start, np.nan)
        stored_values = ScaledSource(self.samples, self.factor).read(first_row, stop_row)
        values[self.sample_indices[first_row:stop_row] - start] = stored_values
        return values


def from_matrix(file: object, matrix: Matrix, options: ReadOptions) -> Recording:
    """Build a recording from `matrix` and apply `options`."""
    notes = list(matrix.notes)
    time_index = find_time_column(file, matrix, options)
    channel_indices = select_channel_columns(file, matrix, time_index, options)
    if not channel_indices:
        raise MarksOnlyError.from_path(file)
    grid, fs_hz, start = resolve_time_axis(file, matrix, time_index, options, notes)
    if grid is None and matrix.empty_row_count:
        notes.append(
            f"{matrix.empty_row_count} empty rows were skipped; if they stand for lost samples, "
            "write NaN in them"
        )
    gaps = _find_gaps(file, grid, fs_hz, notes, matrix.sample_indices is None) if grid else ()
    signals = []
    for i in channel_indices:
        column = matrix.columns[i]
        if options.leads and column.kind in ("", UNUSED_TYPE):
            column = column._replace(kind=LEAD_TYPE)
        signals.append(
            replace(_build_signal(column, matrix.values[i], grid, fs_hz), role=matrix.role)
        )
    marks = []
    for row in matrix.row_marks:
        sample_index = grid.sample_indices[int(row.onset_s)] if grid else row.onset_s
        marks.append(row._replace(onset_s=float(sample_index) / fs_hz))
    spans = split_mark_rows(marks, "")[1]
    return assemble_recording(
        file,
        signals,
        replace(options, unit=matrix.unit or options.unit),
        notes,
        fingerprint=_fingerprint_matrix(matrix, time_index, options),
        start=start,
        gaps=gaps,
        spans=spans,
        header={"comments": "\n".join(matrix.comments)} if matrix.comments else {},
        simulated=export_metadata.SIMULATED_MARKER in matrix.comments,
    )


def _fingerprint_matrix(matrix: Matrix, time_index: int | None, options: ReadOptions) -> str:
    """Fingerprint all columns except time and row numbers.

    Stored marks are keyed by the fingerprint, so it must not depend on the channel selection.
    """
    has_clock = matrix.times_s is not None and not options.time_column
    return fingerprint_columns(
        [
            values
            for i, (column, values) in enumerate(zip(matrix.columns, matrix.values, strict=True))
            if (i != time_index or has_clock or time_columns.has_wraparound(values))
            and (options.time_column or not time_columns.is_row_index(column, values))
        ]
    )


def _build_signal(column: Column, samples: Floats, grid: TimeGrid | None, fs_hz: float) -> Signal:
    name, unit, kind = column
    if grid is None:
        return Signal.from_samples(name, unit, fs_hz, samples, kind=kind)
    sample_indices, finite_mask = grid.sample_indices, np.isfinite(samples)
    if 3 <= finite_mask.sum() <= (len(samples) + 1) / 2:  # A slower channel fills every n-th row.
        step = int(np.gcd.reduce(sample_indices[finite_mask]))
        row_indices = np.flatnonzero(sample_indices % step == 0)
        samples, sample_indices = samples[row_indices], sample_indices[row_indices] // step
        fs_hz /= step
    if sample_indices[-1] + 1 == len(sample_indices):
        return Signal.from_samples(name, unit, fs_hz, samples, kind=kind)
    return Signal(name, unit, fs_hz, partial(_SparseSource, sample_indices, samples), kind=kind)


def select_channel_columns(
    file: object, matrix: Matrix, time_index: int | None, options: ReadOptions
) -> list[int]:
    """Return the indices of the columns that become channels."""
    column_numbers = matrix.column_numbers or range(1, len(matrix.columns) + 1)
    if options.leads:
        index_by_name = {str(number): i for i, number in enumerate(column_numbers)}
        index_by_name |= {
            column.name: i for i, column in enumerate(matrix.columns) if not column.name.isdecimal()
        }
        if unknown_leads := [lead for lead in options.leads if lead not in index_by_name]:
            reason = f"there is no column of numbers {unknown_leads[0]!r}"
            raise MissingOptionError(file, reason, "leads", "--leads with names or numbers")
        return sorted({index_by_name[lead] for lead in options.leads} - {time_index})

    def is_signal(index: int) -> bool:
        column, values = matrix.columns[index], matrix.values[index]
        if column.kind == UNUSED_TYPE or index in matrix.counter_indices:
            return False
        if options.time_column == NO_TIME_COLUMN and not index:  # It only resembles a time column.
            return True
        return not (
            time_columns.is_row_index(column, values) or time_columns.is_timestamp(column, values)
        )

    return [i for i in range(len(matrix.columns)) if i != time_index and is_signal(i)]


def _find_gaps(
    file: object, grid: TimeGrid, fs_hz: float, notes: list[str], should_warn: bool
) -> tuple[Stretch, ...]:
    sample_indices = grid.sample_indices
    missing_count = int(sample_indices[-1]) + 1 - len(sample_indices)
    limits.check_gap_length(file, missing_count)
    gap_rows = np.flatnonzero(np.diff(sample_indices) > 1)
    gaps = tuple(
        (float(sample_indices[i] + 1) / fs_hz, float(sample_indices[i + 1]) / fs_hz)
        for i in gap_rows
    )
    if gaps and should_warn:
        notes.append(
            f"{missing_count} rows are missing from the time column, first at {gaps[0][0]:g} s; "
            f"they are kept as {'a gap' if len(gaps) == 1 else f'{len(gaps)} gaps'}"
        )
    return gaps
