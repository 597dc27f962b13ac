"""T/QRS trend strip below the traces, on the same time axis."""

from typing import override

import numpy as np
from PySide6.QtCore import QRectF, Qt
from PySide6.QtGui import QColor, QPainter

from fetalview.ui.heart.model import HeartModel, HeartState
from fetalview.ui.traces.page import Page, Strip
from fetalview.ui.widgets import drawing
from fetalview.ui.widgets.heart_charts import NO_T_QRS_MESSAGE

# Thirty beats last about 13 s. Averages further apart than this are not connected.
_MAX_CONNECTED_GAP_S = 40.0


def _explain_missing_ratios(state: HeartState) -> str:
    if not state.is_t_qrs_computed:
        return "Measuring…"
    if state.t_qrs:
        return NO_T_QRS_MESSAGE
    return f"T/QRS {state.heart.scope.ecg.missing_reason if state.heart else 'needs beats'}."


class TqrsStrip(Strip):
    title = "T/QRS"
    height = 52
    is_visible = False

    def __init__(self, model: HeartModel) -> None:
        self._model = model

    @override
    def paint(self, painter: QPainter, page: Page, rect: QRectF) -> None:
        self._model.request_state(include_t_qrs=True)
        trend = self._model.state.t_qrs
        painter.setPen(QColor(page.theme.muted))
        if trend is None or np.isnan(trend.ratios).all():
            text = _explain_missing_ratios(self._model.state)
            painter.drawText(rect, Qt.AlignmentFlag.AlignCenter, text)
            return
        min_ratio = min(np.floor(10 * np.nanmin(trend.ratios)) / 10, 0.0)
        max_ratio = max(np.ceil(10 * np.nanmax(trend.ratios)) / 10, min_ratio + 0.2)
        px_per_unit = (rect.height() - 14) / (max_ratio - min_ratio)
        zero_y = rect.bottom() - 7 + min_ratio * px_per_unit
        drawing.set_text_style(painter, page.theme.muted, 10)
        drawing.draw_elided_text(
            painter, QRectF(8, rect.top() + 18, rect.left() - 36, 14), trend.lead_label
        )
        drawing.draw_value_axis(
            painter,
            page,
            rect,
            {zero_y - v * px_per_unit: f"{v + 0:.1f}" for v in (min_ratio, 0.0, max_ratio)},
        )
        painter.setClipRect(rect)
        for rise in trend.rises:
            if rise.onset_s < page.stop_s and rise.stop_s > page.start_s:
                edges_s = np.array([rise.onset_s]), np.array([rise.stop_s])
                drawing.draw_bands(painter, page, rect, *edges_s, page.theme.warning, 0.2)
                left = max(float(page.time_to_x(rise.onset_s)), rect.left()) + 3
                painter.setPen(QColor(page.theme.warning))
                painter.drawText(QRectF(left, rect.top(), 200, 14), f"▲ {rise.note}")

        first_index, last_index = np.searchsorted(trend.times_s, (page.start_s, page.stop_s))
        visible_slice = slice(max(first_index - 1, 0), last_index + 1)
        times_s, y = (
            trend.times_s[visible_slice],
            zero_y - trend.ratios[visible_slice] * px_per_unit,
        )
        x, finite_mask = np.asarray(page.time_to_x(times_s)), np.isfinite(y)
        gap_indices = np.flatnonzero(np.diff(times_s) > _MAX_CONNECTED_GAP_S) + 1
        line = np.insert(x, gap_indices, x[gap_indices]), np.insert(y, gap_indices, np.nan)
        drawing.draw_polyline(painter, *line, page.theme.fetal)
        drawing.draw_points(
            painter, x[finite_mask], y[finite_mask], page.theme.fetal, 4 if len(x) < 200 else 2
        )
