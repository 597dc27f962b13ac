"""Conversion of a column of clock times or dates to seconds."""

import re
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from functools import lru_cache
from typing import Any

import numpy as np

from fetalview.core import Floats
from fetalview.formats.edf.header import MONTHS
from fetalview.formats.tables.cells import CLOCK_PATTERN, clean_cell

DAY_S = 86400.0
UNIX_EPOCH_ORDINAL = date(1970, 1, 1).toordinal()
_ISO_PATTERN = re.compile(r"(\d{4}-\d\d-\d\d[T ])?\d\d:\d\d:\d\d(\.\d+)?Z?")
# Epoch of spreadsheet serial dates, and the plausible range (years 1954 to 2119).
_SPREADSHEET_EPOCH, _SPREADSHEET_DAY_RANGE = datetime(1899, 12, 30), (20_000, 80_000)


def parse_spreadsheet_date(days: float) -> datetime | None:
    """Convert the spreadsheet serial date `days`, or return None if it is implausible."""
    if not _SPREADSHEET_DAY_RANGE[0] < days < _SPREADSHEET_DAY_RANGE[1]:
        return None
    return _SPREADSHEET_EPOCH + timedelta(seconds=round(days * DAY_S, 3))


@lru_cache(maxsize=64)
def _parse_date_ordinals(text: str) -> tuple[int, int]:
    """Return the (day-first, month-first) date ordinals of `text`; 0 for an invalid date."""
    numbers = [int(digits) for digits in re.findall(r"\d+", text)]
    if month_match := re.search("[A-Za-z]{3}", text):
        month = MONTHS.index(month_match[0].upper()) + 1 if month_match[0].upper() in MONTHS else 0
        ymd_candidates = [(numbers[1], month, numbers[0])] * 2
    elif numbers[0] > 31:
        ymd_candidates = [(numbers[0], numbers[1], numbers[2])] * 2
    else:
        first_field, second_field, year = numbers
        ymd_candidates = [
            (year, second_field, first_field),
            (year, second_field, first_field) if "." in text else (year, first_field, second_field),
        ]

    def to_ordinal(year: int, month: int, day: int) -> int:
        try:
            return date(year + (2000 if year < 100 else 0), month, day).toordinal()
        except ValueError:
            return 0

    return to_ordinal(*ymd_candidates[0]), to_ordinal(*ymd_candidates[1])


def parse_clock(cell: str) -> tuple[float, int, int, float] | None:
    """Return (time of day in s, day-first ordinal, month-first ordinal, UTC offset in s).

    The ordinals are -1 if `cell` has no date. Return None if it is not a clock time.
    """
    if not (match := CLOCK_PATTERN.fullmatch(cell)):
        return None
    date_text = match["date"] or match["after"]
    parts = [match["hour"] or "0", match["minute"], match["second"].replace(",", ".")]
    if not match["hour"] and (date_text or match["half"]):  # With a date, 10:30 is hh:mm.
        parts = [*parts[1:], "0"]
    hour, minute, second = map(float, parts)
    if match["half"]:
        hour = hour % 12 + (12 if match["half"].lower() == "pm" else 0)
    zone = (match["zone"] or "").replace(":", "")
    offset_s = int(zone[:3]) * 3600 + int(zone[0] + zone[3:]) * 60 if zone[1:].isdigit() else 0
    ordinals = _parse_date_ordinals(date_text) if date_text else (-1, -1)
    return None if ordinals == (0, 0) else (hour * 3600 + minute * 60 + second, *ordinals, offset_s)


def parse_clock_column(series: Any) -> Floats:
    """Return `parse_clock` of each cell of a pandas column, as a row; NaN for other text."""
    import pandas as pd

    codes, texts = series.factorize()
    texts = texts.astype(str).str.strip()
    table = np.full((len(texts) + 1, 4), np.nan)
    if len(texts) and (match := _ISO_PATTERN.fullmatch(texts[0])):
        iso_texts = texts if match[1] else "1970-01-01 " + texts
        times = pd.to_datetime(iso_texts, format="ISO8601", errors="coerce", utc=True, cache=False)
        days, microseconds = np.divmod(times.as_unit("us").asi8, 86400 * 10**6)
        ordinals = days + UNIX_EPOCH_ORDINAL if match[1] else np.full(len(days), -1)
        table[:-1] = np.column_stack((microseconds / 1e6, ordinals, ordinals, 0 * days))
        table[:-1][times.isna()] = np.nan
    for index in np.flatnonzero(np.isnan(table[:-1, 0])):
        table[index] = parse_clock(clean_cell(texts[index])) or np.nan
    return table.take(codes, axis=0)


def compute_elapsed_s(
    timestamps: Sequence[Sequence[float]] | Floats, notes: list[str]
) -> tuple[Floats, datetime | None]:
    """Return seconds since the first `parse_clock` timestamp, and its datetime if known."""
    seconds, dmy_ordinals, mdy_ordinals, offset_s = np.asarray(timestamps, dtype=np.float64).T
    times_s = seconds - seconds[0] - (offset_s - offset_s[0])
    ordinal_candidates = [days for days in (dmy_ordinals, mdy_ordinals) if (days > 0).all()]
    if not ordinal_candidates:
        rollover_counts = np.cumsum(np.diff(times_s, prepend=0.0) < -DAY_S / 2)
        return times_s + DAY_S * rollover_counts, None
    # At midnight, the wrong day/month order would produce a jump of one month.
    min_span_days = min(np.ptp(days) for days in ordinal_candidates)
    ordinal_candidates = [days for days in ordinal_candidates if np.ptp(days) == min_span_days]
    days = ordinal_candidates[0]
    start = None
    if days[0] != ordinal_candidates[-1][0]:
        notes.append("the dates could have day or month first; the start is unknown")
    elif seconds[0] < DAY_S:
        start = datetime.fromordinal(int(days[0])) + timedelta(seconds=seconds[0])
    return times_s + DAY_S * (days - days[0]), start
