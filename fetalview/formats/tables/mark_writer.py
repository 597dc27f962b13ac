"""Mark table writers: fetalview's lossless CSV, and BIDS events."""

import re
from collections.abc import Sequence
from itertools import chain
from pathlib import Path

from fetalview.formats.shared.csv_writer import escape_formula, format_cell, write_rows
from fetalview.formats.shared.mark_rows import MarkRow, format_mark_label, parse_beat_label
from fetalview.formats.shared.staging import build_verification_error
from fetalview.formats.tables.mark_frame import BIDS_EMPTY
from fetalview.formats.tables.marks import read_mark_table

_PROVENANCE_COLUMNS = ("rater", "origin", "created", "confidence")
# The name of the last column includes the format version.
CSV_COLUMNS = (
    "onset_s",
    "duration_s",
    "channel",
    "label",
    "note",
    "heart",
    *_PROVENANCE_COLUMNS,
    "kind_v1",
)
_BIDS_COLUMNS = ("onset", "duration", "trial_type", "channel", "note", *_PROVENANCE_COLUMNS)


def write_mark_table(path: Path, rows: Sequence[MarkRow]) -> None:
    """Write directly to `path`, as BIDS if its suffix is .tsv, and verify by reading back."""
    sorted_rows = sorted(rows, key=lambda row: row.onset_s)
    if path.suffix.lower() == ".tsv":
        with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
            lines = chain([_BIDS_COLUMNS], map(_build_bids_cells, sorted_rows))
            file.writelines("\t".join(cells) + "\n" for cells in lines)
    else:
        write_rows(path, CSV_COLUMNS, map(build_csv_cells, sorted_rows))
    if len(read_mark_table(path, None, "s").rows) != len(rows):
        raise build_verification_error(path, "the annotations")


def build_csv_cells(row: MarkRow) -> list[object]:
    kind = "beat" if row.is_beat else "span" if row.duration_s else "event"
    heart = row.heart and row.heart.value
    return [row.onset_s, row.duration_s, row.channel, row.label, row.note, heart, *row[7:], kind]


def _build_bids_cells(row: MarkRow) -> list[str]:
    cells = [row.onset_s, row.duration_s, format_mark_label(row), row.channel, row.note, *row[7:]]
    return [
        (_escape_bids_text(c) if isinstance(c, str) else format_cell(c)) or BIDS_EMPTY
        for c in cells
    ]


def _escape_bids_text(text: str) -> str:
    """Escape `text`, quoting it only if a spreadsheet would misparse it or find a formula.

    BIDS readers split at every newline and tab, and may not strip quotes.
    """
    text = escape_formula(_to_single_line(text))
    return '"' + text.replace('"', '""') + '"' if re.search(r'^"|[;,]\s*[=+\-@]', text) else text


def _to_single_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x85\u2028\u2029]", " ", text).strip()


def list_bids_losses(rows: Sequence[MarkRow]) -> tuple[str, ...]:
    """Return a message about the texts that would not round-trip through BIDS, if any."""
    labels = {format_mark_label(row) for row in rows}
    texts = labels | {row.note for row in rows} | {row.rater for row in rows}
    altered_texts = {text for text in texts if text == BIDS_EMPTY or _to_single_line(text) != text}
    altered_texts |= {label for label in labels if _escape_bids_text(label) != label}
    altered_texts |= {row.label for row in rows if not row.is_beat and parse_beat_label(row.label)}
    if not altered_texts:
        return ()
    examples = ", ".join(repr(text[:40]) for text in sorted(altered_texts)[:5])
    return (
        f"BIDS cannot keep {len(altered_texts)} texts as they are, such as {examples}: line ends "
        "become spaces, and what looks like a formula gets an apostrophe; CSV keeps them",
    )
