"""A step's diagnostic plot over time, drawn below the traces."""

from collections.abc import Callable
from typing import override

import numpy as np
from PySide6.QtCore import QRectF
from PySide6.QtGui import QColor, QImage, QPainter

from fetalview.core import Floats
from fetalview.methods.parameters import Value
from fetalview.methods.picture import Curve, Image, Picture
from fetalview.ui.traces.page import Page, Pointer, Strip
from fetalview.ui.traces.painting import clip_to_rect
from fetalview.ui.widgets import drawing
from fetalview.ui.widgets.text import format_number
from fetalview.ui.widgets.theme import with_alpha


class DiagnosticStrip(Strip):
    def __init__(self, diagnostic: Picture, set_parameter: Callable[[str, Value], None]) -> None:
        self.diagnostic = diagnostic
        self._set_parameter = set_parameter
        self.title = diagnostic.title + f" ({diagnostic.y_label})" * bool(diagnostic.y_label)
        self.height = max(110, 30 * len(diagnostic.curves) * diagnostic.stacked)

    @override
    def paint(self, painter: QPainter, page: Page, rect: QRectF) -> None:
        diagnostic, theme = self.diagnostic, page.theme
        visible_curves = [_get_visible_points(curve, page) for curve in diagnostic.curves]
        limits = (
            diagnostic.image.y_range
            if diagnostic.image
            else _compute_limits([y for _, y in visible_curves])
        )
        if not diagnostic.stacked:
            ticks = {
                rect.top() + 3: format_number(limits[1]),
                rect.bottom() - 3: format_number(limits[0]),
            }
            drawing.draw_value_axis(painter, page, rect, ticks)
        with clip_to_rect(painter, rect):
            if diagnostic.image:
                _paint_image(painter, page, rect, diagnostic.image)
            legend_x = rect.left() + 4
            for index, (curve, (x, y)) in enumerate(
                zip(diagnostic.curves, visible_curves, strict=True)
            ):
                band, colour = (
                    QRectF(rect),
                    (theme.foreground, theme.fetal, *theme.series)[index % 9],
                )
                if diagnostic.stacked:
                    band.setHeight(rect.height() / len(visible_curves))
                    band.translate(0, index * band.height())
                    limits, colour, legend_x = (
                        _compute_limits([y]),
                        theme.foreground,
                        rect.left() + 4,
                    )
                fraction = (y - limits[0]) / (limits[1] - limits[0])
                _paint_curve(
                    painter,
                    page.time_to_x(x),
                    band.bottom() - 3 - fraction * (band.height() - 6),
                    curve,
                    colour,
                )
                if curve.name:
                    drawing.set_text_style(painter, theme.accent if curve.sets else colour, 10)
                    label_rect = QRectF(
                        legend_x,
                        band.top() + 1,
                        painter.fontMetrics().horizontalAdvance(curve.name) + 4,
                        12,
                    )
                    painter.fillRect(label_rect, with_alpha(theme.background, 0.8))
                    painter.drawText(label_rect, drawing.ALIGN_LEFT, curve.name)
                    legend_x = label_rect.right() + 6

    @override
    def on_press(self, pointer: Pointer, rect: QRectF) -> bool:
        curves = self.diagnostic.curves
        if not (self.diagnostic.stacked and curves):
            return False
        row = min(int((pointer.y - rect.top()) / rect.height() * len(curves)), len(curves) - 1)
        if setting := curves[row].sets:
            self._set_parameter(*setting)
        return setting is not None


def _get_visible_points(curve: Curve, page: Page) -> tuple[Floats, Floats]:
    """Return the x and y of `curve` on `page`, with adjacent points and NaN breaks preserved."""
    x, y = np.asarray(curve.x, dtype=float), np.asarray(curve.y, dtype=float)
    visible_mask = (x >= page.start_s) & (x <= page.stop_s)
    if len(x) < 1000:
        visible_mask[:] = True
    visible_mask[1:] |= visible_mask[:-1].copy()
    visible_mask[:-1] |= visible_mask[1:].copy()
    x, y = x[visible_mask], y[visible_mask]
    return x, np.where(np.isfinite(x + y), y, np.nan)


def _compute_limits(y_arrays: list[Floats]) -> tuple[float, float]:
    min_value = min((np.fmin.reduce(y, initial=np.inf) for y in y_arrays), default=0.0)
    max_value = max((np.fmax.reduce(y, initial=-np.inf) for y in y_arrays), default=0.0)
    return (float(min_value), float(max_value)) if max_value > min_value else (0.0, 1.0)


def _paint_curve(painter: QPainter, x: Floats, y: Floats, curve: Curve, colour: str) -> None:
    if curve.style == "points":
        drawing.draw_points(painter, x, y, colour, 5)
    elif len(x) > 4000 and (np.diff(x) >= 0).all():
        column_starts = np.flatnonzero(np.diff(np.floor(x), prepend=-np.inf))
        drawing.draw_envelope(
            painter,
            x[column_starts],
            np.fmin.reduceat(y, column_starts),
            np.fmax.reduceat(y, column_starts),
            colour,
        )
    else:
        drawing.draw_polyline(painter, x, y, colour)


def _paint_image(painter: QPainter, page: Page, rect: QRectF, image: Image) -> None:
    (start_s, stop_s), column_count = image.x_range, image.values.shape[1]
    left, right = (
        max(page.time_to_x(start_s), rect.left()),
        min(page.time_to_x(stop_s), rect.right()),
    )
    if right - left < 1 or not image.values.size:
        return
    times_s = page.start_s + (np.arange(left, right) - rect.left()) / page.px_per_s
    columns = np.clip(
        ((times_s - start_s) / (stop_s - start_s) * column_count).astype(int), 0, column_count - 1
    )
    values = np.nan_to_num(image.values[::-1, columns], posinf=0, neginf=0)
    min_value, max_value = values.min(), values.max()
    levels = np.ascontiguousarray(
        (values - min_value) / ((max_value - min_value) or 1) * 255, dtype=np.uint8
    )
    height, width = levels.shape
    indexed_image = QImage(levels.data, width, height, width, QImage.Format.Format_Indexed8)
    rgb = QColor(page.theme.accent).rgb() & 0xFFFFFF
    indexed_image.setColorTable([alpha << 24 | rgb for alpha in range(256)])
    painter.drawImage(QRectF(left, rect.top(), right - left, rect.height()), indexed_image)
