"""Parsed cells of a mark table, with the mapping from mark fields to columns."""

import math
import re
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fetalview.core import FetalviewError, Floats, Recording
from fetalview.formats.shared import limits
from fetalview.formats.shared.csv_writer import unescape_formula
from fetalview.formats.shared.mark_rows import BEAT_SYMBOLS, BEAT_TYPE_NAMES, parse_beat_label
from fetalview.formats.tables import cells, mark_times
from fetalview.formats.tables.cells import Row
from fetalview.formats.tables.clock import parse_clock
from fetalview.formats.tables.columns import read_header
from fetalview.formats.tables.names import INTERVAL_NAME_PATTERN, parse_time_unit
from fetalview.formats.tables.table_file import TableFile

BIDS_EMPTY = "n/a"
_TEXT_FIELDS = ("label", "value", "note", "channel", "kind", "heart", "rater", "origin", "created")
_SIGVIEWER_NAMES = {"position", "duration", "channel", "type", "name"}
_FIELD_REGEXES = {
    "onset": r"(onset|start|begin|from|latency|position|elapsed|beat|peak)([ _]?time)?s?"
    r"|t|times?|time ?stamps?|zeit",
    "duration": r"duration|dur|length|dauer",
    "stop": r"(end|stop|to|offset|ende)([ _]?time)?",
    "label": r"label|trial[ _]?type|type|description|annotations?|event|name|text|symbol"
    r"|pattern|stage",
    "channel": r"channels?|lead|ch[ _]?names?",
    "note": r"notes?|comments?|aux|remarks?",
    "confidence": r"confidence|score|probability",
    "kind": r"kind([ _]v\d+)?",
    **{name: name for name in ("heart", "rater", "origin", "created")},
}
BEAT_TYPE_BY_LABEL = BEAT_SYMBOLS | {beat_type: beat_type for beat_type in BEAT_TYPE_NAMES}
"""Maps each accepted label to its beat type."""


class MarkFrame:
    """A mark table. `data` is indexed by line number; `fields` maps fields to column indices."""

    def __init__(self, table: TableFile, recording: Recording | None) -> None:
        header = read_header(table)
        self.table, self.recording, self.columns = table, recording, header.columns
        self.notes: list[str] = []
        self.fs_hz = header.preamble.fs_hz or mark_times.get_max_rate_hz(recording)
        self.duration_s = recording.duration_s if recording else math.inf
        text, rows = "".join(table.iter_blocks()).rstrip("\n"), table.sample_rows[:50]
        is_one_row = len(rows) == 1 and len(self.columns) > 3 and not table.header
        if is_one_row and all(map(cells.is_number, rows[0])):  # A row of beats.
            rows, self.columns = [[cell] for cell in rows[0]], self.columns[:1]
            text = "\n".join(f'"{row[0]}"' for row in rows)
        names = [column.name for column in self.columns]
        self.fields = _find_fields(names, rows)
        self.data = self._parse_text(text)
        # BIDS and MNE use these column names, with times in seconds.
        self.has_event_columns = names[:2] == ["onset", "duration"]
        self._is_from_sigviewer = set(map(str.lower, names)) >= _SIGVIEWER_NAMES
        is_from_mne = "# MNE-Annotations" in table.header_texts
        is_in_seconds = self.has_event_columns and (
            is_from_mne or table.path.suffix.lower() == ".tsv"
        )
        self.default_unit = "samples" if self._is_from_sigviewer else "s" if is_in_seconds else None
        origin, start = header.preamble.start, recording and recording.start
        self.origin_s = (origin - start).total_seconds() if is_from_mne and origin and start else 0

    def _parse_text(self, text: str) -> Any:
        import pandas as pd

        table, width = self.table, max(len(self.columns), 1)
        indices = {self.fields[field] for field in _TEXT_FIELDS if field in self.fields}
        data, first_line = table.parse_frame(text, width, indices), table.skip_line_count + 1
        limits.check_mark_count(table.path, len(data))
        data.index += first_line
        onsets = data[self.fields.get("onset", 0)]
        if onsets.dtype.kind in "fiu" and not (
            onsets.hasnans or data[width].count() or "#" in text
        ):
            return data
        rows = {}
        for line_number, raw_cells in enumerate(table.split_rows(text), first_line):
            row = [cell.strip() for cell in raw_cells]
            if any(row) and not row[0].startswith("#") and row not in table.header:
                if any(row[width:]):  # An unquoted label contains the separator.
                    row[width - 1 :] = [table.separator.join(row[width - 1 :])]
                rows[line_number] = (row + [""] * width)[:width]
        return pd.DataFrame(list(rows.values()), list(rows), range(width), object)

    def drop_footer(self) -> None:
        """Drop up to five trailing rows whose onset cell is non-numeric text."""
        last_cells = self.data[self.fields.get("onset", 0)].iloc[1:].iloc[::-1].iloc[:5]
        for line_number, cell in last_cells.items():
            if not (isinstance(cell, str) and cell) or cells.is_value(cells.clean_cell(cell)):
                break
            self.notes.append(
                f"line {line_number}, after the annotations, has no time and was skipped"
            )
            self.data = self.data.iloc[:-1]

    def check_cells(self, index: int, invalid_mask: NDArray[np.bool_], problem: str) -> None:
        """Raise for the first cell of column `index` in `invalid_mask`."""
        for line_number, cell in (
            self.data[index][invalid_mask].items() if invalid_mask.any() else ()
        ):
            raise FetalviewError(
                f"{self.table.path}: {str(cell)[:40]!r} in line {line_number} {problem}; correct it"
            )

    def parse_numbers(self, index: int) -> Floats:
        """Return column `index` as floats, with infinity for non-numeric text."""
        parse_cell = partial(cells.parse_number, decimal=self.table.decimal)
        return cells.parse_column(self.data[index], parse_cell)

    def parse_times(self, field: str) -> tuple[Floats, bool]:
        """Return a field's values, and whether its cells had units and are now in seconds."""
        if (index := self.fields.get(field)) is None:
            return np.full(len(self.data), np.nan), False
        has_unit = False

        def parse_cell(text: str) -> float | None:
            nonlocal has_unit
            digits, unit = cells.split_unit(text)
            if (value := cells.parse_number(digits, self.table.decimal)) is not None:
                has_unit |= bool(unit)
                return value * self.get_seconds_per_unit(parse_time_unit(unit) or "s")
            if not (timestamp := parse_clock(text)):
                return None
            has_unit, recording = True, self.recording if field != "duration" else None
            return mark_times.compute_offset_s(self.table.path, timestamp, recording)

        values = cells.parse_column(self.data[index], parse_cell)
        self.check_cells(index, np.abs(values) > 1e15, "is not a number or a time")
        return values, has_unit

    def factorize_texts(self) -> tuple[NDArray[np.intp], list[dict[str, str]]]:
        """Return a code per row, and the text fields of each code."""
        import pandas as pd

        codes, entries = np.zeros(len(self.data), np.intp), [dict.fromkeys(_TEXT_FIELDS, "")]
        for field in filter(self.fields.__contains__, _TEXT_FIELDS):
            column = pd.Categorical(self.data[self.fields[field]])
            texts = ["", *(str(text).strip() for text in column.categories.tolist())]
            texts = ["" if text == BIDS_EMPTY else unescape_formula(text) for text in texts]
            codes, keys = pd.factorize(codes * len(texts) + column.codes + 1)
            entries = [entries[k // len(texts)] | {field: texts[k % len(texts)]} for k in keys]
        labels = [channel.label for channel in self.recording.channels] if self.recording else []
        label_by_number: dict[float | None, str] = dict(enumerate(["", *labels], -1))
        for entry in entries:
            # A BIDS `value` or an event code fills an empty label, or else extends the note.
            if entry["value"] and entry["label"] and not self._is_from_sigviewer:
                entry["note"] = f"{entry['note']}; value {entry['value']}".removeprefix("; ")
            entry["label"] = entry["label"] or entry["value"]
            if self._is_from_sigviewer:  # Channels count from 0, and -1 means all.
                number = cells.parse_number(entry["channel"], self.table.decimal)
                entry["channel"] = label_by_number.get(number, entry["channel"])
        return codes, entries

    def get_declared_unit(self, field: str) -> str | None:
        name, unit, _ = self.columns[self.fields[field]]
        return next(
            filter(None, map(parse_time_unit, (unit, name, re.split("[ _]", name)[-1]))), None
        )

    def get_seconds_per_unit(self, unit: str) -> float:
        return mark_times.get_seconds_per_unit(self.table.path, unit, self.fs_hz)


def _find_fields(names: Sequence[str], rows: Sequence[Row]) -> dict[str, int]:
    """Map field names to column indices, by column name or, without names, by content."""
    names = [re.sub(r"(?i)[ _](samples?|index|idx)$", "", name) for name in names]
    texts = [
        [r[i] for r in rows if i < len(r) and not cells.is_missing(r[i])] for i in range(len(names))
    ]
    numeric_indices = [i for i, t in enumerate(texts) if 2 * sum(map(cells.is_value, t)) > len(t)]
    text_indices = [i for i, column in enumerate(texts) if column and i not in numeric_indices]
    row_numbers = [list(map(str, range(base, base + len(rows)))) for base in (0, 1)]
    has_row_numbers = (
        len(numeric_indices) > 1 and len(rows) > 2 and texts[numeric_indices[0]] in row_numbers
    )
    if has_row_numbers and not re.match("(?i)onset|start|position|t", names[numeric_indices[0]]):
        names[numeric_indices.pop(0)] = ""
    matches = {
        field: [i for i, name in enumerate(names) if re.fullmatch(regex, name, re.I)]
        for field, regex in _FIELD_REGEXES.items()
    }
    # Of an event's code and its name, the name is the label.
    matches["label"].sort(key=numeric_indices.__contains__)
    matches["value"] = [i for i in matches["label"][1:] if i in numeric_indices]
    if matches["duration"] == [1] and names[0].lower() == "onset" and "value" in names:  # BIDS.
        matches["value"] = [names.index("value")]
    fields = {field: indices[0] for field, indices in matches.items() if indices}
    if "onset" not in fields:
        named_indices = [
            i
            for i in (numeric_indices if rows else range(len(names)))
            if parse_time_unit(names[i]) or parse_beat_label(names[i].rstrip("s"))
        ]
        unassigned_indices = [i for i in numeric_indices if i not in fields.values()]
        if len(unassigned_indices) > 1:
            unassigned_indices = [
                i for i in unassigned_indices if not INTERVAL_NAME_PATTERN.fullmatch(names[i])
            ]
        if named_indices or len(unassigned_indices) == 1 or (unassigned_indices and not any(names)):
            fields["onset"] = (named_indices or unassigned_indices)[0]
    if not any(names) and "onset" in fields:
        fields |= dict(zip(("label", "note"), text_indices, strict=False))
        has_symbols = text_indices and set(texts[text_indices[0]]) <= BEAT_TYPE_BY_LABEL.keys()
        if len(numeric_indices) == 2 and not has_symbols:
            fields["second"] = numeric_indices[1]
        elif len(numeric_indices) > 2 and not text_indices:
            del fields["onset"]
    return fields
