"""Evidence for beat review: the noise-weighted lane and intervals with no visible beat."""

from functools import partial
from typing import override

import numpy as np
from PySide6.QtCore import QRectF
from PySide6.QtGui import QPainter

from fetalview.analysis.beat_leads import build_weighted_channel
from fetalview.core import Channel, Role
from fetalview.session.lanes import Outputs
from fetalview.ui.marks.marking import BEAT_TOOL, Marking
from fetalview.ui.services.actions import Action
from fetalview.ui.services.jobs import Job
from fetalview.ui.settings import load_setting, save_setting
from fetalview.ui.traces.page import Layer, Page
from fetalview.ui.widgets import drawing
from fetalview.ui.widgets.theme import with_alpha

NO_VISIBLE_BEAT_TEXT = "Too noisy to see beats"


class BeatEvidence(Layer):
    """Overlay displayed while the beat tool is active."""

    def __init__(self, marking: Marking) -> None:
        self._marking, self._job = marking, Job(marking)
        self._is_lane_enabled: bool = load_setting("marks/weighted_lane", True)
        self._source_result: object = None
        marking.actions.add_action(
            Action(
                "marks.beats.lane",
                "Annotations/Beats",
                "Show the noise-weighted trace",
                self._toggle_lane,
                ("Shift+W",),
                lambda: self._is_lane_enabled,
                lambda: marking.has_beats,
                tip="Sum of the cleaned leads, each weighted by its local noise level",
            )
        )
        marking.session.results.changed.connect(self._update_lane)
        marking.traces.tool_changed.connect(self._update_lane)

    @override
    def paint_background(self, painter: QPainter, page: Page) -> None:
        if not self._is_tool_active:
            return
        lanes = [box.rect for box in page.lanes if box.channel.role is Role.FETAL_ECG]
        rect = lanes[-1] if lanes else page.plot_rect
        starts_s, stops_s = np.reshape(self._marking.findings.obscured_intervals, (-1, 2)).T
        drawing.draw_bands(
            painter, page, rect, starts_s, stops_s, page.theme.signal_loss, 0.55, hatched=True
        )

    @override
    def paint(self, painter: QPainter, page: Page) -> None:
        if not self._is_tool_active:
            return
        findings = self._marking.findings
        suggested_beats = findings.suggested_beats.between(page.start_s, page.stop_s)
        drawing.set_text_style(painter, page.theme.accent, 10)
        if len(suggested_beats) * 60 < page.plot_rect.width() and suggested_beats.types is not None:
            for x, beat_type in zip(
                page.time_to_x(suggested_beats.times_s).tolist(), suggested_beats.types, strict=True
            ):
                _draw_label(painter, page, x, page.plot_rect.top() + 1, f"{beat_type}?")
        drawing.set_text_style(painter, page.theme.foreground, 10)
        next_free_x = page.plot_rect.left()
        for start_s, stop_s in findings.obscured_intervals:
            left = max(page.time_to_x(start_s), page.plot_rect.left())
            if stop_s > page.start_s and next_free_x <= left < page.plot_rect.right():
                next_free_x = _draw_label(
                    painter, page, left, page.plot_rect.bottom() - 15, NO_VISIBLE_BEAT_TEXT
                )

    @property
    def _is_tool_active(self) -> bool:
        return self._marking.traces.tool.id == BEAT_TOOL

    def _toggle_lane(self) -> None:
        self._is_lane_enabled = not self._is_lane_enabled
        save_setting("marks/weighted_lane", self._is_lane_enabled)
        self._update_lane()
        self._marking.changed.emit()

    def _update_lane(self) -> None:
        session = self._marking.session
        source_result = (
            session.results.full_result if self._is_lane_enabled and self._is_tool_active else None
        )
        if source_result is self._source_result:
            return
        self._source_result = source_result
        self._job.cancel()
        self._show_lane(None)
        if source_result and (
            lane := session.results.derive_channel(
                partial(build_weighted_channel, session.recording)
            )
        ):
            page_channel = lane.between(*session.viewport.interval)
            self._job.start(lambda _: page_channel.read(0, 1), lambda _: self._show_lane(lane))

    def _show_lane(self, lane: Channel | None) -> None:
        traces = self._marking.traces
        if lane or traces.extra_outputs:
            traces.extra_outputs = [Outputs((lane,))] if lane else []
            traces.rebuild_lanes()


def _draw_label(painter: QPainter, page: Page, x: float, top: float, text: str) -> float:
    """Draw `text` on a translucent background and return the x of its right edge."""
    label_rect = QRectF(x + 1, top, painter.fontMetrics().horizontalAdvance(text) + 6, 14)
    label_rect.moveRight(min(label_rect.right(), page.plot_rect.right()))
    painter.fillRect(label_rect, with_alpha(page.theme.background, 0.85))
    painter.drawText(label_rect.adjusted(3, 0, 0, 0), drawing.ALIGN_LEFT, text)
    return label_rect.right()
