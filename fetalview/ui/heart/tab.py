"""The Heart rate tab: controls on the left, one view in the centre, measurements on the right."""

from typing import override

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QStackedWidget

from fetalview.ui.heart.ctg_view import CtgView, PaperBox
from fetalview.ui.heart.metric_table import HeartMetricTable
from fetalview.ui.heart.model import HeartModel, HeartState
from fetalview.ui.heart.plots import PlotPair
from fetalview.ui.heart.summary import HeartTabData, build_tab_data
from fetalview.ui.services.jobs import Job
from fetalview.ui.services.recording_kind import RecordingKind
from fetalview.ui.services.scope_box import NO_SELECTION_MESSAGE, ScopeBox
from fetalview.ui.settings import load_setting, save_setting
from fetalview.ui.traces.context import TraceContext
from fetalview.ui.widgets.combo_box import ComboBox, populate_combo_box
from fetalview.ui.widgets.control_panel import ControlPanel
from fetalview.ui.widgets.ctg_events import EVENT_COLUMNS, build_event_row
from fetalview.ui.widgets.layouts import hbox
from fetalview.ui.widgets.tab import Tab
from fetalview.ui.widgets.table import Table
from fetalview.ui.widgets.text import ElidedLabel, format_time

_PAPER, _RR, _VARIABILITY, _EVENTS = _VIEWS = ("CTG paper", "RR intervals", "Variability", "Events")
# A CTG has its paper as the main view, and a neonate has no CTG.
_VIEWS_BY_KIND = {
    RecordingKind.CTG: (_EVENTS, _VARIABILITY),
    RecordingKind.NEONATAL_EEG: (_RR, _VARIABILITY),
}
_NO_SOURCE_MESSAGE = "No heart rate. Run a chain, annotate beats, or assign the role Heart rate."


class HeartTab(Tab):
    def __init__(self, context: TraceContext, model: HeartModel) -> None:
        super().__init__()
        self._context, self._model, self._job = context, model, Job(self, finish_running=True)
        self.summary: HeartTabData | None = None
        self.ctg_view, self.plots = CtgView(context), PlotPair()
        self.event_table, self.metric_table = Table(EVENT_COLUMNS), HeartMetricTable()
        self.event_table.empty_text = "No accelerations or decelerations."
        self.source_box, self.view_box = ComboBox(), ComboBox()
        self.scope_box = ScopeBox(context.viewport)
        self.paper_box = PaperBox(context.recording.duration_s)
        self.controls, self._stack = ControlPanel(), QStackedWidget()
        self.controls.form.addRow("Source", self.source_box)
        self.controls.form.addRow("Scope", self.scope_box)
        self.controls.form.addRow("View", self.view_box)
        self.controls.form.addRow("Paper", self.paper_box)
        self.message_label = ElidedLabel(muted=True)
        self.message_label.setSizePolicy(self._stack.sizePolicy())
        self.message_label.setAlignment(Qt.AlignmentFlag.AlignCenter)
        for widget in (self.message_label, self.ctg_view, self.plots, self.event_table):
            self._stack.addWidget(widget)
        self.metric_table.setMinimumWidth(300)
        self.metric_table.setMaximumWidth(440)
        hbox(
            self.controls,
            (self._stack, 9),
            (self.metric_table, 5),
            parent=self,
            margins=0,
            spacing=4,
        )

        self.source_box.activated.connect(
            lambda: context.session.beats.select_source(self.source_box.currentData())
        )
        self.view_box.currentTextChanged.connect(lambda text: save_setting(self._view_key, text))
        self.event_table.cellClicked.connect(self._go_to_event)
        self.plots.time_clicked.connect(context.viewport.centre_on)
        self.invalidate_on(
            model.changed,
            model.invalidated,
            context.frame.theme_changed,
            context.traces.clock_changed,
            self.scope_box.interval_changed,
            self.view_box.currentIndexChanged,
            self.paper_box.currentIndexChanged,
        )

    @property
    def _view_key(self) -> str:
        return f"heart-view/{self._context.kind}"

    @override
    def refresh(self) -> None:
        context, view_names = self._context, _VIEWS_BY_KIND.get(self._context.kind, _VIEWS)
        populate_combo_box(self.view_box, view_names, load_setting(self._view_key, ""))
        self.controls.form.setRowVisible(self.paper_box, self.view_box.currentText() == _PAPER)
        self._model.request_state()
        state, interval = self._model.state, self.scope_box.interval
        sources = context.session.beats.list_sources(context.results.full_result)
        populate_combo_box(self.source_box, {s.key: s.display_name for s in sources})
        self.source_box.setCurrentIndex(
            self.source_box.findData(state.source.key) if state.source else -1
        )
        if (heart := state.heart) is None:
            is_busy = self._model.is_busy or context.live_chain.is_busy
            self._show_message("Processing…" if is_busy else _NO_SOURCE_MESSAGE)
        elif interval is None:
            self._show_message(NO_SELECTION_MESSAGE)
        else:
            self._job.start(
                lambda _: build_tab_data(heart, interval),
                lambda summary: self._show_summary(state, summary),
            )

    def _show_message(self, text: str) -> None:
        self._job.cancel()
        self.summary = None
        self.message_label.setText(text)
        self.controls.note_view.clear()
        self.metric_table.show_metrics([])
        self._stack.setCurrentWidget(self.message_label)

    def _show_summary(self, state: HeartState, summary: HeartTabData) -> None:
        self.summary, view_name = summary, self.view_box.currentText()
        origin = self._context.traces.page_layout.origin
        if view_name == _PAPER:
            self._stack.setCurrentWidget(self.ctg_view)
            self.ctg_view.show_reading(state.reading, self.paper_box.paper)
        elif view_name == _EVENTS:
            self._stack.setCurrentWidget(self.event_table)
            self.event_table.set_rows(build_event_row(event, origin) for event in summary.events)
        else:
            self._stack.setCurrentWidget(self.plots)
            specs = summary.rr_charts if view_name == _RR else summary.variability_charts
            self.plots.show_charts(specs, origin)
        self.metric_table.show_metrics(summary.metrics)
        interval_text = " to ".join(format_time(time_s, 0, origin) for time_s in summary.interval)
        lines = [f"⚠ {text}" for text in summary.warnings]
        lines += [f"{state.source.provenance}, {interval_text}"] if state.source else []
        self.controls.note_view.show_text("\n".join(lines), bool(summary.warnings))

    def _go_to_event(self, row: int) -> None:
        if self.summary is not None:
            event = self.summary.events[self.event_table.get_source_row(row)]
            self._context.viewport.centre_on(event.extreme_s)
