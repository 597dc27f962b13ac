"""Table file structure: encoding, separator, decimal mark and header; and cell parsing."""

import csv
import io
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any

from fetalview.core import FetalviewError
from fetalview.formats.shared import limits
from fetalview.formats.shared.options import (
    DECIMAL_MARKS,
    NO_OPTIONS,
    AmbiguousTableError,
    MissingOptionError,
    ReadOptions,
)
from fetalview.formats.tables import cells
from fetalview.formats.tables.cells import Row
from fetalview.formats.tables.data_start import find_data_start, is_preamble
from fetalview.formats.tables.preamble import find_channel_list
from fetalview.formats.tables.text import WORKBOOK_ENCODING, iter_blocks, resolve_encoding

WHITESPACE = " "
"""Separator value that represents any sequence of whitespace characters."""
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 200, 2**19
_MISSING = ["", " ", "NaN", "nan", "-", " NaN", " nan"]
_NUMERIC_LINE_PATTERN = re.compile(r"[-+\s\"'\[.,;]*\d")
_GROUPED_CELL_PATTERN = re.compile(r"""(?<!\S)('[^'"\n]*'|\[[^]"\n]*\])(?!\S)""")
_WHITESPACE_CELL_PATTERN = re.compile(r""""([^"]*)"|('[^']*'|\[[^\]]*\]|\S+)""")


@dataclass(frozen=True)
class TableFile:
    """An opened table. `header` has the rows above the data; `sample_rows` the first data rows."""

    path: Path
    encoding: str
    separator: str
    decimal: str
    header: list[Row]
    sample_rows: list[Row]
    # Number of lines before the first data row.
    skip_line_count: int
    # Line number and tab-joined text of each row of `header`.
    header_lines: list[int]
    header_texts: list[str]

    def iter_blocks(self) -> Iterator[str]:
        """Yield blocks of lines from the first data row onward."""
        return iter_blocks(self.path, self.encoding, self.skip_line_count)

    def split_rows(self, text: str) -> list[Row]:
        """Return the raw cells of `text`, for the few rows that `parse_frame` cannot represent."""
        return [row for _, row in _split_lines(self.path, io.StringIO(text), self.separator)]

    def parse_frame(self, text: str, column_count: int, text_indices: Collection[int]) -> Any:
        """Return a DataFrame with a row per line, and an extra column for surplus cells.

        The columns that are not in `text_indices` are numeric if all their cells are.
        """
        import pandas as pd

        if self.separator == WHITESPACE and ("[" in text or "'" in text):
            text = _GROUPED_CELL_PATTERN.sub(r'"\1"', text)
        indices = range(column_count + 1)
        data = f"{self.separator.join('x' * len(indices))}\n{text}".encode()
        # Categories are faster than strings, but pandas converts numeric ones, as in 007 to 7.
        for dtype in ("category", object):
            try:
                frame = pd.read_csv(
                    io.BytesIO(data),
                    sep=r"\s+" if self.separator == WHITESPACE else self.separator,
                    decimal=self.decimal,
                    header=0,
                    names=indices,
                    usecols=indices,
                    dtype=dict.fromkeys(text_indices, dtype),
                    na_values={i: _MISSING[: 2 if i in text_indices else None] for i in indices},
                    keep_default_na=False,
                    skip_blank_lines=False,
                    skipinitialspace='"' in text,  # It disables the fast tokenizer.
                    low_memory=False,
                )
            except ValueError, OverflowError:
                raise _build_quote_error(self.path) from None
            if dtype is object or all(
                isinstance(cell, str) for i in text_indices for cell in frame[i].cat.categories[:1]
            ):
                break
        return frame


def open_table(path: Path, options: ReadOptions = NO_OPTIONS) -> TableFile:
    """Detect the separator, decimal mark and first data row, unless `options` specifies them."""
    encoding, lines, header_count = _read_first_lines(path, options)
    decimal = DECIMAL_MARKS.get(options.decimal or "")
    separator = _detect_separator(path, encoding, lines[header_count:], decimal)
    line_numbers, rows, texts = [], [], []
    for line_number, raw_cells in _split_lines(path, lines, separator):
        line_numbers.append(line_number)
        rows.append(row := list(map(cells.clean_cell, raw_cells)))
        line = lines[line_number - 1]
        is_verbatim = separator == WHITESPACE or line.lstrip("#% ").startswith("{")
        texts.append(line.strip() if is_verbatim else "\t".join(row).rstrip("\t"))
    column_count = max(map(len, rows[header_count:]), default=0)
    limits.check_limit(path, column_count, limits.MAX_CHANNELS, "columns")
    start = sum(number <= header_count for number in line_numbers)
    start = start if options.first_row else find_data_start(rows, texts, start)
    sample_rows = [row for row in rows[start:] if any(row) and not row[0].startswith("#")]
    decimal = decimal or cells.detect_decimal_mark(chain.from_iterable(sample_rows), separator)
    if decimal is None:
        example = next(c for row in sample_rows for c in row if re.search("[.,]", c))
        raise _build_decimal_error(path, example)
    # In a channel list, an empty line may be a channel's unit.
    channel_list = find_channel_list(texts[:start])
    indices = [i for i in range(start) if any(rows[i]) or i in channel_list]
    header, skip_count = [rows[i] or [""] for i in indices], line_numbers[start - 1] if start else 0
    header_fields = [line_numbers[i] for i in indices], [texts[i] for i in indices]
    return TableFile(
        path, encoding, separator, decimal, header, sample_rows, skip_count, *header_fields
    )


def read_first_rows(path: Path, options: ReadOptions, line_count: int) -> list[Row]:
    """Return the cells of the first lines, for displaying a table that may fail to parse."""
    encoding, lines, header_count = _read_first_lines(path, options)
    with suppress(FetalviewError):
        decimal = DECIMAL_MARKS.get(options.decimal or "")
        separator = _detect_separator(path, encoding, lines[header_count:], decimal)
        rows = (next(_split_lines(path, [line], separator))[1] for line in lines[:line_count])
        return [list(map(cells.clean_cell, row)) for row in rows]
    return [[line.strip()] for line in lines[:line_count]]


def _read_first_lines(path: Path, options: ReadOptions) -> tuple[str, list[str], int]:
    """Return the encoding, the preamble with some data lines, and the declared header length."""
    encoding = resolve_encoding(path, options.encoding)
    last_header_row = max(options.names_row or 0, options.units_row or 0)
    header_count = options.first_row - 1 if options.first_row else last_header_row
    lines, character_count, numeric_count = [], 0, 0
    all_lines = chain.from_iterable(map(io.StringIO, iter_blocks(path, encoding)))
    for line in islice(all_lines, limits.MAX_PREAMBLE_LINES + _SAMPLE_LINES):
        lines.append(line)
        if len(lines) > header_count:
            character_count += len(line)
            numeric_count += bool(_NUMERIC_LINE_PATTERN.match(line))
        if numeric_count >= _SAMPLE_LINES or character_count > _SAMPLE_CHARACTERS:
            break
    return encoding, lines, header_count


def _build_decimal_error(path: Path, example: str) -> MissingOptionError:
    reason = f"{example!r} can be read with a decimal point or a decimal comma"
    return MissingOptionError(path, reason, "decimal", "--decimal point or --decimal comma")


def _build_quote_error(path: Path) -> AmbiguousTableError:
    return AmbiguousTableError(f"{path}: has an unterminated quoted cell; close its quotation mark")


def _split_lines(path: Path, lines: Iterable[str], separator: str) -> Iterator[tuple[int, Row]]:
    if separator == WHITESPACE:
        matches = map(_WHITESPACE_CELL_PATTERN.findall, lines)
        yield from enumerate((list(map("".join, groups)) for groups in matches), 1)
        return
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        yield from ((reader.line_num, row) for row in reader)
    except csv.Error:
        raise _build_quote_error(path) from None


def _detect_separator(path: Path, encoding: str, lines: list[str], decimal: str | None) -> str:
    """Return the first separator that splits most `lines` into values.

    For a single column, return a separator that does not occur in the data.
    """
    if encoding == WORKBOOK_ENCODING:
        return "\t"
    lines = [line for line in lines if line.strip() and not line.startswith(("#", "%"))]
    preamble_ends = (n for n, line in enumerate(lines[:-1], 1) if is_preamble(line.strip()))
    preamble_end = max([find_channel_list(lines).stop, *preamble_ends])
    lines = lines[preamble_end:] if preamble_end < len(lines) - 1 else lines

    def split_last_rows(separator: str) -> list[Row]:
        with suppress(FetalviewError):
            rows = [row for _, row in _split_lines(path, lines, separator)]
            return [list(map(cells.clean_cell, row[:64])) for row in rows[len(rows) // 2 :][-20:]]
        return []

    def is_separator(separator: str) -> bool:
        rows = split_last_rows(separator) if separator in all_text else []
        return sum(len(r) > 1 and any(map(cells.is_value, r)) for r in rows) > 0.6 * len(rows)

    all_text, texts = "".join(lines), [line.strip() for line in lines]
    if separator := next(filter(is_separator, "\t;|"), None):
        return separator
    rows = [row for row in split_last_rows(WHITESPACE) if len(row) > 1] if " " in all_text else []
    value_row_count = sum(all(cells.is_missing(c) or cells.is_value(c) for c in r) for r in rows)
    has_trailing_commas = any(cell.endswith(",") for row in rows for cell in row)
    if is_separator(",") and (has_trailing_commas or value_row_count <= len(rows) / 2):
        return ";" if _is_one_column(path, texts, decimal) else ","
    is_header_only = len(lines) == 1 and re.search("[\t;,] ?[^\\W\\d]", lines[0])
    # 1 295 is one number unless spaces split every line, and the header, into equal cell counts.
    has_spaced_thousands = sum(map(cells.is_value, texts)) > len(texts) / 2 and (
        ":" in "".join(texts[-3:]) or len({len(text.split()) for text in texts}) > 1
    )
    if is_separator(WHITESPACE) and not is_header_only and not has_spaced_thousands:
        return WHITESPACE
    # A header without data rows, or a single column.
    last_line = lines[-1] if lines and not cells.is_value(texts[-1]) else ""
    return next((separator for separator in "\t;," if separator in last_line), "|")


def _is_one_column(path: Path, texts: list[str], decimal: str | None) -> bool:
    """Return whether lines such as 0,356 are single numbers rather than two integer columns."""
    if len(texts) > 20 and "," in texts[-1] and not any(map(cells.is_value, texts[-10:])):
        return False
    header = dict.fromkeys(
        text
        for text in texts
        if re.search(r"[^\W\d]", text) and not (cells.is_value(text) or cells.is_missing(text))
    )
    data_lines = [text for text in texts if text not in header and "," in text]
    if not data_lines or data_lines[0] == ",0" or not all(map(cells.is_value, data_lines)):
        return False
    if header:
        return "," not in next(reversed(header))
    if decimal or any(re.search(r",0\d", text) for text in data_lines):
        return decimal != "."
    raise _build_decimal_error(path, data_lines[0])
