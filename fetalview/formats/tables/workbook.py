"""Conversion of an xlsx workbook to tab-separated lines for the text table parser."""

import csv
import io
import warnings
import zipfile
from collections.abc import Iterator
from datetime import datetime, time, timedelta
from pathlib import Path

from fetalview.core import FetalviewError
from fetalview.formats.shared import limits

_MAX_SHEET_BYTES, _MAX_PART_BYTES = 2**30, 2**27
_MAX_ROW_COUNT = 2**20


def iter_workbook_lines(path: Path) -> Iterator[str]:
    """Yield the rows of the largest sheet. Formulas yield cached results and are not evaluated."""
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            sizes = {member.filename: member.file_size for member in archive.infolist()}
            for member in archive.infolist():
                # Sheets are streamed. Other parts, such as shared strings, are loaded in full.
                limit = _MAX_SHEET_BYTES if "worksheets/" in member.filename else _MAX_PART_BYTES
                limits.check_limit(path, member.file_size, limit, "unpacked bytes")
        with path.open("rb") as file:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # The warnings concern styles.
                workbook = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheet = max(workbook.worksheets, key=lambda sheet: sheet.max_row or 0)
            if any((sheet.max_row or 0) <= 1 for sheet in workbook.worksheets):
                # A sheet may omit its dimensions, and counting its rows would read it twice.
                sheet = max(workbook.worksheets, key=lambda sheet: sizes[sheet._worksheet_path])
            sheet.reset_dimensions()
            for row_number, row in enumerate(sheet.iter_rows(values_only=True), 1):
                limits.check_limit(path, row_number, _MAX_ROW_COUNT, "rows")
                line_buffer = io.StringIO()
                csv.writer(line_buffer, delimiter="\t", lineterminator="\n").writerow(
                    map(_format_cell, row)
                )
                yield line_buffer.getvalue()
    except FetalviewError, OSError:
        raise
    except Exception as error:  # openpyxl propagates any XML or zip exception.
        raise FetalviewError(
            f"{path}: is not a valid xlsx workbook; save it again as xlsx or CSV"
        ) from error


def _format_cell(value: object) -> str:
    if isinstance(value, datetime | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else " ".join(str(value).splitlines())
