"""Sample times of a matrix, from its time column, sample counter or declared rate."""

import math
from datetime import datetime, timedelta

import numpy as np

from fetalview.core import Floats, Role
from fetalview.formats.shared.options import (
    NO_TIME_COLUMN,
    TIME_UNITS,
    AmbiguousTableError,
    MissingOptionError,
    ReadOptions,
    build_missing_rate_error,
)
from fetalview.formats.tables.clock import parse_spreadsheet_date
from fetalview.formats.tables.grid import TimeGrid, fit_grid
from fetalview.formats.tables.matrix import Matrix, infer_column_role
from fetalview.formats.tables.names import TIME_NAME_PATTERN, parse_time_unit
from fetalview.formats.tables.time_columns import (
    has_time_name,
    is_mostly_increasing,
    is_timestamp,
    unwrap_counter,
)

# A smaller step must be in seconds: in milliseconds it would imply over 20 kHz.
_MAX_UNAMBIGUOUS_STEP = 0.05
_MIN_STEP_S = 2e-5
# Bursty timestamps fit a much finer grid than the samples, with most positions missing.
_BURST_MISSING_FRACTION = 0.5
_SPACING_NOTE = "rows are taken as evenly spaced, so any that are missing shift the rest"
_UNIX_TIME_RANGE_S = (1e9, 4e9)


def find_time_column(file: object, matrix: Matrix, options: ReadOptions) -> int | None:
    """Return the index of the numeric time or counter column, or None."""
    names = [column.name for column in matrix.columns]
    if options.time_column == NO_TIME_COLUMN:
        return None
    if name := options.time_column:
        if name in names or (name.isdecimal() and 1 <= int(name) <= len(names)):
            return names.index(name) if name in names else int(name) - 1
        reason = f"there is no column of numbers {name!r}"
        raise MissingOptionError(
            file, reason, "time_column", "--time-column with a name or a number"
        )
    clocks: dict[int | None, Floats] = {} if matrix.times_s is None else {None: matrix.times_s}
    clocks |= {i: matrix.values[i] for i, c in enumerate(matrix.columns) if has_time_name(c)}
    counter_index, first_index = next(iter(matrix.counter_indices), None), next(iter(clocks), None)
    if not clocks and counter_index is None:
        values = matrix.values[0]
        is_time = (
            is_mostly_increasing(values) and infer_column_role(matrix.columns[0]) is Role.OTHER
        )
        return 0 if is_time and (len(names) > 1 or np.ptp(np.diff(values)) > 0) else None
    if not clocks or (len(clocks) == 1 and counter_index is None):
        return first_index if clocks else counter_index
    # The host timestamps samples on arrival, in bursts; the device's counter is uniform.
    errors = {index: _compute_irregularity(times) for index, times in clocks.items()}
    best_index, has_rate = min(clocks, key=errors.__getitem__), matrix.fs_hz or options.fs_hz
    if counter_index is not None and has_rate and errors[best_index] > _BURST_MISSING_FRACTION:
        return counter_index
    return best_index if 10 * errors[best_index] + 1e-9 < errors[first_index] else first_index


def _compute_irregularity(times: Floats) -> float:
    grid = fit_grid(times) if (np.abs(times) < 1e30).all() else None
    return grid.relative_error + _compute_missing_fraction(grid) if grid else math.inf


def _compute_missing_fraction(grid: TimeGrid) -> float:
    return 1 - len(grid.sample_indices) / (int(grid.sample_indices[-1]) + 1)


def resolve_time_axis(
    file: object, matrix: Matrix, time_index: int | None, options: ReadOptions, notes: list[str]
) -> tuple[TimeGrid | None, float, datetime | None]:
    """Return (sample grid or None, sampling rate in Hz, start time or None)."""
    fs_hz, start, clock_s, grid = matrix.fs_hz or options.fs_hz, matrix.start, matrix.times_s, None
    times = clock_s if time_index is None else matrix.values[time_index]
    if matrix.sample_indices is not None:
        grid = TimeGrid(matrix.sample_indices, 1.0, 0.0)
    elif times is None or options.time_column == NO_TIME_COLUMN:
        pass
    elif time_index in matrix.counter_indices:
        if (indices := unwrap_counter(times)) is not None and (np.diff(indices) > 0).all():
            grid = TimeGrid(indices.astype(np.int64), 1.0, 0.0)
        else:
            notes.append(f"the sample counter repeats or jumps, and was not used: {_SPACING_NOTE}")
        pairs = zip(matrix.columns, matrix.values, strict=True)
        starts = (_parse_unix_time(values[0]) for c, values in pairs if is_timestamp(c, values))
        start = start or next(filter(None, starts), None)
    elif grid := _fit_time_grid(file, times, matrix, fs_hz, notes):
        unit = _resolve_time_unit(file, matrix, time_index, grid.step, options)
        if seconds_per_unit := TIME_UNITS[unit]:
            rate_hz, tolerance = grid.compute_rate_hz(seconds_per_unit), 2 * grid.relative_error
            is_sparse = _compute_missing_fraction(grid) > _BURST_MISSING_FRACTION
            if fs_hz and rate_hz > 2 * fs_hz and is_sparse:
                notes.append(f"the times come in bursts, and were not used: {_SPACING_NOTE}")
                grid = None
            elif not (fs_hz and math.isclose(rate_hz, fs_hz, rel_tol=max(tolerance, 1e-9))):
                if matrix.fs_hz and not math.isclose(rate_hz, matrix.fs_hz, rel_tol=0.001):
                    notes.append(
                        f"the file states {fs_hz:g} Hz; its times give {rate_hz:g} Hz, used here"
                    )
                fs_hz = rate_hz
            first_s = float(times[0]) * seconds_per_unit
            date = parse_spreadsheet_date(times[0]) if unit == "days" else _parse_unix_time(first_s)
            if not date and clock_s is None and abs(first_s) * fs_hz > 0.5:
                notes.append(
                    f"the time column starts at {first_s:g} s; times here count from there"
                )
            start = date or start if clock_s is None else start or date
    if fs_hz is None:
        raise build_missing_rate_error(file)
    if grid and clock_s is not None and time_index is not None:
        # A wrapping counter cannot reveal the loss of a full cycle.
        clock_duration_s, duration_s = clock_s[-1] - clock_s[0], grid.sample_indices[-1] / fs_hz
        if abs(clock_duration_s - duration_s) > 1 + 0.01 * duration_s:
            notes.append(
                f"the samples last {duration_s:.6g} s, but the clock beside them shows "
                f"{clock_duration_s:.6g} s; some may be lost, or the rate wrong"
            )
    return grid, fs_hz, start


def _infer_unix_unit(timestamp: float) -> str | None:
    """Return the unit in which `timestamp` is a plausible Unix time, or None."""
    min_s, max_s = _UNIX_TIME_RANGE_S
    units = ("s", "ms", "us", "ns")
    return next((u for n, u in enumerate(units) if min_s < timestamp / 1000**n < max_s), None)


def _parse_unix_time(timestamp: float) -> datetime | None:
    seconds_per_unit = TIME_UNITS.get(_infer_unix_unit(timestamp) or "")
    seconds = float(timestamp) * (seconds_per_unit or 0)
    return datetime(1970, 1, 1) + timedelta(seconds=seconds) if seconds_per_unit else None


def _fit_time_grid(
    file: object, times: Floats, matrix: Matrix, fs_hz: float | None, notes: list[str]
) -> TimeGrid | None:
    def format_row(index: np.intp) -> str:
        lines = matrix.line_numbers
        return f"row {index + 1}" if lines is None else f"line {lines[index]}"

    if not (valid_mask := np.abs(times) < 1e30).all():
        row = format_row(valid_mask.argmin())
        raise AmbiguousTableError(f"{file}: {row} has no time; fill it in or remove it")
    if (grid := fit_grid(times)) or len(times) < 2:
        return grid
    if (steps := np.diff(times)).min() < 0:
        raise AmbiguousTableError(
            f"{file}: the time runs backwards in {format_row(np.argmax(steps < 0) + 1)}; if a new "
            "recording starts there, split the file; if that column is a signal and not the time, "
            "pass --time-column none"
        )
    # AcqKnowledge writes six-digit times, which soon become coarser than the sampling interval.
    if matrix.fs_hz and np.allclose(times, np.linspace(0, times[-1], len(times)), 1e-5, 0):
        return None
    row = format_row(np.abs(steps - np.median(steps)).argmax() + 1)
    reason = f"the time column is irregular, most of all in {row}, and gives no sampling rate"
    if fs_hz is None:
        raise MissingOptionError(file, reason, "fs_hz", "--fs HZ to take the rows as evenly spaced")
    notes.append(f"{reason}: at {fs_hz:g} Hz, {_SPACING_NOTE}")
    return None


def _resolve_time_unit(
    file: object, matrix: Matrix, index: int | None, step: float, options: ReadOptions
) -> str:
    if index is None:
        return "s"
    (name, declared_unit, _), first_time = matrix.columns[index], matrix.values[index][0]
    suffix = match[4] if (match := TIME_NAME_PATTERN.fullmatch(name)) and match[4] else name
    if unit := options.time_unit or parse_time_unit(declared_unit) or parse_time_unit(suffix):
        return unit
    if fs_hz := matrix.fs_hz or options.fs_hz:
        for unit, seconds_per_unit in TIME_UNITS.items():
            if math.isclose(
                step * (seconds_per_unit * fs_hz if seconds_per_unit else 1), 1, rel_tol=0.01
            ):
                return unit
    if (unit := _infer_unix_unit(first_time)) and unit != "s":
        return unit
    if step < _MIN_STEP_S and parse_spreadsheet_date(first_time):
        return "days"
    is_ctg = set(map(infer_column_role, matrix.columns)) & {Role.HEART_RATE, Role.UTERINE}
    if _MIN_STEP_S <= step < (1 if is_ctg else _MAX_UNAMBIGUOUS_STEP):
        return "s"
    if matrix.fs_hz:  # In any unit, the column reveals missing rows.
        return "samples"
    reason = f"the time column rises by {step:g} a row, in a unit that the file does not give"
    raise MissingOptionError(file, reason, "time_unit", "--time-unit s, --time-unit ms or --fs HZ")
