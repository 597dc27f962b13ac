"""The signal-averaged ECG on paper, with draggable markers and calipers."""

from dataclasses import replace
from functools import partial
from typing import override

from PySide6.QtCore import QLineF, QPointF, QRectF, Qt, Signal
from PySide6.QtGui import QColor, QContextMenuEvent, QMouseEvent, QPainter, QPaintEvent, QPen
from PySide6.QtWidgets import QMenu, QWidget

from fetalview.analysis.fetal_ecg import MARKER_NAMES, AveragedEcg
from fetalview.core.units import format_unit
from fetalview.ui.widgets import theme
from fetalview.ui.widgets.ecg_paper import EcgArea, paint_averaged_ecg

_GRAB_DISTANCE_PX, _TITLE_PX = 6, 18
# Markers are stored to the resolution of the average.
_TIME_DECIMALS = 3


class EcgView(QWidget):
    """Averaged ECG widget with draggable markers and calipers.

    The context menu sets a marker or declares it not measurable.
    """

    # The marker's name, and its time from R in seconds or None for "not measurable".
    marker_edited = Signal(str, object)
    # Emitted whenever `ecg` changes, during a drag too.
    ecg_changed = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.ecg: AveragedEcg | None = None
        self._message, self._is_stacked, self._dragged_name = "", False, ""
        self._gain, self._has_moved = 1.0, False
        self._caliper: QLineF | None = None
        self.setMinimumSize(240, 110)
        self.setMouseTracking(True)

    @property
    def area(self) -> EcgArea | None:
        rect = QRectF(self.rect()).adjusted(2, _TITLE_PX, -2, 0)
        return (
            EcgArea.fit_to_rect(rect, self.ecg, self._is_stacked, self._gain) if self.ecg else None
        )

    @property
    def caliper_text(self) -> str:
        if not (self._caliper and self.ecg and (area := self.area)):
            return ""
        duration_ms = 1000 * abs(self._caliper.dx()) / area.px_per_s
        amplitude = -self._caliper.dy() / area.px_per_unit
        return f"{duration_ms:.0f} ms, {amplitude:z.3g} {format_unit(self.ecg.average.unit)}"

    def show_ecg(self, ecg: AveragedEcg | None, message: str = "") -> None:
        """Display `ecg`, or `message` if `ecg` is None.

        An active drag continues on the new `ecg`.
        """
        if ecg and self.ecg and self._has_moved and (name := self._dragged_name):
            ecg = replace(ecg, corrections={**ecg.corrections, name: self.ecg.markers_s[name]})
        elif ecg is None or not self._dragged_name:
            self._dragged_name, self._caliper = "", None
        self.ecg, self._message = ecg, message
        self.ecg_changed.emit()
        self.update()

    def set_layout(self, is_stacked: bool, gain: float) -> None:
        self._is_stacked, self._gain, self._caliper = is_stacked, gain, None
        self.update()

    @override
    def paintEvent(self, event: QPaintEvent) -> None:
        colours = theme.get_theme()
        with QPainter(self) as painter:
            painter.fillRect(self.rect(), QColor(colours.background))
            if not (self.ecg and (area := self.area)):
                painter.setPen(QColor(colours.muted))
                flags = Qt.AlignmentFlag.AlignCenter | Qt.TextFlag.TextWordWrap
                painter.drawText(self.rect().adjusted(12, 0, -12, 0), flags, self._message)
                return
            painter.drawText(
                QRectF(0, 2, self.width(), _TITLE_PX - 2),
                Qt.AlignmentFlag.AlignCenter,
                "Signal-averaged ECG",
            )
            paint_averaged_ecg(painter, area, self.ecg, colours)
            if line := self._caliper:
                painter.setPen(QPen(QColor(colours.fetal), 1))
                for x in (line.x1(), line.x2()):
                    painter.drawLine(QLineF(x, area.grid_rect.top(), x, area.grid_rect.bottom()))
                painter.drawLine(line)
                text_rect = QRectF(painter.fontMetrics().boundingRect(self.caliper_text))
                text_rect.adjust(-3, 0, 3, 0)
                text_rect.moveTopRight(area.grid_rect.topRight() + QPointF(-2, 2))
                painter.fillRect(text_rect, QColor(colours.background))
                painter.drawText(text_rect, Qt.AlignmentFlag.AlignCenter, self.caliper_text)

    @override
    def resizeEvent(self, event: object) -> None:
        self._caliper = None

    @override
    def mousePressEvent(self, event: QMouseEvent) -> None:
        if event.button() == Qt.MouseButton.LeftButton and self.ecg:
            # With Shift, calipers can start on a marker.
            is_measuring = event.modifiers() & Qt.KeyboardModifier.ShiftModifier
            position, self._has_moved = event.position(), False
            self._dragged_name = "" if is_measuring else self._find_marker(position.x())
            self._caliper = None if self._dragged_name else QLineF(position, position)
            self.update()

    @override
    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        position = event.position()
        if not event.buttons() & Qt.MouseButton.LeftButton:
            name = self._find_marker(position.x())
            self.setCursor(Qt.CursorShape.SplitHCursor if name else Qt.CursorShape.CrossCursor)
            self.setToolTip(name)
        elif self._dragged_name:
            self._has_moved = True
            self._preview_marker(self._dragged_name, self._get_time_s(position.x()))
        elif self._caliper is not None:
            self._caliper.setP2(position)
            self.update()

    @override
    def mouseReleaseEvent(self, event: QMouseEvent) -> None:
        name, self._dragged_name = self._dragged_name, ""
        if name and self.ecg and self._has_moved:
            self.marker_edited.emit(name, self.ecg.markers_s[name])

    @override
    def contextMenuEvent(self, event: QContextMenuEvent) -> None:
        if self.ecg is None:
            return
        menu = QMenu(self)
        menu.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        time_s = self._get_time_s(event.pos().x())
        for name in MARKER_NAMES:
            menu.addAction(f"Set {name} here", partial(self.marker_edited.emit, name, time_s))
        if name := self._find_marker(event.pos().x()):
            menu.addSeparator()
            menu.addAction(
                f"{name} is not measurable", partial(self.marker_edited.emit, name, None)
            )
        menu.popup(event.globalPos())

    def _find_marker(self, x: float) -> str:
        """Return the name of the nearest marker within `_GRAB_DISTANCE_PX` of `x`, or ""."""
        if not (self.ecg and (area := self.area)):
            return ""
        distances = ((abs(area.time_to_x(t) - x), name) for name, t in self.ecg.markers_s.items())
        distance, name = min(distances, default=(0.0, ""))
        return name if distance <= _GRAB_DISTANCE_PX else ""

    def _get_time_s(self, x: float) -> float:
        area = self.area
        assert area is not None
        x = min(max(x, area.grid_rect.left()), area.grid_rect.right())
        return round(area.x_to_time(x), _TIME_DECIMALS)

    def _preview_marker(self, name: str, time_s: float) -> None:
        if self.ecg:
            self.ecg = replace(self.ecg, corrections={**self.ecg.corrections, name: time_s})
            self.ecg_changed.emit()
            self.update()
