"""Cache of rendered images of the current page and of the pages predicted to follow.

Paging, or moving the crosshair, then costs one copy to the screen. A page that is reached before
it could be prefetched is first painted straight to the screen, which saves that copy.
"""

import time
from dataclasses import dataclass

from PySide6.QtCore import QRectF, QSizeF
from PySide6.QtGui import QImage, QPainter

from fetalview.core import Stretch
from fetalview.session.viewport import Viewport
from fetalview.ui.traces.gutter import get_gutter_key
from fetalview.ui.traces.layout import PageLayout
from fetalview.ui.traces.page import Page
from fetalview.ui.traces.painting import clip_to_rect, paint_page
from fetalview.ui.widgets import theme

_PAGING_TIMEOUT_S = 1.0


@dataclass(frozen=True)
class _RenderedPage:
    image: QImage
    # Cache key of the labels and scale bars in `image`.
    gutter_key: object


class PageCache:
    def __init__(self, layout: PageLayout, viewport: Viewport) -> None:
        self._layout, self._viewport = layout, viewport
        self._pages: dict[Stretch, Page] = {}
        self._images: dict[Stretch, _RenderedPage] = {}
        # Images are reused: allocation and label painting each cost as much as painting the traces.
        self._reusable_images: list[_RenderedPage] = []
        self._current_interval = self._previous_interval = viewport.interval
        self._moved_at_s = 0.0
        self._is_first_paint = False

    @property
    def is_paging(self) -> bool:
        return time.monotonic() - self._moved_at_s < _PAGING_TIMEOUT_S

    def invalidate(self) -> None:
        self._reusable_images += self._images.values()
        self._pages, self._images = {}, {}

    def find_page_to_prefetch(self) -> Stretch | None:
        """Return the current or a predicted page interval that has no image yet, or None."""
        intervals = (*self._predict_intervals(), self._current_interval)
        return next((i for i in intervals if _make_key(i) not in self._images), None)

    def get_page(self, interval: Stretch, size: QSizeF, scale: float) -> Page:
        """Return the layout of `interval`. `scale` is the device pixel ratio."""
        if self._viewport.interval != self._current_interval:
            self._previous_interval = self._current_interval
            self._current_interval, self._moved_at_s = self._viewport.interval, time.monotonic()
            self._is_first_paint = True
        if (key := _make_key(interval)) not in self._pages:
            retained_keys = map(_make_key, (self._current_interval, *self._predict_intervals()))
            for evicted_key in self._pages.keys() - retained_keys:
                del self._pages[evicted_key]
                self._reusable_images += filter(None, [self._images.pop(evicted_key, None)])
            self._pages[key] = self._layout.build_page(size, interval, theme.get_theme(), scale)
        return self._pages[key]

    def get_image(self, interval: Stretch, size: QSizeF, scale: float) -> QImage:
        page = self.get_page(interval, size, scale)
        if (key := _make_key(interval)) not in self._images:
            self._images[key] = self._render_page(page, size, scale)
        return self._images[key].image

    def paint_current_page(self, painter: QPainter, size: QSizeF, scale: float) -> None:
        interval = self._viewport.interval
        page = self.get_page(interval, size, scale)
        is_first_paint, self._is_first_paint = self._is_first_paint, False
        if not is_first_paint or _make_key(interval) in self._images:
            painter.drawImage(0, 0, self.get_image(interval, size, scale))
            return
        gutter_key = get_gutter_key(self._layout, page)
        images = (*self._images.values(), *self._reusable_images)
        image = next((entry.image for entry in images if entry.gutter_key == gutter_key), None)
        if image is None or image.size() != (size * scale).toSize():
            painter.drawImage(0, 0, self.get_image(interval, size, scale))
            return
        left, right, bottom = page.plot_rect.left(), page.plot_rect.right(), page.plot_rect.bottom()
        for rect in (
            QRectF(0, 0, left, bottom),
            QRectF(right, 0, size.width() - right, bottom),
            QRectF(left, 0, right - left, page.top),
        ):
            with clip_to_rect(painter, rect):
                painter.drawImage(0, 0, image)
        paint_page(painter, self._layout, page, size, repaint_gutter=False)

    def _predict_intervals(self) -> list[Stretch]:
        """Return the intervals of the last move or zoom repeated, and of both adjacent pages."""
        start_s, stop_s = self._current_interval
        previous_start_s, previous_stop_s = self._previous_interval
        page_s, previous_page_s = stop_s - start_s, previous_stop_s - previous_start_s
        zoom_factor = page_s / previous_page_s
        repeated_move = (start_s + (start_s - previous_start_s) * zoom_factor, page_s * zoom_factor)
        candidates = (repeated_move, (start_s + page_s, page_s), (start_s - page_s, page_s))
        return [
            (start, start + length)
            for start, length in (self._viewport.clamp_page(*candidate) for candidate in candidates)
        ]

    def _render_page(self, page: Page, size: QSizeF, scale: float) -> _RenderedPage:
        pixel_size = (size * scale).toSize()
        self._reusable_images = [e for e in self._reusable_images if e.image.size() == pixel_size]
        reused = self._reusable_images.pop() if self._reusable_images else None
        image = reused.image if reused else QImage(pixel_size, QImage.Format.Format_RGB32)
        image.setDevicePixelRatio(scale)
        gutter_key = get_gutter_key(self._layout, page)
        repaint_gutter = reused is None or reused.gutter_key != gutter_key
        with QPainter(image) as painter:
            paint_page(painter, self._layout, page, size, repaint_gutter)
        return _RenderedPage(image, gutter_key)


def _make_key(interval: Stretch) -> Stretch:
    return (round(interval[0], 6), round(interval[1], 6))
