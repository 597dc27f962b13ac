"""The signal-averaged ECG on ECG paper, identical on screen and in the report."""

import math
from dataclasses import dataclass

import numpy as np
from PySide6.QtCore import QLineF, QPointF, QRectF, Qt
from PySide6.QtGui import QColor, QPainter, QPen, QPolygonF

from fetalview.analysis.fetal_ecg import AveragedEcg
from fetalview.core import Floats
from fetalview.core.units import format_unit
from fetalview.ui.widgets.drawing import draw_polyline
from fetalview.ui.widgets.theme import Theme, with_alpha

_LARGE_SQUARE_S = 0.05
_TEXT_HEIGHT_PX = 14.0
_BAND_STANDARD_ERRORS = 1.96
_MAX_LEGEND_LEAD_COUNT = 8


@dataclass(frozen=True, eq=False)
class EcgArea:
    """The grid's geometry. Marker names are above `grid_rect`; times and the caption are below."""

    grid_rect: QRectF
    start_s: float
    px_per_s: float
    # Amplitude of a large square, in the leads' unit.
    square_amplitude: float
    # The y coordinate of each lead's PQ level.
    baselines_y: Floats

    @classmethod
    def fit_to_rect(
        cls, rect: QRectF, ecg: AveragedEcg, is_stacked: bool = False, gain: float = 1.0
    ) -> EcgArea:
        """Return the area that fills `rect` with a square grid, at the largest round scale that
        fits `ecg`.

        `gain` multiplies the scale; `is_stacked` gives each lead its own row.
        """
        grid_rect = rect.adjusted(1, _TEXT_HEIGHT_PX, -1, -2 * _TEXT_HEIGHT_PX)
        times_s, values = ecg.average.times_s, ecg.upright_values
        px_per_s = max(grid_rect.width(), 1.0) / (times_s[-1] - times_s[0])
        min_value, max_value = float(values.min()) / gain, float(values.max()) / gain
        row_count = len(values) if is_stacked else 1
        row_px = max(grid_rect.height(), 1.0) / row_count
        square_px = px_per_s * _LARGE_SQUARE_S
        min_amplitude = max(max_value - min_value, 1e-12) * square_px / (0.95 * row_px)
        decade = 10 ** math.floor(math.log10(min_amplitude))
        amplitude = next(
            step * decade
            for step in (1, 1.5, 2, 2.5, 3, 4, 5, 7.5, 10)
            if step * decade >= min_amplitude
        )
        centres_y = grid_rect.top() + row_px * (np.arange(len(values)) % row_count + 0.5)
        baselines_y = centres_y + (max_value + min_value) / 2 * square_px / amplitude
        return cls(grid_rect, float(times_s[0]), px_per_s, amplitude, baselines_y)

    @property
    def px_per_unit(self) -> float:
        return self.px_per_s * _LARGE_SQUARE_S / self.square_amplitude

    def time_to_x(self, time_s: float) -> float:
        return self.grid_rect.left() + (time_s - self.start_s) * self.px_per_s

    def x_to_time(self, x: float) -> float:
        return self.start_s + (x - self.grid_rect.left()) / self.px_per_s


def paint_averaged_ecg(painter: QPainter, area: EcgArea, ecg: AveragedEcg, theme: Theme) -> None:
    """Paint the paper, each lead with its 95 % confidence band, the markers and a caption."""
    painter.save()
    font = painter.font()
    font.setPixelSize(10)
    painter.setFont(font)
    _paint_grid(painter, area, theme)
    _paint_markers(painter, area, ecg, theme)
    _paint_caption(painter, area, ecg, theme)
    painter.setClipRect(area.grid_rect)
    _paint_leads(painter, area, ecg, theme)
    painter.restore()


def _paint_grid(painter: QPainter, area: EcgArea, theme: Theme) -> None:
    rect, step_px = area.grid_rect, area.px_per_s * _LARGE_SQUARE_S / 5
    minor_lines: list[QLineF] = []
    major_lines: list[QLineF] = []

    def list_steps(origin: float, low: float, high: float) -> list[tuple[int, float]]:
        indices = range(
            math.ceil((low - origin) / step_px), math.floor((high - origin) / step_px) + 1
        )
        return [(index, origin + index * step_px) for index in indices]

    painter.setPen(QColor(theme.muted))
    for index, x in list_steps(area.time_to_x(0), rect.left(), rect.right()):
        (minor_lines if index % 5 else major_lines).append(QLineF(x, rect.top(), x, rect.bottom()))
        if index % 10 == 0 and rect.left() + 12 < x < rect.right() - 12:
            label_rect = QRectF(x - 25, rect.bottom(), 50, _TEXT_HEIGHT_PX)
            painter.drawText(
                label_rect, Qt.AlignmentFlag.AlignCenter, f"{10 * index}" if index else "0 ms"
            )
    for index, y in list_steps(float(area.baselines_y[0]), rect.top(), rect.bottom()):
        (minor_lines if index % 5 else major_lines).append(QLineF(rect.left(), y, rect.right(), y))
    if step_px >= 3:
        painter.setPen(QPen(with_alpha(theme.ecg_grid, 0.4), 0.5))
        painter.drawLines(minor_lines)
    painter.setPen(QPen(QColor(theme.ecg_grid), 0.8))
    painter.drawLines(major_lines)
    painter.setBrush(Qt.BrushStyle.NoBrush)
    painter.drawRect(rect)


def _paint_leads(painter: QPainter, area: EcgArea, ecg: AveragedEcg, theme: Theme) -> None:
    rect, average = area.grid_rect, ecg.average
    x = rect.left() + (average.times_s - area.start_s) * area.px_per_s
    lead_count = len(average.labels)
    is_stacked = bool(np.ptp(area.baselines_y))
    row_px = rect.height() / lead_count
    for index, name in enumerate(ecg.lead_names):
        colour = theme.get_series_colour(index) if lead_count > 1 else theme.output
        y = area.baselines_y[index] - ecg.upright_values[index] * area.px_per_unit
        half_width_px = _BAND_STANDARD_ERRORS * average.standard_error[index] * area.px_per_unit
        outline = zip(
            np.r_[x, x[::-1]], np.r_[y - half_width_px, (y + half_width_px)[::-1]], strict=True
        )
        painter.setPen(Qt.PenStyle.NoPen)
        painter.setBrush(
            with_alpha(colour, 0.22 if is_stacked else max(0.3 / lead_count**0.5, 0.05))
        )
        painter.drawPolygon(QPolygonF([QPointF(*point) for point in outline]))
        draw_polyline(painter, x, y, colour)
        if row_px >= 10 if is_stacked else lead_count <= _MAX_LEGEND_LEAD_COUNT:
            top = rect.top() + index * (row_px if is_stacked else _TEXT_HEIGHT_PX - 2)
            painter.drawText(QPointF(rect.left() + 4, top + 11), name)


def _paint_markers(painter: QPainter, area: EcgArea, ecg: AveragedEcg, theme: Theme) -> None:
    """Paint detected markers dashed and corrected ones solid, with each wave's name above."""
    rect, positions_by_wave = area.grid_rect, dict[str, list[float]]()
    for name, time_s in ecg.markers_s.items():
        x, is_corrected = area.time_to_x(time_s), name in ecg.corrections
        if rect.left() <= x <= rect.right():
            positions_by_wave.setdefault(name.partition(" ")[0], []).append(x)
            style = Qt.PenStyle.SolidLine if is_corrected else Qt.PenStyle.DashLine
            painter.setPen(
                QPen(QColor(theme.accent if is_corrected else theme.reference), 1, style)
            )
            painter.drawLine(QLineF(x, rect.top() - 4, x, rect.bottom()))
    painter.setPen(QColor(theme.foreground))
    for name, positions in positions_by_wave.items():
        label_rect = QRectF(float(np.mean(positions)) - 20, rect.top() - _TEXT_HEIGHT_PX, 40, 12)
        painter.drawText(label_rect, Qt.AlignmentFlag.AlignCenter, name)


def _paint_caption(painter: QPainter, area: EcgArea, ecg: AveragedEcg, theme: Theme) -> None:
    rect, average = area.grid_rect, ecg.average
    parts = [
        f"n = {average.beat_count:,}",
        f"large square {1000 * _LARGE_SQUARE_S:g} ms × {area.square_amplitude:g} "
        + format_unit(average.unit),
        "shaded: 95 % CI",
    ]
    if average.other_position_count:
        parts.append(f"{average.other_position_count:,} beats of another QRS shape excluded")
    if ecg.corrections:
        parts.append("solid markers: corrected")
    painter.setPen(QColor(theme.muted))
    painter.drawText(
        QRectF(rect.left(), rect.bottom() + _TEXT_HEIGHT_PX, rect.width(), _TEXT_HEIGHT_PX),
        Qt.AlignmentFlag.AlignVCenter | Qt.TextFlag.TextSingleLine,
        painter.fontMetrics().elidedText(
            "; ".join(parts), Qt.TextElideMode.ElideRight, int(rect.width())
        ),
    )
