"""Dialog for creating, opening and exporting label sets."""

from collections.abc import Callable
from typing import override

from PySide6.QtWidgets import QCheckBox, QDialogButtonBox, QLineEdit, QTableWidgetItem

from fetalview.annotations.marks import labels
from fetalview.annotations.marks.labels import Label, LabelSet
from fetalview.core import FetalviewError
from fetalview.ui.marks.controls import build_row, build_swatch
from fetalview.ui.marks.form import Form
from fetalview.ui.marks.marking import Marking
from fetalview.ui.marks.text_grid import TextGrid
from fetalview.ui.widgets.dialogs import ask_open_path, ask_save_path
from fetalview.ui.widgets.text import create_label

_FILE_FILTER = "Label set (*.toml)"
_COLOUR_COLUMN = 1


class LabelEditor(Form):
    def __init__(self, marking: Marking) -> None:
        super().__init__(marking.frame, "Label set")
        self._annotated = marking.annotated
        self.name_edit = QLineEdit()
        self.grid = TextGrid(
            ("Label", "Colour", "Definition"), self._create_row, is_reorderable=True
        )
        self.grid.table.setColumnWidth(0, 170)
        self.grid.table.itemChanged.connect(self._show_colour)
        self.default_checkbox = QCheckBox("Use for other recordings too")
        hint = "Keys 1-9 and 0 select the first ten. Existing events keep their labels."
        for widget in (
            build_row(create_label("Name"), self.name_edit),
            self.grid,
            create_label(hint, muted=True),
            self.default_checkbox,
        ):
            self.body.addWidget(widget)
        for text, command in (
            ("Open…", self._open_label_set),
            ("Save a copy…", self._save_label_set),
            ("EEG patterns", lambda: self._show_label_set(labels.load_default_label_set())),
            ("Neonatal EEG", lambda: self._show_label_set(labels.load_neonatal_label_set())),
            ("Rhythm", lambda: self._show_label_set(labels.load_rhythm_label_set())),
            ("CTG", lambda: self._show_label_set(labels.load_ctg_label_set())),
        ):
            button = self.buttons.addButton(text, QDialogButtonBox.ButtonRole.ResetRole)
            button.setAutoDefault(False)
            button.clicked.connect(lambda _=False, command=command: self._run_command(command))
        self._show_label_set(self._annotated.labels)
        self.resize(820, min(540, marking.frame.height() - 40))

    @override
    def apply(self) -> None:
        if self.default_checkbox.isChecked():
            labels.save_preferred_label_set(self._build_label_set())
        if self._build_label_set() != self._annotated.labels:
            self._annotated.set_labels(self._build_label_set())

    def _build_label_set(self) -> LabelSet:
        rows = self.grid.get_rows()
        entries = (Label(name, text, colour) for name, colour, text in rows if name or text)
        return LabelSet(self.name_edit.text().strip() or "Labels", tuple(entries))

    def _show_label_set(self, label_set: LabelSet) -> None:
        self.name_edit.setText(label_set.name)
        self.grid.set_rows((x.name, x.colour, x.definition) for x in label_set.labels)

    def _create_row(self) -> tuple[str, str, str]:
        return "", labels.PALETTE[len(self.grid.get_rows()) % len(labels.PALETTE)], ""

    def _show_colour(self, item: QTableWidgetItem) -> None:
        if item.column() == _COLOUR_COLUMN and item.text():
            self.grid.table.blockSignals(True)
            item.setIcon(build_swatch(item.text()))
            self.grid.table.blockSignals(False)

    def _run_command(self, command: Callable[[], None]) -> None:
        try:
            command()
        except FetalviewError as error:
            self.show_error(error)

    def _open_label_set(self) -> None:
        if path := ask_open_path(self, "Open a label set", _FILE_FILTER):
            self._show_label_set(labels.read_label_set(path))

    def _save_label_set(self) -> None:
        label_set = self._build_label_set()
        if path := ask_save_path(self, "Save the label set", "labels.toml", _FILE_FILTER):
            labels.write_label_set(label_set, path)
