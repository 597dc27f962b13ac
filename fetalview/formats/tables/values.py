"""Block-wise parsing of a signal table's data rows, in linear time and memory."""

import re
from collections.abc import Collection, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from fetalview.core import Floats
from fetalview.formats.shared import limits
from fetalview.formats.shared.options import AmbiguousTableError
from fetalview.formats.tables import cells
from fetalview.formats.tables.cells import Row
from fetalview.formats.tables.clock import parse_clock_column
from fetalview.formats.tables.names import parse_setting
from fetalview.formats.tables.table_file import WHITESPACE, TableFile
from fetalview.formats.tables.text import WORKBOOK_ENCODING

_MAX_FOOTER_ROWS = 5
COMMENT_PATTERN = re.compile(r"#(\*|\d+)(?: |$)")
"""Matches the start of a trailing comment: `#*` for all channels, `#N` for channel N."""


class ValueReader:
    """Reads the columns whose `content_types` are "number", "empty", "date" or "clock".

    Text becomes NaN in the columns `unchecked_indices`, and makes an "empty" column a text column.
    """

    def __init__(
        self, table: TableFile, content_types: Sequence[str], unchecked_indices: Collection[int]
    ) -> None:
        self._table, self._types, self._unchecked_indices = table, content_types, unchecked_indices
        clock_types = ("date", "clock") if "clock" in content_types else ()
        self.clock_indices = [content_types.index(t) for t in clock_types if t in content_types]
        self.text_indices: set[int] = set()
        # Keyed by line number: trailing comments, and settings between blocks of rows.
        self.comments: dict[int, str] = {}
        self.settings: dict[int, str] = {}
        self.empty_lines: list[int] = []
        self.notes: dict[str, str] = {}
        # Invalid rows are a footer, and surplus cells an unnamed column, if they reach the end.
        self._errors: list[tuple[int, str]] = []
        self._long_lines: list[int] = []

    def read_columns(
        self, max_line_count: int | None
    ) -> tuple[dict[int, Floats], Floats, NDArray[np.int64]]:
        """Return the numeric columns by index, the clock timestamps, and each row's line number."""
        table, blocks = self._table, []
        line_count = table.skip_line_count
        for text in table.iter_blocks():
            arrays, row_count = self._parse_block(text, line_count + 1)
            blocks.append(arrays)
            line_count += row_count
            value_count = line_count * len(self._types)
            limits.check_value_count(table.path, value_count)
            if line_count >= (max_line_count or np.inf):
                break
        columns = {key: np.concatenate([b.pop(key) for b in blocks]) for key in list(blocks[0])}
        line_numbers, timestamps = columns.pop(-1), columns.pop(-2, np.empty((0, 4)))
        if (count := len(self._long_lines)) and not self._errors:
            if count < 2 or self._long_lines != line_numbers[-count:].tolist():
                self._raise_error(self._format_length_error(self._long_lines[0], 1))
            self.notes["long"] = f"an unnamed column from line {self._long_lines[0]} was skipped"
        if self._errors:
            line_number, message = self._errors[0]
            if self._long_lines or line_numbers.max(initial=0) > line_number:
                self._raise_error(message)
            self.notes["footer"] = (
                f"the text from line {line_number} on, under the values, was skipped"
            )
        numeric_columns = {i: v for i, v in columns.items() if i not in self.text_indices}
        return numeric_columns, timestamps, line_numbers

    def _parse_block(self, text: str, first_line: int) -> tuple[dict[int, NDArray], int]:
        """Return the arrays by column index (-1: lines, -2: timestamps), and the line count."""
        table, width = self._table, len(self._types)
        numeric_indices = [i for i, t in enumerate(self._types) if t in ("number", "empty")]
        frame = table.parse_frame(text, width, set(range(width)) - set(numeric_indices))
        parse_cell = partial(cells.parse_number, decimal=table.decimal)
        arrays: dict[int, NDArray] = {
            i: cells.parse_column(frame[i], parse_cell) for i in numeric_indices
        }
        irregular_mask = frame[width].notna().to_numpy().copy()
        blank_mask = np.ones(len(frame), bool)
        for values in arrays.values():
            irregular_mask |= np.isinf(values)
            blank_mask &= np.isnan(values)
        irregular_mask |= blank_mask
        if self.clock_indices:
            first_column, *other_columns = (frame[i] for i in self.clock_indices)
            clock_texts = (
                first_column.astype(str) + " " + other_columns[0].astype(str).str.strip()
                if other_columns
                else first_column
            )
            arrays[-2] = parse_clock_column(clock_texts)
            irregular_mask |= np.isnan(arrays[-2][:, 0])
        # pandas pads a short row, which only the separator count reveals.
        if (open_ended_mask := frame[width - 1].isna().to_numpy()).any() and (
            table.separator == WHITESPACE
            or text.count(table.separator) not in (len(frame) * (width - 1), len(frame) * width)
        ):
            irregular_mask |= open_ended_mask
        arrays[-1] = np.arange(first_line, first_line + len(frame))
        if not irregular_mask.any():
            return arrays, len(frame)
        rows, valid_mask = table.split_rows(text), ~irregular_mask
        if len(rows) != len(frame):
            self._raise_error(
                f"the rows from line {first_line} have stray quotation marks; remove them"
            )
        arrays = {key: values.copy() for key, values in arrays.items()}
        for index in np.flatnonzero(irregular_mask).tolist():
            row = list(map(cells.clean_cell, rows[index]))
            if self._is_data_row(row, first_line + index):
                valid_mask[index] = self._check_row(row, first_line + index, arrays, index)
        return {key: values[valid_mask] for key, values in arrays.items()}, len(frame)

    def _is_data_row(self, row: Row, line_number: int) -> bool:
        if not any(row):
            self.empty_lines.append(line_number)
        elif row[0].endswith("=") and parse_setting(text := "\t".join(row).rstrip("\t")):
            self.settings[line_number] = text
        elif row in self._table.header:
            note = f"the header is repeated in line {line_number}, and was skipped"
            self.notes.setdefault("header", note)
        else:
            return not row[0].startswith("#") or cells.is_missing(row[0])
        return False

    def _check_row(self, row: Row, line: int, arrays: dict[int, NDArray], index: int) -> bool:
        """Repair row `index` of `arrays`. Return False if it may belong to a footer."""
        width, error = len(self._types), ""
        numeric_indices = [i for i in arrays if i >= 0]
        for i in (i for i in reversed(numeric_indices) if arrays[i][index] == np.inf):
            arrays[i][index] = np.nan
            if self._types[i] == "empty":
                self.text_indices.add(i)
            elif i not in self._unchecked_indices:
                cell = "".join(row[i : i + 1])[:40]
                error = f"{cell!r} in line {line} is not a number; correct it or empty the cell"
        if not error and self.clock_indices and np.isnan(arrays[-2][index, 0]):
            cell = " ".join(row[i] for i in self.clock_indices if i < len(row))[:40]
            error = f"{cell!r} in line {line} is not a time; correct it or remove the row"
        if COMMENT_PATTERN.match(surplus_text := " ".join(row[width:]).strip()):
            self.comments[line] = surplus_text
        elif surplus_text and not error and surplus_text == row[width] and self._table.header:
            self._long_lines.append(line)
        elif surplus_text:
            error = error or self._format_length_error(line, len(row) - width)
        if error:
            self._errors.append((line, error))
            if cells.is_value(row[0]) or len(self._errors) > _MAX_FOOTER_ROWS:
                self._raise_error(self._errors[0][1])
        elif len(row) < width and self._table.encoding != WORKBOOK_ENCODING:
            note = f"line {line} has too few cells; those it lacks are missing samples"
            self.notes.setdefault("short", note)
            for i in numeric_indices[1:] if self._table.separator == WHITESPACE else ():
                arrays[i][index] = np.nan  # It is unknown which cells are absent.
        return not error

    def _format_length_error(self, line: int, surplus_count: int) -> str:
        width = len(self._types)
        return f"line {line} has {width + surplus_count} cells, not {width}; correct it"

    def _raise_error(self, message: str) -> None:
        raise AmbiguousTableError(f"{self._table.path}: {message}")
