"""Marks of several recordings in one CSV table with a `recording` column."""

import csv
import io
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from fetalview.core import FetalviewError
from fetalview.formats.reading import read_leading_bytes, translate_read_errors
from fetalview.formats.shared.csv_writer import unescape_formula, write_table
from fetalview.formats.shared.mark_rows import MarkRow
from fetalview.formats.shared.options import MissingOptionError
from fetalview.formats.tables.mark_writer import CSV_COLUMNS, build_csv_cells
from fetalview.formats.tables.text import is_table_content, resolve_encoding

RECORDING_COLUMN = "recording"


def write_study_table(path: Path, marks: Iterable[tuple[str, Sequence[MarkRow]]]) -> None:
    """Write `marks`, an iterable of (recording name, rows) that is consumed lazily."""
    rows = (
        [name, *build_csv_cells(row)] for name, recording_rows in marks for row in recording_rows
    )
    write_table(path, (RECORDING_COLUMN, *CSV_COLUMNS), rows)


def split_study_table(path: Path) -> dict[str, str] | None:
    """Map each recording name to the CSV text of its rows.

    Return None if the table has no `recording` column.
    """
    if path.suffix.lower() not in (".csv", ".tsv", ".txt"):
        return None
    # The mark reader reports an unknown encoding.
    with translate_read_errors(path), suppress(MissingOptionError):
        if not is_table_content(read_leading_bytes(path)):
            return None
        with path.open(encoding=resolve_encoding(path, None), newline="", errors="replace") as file:
            header_line = file.readline().removeprefix("\ufeff")
            separator = max(",;\t", key=header_line.count)
            try:
                header = next(csv.reader([header_line], delimiter=separator), [])
                if RECORDING_COLUMN not in (names := [name.strip().lower() for name in header]):
                    return None
                return _group_by_recording(
                    header,
                    names.index(RECORDING_COLUMN),
                    csv.reader(file, delimiter=separator),
                    separator,
                )
            except csv.Error as error:
                raise FetalviewError(
                    f"{path}: is not a valid table ({error}); save it again"
                ) from None
    return None


def _group_by_recording(
    header: list[str], column_index: int, rows: Iterable[list[str]], separator: str
) -> dict[str, str]:
    buffers: dict[str, io.StringIO] = {}
    del header[column_index]
    for row in filter(any, rows):
        name = unescape_formula(row.pop(column_index).strip()) if column_index < len(row) else ""
        output_rows = [row] if name in buffers else [header, row]
        csv.writer(buffers.setdefault(name, io.StringIO()), delimiter=separator).writerows(
            output_rows
        )
    return {name: buffer.getvalue() for name, buffer in buffers.items()}
