"""RR interval strip on the traces' time axis, and code shared with the dock's plot.

A click on an interval selects the beat that ends it; the selected beat's interval is circled.
"""

from typing import override

import numpy as np
from PySide6.QtCore import QPointF, QRectF, Qt
from PySide6.QtGui import QColor, QPainter, QPen

from fetalview.core import Floats, Heart
from fetalview.core.intervals import flag_overlaps
from fetalview.ui.marks.marking import Marking
from fetalview.ui.traces.page import Page, Pointer, Strip
from fetalview.ui.widgets import drawing, theme

_PAGE_MARGIN_S = 5.0
_LABEL_GAP_PX = 8


def compute_rr_intervals(marking: Marking, start_s: float, stop_s: float) -> tuple[Floats, Floats]:
    """Return end-beat times (s) and RR intervals (ms); NaN across a gap or signal loss."""
    times_s = marking.layer.get_table(marking.heart).times_s
    first_index, last_index = np.searchsorted(times_s, (start_s, stop_s))
    times_s = times_s[max(first_index - 2, 0) : last_index + 1]
    signal_loss = () if marking.heart is Heart.MATERNAL else marking.layer.signal_loss
    invalid_mask = flag_overlaps(
        times_s[:-1], times_s[1:], (*marking.session.recording.gaps, *signal_loss)
    )
    return times_s[1:], np.where(invalid_mask, np.nan, 1000 * np.diff(times_s))


class RrScale:
    """Axis range that covers the typical RR intervals; outliers are clipped to its limits."""

    def __init__(self, rr_ms: Floats, rect: QRectF, outlier_fraction: float = 0.1) -> None:
        finite_rr_ms = rr_ms[np.isfinite(rr_ms)]
        finite_rr_ms = np.sort(finite_rr_ms) if len(finite_rr_ms) else np.array([430.0])
        outlier_count = int(outlier_fraction * len(finite_rr_ms))
        min_ms, max_ms = finite_rr_ms[outlier_count], finite_rr_ms[-1 - outlier_count]
        self.min_ms = 50 * np.floor(0.85 * min_ms / 50)
        self.max_ms = 50 * np.ceil(1.15 * max_ms / 50) + 1e-9
        self._top, self._bottom = rect.top() + 7, rect.bottom() - 7

    def to_fraction(self, rr_ms: Floats | float) -> Floats:
        return np.clip((np.asarray(rr_ms) - self.min_ms) / (self.max_ms - self.min_ms), 0, 1)

    def to_y(self, rr_ms: Floats | float) -> Floats:
        return self._bottom + self.to_fraction(rr_ms) * (self._top - self._bottom)


def select_nearest_beat(
    marking: Marking, times_s: Floats, x: Floats, y: Floats, position: QPointF
) -> bool:
    distance = np.nan_to_num(np.hypot(x - position.x(), y - position.y()), nan=np.inf)
    if not len(distance) or distance.min() > 12:
        return False
    marking.update_state(on_spans=False)
    marking.activate_tool()
    marking.go_to_time(float(times_s[np.argmin(distance)]))
    return True


def draw_selection_ring(
    painter: QPainter, marking: Marking, times_s: Floats, x: Floats, y: Floats
) -> None:
    if marking.single_selection and not marking.on_spans:
        index = int(np.searchsorted(times_s, marking.single_selection.time_s))
        if (
            index < len(times_s)
            and times_s[index] == marking.single_selection.time_s
            and np.isfinite(y[index])
        ):
            painter.save()
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            painter.setPen(QPen(QColor(theme.get_theme().accent), 1.8))
            painter.setBrush(Qt.BrushStyle.NoBrush)
            painter.drawEllipse(QPointF(x[index], y[index]), 5, 5)
            painter.restore()


def _draw_value_labels(
    painter: QPainter, x: Floats, y: Floats, rr_ms: Floats, rect: QRectF
) -> None:
    """Draw each of `rr_ms` to the right of its point, or to the left if the next point overlaps.

    A label that would overlap the previous point or label, or leave `rect`, is omitted.
    """
    next_free_x = rect.left()
    for dot_x, next_dot_x, dot_y, value_ms in zip(
        x, np.minimum(np.append(x[1:], np.inf), rect.right()), y, rr_ms, strict=False
    ):
        width = painter.fontMetrics().horizontalAdvance(text := f"{value_ms:.0f}")
        left = (
            dot_x + _LABEL_GAP_PX
            if next_dot_x - dot_x > width + 2 * _LABEL_GAP_PX
            else dot_x - _LABEL_GAP_PX - width
        )
        if next_free_x < left < rect.right() - width:
            painter.drawText(QPointF(left, dot_y + 4), text)
        next_free_x = max(dot_x, left + width, rect.left()) + 2


class RrStrip(Strip):
    title = "RR intervals (ms)"
    height = 70
    is_visible = False

    def __init__(self, marking: Marking) -> None:
        self._marking = marking

    @override
    def paint(self, painter: QPainter, page: Page, rect: QRectF) -> None:
        times_s, x, y, rr_ms = self._compute_points(page, rect)
        if not len(times_s):
            drawing.set_text_style(painter, page.theme.muted)
            painter.drawText(rect, Qt.AlignmentFlag.AlignCenter, "No annotated beats")
            return
        scale = RrScale(rr_ms, rect)
        ticks = {
            float(scale.to_y(tick_ms)): f"{tick_ms:.0f}" for tick_ms in (scale.min_ms, scale.max_ms)
        }
        drawing.draw_value_axis(painter, page, rect, ticks)
        colour = page.theme.get_heart_colour(self._marking.heart)
        painter.save()
        painter.setClipRect(rect)
        if len(times_s) < rect.width() / 3:
            drawing.draw_polyline(painter, x, y, colour)
            drawing.draw_points(painter, x[np.isfinite(y)], y[np.isfinite(y)], colour, 5)
            drawing.set_text_style(painter, page.theme.warning, 10, bold=True)
            for off_scale_mask in (rr_ms > scale.max_ms, rr_ms < scale.min_ms):
                _draw_value_labels(
                    painter, x[off_scale_mask], y[off_scale_mask], rr_ms[off_scale_mask], rect
                )
        else:
            drawing.draw_points(painter, *deduplicate_points(x, y), colour, 2)
        painter.restore()

    def paint_selection(self, painter: QPainter, page: Page, rect: QRectF) -> None:
        draw_selection_ring(painter, self._marking, *self._compute_points(page, rect)[:3])

    @override
    def on_press(self, pointer: Pointer, rect: QRectF) -> bool:
        times_s, x, y, _ = self._compute_points(pointer.page, rect)
        return select_nearest_beat(self._marking, times_s, x, y, QPointF(pointer.x, pointer.y))

    def _compute_points(self, page: Page, rect: QRectF) -> tuple[Floats, Floats, Floats, Floats]:
        times_s, rr_ms = compute_rr_intervals(
            self._marking, page.start_s - _PAGE_MARGIN_S, page.stop_s + _PAGE_MARGIN_S
        )
        return times_s, page.time_to_x(times_s), RrScale(rr_ms, rect).to_y(rr_ms), rr_ms


def deduplicate_points(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Return `x` and `y` reduced to at most one point per pixel."""
    valid_mask = np.isfinite(y) & (x >= 0)
    pixels = np.unique(x[valid_mask].astype(np.int64) * 4096 + y[valid_mask].astype(np.int64))
    columns, rows = np.divmod(pixels.astype(float), 4096)
    return columns + 0.5, rows + 0.5
