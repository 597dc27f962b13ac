"""Raw EEG, drawn and labelled as such wherever the cleaned signal is not yet available."""

from typing import override

import numpy as np
from PySide6.QtCore import QRectF
from PySide6.QtGui import QPainter

from fetalview.core import Role, Stretch
from fetalview.core.intervals import subtract_intervals
from fetalview.ui.traces.context import TraceContext
from fetalview.ui.traces.page import LaneBox, Layer, Page
from fetalview.ui.widgets import drawing
from fetalview.ui.widgets.theme import with_alpha

_MIN_WIDTH_PX = 3


class RawLayer(Layer):
    def __init__(self, context: TraceContext) -> None:
        self._context = context

    def get_raw_intervals(self, page: Page, box: LaneBox) -> list[Stretch]:
        """Return the intervals of `page` in which `box` displays raw EEG instead of a result."""
        run, channel = self._context.results.latest_run, box.channel
        page_intervals = [
            (max(page.start_s, 0.0), min(page.stop_s, self._context.recording.duration_s))
        ]
        if box.lane.raw_pyramid and run.displayed_result:
            intervals = subtract_intervals(page_intervals, [run.displayed_result.interval])
            return [
                interval
                for interval in intervals
                if (interval[1] - interval[0]) * page.px_per_s >= _MIN_WIDTH_PX
            ]
        is_pending = self._context.tuning.chain is not None and run.chain is None
        is_raw = is_pending or self._context.traces.lane_builder.show_raw
        return page_intervals if is_raw and channel.role is Role.EEG and not box.is_output else []

    @override
    def paint(self, painter: QPainter, page: Page) -> None:
        lanes = (box for box in page.lanes if box.channel.role is Role.EEG)
        intervals = [
            (box, interval) for box in lanes for interval in self.get_raw_intervals(page, box)
        ]
        for box, interval in intervals:
            _paint_raw(painter, page, box, interval)
        drawing.set_text_style(painter, page.theme.warning, 10, bold=True)
        is_requested = self._context.traces.lane_builder.show_raw
        first_text = "Raw: W shows the cleaned EEG" if is_requested else "Raw: processing…"
        for box, (start_s, _) in intervals[:1] if is_requested else intervals:
            text = first_text if box is intervals[0][0] else "Raw"
            width = painter.fontMetrics().horizontalAdvance(text) + 6
            label_rect = QRectF(page.time_to_x(start_s) + 1, box.rect.top() + 1, width, 12)
            painter.fillRect(label_rect, with_alpha(page.theme.background, 0.8))
            painter.drawText(label_rect.adjusted(3, 0, 0, 0), drawing.ALIGN_LEFT, text)


def _paint_raw(painter: QPainter, page: Page, box: LaneBox, interval: Stretch) -> None:
    if not box.lane.raw_pyramid:
        return
    column_count = max(round((interval[1] - interval[0]) * page.px_per_s), 1)
    times_s, minima, maxima = box.lane.raw_pyramid.compute_envelope(*interval, column_count)
    finite_mask = np.isfinite(minima)
    centre_value = np.median((minima + maxima)[finite_mask]) / 2 if finite_mask.any() else 0.0
    low_y, high_y = (
        (box.rect.center().y() - (envelope - centre_value) * box.px_per_unit).clip(
            page.plot_rect.top(), page.plot_rect.bottom()
        )
        for envelope in (minima, maxima)
    )
    drawing.draw_envelope(painter, page.time_to_x(times_s), low_y, high_y, page.theme.muted)
