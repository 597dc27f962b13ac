"""The events that a rater reviews, merged again only when one of their inputs changes."""

from collections.abc import Sequence
from functools import cached_property, reduce

from fetalview.analysis.events import EventList, Status, build_detection_tables, merge_events
from fetalview.annotations.marks.document import REJECTED, SPANS, get_reviewed_track
from fetalview.annotations.marks.layer import RaterLayer
from fetalview.annotations.marks.table import NO_MARKS, MarkTable
from fetalview.chains.result import Result
from fetalview.core import Span

_TRACKS = (SPANS, REJECTED, get_reviewed_track(SPANS))


class EventReview:
    """`Analysis.events`  as the first of `layers` decides them.

    `heart_suggestions` are the heart analysis's spans. `detections` reuses the converted spans.
    """

    def __init__(
        self,
        result: Result | None = None,
        heart_suggestions: Sequence[Span] = (),
        file_table: MarkTable = NO_MARKS,
        layers: Sequence[RaterLayer] = (),
        detections: dict[str, MarkTable] | None = None,
    ) -> None:
        self._sources = (result, heart_suggestions)
        self._tables = _list_tables(file_table, layers)
        self._raters = [layer.rater for layer in layers]
        self._detections = detections or build_detection_tables(result, heart_suggestions)
        self.events = merge_events(self._detections, file_table, layers)

    def with_inputs(
        self,
        result: Result | None,
        heart_suggestions: Sequence[Span],
        file_table: MarkTable,
        layers: Sequence[RaterLayer],
    ) -> EventReview:
        """Return the review of these inputs: `self` if they are the same objects as before."""
        has_same_sources = _are_identical((result, heart_suggestions), self._sources)
        if (
            has_same_sources
            and _are_identical(_list_tables(file_table, layers), self._tables)
            and [layer.rater for layer in layers] == self._raters
        ):
            return self
        detections = self._detections if has_same_sources else None
        return EventReview(result, heart_suggestions, file_table, layers, detections)

    @cached_property
    def suggestions(self) -> EventList:
        """The detections that are neither accepted nor rejected."""
        return self.events.select_events(statuses=[Status.SUGGESTED])

    @cached_property
    def suggestion_table(self) -> MarkTable:
        """`suggestions` as one table. Unlike `EventList.to_table`, this reuses the tags."""
        tables = (t.select_ids(self.suggestions.rows["id"]) for t in self._detections.values())
        return reduce(MarkTable.merge_table, sorted(tables, key=len, reverse=True), NO_MARKS)


def _list_tables(file_table: MarkTable, layers: Sequence[RaterLayer]) -> list[MarkTable]:
    return [file_table, *(layer.get_table(track) for layer in layers for track in _TRACKS)]


def _are_identical(first: Sequence[object], second: Sequence[object]) -> bool:
    return list(map(id, first)) == list(map(id, second))
