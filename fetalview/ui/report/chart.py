"""A small framed chart on the report's page."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
from PySide6.QtCore import QLineF, QPointF, QRectF, Qt
from PySide6.QtGui import QColor, QPainter, QPen

from fetalview.core import Floats
from fetalview.ui.report.flow import NOTE, TextStyle
from fetalview.ui.widgets.drawing import draw_polyline
from fetalview.ui.widgets.heart_charts import ChartSpec
from fetalview.ui.widgets.theme import LIGHT, with_alpha
from fetalview.ui.widgets.time_axis import TimeAxis, get_time_label

type Limits = tuple[float, float]
_TITLE_STYLE = TextStyle(10, bold=True)


def compute_number_ticks(limits: Limits, max_count: int = 5) -> dict[float, str]:
    min_step = (limits[1] - limits[0]) / max_count
    steps = 10 ** np.floor(np.log10(min_step)) * np.array([1, 2, 5, 10])
    return _build_ticks(limits, steps[steps >= min_step][0], lambda value: f"{value:.6g}")


def _build_ticks(
    limits: Limits, step: float, format_value: Callable[[float], str]
) -> dict[float, str]:
    multiples = range(int(np.ceil(limits[0] / step)), int(np.floor(limits[1] / step)) + 1)
    return {float(n * step): format_value(n * step) for n in multiples}


def compute_padded_limits(values: Floats, min_range: float) -> Limits:
    """Return padded limits around `values`, at least `min_range` apart."""
    minimum, maximum = float(np.min(values)), float(np.max(values))
    margin = max(0.08 * (maximum - minimum), (min_range - (maximum - minimum)) / 2)
    return minimum - margin, maximum + margin


@dataclass(frozen=True)
class Chart:
    """Chart axes on a `QPainter`; `outer_rect` includes the title, tick labels and plot area."""

    painter: QPainter
    outer_rect: QRectF
    x_limits: Limits
    y_limits: Limits

    @property
    def rect(self) -> QRectF:
        return self.outer_rect.adjusted(42, 17, -8, -28)

    def to_x(self, x: Any) -> Any:
        return self.rect.left() + self.rect.width() * _normalise_values(x, self.x_limits)

    def to_y(self, y: Any) -> Any:
        return self.rect.bottom() - self.rect.height() * _normalise_values(y, self.y_limits)

    def draw_frame(
        self,
        title: str,
        x_ticks: Mapping[float, str] | None = None,
        y_ticks: Mapping[float, str] | None = None,
    ) -> None:
        painter, rect = self.painter, self.rect
        _TITLE_STYLE.draw(
            rect.left(), self.outer_rect.top(), _TITLE_STYLE.wrap(title, rect.width())[0], painter
        )
        grid_lines = []
        for value, text in (x_ticks or compute_number_ticks(self.x_limits)).items():
            x = self.to_x(value)
            grid_lines.append(QLineF(x, rect.top(), x, rect.bottom()))
            NOTE.draw(x - NOTE.measure_width(text) / 2, rect.bottom() + 2, text, painter)
        for value, text in (y_ticks or compute_number_ticks(self.y_limits)).items():
            y = self.to_y(value)
            grid_lines.append(QLineF(rect.left(), y, rect.right(), y))
            NOTE.draw(rect.left() - 4 - NOTE.measure_width(text), y - 6.5, text, painter)
        painter.setPen(QPen(QColor(LIGHT.grid), 0.6))
        painter.drawLines(grid_lines)
        painter.setPen(QPen(QColor(LIGHT.border), 0.8))
        painter.setBrush(Qt.BrushStyle.NoBrush)
        painter.drawRect(rect)

    def draw_axis_labels(self, x_label: str, y_label: str) -> None:
        painter, centre = self.painter, self.rect.center()
        NOTE.draw(
            centre.x() - NOTE.measure_width(x_label) / 2, self.rect.bottom() + 14, x_label, painter
        )
        painter.save()
        painter.translate(self.outer_rect.left(), centre.y())
        painter.rotate(-90)
        NOTE.draw(-NOTE.measure_width(y_label) / 2, 0, y_label, painter)
        painter.restore()

    def draw_line(self, x: Floats, y: Floats, colour: str) -> None:
        draw_polyline(self.painter, self.to_x(x), self.to_y(y), colour)

    def draw_points(self, x: Floats, y: Floats, colour: str, size: float) -> None:
        """Draw points, deduplicating those that would overprint."""
        points = np.unique(np.rint(2 * (self.to_x(x) + 1j * self.to_y(y)))) / 2
        self.painter.setPen(QPen(QColor(colour), size, c=Qt.PenCapStyle.RoundCap))
        self.painter.drawPoints([QPointF(point.real, point.imag) for point in points])

    def shade_range(self, limits: Limits, colour: str, text: str = "") -> None:
        left, right = self.to_x(np.array(limits))
        band = QRectF(left, self.rect.top(), right - left, self.rect.height())
        self.painter.fillRect(band, with_alpha(colour, 0.2))
        if text and band.width():
            TextStyle(10, colour).draw(left + 1, band.top(), text, self.painter)


def paint_chart(
    spec: ChartSpec, painter: QPainter, rect: QRectF, origin: datetime | None = None
) -> None:
    if (series := spec.points or spec.line) is None:
        NOTE.draw(rect.left(), rect.top(), spec.message, painter)
        return
    values = series[1] if spec.interval_s else np.concatenate(series)
    y_limits = spec.y_limits or compute_padded_limits(values[np.isfinite(values)], 40)
    x_limits = spec.interval_s or y_limits
    chart = Chart(painter, rect, x_limits, y_limits)
    if spec.interval_s:
        axis = TimeAxis(*spec.interval_s, chart.rect, LIGHT)
        chart.draw_frame(spec.title, {axis.x_to_time(x): t for x, t in axis.compute_ticks(origin)})
        chart.draw_axis_labels(get_time_label(spec.interval_s, origin), spec.y_label)
    else:
        chart.draw_frame(spec.title)
        chart.draw_axis_labels(spec.x_label, spec.y_label)
        chart.draw_line(np.array(x_limits), np.array(y_limits), LIGHT.border)
    for limits, name in spec.bands:
        chart.shade_range(limits, LIGHT.warning, name)
    if spec.line:
        chart.draw_line(*spec.line, LIGHT.fetal)
    if spec.points:
        chart.draw_points(*spec.points, LIGHT.fetal, 3 if len(series[0]) < 200 else 1.8)
    if spec.outline:
        chart.draw_line(*spec.outline, LIGHT.foreground)


def _normalise_values(values: Any, limits: Limits) -> Any:
    return np.clip((values - limits[0]) / (limits[1] - limits[0]), 0, 1)
