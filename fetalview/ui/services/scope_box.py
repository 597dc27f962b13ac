"""Selector of the interval that a tab measures."""

from collections.abc import Sequence

from PySide6.QtCore import Signal

from fetalview.core import Stretch
from fetalview.measures.ctg.baseline import BASELINE_WINDOW_S
from fetalview.session.viewport import Viewport
from fetalview.ui.widgets.combo_box import ComboBox

FULL_RECORDING, TEN_MINUTES, PAGE, SELECTION = SCOPES = (
    "Whole recording",
    "10 min around the page",
    "Page",
    "Selection",
)
NO_SELECTION_MESSAGE = "Nothing is selected. Shift+drag to select an interval."


class ScopeBox(ComboBox):
    interval_changed = Signal()

    def __init__(self, viewport: Viewport, scopes: Sequence[str] = SCOPES) -> None:
        super().__init__(scopes)
        self._viewport = viewport
        self._last_interval = self.interval
        for signal in (viewport.changed, viewport.selection_changed, self.currentIndexChanged):
            signal.connect(self._emit_if_changed)

    @property
    def interval(self) -> Stretch | None:
        """The interval in seconds; None if the scope is the selection and there is none."""
        duration_s, page = self._viewport.duration_s, self._viewport.interval
        start_s = max(min((sum(page) - BASELINE_WINDOW_S) / 2, duration_s - BASELINE_WINDOW_S), 0)
        interval = {
            FULL_RECORDING: (0.0, duration_s),
            TEN_MINUTES: (start_s, start_s + BASELINE_WINDOW_S),
            PAGE: page,
            SELECTION: self._viewport.selection,
        }[self.currentText()]
        return interval and (interval[0], min(interval[1], duration_s))

    def _emit_if_changed(self) -> None:
        if self.interval != self._last_interval:
            self._last_interval = self.interval
            self.interval_changed.emit()
