"""Mouse tool for beats: click to add, drag to move, drag a box to select."""

from functools import partial
from typing import override

import numpy as np
from PySide6.QtCore import QPointF, QRectF, Qt
from PySide6.QtGui import QColor, QPainter, QPen
from PySide6.QtWidgets import QMenu

from fetalview.annotations.edits import beat_edits
from fetalview.annotations.marks.snapping import SNAP_RADIUS_S, snap_to_sample
from fetalview.annotations.marks.table import Mark
from fetalview.core import Channel, Heart
from fetalview.core.marks import SELECTABLE_BEAT_TYPES, format_beat_type
from fetalview.ui.marks import beat_keys
from fetalview.ui.marks.leads import get_active_lane, get_active_lead, get_lane_key, snap_time
from fetalview.ui.marks.mark_layer import HIT_RADIUS_PX, MarkLayer, find_marks_at
from fetalview.ui.marks.marking import BEAT_TOOL, Marking
from fetalview.ui.marks.rr_plot import RrStrip
from fetalview.ui.traces.page import LaneBox, Page, Pointer
from fetalview.ui.traces.tool import Tool
from fetalview.ui.widgets import drawing
from fetalview.ui.widgets.theme import with_alpha

DRAG_THRESHOLD_PX = 4
_NO_SNAP_MODIFIERS = Qt.KeyboardModifier.ControlModifier | Qt.KeyboardModifier.AltModifier
_MAX_SNAP_RADIUS_S = 0.12


class BeatTool(Tool):
    id = BEAT_TOOL
    title = "Mark beats"
    icon = "mark-beats"
    shortcut = "Ctrl+B"
    hint = "Click to add a beat at the peak (Ctrl: no snapping). Drag to move or select beats"

    def __init__(self, marking: Marking, layer: MarkLayer, rr_strip: RrStrip) -> None:
        self._marking, self._layer, self._rr_strip = marking, layer, rr_strip
        self._press_pointer: Pointer | None = None
        self._dragged_beat: Mark | None = None
        self._drag_time_s: float | None = None

    @override
    def on_press(self, pointer: Pointer) -> bool:
        marking = self._marking
        if pointer.modifiers & Qt.KeyboardModifier.ShiftModifier or not self._is_editable_at(
            pointer
        ):
            return False
        self._press_pointer, self._drag_time_s = pointer, None
        self._dragged_beat = self._select_beat_at(pointer)
        if pointer.lane:
            marking.update_state(lead=get_lane_key(pointer.lane))
        return True

    @override
    def on_drag(self, pointer: Pointer) -> None:
        if self._press_pointer and (
            self._drag_time_s is not None
            or abs(pointer.x - self._press_pointer.x) >= DRAG_THRESHOLD_PX
        ):
            self._drag_time_s = (
                self._compute_target_s(pointer) if self._dragged_beat else pointer.time_s
            )
            self._marking.traces.update()

    @override
    def on_release(self, pointer: Pointer) -> None:
        self.on_drag(pointer)
        marking = self._marking
        press_pointer = self._press_pointer
        dragged_beat = self._dragged_beat
        drag_time_s = self._drag_time_s
        self._press_pointer = self._dragged_beat = self._drag_time_s = None
        editor, heart = marking.editor, marking.heart
        if press_pointer is None:
            return
        if dragged_beat and drag_time_s is not None:
            marking.try_edit(
                lambda: beat_edits.move_beats(editor, heart, dragged_beat.id, drag_time_s)
            )
            marking.select_marks(heart, dragged_beat.id)
        elif drag_time_s is not None:
            enclosed_beats = marking.layer.get_table(heart).select_overlapping(
                *sorted((press_pointer.time_s, drag_time_s))
            )
            marking.select_marks(heart, enclosed_beats.ids)
            marking.frame.show_status(f"{len(enclosed_beats):,} selected; Delete removes them")
        elif not dragged_beat:
            marking.try_edit(
                lambda: marking.select_marks(
                    heart, beat_edits.add_beat(editor, heart, self._compute_target_s(press_pointer))
                )
            )

    @override
    def cancel(self) -> None:
        if self._press_pointer is None and not self._marking.on_spans:
            self._marking.select_marks(self._marking.heart)
        self._press_pointer = self._dragged_beat = self._drag_time_s = None
        self._marking.traces.update()

    @override
    def populate_menu(self, pointer: Pointer, menu: QMenu) -> None:
        marking = self._marking
        if not len(marking.selected_marks) > 1 and not self._select_beat_at(pointer):
            return
        commands = [("Delete", beat_keys.delete_beats)]
        commands += [
            (format_beat_type(t).capitalize(), partial(beat_keys.set_type, beat_type=t))
            for t in SELECTABLE_BEAT_TYPES
        ]
        commands += [
            (
                f"Reassign to the {marking.format_beats_name(heart)}",
                partial(beat_keys.reassign_beats, heart=heart),
            )
            for heart in Heart
            if heart is not marking.heart
        ]
        for text, command in commands:
            menu.addAction(text, partial(marking.try_edit, partial(command, marking)))
        menu.addSeparator()

    @override
    def paint(self, painter: QPainter, page: Page) -> None:
        marking, plot_rect = self._marking, page.plot_rect
        top = min((rect.top() for rect in page.get_row_rects(self._layer)), default=plot_rect.top())
        visible_beats = marking.selected_marks.select_overlapping(page.start_s, page.stop_s)
        x = np.unique(np.round(page.time_to_x(visible_beats.times_s)))
        drawing.draw_vertical_lines(painter, x, top, plot_rect.bottom(), page.theme.accent)
        for strip, rect in page.strips:
            if strip is self._rr_strip and marking.single_selection:
                self._rr_strip.paint_selection(painter, page, rect)
        time_s = marking.cursor_s
        if self._press_pointer and self._drag_time_s is not None and self._dragged_beat:
            time_s = self._drag_time_s
        elif self._press_pointer and self._drag_time_s is not None:
            left, right = sorted(
                (page.time_to_x(self._press_pointer.time_s), page.time_to_x(self._drag_time_s))
            )
            selection_rect = QRectF(left, top, right - left, plot_rect.bottom() - top)
            painter.fillRect(
                selection_rect.intersected(
                    QRectF(plot_rect.left(), top, plot_rect.width(), selection_rect.height())
                ),
                with_alpha(page.theme.accent, 0.15),
            )
        if time_s is not None and page.start_s <= time_s <= page.stop_s:
            paint_cursor(painter, page, time_s, top)
            if lane := get_active_lane(marking, page):
                _draw_sample_ring(painter, page, lane, time_s)

    def _is_editable_at(self, pointer: Pointer) -> bool:
        rater_row = (self._marking.rater, False)
        return pointer.lane is not None or self._layer.get_source_at(pointer) == rater_row

    def _select_beat_at(self, pointer: Pointer) -> Mark | None:
        """Select and return the beat at `pointer`, or None if there is none.

        A lane matches only the active heart's beats; a mark row matches any heart's.
        """
        marking = self._marking
        for heart in dict.fromkeys((marking.heart, *(Heart if pointer.row else ()))):
            if hits := find_marks_at(marking.layer.get_table(heart), pointer):
                marking.select_marks(heart, hits[0].id)
                return hits[0]
        return None

    def _compute_target_s(self, pointer: Pointer) -> float:
        lead: Channel = pointer.lane.channel if pointer.lane else get_active_lead(self._marking)
        if pointer.modifiers & _NO_SNAP_MODIFIERS:
            return snap_to_sample(lead, pointer.time_s)
        hit_radius_s = pointer.page.x_to_time(pointer.x + HIT_RADIUS_PX) - pointer.time_s
        snap_radius_s = min(max(SNAP_RADIUS_S, hit_radius_s), _MAX_SNAP_RADIUS_S)
        return snap_time(self._marking, lead, pointer.time_s, snap_radius_s)


def paint_cursor(painter: QPainter, page: Page, time_s: float, top: float) -> None:
    x = float(page.time_to_x(time_s))
    painter.setPen(QPen(QColor(page.theme.accent), 1, Qt.PenStyle.DashLine))
    painter.drawLine(QPointF(x, top), QPointF(x, page.plot_rect.bottom()))


def _draw_sample_ring(painter: QPainter, page: Page, lane: LaneBox, time_s: float) -> None:
    """Circle the sample at the cursor in the lead that keyboard edits snap to."""
    index = lane.channel.index_at(snap_to_sample(lane.channel, time_s))
    value = lane.channel.read(index, index + 1)
    y = (
        float(lane.value_to_y(value[0]))
        if len(value) and np.isfinite(value[0])
        else lane.rect.center().y()
    )
    y = min(max(y, page.plot_rect.top()), page.plot_rect.bottom())
    painter.save()
    painter.setRenderHint(QPainter.RenderHint.Antialiasing)
    painter.setPen(QPen(QColor(page.theme.accent), 1.8))
    painter.setBrush(Qt.BrushStyle.NoBrush)
    painter.drawEllipse(QPointF(float(page.time_to_x(time_s)), y), 6, 6)
    painter.restore()
