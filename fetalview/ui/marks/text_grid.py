"""A small table of editable text, with buttons to add, remove and reorder its rows."""

from collections.abc import Callable, Iterable, Sequence

from PySide6.QtWidgets import (
    QAbstractItemView,
    QPushButton,
    QTableWidget,
    QTableWidgetItem,
    QWidget,
)

from fetalview.ui.marks.controls import build_column, build_row


class TextGrid(QWidget):
    def __init__(
        self,
        columns: Sequence[str],
        create_row: Callable[[], Sequence[str]],
        is_reorderable: bool = False,
    ) -> None:
        super().__init__()
        self.table = QTableWidget(0, len(columns))
        self.table.setHorizontalHeaderLabels(list(columns))
        self.table.horizontalHeader().setStretchLastSection(True)
        self.table.verticalHeader().setVisible(is_reorderable)
        self.table.verticalHeader().setDefaultSectionSize(self.fontMetrics().height() + 8)
        self.table.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.table.setWordWrap(False)
        commands = {"Add": lambda: self._add_row(create_row()), "Remove": self._remove_row}
        if is_reorderable:
            commands |= {"Up": lambda: self._move_row(-1), "Down": lambda: self._move_row(1)}
        self.buttons = {text: QPushButton(text, autoDefault=False) for text in commands}
        for text, command in commands.items():
            self.buttons[text].clicked.connect(command)
        build_column(self, self.table, build_row(*self.buttons.values()), margin=0)

    def get_rows(self) -> list[list[str]]:
        columns = range(self.table.columnCount())
        items = ([self.table.item(r, c) for c in columns] for r in range(self.table.rowCount()))
        return [[item.text().strip() if item else "" for item in row_items] for row_items in items]

    def set_rows(self, rows: Iterable[Sequence[str]]) -> None:
        rows = list(rows)
        self.table.setRowCount(len(rows))
        for row_index, texts in enumerate(rows):
            for column_index, text in enumerate(texts):
                self.table.setItem(row_index, column_index, QTableWidgetItem(text))

    def _add_row(self, texts: Sequence[str]) -> None:
        self.set_rows([*self.get_rows(), texts])
        self.table.setCurrentCell(self.table.rowCount() - 1, 0)
        self.table.setFocus()
        self.table.edit(self.table.currentIndex())

    def _remove_row(self) -> None:
        self.table.removeRow(self.table.currentRow())

    def _move_row(self, offset: int) -> None:
        rows, row_index = self.get_rows(), self.table.currentRow()
        if row_index >= 0 and 0 <= row_index + offset < len(rows):
            rows.insert(row_index + offset, rows.pop(row_index))
            self.set_rows(rows)
            self.table.setCurrentCell(row_index + offset, 0)
