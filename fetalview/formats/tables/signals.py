"""Reader for tables with one row per sample and one column per channel."""

import re
from bisect import bisect
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise, takewhile
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fetalview.core import ArraySource, FetalviewError, Recording
from fetalview.formats.shared.calibration import parse_unit
from fetalview.formats.shared.mark_rows import MarkRow, parse_beat_label
from fetalview.formats.shared.options import (
    NO_OPTIONS,
    AmbiguousTableError,
    MarksOnlyError,
    ReadOptions,
)
from fetalview.formats.shared.triggers import find_trigger_events
from fetalview.formats.tables import cells
from fetalview.formats.tables.clock import compute_elapsed_s
from fetalview.formats.tables.columns import Column, TableHeader, read_header
from fetalview.formats.tables.matrix import Matrix
from fetalview.formats.tables.matrix_recording import from_matrix, select_channel_columns
from fetalview.formats.tables.names import INTERVAL_NAME_PATTERN, parse_setting
from fetalview.formats.tables.preamble import Preamble, parse_interval_rate_hz, read_preamble
from fetalview.formats.tables.table_file import TableFile, open_table
from fetalview.formats.tables.text import build_unknown_format_error
from fetalview.formats.tables.time_axis import find_time_column
from fetalview.formats.tables.time_columns import has_time_name
from fetalview.formats.tables.values import COMMENT_PATTERN, ValueReader

_TRANSPOSE_COLUMN_THRESHOLD = 64
_BOARD_LEAD_COUNTS = (4, 8, 16)
_AUXILIARY_TYPE = "auxiliary"


def read_table(path: Path, options: ReadOptions) -> Recording:
    return from_matrix(path, read_table_matrix(path, options), options)


def open_signal_table(path: Path, options: ReadOptions) -> tuple[TableFile, TableHeader]:
    """Open the table and parse its header. Trailing comments are not treated as a column."""
    table_file = open_table(path, options)
    if not table_file.header or any("=\t" in f"{text}\t" for text in table_file.header_texts):
        rows = (
            takewhile(lambda c: not COMMENT_PATTERN.match(c), r) for r in table_file.sample_rows
        )
        table_file = replace(table_file, sample_rows=list(map(list, rows)))
    return table_file, read_header(table_file, options)


def read_table_matrix(
    path: Path, options: ReadOptions, max_line_count: int | None = None
) -> Matrix:
    """Read the table's numeric columns, limited to `max_line_count` lines if that is set."""
    table, header = open_signal_table(path, options)
    columns, preamble, leads = header.columns, header.preamble, set(options.leads or ())
    if _is_mark_table(columns) and not leads:
        raise MarksOnlyError.from_path(path)
    content_types = [_classify_column(table, i, column.name) for i, column in enumerate(columns)]
    if "number" not in content_types or (_is_document(table, preamble) and not options.first_row):
        raise _build_no_numbers_error(path, table)
    unchecked_indices = [
        i for i, c in enumerate(columns) if leads and not {str(i + 1), c.name} & leads
    ]
    reader = ValueReader(table, content_types, unchecked_indices)
    values, timestamps, line_numbers = reader.read_columns(max_line_count)
    if not len(line_numbers):
        raise _build_no_numbers_error(path, table)
    if len(values) > max(_TRANSPOSE_COLUMN_THRESHOLD, len(line_numbers)) and not table.header:
        raise FetalviewError(
            f"{path}: has more columns than rows; give it a row for each sample, not each channel"
        )
    notes = [*header.notes, *reader.notes.values()]
    if not leads and (
        text_names := [
            column.name or f"column {i + 1}"
            for i, column in enumerate(columns)
            if i not in (*values, *reader.clock_indices) and content_types[i] != "unused"
        ]
    ):
        notes.append(f"columns of text were skipped: {', '.join(text_names)}")
    times_s, start = compute_elapsed_s(timestamps, notes) if len(timestamps) else (None, None)
    # rdsamp writes the sampling interval as the unit of its sample index column.
    fs_hz = preamble.fs_hz
    for index, column in enumerate(columns):
        if rate_hz := parse_interval_rate_hz(*cells.split_unit(column.unit)):
            fs_hz, columns[index] = rate_hz, Column("sample", "samples")
    matrix = Matrix(
        columns=[columns[index] for index in values],
        values=list(values.values()),
        fs_hz=fs_hz,
        times_s=times_s,
        start=start or preamble.start,
        comments=header.title_lines,
        notes=notes,
        line_numbers=line_numbers,
        empty_row_count=bisect(reader.empty_lines, line_numbers[-1]),
        unit=preamble.unit,
        column_numbers=[index + 1 for index in values],
    )
    if preamble.n_leads:
        matrix = _tag_auxiliary_columns(path, matrix, preamble.n_leads)
    marks = [
        *_iter_comment_marks(line_numbers, reader.comments),
        *_iter_marker_events(path, matrix),
    ]
    matrix = replace(matrix, row_marks=marks)
    return _position_blocks(path, matrix, preamble, reader.settings) if reader.settings else matrix


def _is_document(table: TableFile, preamble: Preamble) -> bool:
    """Return whether the file is mostly text or settings, such as another format's header."""
    rows = table.sample_rows
    is_mostly_text = len(table.header) > max(len(rows), 4) and len(rows) < 16 and not preamble.fs_hz
    return is_mostly_text or 2 * sum(bool(parse_setting(row[0])) for row in rows) > len(rows)


def _tag_auxiliary_columns(path: Path, matrix: Matrix, n_leads: int) -> Matrix:
    """Tag the channels after the first `n_leads` as auxiliary, exempt from the lead unit."""
    # Named clock and counter columns are never channels, so a counter makes the time-column search
    # unnecessary.
    time_index = None if matrix.counter_indices else find_time_column(path, matrix, NO_OPTIONS)
    indices = select_channel_columns(path, matrix, time_index, NO_OPTIONS)
    columns = list(matrix.columns)
    # If the lead count is not declared, the auxiliary channels may be absent.
    if len(indices) > abs(n_leads) and not (n_leads < 0 and len(indices) in _BOARD_LEAD_COUNTS):
        for number, index in enumerate(indices[n_leads:], 1):
            name, unit, _ = columns[index]
            columns[index] = Column(name or f"Aux {number}", unit, _AUXILIARY_TYPE)
    return replace(matrix, columns=columns)


def _iter_comment_marks(
    line_numbers: NDArray[np.int64], comments: dict[int, str]
) -> Iterator[MarkRow]:
    for line_number, text in comments.items():
        if (row_index := int(np.searchsorted(line_numbers, line_number))) < len(line_numbers):
            parts = COMMENT_PATTERN.split(text)[1:]
            for channel, label in zip(parts[::2], parts[1::2], strict=True):
                # The number refers to the original recording, which may have had more channels.
                note = f"channel {channel}" if channel != "*" else ""
                yield MarkRow(row_index, 0.0, label.strip() or "Comment", note=note)


def _iter_marker_events(path: Path, matrix: Matrix) -> Iterator[MarkRow]:
    for column, values in zip(matrix.columns, matrix.values, strict=True):
        if re.fullmatch("markers?( channel)?", column.name, re.I) and np.mean(values == 0) > 0.5:
            for event in find_trigger_events(path, ArraySource(values), 1.0):
                yield MarkRow(event.onset_s, 0.0, event.label)


def _position_blocks(
    path: Path, matrix: Matrix, first: Preamble, settings: dict[int, str]
) -> Matrix:
    """Assign sample indices to LabChart blocks, which repeat the preamble and reset the time."""
    line_numbers = np.asarray(matrix.line_numbers)
    blocks: dict[int, list[str]] = {}
    for line_number, text in settings.items():
        blocks.setdefault(int(np.searchsorted(line_numbers, line_number)), []).append(text)
    row_count, marks, notes = len(line_numbers), list(matrix.row_marks), list(matrix.notes)
    indices = np.arange(row_count)
    for start, stop in pairwise([*(row for row in blocks if 0 < row < row_count), row_count]):
        block = read_preamble(blocks[start])
        units, first_units = ([parse_unit(unit) for unit in p.units] for p in (block, first))
        is_same_kind = [unit for unit, _ in units] == [unit for unit, _ in first_units]
        if not (
            first.fs_hz
            and is_same_kind
            and (block.fs_hz, block.names) == (first.fs_hz, first.names)
        ):
            raise FetalviewError(
                f"{path}: the block from line {line_numbers[start]} has other channels, units or "
                "another rate; export each block to a file of its own"
            )
        for values, unit, first_unit in zip(
            matrix.values[::-1], units[::-1], first_units[::-1], strict=False
        ):
            values[start:stop] *= unit[1] / first_unit[1]
        offset_s = (block.start - first.start).total_seconds() if block.start and first.start else 0
        if (start_index := round(offset_s * first.fs_hz)) < indices[start - 1]:
            notes.append("some blocks have no later start time, and were joined without a gap")
        indices[start:stop] = max(start_index, indices[start - 1] + 1) + np.arange(stop - start)
        marks.append(MarkRow(start, 0.0, "New block"))
    return replace(matrix, sample_indices=indices, row_marks=marks, notes=notes)


def _build_no_numbers_error(path: Path, table: TableFile) -> FetalviewError:
    if not table.sample_rows and len(table.header) in (1, 2) and len(table.header[-1]) > 1:
        return FetalviewError(f"{path}: has no rows of numbers under its header; export it again")
    return AmbiguousTableError(str(build_unknown_format_error(path)))


def _is_mark_table(columns: Sequence[Column]) -> bool:
    names = [column.name.lower() for column in columns]
    non_time_names = [column.name for column in columns if not has_time_name(column)]
    return (
        names in (["time"], ["peak"], ["time", "confidence"])
        or names[:1] == ["onset"]
        or bool(len(names) == 1 and parse_beat_label(names[0]))
        or bool(len(non_time_names) == 1 and INTERVAL_NAME_PATTERN.fullmatch(non_time_names[0]))
    )


def _classify_column(table: TableFile, index: int, name: str) -> str:
    texts = [row[index] for row in table.sample_rows if index < len(row)]
    if not (texts := [text for text in texts if not cells.is_missing(text)][:60]):
        return "empty" if name or not table.header else "unused"
    for content_type, pattern in (("clock", cells.CLOCK_PATTERN), ("date", cells.DATE_PATTERN)):
        if sum(bool(pattern.fullmatch(text)) for text in texts) > len(texts) / 2:
            return content_type
    # Numbers with a unit or brackets count as numeric, so they are reported, not excluded.
    numeric_count = sum(cells.is_number(text.partition(" ")[0].strip("()-")) for text in texts)
    return "number" if 2 * numeric_count >= len(texts) else "text"
