"""Residual ECG, shaded on its lane and on the overview, and the Q and S points of a lead."""

from collections import defaultdict
from typing import override

import numpy as np
from PySide6.QtCore import QRectF
from PySide6.QtGui import QPainter

from fetalview.chains.result import Result
from fetalview.core import Floats, Span
from fetalview.measures.eeg.residue import RESIDUAL_ECG
from fetalview.ui.services.context import Context
from fetalview.ui.traces.page import LaneBox, Layer, Page, Pointer
from fetalview.ui.widgets import drawing
from fetalview.ui.widgets.theme import with_alpha

_POINT_LABELS = ("Q", "S")
_FLAG_TEXT = "⚠ Residual ECG"
# Below this scale, the Q and S markers overlap.
_MIN_PX_PER_S = 60


class _SpanIndex:
    """One result's spans by label and channel, with their edges as arrays."""

    def __init__(self, result: Result | None) -> None:
        self.result = result
        self.spans: dict[tuple[str, str | None], list[Span]] = defaultdict(list)
        for span in result.spans if result else ():
            if span.label in (RESIDUAL_ECG, *_POINT_LABELS):
                self.spans[span.label, span.channel].append(span)
        self.edges: dict[tuple[str, str | None], Floats] = {
            key: np.array([span.stretch for span in spans]).T for key, spans in self.spans.items()
        }


class FlagLayer(Layer):
    def __init__(self, context: Context) -> None:
        self._context = context
        self._page_index = self._overview_index = _SpanIndex(None)

    def _get_page_index(self) -> _SpanIndex:
        result = self._context.results.latest_run.displayed_result
        if result is not self._page_index.result:
            self._page_index = _SpanIndex(result)
        return self._page_index

    def _get_overview_index(self) -> _SpanIndex:
        if (result := self._context.results.full_result) is not self._overview_index.result:
            self._overview_index = _SpanIndex(result)
        return self._overview_index

    @override
    def paint_background(self, painter: QPainter, page: Page) -> None:
        for (label, channel), (starts_s, stops_s) in self._get_page_index().edges.items():
            for box in _get_cleaned_lanes(page, channel) if label == RESIDUAL_ECG else ():
                drawing.draw_bands(
                    painter, page, box.rect, starts_s, stops_s, page.theme.warning, 0.16
                )

    @override
    def paint(self, painter: QPainter, page: Page) -> None:
        for (label, channel), (starts_s, stops_s) in self._get_page_index().edges.items():
            visible_slice = slice(
                np.searchsorted(stops_s, page.start_s), np.searchsorted(starts_s, page.stop_s)
            )
            for box in _get_cleaned_lanes(page, channel):
                if label == RESIDUAL_ECG:
                    _paint_flags(
                        painter, page, box.rect, starts_s[visible_slice], stops_s[visible_slice]
                    )
                elif page.px_per_s >= _MIN_PX_PER_S and len(starts_s[visible_slice]):
                    _paint_points(painter, page, box, label, starts_s[visible_slice])

    @override
    def paint_overview(self, painter: QPainter, page: Page) -> None:
        band_rect = QRectF(
            page.plot_rect.left(), page.plot_rect.bottom() - 5, page.plot_rect.width(), 5
        )
        for (label, _), (starts_s, stops_s) in self._get_overview_index().edges.items():
            if label == RESIDUAL_ECG:
                drawing.draw_bands(
                    painter, page, band_rect, starts_s, stops_s, page.theme.warning, 1.0
                )

    @override
    def get_tooltip(self, pointer: Pointer) -> str:
        key = (RESIDUAL_ECG, pointer.lane.label if pointer.lane else None)
        for span in self._get_page_index().spans.get(key, ()):
            if span.onset_s <= pointer.time_s <= span.stop_s:
                return f"{RESIDUAL_ECG}: {span.note}. It is not brain activity."
        return ""


def _get_cleaned_lanes(page: Page, label: str | None) -> list[LaneBox]:
    """Return the lanes with the chain's output for channel `label`, or else with its input."""
    boxes = page.get_channel_lanes(label or "")
    return [box for box in boxes if box.lane.kind == "output"] or boxes[:1]


def _paint_flags(
    painter: QPainter, page: Page, rect: QRectF, starts_s: Floats, stops_s: Floats
) -> None:
    band_rect = QRectF(rect.left(), rect.bottom() - 3, rect.width(), 3)
    drawing.draw_bands(painter, page, band_rect, starts_s, stops_s, page.theme.warning, 0.9)
    drawing.set_text_style(painter, page.theme.warning, 10, bold=True)
    width = painter.fontMetrics().horizontalAdvance(_FLAG_TEXT) + 6
    left_edges = np.maximum(page.time_to_x(starts_s), rect.left())
    for left in left_edges[page.time_to_x(stops_s) - left_edges >= width].tolist():
        label_rect = QRectF(left, rect.bottom() - 17, width, 14)
        painter.fillRect(label_rect, with_alpha(page.theme.background, 0.75))
        painter.drawText(label_rect.adjusted(3, 0, 0, 0), drawing.ALIGN_LEFT, _FLAG_TEXT)


def _paint_points(painter: QPainter, page: Page, box: LaneBox, label: str, times_s: Floats) -> None:
    envelope = box.envelopes[0]
    if not len(envelope.times_s):
        return
    x = page.time_to_x(times_s)
    y = box.value_to_y(
        np.interp(times_s, envelope.times_s, (envelope.minima + envelope.maxima) / 2)
    )
    y = np.clip(y, box.rect.top() + 2, box.rect.bottom() - 2)
    drawing.draw_points(painter, x, y, page.theme.accent, 4)
    drawing.set_text_style(painter, page.theme.accent, 9)
    for left, top in zip((x + (-11 if label == "Q" else 4)).tolist(), y.tolist(), strict=True):
        if np.isfinite(top):
            painter.drawText(QRectF(left, top, 10, 11), drawing.ALIGN_LEFT, label)
