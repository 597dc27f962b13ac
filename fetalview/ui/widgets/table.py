"""The sortable plain-text table used by all panels, with export from its context menu."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, override

from PySide6.QtCore import Qt
from PySide6.QtGui import QColor, QContextMenuEvent, QGuiApplication, QPainter, QPaintEvent
from PySide6.QtWidgets import QAbstractItemView, QMenu, QSizePolicy, QTableWidget, QTableWidgetItem

from fetalview.formats.shared.csv_writer import write_table
from fetalview.ui.widgets.dialogs import ask_save_path, report_errors
from fetalview.ui.widgets.text import format_number, format_tooltip

MISSING_TEXT = "–"


@dataclass(frozen=True)
class Cell:
    """A table cell. `value` is sorted and exported; if it is None, `text` is used instead."""

    text: str
    value: Any = None
    tip: str = ""
    colour: str = ""
    # Right-align a text cell in a numeric column.
    align_right: bool = False

    @classmethod
    def from_value(cls, value: Any) -> Cell:
        if isinstance(value, Cell):
            return value
        if value is None or (isinstance(value, float) and math.isnan(value)):
            return cls(MISSING_TEXT)
        return cls(format_number(value) if isinstance(value, float) else str(value), value)

    @property
    def is_number(self) -> bool:
        return isinstance(self.value, int | float) and not math.isnan(self.value)


class _TableItem(QTableWidgetItem):
    def __init__(self, cell: Cell, source_row: int) -> None:
        super().__init__(cell.text)
        self.cell = cell
        self.source_row = source_row
        self.setToolTip(format_tooltip(cell.tip))
        if cell.colour:
            self.setForeground(QColor(cell.colour))
        if cell.is_number or cell.align_right or cell.text == MISSING_TEXT:
            self.setTextAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)

    def get_sort_key(self) -> tuple[bool, float, str]:
        return (self.cell.is_number, self.cell.value if self.cell.is_number else 0, self.cell.text)

    @override
    def __lt__(self, other: QTableWidgetItem) -> bool:
        return isinstance(other, _TableItem) and self.get_sort_key() < other.get_sort_key()


class Table(QTableWidget):
    def __init__(
        self, columns: Sequence[str] = (), tooltips: Mapping[str, str] | None = None
    ) -> None:
        super().__init__()
        self.setEditTriggers(QAbstractItemView.EditTrigger.NoEditTriggers)
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setHorizontalScrollMode(QAbstractItemView.ScrollMode.ScrollPerPixel)
        self.setTabKeyNavigation(False)
        self.setWordWrap(False)
        self.setAlternatingRowColors(True)
        self.verticalHeader().hide()
        self.verticalHeader().setDefaultSectionSize(self.fontMetrics().height() + 6)
        self.horizontalHeader().setHighlightSections(False)
        self.horizontalHeader().setSortIndicatorClearable(True)
        self.horizontalHeader().setSortIndicator(-1, Qt.SortOrder.AscendingOrder)
        self.empty_text = ""
        self.set_columns(columns, tooltips)

    def set_columns(
        self, columns: Sequence[str], tooltips: Mapping[str, str] | None = None
    ) -> None:
        self.columns = [column.replace("\n", " ") for column in columns]
        self.setColumnCount(len(columns))
        for index, column in enumerate(columns):
            header = QTableWidgetItem(column)
            header.setToolTip(format_tooltip((tooltips or {}).get(column, "")))
            self.setHorizontalHeaderItem(index, header)

    def fit_width_to_contents(self) -> None:
        """Make the preferred width that of the columns, beside widgets with a stretch factor."""
        self.setSizeAdjustPolicy(QAbstractItemView.SizeAdjustPolicy.AdjustToContents)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Ignored)

    def set_rows(self, rows: Iterable[Sequence[Any]]) -> None:
        """Set the rows, of plain values or `Cell`s. None and NaN show as `MISSING_TEXT`."""
        rows = list(rows)
        self.setSortingEnabled(False)
        self.clearContents()
        self.setRowCount(len(rows))
        for index, row in enumerate(rows):
            for column, value in enumerate(row):
                self.setItem(index, column, _TableItem(Cell.from_value(value), index))
        self.setSortingEnabled(True)
        self.resizeColumnsToContents()
        self.updateGeometry()

    def get_source_row(self, row: int) -> int:
        """Return the index that the displayed `row` had before sorting."""
        item = self.item(row, 0)
        return item.source_row if isinstance(item, _TableItem) else -1

    def get_cells(self) -> list[list[Cell]]:
        """Return the cells in display order."""
        return [
            [
                getattr(self.item(row, column), "cell", Cell(""))
                for column in range(self.columnCount())
            ]
            for row in range(self.rowCount())
        ]

    def export_csv(self, path: Path) -> None:
        def get_export_value(cell: Cell) -> Any:
            return (
                cell.value if cell.is_number else None if cell.text == MISSING_TEXT else cell.text
            )

        write_table(
            path, self.columns, [list(map(get_export_value, row)) for row in self.get_cells()]
        )

    def populate_menu(self, menu: QMenu) -> None:
        menu.addAction("Copy table", self._copy_to_clipboard)
        menu.addAction("Export as CSV…", self.prompt_export)

    def prompt_export(self) -> None:
        if path := ask_save_path(self, "Export the table", "table.csv", "CSV (*.csv)"):
            with report_errors(self):
                self.export_csv(path)

    @override
    def paintEvent(self, event: QPaintEvent) -> None:
        super().paintEvent(event)
        if self.empty_text and not self.rowCount():
            with QPainter(self.viewport()) as painter:
                painter.setPen(self.palette().placeholderText().color())
                painter.drawText(
                    self.viewport().rect(), Qt.AlignmentFlag.AlignCenter, self.empty_text
                )

    @override
    def contextMenuEvent(self, event: QContextMenuEvent) -> None:
        menu = QMenu(self)
        menu.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.populate_menu(menu)
        menu.popup(event.globalPos())

    def _copy_to_clipboard(self) -> None:
        def format_clipboard_text(cell: Cell) -> str:
            text = " ".join(cell.text.split())
            return f"'{text}" if not cell.is_number and text.startswith(tuple("=+-@")) else text

        rows = [list(map(Cell, self.columns)), *self.get_cells()]
        QGuiApplication.clipboard().setText(
            "\n".join("\t".join(map(format_clipboard_text, row)) for row in rows)
        )
