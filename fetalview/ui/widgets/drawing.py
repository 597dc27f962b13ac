"""Batched drawing of points, lines and marks."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import shiboken6
from numpy.typing import ArrayLike
from PySide6.QtCore import QLineF, QPointF, QRectF, Qt
from PySide6.QtGui import QBrush, QColor, QFont, QImage, QPainter, QPen, QPolygonF
from PySide6.QtWidgets import QWidget

from fetalview.core import Floats, Heart
from fetalview.core.intervals import find_runs
from fetalview.core.marks import BEAT_LETTERS, format_beat_type
from fetalview.ui.widgets.theme import with_alpha
from fetalview.ui.widgets.time_axis import TimeAxis

# Antialiasing cost is proportional to line length. Above this many pixels of line per pixel of
# width the trace is a solid band, which antialiasing would not improve.
_MAX_ANTIALIAS_DENSITY = 9.0
# Qt's rasteriser overflows on coordinates much larger than this.
_MAX_COORDINATE_PX = 1e6
_MARK_PX = 14
# Marks with a smaller mean spacing are drawn as ticks.
_MIN_MARK_SPACING_PX = 9
ALIGN_RIGHT = Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter
ALIGN_LEFT = Qt.AlignmentFlag.AlignLeft | Qt.AlignmentFlag.AlignVCenter


def is_raster(painter: QPainter) -> bool:
    return isinstance(painter.device(), QImage | QWidget)


def get_hairline_pen(painter: QPainter, colour: str | QColor) -> QPen:
    """Return a pen one device pixel wide, or 0.2 mm on vector devices.

    Any wider pen is an order of magnitude slower.
    """
    name = colour if isinstance(colour, str) else colour.name(QColor.NameFormat.HexArgb)
    return _get_pen(name, 0 if is_raster(painter) else 0.75)


@lru_cache(maxsize=256)
def _get_pen(colour: str, width: float) -> QPen:
    return QPen(QColor(colour), width)


def set_text_style(painter: QPainter, colour: str, size_px: int = 11, bold: bool = False) -> None:
    painter.setPen(_get_pen(colour, 1))
    painter.setFont(_get_font(size_px, bold))


@lru_cache(maxsize=16)
def _get_font(size_px: int, bold: bool) -> QFont:
    font = QFont()
    font.setPixelSize(size_px)
    font.setBold(bold)
    return font


def draw_elided_text(painter: QPainter, rect: QRectF, text: str, flags: Any = ALIGN_LEFT) -> None:
    mode = Qt.TextElideMode.ElideMiddle
    painter.drawText(rect, flags, painter.fontMetrics().elidedText(text, mode, int(rect.width())))


def _build_polygon(x: ArrayLike, y: ArrayLike, point_count: int) -> QPolygonF:
    polygon = QPolygonF()
    polygon.resize(point_count)
    buffer: Any = shiboken6.VoidPtr(polygon.data(), 16 * point_count, True)  # type: ignore[call-arg, arg-type]
    points = np.frombuffer(buffer, np.float64).reshape(-1, 2)
    points[:, 0], points[:, 1] = x, y
    return polygon


def draw_polyline(painter: QPainter, x: Floats, y: Floats, colour: str | QColor) -> None:
    """Draw a line through the points, broken at each NaN."""
    if not len(x):
        return
    painter.setPen(get_hairline_pen(painter, colour))
    step_heights = np.abs(y[1:] - y[:-1])
    length_px = step_heights.sum()
    if not length_px < _MAX_COORDINATE_PX:
        y = y.clip(-_MAX_COORDINATE_PX, _MAX_COORDINATE_PX)
    segments = [[0, len(x)]]
    if np.isnan(length_px + y[0]):
        segments, length_px = find_runs(np.isfinite(y)).tolist(), np.nansum(step_heights)
    use_antialiasing = length_px < _MAX_ANTIALIAS_DENSITY * (abs(x[-1] - x[0]) + 1)
    painter.setRenderHint(QPainter.RenderHint.Antialiasing, bool(use_antialiasing))
    for start, stop in segments:
        if stop - start == 1:
            painter.drawPoint(QPointF(x[start], y[start]))
        else:
            painter.drawPolyline(_build_polygon(x[start:stop], y[start:stop], stop - start))
    painter.setRenderHint(QPainter.RenderHint.Antialiasing, False)


def draw_envelope(painter: QPainter, x: Floats, low_y: Floats, high_y: Floats, colour: str) -> None:
    """Draw a min-max envelope, entering each pixel column at the nearer extreme."""
    if low_y is high_y or len(x) < 2:
        draw_polyline(painter, x, low_y, colour)
        return
    extrema_sum = low_y + high_y
    rising_mask = np.empty(len(x), dtype=bool)
    rising_mask[0], rising_mask[1:] = (
        True,
        (extrema_sum[1:] > extrema_sum[:-1]) == (high_y[1:] > low_y[1:]),
    )
    if np.abs(high_y[::8] - low_y[::8]).mean() > _MAX_ANTIALIAS_DENSITY:
        rising_mask[::2], rising_mask[1::2] = True, False  # Solid band: alternate the direction.
    y = np.empty(2 * len(x))
    y[::2], y[1::2] = np.where(rising_mask, low_y, high_y), np.where(rising_mask, high_y, low_y)
    draw_polyline(painter, np.repeat(x, 2), y, colour)


def _draw_lines(painter: QPainter, endpoints: Floats, colour: str | QColor) -> None:
    if len(endpoints):
        painter.setPen(get_hairline_pen(painter, colour))
        first_line: Any = shiboken6.wrapInstance(endpoints.ctypes.data, QLineF)
        painter.drawLines(first_line, len(endpoints))
        shiboken6.invalidate(first_line)


def draw_vertical_lines(
    painter: QPainter, x: ArrayLike, top: ArrayLike, bottom: ArrayLike, colour: str | QColor
) -> None:
    endpoints = np.empty((np.size(x), 4))
    endpoints[:, 0], endpoints[:, 1], endpoints[:, 2], endpoints[:, 3] = x, top, x, bottom
    _draw_lines(painter, endpoints, colour)


def draw_horizontal_lines(
    painter: QPainter, y: ArrayLike, left: float, right: float, colour: str | QColor
) -> None:
    endpoints = np.empty((np.size(y), 4))
    endpoints[:, 0], endpoints[:, 1], endpoints[:, 2], endpoints[:, 3] = left, y, right, y
    _draw_lines(painter, endpoints, colour)


def draw_segments(painter: QPainter, x: Floats, y: Floats, colour: str | QColor) -> None:
    """Draw a segment between each pair of points: first to second, third to fourth, and so on."""
    endpoints = np.column_stack((x, y.clip(-_MAX_COORDINATE_PX, _MAX_COORDINATE_PX))).reshape(-1, 4)
    _draw_lines(painter, endpoints[np.isfinite(endpoints).all(axis=1)], colour)


def draw_points(
    painter: QPainter, x: Floats, y: Floats, colour: str | QColor, size: float = 3
) -> None:
    finite_mask = np.isfinite(y)
    if point_count := int(finite_mask.sum()):
        # Single pixels are much faster, and equally legible for dense points.
        painter.setPen(
            QPen(QColor(colour), size) if point_count < 400 else get_hairline_pen(painter, colour)
        )
        painter.drawPoints(_build_polygon(x[finite_mask], y[finite_mask], point_count))


def draw_bands(
    painter: QPainter,
    page: TimeAxis,
    rect: QRectF,
    starts_s: ArrayLike,
    stops_s: ArrayLike,
    colour: str,
    alpha: float = 0.15,
    hatched: bool = False,
) -> None:
    """Shade the intervals `starts_s` to `stops_s` in `rect`, each at least one pixel wide.

    Overlaps are shaded once.
    """
    starts, stops = np.asarray(starts_s, dtype=float), np.asarray(stops_s, dtype=float)
    visible_mask = (stops >= page.start_s) & (starts <= page.stop_s)
    if not visible_mask.any():
        return
    width = int(page.plot_rect.width())
    start_columns = np.clip(
        (starts[visible_mask] - page.start_s) * page.px_per_s, 0, width - 1
    ).astype(int)
    stop_columns = np.clip(
        (stops[visible_mask] - page.start_s) * page.px_per_s, start_columns + 1, width
    ).astype(int)
    overlap_counts = np.cumsum(
        np.bincount(start_columns, minlength=width + 1)
        - np.bincount(stop_columns, minlength=width + 1)
    )
    style = Qt.BrushStyle.BDiagPattern if hatched else Qt.BrushStyle.SolidPattern
    brush = QBrush(with_alpha(colour, alpha), style)
    for start, stop in find_runs(overlap_counts > 0).tolist():
        left = page.plot_rect.left() + start
        painter.fillRect(QRectF(left, rect.top(), stop - start, rect.height()), brush)


def format_beat_legend() -> str:
    return ", ".join(
        f"{letter}\u00a0{format_beat_type(name)}" for name, letter in BEAT_LETTERS.items()
    )


def draw_typed_beats(
    painter: QPainter,
    page: TimeAxis,
    y: float,
    times_s: Floats,
    types: np.ndarray,
    heart: Heart | None,
) -> None:
    """Mark each beat with the letter of its type, or with its heart's symbol if it has none."""
    plain_mask = np.ones(len(times_s), dtype=bool)
    for beat_type in BEAT_LETTERS:
        if (type_mask := types == beat_type).any():
            plain_mask &= ~type_mask
            draw_beat_marks(painter, page, y, times_s[type_mask], heart, style=beat_type)
    draw_beat_marks(painter, page, y, times_s[plain_mask], heart)


def draw_beat_marks(
    painter: QPainter,
    page: TimeAxis,
    y: float,
    times_s: Floats,
    heart: Heart | None,
    colour: str | None = None,
    style: str = "plain",
) -> None:
    """Mark sorted `times_s` at height `y`: ▼ fetal, ▽ maternal, ◆ second fetus.

    The other styles are "cross", "ring", and each beat type of `BEAT_LETTERS`.
    """
    start_index, stop_index = np.searchsorted(times_s, (page.start_s, page.stop_s))
    colour = colour or page.theme.get_heart_colour(heart)
    if stop_index - start_index > page.plot_rect.width() / _MIN_MARK_SPACING_PX:
        columns = np.arange(page.plot_rect.left(), page.plot_rect.right())
        counts = np.searchsorted(times_s, np.asarray(page.x_to_time(columns)))
        top, bottom = (y + 2, y + 5) if heart is Heart.MATERNAL else (y - 5, y)
        draw_vertical_lines(painter, columns[:-1][counts[1:] > counts[:-1]], top, bottom, colour)
        return
    x_positions = page.time_to_x(times_s[start_index:stop_index]).tolist()
    if is_raster(painter):
        scale = painter.device().devicePixelRatioF()
        sprite, half_size_px = _render_mark_sprite(heart, colour, style, scale), _MARK_PX / 2
        for x in x_positions:
            painter.drawImage(QPointF(x - half_size_px, y - half_size_px), sprite)
    else:
        for x in x_positions:
            _draw_mark(painter, QPointF(x, y), heart, colour, style)


@lru_cache(maxsize=128)
def _render_mark_sprite(heart: Heart | None, colour: str, style: str, scale: float) -> QImage:
    size_px = round(_MARK_PX * scale)
    image = QImage(size_px, size_px, QImage.Format.Format_ARGB32_Premultiplied)
    image.setDevicePixelRatio(scale)
    image.fill(0)
    with QPainter(image) as painter:
        _draw_mark(painter, QPointF(_MARK_PX / 2, _MARK_PX / 2), heart, colour, style)
    return image


def _draw_mark(
    painter: QPainter, centre: QPointF, heart: Heart | None, colour: str, style: str
) -> None:
    painter.save()
    painter.translate(centre)
    painter.setRenderHint(QPainter.RenderHint.Antialiasing)
    painter.setPen(QPen(QColor(colour), 1.7 if style in ("cross", "ring") else 1.1))
    is_filled = heart is not Heart.MATERNAL and style != "ring"
    painter.setBrush(QBrush(QColor(colour)) if is_filled else QBrush())
    if style == "cross":
        painter.drawLines([QLineF(-4, -4, 4, 4), QLineF(-4, 4, 4, -4)])
    elif style == "ring":
        painter.drawEllipse(QPointF(), 5, 5)
    elif style in BEAT_LETTERS:
        set_text_style(painter, colour, 13, bold=True)
        painter.drawText(QRectF(-7, -7, 14, 14), Qt.AlignmentFlag.AlignCenter, BEAT_LETTERS[style])
    else:
        vertices = [(-3.8, -3.5), (3.8, -3.5), (0, 4)]
        if heart is Heart.FETAL2:
            vertices = [(0, -4.2), (3.6, 0), (0, 4.2), (-3.6, 0)]
        painter.drawPolygon([QPointF(*vertex) for vertex in vertices])
    painter.restore()


def draw_value_axis(
    painter: QPainter, page: TimeAxis, rect: QRectF, ticks: Mapping[float, str]
) -> None:
    """Draw a grid line across `rect` at each y in `ticks`, with its label in the gutter."""
    draw_horizontal_lines(painter, list(ticks), rect.left(), rect.right(), page.theme.grid)
    set_text_style(painter, page.theme.muted, 10)
    for y, text in ticks.items():
        y = min(max(y, rect.top() + 6), rect.bottom() - 6)
        painter.drawText(QRectF(rect.left() - 44, y - 6, 40, 12), ALIGN_RIGHT, text)
