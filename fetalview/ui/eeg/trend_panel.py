"""Panel above the traces that displays multi-hour EEG trends on an independent time base."""

from dataclasses import replace
from functools import partial
from typing import Any, override

from PySide6.QtCore import QEvent, QPoint, QRectF, QSize, Qt
from PySide6.QtGui import (
    QColor,
    QContextMenuEvent,
    QHelpEvent,
    QImage,
    QMouseEvent,
    QPainter,
    QPaintEvent,
    QResizeEvent,
    QWheelEvent,
)
from PySide6.QtWidgets import QMenu, QToolTip

from fetalview.analysis.eeg import build_derived_eeg
from fetalview.analysis.eeg_trends import (
    CachedTrends,
    list_trend_derivations,
    select_trend_events,
)
from fetalview.analysis.model import AnalysisOptions, analyse_recording
from fetalview.analysis.seizures import HeadTrends
from fetalview.chains.result import Result
from fetalview.core import FetalviewError
from fetalview.core.derivation import Derivation
from fetalview.measures.eeg.derivations import format_derivation
from fetalview.session.current_eeg import get_current_eeg, get_visible_annotations
from fetalview.ui.services.jobs import Job
from fetalview.ui.settings import load_setting, save_setting
from fetalview.ui.traces.context import TraceContext
from fetalview.ui.traces.layout import RIGHT_PX
from fetalview.ui.widgets import drawing, theme
from fetalview.ui.widgets.tab import Tab
from fetalview.ui.widgets.text import escape_mnemonics, format_time, format_tooltip
from fetalview.ui.widgets.time_axis import TimeAxis
from fetalview.ui.widgets.trend_paper import (
    DEFAULT_CM_PER_H,
    DEFAULT_TRENDS,
    RULER_PX,
    Trend,
    TrendPaper,
    describe_colour_scale,
)

FULL_RECORDING, PAPER_SPEED = "Whole recording", f"{DEFAULT_CM_PER_H:g} cm/h"
_DURATIONS_S = {"15 min": 900.0} | {f"{hours} h": 3600.0 * hours for hours in (1, 3, 6, 12, 24)}
TIME_BASES = (FULL_RECORDING, PAPER_SPEED, *_DURATIONS_S)
_MIN_GUTTER_PX, _HIT_RADIUS_PX, _MAX_TOOLTIP_LINES = 156, 4, 8


class TrendPanel(Tab):
    """EEG trend widget; a click moves the viewport to that time. It computes only while visible."""

    def __init__(self, context: TraceContext) -> None:
        super().__init__()
        self._context = context
        self._event_job, self._channel_job, self._head_job = (Job(self) for _ in range(3))
        stored_names = load_setting("trends/rows", list(DEFAULT_TRENDS))
        self.paper = TrendPaper(trends={trend for trend in Trend if trend in stored_names})
        stored_base = load_setting("trends/time-base", FULL_RECORDING)
        self.time_base = stored_base if stored_base in TIME_BASES else FULL_RECORDING
        self.status_text, self._start_s = "", 0.0
        self._choices: list[tuple[Derivation, ...]] = []
        self._derivations: tuple[Derivation, ...] = ()
        self._image: tuple[object, QImage] | None = None
        # Signal key and the intermediate results cached under it.
        self._eeg_cache: tuple[object, dict[Any, Any]] = (None, {})
        self._channel_key: object = None
        self._last_result: Result | None = None
        self.setAttribute(Qt.WidgetAttribute.WA_OpaquePaintEvent)
        self.setCursor(Qt.CursorShape.PointingHandCursor)
        self.setAccessibleName("EEG trends")
        self.setMinimumHeight(90)
        session = context.session
        self.invalidate_on(context.results.changed, context.traces.clock_changed)
        self.invalidate_on(session.annotated.recording_changed, session.annotated.marks_changed)
        context.results.changed.connect(self._on_results_changed)
        context.viewport.changed.connect(self._follow_page)
        context.frame.theme_changed.connect(self.update)
        for job in (self._channel_job, self._head_job):
            job.busy_changed.connect(lambda: self.update())

    @property
    def axis(self) -> TimeAxis:
        page_layout = self._context.traces.page_layout
        left = max(page_layout.gutter_px, _MIN_GUTTER_PX)
        rect = QRectF(
            left, 2, max(self.width() - left - RIGHT_PX, 10), self.height() - RULER_PX - 1
        )
        duration_s = max(self._context.viewport.duration_s, 1e-3)
        visible_s = min(_DURATIONS_S.get(self.time_base, duration_s), duration_s)
        if self.time_base == PAPER_SPEED:
            visible_s = 360 * rect.width() / page_layout.px_per_mm / DEFAULT_CM_PER_H
        start_s = max(min(self._start_s, duration_s - visible_s), 0.0)
        return TimeAxis(start_s, start_s + visible_s, rect, theme.get_theme())

    def has_time_base(self, name: str) -> bool:
        return self.time_base == name

    def has_trend(self, trend: Trend) -> bool:
        return trend in self.paper.trends

    def set_time_base(self, name: str) -> None:
        self.time_base = name
        save_setting("trends/time-base", name)
        self._follow_page()

    def toggle_trend(self, trend: Trend) -> None:
        self._update_paper(trends={*self.paper.trends} ^ {trend})
        save_setting("trends/rows", sorted(self.paper.trends))

    def select_derivations(self, derivations: tuple[Derivation, ...]) -> None:
        self._derivations = derivations
        self.refresh()

    @override
    def refresh(self) -> None:
        context, session = self._context, self._context.session
        result, eeg = context.results.full_result, get_current_eeg(session)
        self._update_paper(
            medications=session.blinding.case.medications, origin=context.traces.page_layout.origin
        )
        is_pending = eeg is None
        # A change of montage runs the chain again, and must not hide the seizures meanwhile.
        shows_last_result = is_pending and not session.blinding.to_chain
        if not shows_last_result:
            self._last_result = result
        options = AnalysisOptions(include_heart=False, include_eeg=False)
        annotations = get_visible_annotations(session)
        arguments = (session.recording, annotations, self._last_result, options)
        self._event_job.start(
            lambda _: select_trend_events(analyse_recording(*arguments)),
            lambda events: self._update_paper(events=events),
        )
        self.status_text = "Processing…" * is_pending
        if eeg is None:
            eeg = build_derived_eeg(session.recording, None, session.blinding.layers)
        signal_key = (is_pending, result, tuple(eeg.sources), eeg.montage)
        if signal_key != self._eeg_cache[0]:
            self._eeg_cache = (signal_key, {})
            self._head_job.cancel()
        if session.blinding.to_chain:
            self._head_job.cancel()
            self._update_paper(head=HeadTrends())
        trends = CachedTrends(eeg.with_cache(self._eeg_cache[1]), session.get_inputs(), result)
        self._choices = list_trend_derivations(eeg)
        if self._derivations not in self._choices:
            self._derivations = next(iter(self._choices), ())
        channel_key = (tuple(eeg.sources), list(map(eeg.get_cache_key, self._derivations)))
        # While the chain runs, the last trends stay, or else the recorded signal's are shown. Those
        # wait for a preview, since computing them would delay a cached result's.
        is_deferred = is_pending and (self.paper.channels or not context.results.latest_run.result)
        if channel_key != self._channel_key and not is_deferred:
            self._channel_key = channel_key
            self._channel_job.start(
                partial(trends.load_channel_trends, self._derivations),
                lambda channels: self._update_paper(channels=channels),
                self._show_error,
            )
        if not (is_pending or session.blinding.to_chain):
            self._head_job.start(
                trends.load_head_trends,
                lambda head: self._update_paper(head=head),
                self._show_error,
            )

    def describe_position(self, x: float) -> str:
        """Return the tooltip at pixel `x`: time, events, drugs, exclusions and aEEG margins."""
        axis, paper = self.axis, self.paper
        time_s, radius_s = axis.x_to_time(x), _HIT_RADIUS_PX / axis.px_per_s
        entries = [
            *(
                (e.interval, f"{e.label} ({e.status}). {e.note or e.description}")
                for e in (*paper.events.seizures, *paper.events.other_events)
            ),
            *(((m.time_s, m.time_s), f"{m.drug} {m.dose}") for m in paper.medications),
            *(
                (e.interval, f"Excluded: {e.channel or ''} {e.reason}")
                for e in paper.events.exclusions
            ),
        ]
        lines = [
            f"{format_time(start_s, 0, paper.origin)}  {text}"
            for (start_s, stop_s), text in entries
            if start_s - radius_s <= time_s <= stop_s + radius_s
        ]
        margin_lines = [
            "aEEG {}: {:.1f} to {:.1f} µV".format(c.name, *margins_uv)
            for c in paper.channels
            if c.aeeg and (margins_uv := c.aeeg.compute_margins(time_s - 90, time_s + 90))
        ]
        scale_lines = [f"Spectrogram: {describe_colour_scale(c)}" for c in paper.channels[:1]]
        time_text = format_time(time_s, 0, paper.origin)
        return "\n".join((time_text, *lines[:_MAX_TOOLTIP_LINES], *margin_lines, *scale_lines))

    def build_menu(self) -> QMenu:
        menu = QMenu(self)
        menu.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        actions = self._context.actions
        actions.sync_states(include_menus=True)
        menu.addActions([actions[f"trend-base.{name}"] for name in TIME_BASES])
        menu.addSeparator()
        menu.addMenu("Rows").addActions([actions[f"trend-row.{trend}"] for trend in Trend])
        channel_menu = menu.addMenu("Channels")
        for choice in self._choices:
            text = escape_mnemonics(" and ".join(map(format_derivation, choice)))
            action = channel_menu.addAction(text, partial(self.select_derivations, choice))
            action.setCheckable(True)
            action.setChecked(choice == self._derivations)
        menu.addAction(actions["eeg.trends"])
        return menu

    @override
    def sizeHint(self) -> QSize:
        return QSize(400, min(round(0.33 * self.window().height()), 380))

    @override
    def paintEvent(self, event: QPaintEvent) -> None:
        axis, viewport = self.axis, self._context.viewport
        plot_rect, colours = axis.plot_rect, axis.theme
        image_key = (self.paper, axis.start_s, axis.stop_s, plot_rect, colours)
        if self._image is None or self._image[0] != image_key:
            self._image = image_key, self._render_paper(axis)
        left, right = axis.time_to_x(viewport.start_s), axis.time_to_x(viewport.stop_s)
        page_rect = QRectF(left, plot_rect.top(), max(right - left, 2), plot_rect.height() - 2)
        is_busy = self._channel_job.is_busy or self._head_job.is_busy
        with QPainter(self) as painter:
            painter.drawImage(0, 0, self._image[1])
            alpha = 0.85 if page_rect.width() < 5 else 0.3
            painter.fillRect(page_rect & plot_rect, theme.with_alpha(colours.accent, alpha))
            text_rect = QRectF(6, plot_rect.bottom() - 1, plot_rect.left() - 24, RULER_PX)
            status_text = self.status_text or "Measuring…" * is_busy
            drawing.set_text_style(painter, colours.warning if status_text else colours.accent, 10)
            drawing.draw_elided_text(painter, text_rect, f"{status_text or self.time_base} ▾")

    @override
    def event(self, event: QEvent) -> bool:
        if isinstance(event, QHelpEvent) and event.x() >= self.axis.plot_rect.left():
            text = format_tooltip(self.describe_position(event.x()))
            QToolTip.showText(event.globalPos(), text, self)
            return True
        return super().event(event)

    @override
    def mousePressEvent(self, event: QMouseEvent) -> None:
        axis, viewport, x = self.axis, self._context.viewport, event.position().x()
        if event.button() != Qt.MouseButton.LeftButton:
            return
        self._context.traces.setFocus()
        if x < axis.plot_rect.left():
            self._show_menu(event.globalPosition().toPoint())
            return
        # One pixel can span several pages, so a click beside a seizure goes to its onset.
        onsets_s = [
            seizure.onset_s
            for seizure in self.paper.events.seizures
            if abs(axis.time_to_x(seizure.onset_s) - x) <= _HIT_RADIUS_PX
        ]
        if onsets_s:
            onset_s = min(onsets_s, key=lambda time_s: abs(axis.time_to_x(time_s) - x))
            viewport.move_to(onset_s - viewport.page_s / 5)
        else:
            self.mouseMoveEvent(event)

    @override
    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        axis, x = self.axis, event.position().x()
        is_dragging = event.buttons() & Qt.MouseButton.LeftButton
        if is_dragging and axis.plot_rect.left() <= x <= axis.plot_rect.right():
            self._context.viewport.centre_on(axis.x_to_time(x))

    @override
    def wheelEvent(self, event: QWheelEvent) -> None:
        axis, wheel_steps = self.axis, (event.angleDelta().y() or event.angleDelta().x()) / 120
        self._start_s = axis.start_s - wheel_steps * (axis.stop_s - axis.start_s) / 10
        self.update()

    @override
    def contextMenuEvent(self, event: QContextMenuEvent) -> None:
        self._show_menu(event.globalPos())

    @override
    def resizeEvent(self, event: QResizeEvent) -> None:
        self._follow_page()

    def _on_results_changed(self) -> None:
        """Refresh without the debounce delay when a pending full result arrives.

        Its trends may already be cached.
        """
        if self.status_text and self.isVisible() and self._context.results.full_result:
            self.refresh()

    def _show_menu(self, position: QPoint) -> None:
        self.build_menu().popup(position)

    def _show_error(self, error: FetalviewError) -> None:
        self.status_text = str(error)
        self._update_paper(head=HeadTrends())
        self._context.frame.show_status(f"EEG trends: {error}")

    def _update_paper(self, **changes: Any) -> None:
        self.paper = replace(self.paper, **changes)
        self.update()

    def _follow_page(self) -> None:
        """Centre the trends on the viewport's page if that page is outside the visible interval."""
        axis, viewport = self.axis, self._context.viewport
        if viewport.stop_s <= axis.start_s or viewport.start_s >= axis.stop_s:
            self._start_s = viewport.start_s - (axis.stop_s - axis.start_s) / 2
        self.update()

    def _render_paper(self, axis: TimeAxis) -> QImage:
        scale = self.devicePixelRatioF()
        image = QImage(self.size() * scale, QImage.Format.Format_RGB32)
        image.setDevicePixelRatio(scale)
        image.fill(QColor(axis.theme.panel))
        with QPainter(image) as painter:
            self.paper.paint(painter, axis, 6)
        return image
