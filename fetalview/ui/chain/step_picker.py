"""The searchable list of steps."""

from collections.abc import Sequence
from typing import override

from PySide6.QtCore import Qt, Signal
from PySide6.QtGui import QKeyEvent
from PySide6.QtWidgets import (
    QDialogButtonBox,
    QLineEdit,
    QPushButton,
    QTreeWidget,
    QTreeWidgetItem,
    QWidget,
)

from fetalview.methods.registry import get_step_types
from fetalview.methods.step import Step
from fetalview.methods.user_steps import get_step_path, list_allowed_steps
from fetalview.ui.chain.step_files import ask_step_file
from fetalview.ui.widgets.dialog import Dialog
from fetalview.ui.widgets.dialogs import report_errors
from fetalview.ui.widgets.layouts import hbox, vbox
from fetalview.ui.widgets.text import format_tooltip


def _format_summary(step: type[Step]) -> str:
    path = get_step_path(step())
    return f"{path.name}: {step.summary()}" if path else step.summary()


class StepPicker(Dialog):
    step_selected = Signal(object)

    def __init__(self, parent: QWidget, title: str = "Add a step") -> None:
        super().__init__(parent)
        self.setWindowTitle(title)
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.resize(760, 460)
        self.search_edit = QLineEdit(placeholderText="Search the steps", clearButtonEnabled=True)
        self.step_tree = QTreeWidget(columnCount=2)
        self.step_tree.setRootIsDecorated(False)
        self.step_tree.setAlternatingRowColors(True)
        self.step_tree.setHeaderHidden(True)
        buttons = QDialogButtonBox(QDialogButtonBox.StandardButton.Cancel)
        self._accept_button = buttons.addButton("Choose", QDialogButtonBox.ButtonRole.AcceptRole)
        self.file_button = QPushButton("From a Python file…", autoDefault=False)
        self.file_button.clicked.connect(self._ask_file)
        buttons.accepted.connect(self.accept)
        buttons.rejected.connect(self.reject)
        self.step_tree.itemDoubleClicked.connect(self.accept)
        self.search_edit.textChanged.connect(self._filter_steps)
        vbox(self.search_edit, self.step_tree, hbox(self.file_button, (buttons, 1)), parent=self)
        self._accept_button.setDefault(True)
        self._populate_list(list_allowed_steps())

    def _populate_list(self, custom_steps: Sequence[type[Step]]) -> None:
        """List all steps, with `custom_steps` first."""
        self._step_types = [
            *custom_steps,
            *sorted(get_step_types().values(), key=lambda step: step.title),
        ]
        self.step_tree.clear()
        self._items = [
            QTreeWidgetItem(self.step_tree, [s.title, _format_summary(s)]) for s in self._step_types
        ]
        for item in self._items:
            item.setToolTip(1, format_tooltip(item.text(1)))
        self.step_tree.resizeColumnToContents(0)
        self.search_edit.clear()
        self._filter_steps("")

    def _ask_file(self) -> None:
        with report_errors(self):
            if steps := ask_step_file(self):
                self._populate_list(list(dict.fromkeys([*steps, *list_allowed_steps()])))
                self._accept_button.setFocus()

    def _filter_steps(self, text: str) -> None:
        search_terms = text.casefold().split()
        matches: list[tuple[bool, int, QTreeWidgetItem]] = []
        for step, item in zip(self._step_types, self._items, strict=True):
            name = f"{step.name} {step.title}".casefold()
            item.setHidden(
                not all(term in f"{name} {step.summary().casefold()}" for term in search_terms)
            )
            if not item.isHidden():
                matches.append((not all(term in name for term in search_terms), len(matches), item))
        self._accept_button.setEnabled(bool(matches))
        if matches:
            self.step_tree.setCurrentItem(min(matches)[2])

    @override
    def keyPressEvent(self, event: QKeyEvent) -> None:
        if event.key() in (Qt.Key.Key_Up, Qt.Key.Key_Down) and self.search_edit.hasFocus():
            self.step_tree.keyPressEvent(event)
        else:
            super().keyPressEvent(event)

    @override
    def accept(self) -> None:
        if self._accept_button.isEnabled():
            self.step_selected.emit(self._step_types[self.step_tree.currentIndex().row()]())
            super().accept()
