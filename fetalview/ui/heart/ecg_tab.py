"""The Averaged ECG tab: controls, the ECG with its markers, the intervals and their trend."""

from pathlib import Path
from typing import override

import numpy as np
import pyqtgraph as pg
from PySide6.QtWidgets import QCheckBox, QPushButton

from fetalview.analysis.fetal_ecg import (
    INTERVAL_NAMES,
    AveragedEcg,
    FetalEcg,
    IntervalTrend,
    TqrsTrend,
    build_average_table,
)
from fetalview.annotations.edits.ecg_markers import reset_markers, set_marker
from fetalview.core import Progress
from fetalview.core.marks import NORMAL
from fetalview.formats.shared.csv_writer import write_table
from fetalview.ui.heart.ecg_view import EcgView
from fetalview.ui.heart.model import HeartModel
from fetalview.ui.heart.plots import draw_chart
from fetalview.ui.services.jobs import Job
from fetalview.ui.services.scope_box import (
    FULL_RECORDING,
    NO_SELECTION_MESSAGE,
    SELECTION,
    ScopeBox,
)
from fetalview.ui.traces.context import TraceContext
from fetalview.ui.widgets import theme
from fetalview.ui.widgets.combo_box import ComboBox, populate_combo_box
from fetalview.ui.widgets.control_panel import ControlPanel, NoteView
from fetalview.ui.widgets.dialogs import ask_save_path, report_errors
from fetalview.ui.widgets.heart_charts import ChartSpec, build_t_qrs_chart
from fetalview.ui.widgets.layouts import hbox
from fetalview.ui.widgets.plot import Plot
from fetalview.ui.widgets.tab import Tab
from fetalview.ui.widgets.text import format_tooltip

_INTERVALS, _T_QRS, _NO_TREND = _TRENDS = ("Intervals", "T/QRS", "None")
# In a narrower window the trend starts hidden, which leaves the width to the ECG.
_MIN_TREND_WINDOW_PX = 1200
_GAINS = (1, 2, 4)
_HINT = "Drag a marker to correct it, or elsewhere to measure. Right-click to set or remove one."
_INTERVAL_HELP = (
    "± gives the 95 % range. The average omits beats under a maternal QRS, beside an exclusion or "
    "of another shape, and samples a long recording evenly."
)


class AveragedEcgTab(Tab):
    def __init__(self, context: TraceContext, model: HeartModel) -> None:
        super().__init__()
        self._context, self._model = context, model
        self._job, self._trend_job = Job(self), Job(self)
        # The displayed ECG, and the key under which its marker corrections are stored.
        self._fetal_ecg: FetalEcg | None = None
        self._average_key = ""
        self._beat_count = 0
        # Empty until the user selects one: the metrics' lead set is then shown.
        self._selected_lead_set = ""
        self.view, self.trend_plot = EcgView(), Plot()
        self.view.setStatusTip(_HINT)
        self.lead_box, self.type_box = ComboBox(), ComboBox()
        self.scope_box = ScopeBox(context.viewport, (FULL_RECORDING, SELECTION))
        self.trend_box = ComboBox(_TRENDS)
        if context.frame.width() < _MIN_TREND_WINDOW_PX:
            self.trend_box.setCurrentText(_NO_TREND)
        self.stacked_box = QCheckBox("Stacked")
        self.gain_box = ComboBox([f"× {gain}" for gain in _GAINS], 3)
        self.gain_box.setToolTip("Enlarges P and T, and clips the QRS")
        self.reset_button, self.export_button = (
            QPushButton("Reset markers"),
            QPushButton("Export CSV…"),
        )
        self.interval_view = NoteView()
        self.interval_view.setToolTip(format_tooltip(_INTERVAL_HELP))
        self._build_layout()

        self.view.ecg_changed.connect(self._show_intervals)
        self.view.marker_edited.connect(self._set_marker)
        self.stacked_box.toggled.connect(self._apply_layout)
        self.gain_box.currentIndexChanged.connect(self._apply_layout)
        self.lead_box.activated.connect(self._on_lead_set_selected)
        self.reset_button.clicked.connect(self._reset_markers)
        self.export_button.clicked.connect(self._prompt_export)
        context.session.blinding.changed.connect(lambda: self._show_message("Measuring…"))
        self.invalidate_on(
            model.changed,
            model.invalidated,
            context.frame.theme_changed,
            context.traces.clock_changed,
            self.scope_box.interval_changed,
            self.type_box.currentIndexChanged,
            self.trend_box.currentIndexChanged,
        )
        self._show_message("Measuring…")

    @override
    def refresh(self) -> None:
        self._model.request_state()
        self.trend_plot.setVisible(self.trend_box.currentText() != _NO_TREND)
        if self._model.is_busy and self.view.ecg:
            return  # `changed` follows; the outdated state would move a dragged marker back.
        heart, interval = self._model.state.heart, self.scope_box.interval
        if heart is None:
            is_busy = self._model.is_busy or self._context.live_chain.is_busy
            self._show_message(
                "Measuring…" if is_busy else "No beats. Run a chain, or annotate beats."
            )
            return
        if interval is None:
            self._show_message(NO_SELECTION_MESSAGE)
            return
        is_selection = self.scope_box.currentText() == SELECTION
        scope = heart.scope.crop(interval) if is_selection else heart.scope
        lead_set, beat_type = self._selected_lead_set, self.type_box.currentData()

        def compute_average(progress: Progress) -> tuple[FetalEcg, str, str, AveragedEcg | None]:
            ecg = scope.ecg
            name = lead_set if lead_set in ecg.lead_sets else ecg.reported_lead_set
            kind = (
                beat_type if beat_type in ecg.beat_counts else next(iter(ecg.beat_counts), NORMAL)
            )
            return ecg, name, kind, ecg.get_average(name, kind)

        self._job.start(compute_average, lambda values: self._show_average(*values))

    def export_averages(self, path: Path) -> None:
        """Write the average of each beat type in the displayed lead set."""
        if (ecg := self._fetal_ecg) is None:
            return
        lead_set, frame = self.lead_box.currentData(), self._context.frame
        Job(frame).start(
            lambda progress: write_table(path, *build_average_table(ecg, lead_set)),
            lambda _: frame.show_status(f"Saved {path.name}"),
        )

    def _build_layout(self) -> None:
        control_panel = ControlPanel()
        form = control_panel.form
        form.addRow("Leads", self.lead_box)
        form.addRow("Beats", self.type_box)
        form.addRow("Gain", hbox((self.gain_box, 1), self.stacked_box))
        form.addRow("Scope", self.scope_box)
        form.addRow("Trend", self.trend_box)
        form.addRow(hbox(self.reset_button, self.export_button))
        self.interval_view.setFixedWidth(205)
        self.interval_view.document().setDocumentMargin(4)
        hbox(
            control_panel,
            (self.view, 3),
            self.interval_view,
            (self.trend_plot, 2),
            parent=self,
            margins=0,
            spacing=6,
        )

    def _show_message(self, text: str) -> None:
        self._job.cancel()
        self._trend_job.cancel()
        self._fetal_ecg = None
        self.view.show_ecg(None, text)
        self.trend_plot.clear()
        self.trend_plot.set_message(" ")

    def _show_average(
        self, ecg: FetalEcg, lead_set: str, beat_type: str, average: AveragedEcg | None
    ) -> None:
        populate_combo_box(self.lead_box, {n: n.capitalize() for n in ecg.lead_sets}, lead_set)
        type_names = {
            name: f"{'Sinus' if name == NORMAL else name.capitalize()} ({count:,})"
            for name, count in ecg.beat_counts.items()
        }
        populate_combo_box(self.type_box, type_names, beat_type)
        if average is None:
            reason = ecg.missing_reason if beat_type == NORMAL else "needs more beats of this type"
            self._show_message(f"The average {reason}.")
            return
        self._fetal_ecg, self._average_key = ecg, ecg.get_average_key(lead_set, beat_type)
        self._beat_count = ecg.beat_counts.get(beat_type, 0)
        self.view.show_ecg(average)
        if self.trend_box.currentText() == _INTERVALS:
            self._trend_job.start(
                lambda progress: ecg.compute_trend(lead_set, beat_type, progress),
                self._draw_interval_trend,
            )
        elif self.trend_box.currentText() == _T_QRS:
            self._trend_job.start(
                lambda progress: ecg.compute_t_qrs_trend(lead_set, progress), self._draw_t_qrs_trend
            )

    def _show_intervals(self) -> None:
        ecg, layer = self.view.ecg, self._fetal_ecg and self._fetal_ecg.layer
        self.reset_button.setEnabled(bool(ecg and ecg.corrections))
        self.export_button.setEnabled(ecg is not None)
        lines = []
        if ecg:
            lines = [
                f"{'QTc (Bazett)' if name == 'QTc' else name}: {interval.text}"
                for name, interval in ecg.intervals.items()
                if name != "QTc" or ecg.intervals["QT"].value_ms is not None
            ]
            lines.append(f"Median RR: {1000 * ecg.average.previous_rr_s:.0f} ms")
            lines += [] if ecg.t_qrs is None else [f"T/QRS: {ecg.t_qrs:z.2f}"]
            lines.append(f"Averaged: {ecg.average.beat_count:,} of {self._beat_count:,} beats")
            if layer and ecg.corrections:
                lines.append(f"Corrected by {layer.rater}")
            elif any(interval.value_ms is None for interval in ecg.intervals.values()):
                lines.append("Right-click the ECG to set a missing marker.")
        self.interval_view.setPlainText("\n".join(lines))

    def _draw_trend_chart(self, spec: ChartSpec) -> None:
        draw_chart(self.trend_plot, spec, self._context.traces.page_layout.origin)

    def _draw_interval_trend(self, trend: IntervalTrend | None) -> None:
        if trend is None or self._fetal_ecg is None:
            self._draw_trend_chart(ChartSpec(message="The interval trend needs at least 4 min."))
            return
        self._draw_trend_chart(
            ChartSpec("ECG intervals", y_label="Duration (ms)", interval_s=self._fetal_ecg.interval)
        )
        for index, name in enumerate(INTERVAL_NAMES):
            values_ms, colour = trend.values_ms[name], theme.get_theme().get_series_colour(index)
            if not (mask := np.isfinite(values_ms)).any():
                continue
            x, y, error_heights_ms = (
                trend.times_s[mask],
                values_ms[mask],
                2 * trend.uncertainties_ms[name][mask],
            )
            self.trend_plot.addItem(pg.ErrorBarItem(x=x, y=y, height=error_heights_ms, pen=colour))
            self.trend_plot.plot(trend.times_s, values_ms, pen=colour, connect="finite")
            self.trend_plot.addItem(pg.ScatterPlotItem(x, y, size=5, pen=None, brush=colour))
            label = pg.TextItem(name, colour, anchor=(0, 0.8))
            label.setPos(x[0], y[0])
            self.trend_plot.addItem(label, ignoreBounds=True)

    def _draw_t_qrs_trend(self, trend: TqrsTrend | None) -> None:
        if self._fetal_ecg:
            self._draw_trend_chart(build_t_qrs_chart(trend, self._fetal_ecg.interval))

    def _set_marker(self, name: str, time_s: float | None) -> None:
        with report_errors(self):
            set_marker(self._context.session.blinding.editor, self._average_key, name, time_s)
        self.invalidate()

    def _reset_markers(self) -> None:
        with report_errors(self):
            reset_markers(self._context.session.blinding.editor, self._average_key)

    def _prompt_export(self) -> None:
        name = f"{self._context.recording.name}.average.csv"
        if path := ask_save_path(self, "Export the averaged ECG", name, "CSV (*.csv)"):
            self.export_averages(path)

    def _apply_layout(self) -> None:
        self.view.set_layout(self.stacked_box.isChecked(), _GAINS[self.gain_box.currentIndex()])

    def _on_lead_set_selected(self) -> None:
        self._selected_lead_set = self.lead_box.currentData()
        self.invalidate()
