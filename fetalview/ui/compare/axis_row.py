"""One row of the Sweep tab: a parameter, its range and the number of values."""

from PySide6.QtCore import Signal
from PySide6.QtWidgets import QLineEdit, QSpinBox, QWidget

from fetalview.chains.chain import Chain
from fetalview.evaluation.sweep import SweepAxis, format_setting
from fetalview.ui.widgets.combo_box import ComboBox, populate_combo_box
from fetalview.ui.widgets.layouts import hbox
from fetalview.ui.widgets.text import create_label, format_tooltip

_DEFAULT_COUNT = 9


class AxisRow(QWidget):
    changed = Signal()

    def __init__(self, display_name: str, is_optional: bool) -> None:
        super().__init__()
        self._is_optional = is_optional
        self._chain: Chain | None = None
        self._display_names: dict[str, str] = {}
        self.target_box = ComboBox(min_characters=10)
        self.min_edit, self.max_edit = QLineEdit(), QLineEdit()
        self.count_box = QSpinBox(minimum=2, maximum=200, value=_DEFAULT_COUNT, suffix=" values")
        self._unit_label = create_label(muted=True)
        self._unit_label.setMinimumWidth(self.fontMetrics().horizontalAdvance("bpm"))
        self.count_box.setButtonSymbols(QSpinBox.ButtonSymbols.NoButtons)
        title = create_label(display_name, muted=True)
        title.setFixedWidth(title.fontMetrics().horizontalAdvance("Metric") + 2)
        layout = hbox(title, (self.target_box, 1), parent=self, margins=0, spacing=4)
        for editor, name in ((self.min_edit, "From"), (self.max_edit, "To")):
            editor.setFixedWidth(46)
            editor.setAccessibleName(name)
            layout.addWidget(create_label(name.lower(), muted=True))
            layout.addWidget(editor)
        layout.addWidget(self._unit_label)
        layout.addWidget(self.count_box)
        self.target_box.activated.connect(self._reset_range)

    def populate_targets(self, chain: Chain | None) -> None:
        self._chain = chain
        display_names = {"": "None"} if self._is_optional else {}
        first_numeric_target = ""
        for link in chain.active_links if chain else ():
            for parameter in link.step.parameters():
                target = f"{link.id}.{parameter.name}"
                if parameter.kind != "lead":
                    display_names[target] = f"{parameter.caption} · {link.title}"
                if parameter.kind in ("float", "int") and not self._is_optional:
                    first_numeric_target = first_numeric_target or target
        if display_names != self._display_names:
            previous_target, self._display_names = self.target_box.currentData(), display_names
            populate_combo_box(
                self.target_box,
                display_names,
                previous_target if previous_target in display_names else first_numeric_target,
            )
            if previous_target != self.target_box.currentData():
                self._reset_range()

    def select_step(self, step_id: str) -> None:
        """Select the first numeric parameter of `step_id`, unless that step is selected."""
        step_targets = [
            target for target in self._display_names if target.rpartition(".")[0] == step_id
        ]
        if self._chain and self.target_box.currentData() not in step_targets:
            numeric_targets = (
                t for t in step_targets if self._chain.get_parameter(t).kind in ("float", "int")
            )
            if target := next(numeric_targets, ""):
                self.select_target(target)

    def select_target(self, target: str) -> None:
        """Select `target`, if this row lists it."""
        if target in self._display_names:
            self.target_box.setCurrentIndex(self.target_box.findData(target))
            self._reset_range()

    def build_axis(self) -> SweepAxis | None:
        target = self.target_box.currentData()
        if not target or self._chain is None:
            return None
        parameter = self._chain.get_parameter(target)
        if parameter.kind in ("choice", "flag"):
            values_spec = ",".join(parameter.choices or ("false", "true"))
        else:
            bounds = [
                self._chain.set(target, editor.text().replace(",", ".")).get(target)
                for editor in (self.min_edit, self.max_edit)
            ]
            values_spec = (
                ":".join(map(format_setting, (*bounds, self.count_box.value())))
                + ":log" * parameter.log
            )
        return SweepAxis.parse(f"{target}={values_spec}", self._chain)

    def _reset_range(self) -> None:
        target = self.target_box.currentData()
        parameter = self._chain.get_parameter(target) if target and self._chain else None
        numeric_parameter = parameter if parameter and parameter.kind in ("float", "int") else None
        self.min_edit.setText(f"{numeric_parameter.low:g}" if numeric_parameter else "")
        self.max_edit.setText(f"{numeric_parameter.high:g}" if numeric_parameter else "")
        self._unit_label.setText(numeric_parameter.unit if numeric_parameter else "")
        for editor in (self.min_edit, self.max_edit, self.count_box):
            editor.setEnabled(numeric_parameter is not None)
        self.target_box.setToolTip(
            format_tooltip(f"{target}\n{parameter.help}" if parameter else "")
        )
        self.changed.emit()
