"""The chain's "heart or brain?" spans: display on the traces and single-key decisions."""

from dataclasses import replace
from functools import partial
from typing import override

import numpy as np
from PySide6.QtCore import QRectF
from PySide6.QtGui import QPainter

from fetalview.annotations.edits import span_edits
from fetalview.annotations.marks.heart_brain_decisions import get_decision_marks
from fetalview.chains.result import Result
from fetalview.core import Role, Span
from fetalview.core.decisions import (
    DECISION_IGNORED_WARNING,
    HEART_OR_BRAIN,
    IS_BRAIN,
    IS_HEART,
    format_decision_source,
)
from fetalview.ui.services.actions import Action
from fetalview.ui.services.context import Context
from fetalview.ui.traces.context import TraceContext
from fetalview.ui.traces.page import Layer, MarkerRow, Page, Pointer
from fetalview.ui.widgets import drawing

_HEART_KEY, _BRAIN_KEY, _NEXT_KEY = "Y", "D", "Q"
_KEY_HINT = f"{_HEART_KEY}: ECG, remove it.  {_BRAIN_KEY}: brain activity, keep it."
_STATUS_MESSAGES = {
    IS_HEART: "Labelled as ECG; it will be removed",
    IS_BRAIN: "Labelled as brain activity; it will be kept",
}


def _get_ambiguous_spans(result: Result | None) -> list[Span]:
    return [span for span in result.spans if span.label == HEART_OR_BRAIN] if result else []


class DecisionLayer(Layer):
    """A row above the lanes, displayed while the full-recording result has an ambiguous span."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._pending_spans: list[Span] = []
        self._has_warned = False
        context.results.changed.connect(self._update_spans)
        self._update_spans()

    def _update_spans(self) -> None:
        results = self._context.results
        if results.full_result or not results.is_stale:
            self._pending_spans = (
                _get_ambiguous_spans(results.full_result or results.latest_run.result)
                or self._get_spans_during_preview()
            )
        if results.full_result:
            is_decision_ignored = DECISION_IGNORED_WARNING in results.full_result.warnings
            if is_decision_ignored and not self._has_warned:
                self._context.frame.show_banner(DECISION_IGNORED_WARNING)
            self._has_warned = is_decision_ignored

    def _get_spans_during_preview(self) -> list[Span]:
        """Return previous spans while a preview is displayed, so that the row does not flicker."""
        results = self._context.results
        is_preview_visible = (
            results.latest_run.is_preview and not self._context.session.blinding.to_chain
        )
        return self._pending_spans if is_preview_visible and not results.full_result else []

    def _get_spans_between(self, start_s: float, stop_s: float) -> list[Span]:
        return [
            span for span in self._pending_spans if span.onset_s < stop_s and span.stop_s > start_s
        ]

    @override
    def get_rows(self, page: Page) -> list[MarkerRow]:
        is_empty = not self._get_spans_between(page.start_s, page.stop_s)
        return [MarkerRow("Heart or brain?", is_empty)] if self._pending_spans else []

    @override
    def paint(self, painter: QPainter, page: Page) -> None:
        for row in page.get_row_rects(self):
            spans = self._get_spans_between(page.start_s, page.stop_s)
            _shade_spans(painter, page, row, spans, 0.25)
            for span in spans[:1]:
                left = max(page.time_to_x(span.onset_s), row.left()) + 4
                label_rect = QRectF(left, row.top(), row.right() - left, row.height())
                drawing.set_text_style(painter, page.theme.foreground, 11)
                drawing.draw_elided_text(painter, label_rect, f"{span.label}  {_KEY_HINT}")

    @override
    def paint_overview(self, painter: QPainter, page: Page) -> None:
        band_rect = QRectF(page.plot_rect.left(), page.plot_rect.top(), page.plot_rect.width(), 5)
        _shade_spans(painter, page, band_rect, self._pending_spans, 1.0)

    @override
    def get_tooltip(self, pointer: Pointer) -> str:
        if not pointer.row or pointer.row[0] is not self:
            return ""
        spans = self._get_spans_between(pointer.time_s, pointer.time_s)
        return "\n".join(f"{span.note} It has not been removed. {_KEY_HINT}" for span in spans)

    def go_to_next(self) -> None:
        viewport = self._context.viewport
        later_spans = (span for span in self._pending_spans if span.onset_s >= viewport.stop_s)
        span = next(later_spans, self._pending_spans[0])
        viewport.set_page(max(span.onset_s - viewport.page_s / 10, 0.0), viewport.page_s)

    def apply_decision(self, label: str) -> None:
        """Apply `label` to the selection, else to the page's ambiguous span or decision."""
        context = self._context
        editor, selection = context.session.editor, context.viewport.selection
        interval = selection or context.viewport.interval
        ambiguous_spans = [
            span
            for span in _get_ambiguous_spans(context.results.full_result)
            if span.between(*interval)
        ]
        existing_decisions = get_decision_marks(editor.layer).select_overlapping(*interval)
        source = format_decision_source(ambiguous_spans[0].note if ambiguous_spans else "")
        if selection:
            span_edits.add_span(editor, Span(interval[0], interval[1] - interval[0], label), source)
            context.viewport.set_selection(None)
        elif ambiguous_spans:
            span_edits.add_span(editor, replace(ambiguous_spans[0], label=label), source)
        elif context.results.full_result is None:
            context.frame.show_status("The chain is still running; decide when it has finished")
            return
        elif len(existing_decisions):
            span_edits.update_span(
                editor, existing_decisions[0].id, replace(existing_decisions[0].span, label=label)
            )
        else:
            context.frame.show_status(
                "No “heart or brain?” event on this page; select an interval to label it"
            )
            return
        context.frame.show_status(_STATUS_MESSAGES[label])

    def has_pending_spans(self) -> bool:
        return bool(self._pending_spans)


def _shade_spans(
    painter: QPainter, page: Page, rect: QRectF, spans: list[Span], alpha: float
) -> None:
    starts_s, stops_s = np.reshape([span.stretch for span in spans], (-1, 2)).T
    drawing.draw_bands(painter, page, rect, starts_s, stops_s, page.theme.warning, alpha)


def install_decision_layer(context: TraceContext) -> None:
    decision_layer, menu = DecisionLayer(context), "Annotations/Heart or brain"
    context.traces.add_layer(decision_layer)

    def has_eeg() -> bool:
        return Role.EEG in context.recording.roles

    for name, text, label, key in (
        ("heart", "ECG: remove it", IS_HEART, _HEART_KEY),
        ("brain", "Brain activity: keep it", IS_BRAIN, _BRAIN_KEY),
    ):
        callback = partial(decision_layer.apply_decision, label)
        context.actions.add_action(
            Action(f"answer.{name}", menu, text, callback, (key,), enabled=has_eeg)
        )
    context.actions.add_action(
        Action(
            "answer.next",
            menu,
            "Next undecided event",
            decision_layer.go_to_next,
            (_NEXT_KEY,),
            enabled=decision_layer.has_pending_spans,
        )
    )
