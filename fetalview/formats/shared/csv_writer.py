"""CSV writing with protection against spreadsheet formula injection."""

import csv
import math
import re
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from pathlib import Path

from fetalview.core.atomic import replace_atomically

# Leading apostrophes also match, so that unescaping is unambiguous.
_FORMULA_PATTERN = re.compile(r"'*(\s*[=+\-@]|[\t\r])")
_NEEDS_QUOTING_PATTERN = re.compile(r"[\r;\t]|\0 ")


def escape_formula(text: str) -> str:
    """Prefix an apostrophe if a spreadsheet would evaluate `text` as a formula."""
    return f"'{text}" if _FORMULA_PATTERN.match(text) else text


def unescape_formula(text: str) -> str:
    """Remove the apostrophe added by `escape_formula`."""
    return text[1:] if text.startswith("'") and _FORMULA_PATTERN.match(text) else text


def format_cell(value: object) -> str:
    """Format numbers at full precision, escape text, and return "" for None and NaN."""
    if isinstance(value, str):
        return escape_formula(value)
    if isinstance(value, float) or (isinstance(value, Real) and not isinstance(value, Integral)):
        return "" if math.isnan(value) else repr(float(value))
    if isinstance(value, Integral):
        return str(value)
    return "" if value is None else escape_formula(str(value))


def write_table(
    path: Path, header: Sequence[str], rows: Iterable[Sequence[object]], separator: str = ","
) -> None:
    """Write a UTF-8 table atomically.

    Pass numbers as numeric types: a string that starts with a sign is escaped.
    """
    with replace_atomically(path) as temporary_path:
        write_rows(temporary_path, header, rows, separator)


def write_rows(
    path: Path, header: Sequence[str], rows: Iterable[Sequence[object]], separator: str = ","
) -> None:
    """Write directly to `path`, for callers that verify the file before renaming it."""
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        plain_writer = csv.writer(file, delimiter=separator, lineterminator="\n")
        quoting_writer = csv.writer(
            file, delimiter=separator, lineterminator="\n", quoting=csv.QUOTE_ALL
        )
        plain_writer.writerow(map(escape_formula, header))
        for row in rows:
            texts = [format_cell(value) for value in row]
            # Unquoted, a carriage return would end the row, a leading space would be dropped, and
            # a spreadsheet that splits at semicolons or tabs could find a formula after one.
            needs_quoting = _NEEDS_QUOTING_PATTERN.search("\0".join(["", *texts]))
            (quoting_writer if needs_quoting else plain_writer).writerow(texts)
