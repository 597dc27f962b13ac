"""One event type, and one list of detections, the file's annotations and raters' marks."""

from bisect import bisect_right
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fetalview.analysis.ctg_marks import (
    HEART_ANALYSES,
    flag_implied_rejections,
    flag_replaced_events,
    group_suggestions,
)
from fetalview.annotations.edits.span_edits import build_span_table, flag_open_suggestions
from fetalview.annotations.marks.document import REJECTED, SPANS
from fetalview.annotations.marks.layer import RaterLayer
from fetalview.annotations.marks.table import ROW_DTYPE, MarkTable, Origin, Tag
from fetalview.chains.result import Result
from fetalview.core import LOST_LABELS, Floats, Span, Stretch
from fetalview.core.decisions import HEART_OR_BRAIN
from fetalview.core.marks import join_channels, split_channels

FILE_SOURCE = "File"
# Signal loss is an exclusion, and a heart-or-brain span needs a decision instead of acceptance.
_UNLISTED_LABELS = (*LOST_LABELS, HEART_OR_BRAIN)


class Status(StrEnum):
    SUGGESTED = "suggested"
    ACCEPTED = "accepted"
    REJECTED = "rejected"


@dataclass(frozen=True, slots=True)
class Event:
    """A labelled interval on `channels`, or on all channels if that is empty.

    `source` is a detector's name, `FILE_SOURCE`, or the rater who drew the event. `rater` names the
    layer that stores it under `mark_id`, and is empty for an open detection or a file
    annotation. `note` is a user's text. `description` comes from the current detection and is never
    stored.
    """

    label: str
    onset_s: float
    duration_s: float
    channels: tuple[str, ...] = ()
    source: str = ""
    status: Status = Status.SUGGESTED
    rater: str = ""
    note: str = ""
    description: str = ""
    mark_id: int | None = None

    @property
    def stop_s(self) -> float:
        return self.onset_s + self.duration_s

    @property
    def interval(self) -> Stretch:
        return self.onset_s, self.stop_s

    @property
    def span(self) -> Span:
        return Span(
            self.onset_s, self.duration_s, self.label, join_channels(self.channels), self.note
        )


class EventAttributes(NamedTuple):
    """The text fields of an event, shared by many events."""

    tag: Tag
    source: str
    status: Status
    rater: str


type _Part = tuple[MarkTable, str, Status, str]


class AttributeTable:
    """The attributes of each tag of (table, source, status, rater) `parts`, created on access.

    Every event may have a different note, so filters evaluate `groups`, which have none.
    """

    def __init__(self, parts: Sequence[_Part] = ()) -> None:
        self._parts = parts
        self.offsets = [0, *accumulate(len(table.tags) for table, *_ in parts)]
        self.groups: list[EventAttributes] = []
        code_blocks = [np.empty(0, np.intp)]
        for part in parts:
            tags, codes = part[0].tags.groups
            code_blocks.append(codes + len(self.groups))
            self.groups += [_build_attributes(tag, part) for tag in tags]
        self.group_codes = np.concatenate(code_blocks)

    def __getitem__(self, code: int) -> EventAttributes:
        index = bisect_right(self.offsets, code) - 1
        part = self._parts[index]
        return _build_attributes(part[0].tags[code - self.offsets[index]], part)

    def list_notes(self) -> list[str]:
        return [tag.note for table, *_ in self._parts for tag in table.tags]


class EventList:
    """An immutable sequence of events, stored as columns. Only indexing creates an `Event`.

    The `tag` column of `rows` indexes `attributes`.
    """

    def __init__(
        self,
        rows: NDArray[Any] | None = None,
        attributes: AttributeTable | None = None,
        detections: Mapping[str, MarkTable] | None = None,
    ) -> None:
        self.rows = np.empty(0, ROW_DTYPE) if rows is None else rows
        self.attributes, self._detections = attributes or AttributeTable(), detections or {}

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> Event:
        mark_id, onset_s, duration_s, _, _, code = self.rows[index].item()
        tag, source, status, rater = self.attributes[code]
        is_detection = not rater and source in self._detections
        return Event(
            tag.label,
            onset_s,
            duration_s,
            split_channels(tag.channel),
            source,
            status,
            rater,
            "" if is_detection else tag.note,
            tag.note if is_detection else self._find_description(source, onset_s, duration_s, tag),
            mark_id if rater else None,
        )

    def __iter__(self) -> Iterator[Event]:
        return map(self.__getitem__, range(len(self)))

    @cached_property
    def onsets_s(self) -> Floats:
        return np.ascontiguousarray(self.rows["time_s"])

    @cached_property
    def stops_s(self) -> Floats:
        return self.onsets_s + self.rows["duration_s"]

    @cached_property
    def used_attributes(self) -> list[EventAttributes]:
        """The distinct attributes of the events, without notes."""
        codes = np.flatnonzero(np.bincount(self.group_codes)).tolist()
        return [self.attributes.groups[code] for code in codes]

    @cached_property
    def group_codes(self) -> NDArray[np.intp]:
        """Each event's index in `attributes.groups`."""
        return self.attributes.group_codes[self.rows["tag"]]

    @property
    def unrejected(self) -> EventList:
        """The suggested and accepted events, which the metrics include."""
        return self.select_events(statuses=(Status.SUGGESTED, Status.ACCEPTED))

    def take(self, selector: NDArray[Any]) -> EventList:
        """Return the events at the indices or the mask `selector`."""
        indices = np.flatnonzero(selector) if selector.dtype == bool else selector
        return EventList(self.rows.take(indices), self.attributes, self._detections)

    def match_attributes(self, predicate: Callable[[EventAttributes], bool]) -> NDArray[np.bool_]:
        """Return a mask of the events whose attributes, without the note, satisfy `predicate`."""
        return np.array(list(map(predicate, self.attributes.groups)), bool)[self.group_codes]

    def select_events(
        self,
        labels: Collection[str] = (),
        sources: Collection[str] = (),
        statuses: Collection[Status] = (),
    ) -> EventList:
        """Return the events that match each non-empty filter. `sources` may also name raters."""
        folded_labels = {label.casefold() for label in labels}
        return self.take(
            self.match_attributes(
                lambda item: (
                    (not labels or item.tag.label.casefold() in folded_labels)
                    and (not sources or item.source in sources or item.rater in sources)
                    and (not statuses or item.status in statuses)
                )
            )
        )

    def to_table(self) -> MarkTable:
        """Return the events as marks, each with its `source` in the tag."""
        rows = self.rows.copy()
        codes, rows["tag"] = np.unique(rows["tag"], return_inverse=True)
        items = map(self.attributes.__getitem__, codes.tolist())
        tags = [item.tag._replace(source=item.source) for item in items]
        return MarkTable.from_unsorted_rows(rows, tags)

    def _find_description(self, source: str, onset_s: float, duration_s: float, tag: Tag) -> str:
        """Return the text of the current detection with exactly these times and channels."""
        if (table := self._detections.get(source)) is None:
            return ""
        matches = [
            mark.tag
            for mark in table.select_overlapping(onset_s, onset_s)
            if (mark.time_s, mark.duration_s, mark.tag.channel)
            == (onset_s, duration_s, tag.channel)
        ]
        matches.sort(key=lambda match: match.label != tag.label)
        return matches[0].note if matches else ""


def build_detection_tables(
    result: Result | None, heart_suggestions: Sequence[Span]
) -> dict[str, MarkTable]:
    """Return the `detections` of `merge_events`: the chain's and the heart analysis's events."""
    detections = group_suggestions(heart_suggestions)
    if result:
        detections[result.chain.name] = [
            span for span in result.spans if span.duration_s and span.label not in _UNLISTED_LABELS
        ]
    return {source: build_span_table(spans, "") for source, spans in detections.items()}


def merge_events(
    detections: Mapping[str, Sequence[Span] | MarkTable],
    file_spans: Sequence[Span] | MarkTable = (),
    layers: Iterable[RaterLayer] = (),
) -> EventList:
    """Return all events, sorted by onset.

    `detections` maps a chain's name, or one of `HEART_ANALYSES`, to its spans. The first of
    `layers` decides: a detection that its rater has accepted, redrawn or rejected appears once, as
    that mark. Further layers only add their marks. The file's annotations are accepted until
    rejected. A caller that merges repeatedly passes tables from `build_span_table`.
    """
    layers = list(layers)
    tables = {source: _to_table(spans) for source, spans in detections.items()}
    file_table = _to_table(file_spans)
    parts: list[_Part] = []
    for source, table in tables.items():
        if layers:
            table = table.take(flag_open_suggestions(layers[0], table))
            if source in HEART_ANALYSES:
                table = table.take(~flag_replaced_events(layers[0], table))
                rejected_mask = flag_implied_rejections(layers[0], table)
                parts.append((table.take(rejected_mask), source, Status.REJECTED, ""))
                table = table.take(~rejected_mask)
        parts.append((table, source, Status.SUGGESTED, ""))
    for track in (SPANS, REJECTED) if layers else ():
        file_table = file_table.take(~_flag_copies(file_table, layers[0].get_table(track)))
    parts.append((file_table, FILE_SOURCE, Status.ACCEPTED, ""))
    for layer in layers:
        parts.append((layer.get_table(SPANS), "", Status.ACCEPTED, layer.rater))
        parts.append((layer.get_table(REJECTED), "", Status.REJECTED, layer.rater))
    return concatenate_events(parts, tables)


def concatenate_events(
    parts: Iterable[_Part],
    detections: Mapping[str, MarkTable] | None = None,
) -> EventList:
    """Concatenate (table, source, status, rater) `parts`, sorted by onset.

    An empty source is read from each tag.
    """
    attributes = AttributeTable(parts := list(parts))
    rows = np.concatenate([np.empty(0, ROW_DTYPE), *(table.rows for table, *_ in parts)])
    rows["tag"] += np.repeat(attributes.offsets[:-1], [len(part[0]) for part in parts]).astype(int)
    return EventList(rows.take(np.argsort(rows["time_s"], kind="stable")), attributes, detections)


def _build_attributes(tag: Tag, part: _Part) -> EventAttributes:
    _, source, status, rater = part
    return EventAttributes(tag, source or _get_source(tag, status, rater), status, rater)


def _to_table(spans: Sequence[Span] | MarkTable) -> MarkTable:
    return spans if isinstance(spans, MarkTable) else build_span_table(spans, "")


def _get_source(tag: Tag, status: Status, rater: str) -> str:
    is_drawn = tag.origin is Origin.PLACED and status is Status.ACCEPTED
    return rater if is_drawn else tag.source or rater


def _flag_copies(table: MarkTable, marks: MarkTable) -> NDArray[np.bool_]:
    """Return a mask of the rows of `table` with the times, label and channel of a mark."""

    def list_keys(source: MarkTable) -> list[tuple[float, float, str, str | None]]:
        return [
            (time_s, duration_s, source.tags[code].label, source.tags[code].channel)
            for _, time_s, duration_s, _, _, code in source.rows.tolist()
        ]

    copy_mask = np.isin(table.times_s, marks.times_s)
    mark_keys = set(list_keys(marks.take(np.isin(marks.times_s, table.times_s))))
    copy_mask[copy_mask] = [key in mark_keys for key in list_keys(table.take(copy_mask))]
    return copy_mask
