"""Installation of the EEG and signal tabs, the trend panel and the residual ECG flags."""

from collections.abc import Callable
from functools import partial
from typing import override

from PySide6.QtCore import QEvent, QObject, Qt
from PySide6.QtGui import QResizeEvent
from PySide6.QtWidgets import QDockWidget, QWidget

from fetalview.analysis.newborn import is_neonatal
from fetalview.core import Role
from fetalview.ui.eeg.decision_layer import install_decision_layer
from fetalview.ui.eeg.feature_export import prompt_feature_export
from fetalview.ui.eeg.flags import FlagLayer
from fetalview.ui.eeg.montage_box import MontageBox
from fetalview.ui.eeg.raw_layer import RawLayer
from fetalview.ui.eeg.summary_tab import SummaryTab
from fetalview.ui.eeg.trend_panel import TIME_BASES, TrendPanel
from fetalview.ui.services.actions import Action
from fetalview.ui.services.jobs import DebounceTimer
from fetalview.ui.services.recording_kind import has_default_trends
from fetalview.ui.traces.context import TraceContext
from fetalview.ui.widgets.frame import LARGE_WINDOW_PX, MEDIUM_WINDOW_PX
from fetalview.ui.widgets.trend_paper import Trend

_MIN_TRENDS_PX = 140


class EegFeature(QObject):
    def __init__(self, context: TraceContext) -> None:
        super().__init__(context.frame)
        self._context = context
        self._has_warned = False
        self.flag_layer = FlagLayer(context)
        self.trend_panel: TrendPanel | None = None
        context.traces.add_layer(self.flag_layer)
        context.session.annotated.recording_changed.connect(self._add_trend_panel)
        context.results.changed.connect(self._show_slow_wave_warning)
        self._add_trend_panel()
        self._show_slow_wave_warning()

    def _add_trend_panel(self) -> None:
        if Role.EEG in self._context.recording.roles and self.trend_panel is None:
            self.trend_panel = _install_trend_panel(self._context)

    def _show_slow_wave_warning(self) -> None:
        """Show the chain's slow-wave warning once in a banner, since the chain panel may be closed.

        The warning states that the EEG only appears depressed.
        """
        result = self._context.results.full_result
        if result and not self._has_warned:
            for text in result.warnings:
                if "slow waves" in text:
                    self._has_warned = True
                    self._context.frame.show_banner(text)


class _HeightFilter(QObject):
    """Calls `callback` after the height of `widget` has changed."""

    def __init__(self, widget: QWidget, parent: QObject, callback: Callable[[], None]) -> None:
        super().__init__(parent)
        self._timer = DebounceTimer(self, 0, callback)
        widget.installEventFilter(self)

    @override
    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        if isinstance(event, QResizeEvent) and event.size().height() != event.oldSize().height():
            self._timer.restart()
        return False


def _install_trend_panel(context: TraceContext) -> TrendPanel:
    frame, panel = context.frame, TrendPanel(context)
    dock = QDockWidget("Trends", frame)
    dock.setObjectName("Trends")
    dock.setTitleBarWidget(QWidget())
    dock.setWidget(panel)
    panel.setMinimumHeight(_MIN_TRENDS_PX)
    frame.addDockWidget(Qt.DockWidgetArea.TopDockWidgetArea, dock)
    # Stored with the strips, so that the recording's saved view restores it.
    visibility = context.traces.strip_visibility

    def is_shown() -> bool:
        height_px = frame.window().height()
        has_space = {
            "Review": height_px >= LARGE_WINDOW_PX or not frame.shows_results,
            "Annotate": height_px >= MEDIUM_WINDOW_PX,
        }.get(frame.workspace, False)
        return visibility.get("Trends", has_space and has_default_trends(context.recording))

    def update_visibility() -> None:
        dock.setVisible(is_visible := is_shown() and Role.EEG in context.recording.roles)
        context.traces.set_compact(is_visible and is_neonatal(context.recording))

    def toggle_panel() -> None:
        visibility["Trends"] = not is_shown()
        update_visibility()

    def fit_to_window() -> None:
        """Keep the trends from taking the traces' space when the window shrinks."""
        update_visibility()
        if dock.height() > (max_height_px := round(0.4 * frame.window().height())):
            frame.resizeDocks([dock], [max_height_px], Qt.Orientation.Vertical)

    update_visibility()
    _HeightFilter(frame, dock, fit_to_window)
    frame.workspace_changed.connect(update_visibility)
    frame.result_tabs.toggled.connect(update_visibility)
    frame.results_dock.visibilityChanged.connect(DebounceTimer(dock, 0, update_visibility).restart)
    context.session.annotated.recording_changed.connect(
        DebounceTimer(dock, 0, update_visibility).restart
    )
    menu, add_action = "View/EEG trends", context.actions.add_action
    add_action(Action("eeg.trends", menu, "Show the trends", toggle_panel, ("Ctrl+T",), is_shown))
    for name in TIME_BASES:
        select, is_selected = partial(panel.set_time_base, name), partial(panel.has_time_base, name)
        add_action(Action(f"trend-base.{name}", menu, name, select, checked=is_selected))
    for trend in Trend:
        toggle, is_on = partial(panel.toggle_trend, trend), partial(panel.has_trend, trend)
        add_action(Action(f"trend-row.{trend}", menu, trend, toggle, checked=is_on))
    return panel


def install_feature(context: TraceContext) -> None:
    EegFeature(context)
    context.frame.add_toolbar_widget("eeg.montage-box", MontageBox(context))
    context.traces.add_layer(RawLayer(context))
    install_decision_layer(context)

    def create_spectrum_tab() -> QWidget:
        from fetalview.ui.eeg.spectrum_tab import SpectrumTab

        return SpectrumTab(context)

    def create_removal_tab() -> QWidget:
        from fetalview.ui.eeg.removal_tab import RemovalTab

        return RemovalTab(context)

    def create_event_average_tab() -> QWidget:
        from fetalview.ui.eeg.event_tab import EventAverageTab

        return EventAverageTab(context)

    for title, factory, tip in (
        ("EEG summary", partial(SummaryTab, context), "Seizures, continuity, power and aEEG"),
        ("ECG removal", create_removal_tab, "The ECG before and after its removal"),
        ("Spectrum", create_spectrum_tab, "Power spectrum of one channel"),
        ("Event average", create_event_average_tab, "A channel or EEG feature around events"),
    ):
        context.add_tab(title, factory, tip)
    context.actions.add_action(
        Action(
            "eeg.features",
            "File/Export",
            "EEG features per epoch…",
            partial(prompt_feature_export, context),
            enabled=lambda: Role.EEG in context.recording.roles,
            order=2,
        )
    )
