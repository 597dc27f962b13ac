"""Detection of non-signal timing columns: timestamps and possibly wrapping counters."""

import re

import numpy as np

from fetalview.core import Floats
from fetalview.formats.tables.columns import Column
from fetalview.formats.tables.names import TIME_NAME_PATTERN, parse_time_unit

_COUNTER_NAME_PATTERN = re.compile(
    r"n?seq(uence)?([ _]?(no|nr|num(ber)?))?|(sample|packet|package|frame)?[ _]?counter"
    r"|(sample|packet|package)[ _]?(index|id|num(ber)?)|unnamed: 0",
    re.I,
)
_TIMESTAMP_NAME_PATTERN = re.compile(r"time[ _]?stamp|^(hrs|hours)$", re.I)
_MIN_ROW_COUNT = 3
# Values at which device counters wrap. Any other unnamed sawtooth may be a test signal.
_COUNTER_MAXIMA = (15, 63, 100, 127, 200, 255, 65535)


def has_time_name(column: Column) -> bool:
    """Return whether the column name denotes time."""
    name = column.name
    return bool(
        TIME_NAME_PATTERN.fullmatch(name)
        or _TIMESTAMP_NAME_PATTERN.search(name)
        or parse_time_unit(name) not in (None, "samples")
    )


def is_mostly_increasing(values: Floats) -> bool:
    """Return whether `values` are almost monotonically increasing, as a time column is."""
    steps = np.diff(values)
    return bool(len(steps) >= 2 and np.mean(steps >= 0) > 0.98 and np.mean(steps > 0) > 0.4)


def is_row_index(column: Column, values: Floats) -> bool:
    """Return whether the column contains only consecutive row numbers."""
    has_index_name = parse_time_unit(column.name) == "samples" or not column.name
    return has_index_name and len(values) >= _MIN_ROW_COUNT and bool((np.diff(values) == 1).all())


def is_counter(column: Column, values: Floats, is_first: bool) -> bool:
    """Return whether the column is a sample counter. An unnamed one must be first and wrap."""
    if _COUNTER_NAME_PATTERN.fullmatch(column.name):
        return True
    if parse_time_unit(column.name) != "samples" and (column.name or not is_first):
        return False
    if not has_wraparound(values) or unwrap_counter(values) is None:
        return False
    return bool(column.name) or any(
        maximum - 2 <= values.max() <= maximum for maximum in _COUNTER_MAXIMA
    )


def has_wraparound(values: Floats) -> bool:
    """Return whether the counter `values` ever wraps around."""
    return bool((np.diff(values) < 0).any())


def is_timestamp(column: Column, values: Floats) -> bool:
    """Return whether the column contains timestamps, based on its name or magnitude."""
    if _TIMESTAMP_NAME_PATTERN.search(column.name):
        return True
    is_time_like = (
        has_time_name(column)
        or parse_time_unit(column.unit)
        or (not column.unit and values[0] > 1e9)
    )
    return bool(is_time_like and values[-1] > values[0] and np.mean(np.diff(values) >= 0) > 0.98)


def unwrap_counter(values: Floats) -> Floats | None:
    """Return a counter's 0-based sample indices, or None unless nearly all steps are equal."""
    if len(values) < _MIN_ROW_COUNT or not (np.abs(values) < 2**52).all():
        return None
    steps = np.diff(values)
    if (step := float(np.median(steps[:10_000]))) not in (1, 2) or (
        values != np.rint(values)
    ).any():
        return None
    increments = np.where(steps < 0, steps + np.ptp(values) + step, steps) / step
    if np.mean(increments == 1) < 0.9:
        return None
    return np.concatenate(([0.0], np.cumsum(np.ceil(increments))))
