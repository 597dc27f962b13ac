"""Parsing of table cells: numbers, clock times, dates and missing values."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from fetalview.core import Floats

type Row = list[str]
_MISSING_TOKENS = frozenset(
    {"", "-", "--", "–", "—", ".", "?", "na", "n/a", "n.a.", "nan", "-nan", "null", "none"}
    | {"#n/a", "#nv", "#num!", "#value!", "#div/0!", "inf", "-inf", "+inf"}
)
_GROUP_SEPARATORS = "'’ \u00a0\u202f\u2009"
_NUMBER_PATTERNS = {
    decimal: re.compile(
        rf"[-+−]?(\d+|[1-9]\d{{0,2}}([{group}{_GROUP_SEPARATORS}]\d{{3}})+|(?=[{decimal}]\d))"
        rf"([{decimal}]\d*)?([eEdD][-+−]?\d+)?",
        re.ASCII,
    )
    for decimal, group in (".,", ",.")
}
_NORMALIZATION_TABLES = {
    decimal: str.maketrans(
        {decimal: ".", "−": "-", "d": "e", "D": "e"} | dict.fromkeys(group + _GROUP_SEPARATORS, "")
    )
    for decimal, group in (".,", ",.")
}
_DATE_REGEX = (
    r"\d{1,4}[-/.] ?\d{1,2}[-/.] ?\d{1,4}|\d{1,2}[- ][A-Za-z]{3,9}[- ]\d{2,4}"
    r"|[A-Za-z]{3,9}\.? \d{1,2},? \d{4}"
)
DATE_PATTERN = re.compile(rf"\[?({_DATE_REGEX})\]?", re.ASCII)
CLOCK_PATTERN = re.compile(
    rf"\[?(?:(?P<date>{_DATE_REGEX}),?[T ]+)?(?:(?P<hour>\d{{1,4}}):)?(?P<minute>\d{{1,4}}):"
    r"(?P<second>\d{1,2}(?:[.,]\d+)?)\s*(?P<half>[AaPp][Mm])?"
    rf"\s*(?P<zone>Z|UTC|[-+]\d\d:?\d\d)?(?: +(?P<after>{_DATE_REGEX}))?\]?",
    re.ASCII,
)
_DURATION_PATTERN = re.compile(
    r"([-+]?[\d.,]*\d)[ \xa0]?(s|secs?|seconds?|ms|msecs?|min)", re.ASCII
)


def clean_cell(cell: str) -> str:
    """Strip surrounding whitespace and single quotes from `cell`."""
    cell = cell.strip()
    if not cell.isascii() and is_value(normalized_cell := unicodedata.normalize("NFKC", cell)):
        return normalized_cell  # Full-width digits.
    return cell[1:-1].strip() if len(cell) > 1 and cell[0] == cell[-1] == "'" else cell


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING_TOKENS


def is_ruler(row: Row) -> bool:
    return not "".join(row).strip("-=_:+ ")


def parse_column(series: Any, parse_cell: Callable[[str], float | None]) -> Floats:
    """Return a pandas column as floats, with infinity for the cells that `parse_cell` rejects.

    `parse_cell` is called for each distinct cell, and only if pandas left the column as text.
    """
    if series.dtype.kind in "fiu":
        values = series.to_numpy(np.float64)
        return np.where(np.isinf(values), np.nan, values) if np.isinf(values).any() else values
    codes, texts = series.factorize()
    numbers = (parse_cell(clean_cell(str(text))) for text in texts.tolist())
    return np.array([*(math.inf if n is None else n for n in numbers), math.nan])[codes]


def parse_number(cell: str, decimal: str) -> float | None:
    """Parse a cleaned cell. Return NaN for a missing value and None for non-numeric text."""
    if _NUMBER_PATTERNS[decimal].fullmatch(cell):
        value = float(cell.translate(_NORMALIZATION_TABLES[decimal]))
        return value if math.isfinite(value) else math.nan
    return math.nan if is_missing(cell) else None


def is_number(cell: str) -> bool:
    """Return whether `cell` is a number with either decimal mark."""
    return bool(_NUMBER_PATTERNS["."].fullmatch(cell) or _NUMBER_PATTERNS[","].fullmatch(cell))


def is_value(cell: str) -> bool:
    """Return whether a cleaned cell is a number, time or date."""
    patterns = (CLOCK_PATTERN, DATE_PATTERN, _DURATION_PATTERN)
    return len(cell) > 0 and (is_number(cell) or any(p.fullmatch(cell) for p in patterns))


def split_unit(cell: str) -> tuple[str, str]:
    """Split a duration such as "0.3 s" into (digits, unit). Other cells have the unit ""."""
    return (match[1], match[2]) if (match := _DURATION_PATTERN.fullmatch(cell)) else (cell, "")


def detect_decimal_mark(cells: Iterable[str], separator: str | None) -> str | None:
    """Return the decimal mark of `cells`, or None if it is ambiguous, as in 1,234."""
    votes = {".": 0, ",": 0}
    ambiguous_marks = set()
    for cell, _ in map(split_unit, (cell for cell in cells if "." in cell or "," in cell)):
        matches_point, matches_comma = (bool(p.fullmatch(cell)) for p in _NUMBER_PATTERNS.values())
        if matches_point != matches_comma:
            votes["." if matches_point else ","] += 1
        elif matches_point:
            ambiguous_marks |= set(cell) & {".", ","}
    if votes["."] or votes[","]:
        return "," if votes[","] > votes["."] else "."
    # Locales with a decimal comma use a semicolon as the column separator.
    return None if "," in ambiguous_marks or (ambiguous_marks and separator == ";") else "."
