"""Column names and units, parsed from a table's header rows."""

import re
from collections.abc import Sequence
from statistics import mode
from typing import NamedTuple

import numpy as np

from fetalview.formats.shared.csv_writer import unescape_formula
from fetalview.formats.shared.options import NO_OPTIONS, ReadOptions
from fetalview.formats.tables import cells
from fetalview.formats.tables.cells import Row
from fetalview.formats.tables.names import TIME_NAME_PATTERN, is_column_unit, parse_time_unit
from fetalview.formats.tables.preamble import Preamble, read_preamble
from fetalview.formats.tables.table_file import WHITESPACE, TableFile

_MAX_NAME_LENGTH = 200
# Preamble column types that are more informative than the accompanying name.
_TYPES_USED_AS_NAMES = ("time", "peak", "interval")


class Column(NamedTuple):
    """A column as declared in the file. `kind` is its type or sensor, if any."""

    name: str
    unit: str
    kind: str = ""


class TableHeader(NamedTuple):
    """Parsed content above a table's data rows. A row number of 0 means absent."""

    columns: list[Column]
    # The lines that are neither names nor units.
    title_lines: list[str]
    preamble: Preamble
    names_row: int
    units_row: int
    notes: list[str]


def _parse_column(text: str) -> Column:
    """Split text such as "Abdomen 1 [uV]", "time (s)" or "ECG/mV" into name and unit."""
    text = unescape_formula(text).replace("\xa0", " ")
    if len(text) > _MAX_NAME_LENGTH:
        return Column(text[:_MAX_NAME_LENGTH], "")
    if match := re.fullmatch(r"(.*?)\s*\[([^\[\]]*)\]", text, re.S):
        return Column(match[1], match[2])
    match = re.fullmatch(r"(.*?)\s*\(([^()]*)\)", text, re.S)
    if match and is_column_unit(match[2]):
        return Column(match[1], match[2])
    signal_unit_regex, time_unit_regex = "[uµμmn]V|bpm|mmHg", "[mu]?s|sec|seconds"
    match = re.fullmatch(rf"(.+?)(?: in |\s*[_/, ]\s*)({signal_unit_regex})", text) or re.fullmatch(
        rf"(?i)(\w*(?:time|zeit|onset|start|end|stop|duration)|t)"
        rf"(?: in |\s*[_/, ]\s*)({time_unit_regex})",
        text,
    )
    return Column(match[1], match[2]) if match else Column(text, "")


def _merge_split_names(row: Row, column_count: int) -> Row:
    """Rejoin units and numbers that a whitespace separator split from their column names."""
    if len(row) <= column_count:
        return row
    merged_row: Row = []
    for cell in row:
        if merged_row and (cell[:1] in "[(" or cell.isdigit() or cell.lower() == "time"):
            merged_row[-1] += f" {cell}"
        else:
            merged_row.append(cell)
    return merged_row


def read_header(table: TableFile, options: ReadOptions = NO_OPTIONS) -> TableHeader:
    """Parse the column names and units from the rows in `options`, or from inferred rows."""
    width = mode(map(len, table.sample_rows or table.header[-1:] or [[]]))
    used_indices = (i for row in table.sample_rows for i, cell in enumerate(row) if cell)
    used_width = max(used_indices, default=width - 1) + 1
    preamble, is_spaced = read_preamble(table.header_texts), table.separator == WHITESPACE
    rows: dict[int, Row] = {}
    for line_number, row in zip(table.header_lines, table.header, strict=True):
        if row[0].startswith(("#", "%")) and (row[0] != "#" or len(row) > width):
            row = [row[0][1:].strip(), *row[1:]]
            row = row[1:] if is_spaced and not row[0] else row
        if not cells.is_ruler(row):
            rows[line_number] = _merge_split_names(row, width) if is_spaced else row

    def is_full_width(line_number: int) -> bool:
        row = rows[line_number]
        has_enough_cells = len(row) == width if is_spaced else len(row) >= min(used_width, width)
        return has_enough_cells and sum(map(bool, row)) >= min(used_width, 2) - (not row[0])

    parsed_lines = {table.header_lines[index] for index in preamble.parsed_indices}
    # If the preamble names the channels, only a row below it can also name columns.
    min_line = max(parsed_lines, default=0) if preamble.names else 0
    candidates = [
        line_number
        for line_number, row in rows.items()
        if line_number not in parsed_lines and line_number > min_line
        if not all(re.fullmatch(r"(?i)(\d+( samples)?|end ?of ?header)?", cell) for cell in row)
    ]
    names_row, units_row, notes = options.names_row, options.units_row, []
    if units_row is None and candidates and candidates[-1] != names_row:
        texts = [cells.split_unit(cell)[1] or cell for cell in rows[candidates[-1]] if cell]
        is_below_names = names_row or (len(candidates) > 1 and is_full_width(candidates[-2]))
        if is_below_names and 2 * sum(map(is_column_unit, texts)) >= len(texts):
            units_row = candidates.pop()
    if names_row is None:
        names_row = next(
            (n for n in reversed(candidates) if n != units_row and is_full_width(n)), 0
        )
    last_row = (
        rows[candidates[-1]] if candidates and not names_row and options.names_row is None else []
    )
    if width / 2 < len(last_row) < width and not (is_spaced and _has_title_words(last_row)):
        names_row = candidates[-1]
        if _has_unnamed_index(table, last_row):
            rows[names_row] = ["", *last_row]
        else:
            notes.append(f"line {names_row} has too few names; the last columns are unnamed")
    names, units = rows.pop(names_row, []), rows.pop(units_row or 0, [])
    output_count = max([used_width, *(i + 1 for i, name in enumerate(names) if name)])
    columns = [_parse_column(name) for name in (names + [""] * output_count)[:output_count]]
    for index, unit in enumerate(units[:output_count]):
        if unit.strip("-") or not columns[index].unit:
            columns[index] = Column(columns[index].name, unit.strip("[]()"))
    title_lines = [" ".join(filter(None, row)) for row in rows.values()]
    columns = _apply_preamble(columns, preamble, keep_names=bool(options.names_row))
    return TableHeader(columns, title_lines, preamble, names_row, units_row or 0, notes)


def _has_title_words(row: Row) -> bool:
    """Return whether space-separated `row` has a lowercase word after its first, as prose does."""
    return any(cell.isalpha() and cell.islower() for cell in row[1:])


def _has_unnamed_index(table: TableFile, names: Row) -> bool:
    """Return whether `names` omit a first column of times or row numbers, as R's tables do."""
    first_column, second_column = (
        np.array(
            [cells.parse_number("".join(r[i : i + 1]), table.decimal) for r in table.sample_rows],
            float,
        )
        for i in (0, 1)
    )
    name = _parse_column(names[0]).name
    is_time_name = TIME_NAME_PATTERN.fullmatch(name) or parse_time_unit(name)
    is_increasing = [len(v) > 2 and (np.diff(v) > 0).all() for v in (first_column, second_column)]
    return bool(is_increasing[0] and (is_increasing[1] or not is_time_name))


def _apply_preamble(columns: list[Column], preamble: Preamble, keep_names: bool) -> list[Column]:
    """Apply the preamble's channel list, which omits any leading date and time columns."""

    def align_to_columns(texts: Sequence[str]) -> list[str]:
        pad_count = len(columns) - len(texts)
        return [""] * pad_count + list(texts) if 0 <= pad_count <= 2 else [""] * len(columns)

    updated_columns = []
    aligned_fields = map(align_to_columns, (preamble.names, preamble.units, preamble.column_types))
    for column, name, unit, kind in zip(columns, *aligned_fields, strict=True):
        name = kind.lower() if kind.lower() in _TYPES_USED_AS_NAMES else name
        if name and not keep_names and re.fullmatch(r"(CH\d+)?", column.name):
            column = _parse_column(name)._replace(unit=column.unit or _parse_column(name).unit)
        updated_columns.append(Column(column.name, column.unit or unit, kind))
    return updated_columns
