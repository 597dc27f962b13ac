"""The themed plot widget used by all panels, with export from its context menu."""

from datetime import datetime
from pathlib import Path
from typing import Any

import pyqtgraph as pg
from PySide6.QtCore import QRectF, Qt
from PySide6.QtGui import QColor, QContextMenuEvent, QPainter, QPaintEvent
from PySide6.QtWidgets import QMenu, QSizePolicy

from fetalview.core import Stretch
from fetalview.ui.widgets import theme
from fetalview.ui.widgets.dialogs import ask_save_path, report_errors
from fetalview.ui.widgets.image_export import save_image
from fetalview.ui.widgets.text import format_tooltip
from fetalview.ui.widgets.time_axis import TimeAxis, get_time_label


class _BottomAxis(pg.AxisItem):
    """Labels seconds as elapsed or clock times while `is_time`, otherwise as numbers."""

    def __init__(self) -> None:
        super().__init__("bottom")
        self.is_time = False
        self.origin: datetime | None = None
        self._texts_by_time: dict[float, str] = {}

    def tickValues(self, minVal: float, maxVal: float, size: float) -> Any:
        if not (self.is_time and size > 0 and maxVal > minVal):
            return super().tickValues(minVal, maxVal, size)
        axis = TimeAxis(minVal, maxVal, QRectF(0, 0, size, 1), theme.get_theme())
        self._texts_by_time = {axis.x_to_time(x): t for x, t in axis.compute_ticks(self.origin)}
        return [(1.0, list(self._texts_by_time))]

    def tickStrings(self, values: list[float], scale: float, spacing: float) -> Any:
        if not self.is_time:
            return super().tickStrings(values, scale, spacing)
        return [self._texts_by_time.get(value, "") for value in values]


class Plot(pg.PlotWidget):
    def __init__(self, title: str = "", x_label: str = "", y_label: str = "") -> None:
        super().__init__(enableMenu=False, axisItems={"bottom": _BottomAxis()})
        self._message = ""
        self.setMinimumSize(140, 90)
        self.plotItem.hideButtons()
        self.plotItem.titleLabel.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.plotItem.layout.setContentsMargins(2, 4, 8, 2)
        font = self.font()
        font.setPointSizeF(font.pointSizeF() - 1)
        for name in ("left", "bottom"):
            axis = self.getAxis(name)
            axis.enableAutoSIPrefix(False)
            axis.setStyle(tickFont=font, maxTickLevel=1)
            axis.label.setFont(font)
        self.set_labels(title, x_label, y_label)
        theme.get_theme_state().changed.connect(self._apply_theme)

    def set_labels(self, title: str = "", x_label: str = "", y_label: str = "") -> None:
        self._labels = (title, x_label, y_label)
        self._apply_theme()

    def set_time_axis(self, interval_s: Stretch | None, origin: datetime | None) -> None:
        """Show `interval_s` on the x axis, as clock time if `origin`. None restores numbers."""
        axis = self.getAxis("bottom")
        axis.is_time, axis.origin, axis.picture = interval_s is not None, origin, None
        if interval_s:
            self.setXRange(*interval_s, padding=0.01)
            self.set_labels(self._labels[0], get_time_label(interval_s, origin), self._labels[2])

    def set_message(self, text: str) -> None:
        """Show `text` instead of the plot; an empty string restores the plot."""
        self._message = text
        self.viewport().update()

    def save(self, path: Path) -> None:
        """Save as PNG or SVG, according to the suffix of `path`."""
        source_rect = self.viewport().rect()

        def paint_scene(painter: QPainter) -> None:
            painter.fillRect(source_rect, QColor(theme.get_theme().background))
            self.scene().render(
                painter, QRectF(source_rect), self.mapToScene(source_rect).boundingRect()
            )

        save_image(path, source_rect.width(), source_rect.height(), paint_scene)

    def paintEvent(self, event: QPaintEvent) -> None:
        if not self._message:
            super().paintEvent(event)
            return
        with QPainter(self.viewport()) as painter:
            painter.fillRect(self.viewport().rect(), QColor(theme.get_theme().background))
            painter.setPen(QColor(theme.get_theme().muted))
            flags = Qt.AlignmentFlag.AlignCenter | Qt.TextFlag.TextWordWrap
            painter.drawText(self.viewport().rect().adjusted(12, 4, -12, -4), flags, self._message)

    def contextMenuEvent(self, event: QContextMenuEvent) -> None:
        menu = QMenu(self)
        menu.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        menu.addAction("Reset zoom", self.enableAutoRange)
        menu.addAction("Save as PNG or SVG…", self._on_save_requested).setEnabled(not self._message)
        menu.popup(event.globalPos())

    def _on_save_requested(self) -> None:
        if path := ask_save_path(self, "Save the plot", "plot.png", "PNG (*.png);;SVG (*.svg)"):
            with report_errors(self):
                self.save(path)

    def _apply_theme(self) -> None:
        colours = theme.get_theme()
        title, x_label, y_label = self._labels
        self.setBackground(colours.background)
        self.plotItem.setTitle(format_tooltip(title) or None, color=colours.foreground, size="9pt")
        # Otherwise a title wider than the widget would push the axes out of view.
        self.plotItem.titleLabel.setMinimumWidth(1)
        self.plotItem.titleLabel.setMaximumHeight(18 if title else 0)
        self.plotItem.layout.setRowFixedHeight(0, 18 if title else 0)
        for name, text in (("bottom", x_label), ("left", y_label)):
            axis = self.getAxis(name)
            axis.setPen(colours.border)
            axis.setTextPen(colours.muted)
            axis.setLabel(format_tooltip(text), color=colours.muted)
            axis.showLabel(bool(text))
        self.getAxis("bottom").setHeight(self.fontMetrics().height() * (2 if x_label else 1) + 4)
