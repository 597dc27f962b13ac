"""The margins of the traces: legend, row names, lane labels and scale bars."""

from PySide6.QtCore import QRectF, Qt
from PySide6.QtGui import QPainter

from fetalview.core import MICROVOLT, Channel
from fetalview.core.units import format_unit
from fetalview.session.montage import TREND_ROLES
from fetalview.ui.traces import scales
from fetalview.ui.traces.layout import ROW_PX, PageLayout
from fetalview.ui.traces.legend import paint_legend
from fetalview.ui.traces.page import LaneBox, Page
from fetalview.ui.widgets import drawing
from fetalview.ui.widgets.text import format_number
from fetalview.ui.widgets.theme import with_alpha

_INSET_PX = 8
_LINE_PX = 13


def paint_gutter(painter: QPainter, layout: PageLayout, page: Page) -> None:
    theme, width = page.theme, page.plot_rect.left() - 2 * _INSET_PX
    paint_legend(painter, page.legend, theme)
    drawing.set_text_style(painter, theme.muted)
    for _, name, rect in page.rows:
        if not rect.isEmpty():
            drawing.draw_elided_text(painter, QRectF(_INSET_PX, rect.top(), width, ROW_PX), name)
    previous_scale = None
    for box in page.lanes:
        if box.lane.key in layout.selected_keys:
            highlight_rect = QRectF(0, box.rect.top(), box.rect.left(), box.rect.height())
            painter.fillRect(highlight_rect, with_alpha(theme.accent, 0.16))
        _paint_label(painter, layout, page, box, width)
        scale = (box.per_mm, box.channel.unit)
        if box.channel.role not in TREND_ROLES:
            _paint_scale_bar(painter, page, box, is_new_scale=scale != previous_scale)
        previous_scale = scale


def paint_strip_titles(painter: QPainter, page: Page) -> None:
    drawing.set_text_style(painter, page.theme.foreground)
    for strip, rect in page.strips:
        text_rect = QRectF(
            _INSET_PX, rect.top() + 3, rect.left() - _INSET_PX - 32, rect.height() - 4
        )
        painter.drawText(text_rect, Qt.TextFlag.TextWordWrap, strip.title)


def get_gutter_key(layout: PageLayout, page: Page) -> object:
    """Return a cache key of all inputs to `paint_gutter`: equal if labels and scale bars match."""
    if any(box.channel.role in TREND_ROLES for box in page.lanes):
        return object()  # Trend axes are in the gutter and depend on the data.
    lanes = [
        (
            (box.lane.key, box.lane.style, box.rect, box.per_mm, box.px_per_unit),
            (box.channel.unit, format_passband(box.channel), _format_quality(layout, box)),
            [(trace.kind, trace.colour) for trace in box.lane.traces],
        )
        for box in page.lanes
    ]
    rows = [(name, rect) for _, name, rect in page.rows]
    return (page.theme, page.plot_rect, page.legend, rows, layout.selected_keys, lanes)


def _format_quality(layout: PageLayout, box: LaneBox) -> str:
    quality = None if box.is_output else layout.qualities.get(box.label)
    return "" if quality is None else f"Fetal quality {quality:.0%}"


def format_passband(channel: Channel) -> str:
    low_hz, high_hz = channel.highpass_hz, channel.lowpass_hz
    if low_hz and high_hz:
        return f"{low_hz:g}–{high_hz:g} Hz"
    return f"above {low_hz:g} Hz" if low_hz else f"below {high_hz:g} Hz" if high_hz else ""


def format_filters(box: LaneBox) -> str:
    """Format the effective passband of the recorder and display filters combined."""
    channel, filters = box.channel, box.lane.style.filters
    low_hz = max(channel.highpass_hz or 0, filters.highpass_hz)
    high_hz = min(filter(None, (channel.lowpass_hz, filters.lowpass_hz)), default=0)
    band = (
        f"{low_hz:g}–{high_hz:g} Hz"
        if low_hz and high_hz
        else f"HP {low_hz:g}"
        if low_hz
        else f"LP {high_hz:g}"
    )
    notch_hz = filters.notch_hz or channel.notch_hz
    return " ".join([band] * bool(low_hz or high_hz) + [f"N{notch_hz or 0:g}"] * bool(notch_hz))


def format_sensitivity(box: LaneBox) -> str:
    return f"{format_number(box.per_mm)} {format_unit(box.channel.unit)}/mm"


def describe_lane(box: LaneBox, role_name: str, quality: float | None = None) -> str:
    """Return the lane's tooltip, with the details that do not fit in a thin lane."""
    channel, filters = box.channel, box.lane.style.filters
    lines = [
        box.lane.display_name,
        f"{role_name}, {channel.fs_hz:g} Hz, {format_sensitivity(box)}",
        format_passband(channel) and f"Passband: {format_passband(channel)}",
        f"Display filters (Hz): {filters}" if filters else "",
        f"Fetal signal quality: {quality:.0%}" if quality is not None else "",
        "Drag to reorder; drag the lower edge to resize; right-click for more.",
    ]
    return "\n".join(filter(None, lines))


def _paint_label(
    painter: QPainter, layout: PageLayout, page: Page, box: LaneBox, width: float
) -> None:
    theme, lane, rect = page.theme, box.lane, box.rect
    is_trend = box.channel.role in TREND_ROLES
    scale = format_unit(box.channel.unit) if is_trend else format_sensitivity(box)
    settings_text = " · ".join(filter(None, (scale, format_filters(box))))
    settings_colour = theme.warning if lane.style.filters else theme.muted
    drawing.set_text_style(painter, settings_colour, 10)
    settings_px = painter.fontMetrics().horizontalAdvance(settings_text) + 4
    settings_lines = [scale, format_filters(box)] if settings_px > width else [settings_text]
    details = [(text, settings_colour) for text in settings_lines]
    details.append((_format_quality(layout, box), theme.muted))
    details = [line for line in details if line[0]][: max(int(rect.height() // _LINE_PX) - 1, 0)]
    top = rect.center().y() - _LINE_PX * (1 + len(details)) / 2
    text_rect = QRectF(_INSET_PX, top - 1, width - (26 if is_trend else 0), _LINE_PX + 2)
    if not details and settings_px < 0.7 * width:
        painter.drawText(text_rect, drawing.ALIGN_RIGHT, settings_text)
        text_rect.setWidth(text_rect.width() - settings_px)
    first_trace = lane.traces[0]
    kind_colour = {"output": theme.output, "removed": theme.removed}.get(first_trace.kind)
    colour = first_trace.colour or box.get_side_colour(theme) or kind_colour or theme.foreground
    drawing.set_text_style(painter, colour, 12 if rect.height() >= 3 * _LINE_PX else 11)
    drawing.draw_elided_text(painter, text_rect, lane.display_name)
    for text, text_colour in details:
        text_rect.translate(0, _LINE_PX)
        drawing.set_text_style(painter, text_colour, 10)
        drawing.draw_elided_text(painter, text_rect, text)


def _paint_scale_bar(painter: QPainter, page: Page, box: LaneBox, is_new_scale: bool) -> None:
    """Paint a scale bar at the right edge. Thin lanes of equal sensitivity use one bar."""
    if not is_new_scale and box.rect.height() < 2 * _LINE_PX:
        return
    amplitude = scales.round_bar_size_down(min(0.7 * box.rect.height(), 44) / abs(box.px_per_unit))
    length_px = amplitude * abs(box.px_per_unit)
    x, top = box.rect.right() + 5, box.rect.center().y() - length_px / 2
    drawing.draw_vertical_lines(painter, [x], top, top + length_px, page.theme.foreground)
    drawing.draw_horizontal_lines(
        painter, [top, top + length_px], x - 2, x + 2, page.theme.foreground
    )
    drawing.set_text_style(painter, page.theme.muted, 10)
    text_rect = QRectF(x + 5, box.rect.center().y() - 13, 44, 26)
    unit = format_unit(box.channel.unit)
    if box.channel.unit == MICROVOLT and amplitude >= 1000:
        amplitude, unit = amplitude / 1000, "mV"
    painter.drawText(
        text_rect,
        drawing.ALIGN_LEFT | Qt.TextFlag.TextWordWrap,
        f"{format_number(amplitude)} {unit}",
    )
