"""Painting of a laid-out page, identical on screen and in print."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from PySide6.QtCore import QRectF, QSizeF, Qt
from PySide6.QtGui import QColor, QPainter

from fetalview.core import Role
from fetalview.core.intervals import find_runs
from fetalview.session.lanes import LaneTrace
from fetalview.session.montage import TREND_ROLES
from fetalview.ui.traces import scales
from fetalview.ui.traces.gutter import paint_gutter, paint_strip_titles
from fetalview.ui.traces.layout import AXIS_PX, ROW_PX, PageLayout
from fetalview.ui.traces.page import LaneBox, Page
from fetalview.ui.widgets import drawing
from fetalview.ui.widgets.theme import Theme, with_alpha

STALE_OPACITY = 0.3


@contextmanager
def clip_to_rect(painter: QPainter, rect: QRectF) -> Iterator[None]:
    painter.save()
    painter.setClipRect(rect.toAlignedRect(), Qt.ClipOperation.IntersectClip)
    try:
        yield
    finally:
        painter.restore()


def paint_page(
    painter: QPainter, layout: PageLayout, page: Page, size: QSizeF, repaint_gutter: bool = True
) -> None:
    """Paint `page`; without `repaint_gutter`, keep the existing legend, labels and scale bars."""
    theme, plot_rect = page.theme, page.plot_rect
    column_rect = QRectF(plot_rect.left(), page.top, plot_rect.width(), page.bottom - page.top)
    lower_rect = QRectF(0, plot_rect.bottom(), size.width(), size.height() - plot_rect.bottom())
    upper_rect = QRectF(0, 0, size.width(), plot_rect.bottom()) if repaint_gutter else column_rect
    for rect in (upper_rect, lower_rect):
        painter.fillRect(rect.toAlignedRect(), QColor(theme.background))
    _paint_time_axis(
        painter, page, grid_top=plot_rect.bottom() if layout.ecg_grid else plot_rect.top()
    )
    with clip_to_rect(painter, column_rect):
        if layout.ecg_grid:
            _paint_ecg_grid(painter, page)
        _paint_gaps(painter, layout, page)
        _paint_layers(painter, page, [layer.paint_background for layer in layout.layers])
    for box in page.lanes:
        _paint_lane(painter, layout, page, box)
    with clip_to_rect(painter, column_rect):
        _paint_layers(painter, page, [layer.paint for layer in layout.layers])
    for strip, rect in page.strips:
        with clip_to_rect(painter, rect.adjusted(-rect.left(), 0, 0, 0)):
            strip.paint(painter, page, rect)
    paint_strip_titles(painter, page)
    if repaint_gutter:
        paint_gutter(painter, layout, page)
    separator_ys = [plot_rect.bottom(), *(rect.bottom() for _, rect in page.strips)]
    separator_ys += [plot_rect.top()] if plot_rect.top() > ROW_PX else []
    drawing.draw_horizontal_lines(painter, separator_ys, 0, size.width(), theme.border)
    drawing.draw_vertical_lines(painter, [plot_rect.left()], page.top, page.bottom, theme.border)
    if not layout.lanes:
        drawing.set_text_style(painter, theme.muted, 13)
        text = "Every channel is hidden. Choose Channels ▸ Show all channels."
        painter.drawText(plot_rect, Qt.AlignmentFlag.AlignCenter, text)


def _paint_layers(
    painter: QPainter, page: Page, paint_methods: list[Callable[[QPainter, Page], None]]
) -> None:
    for paint in paint_methods:
        painter.save()
        paint(painter, page)
        painter.restore()


def get_trace_colour(trace: LaneTrace, theme: Theme) -> str:
    colours_by_kind = {"output": theme.output, "removed": theme.removed}
    colours_by_role = {Role.HEART_RATE: theme.fetal, Role.UTERINE: theme.uterine}
    return (
        trace.colour
        or colours_by_kind.get(trace.kind)
        or colours_by_role.get(trace.channel.role, theme.foreground)
    )


def _paint_time_axis(painter: QPainter, page: Page, grid_top: float) -> None:
    ticks = page.compute_ticks(page.origin)
    bottom = page.bottom
    drawing.draw_vertical_lines(
        painter, [x for x, _ in ticks], grid_top, bottom + 3, page.theme.grid
    )
    drawing.set_text_style(painter, page.theme.muted)
    metrics = painter.fontMetrics()
    for x, text in ticks:
        half_width = metrics.horizontalAdvance(text) / 2
        if x + half_width <= page.plot_rect.right() + 48:
            painter.drawText(round(x - half_width), round(bottom + 15), text)
    mm_per_s = page.px_per_s / page.px_per_mm
    speed_text = f"{mm_per_s:.3g} mm/s" if mm_per_s >= 1 else f"{6 * mm_per_s:.2g} cm/min"
    if any(box.px_per_unit < 0 for box in page.lanes):
        speed_text += " · neg. up"
    painter.drawText(QRectF(8, bottom + 2, 124, AXIS_PX - 2), drawing.ALIGN_LEFT, speed_text)


def _paint_ecg_grid(painter: QPainter, page: Page) -> None:
    """Paint a millimetre grid aligned to time zero: at 25 mm/s a small square is 40 ms."""
    plot_rect = page.plot_rect
    for spacing_mm, alpha in ((1, 0.28), (5, 0.85)):
        step = spacing_mm * page.px_per_mm
        colour = _blend_colours(page.theme.ecg_grid, page.theme.background, alpha)
        first_x = plot_rect.left() + (-page.start_s * page.px_per_s) % step
        columns = np.arange(first_x, plot_rect.right(), step)
        drawing.draw_vertical_lines(painter, columns, plot_rect.top(), plot_rect.bottom(), colour)
        rows = np.arange(plot_rect.top(), plot_rect.bottom(), step)
        drawing.draw_horizontal_lines(painter, rows, plot_rect.left(), plot_rect.right(), colour)


def _blend_colours(colour: str, background: str, alpha: float) -> QColor:
    """Return an opaque blend, which is drawn several times faster than a translucent colour."""
    channels = zip(QColor(colour).getRgb(), QColor(background).getRgb(), strict=True)  # type: ignore[call-overload]
    return QColor(
        *(
            round(alpha * foreground_value + (1 - alpha) * background_value)
            for foreground_value, background_value in channels
        )
    )


def _paint_gaps(painter: QPainter, layout: PageLayout, page: Page) -> None:
    if not layout.gaps:
        return
    starts_s, stops_s = np.array(layout.gaps).T
    full_rect = QRectF(
        page.plot_rect.left(), page.top, page.plot_rect.width(), page.bottom - page.top
    )
    drawing.draw_bands(
        painter, page, full_rect, starts_s, stops_s, page.theme.signal_loss, 0.45, hatched=True
    )
    left_edges = page.time_to_x(np.maximum(starts_s, page.start_s))
    widths = page.time_to_x(np.minimum(stops_s, page.stop_s)) - left_edges
    drawing.set_text_style(painter, page.theme.muted)
    for left, width in zip(left_edges[widths > 36], widths[widths > 36], strict=True):
        label_rect = QRectF(left + width / 2 - 15, page.plot_rect.top() + 4, 30, 15)
        painter.fillRect(label_rect, QColor(page.theme.background))
        painter.drawText(label_rect, Qt.AlignmentFlag.AlignCenter, "gap")


def _paint_lane(painter: QPainter, layout: PageLayout, page: Page, box: LaneBox) -> None:
    is_trend = box.channel.role in TREND_ROLES
    if is_trend:
        _paint_trend_axis(painter, page, box)
    bounds = box.rect if layout.clip or is_trend else page.plot_rect
    with clip_to_rect(painter, bounds):
        for index, (trace, envelope) in enumerate(zip(box.lane.traces, box.envelopes, strict=True)):
            colour = get_trace_colour(trace, page.theme)
            if index == 0:
                colour = trace.colour or box.get_side_colour(page.theme) or colour
            if index == 0 and len(box.envelopes) > 1 and not box.is_output:
                colour = page.theme.signal_loss
            painter.setOpacity(STALE_OPACITY if layout.is_stale and trace.kind != "input" else 1.0)
            low_y = high_y = box.value_to_y(envelope.minima, index)
            if envelope.maxima is not envelope.minima:
                limits = bounds.top() - 2, bounds.bottom() + 2
                low_y, high_y = (
                    low_y.clip(*limits),
                    box.value_to_y(envelope.maxima, index).clip(*limits),
                )
            drawing.draw_envelope(painter, page.time_to_x(envelope.times_s), low_y, high_y, colour)
        _paint_missing_samples(painter, page, box)


def _paint_missing_samples(painter: QPainter, page: Page, box: LaneBox) -> None:
    envelope = box.envelopes[0]
    nan_mask = np.isnan(envelope.minima)
    if nan_mask.any():
        start_indices, stop_indices = find_runs(nan_mask).T
        starts_s = envelope.times_s[np.maximum(start_indices - 1, 0)]
        stops_s = envelope.times_s[np.minimum(stop_indices, len(nan_mask) - 1)]
        drawing.draw_bands(painter, page, box.rect, starts_s, stops_s, page.theme.signal_loss, 0.13)


def _paint_trend_axis(painter: QPainter, page: Page, box: LaneBox) -> None:
    rect = box.rect
    min_value, max_value = box.y_to_value(rect.bottom()), box.y_to_value(rect.top())
    if box.channel.role is Role.HEART_RATE:
        normal_range_rect = QRectF(
            rect.left(), box.value_to_y(160), rect.width(), 50 * box.px_per_unit
        )
        painter.fillRect(normal_range_rect, with_alpha(page.theme.success, 0.06))
    step = scales.round_bar_size_down(48 / box.px_per_unit)
    values = np.arange(math.ceil(min_value / step), max_value / step) * step
    drawing.draw_value_axis(
        painter, page, rect, {box.value_to_y(v): f"{v:g}" for v in values.tolist()}
    )
    drawing.draw_horizontal_lines(painter, [rect.bottom()], 0, rect.right(), page.theme.border)
