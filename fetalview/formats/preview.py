"""Fast preview of a file under given read options, computed from its first rows."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from fetalview.core import FetalviewError, Floats, Recording
from fetalview.formats.arrays.array_files import build_array_matrix
from fetalview.formats.arrays.labchart import is_labchart
from fetalview.formats.arrays.variables import load_variables
from fetalview.formats.reading import (
    ARRAY_SUFFIXES,
    is_table_file,
    read_recording,
    resolve_main_file,
    translate_read_errors,
)
from fetalview.formats.shared.options import MissingOptionError, ReadOptions
from fetalview.formats.tables.matrix import Matrix
from fetalview.formats.tables.matrix_recording import from_matrix, select_channel_columns
from fetalview.formats.tables.signals import open_signal_table, read_table_matrix
from fetalview.formats.tables.table_file import read_first_rows
from fetalview.formats.tables.text import resolve_encoding
from fetalview.formats.tables.time_axis import find_time_column

_MAX_LINE_COUNT, _VISIBLE_ROW_COUNT = 20_000, 40
_TRACE_S, _MAX_TRACE_SAMPLES = 5.0, 10_000
_PLACEHOLDER_FS_HZ = 1000.0


@dataclass(frozen=True)
class Preview:
    """Data for the import dialog. Rows and columns are 1-based, as in `ReadOptions`."""

    # If `error` is set, this is a placeholder that only provides the channels.
    recording: Recording | None = None
    error: FetalviewError | None = None
    traces: Sequence[Floats] = ()
    # Raw cells of a table's first lines, or the first values of an array.
    lines: Sequence[Sequence[str]] = ()
    names_row: int = 0
    units_row: int = 0
    first_row: int = 0
    # Names and 1-based positions of the numeric columns.
    names: Sequence[str] = ()
    column_numbers: Sequence[int] = ()
    time_index: int | None = None
    leads: Sequence[int] = ()
    is_text: bool = False
    is_complete: bool = True
    has_code_page: bool = False


class Previewer:
    """Preview builder that caches parsed values across option changes. Not thread-safe."""

    def __init__(self, path: Path) -> None:
        self._path = resolve_main_file(path)
        self._matrix_cache: tuple[object, Matrix] | None = None

    def build_preview(self, options: ReadOptions) -> Preview:
        """Return the preview for `options`. The caller applies `options.roles`."""
        try:
            with translate_read_errors(self._path):
                preview = self._build_base_preview(replace(options, roles={}))
                channels = preview.recording.channels if preview.recording else ()
                sample_counts = (
                    min(max(round(_TRACE_S * c.fs_hz), 500), _MAX_TRACE_SAMPLES) for c in channels
                )
                traces = [
                    c.read(0, sample_count)
                    for c, sample_count in zip(channels, sample_counts, strict=True)
                ]
        except FetalviewError as error:
            return Preview(error=error)
        return replace(preview, traces=traces)

    def _build_base_preview(self, options: ReadOptions) -> Preview:
        path, is_text = self._path, is_table_file(self._path)
        preview = _build_table_preview(path, options) if is_text else Preview()
        try:
            if (matrix := self._load_matrix(options, is_text)) is None:
                return Preview(read_recording(path, options))
        except FetalviewError as error:
            return replace(preview, error=error)
        column_numbers = matrix.column_numbers or range(1, len(matrix.columns) + 1)
        names = [
            (name or f"Column {column_number}") + (f" [{unit}]" if unit else "")
            for column_number, (name, unit, _) in zip(column_numbers, matrix.columns, strict=True)
        ]
        columns = [[f"{value:.7g}" for value in row[:_VISIBLE_ROW_COUNT]] for row in matrix.values]
        preview = replace(
            preview,
            names=names,
            column_numbers=column_numbers,
            lines=preview.lines or list(zip(*columns, strict=True)),
            is_complete=matrix.line_numbers is None
            or len(matrix.line_numbers) < 0.9 * _MAX_LINE_COUNT,
        )
        try:
            index = find_time_column(path, matrix, options)
            preview = replace(
                preview,
                time_index=index,
                leads=[
                    column_numbers[i] for i in select_channel_columns(path, matrix, index, options)
                ],
            )
            return replace(preview, recording=from_matrix(path, matrix, options))
        except FetalviewError as error:
            preview = replace(preview, error=error)
        with suppress(FetalviewError):
            placeholder_options = replace(options, fs_hz=_PLACEHOLDER_FS_HZ, time_unit="samples")
            preview = replace(preview, recording=from_matrix(path, matrix, placeholder_options))
        return preview

    def _load_matrix(self, options: ReadOptions, is_text: bool) -> Matrix | None:
        """Return the parsed matrix, or None if the file is not columnar."""
        path = self._path
        if not is_text and path.suffix.lower() not in ARRAY_SUFFIXES:
            return None
        parse_options = replace(options, fs_hz=None, unit=None, time_column=None, time_unit=None)
        cache_key = (parse_options, is_text or not options.fs_hz)
        if self._matrix_cache is None or self._matrix_cache[0] != cache_key:
            if is_text:
                self._matrix_cache = cache_key, read_table_matrix(path, options, _MAX_LINE_COUNT)
            elif is_labchart(variables := load_variables(path)):
                return None
            else:
                self._matrix_cache = cache_key, build_array_matrix(path, variables, options)
        return self._matrix_cache[1]


def _build_table_preview(path: Path, options: ReadOptions) -> Preview:
    """Return a preview of the raw lines, which is available even if parsing fails."""
    try:
        has_code_page = resolve_encoding(path, None).startswith("cp")
    except MissingOptionError:
        has_code_page, options = True, replace(options, encoding=options.encoding or "latin-1")
    names_row, units_row, first_row = options.names_row, options.units_row, options.first_row
    with suppress(FetalviewError):
        sheet, header = open_signal_table(path, options)
        if sheet.sample_rows:
            names_row = header.names_row
            units_row = header.units_row
            first_row = sheet.skip_line_count + 1
    return Preview(
        lines=read_first_rows(path, options, (first_row or 200) + _VISIBLE_ROW_COUNT),
        names_row=names_row or 0,
        units_row=units_row or 0,
        first_row=first_row or 0,
        is_text=True,
        has_code_page=has_code_page,
    )
