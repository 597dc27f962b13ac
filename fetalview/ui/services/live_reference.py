"""Recomputation of the reference when marks, roles or the user's selections change."""

from PySide6.QtCore import QObject

from fetalview.session.session import Session
from fetalview.ui.services.jobs import DebounceTimer, Job

_EDIT_DEBOUNCE_MS = 250


class LiveReference(QObject):
    def __init__(self, parent: QObject, session: Session) -> None:
        super().__init__(parent)
        self._scoring, self._job = session.scoring, Job(self)
        session.annotated.marks_changed.connect(
            DebounceTimer(self, _EDIT_DEBOUNCE_MS, self._start_search).restart
        )
        session.scoring.choices_changed.connect(self._start_search)
        self._start_search()

    def _start_search(self) -> None:
        find_reference = self._scoring.build_reference_search()
        self._job.start(lambda _: find_reference(), self._scoring.store_reference)
