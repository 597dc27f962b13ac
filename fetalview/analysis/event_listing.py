"""Filtering, sorting, navigation, bulk decisions and export of an event list."""

import re
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from fetalview.analysis.events import (
    FILE_SOURCE,
    EventAttributes,
    EventList,
    Status,
    concatenate_events,
)
from fetalview.annotations.edits.editor import Editor
from fetalview.annotations.edits.span_edits import PAGE_SCORE
from fetalview.annotations.marks.document import REJECTED, SPANS, Splice, format_mark_name
from fetalview.annotations.marks.layer import RaterLayer
from fetalview.annotations.marks.table import Origin, Tag
from fetalview.core import Heart, Span
from fetalview.core.marks import join_channels
from fetalview.formats.overwrite import OverwritePolicy
from fetalview.formats.shared.csv_writer import write_rows

EXPORT_COMMAND = "events"
_EXPORT_COLUMNS = (
    "onset_s",
    "duration_s",
    "label",
    "channel",
    "source",
    "status",
    "rater",
    "note",
    "description",
)
TEXT_COLUMNS: dict[str, Callable[[EventAttributes], str]] = {
    "Label": lambda item: item.tag.label,
    "Status": lambda item: item.status,
    "Channels": lambda item: item.tag.channel or "",
    "Source": lambda item: item.source,
    "Rater": lambda item: item.rater,
    "Note": lambda item: item.tag.note,
    "Origin": lambda item: item.tag.provenance if item.rater else "",
}
NUMERIC_COLUMNS = {"Onset": "time_s", "Duration": "duration_s", "Confidence": "confidence"}
_IMPORTANT_PATTERN = re.compile(
    r"seizure|discharge|suppression|isoelectric|deceleration|cardia|sinusoidal", re.I
)


@dataclass(frozen=True)
class EventFilter:
    """Event filter criteria. Empty fields match all events; every word of `text` must occur."""

    label: str = ""
    source: str = ""
    statuses: tuple[Status, ...] = (Status.SUGGESTED, Status.ACCEPTED)
    text: str = ""

    def apply(self, events: EventList) -> EventList:
        labels, sources = ([value] if value else [] for value in (self.label, self.source))
        events = events.select_events(labels, sources, self.statuses)
        for term in self.text.casefold().split():
            note_mask = np.array(
                [term in x.casefold() for x in events.attributes.list_notes()], bool
            )
            text_mask = events.match_attributes(partial(_contains_term, term=term))
            events = events.take(text_mask | note_mask[events.rows["tag"]])
        return events


def _contains_term(item: EventAttributes, term: str) -> bool:
    return any(term in get_text(item).casefold() for get_text in TEXT_COLUMNS.values())


def list_beats(layers: Iterable[RaterLayer], heart: Heart) -> EventList:
    """Return the raters' beats of `heart` as events, labelled with their types."""
    return concatenate_events(
        (
            layer.get_table(heart).with_changes(
                lambda tag: tag._replace(label=format_mark_name(heart, tag))
            ),
            "",
            Status.ACCEPTED,
            layer.rater,
        )
        for layer in layers
    )


def select_important_events(events: EventList) -> EventList:
    """Return the unrejected `events` whose label matches `_IMPORTANT_PATTERN`."""
    labels = {item.tag.label for item in events.used_attributes}
    important_labels = set(filter(_IMPORTANT_PATTERN.search, labels))
    return events.take(
        events.match_attributes(lambda x: x.tag.label in important_labels)
    ).unrejected


def sort_events(events: EventList, column: str, descending: bool = False) -> EventList:
    """Sort stably by a key of `TEXT_COLUMNS` or `NUMERIC_COLUMNS`."""
    if column in NUMERIC_COLUMNS:
        keys = events.rows[NUMERIC_COLUMNS[column]]
    else:
        texts, codes = list(map(TEXT_COLUMNS[column], events.attributes.groups)), events.group_codes
        if column == "Note":
            texts, codes = events.attributes.list_notes(), events.rows["tag"]
        ranks = {text: rank for rank, text in enumerate(sorted({x.casefold() for x in texts}))}
        keys = np.array([ranks[text.casefold()] for text in texts], dtype=int)[codes]
    return events.take(np.argsort(-keys if descending else keys, kind="stable"))


def find_span_indices(events: EventList, span: Span) -> list[int]:
    """Return the indices of the events with the times, label and channels of `span`."""
    time_mask = (events.onsets_s == span.onset_s) & (events.rows["duration_s"] == span.duration_s)
    return [
        index
        for index in np.flatnonzero(time_mask).tolist()
        if (events[index].label, events[index].channels) == (span.label, span.channels)
    ]


def find_adjacent_index(
    events: EventList, direction: int, from_s: float, current_span: Span | None = None
) -> int | None:
    """Return the next (1) or previous (-1) index from `current_span`, or else from `from_s`.

    `events` must be sorted by onset. Return None beyond either end.
    """
    if current_span and (indices := find_span_indices(events, current_span)):
        index = indices[-1] + 1 if direction > 0 else indices[0] - 1
    else:
        index = int(np.searchsorted(events.onsets_s, from_s)) - (direction < 0)
    return index if 0 <= index < len(events) else None


def set_event_status(editor: Editor, events: EventList, status: Status) -> int:
    """Accept or reject `events` as one edit, and return how many changed.

    Other raters' marks are skipped. A detection's description is not stored.
    """
    layer, is_accepting = editor.get_editable_layer(), status is Status.ACCEPTED
    old_track, new_track = (REJECTED, SPANS) if is_accepting else (SPANS, REJECTED)
    events = events.take(events.match_attributes(lambda item: item.status is not status))
    unstored_events = events.take(events.match_attributes(lambda item: not item.rater))
    stored_events = events.take(events.match_attributes(lambda item: item.rater == layer.rater))
    new_marks = unstored_events.to_table().with_new_ids()
    new_marks = new_marks.with_changes(
        lambda tag: Tag(tag.label, tag.channel, origin=Origin.ACCEPTED, source=tag.source)
    )
    old_marks = layer.get_table(old_track).select_ids(stored_events.rows["id"])
    # An annotation of the file is accepted again once its rejection is removed.
    moved_marks = old_marks.take(old_marks.match_tags(lambda tag: tag.source != FILE_SOURCE))
    added_marks = new_marks.merge_table(moved_marks.with_changes(_restore_origin))
    count = len(new_marks) + len(old_marks)
    editor.commit(
        f"{'Accept' if is_accepting else 'Reject'} {count:,} event{'s' * (count != 1)}",
        [
            Splice(layer.rater, old_track, old_marks.ids),
            Splice(layer.rater, new_track, add=added_marks.with_changes(made=int(time.time()))),
        ],
    )
    return count


def export_events(events: EventList, path: Path, overwrite: bool = False) -> None:
    """Write `events` as CSV, in their order."""
    rows = (
        (
            *(round(event.onset_s, 6), round(event.duration_s, 6)),
            *(event.label, join_channels(event.channels), event.source, str(event.status)),
            *(event.rater, event.note, event.description),
        )
        for event in events
    )
    with OverwritePolicy(EXPORT_COMMAND, overwrite).stage_file(path) as staged_path:
        write_rows(staged_path, _EXPORT_COLUMNS, rows)


def _restore_origin(tag: Tag) -> Tag:
    """Return `tag` with origin ACCEPTED if it is a rejected detection, stored as PLACED."""
    is_detection = tag.origin is Origin.PLACED and tag.source not in ("", PAGE_SCORE)
    return tag._replace(origin=Origin.ACCEPTED) if is_detection else tag
