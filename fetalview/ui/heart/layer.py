"""Overlay of the baseline and CTG events on a recorded rate lane or on the rate strip."""

from typing import override

import numpy as np
from PySide6.QtCore import QPointF, QRectF
from PySide6.QtGui import QColor, QPainter

from fetalview.analysis.heart_scope import HeartAnalysis
from fetalview.core import Channel, Role
from fetalview.measures.ctg.events import ACCELERATION, UNCLASSIFIED
from fetalview.ui.heart.model import HeartModel
from fetalview.ui.traces.page import Layer, Page, Pointer
from fetalview.ui.traces.painting import clip_to_rect
from fetalview.ui.traces.rate_strip import RateStrip
from fetalview.ui.widgets import drawing
from fetalview.ui.widgets.text import format_time

_DASH_PX, _DASH_PERIOD_PX = 6, 10


class CtgLayer(Layer):
    def __init__(self, model: HeartModel) -> None:
        self._model = model

    @override
    def paint(self, painter: QPainter, page: Page) -> None:
        state = self._model.state
        if state.reading is None or state.source is None or not self._model.shows_events:
            return
        edges_s = np.reshape([item.interval for item in state.reading.contractions], (-1, 2)).T
        for box in (item for item in page.lanes if item.channel.role is Role.UTERINE):
            drawing.draw_bands(
                painter, page, box.rect, edges_s[0], edges_s[1], page.theme.uterine, 0.1
            )
        dash_starts = np.arange(page.plot_rect.left(), page.plot_rect.right(), _DASH_PERIOD_PX)
        x = np.add.outer(dash_starts, (0, _DASH_PX - 1)).ravel()
        bpm = _interpolate_baseline(state.reading, page.x_to_time(x))
        lanes = (
            page.get_channel_lanes(rate_channel.label)
            if isinstance(rate_channel := state.source.fetal, Channel)
            else []
        )
        baseline_paths = [(box.rect, box.value_to_y(bpm)) for box in lanes] or [
            strip.map_rates(page, rect, bpm)
            for strip, rect in page.strips
            if isinstance(strip, RateStrip)
        ]
        for rect, y in baseline_paths:
            with clip_to_rect(painter, rect):
                _paint_events(painter, page, rect, state.reading)
                drawing.draw_segments(painter, x, y, page.theme.muted)

    @override
    def get_tooltip(self, pointer: Pointer) -> str:
        state, lane = self._model.state, pointer.lane
        rate_channel = state.source and state.source.fetal
        if not (
            state.reading
            and lane
            and isinstance(rate_channel, Channel)
            and lane.label == rate_channel.label
        ):
            return ""
        return "\n".join(
            f"{event.label.capitalize()} from {format_time(event.onset_s, 0, pointer.page.origin)}"
            f": {event.description}"
            for event in state.reading.events
            if event.onset_s <= pointer.time_s <= event.stop_s
        )


def _interpolate_baseline(reading: HeartAnalysis, times_s: np.ndarray) -> np.ndarray:
    segment = reading.baseline.crop(times_s.min(initial=np.inf) - 1, times_s.max(initial=0) + 1)
    if not len(segment.values):
        return np.full(len(times_s), np.nan)
    return np.interp(times_s, segment.times_s, segment.values, right=np.nan)


def _paint_events(painter: QPainter, page: Page, rect: QRectF, reading: HeartAnalysis) -> None:
    """Draw each event as a coloured band, labelled unless the text would overlap another."""
    colours = page.theme
    labelled_intervals = [
        (interval, "possibly maternal", colours.warning, 1)
        for interval in reading.possibly_maternal
    ]
    labelled_intervals += [
        (
            event.interval,
            "decel." if event.kind == UNCLASSIFIED else event.kind or "accel.",
            colours.success if event.label == ACCELERATION else colours.removed,
            0,
        )
        for event in reading.events
    ]
    labelled_intervals += [(e.interval, e.label, colours.error, 2) for e in reading.episodes]
    drawing.set_text_style(painter, colours.foreground, 11)
    label_right_edges: dict[int, float] = {}
    for (start_s, stop_s), text, colour, line_index in labelled_intervals:
        if start_s < page.stop_s and stop_s > page.start_s:
            left = max(page.time_to_x(start_s), rect.left())
            right = min(page.time_to_x(stop_s), rect.right())
            label_rect = QRectF(left, rect.bottom() - 15 - 13 * line_index, right - left, 14)
            # An episode lasts many minutes, so only its label's line is shaded.
            band_rect = label_rect if line_index == 2 else rect
            drawing.draw_bands(
                painter, page, band_rect, np.array([start_s]), np.array([stop_s]), colour, 0.1
            )
            width = painter.fontMetrics().horizontalAdvance(text)
            text_left = min(max((left + right - width) / 2, rect.left()), rect.right() - width)
            if text_left > label_right_edges.get(line_index, -np.inf) + 4:
                label_right_edges[line_index] = text_left + width
                painter.setPen(QColor(colour))
                painter.drawText(QPointF(text_left, label_rect.bottom() - 3), text)
