"""Mouse tool for spans: drag to mark, click to select, drag a selected span or its edge."""

from dataclasses import replace
from functools import partial
from typing import Literal, override

from PySide6.QtCore import QRectF, Qt
from PySide6.QtGui import QColor, QPainter, QPen
from PySide6.QtWidgets import QMenu

from fetalview.annotations.edits import span_edits
from fetalview.annotations.marks.document import SPANS
from fetalview.annotations.marks.table import Mark
from fetalview.core import Span
from fetalview.ui.marks import span_keys
from fetalview.ui.marks.beat_tool import DRAG_THRESHOLD_PX, paint_cursor
from fetalview.ui.marks.leads import get_active_lane, get_lane_key
from fetalview.ui.marks.mark_layer import HIT_RADIUS_PX, MarkLayer, get_span_rects, paint_flag
from fetalview.ui.marks.marking import SPAN_TOOL, Marking
from fetalview.ui.traces.page import Page, Pointer
from fetalview.ui.traces.tool import Tool
from fetalview.ui.widgets.theme import with_alpha

type _DragHandle = Literal["start", "end", "whole"]
_MAX_OUTLINED_SPANS = 200


class SpanTool(Tool):
    id = SPAN_TOOL
    title = "Mark events"
    icon = "mark-spans"
    shortcut = "Ctrl+L"
    hint = "Drag to add an event (Ctrl: one channel or all), double-click for a point. 1-9: label"

    def __init__(self, marking: Marking, layer: MarkLayer) -> None:
        self._marking, self._layer = marking, layer
        self._press_pointer: Pointer | None = None
        self._drag_target: tuple[Span, _DragHandle] | None = None
        # The edit is applied only on button release, so Esc can always cancel a drag.
        self._draft: Span | None = None

    @override
    def on_press(self, pointer: Pointer) -> bool:
        if pointer.modifiers & Qt.KeyboardModifier.ShiftModifier or not (
            pointer.lane or pointer.row
        ):
            return False
        self._press_pointer = pointer
        self._drag_target = self._find_drag_target(pointer)
        self._draft = None
        return True

    @override
    def on_hover(self, pointer: Pointer) -> None:
        drag_target = self._find_drag_target(pointer)
        shape = Qt.CursorShape.CrossCursor
        if drag_target:
            is_body = drag_target[1] == "whole"
            shape = Qt.CursorShape.OpenHandCursor if is_body else Qt.CursorShape.SizeHorCursor
        self._marking.traces.setCursor(shape)

    @override
    def on_drag(self, pointer: Pointer) -> None:
        press_pointer = self._press_pointer
        if press_pointer is None or (
            self._draft is None and abs(pointer.x - press_pointer.x) < DRAG_THRESHOLD_PX
        ):
            return
        if self._drag_target is None:
            span = Span(0, 0, self._marking.label, self._get_target_channel(press_pointer, pointer))
            anchor_s = press_pointer.time_s
        else:
            span, handle = self._drag_target
            anchor_s = span.stop_s if handle == "start" else span.onset_s
        if self._drag_target and self._drag_target[1] == "whole":
            self._draft = span_keys.shift_span(
                self._marking, span, pointer.time_s - press_pointer.time_s
            )
        else:
            start_s, stop_s = sorted((anchor_s, pointer.time_s))
            self._draft = replace(span, onset_s=start_s, duration_s=stop_s - start_s)
        self._marking.traces.update()

    @override
    def on_release(self, pointer: Pointer) -> None:
        self.on_drag(pointer)
        marking = self._marking
        press_pointer = self._press_pointer
        drag_target = self._drag_target
        draft = self._draft
        self._press_pointer = self._drag_target = self._draft = None
        if draft and drag_target and drag_target[0] == marking.suggestion:
            marking.try_edit(lambda: span_keys.accept_modified(marking, drag_target[0], draft))
        elif draft and drag_target:
            if mark := next((m for m in marking.selected_marks if m.span == drag_target[0]), None):
                marking.try_edit(partial(span_edits.update_span, marking.editor, mark.id, draft))
                marking.select_marks(SPANS, mark.id, pointer.time_s)
        elif draft:
            marking.try_edit(lambda: span_keys.add_span(marking, draft.stretch, draft.channel))
        elif press_pointer:
            self._select_at(press_pointer)

    @override
    def on_double_click(self, pointer: Pointer) -> None:
        marking = self._marking
        if marking.single_selection:
            marking.actions.trigger("marks.spans.edit")
        elif pointer.lane or pointer.row:
            interval = (pointer.time_s, pointer.time_s)
            channel = self._get_target_channel(pointer, pointer)
            marking.try_edit(lambda: span_keys.add_span(marking, interval, channel))

    @override
    def cancel(self) -> None:
        if self._press_pointer is None and self._marking.on_spans:
            self._marking.anchor_s = None
            self._marking.select_marks(SPANS)
        self._press_pointer = self._drag_target = self._draft = None
        self._marking.traces.update()

    @override
    def populate_menu(self, pointer: Pointer, menu: QMenu) -> None:
        marking, hit_spans = self._marking, self._find_spans_at(pointer)
        if not hit_spans:
            return
        selected_ids = (
            marking.selected_marks.ids if self._find_selected(hit_spans) else hit_spans[0].id
        )
        marking.select_marks(SPANS, selected_ids, pointer.time_s)
        for text, action_id in (
            ("Edit event…", "spans.edit"),
            ("Split here", "edit.snap"),
            ("Merge", "edit.move"),
            ("Delete", "edit.delete"),
        ):
            menu.addAction(text, partial(marking.actions.trigger, f"marks.{action_id}"))
        menu.addSeparator()

    @override
    def paint(self, painter: QPainter, page: Page) -> None:
        marking = self._marking
        visible_spans = marking.selected_marks.select_overlapping(page.start_s, page.stop_s)
        for mark in () if self._draft else visible_spans.take(slice(_MAX_OUTLINED_SPANS)):
            draw_span_outline(painter, page, mark.span, page.theme.accent)
        if marking.outlined_span:
            self._paint_pending_span(painter, page, marking.outlined_span, "")
        if marking.disputed:
            start_s, stop_s = marking.disputed
            draw_span_outline(
                painter, page, Span(start_s, stop_s - start_s, ""), page.theme.warning
            )
        draft = self._draft
        if marking.anchor_s is not None:
            start_s, stop_s = sorted((marking.anchor_s, marking.position_s))
            lane = None if marking.all_channels else get_active_lane(marking, page)
            draft = Span(start_s, stop_s - start_s, marking.label, lane.label if lane else None)
        if draft:
            self._paint_pending_span(painter, page, draft, f", {draft.duration_s:.2f} s")
        if marking.suggestion:
            self._paint_pending_span(
                painter, page, marking.suggestion, "? Enter accepts, Delete rejects"
            )
        if marking.cursor_s is not None:
            paint_cursor(painter, page, marking.cursor_s, page.plot_rect.top())

    def _paint_pending_span(self, painter: QPainter, page: Page, span: Span, suffix: str) -> None:
        colour = self._marking.annotated.labels.get_label(span.label).colour
        for rect in draw_span_outline(painter, page, span, colour)[:1]:
            paint_flag(
                painter, page, rect.left() + 2, rect.bottom() - 20, span.label + suffix, colour
            )

    def _select_at(self, pointer: Pointer) -> None:
        """Select the span at `pointer`, cycling through overlapping spans; Ctrl toggles it."""
        marking, hit_spans = self._marking, self._find_spans_at(pointer)
        if (source := self._layer.get_source_at(pointer)) and source[0] != marking.rater:
            span = next((mark.span for mark in self._layer.find_spans_at(pointer)), None)
            marking.select_marks(SPANS, cursor_s=pointer.time_s)
            marking.update_state(**{"outlined_span" if source[0] else "suggestion": span})
            return
        ids, current_mark = [mark.id for mark in hit_spans], self._find_selected(hit_spans)
        if pointer.modifiers & Qt.KeyboardModifier.ControlModifier:
            ids = list({*marking.selected_marks.ids.tolist()} ^ {*ids[:1]})
        elif current_mark:
            ids = [ids[(ids.index(current_mark.id) + 1) % len(ids)]]
        else:
            ids = ids[:1]
        marking.select_marks(SPANS, ids, pointer.time_s)
        if pointer.lane:
            marking.update_state(lead=get_lane_key(pointer.lane))

    def _find_spans_at(self, pointer: Pointer) -> list[Mark]:
        """Return the active rater's spans at `pointer`; empty if it is in another source's row."""
        source = self._layer.get_source_at(pointer)
        is_other_row = source and source[0] != self._marking.rater
        return [] if is_other_row else self._layer.find_spans_at(pointer)

    def _find_selected(self, marks: list[Mark]) -> Mark | None:
        return next((mark for mark in marks if mark.id in self._marking.selected_marks.ids), None)

    def _find_drag_target(self, pointer: Pointer) -> tuple[Span, _DragHandle] | None:
        """Return the span and handle at `pointer`, or None.

        Only a selected span is draggable, so that a new span can start anywhere. A selected
        suggestion is draggable by its edges only.
        """
        mark = self._find_selected(self._find_spans_at(pointer))
        span = mark.span if mark else self._marking.suggestion
        if span is None:
            return None
        start_distance_px, end_distance_px = (
            abs(pointer.page.time_to_x(t) - pointer.x) for t in span.stretch
        )
        if not span.duration_s or min(start_distance_px, end_distance_px) > HIT_RADIUS_PX:
            return (span, "whole") if mark else None
        return span, "start" if start_distance_px < end_distance_px else "end"

    def _get_target_channel(self, press_pointer: Pointer, pointer: Pointer) -> str | None:
        is_inverted = bool(pointer.modifiers & Qt.KeyboardModifier.ControlModifier)
        return (
            press_pointer.lane.label
            if press_pointer.lane and self._marking.all_channels == is_inverted
            else None
        )


def draw_span_outline(painter: QPainter, page: Page, span: Span, colour: str) -> list[QRectF]:
    left, right = (
        float(page.time_to_x(min(max(t, page.start_s), page.stop_s))) for t in span.stretch
    )
    rects = [
        QRectF(left, area.top() + 1, right - left, area.height() - 2)
        for area in get_span_rects(page, span.channel)
    ]
    painter.setPen(QPen(QColor(colour), 2))
    painter.setBrush(with_alpha(colour, 0.12))
    painter.drawRects(rects)
    painter.setBrush(Qt.BrushStyle.NoBrush)
    return rects
