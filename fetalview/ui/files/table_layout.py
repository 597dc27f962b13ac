"""Raw view of a table's first rows, in which the user assigns roles to rows and columns."""

from typing import Any

from PySide6.QtCore import Signal
from PySide6.QtGui import QColor
from PySide6.QtWidgets import (
    QAbstractItemView,
    QPushButton,
    QTableWidget,
    QTableWidgetItem,
    QWidget,
)

from fetalview.formats.preview import Preview
from fetalview.formats.shared.options import ReadOptions
from fetalview.ui.widgets import theme
from fetalview.ui.widgets.layouts import STRETCH, hbox, vbox
from fetalview.ui.widgets.text import create_label

_ROW_FIELD_LABELS = {"names_row": "&Names", "units_row": "&Units", "first_row": "First &values"}
_MAX_COLUMN_COUNT, _MAX_COLUMN_PX, _MAX_CELL_LENGTH = 256, 170, 200


class TableLayoutEditor(QWidget):
    """Editor of row and column roles. `overrides` holds the user-set `ReadOptions` fields."""

    changed = Signal()
    # Carries the 1-based index among the numeric columns, or 0 for no time column.
    time_column_selected = Signal(int)

    def __init__(self, options: ReadOptions) -> None:
        super().__init__()
        fields = {name: getattr(options, name) for name in (*_ROW_FIELD_LABELS, "leads")}
        self.overrides: dict[str, Any] = {k: v for k, v in fields.items() if v is not None}
        self._preview = Preview()
        self.grid = QTableWidget()
        self.grid.setEditTriggers(QAbstractItemView.EditTrigger.NoEditTriggers)
        self.grid.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.grid.setTabKeyNavigation(False)
        self.grid.setWordWrap(False)
        self.grid.verticalHeader().setDefaultSectionSize(20)
        self.grid.horizontalHeader().setMaximumSectionSize(_MAX_COLUMN_PX)
        self.grid.horizontalHeader().setMinimumSectionSize(80)
        self.grid.currentCellChanged.connect(self._update_buttons)
        button_labels = _ROW_FIELD_LABELS | {"time": "&Time", "lead": "&Lead", "reset": "&Reset"}
        self.buttons = {
            name: QPushButton(text, autoDefault=False) for name, text in button_labels.items()
        }
        for name, button in self.buttons.items():
            button.setCheckable(name != "reset")
            button.clicked.connect(lambda _=False, name=name: self._on_button_clicked(name))
        self.buttons["reset"].setToolTip("Restore the detected layout")
        self._row_label = create_label("This row:", muted=True)
        *row_buttons, time_button, lead_button, reset_button = self.buttons.values()
        column_label = create_label("This column:", muted=True)
        button_row = hbox(
            self._row_label,
            *row_buttons,
            8,
            column_label,
            time_button,
            lead_button,
            STRETCH,
            reset_button,
            spacing=4,
        )
        vbox((self.grid, 1), button_row, parent=self, margins=0, spacing=4)
        self.setEnabled(False)  # Until a preview arrives.

    def show_preview(self, preview: Preview) -> None:
        is_first_preview, self._preview, grid = not self._preview.lines, preview, self.grid
        self.setVisible(bool(preview.lines))
        self.setEnabled(True)
        for widget in (self._row_label, *(self.buttons[name] for name in _ROW_FIELD_LABELS)):
            widget.setVisible(preview.is_text)
        column_count = min(max(map(len, preview.lines), default=0), _MAX_COLUMN_COUNT)
        grid.setColumnCount(column_count)
        grid.setRowCount(len(preview.lines))
        grid.setHorizontalHeaderLabels(
            [self._format_column_header(n) for n in range(1, column_count + 1)]
        )
        rows = {
            getattr(preview, name): text.replace("&", "")
            for name, text in _ROW_FIELD_LABELS.items()
        }
        row_numbers = range(1, len(preview.lines) + 1)
        grid.setVerticalHeaderLabels([f"{n}  {rows.get(n, '')}".strip() for n in row_numbers])
        colours = theme.get_theme()
        for number, cells in zip(row_numbers, preview.lines, strict=True):
            is_read = number in rows or 0 < preview.first_row <= number or not preview.is_text
            for column in range(1, column_count + 1):
                text = cells[column - 1][:_MAX_CELL_LENGTH] if column <= len(cells) else ""
                item = QTableWidgetItem(text)
                if is_read and column == self._get_time_column():
                    item.setForeground(QColor(colours.accent))
                elif not is_read or (preview.leads and column not in preview.leads):
                    item.setForeground(QColor(colours.muted))
                font = item.font()
                font.setBold(number == preview.names_row)
                item.setFont(font)
                grid.setItem(number - 1, column - 1, item)
        grid.resizeColumnsToContents()
        if is_first_preview and column_count:
            initial_row = (preview.names_row or preview.first_row or 1) - 1
            grid.setCurrentCell(min(initial_row, len(preview.lines) - 1), 0)
        self._update_buttons()

    def _get_time_column(self) -> int | None:
        index = self._preview.time_index
        return None if index is None else self._preview.column_numbers[index]

    def _get_lead_columns(self) -> set[int]:
        selected_leads = {int(lead) for lead in self.overrides.get("leads", ()) if lead.isdecimal()}
        return set(self._preview.leads) or selected_leads

    def _format_column_header(self, number: int) -> str:
        name = (
            "Time"
            if number == self._get_time_column()
            else "Lead" * (number in self._get_lead_columns())
        )
        return f"{number}  {name}".strip()

    def _update_buttons(self) -> None:
        row, column = self.grid.currentRow() + 1, self.grid.currentColumn() + 1
        for name in _ROW_FIELD_LABELS:
            self.buttons[name].setChecked(row == getattr(self._preview, name))
        self.buttons["time"].setChecked(column == self._get_time_column())
        self.buttons["time"].setEnabled(column in self._preview.column_numbers)
        self.buttons["lead"].setChecked(column in self._get_lead_columns())
        self.buttons["reset"].setEnabled(bool(self.overrides))

    def _on_button_clicked(self, name: str) -> None:
        row, column = self.grid.currentRow() + 1, self.grid.currentColumn() + 1
        is_checked = self.buttons[name].isChecked()
        # Once one row is set, the others are fixed at their displayed values and saved with it.
        rows = {
            key: self.overrides.get(key, getattr(self._preview, key)) for key in _ROW_FIELD_LABELS
        }
        if name == "first_row":
            rows = {key: value * (value < row) for key, value in rows.items()} | {name: row}
        elif name in _ROW_FIELD_LABELS:
            rows = {key: value * (value != row) for key, value in rows.items()}
            rows[name] = row * is_checked
            rows["first_row"] = max(rows["first_row"], rows["names_row"] + 1, rows["units_row"] + 1)
        if self._preview.is_text and rows["first_row"]:
            self.overrides |= rows
        if name == "lead":
            leads = sorted(self._get_lead_columns() ^ {column})
            self.overrides["leads"] = tuple(map(str, leads)) or None
            if column == self._get_time_column():
                self.time_column_selected.emit(0)
        elif name == "time":
            self.time_column_selected.emit(
                is_checked * (list(self._preview.column_numbers).index(column) + 1)
            )
        elif name == "reset":
            self.overrides = {}
        self.grid.setFocus()
        self.changed.emit()
