"""The widgets for one simulator setting, generated from its declaration."""

from PySide6.QtWidgets import QCheckBox, QDoubleSpinBox, QWidget

from fetalview.simulate.settings import Setting
from fetalview.ui.widgets.text import create_label, format_tooltip


class SettingEditor:
    """Editor of one setting. An optional number has a check box as its label."""

    def __init__(self, setting: Setting, value: float | None) -> None:
        self._is_integer = setting.whole
        self.label_widget: QWidget = create_label(setting.display_name)
        self.input_widget: QCheckBox | QDoubleSpinBox
        if setting.limits is None:
            self.input_widget = QCheckBox()
            self.input_widget.setChecked(bool(value))
        else:
            self.input_widget = spin_box = QDoubleSpinBox()
            is_fraction = setting.limits[1] <= 1
            spin_box.setDecimals(
                0 if setting.whole or setting.unit == "s" else 2 if is_fraction else 1
            )
            spin_box.setSingleStep(0.01 if is_fraction else 1)
            spin_box.setRange(*setting.limits)
            spin_box.setSuffix(f" {setting.unit}".rstrip())
            spin_box.setValue(value or 0)
        if setting.optional:
            self.label_widget = QCheckBox(setting.display_name)
            self.label_widget.setChecked(value is not None)
            self.label_widget.toggled.connect(self.input_widget.setEnabled)
            self.input_widget.setEnabled(value is not None)
        self.input_widget.setAccessibleName(setting.display_name)
        for widget in (self.label_widget, self.input_widget):
            widget.setToolTip(format_tooltip(setting.help))

    @property
    def value(self) -> float | None:
        if isinstance(self.label_widget, QCheckBox) and not self.label_widget.isChecked():
            return None
        if isinstance(self.input_widget, QCheckBox):
            return self.input_widget.isChecked()
        return round(self.input_widget.value()) if self._is_integer else self.input_widget.value()
