"""Dialog that edits the EEG montage as a table."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, override

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QComboBox, QDialogButtonBox, QHeaderView, QTableWidget

from fetalview.core import Role
from fetalview.core.derivation import AVERAGE
from fetalview.session.display_filters import DisplayFilters
from fetalview.session.montage import LaneStyle
from fetalview.ui.traces.context import TraceContext
from fetalview.ui.traces.lane_menu import FILTER_CHOICES
from fetalview.ui.traces.scale_boxes import FILTER_ABBREVIATIONS, UV_PER_MM
from fetalview.ui.widgets import theme
from fetalview.ui.widgets.dialog import Dialog
from fetalview.ui.widgets.layouts import vbox
from fetalview.ui.widgets.text import create_label, set_text_colour

_COLUMNS = ("Active", "Reference", "Sensitivity", *FILTER_ABBREVIATIONS.values())


class MontageEditor(Dialog):
    """Dialog with one table row per visible EEG lane; accepting it applies the montage."""

    def __init__(self, context: TraceContext) -> None:
        super().__init__(context.frame)
        self._context = context
        self._labels = [channel.label for channel in context.recording.with_role(Role.EEG)]
        self._lanes: list[LaneStyle] = []
        self.setWindowTitle("Montage")
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.table = QTableWidget(0, len(_COLUMNS))
        self.table.setHorizontalHeaderLabels(_COLUMNS)
        self.table.horizontalHeader().setSectionResizeMode(QHeaderView.ResizeMode.Stretch)
        self.table.verticalHeader().setDefaultSectionSize(self.fontMetrics().height() + 9)
        self.table.setSelectionBehavior(QTableWidget.SelectionBehavior.SelectRows)
        self.table.setSelectionMode(QTableWidget.SelectionMode.SingleSelection)
        self.error_label = create_label(wrap=True)
        set_text_colour(self.error_label, theme.get_theme().error)
        button_type = QDialogButtonBox.StandardButton
        button_box = QDialogButtonBox(button_type.Ok | button_type.Cancel)
        button_box.accepted.connect(self.accept)
        button_box.rejected.connect(self.reject)
        self.buttons = {"OK": button_box.button(button_type.Ok)}
        for text, command in (
            ("Add", self._add_row),
            ("Remove", self._remove_row),
            ("Up", lambda: self._move_row(-1)),
            ("Down", lambda: self._move_row(1)),
        ):
            self.buttons[text] = button_box.addButton(text, QDialogButtonBox.ButtonRole.ResetRole)
            self.buttons[text].setAutoDefault(False)
            self.buttons[text].clicked.connect(command)
        vbox(self.table, self.error_label, button_box, parent=self)
        self._show_lanes(context.session.montage.get_eeg_lanes(context.recording), 0)
        self.resize(760, 600)

    @override
    def accept(self) -> None:
        lanes, session = self._read_lanes(), self._context.session
        self.error_label.setText(error := self._find_error(lanes))
        if not error:
            self._context.traces.page_layout.fitted_amplitudes.clear()
            session.set_montage(session.montage.with_eeg_lanes(lanes, session.recording))
            super().accept()

    def _find_error(self, lanes: Sequence[LaneStyle]) -> str:
        derivations = [lane.derivation for lane in lanes]
        get_channel = self._context.recording.channel
        for number, (label, reference) in enumerate(derivations, 1):
            if label == reference:
                return f"Row {number}: {label} cannot be its own reference."
            if (first_number := derivations.index(derivations[number - 1]) + 1) < number:
                return f"Row {number} repeats row {first_number}; change or remove it."
            if reference in self._labels and get_channel(label).unit != get_channel(reference).unit:
                return f"Row {number}: {label} and {reference} have different units."
        return "" if lanes else "A montage needs at least one row."

    def _read_lanes(self) -> list[LaneStyle]:
        lanes = []
        for row, lane in enumerate(self._lanes):
            boxes: list[Any] = [self.table.cellWidget(row, i) for i in range(len(_COLUMNS))]
            label, minus, per_mm, *corners_hz = (box.currentData() for box in boxes)
            filters = DisplayFilters(**dict(zip(FILTER_CHOICES, corners_hz, strict=True)))
            lanes.append(replace(lane, label=label, minus=minus, per_mm=per_mm, filters=filters))
        return lanes

    def _show_lanes(self, lanes: Sequence[LaneStyle], current_row: int) -> None:
        self._lanes = list(lanes)
        electrodes = {label: label for label in self._labels}
        references = {"": "As recorded", AVERAGE: "Average", **electrodes}
        self.table.setRowCount(len(lanes))
        for row, lane in enumerate(lanes):
            boxes = [
                _build_box(electrodes, lane.label),
                _build_box({lane.minus: lane.minus} | references, lane.minus),
                _build_number_box((0, *UV_PER_MM), lane.per_mm, "µV/mm", "Auto scale"),
                *(
                    _build_number_box(choices, getattr(lane.filters, name), "Hz", "Off")
                    for name, (_, choices) in FILTER_CHOICES.items()
                ),
            ]
            for column, box in enumerate(boxes):
                box.setAccessibleName(f"{_COLUMNS[column]}, row {row + 1}")
                self.table.setCellWidget(row, column, box)
        self.table.setCurrentCell(min(current_row, len(lanes) - 1), 0)

    def _add_row(self) -> None:
        """Insert a row below the current one, with that row's reference as its active electrode.

        If the reference is not an electrode, the active electrode is reused.
        """
        lanes, row = self._read_lanes(), self.table.currentRow()
        template = lanes[row] if lanes else LaneStyle(self._labels[0])
        label = template.minus if template.minus in self._labels else template.label
        lanes.insert(row + 1, replace(template, label=label, minus=""))
        self._show_lanes(lanes, row + 1)

    def _remove_row(self) -> None:
        lanes, row = self._read_lanes(), self.table.currentRow()
        self._show_lanes([lane for index, lane in enumerate(lanes) if index != row], row)

    def _move_row(self, offset: int) -> None:
        lanes, row = self._read_lanes(), self.table.currentRow()
        if row >= 0 and 0 <= row + offset < len(lanes):
            lanes.insert(row + offset, lanes.pop(row))
            self._show_lanes(lanes, row + offset)


def _build_number_box(
    choices: Sequence[float], value: float, unit: str, zero_text: str
) -> QComboBox:
    values = sorted({*map(float, choices), float(value)})
    return _build_box({v: f"{v:g} {unit}" if v else zero_text for v in values}, float(value))


def _build_box[T](texts: Mapping[T, str], selected_value: T) -> QComboBox:
    box = QComboBox(maxVisibleItems=24, frame=False)
    for value, text in texts.items():
        box.addItem(text, value)
    box.setCurrentIndex(list(texts).index(selected_value))
    return box
