"""The widget that displays the page and handles mouse input."""

from typing import override

from PySide6.QtCore import QEvent, QPointF, QRectF, QSizeF, Qt, QTimer, Signal
from PySide6.QtGui import (
    QContextMenuEvent,
    QHelpEvent,
    QKeyEvent,
    QMouseEvent,
    QPainter,
    QPaintEvent,
    QResizeEvent,
    QWheelEvent,
)
from PySide6.QtWidgets import QMenu, QToolTip, QWidget

from fetalview.core import Role
from fetalview.session.viewport import Viewport
from fetalview.ui.traces import gutter
from fetalview.ui.traces.layout import PageLayout
from fetalview.ui.traces.page import Page, Pointer
from fetalview.ui.traces.page_cache import PageCache
from fetalview.ui.traces.painting import clip_to_rect
from fetalview.ui.traces.tool import Tool
from fetalview.ui.widgets import drawing, theme
from fetalview.ui.widgets.text import format_tooltip

_PREFETCH_PAGING_MS = 2
# Longer when idle, so that a page prefetched between two slider moves is not discarded unused.
_PREFETCH_IDLE_MS = 250
_WHEEL_STEP = 120
_Modifier = Qt.KeyboardModifier


class Canvas(QWidget):
    """Displays a cached page image; only the crosshair and tools are painted per frame."""

    pointer_moved = Signal()
    resized = Signal()
    painted = Signal()
    lanes_scrolled = Signal(int)
    gain_stepped = Signal(int)
    menu_requested = Signal(object, QMenu)

    def __init__(self, page_layout: PageLayout, viewport: Viewport) -> None:
        super().__init__()
        self.page_layout = page_layout
        self.viewport = viewport
        self.tool = Tool()
        # These receive a mouse press before and after the active tool, respectively.
        self.gutter_tool = Tool()
        self.fallback_tool = Tool()
        self.is_prefetch_enabled = True
        self._gesture_tool: Tool | None = None
        self._pointer_state: tuple[QPointF, Qt.KeyboardModifier] | None = None
        self._page_cache = PageCache(page_layout, viewport)
        self._wheel_remainder = 0.0
        self._prefetch_timer = QTimer(self, singleShot=True)
        self._prefetch_timer.timeout.connect(self._prefetch_page)
        self.setAttribute(Qt.WidgetAttribute.WA_OpaquePaintEvent)
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        self.setMouseTracking(True)
        self.setMinimumSize(320, 100)
        self.setAccessibleName("Traces")

    @property
    def page(self) -> Page:
        return self._page_cache.get_page(self.viewport.interval, *self._get_geometry())

    @property
    def pointer(self) -> Pointer | None:
        if self._pointer_state is None:
            return None
        position, modifiers = self._pointer_state
        return Pointer(self.page, position.x(), position.y(), modifiers)

    def refresh(self) -> None:
        """Invalidate the cached pages and repaint."""
        self._page_cache.invalidate()
        self.update()

    def cancel_gesture(self) -> None:
        self._gesture_tool = None
        for tool in (self.tool, self.gutter_tool, self.fallback_tool):
            tool.cancel()
        self.update()

    def _get_geometry(self) -> tuple[QSizeF, float]:
        return QSizeF(self.size()), self.devicePixelRatioF()

    def _prefetch_page(self) -> None:
        next_interval = self._page_cache.find_page_to_prefetch()
        if (
            next_interval
            and self.is_prefetch_enabled
            and self._gesture_tool is None
            and self.isVisible()
        ):
            self._page_cache.get_image(next_interval, *self._get_geometry())
            self._prefetch_timer.start(0)

    @override
    def paintEvent(self, event: QPaintEvent) -> None:
        page = self.page
        with QPainter(self) as painter:
            self._page_cache.paint_current_page(painter, *self._get_geometry())
            self.gutter_tool.paint(painter, page)
            with clip_to_rect(
                painter, QRectF(page.plot_rect.left(), 0, page.plot_rect.width(), page.bottom)
            ):
                self._paint_crosshair(painter, page)
                self.fallback_tool.paint(painter, page)
                if self.tool is not self.fallback_tool:
                    self.tool.paint(painter, page)
        self._prefetch_timer.start(
            _PREFETCH_PAGING_MS if self._page_cache.is_paging else _PREFETCH_IDLE_MS
        )
        self.painted.emit()

    def _paint_crosshair(self, painter: QPainter, page: Page) -> None:
        if (pointer := self.pointer) and not pointer.is_in_gutter:
            colour = theme.with_alpha(page.theme.accent, 0.45)
            drawing.draw_vertical_lines(painter, [pointer.x], 0, page.bottom, colour)
            drawing.draw_horizontal_lines(
                painter, [pointer.y], pointer.x - 30, pointer.x + 30, colour
            )

    @override
    def resizeEvent(self, event: QResizeEvent) -> None:
        self.refresh()
        self.resized.emit()

    def _update_pointer(self, event: QMouseEvent) -> Pointer:
        position = event.position()
        self._pointer_state = (position, event.modifiers())
        return Pointer(self.page, position.x(), position.y(), event.modifiers())

    @override
    def mousePressEvent(self, event: QMouseEvent) -> None:
        pointer = self._update_pointer(event)
        if event.button() == Qt.MouseButton.MiddleButton:
            candidate_tools = [self.fallback_tool]
        elif event.button() != Qt.MouseButton.LeftButton:
            return
        elif pointer.is_in_gutter:
            candidate_tools = [self.gutter_tool]
        else:
            strips = (entry for entry in pointer.page.strips if entry[1].contains(event.position()))
            if any(strip.on_press(pointer, rect) for strip, rect in strips):
                return
            candidate_tools = [self.tool, self.fallback_tool]
        self._gesture_tool = next(
            (tool for tool in candidate_tools if tool.on_press(pointer)), None
        )
        self.update()

    @override
    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        pointer = self._update_pointer(event)
        if self._gesture_tool is not None:
            self._gesture_tool.on_drag(pointer)
        else:
            tool = self.gutter_tool if pointer.is_in_gutter else self.tool
            self.setCursor(tool.cursor)
            tool.on_hover(pointer)
        self.pointer_moved.emit()
        self.update()

    @override
    def mouseReleaseEvent(self, event: QMouseEvent) -> None:
        if self._gesture_tool is not None and event.button() != Qt.MouseButton.RightButton:
            tool, self._gesture_tool = self._gesture_tool, None
            tool.on_release(self._update_pointer(event))
            self.update()

    @override
    def mouseDoubleClickEvent(self, event: QMouseEvent) -> None:
        pointer = self._update_pointer(event)
        if event.button() == Qt.MouseButton.LeftButton:
            (self.gutter_tool if pointer.is_in_gutter else self.tool).on_double_click(pointer)

    @override
    def leaveEvent(self, event: QEvent) -> None:
        self._pointer_state = None
        self.pointer_moved.emit()
        self.update()

    @override
    def wheelEvent(self, event: QWheelEvent) -> None:
        """Scroll time, or the lanes when over the gutter. Ctrl zooms; Shift changes the gain."""
        page, angle = self.page, event.angleDelta()
        wheel_steps = (angle.y() if abs(angle.y()) >= abs(angle.x()) else angle.x()) / _WHEEL_STEP
        is_over_gutter = event.position().x() < page.plot_rect.left() and abs(angle.y()) > abs(
            angle.x()
        )
        if event.modifiers() & _Modifier.ControlModifier:
            self.viewport.zoom(1.25**-wheel_steps, page.x_to_time(event.position().x()))
        elif event.modifiers() & _Modifier.ShiftModifier or (
            is_over_gutter and page.max_first_lane
        ):
            # A trackpad sends fractions of a notch, but gain and lane scrolling use integer steps.
            self._wheel_remainder += wheel_steps
            step_count = int(self._wheel_remainder)
            self._wheel_remainder -= step_count
            if step_count and event.modifiers() & _Modifier.ShiftModifier:
                self.gain_stepped.emit(step_count)
            elif step_count:
                self.lanes_scrolled.emit(-step_count)
        elif delta_px := event.pixelDelta().x():
            self.viewport.move_to(self.viewport.start_s - delta_px / page.px_per_s)
        else:
            self.viewport.scroll_pages(-wheel_steps / 10)

    @override
    def keyPressEvent(self, event: QKeyEvent) -> None:
        if event.key() == Qt.Key.Key_Escape:
            self.cancel_gesture()
        elif not self.tool.on_key(event):
            event.ignore()

    @override
    def contextMenuEvent(self, event: QContextMenuEvent) -> None:
        pointer = Pointer(self.page, event.x(), event.y(), event.modifiers())
        menu = QMenu(self)
        menu.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        if not pointer.is_in_gutter:
            self.tool.populate_menu(pointer, menu)
        self.menu_requested.emit(pointer, menu)
        if menu.isEmpty():
            menu.deleteLater()
        else:
            menu.popup(event.globalPos())

    @override
    def event(self, event: QEvent) -> bool:
        if isinstance(event, QHelpEvent) and event.type() == QEvent.Type.ToolTip:
            QToolTip.showText(
                event.globalPos(), format_tooltip(self._get_tooltip(event.x(), event.y())), self
            )
            return True
        if event.type() == QEvent.Type.NativeGesture:
            if event.gestureType() == Qt.NativeGestureType.ZoomNativeGesture:  # type: ignore[attr-defined]
                self.viewport.zoom(1 / max(1 + event.value(), 0.1))  # type: ignore[attr-defined]
            return True
        if event.type() == QEvent.Type.DevicePixelRatioChange:
            self.refresh()
        return super().event(event)

    def _get_role_name(self, role: Role) -> str:
        return role.caption

    def _get_tooltip(self, x: float, y: float) -> str:
        pointer = Pointer(self.page, x, y)
        if pointer.is_in_gutter and (box := pointer.lane):
            role_name = self._get_role_name(box.channel.role)
            return gutter.describe_lane(box, role_name, self.page_layout.qualities.get(box.label))
        return "\n".join(
            filter(None, (layer.get_tooltip(pointer) for layer in self.page_layout.layers))
        )
