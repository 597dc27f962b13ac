"""The controls of one parameter, generated from its declaration."""

import math
from collections.abc import Sequence
from typing import override

from PySide6.QtCore import QEvent, QObject, QSignalBlocker, Qt, Signal
from PySide6.QtGui import QValidator
from PySide6.QtWidgets import (
    QAbstractSpinBox,
    QCheckBox,
    QComboBox,
    QDoubleSpinBox,
    QGridLayout,
    QSlider,
    QWidget,
)

from fetalview.core import Channel
from fetalview.methods.parameters import Parameter, Value
from fetalview.ui.widgets.icons import create_icon_button
from fetalview.ui.widgets.text import ElidedLabel, format_tooltip

_SLIDER_STEP_COUNT = 1000


class _NumberBox(QDoubleSpinBox):
    """A spin box that shows significant digits, so that both 1e-6 and 100 are legible."""

    @override
    def textFromValue(self, value: float) -> str:
        return f"{value:.6g}"

    @override
    def valueFromText(self, text: str) -> float:
        return min(max(self._parse_number(text) or 0.0, self.minimum()), self.maximum())

    @override
    def validate(self, text: str, position: int) -> tuple[QValidator.State, str, int]:
        is_valid = self._parse_number(text) is not None
        return (
            QValidator.State.Acceptable if is_valid else QValidator.State.Intermediate,
            text,
            position,
        )

    def _parse_number(self, text: str) -> float | None:
        try:
            value = float(text.removesuffix(self.suffix()).replace(",", "."))
        except ValueError:
            return None
        return value if math.isfinite(value) else None


class ParameterRow(QWidget):
    """Editor widgets for one step parameter.

    `edited` emits the value and a gesture token, which is constant during one slider drag and
    otherwise None.
    """

    edited = Signal(object, object)

    def __init__(self, parameter: Parameter, default: Value, channels: Sequence[Channel]) -> None:
        super().__init__()
        self.parameter = parameter
        self._default = default
        self._value = default
        self._gesture: object | None = None
        self.setToolTip(format_tooltip(parameter.help))
        self.reset_button = create_icon_button(
            "reset", f"Reset to {default if default != '' else 'automatic'}"
        )
        self.reset_button.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.reset_button.clicked.connect(lambda: self._emit_edit(self._default))
        name_label = ElidedLabel(parameter.caption)
        name_label.setToolTip(format_tooltip(f"{parameter.help}\n({parameter.name})"))
        self._grid = QGridLayout(self)
        self._grid.setContentsMargins(0, 0, 0, 0)
        self._grid.setHorizontalSpacing(3)
        self._grid.setVerticalSpacing(0)
        self._grid.setColumnStretch(0, 1)
        self._grid.addWidget(name_label, 0, 0)
        self._grid.addWidget(self.reset_button, 0, 2)
        self.slider: QSlider | None = None
        self.editor: QWidget
        if parameter.kind == "flag":
            self.editor = self._create_checkbox()
        elif parameter.kind in ("choice", "lead"):
            self.editor = self._ComboBox(channels)
        else:
            self.editor = self._create_spin_box()
        self._grid.addWidget(self.editor, 0, 1)
        for control in filter(None, (self.editor, self.slider)):
            control.setAccessibleName(parameter.caption)
            control.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
            control.installEventFilter(self)

    @override
    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        # Scrolling the panel must not change the value of a control that passes under the pointer.
        if (
            event.type() == QEvent.Type.Wheel
            and isinstance(watched, QWidget)
            and not watched.hasFocus()
        ):
            event.ignore()
            return True
        return False

    def show_value(self, value: Value) -> None:
        self._value = value
        self.reset_button.setEnabled(value != self._default)
        with QSignalBlocker(self.editor):
            if isinstance(self.editor, QCheckBox):
                self.editor.setChecked(bool(value))
            elif isinstance(self.editor, QComboBox):
                if self.editor.findData(value) < 0:
                    self.editor.addItem(str(value), value)
                self.editor.setCurrentIndex(self.editor.findData(value))
            elif isinstance(self.editor, _NumberBox):
                self.editor.setValue(float(value))
                if self.parameter.log and self.parameter.kind == "float":
                    self.editor.setSingleStep(10 ** math.floor(math.log10(float(value))) / 10)
        if self.slider and self._position_to_value(self.slider.value()) != value:
            with QSignalBlocker(self.slider):
                self.slider.setValue(self._value_to_position(float(value)))

    def _emit_edit(self, value: Value) -> None:
        if value != self._value:
            self.edited.emit(value, self._gesture)

    def _create_checkbox(self) -> QCheckBox:
        box = QCheckBox()
        box.toggled.connect(self._emit_edit)
        return box

    def _ComboBox(self, channels: Sequence[Channel]) -> QComboBox:
        box = QComboBox()
        box.setFixedWidth(150)
        if self.parameter.kind == "lead":
            box.addItem("Automatic", "")
        leads = [channel.label for channel in channels if channel.role in self.parameter.roles]
        for text in (*self.parameter.choices, *leads):
            box.addItem(text, text)
        box.currentIndexChanged.connect(lambda: self._emit_edit(box.currentData()))
        return box

    def _create_spin_box(self) -> _NumberBox:
        parameter, is_integer = self.parameter, self.parameter.kind == "int"
        box = _NumberBox()
        box.setDecimals(0 if is_integer else 15)
        box.setRange(parameter.low, parameter.high)
        box.setSingleStep(1 if is_integer else self._compute_resolution() * 10)
        box.setSuffix(f" {parameter.unit}".rstrip())
        box.setButtonSymbols(QAbstractSpinBox.ButtonSymbols.NoButtons)
        box.setAlignment(Qt.AlignmentFlag.AlignRight)
        box.setKeyboardTracking(False)
        box.setFixedWidth(92)
        box.valueChanged.connect(
            lambda value: self._emit_edit(round(value) if is_integer else float(f"{value:.12g}"))
        )
        self.slider = slider = QSlider(Qt.Orientation.Horizontal)
        is_discrete = is_integer and not parameter.log
        slider.setRange(
            0,
            min(round(parameter.high - parameter.low), _SLIDER_STEP_COUNT)
            if is_discrete
            else _SLIDER_STEP_COUNT,
        )
        slider.setSingleStep(max(slider.maximum() // 100, 1))
        slider.setPageStep(max(slider.maximum() // 10, 1))
        slider.valueChanged.connect(
            lambda position: self._emit_edit(self._position_to_value(position))
        )
        slider.sliderPressed.connect(lambda: setattr(self, "_gesture", object()))
        slider.sliderReleased.connect(lambda: setattr(self, "_gesture", None))
        self._grid.addWidget(slider, 1, 0, 1, 3)
        return box

    def _compute_resolution(self) -> float:
        return 10 ** math.floor(math.log10((self.parameter.high - self.parameter.low) / 100 or 1))

    def _position_to_value(self, position: int) -> Value:
        assert self.slider
        minimum, maximum, fraction = (
            self.parameter.low,
            self.parameter.high,
            position / (self.slider.maximum() or 1),
        )
        if self.parameter.log:
            value = float(f"{minimum * (maximum / minimum) ** fraction:.3g}")
        else:
            value = round(
                minimum + (maximum - minimum) * fraction,
                -round(math.log10(self._compute_resolution())),
            )
        value = min(max(value, minimum), maximum)
        return round(value) if self.parameter.kind == "int" else float(value)

    def _value_to_position(self, value: float) -> int:
        assert self.slider
        minimum, maximum = self.parameter.low, self.parameter.high
        if self.parameter.log:
            value, minimum, maximum = math.log(value), math.log(minimum), math.log(maximum)
        return round(self.slider.maximum() * (value - minimum) / ((maximum - minimum) or 1))
