"""The canvas with its scroll bar for lanes and the overview below."""

from PySide6.QtCore import Qt, QTimer
from PySide6.QtWidgets import QGridLayout, QScrollBar, QWidget

from fetalview.ui.traces.overview import Overview
from fetalview.ui.traces.view import TraceView


class TraceArea(QWidget):
    def __init__(self, traces: TraceView) -> None:
        super().__init__()
        self._traces = traces
        self._scroll_bar = QScrollBar(Qt.Orientation.Vertical)
        self._scroll_bar.setAccessibleName("Channels")
        self._scroll_bar.hide()
        self._scroll_bar.valueChanged.connect(self._on_scrolled)
        self.overview = Overview(traces)
        layout = QGridLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(0)
        layout.addWidget(traces, 0, 0)
        layout.addWidget(self._scroll_bar, 0, 1)
        layout.addWidget(self.overview, 1, 0)
        traces.compact_changed.connect(self.overview.setHidden)
        traces.painted.connect(self._check_scroll_bar)
        traces.viewport.changed.connect(lambda: self.overview.update())

    def _on_scrolled(self, first_lane: int) -> None:
        self._traces.scroll_lanes(first_lane - self._traces.page_layout.first_lane)

    def _get_scroll_state(self) -> tuple[int, int]:
        max_first_lane = self._traces.page.max_first_lane
        return max_first_lane, min(self._traces.page_layout.first_lane, max_first_lane)

    def _check_scroll_bar(self) -> None:
        if self._get_scroll_state() != (self._scroll_bar.maximum(), self._scroll_bar.value()):
            QTimer.singleShot(0, self, self._update_scroll_bar)

    def _update_scroll_bar(self) -> None:
        max_first_lane, first_lane = self._get_scroll_state()
        self._scroll_bar.blockSignals(True)
        self._scroll_bar.setRange(0, max_first_lane)
        self._scroll_bar.setPageStep(len(self._traces.page.lanes))
        self._scroll_bar.setValue(first_lane)
        self._scroll_bar.blockSignals(False)
        self._scroll_bar.setVisible(max_first_lane > 0)
