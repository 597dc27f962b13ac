"""Tools that do not edit marks: panning and selection, calipers, and lane arrangement."""

from typing import override

from PySide6.QtCore import QRectF, Qt
from PySide6.QtGui import QColor, QPainter

from fetalview.core import Role
from fetalview.core.units import format_unit
from fetalview.session.montage import TREND_ROLES
from fetalview.ui.traces.context import TraceContext
from fetalview.ui.traces.page import LaneBox, Page, Pointer
from fetalview.ui.traces.tool import Tool
from fetalview.ui.widgets import drawing
from fetalview.ui.widgets.text import format_number

_EDGE_PX = 4
_ECG_ROLES = (Role.ABDOMINAL, Role.THORACIC, Role.FETAL_ECG)
# A longer ECG interval is not read as one RR interval.
_MAX_RR_S = 10.0


class BrowseTool(Tool):
    id = "browse"
    title = "Browse"
    icon = "pan"
    shortcut = "V"
    hint = "Drag to move the page; Shift+drag selects an interval; Ctrl+wheel zooms."
    cursor = Qt.CursorShape.ArrowCursor

    def __init__(self, context: TraceContext) -> None:
        self._context = context
        self._anchor_s = 0.0
        self._drag_selection: tuple[float, float] | None = None

    @override
    def on_press(self, pointer: Pointer) -> bool:
        self._anchor_s = pointer.time_s
        if pointer.modifiers & Qt.KeyboardModifier.ShiftModifier:
            self._drag_selection = (self._anchor_s, self._anchor_s)
        return True

    @override
    def on_drag(self, pointer: Pointer) -> None:
        viewport = self._context.viewport
        if self._drag_selection:
            start_s, stop_s = sorted((self._anchor_s, pointer.time_s))
            self._drag_selection = (max(start_s, 0.0), min(stop_s, viewport.duration_s))
        else:
            viewport.move_to(viewport.start_s + self._anchor_s - pointer.time_s)

    @override
    def on_release(self, pointer: Pointer) -> None:
        if interval := self._drag_selection:
            self._drag_selection = None
            self._context.viewport.set_selection(interval if interval[1] > interval[0] else None)

    @override
    def cancel(self) -> None:
        self._drag_selection = None

    @override
    def paint(self, painter: QPainter, page: Page) -> None:
        if interval := self._drag_selection or self._context.viewport.selection:
            colour = page.theme.accent
            drawing.draw_bands(
                painter, page, page.plot_rect, interval[:1], interval[1:], colour, 0.08
            )
            edges = [page.time_to_x(t) for t in interval if page.start_s <= t <= page.stop_s]
            drawing.draw_vertical_lines(
                painter, edges, page.plot_rect.top(), page.plot_rect.bottom(), colour
            )


class CalipersTool(Tool):
    id = "calipers"
    title = "Calipers"
    icon = "calipers"
    shortcut = "C"
    hint = "Drag across a trace to measure duration and amplitude; Esc clears."

    def __init__(self) -> None:
        self._lane_key = ""
        self._unit, self._role = "", Role.OTHER
        # Time and value of both endpoints, so that they track the signal through zoom and gain
        # changes.
        self._endpoints: list[tuple[float, float]] = []

    def _find_lane_box(self, page: Page) -> LaneBox | None:
        return next((box for box in page.lanes if box.lane.key == self._lane_key), None)

    @override
    def on_press(self, pointer: Pointer) -> bool:
        if box := pointer.lane:
            self._lane_key, self._unit = box.lane.key, format_unit(box.channel.unit)
            self._role = box.channel.role
            self._endpoints = [(pointer.time_s, box.y_to_value(pointer.y))] * 2
        return box is not None

    @override
    def on_drag(self, pointer: Pointer) -> None:
        if self._endpoints and (box := self._find_lane_box(pointer.page)):
            self._endpoints[1] = (pointer.time_s, box.y_to_value(pointer.y))

    @override
    def cancel(self) -> None:
        self._endpoints = []

    @property
    def measurement_text(self) -> str:
        """Duration, rate and amplitude, in the conventional units of the signal type."""
        (from_s, from_value), (to_s, to_value) = self._endpoints
        duration_s, is_ecg = abs(to_s - from_s), self._role in _ECG_ROLES
        if self._role in TREND_ROLES:
            values = [(duration_s / 60, "min")]
        elif not duration_s or (is_ecg and duration_s > _MAX_RR_S):
            values = [(duration_s, "s")]
        elif is_ecg:
            values = [(round(1000 * duration_s), "ms"), (60 / duration_s, "bpm")]
        else:
            values = [(duration_s, "s"), (1 / duration_s, "Hz")]
        values.append((abs(to_value - from_value), self._unit))
        return " · ".join(f"{format_number(value)} {unit}" for value, unit in values)

    @override
    def paint(self, painter: QPainter, page: Page) -> None:
        if not self._endpoints or not (box := self._find_lane_box(page)):
            return
        left, right = sorted(page.time_to_x(time_s) for time_s, _ in self._endpoints)
        if right < page.plot_rect.left() or left > page.plot_rect.right():
            return
        left, right = max(left, -10), min(right, page.plot_rect.right() + 10)
        y_positions = [box.value_to_y(value) for _, value in self._endpoints]
        drawing.draw_vertical_lines(
            painter, [left, right], page.plot_rect.top(), page.plot_rect.bottom(), page.theme.accent
        )
        drawing.draw_horizontal_lines(painter, y_positions, left, right, page.theme.accent)
        drawing.set_text_style(painter, page.theme.background, 12)
        width = painter.fontMetrics().horizontalAdvance(self.measurement_text) + 12
        x = min(
            max((left + right - width) / 2, page.plot_rect.left()), page.plot_rect.right() - width
        )
        label_rect = QRectF(x, max(min(y_positions) - 26, page.plot_rect.top()), width, 20)
        painter.fillRect(label_rect, QColor(page.theme.accent))
        painter.drawText(label_rect, Qt.AlignmentFlag.AlignCenter, self.measurement_text)


class ArrangeLanesTool(Tool):
    """Gutter tool: a click selects, a drag reorders, and dragging a lower edge resizes."""

    cursor = Qt.CursorShape.ArrowCursor

    def __init__(self, context: TraceContext) -> None:
        self._context = context
        self._press_pointer: Pointer | None = None
        self._resized_box: LaneBox | None = None
        self._drop_target: LaneBox | None = None

    @staticmethod
    def _find_edge_at(pointer: Pointer) -> LaneBox | None:
        boxes = pointer.page.lanes[:-1]
        return next((b for b in boxes if abs(b.rect.bottom() - pointer.y) <= _EDGE_PX), None)

    @override
    def on_hover(self, pointer: Pointer) -> None:
        if self._find_edge_at(pointer):
            self._context.traces.setCursor(Qt.CursorShape.SplitVCursor)

    @override
    def on_press(self, pointer: Pointer) -> bool:
        self._press_pointer, self._resized_box, self._drop_target = (
            pointer,
            self._find_edge_at(pointer),
            None,
        )
        return pointer.lane is not None

    @override
    def on_drag(self, pointer: Pointer) -> None:
        if self._press_pointer and (box := self._resized_box):
            total_px, old_px = pointer.page.plot_rect.height(), box.rect.height()
            new_px = min(max(old_px + pointer.y - self._press_pointer.y, 10), 0.9 * total_px)
            factor = (new_px / (total_px - new_px)) / (old_px / (total_px - old_px))
            height = min(max(box.lane.style.height * factor, 0.2), 20)
            self._context.traces.restyle_lanes([box.lane], height=height)
        elif (
            self._press_pointer
            and (dragged_box := self._press_pointer.lane)
            and (box := pointer.lane)
        ):
            is_other_lane = box.lane.key != dragged_box.lane.key
            self._drop_target = (
                box if is_other_lane and self._are_in_montage(dragged_box, box) else None
            )

    def _are_in_montage(self, *boxes: LaneBox) -> bool:
        display_names = {style.display_name for style in self._context.session.montage.lanes}
        return all(box.lane.style.display_name in display_names for box in boxes)

    @override
    def on_release(self, pointer: Pointer) -> None:
        traces, box = self._context.traces, self._press_pointer and self._press_pointer.lane
        if box and self._drop_target:
            display_names = box.lane.style.display_name, self._drop_target.lane.style.display_name
            traces.session.set_montage(traces.session.montage.move_lane(*display_names))
        elif box and not self._resized_box:
            selected_keys, clicked_keys = (
                traces.page_layout.selected_keys,
                frozenset({box.lane.key}),
            )
            is_additive = pointer.modifiers & Qt.KeyboardModifier.ControlModifier
            traces.page_layout.selected_keys = (
                selected_keys ^ clicked_keys
                if is_additive or selected_keys == clicked_keys
                else clicked_keys
            )
            traces.refresh()
        self.cancel()

    @override
    def on_double_click(self, pointer: Pointer) -> None:
        if box := pointer.lane:
            self._context.traces.fit_lanes([box.lane])

    @override
    def cancel(self) -> None:
        self._press_pointer = self._resized_box = self._drop_target = None

    @override
    def paint(self, painter: QPainter, page: Page) -> None:
        if self._press_pointer and (box := self._drop_target):
            y = box.rect.top() if box.rect.top() < self._press_pointer.y else box.rect.bottom()
            painter.fillRect(QRectF(0, y - 1, page.plot_rect.right(), 2), QColor(page.theme.accent))
