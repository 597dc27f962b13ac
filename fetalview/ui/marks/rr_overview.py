"""RR intervals of the full recording in the dock, as a tachogram or a Poincaré plot."""

from collections.abc import Sequence
from typing import override

import numpy as np
from numpy.typing import NDArray
from PySide6.QtCore import QPointF, QRectF, Qt
from PySide6.QtGui import QColor, QMouseEvent, QPainter, QPaintEvent, QPixmap
from PySide6.QtWidgets import QSizePolicy, QWidget

from fetalview.core import Floats, Stretch
from fetalview.ui.marks.beat_tool import DRAG_THRESHOLD_PX
from fetalview.ui.marks.marking import Marking
from fetalview.ui.marks.rr_plot import (
    RrScale,
    compute_rr_intervals,
    deduplicate_points,
    draw_selection_ring,
    select_nearest_beat,
)
from fetalview.ui.widgets import drawing, theme

_LABEL_PX, _LEFT_MARGIN_PX = 15, 44


class RrOverview(QWidget):
    """One point per beat: a click jumps to the beat, and a lasso drag selects several.

    The points are rendered once per change of the marks; paging only moves the page band.
    """

    def __init__(self, marking: Marking) -> None:
        super().__init__()
        self._marking = marking
        self.is_poincare = False
        self._pixmap: QPixmap | None = None
        # Time, x and y of each beat.
        self.points: tuple[Floats, Floats, Floats] = (np.empty(0), np.empty(0), np.empty(0))
        self._lasso: list[QPointF] = []
        self.setMinimumHeight(100)
        self.setMaximumHeight(220)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        self.setCursor(Qt.CursorShape.CrossCursor)
        self.setToolTip("Click a point to go to its beat, or draw around several to select them")
        self.setAccessibleName("RR intervals")
        marking.changed.connect(self.update)
        marking.traces.clock_changed.connect(self.invalidate_plot)
        marking.viewport.changed.connect(lambda: self.update())

    def show_poincare(self, enabled: bool) -> None:
        self.is_poincare = enabled
        self.invalidate_plot()

    def invalidate_plot(self) -> None:
        self._pixmap = None
        self.update()

    @override
    def paintEvent(self, event: QPaintEvent) -> None:
        if self._pixmap is None or self._pixmap.deviceIndependentSize().toSize() != self.size():
            self._pixmap = self._render_plot()
        marking, accent, (times_s, x, y) = self._marking, theme.get_theme().accent, self.points
        with QPainter(self) as painter:
            painter.drawPixmap(0, 0, self._pixmap)
            if not self.is_poincare:
                left, right = self._time_to_x(np.array(marking.viewport.interval))
                plot_rect = self._plot_rect
                band = QRectF(left, plot_rect.top(), max(right - left, 2), plot_rect.height())
                painter.fillRect(band, theme.with_alpha(accent, 0.2))
            draw_selection_ring(painter, marking, times_s, x, y)
            if len(marking.selected_marks) > 1 and not marking.on_spans:
                selected_mask = np.isin(times_s, marking.selected_marks.times_s)
                drawing.draw_points(
                    painter, *deduplicate_points(x[selected_mask], y[selected_mask]), accent, 4
                )
            painter.setPen(QColor(accent))
            painter.setBrush(theme.with_alpha(accent, 0.12))
            painter.drawPolygon(self._lasso)

    @override
    def mousePressEvent(self, event: QMouseEvent) -> None:
        self._lasso = [event.position()]

    @override
    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        if self._lasso:
            self._lasso.append(event.position())
            self.update()

    @override
    def mouseReleaseEvent(self, event: QMouseEvent) -> None:
        vertices, self._lasso = np.array([(p.x(), p.y()) for p in self._lasso]), []
        marking, (times_s, x, y) = self._marking, self.points
        if len(vertices) and np.ptp(vertices, axis=0).min() >= DRAG_THRESHOLD_PX:
            marking.select_beats(times_s[_is_in_polygon(vertices, x, y)])
        elif (
            not select_nearest_beat(marking, *self.points, event.position())
            and not self.is_poincare
        ):
            fraction = (event.position().x() - self._plot_rect.left()) / self._plot_rect.width()
            marking.viewport.centre_on(fraction * marking.viewport.duration_s)
        self.update()

    @property
    def _plot_rect(self) -> QRectF:
        return QRectF(self.rect()).adjusted(_LEFT_MARGIN_PX, _LABEL_PX, -1, -_LABEL_PX)

    def _time_to_x(self, times_s: Floats) -> Floats:
        duration_s = self._marking.viewport.duration_s or 1.0
        return (
            self._plot_rect.left() + np.minimum(times_s / duration_s, 1) * self._plot_rect.width()
        )

    def _render_plot(self) -> QPixmap:
        marking, colours, plot_rect = self._marking, theme.get_theme(), self._plot_rect
        times_s, rr_ms = compute_rr_intervals(marking, 0, np.inf)
        # If clipped to the scale, premature beats and pauses could not be separated by a lasso.
        scale = RrScale(rr_ms, plot_rect, outlier_fraction=0.002)
        self.points = (times_s, self._time_to_x(times_s), scale.to_y(rr_ms))
        if self.is_poincare:
            x = plot_rect.left() + 7 + scale.to_fraction(rr_ms) * (plot_rect.width() - 14)
            self.points = (times_s[:-1], x[:-1], scale.to_y(rr_ms[1:]) + 0 * x[:-1])
        pixmap = QPixmap(self.size() * self.devicePixelRatioF())
        pixmap.setDevicePixelRatio(self.devicePixelRatioF())
        pixmap.fill(QColor(colours.panel))
        with QPainter(pixmap) as painter:
            painter.fillRect(plot_rect, QColor(colours.background))
            painter.setPen(QColor(colours.border))
            if self.is_poincare:
                painter.drawLine(
                    plot_rect.bottomLeft() + QPointF(7, -7), plot_rect.topRight() + QPointF(-7, 7)
                )
            else:
                reviewed_intervals = marking.layer.get_reviewed_intervals(marking.heart)
                self._shade_intervals(painter, reviewed_intervals, plot_rect, colours.success, 0.14)
                top_band = QRectF(plot_rect.left(), plot_rect.top(), plot_rect.width(), 4)
                self._shade_intervals(
                    painter, marking.findings.irregular_intervals, top_band, colours.warning, 0.7
                )
            painter.drawRect(plot_rect)
            self._draw_axes(painter, scale)
            unique_points = deduplicate_points(*self.points[1:])
            drawing.draw_points(painter, *unique_points, colours.get_heart_colour(marking.heart), 2)
        return pixmap

    def _draw_axes(self, painter: QPainter, scale: RrScale) -> None:
        marking, colours, plot_rect = self._marking, theme.get_theme(), self._plot_rect
        rr_ticks = f"{scale.min_ms:.0f}", f"{scale.max_ms:.0f}"
        title, x_label, y_label = "Poincaré plot", "RR (ms)", "Next RR (ms)"
        x_ticks = rr_ticks
        if not self.is_poincare:
            title, x_label, y_label = "RR tachogram", "Time", "RR (ms)"
            x_ticks = marking.format_time(0), marking.format_time(marking.viewport.duration_s)
        label_rect = QRectF(plot_rect.left(), 0, plot_rect.width(), _LABEL_PX)
        drawing.set_text_style(painter, colours.foreground, 11)
        painter.drawText(label_rect, Qt.AlignmentFlag.AlignCenter, title)
        drawing.set_text_style(painter, colours.muted, 10)
        label_rect.moveTop(plot_rect.bottom())
        painter.drawText(label_rect, drawing.ALIGN_LEFT, x_ticks[0])
        painter.drawText(label_rect, Qt.AlignmentFlag.AlignCenter, x_label)
        painter.drawText(label_rect, drawing.ALIGN_RIGHT, x_ticks[1])
        for tick_ms, text in zip((scale.min_ms, scale.max_ms), rr_ticks, strict=True):
            label_rect = QRectF(0, float(scale.to_y(tick_ms)) - 8, plot_rect.left() - 3, 16)
            painter.drawText(label_rect, drawing.ALIGN_RIGHT, text)
        painter.save()
        painter.rotate(-90)
        label_rect = QRectF(-self.height(), 0, self.height(), _LABEL_PX)
        painter.drawText(label_rect, Qt.AlignmentFlag.AlignCenter, y_label)
        painter.restore()

    def _shade_intervals(
        self,
        painter: QPainter,
        intervals: Sequence[Stretch],
        rect: QRectF,
        colour: str,
        alpha: float,
    ) -> None:
        for left, right in self._time_to_x(np.reshape(intervals, (-1, 2))).tolist():
            band = QRectF(left, rect.top(), max(right - left, 1), rect.height())
            painter.fillRect(band, theme.with_alpha(colour, alpha))


def _is_in_polygon(vertices: Floats, x: Floats, y: Floats) -> NDArray[np.bool_]:
    """Return a mask of the points inside the polygon, by ray casting (even-odd rule)."""
    inside_mask = np.zeros(len(x), dtype=bool)
    for (x0, y0), (x1, y1) in zip(vertices, np.roll(vertices, 1, axis=0), strict=True):
        if y0 != y1:
            inside_mask ^= ((y0 > y) != (y1 > y)) & (x < x0 + (y - y0) * (x1 - x0) / (y1 - y0))
    return inside_mask
