"""Model and view of the event list. Only the visible rows are formatted as text."""

from typing import Any, override

from PySide6.QtCore import (
    QAbstractTableModel,
    QItemSelectionModel,
    QModelIndex,
    QPersistentModelIndex,
    Qt,
)
from PySide6.QtGui import QColor, QKeyEvent, QKeySequence
from PySide6.QtWidgets import QAbstractItemView, QHeaderView, QSizePolicy, QTableView

from fetalview.analysis.event_listing import TEXT_COLUMNS
from fetalview.analysis.events import EventList, Status
from fetalview.annotations.marks.table import NO_CONFIDENCE
from fetalview.ui.marks.marking import Marking
from fetalview.ui.widgets.text import format_number, format_tooltip
from fetalview.ui.widgets.theme import get_theme

type _Index = QModelIndex | QPersistentModelIndex
_ROOT = QModelIndex()
_NAVIGATION_KEYS = (Qt.Key.Key_Up, Qt.Key.Key_Down, Qt.Key.Key_PageUp, Qt.Key.Key_PageDown)
_COLUMN_WIDTHS_PX = {
    "Onset": 70,
    "Label": 120,
    "Status": 72,
    "Duration": 62,
    "Channels": 110,
    "Source": 90,
    "Rater": 80,
    "Note": 220,
    "Origin": 140,
    "Confidence": 80,
}
COLUMNS = tuple(_COLUMN_WIDTHS_PX)


class EventTableModel(QAbstractTableModel):
    def __init__(self, marking: Marking) -> None:
        super().__init__(marking)
        self._marking = marking
        self.events, self.decimals = EventList(), 1

    def set_events(self, events: EventList, decimals: int) -> None:
        self.beginResetModel()
        self.events, self.decimals = events, decimals
        self.endResetModel()

    @override
    def rowCount(self, parent: _Index = _ROOT) -> int:
        return len(self.events)

    @override
    def columnCount(self, parent: _Index = _ROOT) -> int:
        return len(COLUMNS)

    @override
    def headerData(self, section: int, orientation: Qt.Orientation, role: int = 0) -> Any:
        is_column_title = (
            role == Qt.ItemDataRole.DisplayRole and orientation == Qt.Orientation.Horizontal
        )
        return COLUMNS[section] if is_column_title else None

    @override
    def data(self, index: _Index, role: int = 0) -> Any:
        if role == Qt.ItemDataRole.DisplayRole:
            return self._format_cell(index.row(), COLUMNS[index.column()])
        if role == Qt.ItemDataRole.ToolTipRole:
            cells = {column: self._format_cell(index.row(), column) for column in COLUMNS}
            return format_tooltip("\n".join(f"{k}: {text}" for k, text in cells.items() if text))
        if role == Qt.ItemDataRole.ForegroundRole and COLUMNS[index.column()] == "Status":
            colours = {Status.ACCEPTED: get_theme().success, Status.REJECTED: get_theme().muted}
            colour = colours.get(self.events[index.row()].status)
            return colour and QColor(colour)
        return None

    def _format_cell(self, row_index: int, column: str) -> str:
        row = self.events.rows[row_index]
        match column:
            case "Onset":
                return self._marking.format_time(float(row["time_s"]), self.decimals)
            case "Duration":
                return f"{format_number(row['duration_s'])} s" if row["duration_s"] else ""
            case "Confidence":
                return "" if row["confidence"] == NO_CONFIDENCE else f"{row['confidence']:.2f}"
            case "Note":
                event = self.events[row_index]
                return "; ".join(dict.fromkeys(filter(None, (event.note, event.description))))
        return str(TEXT_COLUMNS[column](self.events.attributes[row["tag"]]))


class EventTableView(QTableView):
    def __init__(self, model: EventTableModel) -> None:
        super().__init__()
        self.setModel(model)
        self.setAccessibleName("Events")
        self.setMinimumHeight(5 * self.fontMetrics().height())
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Ignored)
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setHorizontalScrollMode(QAbstractItemView.ScrollMode.ScrollPerPixel)
        self.setShowGrid(False)
        self.setWordWrap(False)
        self.setTabKeyNavigation(False)
        self.setAlternatingRowColors(True)
        self.verticalHeader().hide()
        self.verticalHeader().setSectionResizeMode(QHeaderView.ResizeMode.Fixed)
        self.verticalHeader().setDefaultSectionSize(self.fontMetrics().height() + 4)
        header = self.horizontalHeader()
        header.setHighlightSections(False)
        # With its own selection model, the header does not scan every selected row when painted.
        header.setSelectionModel(QItemSelectionModel(model, self))
        header.setSortIndicatorShown(True)
        header.setSortIndicator(0, Qt.SortOrder.AscendingOrder)
        for column_index, width_px in enumerate(_COLUMN_WIDTHS_PX.values()):
            self.setColumnWidth(column_index, width_px)

    @override
    def keyPressEvent(self, event: QKeyEvent) -> None:
        """Handle row navigation and selection keys; propagate all other keys to the window."""
        if event.key() in _NAVIGATION_KEYS or event.matches(QKeySequence.StandardKey.SelectAll):
            super().keyPressEvent(event)
        else:
            event.ignore()
