"""CTG paper widget, synchronised with the viewport."""

from pathlib import Path
from typing import override

import numpy as np
from PySide6.QtCore import QPointF, QRectF, Qt
from PySide6.QtGui import (
    QColor,
    QContextMenuEvent,
    QMouseEvent,
    QPainter,
    QPaintEvent,
    QPixmap,
    QResizeEvent,
    QShowEvent,
    QWheelEvent,
)
from PySide6.QtWidgets import QMenu, QToolTip, QWidget

from fetalview.analysis.heart_scope import HeartAnalysis
from fetalview.core.intervals import flag_contained_times
from fetalview.ui.traces.context import TraceContext
from fetalview.ui.widgets import theme
from fetalview.ui.widgets.combo_box import ComboBox
from fetalview.ui.widgets.ctg_paper import (
    FAST_PAPER,
    GUTTER_PX,
    RULER_PX,
    SLOW_PAPER,
    Paper,
    PaperArea,
    paint_ctg,
    paint_legend,
)
from fetalview.ui.widgets.dialogs import ask_save_path, report_errors
from fetalview.ui.widgets.image_export import save_image
from fetalview.ui.widgets.text import format_time, format_tooltip
from fetalview.ui.widgets.time_axis import get_time_label

RESTORE_KEY = "Z"
_TOP_PX, _BOTTOM_PX, _RIGHT_PX = 20.0, 6.0, 6.0
# Up to this duration fast paper is the default, as slow paper would be too narrow.
_MAX_FAST_PAPER_S = 1200.0
# Below this scale the full paper is illegible, so its empty margins are cropped.
_MIN_LEGIBLE_PX_PER_CM = 24.0


class PaperBox(ComboBox):
    def __init__(self, duration_s: float) -> None:
        super().__init__([SLOW_PAPER.title, FAST_PAPER.title])
        self.setToolTip("Paper speed and heart rate scale")
        self.setAccessibleName(self.toolTip())
        self.setCurrentIndex(duration_s <= _MAX_FAST_PAPER_S)

    @property
    def paper(self) -> Paper:
        return FAST_PAPER if self.currentIndex() else SLOW_PAPER


class CtgView(QWidget):
    """A click centres the viewport, and Shift+drag selects an interval.

    With `is_main_view` the viewport's page is the visible paper, which a drag scrolls;
    otherwise the paper scrolls
    independently and marks the page on its ruler.
    """

    def __init__(self, context: TraceContext, is_main_view: bool = False) -> None:
        super().__init__()
        self.setMinimumSize(240, 90)
        self.setMouseTracking(True)
        self.setAccessibleName("CTG paper")
        self._context, self._is_main_view = context, is_main_view
        # The time at which the left button was pressed, and whether that drag selects.
        self._anchor_s: float | None = None
        self._is_selecting = False
        if is_main_view:
            self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        self._reading: HeartAnalysis | None = None
        self._paper = self._full_paper = self._cropped_paper = SLOW_PAPER
        self._start_s = 0.0
        self._pixmap_cache: tuple[tuple[object, ...], QPixmap] | None = None
        context.viewport.changed.connect(self._scroll_to_page)
        context.viewport.selection_changed.connect(self._scroll_to_page)
        context.traces.clock_changed.connect(self.update)
        context.frame.theme_changed.connect(self.update)

    def show_reading(self, reading: HeartAnalysis | None, paper: Paper) -> None:
        if (reading, paper) != (self._reading, self._paper):
            self._reading, self._paper = reading, paper
            if reading is not None:
                self._full_paper = paper.fit_to_reading(reading)
                self._cropped_paper = paper.fit_to_reading(reading, crop=True)
            self._scroll_to_page()

    @property
    def area(self) -> PaperArea:
        """The largest paper area that fits; its aspect ratio is that of the printed paper."""
        available_px = self.height() - _TOP_PX - RULER_PX - _BOTTOM_PX
        is_legible = available_px / self._full_paper.height_cm >= _MIN_LEGIBLE_PX_PER_CM
        paper = self._full_paper if is_legible else self._cropped_paper
        px_per_cm = max(available_px, 1) / paper.height_cm
        return PaperArea(
            paper,
            0,
            _TOP_PX,
            self.width() - _RIGHT_PX,
            px_per_cm,
            self._start_s,
            self._context.traces.page_layout.origin,
        )

    def save_image(self, path: Path) -> None:
        save_image(path, self.width(), self.height(), self._paint_paper)

    @override
    def paintEvent(self, event: QPaintEvent) -> None:
        area, colours, pixel_ratio = self.area, theme.get_theme(), self.devicePixelRatioF()
        cache_key = (area, self._reading, colours, self.size(), pixel_ratio)
        if self._pixmap_cache is None or self._pixmap_cache[0] != cache_key:
            pixmap = QPixmap(self.size() * pixel_ratio)
            pixmap.setDevicePixelRatio(pixel_ratio)
            with QPainter(pixmap) as painter:
                self._paint_paper(painter)
            self._pixmap_cache = (cache_key, pixmap)
        with QPainter(self) as painter:
            painter.drawPixmap(0, 0, self._pixmap_cache[1])
            if selection := self._context.viewport.selection:
                painter.fillRect(
                    area.get_band_rect(selection), theme.with_alpha(colours.accent, 0.15)
                )
            page_rect = area.get_band_rect(self._context.viewport.interval)
            if page_rect.width() and not self._is_main_view:
                page_rect.setTop(page_rect.bottom())
                page_rect.setHeight(RULER_PX)
                painter.fillRect(
                    page_rect.adjusted(-1, 0, 1, 0), theme.with_alpha(colours.accent, 0.4)
                )

    @override
    def showEvent(self, event: QShowEvent) -> None:
        self._scroll_to_page()

    @override
    def resizeEvent(self, event: QResizeEvent) -> None:
        self._scroll_to_page()

    @override
    def wheelEvent(self, event: QWheelEvent) -> None:
        wheel_steps = (event.angleDelta().x() or event.angleDelta().y()) / 120
        start_s = self._start_s - wheel_steps * (self.area.stop_s - self._start_s) / 10
        if self._is_main_view:
            self._context.viewport.move_to(start_s)
        else:
            self._set_scroll_start(start_s)

    @override
    def mousePressEvent(self, event: QMouseEvent) -> None:
        self._anchor_s = None
        if event.button() != Qt.MouseButton.LeftButton or event.position().x() < GUTTER_PX:
            return
        self._anchor_s = self._get_time_s(event)
        self._is_selecting = bool(event.modifiers() & Qt.KeyboardModifier.ShiftModifier)
        if self._is_selecting:
            self._context.viewport.set_selection(None)
        elif not self._is_main_view:
            self._context.viewport.centre_on(self._anchor_s)

    @override
    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        viewport, time_s = self._context.viewport, self._get_time_s(event)
        if self._anchor_s is None or not event.buttons() & Qt.MouseButton.LeftButton:
            text = format_tooltip(self._format_tooltip(event.position()))
            QToolTip.showText(event.globalPosition().toPoint(), text, self)
        elif self._is_selecting:
            start_s, stop_s = sorted((self._anchor_s, time_s))
            viewport.set_selection((start_s, stop_s) if stop_s > start_s else None)
        elif self._is_main_view:
            viewport.move_to(viewport.start_s + self._anchor_s - time_s)
        else:
            viewport.centre_on(time_s)

    @override
    def contextMenuEvent(self, event: QContextMenuEvent) -> None:
        menu = QMenu(self)
        menu.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        menu.addAction("Save as PNG or SVG…", self._prompt_save)
        menu.popup(event.globalPos())

    def _get_time_s(self, event: QMouseEvent) -> float:
        time_s = self.area.x_to_time(event.position().x())
        return min(max(time_s, 0.0), self._context.viewport.duration_s)

    def _paint_paper(self, painter: QPainter) -> None:
        colours = theme.get_theme()
        painter.fillRect(self.rect(), QColor(colours.background))
        if self._reading is not None:
            painter.setFont(self.font())
            area = self.area
            legend_rect = QRectF(GUTTER_PX, 1, self.width() - GUTTER_PX - _RIGHT_PX, _TOP_PX - 5)
            time_label = get_time_label((area.start_s, self._reading.duration_s), area.origin)
            paint_legend(painter, legend_rect, self._reading, colours, "CTG", time_label)
            paint_ctg(painter, area, self._reading, colours)

    def _format_tooltip(self, position: QPointF) -> str:
        reading, time_s = self._reading, self.area.x_to_time(position.x())
        if reading is None or not self._start_s <= time_s < reading.duration_s:
            return ""
        lines = [format_time(time_s, 0, self.area.origin)]
        for name, trace, unit in (
            ("Fetal", reading.rate, "bpm"),
            ("Baseline", reading.baseline, "bpm"),
            ("Maternal", reading.maternal_rate, "bpm"),
            ("Uterine", reading.uterine, reading.uterine_unit),
        ):
            if trace is not None and len(
                nearby_values := trace.crop(time_s - 0.5, time_s + 0.5).valid_values
            ):
                lines.append(f"{name} {np.mean(nearby_values):.0f} {unit}")
        for event in reading.events:
            if event.onset_s <= time_s <= event.stop_s:
                lines.append(f"{event.label.capitalize()}: {event.description}")
        if flag_contained_times(reading.possibly_maternal, time_s):
            lines.append(
                f"Excluded as possibly maternal. Shift+drag, then {RESTORE_KEY}, restores it."
            )
        return "\n".join(lines)

    def _scroll_to_page(self) -> None:
        if self._reading is None:
            return
        viewport, stop_s = self._context.viewport, self.area.stop_s
        if self._is_main_view:
            if self.isVisible():
                area = self.area
                viewport.set_page(viewport.start_s, area.rate_rect.width() / area.px_per_s)
            self._start_s = viewport.start_s
            self.update()
            return
        centre_s = sum(viewport.interval) / 2
        is_visible = self._start_s <= centre_s <= stop_s
        self._set_scroll_start(
            self._start_s if is_visible else centre_s - (stop_s - self._start_s) / 2
        )

    def _set_scroll_start(self, start_s: float) -> None:
        if self._reading is not None:
            max_start_s = self._reading.duration_s - (self.area.stop_s - self._start_s)
            self._start_s = max(min(start_s, max_start_s), 0.0)
            self.update()

    def _prompt_save(self) -> None:
        if path := ask_save_path(self, "Save the CTG", "ctg.png", "PNG (*.png);;SVG (*.svg)"):
            with report_errors(self):
                self.save_image(path)
