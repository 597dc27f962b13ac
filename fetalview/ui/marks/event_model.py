"""The events visible to the current rater, and the filter that the list and the keys share."""

from collections.abc import Callable

from PySide6.QtCore import QObject, Signal

from fetalview.analysis.event_listing import EventFilter
from fetalview.analysis.event_review import EventReview
from fetalview.analysis.events import EventList
from fetalview.annotations.edits.span_edits import build_span_table
from fetalview.annotations.marks.table import NO_MARKS, MarkTable
from fetalview.chains.result import Result
from fetalview.session.session import Session
from fetalview.ui.services.jobs import Job


class EventModel(QObject):
    file_events_loaded = Signal()

    def __init__(
        self, parent: QObject, session: Session, get_result: Callable[[], Result | None]
    ) -> None:
        super().__init__(parent)
        self._session, self._get_result = session, get_result
        self.filter = EventFilter()
        self._file_table, self._file_job = NO_MARKS, Job(self)
        self._review = EventReview()
        self._filtered_cache: tuple[object, EventList] = (None, EventList())
        session.blinding.changed.connect(self._load_file_events)
        self._load_file_events()

    @property
    def all_events(self) -> EventList:
        return self._update_review().events

    @property
    def filtered_events(self) -> EventList:
        if (cache_key := (self.all_events, self.filter)) != self._filtered_cache[0]:
            self._filtered_cache = (cache_key, self.filter.apply(self.all_events))
        return self._filtered_cache[1]

    @property
    def suggestions(self) -> EventList:
        return self._update_review().suggestions

    @property
    def suggestion_table(self) -> MarkTable:
        return self._update_review().suggestion_table

    def _update_review(self) -> EventReview:
        layers, suggestions = self._session.blinding.visible_layers, self._session.ctg_suggestions
        self._review = self._review.with_inputs(
            self._get_result(), suggestions, self._file_table, layers
        )
        return self._review

    def _load_file_events(self) -> None:
        """Load the file's events in a worker thread, since a long file reads them lazily."""
        spans, self._file_table = self._session.recording.spans, NO_MARKS
        self._file_job.start(lambda _: build_span_table(list(spans), ""), self._set_file_table)

    def _set_file_table(self, table: MarkTable) -> None:
        if len(table):
            self._file_table = table
            self.file_events_loaded.emit()
