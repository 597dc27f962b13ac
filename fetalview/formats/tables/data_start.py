"""Detection of the first data row below a table's title, preamble and header."""

import re
from collections import Counter

from fetalview.formats.tables import cells
from fetalview.formats.tables.cells import Row
from fetalview.formats.tables.names import TIME_NAME_PATTERN, is_column_unit, parse_setting
from fetalview.formats.tables.preamble import find_channel_list, parse_declared_rate_hz

_MALFORMED_NUMBER_PATTERN = re.compile(
    r"((\D{0,6}\d+|[Ool])[.,]\d+|(ca\.?|[~≈<>?]) ?\d+)\D{0,3}|\d+[^\d\s]\d*"
)
# Fast prefilter for preamble lines; most data rows do not match.
_WORD_PATTERN = re.compile(r"[^\W\d]{2}|^\W*[^\W\d]")


def is_preamble(text: str) -> bool:
    """Return whether the line `text` is a setting or declares the sampling rate."""
    return bool(
        _WORD_PATTERN.search(text) and (parse_setting(text) or parse_declared_rate_hz([text]))
    )


def find_data_start(rows: list[Row], texts: list[str], min_index: int) -> int:
    """Return the index of the first data row at or after `min_index`."""
    channel_list = find_channel_list(texts)
    min_index = max(min_index, channel_list.stop)
    start = min_index + _find_first_typical_row(rows[min_index:])
    min_index = max([min_index, *(i + 1 for i in range(start) if is_preamble(texts[i]))])
    # Include malformed data rows, so that they are reported and not used as the header.
    for index in reversed(range(min_index, start if start < len(rows) else 0)):
        row, is_full_width = rows[index], len(rows[index]) == len(rows[start])
        if is_full_width and all(map(cells.is_missing, row)):
            start = index
        elif any(row):
            is_comment = row[0].startswith(("#", "%")) and not cells.is_missing(row[0])
            if is_comment or not (
                is_full_width and _is_data_row(row, rows[min_index:index], rows[start])
            ):
                break
            start = index
    if channel_list and start < len(rows):
        # AcqKnowledge writes each channel's sample count below its name.
        matches = [re.fullmatch("([0-9]{1,12})( samples)?", cell) for cell in rows[start] if cell]
        sample_count = max((int(match[1]) for match in matches if match), default=0)
        start += all(matches) and sample_count >= sum(map(any, rows[start + 1 :]))
    return start


def _find_first_typical_row(rows: list[Row]) -> int:
    """Return the index of the first row whose value positions match the following rows."""

    def get_shape(row: Row) -> tuple[int, ...]:
        is_comment = row and row[0].startswith("#")
        return () if is_comment else tuple(i for i, c in enumerate(row) if cells.is_value(c))

    widths: dict[tuple[int, ...], int] = {}
    for candidates in (rows[len(rows) // 2 :][-40:], rows):
        shapes = list(map(get_shape, candidates))
        if shape_counts := Counter(filter(None, shapes)):
            widths = dict(zip(shapes[::-1], map(len, candidates[::-1]), strict=True))
            break
    if not widths:
        return len(rows)
    modal_shape = shape_counts.most_common(1)[0][0]
    width = widths[modal_shape]
    for index, row in enumerate(rows):
        if not (shape := get_shape(row)):
            if len(row) == width and {cell.lower() for cell in row} == {"nan"}:
                return index
            continue
        texts = [row[i] for i in modal_shape if i < len(row) and i not in shape]
        is_similar = all(map(cells.is_missing, texts)) or (
            modal_shape[0] in shape and len(shape) > len(texts)
        )
        # A single date or number above the header is a title.
        is_title = sum(map(bool, row)) == 1 < len(modal_shape) and any(
            sum(map(bool, other)) > 1 and not get_shape(other) for other in rows[index:][:12]
        )
        if is_similar and len(row) > modal_shape[-1] / 2 and not is_title:
            # Spreadsheet programs and pandas may name the columns 0, 1, 2, ...
            if row[:2] == ["", "0"] and not any(row[2:]):
                return index + ([r[0] for r in rows[index + 1 :] if any(r)][:2] == ["0", "1"])
            numbers = list(map(str, range(width)))
            is_numbered = list(filter(None, row)) in (numbers, numbers[:-1])
            return index + (is_numbered and width > 2 and row != rows[-1] and not index)
    return len(rows)


def _is_data_row(row: Row, preceding_rows: list[Row], next_row: Row) -> bool:
    """Return whether `row`, which is as wide as the data below it, is a malformed data row."""
    texts = list(filter(None, row))
    headers = [other for other in preceding_rows if len(other) == len(row) and any(other)]
    is_units = headers and all(is_column_unit(cells.split_unit(c)[1] or c) for c in texts)
    if is_units or cells.is_ruler(row):
        return False
    is_malformed = bool(_MALFORMED_NUMBER_PATTERN.fullmatch(texts[0]))
    if len(row) == 1:
        name = re.sub(r" *[(\[].*", "", headers[-1][0]) if headers else ""
        is_below_time = TIME_NAME_PATTERN.fullmatch(name) and not TIME_NAME_PATTERN.match(row[0])
        is_numbered = headers and re.search(r"^#|\d$", row[0])
        has_numbered_header = re.search(r"\d", "".join(preceding_rows[-1] if headers else ()))
        return bool(is_malformed or is_below_time or (is_numbered and not has_numbered_header))
    has_measurement = any(re.search(r"\d[.,]\d|^-\d|^#", cell) for cell in texts)
    value_count = sum(map(cells.is_value, texts))
    has_same_label = any(
        a and a == b and not cells.is_value(a) for a, b in zip(row, next_row, strict=True)
    )
    if headers:
        return has_same_label or is_malformed or (has_measurement and value_count > 0)
    return has_measurement and (has_same_label or 2 * value_count >= len(row) > 2)
