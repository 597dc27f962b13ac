"""Calibration of the screen's pixels per millimetre."""

from typing import override

from PySide6.QtCore import QRectF, Qt
from PySide6.QtGui import QColor, QPainter, QPaintEvent, QScreen
from PySide6.QtWidgets import QDialogButtonBox, QSlider, QWidget

from fetalview.ui.settings import load_setting, save_setting
from fetalview.ui.widgets import drawing, theme
from fetalview.ui.widgets.dialog import Dialog
from fetalview.ui.widgets.image_export import PX_PER_MM
from fetalview.ui.widgets.layouts import vbox
from fetalview.ui.widgets.text import create_label

_LIMITS_PX_PER_MM = (2.0, 9.0)
_RULER_MM = 100


def get_screen_px_per_mm(screen: QScreen) -> float:
    """Return the calibrated pixels per mm, else the screen's reported value if it is plausible."""
    reported_px_per_mm = screen.physicalDotsPerInchX() / 25.4
    px_per_mm = load_setting("screens", {}).get(screen.name(), reported_px_per_mm)
    min_px_per_mm, max_px_per_mm = _LIMITS_PX_PER_MM
    return (
        px_per_mm
        if isinstance(px_per_mm, float) and min_px_per_mm <= px_per_mm <= max_px_per_mm
        else PX_PER_MM
    )


class _Ruler(QWidget):
    px_per_mm = PX_PER_MM

    @override
    def paintEvent(self, event: QPaintEvent) -> None:
        colours = theme.get_theme()
        with QPainter(self) as painter:
            painter.fillRect(self.rect(), QColor(colours.background))
            tick_positions = [12 + mm * self.px_per_mm for mm in range(_RULER_MM + 1)]
            lengths = [
                26 if mm % 10 == 0 else 18 if mm % 5 == 0 else 10
                for mm in range(len(tick_positions))
            ]
            drawing.draw_vertical_lines(painter, tick_positions, 0, lengths, colours.foreground)
            drawing.set_text_style(painter, colours.foreground, 12)
            for cm, x in enumerate(tick_positions[::10]):
                painter.drawText(QRectF(x - 15, 28, 30, 16), Qt.AlignmentFlag.AlignCenter, str(cm))


class RulerDialog(Dialog):
    def __init__(self, parent: QWidget, px_per_mm: float) -> None:
        super().__init__(parent)
        self.setWindowTitle("Calibrate the screen")
        self._ruler = _Ruler()
        self._ruler.setMinimumSize(round(_RULER_MM * max(6, px_per_mm)) + 30, 52)
        self.slider = QSlider(Qt.Orientation.Horizontal)
        self.slider.setRange(*(round(200 * limit) for limit in _LIMITS_PX_PER_MM))
        self.slider.valueChanged.connect(self._on_slider_moved)
        self.slider.setValue(round(200 * px_per_mm))
        button_type = QDialogButtonBox.StandardButton
        buttons = QDialogButtonBox(button_type.Ok | button_type.Cancel)
        buttons.accepted.connect(self.accept)
        buttons.rejected.connect(self.reject)
        instructions = (
            "Hold a ruler against the screen and move the slider until the centimetres agree."
        )
        vbox(create_label(instructions, wrap=True), self._ruler, self.slider, buttons, parent=self)

    def _on_slider_moved(self, position: int) -> None:
        self._ruler.px_per_mm = position / 200
        self._ruler.update()

    @override
    def accept(self) -> None:
        save_setting(
            "screens", load_setting("screens", {}) | {self.screen().name(): self._ruler.px_per_mm}
        )
        super().accept()
