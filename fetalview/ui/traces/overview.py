"""Overview bar of the full recording, with the visible page as a draggable handle."""

from typing import override

import numpy as np
from PySide6.QtCore import QRectF, Qt
from PySide6.QtGui import QColor, QImage, QMouseEvent, QPainter, QPaintEvent, QResizeEvent
from PySide6.QtWidgets import QWidget

from fetalview.ui.services.jobs import DebounceTimer
from fetalview.ui.traces.layout import RIGHT_PX
from fetalview.ui.traces.page import Page
from fetalview.ui.traces.painting import clip_to_rect
from fetalview.ui.traces.view import TraceView
from fetalview.ui.widgets import drawing, theme
from fetalview.ui.widgets.text import format_time

_MIN_HANDLE_PX = 7


class Overview(QWidget):
    def __init__(self, traces: TraceView) -> None:
        super().__init__()
        self._traces = traces
        self._image: QImage | None = None
        self._drag_offset_s = 0.0
        # Restarted by each refresh, so that a dragged slider does not wait for this image.
        self._invalidate_timer = DebounceTimer(self, 200, self._invalidate_image)
        traces.refreshed.connect(self._invalidate_timer.restart)
        self.setAttribute(Qt.WidgetAttribute.WA_OpaquePaintEvent)
        self.setFixedHeight(48)
        self.setCursor(Qt.CursorShape.PointingHandCursor)
        self.setToolTip("The whole recording. Click or drag to move the page.")
        self.setAccessibleName("Overview")

    @property
    def page(self) -> Page:
        page_layout = self._traces.page_layout
        left = page_layout.gutter_px
        plot_rect = QRectF(left, 3, max(self.width() - left - RIGHT_PX, 10), 32)
        duration_s = max(self._traces.viewport.duration_s, 1e-3)
        return Page(0.0, duration_s, plot_rect, theme.get_theme(), origin=page_layout.origin)

    def _invalidate_image(self) -> None:
        self._image = None
        self.update()

    @override
    def resizeEvent(self, event: QResizeEvent) -> None:
        self._image = None

    @override
    def paintEvent(self, event: QPaintEvent) -> None:
        page, viewport = self.page, self._traces.viewport
        self._image = self._image or self._render_recording(page)
        left, right = (
            page.time_to_x(viewport.start_s),
            page.time_to_x(min(viewport.stop_s, viewport.duration_s)),
        )
        padding_px = max(_MIN_HANDLE_PX - (right - left), 0) / 2
        handle_rect = QRectF(
            left - padding_px,
            page.plot_rect.top() - 1,
            right - left + 2 * padding_px,
            page.plot_rect.height() + 1,
        )
        with QPainter(self) as painter:
            painter.drawImage(0, 0, self._image)
            painter.setPen(QColor(page.theme.accent))
            painter.setBrush(theme.with_alpha(page.theme.accent, 0.18))
            painter.drawRect(handle_rect)

    def _render_recording(self, page: Page) -> QImage:
        scale, page_layout, plot_rect = (
            self.devicePixelRatioF(),
            self._traces.page_layout,
            page.plot_rect,
        )
        image = QImage(self.size() * scale, QImage.Format.Format_RGB32)
        image.setDevicePixelRatio(scale)
        image.fill(QColor(page.theme.panel))
        with QPainter(image) as painter:
            painter.fillRect(plot_rect, QColor(page.theme.background))
            ticks = page.compute_ticks(page.origin)
            drawing.draw_vertical_lines(
                painter, [x for x, _ in ticks], plot_rect.top(), plot_rect.bottom(), page.theme.grid
            )
            with clip_to_rect(painter, plot_rect):
                starts_s, stops_s = np.array(page_layout.gaps).reshape(-1, 2).T
                drawing.draw_bands(
                    painter, page, plot_rect, starts_s, stops_s, page.theme.signal_loss, 0.6, True
                )
                self._traces.rate_strip.paint_overview(painter, page)
            for layer in page_layout.layers:
                with clip_to_rect(painter, plot_rect):
                    layer.paint_overview(painter, page)
            drawing.set_text_style(painter, page.theme.muted, 10)
            for x, text in ticks:
                label_rect = QRectF(x - 40, plot_rect.bottom() + 1, 80, 12)
                painter.drawText(label_rect, Qt.AlignmentFlag.AlignCenter, text)
            drawing.set_text_style(painter, page.theme.muted)
            title = f"Whole recording\n{format_time(page.stop_s)}"
            painter.drawText(
                QRectF(8, plot_rect.top(), plot_rect.left() - 16, plot_rect.height()),
                drawing.ALIGN_LEFT,
                title,
            )
        return image

    @override
    def mousePressEvent(self, event: QMouseEvent) -> None:
        viewport, time_s = self._traces.viewport, self.page.x_to_time(event.position().x())
        is_on_handle = viewport.start_s <= time_s <= viewport.stop_s
        self._drag_offset_s = time_s - viewport.start_s if is_on_handle else viewport.page_s / 2
        self._traces.setFocus()
        self.mouseMoveEvent(event)

    @override
    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        self._traces.viewport.move_to(
            self.page.x_to_time(event.position().x()) - self._drag_offset_s
        )
