"""The EEG summary tab: seizures, whole-head metrics and per-channel metrics."""

from dataclasses import replace
from datetime import datetime
from typing import Any, override

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QPushButton

from fetalview.analysis.eeg_metrics import EEG_METRICS
from fetalview.analysis.eeg_summary import EegMetrics, EegSummary
from fetalview.analysis.eeg_trends import persist_statistics
from fetalview.analysis.metrics import MetricSpec
from fetalview.analysis.model import AnalysisOptions, analyse_recording
from fetalview.analysis.seizures import ListedDischarge, list_discharges
from fetalview.core import FetalviewError, Progress
from fetalview.session.current_eeg import get_current_eeg, get_visible_annotations
from fetalview.ui.eeg.seizure_list import SeizureList
from fetalview.ui.services.jobs import Job
from fetalview.ui.traces.context import TraceContext
from fetalview.ui.widgets.combo_box import ComboBox, populate_combo_box
from fetalview.ui.widgets.control_panel import FindingsView
from fetalview.ui.widgets.layouts import STRETCH, hbox, vbox
from fetalview.ui.widgets.seizure_table import describe_seizure_burden, format_minutes
from fetalview.ui.widgets.tab import Tab
from fetalview.ui.widgets.table import Cell, Table
from fetalview.ui.widgets.text import format_time

WHOLE_HEAD = "Whole head"
_SEIZURES, _CHANNELS = "Seizures", "Background by channel"


class SummaryTab(Tab):
    def __init__(self, context: TraceContext) -> None:
        super().__init__()
        self._context, self._job = context, Job(self)
        self.summary: EegSummary | None = None
        self._rows: list[EegMetrics] = []
        # Results that do not depend on annotations are cached until the signals change.
        self._cache: tuple[object, dict[Any, Any]] = (None, {})
        self.findings_view, self.table, self.view_box = FindingsView(), Table(), ComboBox((), 15)
        self.view_box.setAccessibleName("Table")
        self.view_box.currentIndexChanged.connect(self._show_selected_table)
        self.longest_button = self._build_button("Longest interburst interval")
        self.longest_button.clicked.connect(lambda: self._go_to_longest_interburst(0))
        review_button, report_button = (
            self._build_button("Review suggestions"),
            self._build_button("Report…"),
        )
        review_button.clicked.connect(self._review_suggestions)
        report_button.clicked.connect(lambda: context.actions.trigger("report.write"))
        self.table.setToolTip("Double-click a channel to go to its longest interburst interval")
        self.table.cellDoubleClicked.connect(
            lambda row: self._go_to_longest_interburst(self.table.get_source_row(row))
        )
        self.seizure_list = SeizureList(context)
        button_row = hbox(
            self.view_box,
            *self.seizure_list.buttons,
            STRETCH,
            self.longest_button,
            review_button,
            report_button,
        )
        tables = vbox((self.seizure_list, 1), (self.table, 1), button_row, spacing=3)
        hbox((self.findings_view, 1), (tables, 2), parent=self, margins=2)
        self._show_message("Measuring…")
        annotated = context.session.annotated
        self.invalidate_on(context.traces.clock_changed, context.frame.theme_changed)
        self.invalidate_on(
            context.results.changed, annotated.recording_changed, annotated.marks_changed
        )

    @override
    def refresh(self) -> None:
        if (eeg := get_current_eeg(self._context.session)) is None:
            self._job.cancel()
            self._show_message("Processing…")
            return
        session = self._context.session
        result, inputs = self._context.results.full_result, session.get_inputs()
        if (cache_key := (result, tuple(eeg.sources), eeg.montage)) != self._cache[0]:
            self._cache = (cache_key, {})
            self._show_message("Measuring…")
        arguments, cache = (
            (session.recording, get_visible_annotations(session), result),
            self._cache[1],
        )
        options = AnalysisOptions(montage=inputs.montage, include_heart=False, eeg_cache=cache)

        def find_discharges(progress: Progress) -> list[ListedDischarge]:
            events = analyse_recording(*arguments, replace(options, include_eeg=False)).events
            with persist_statistics(cache, inputs, result):
                return list_discharges(eeg.with_cache(cache), events, progress)

        def summarise(progress: Progress) -> EegSummary | None:
            with persist_statistics(cache, inputs, result):
                return analyse_recording(*arguments, options, progress).eeg

        def show_discharges(discharges: list[ListedDischarge]) -> None:
            self.seizure_list.set_discharges(discharges)
            view_names = [_SEIZURES] * bool(discharges) + [_CHANNELS]
            is_unchanged = self.view_box.count() == len(view_names)
            populate_combo_box(self.view_box, view_names, None if is_unchanged else view_names[0])
            self._show_selected_table()
            self._job.start(summarise, self._show_summary, self._show_error)

        # The seizures come first, since the metrics read every sample.
        self._job.start(find_discharges, show_discharges, self._show_error)

    def _show_error(self, error: FetalviewError) -> None:
        self._show_message(str(error))

    def _show_message(self, text: str) -> None:
        self.seizure_list.set_discharges([])
        self._show_summary(None, text)

    def _show_summary(
        self, summary: EegSummary | None, reason: str = "The recording has no EEG channel."
    ) -> None:
        self.summary = summary
        self.longest_button.setEnabled(bool(summary and summary.head.longest_interburst))
        origin = self._context.traces.page_layout.origin
        self.findings_view.show_findings(
            _list_findings(summary, origin) if summary else [(reason, False)]
        )
        rows = {WHOLE_HEAD: summary.head, **summary.channels} if summary else {}
        if len(rows) == 2:
            del rows[WHOLE_HEAD]
        self._rows = list(rows.values())
        marked_labels = list(summary.head.marked_min) if summary else []
        shown_metrics = summary.head.shown_metrics if summary else ()
        metrics = [
            item.metric
            for item in shown_metrics
            if item.metric in EEG_METRICS
            and any(row.metrics[item.metric.key].value is not None for row in self._rows)
        ]
        tooltips = {f"{m.short_name or m.display_name}\n({m.unit})": m.definition for m in metrics}
        tooltips |= {f"{label}\n(min)": "Annotated by the rater" for label in marked_labels}
        self.table.set_columns(["Channel", *tooltips] if summary else [], tooltips)
        self._show_selected_table()
        self.table.set_rows(
            [name, *_build_cells(row, metrics, marked_labels)] for name, row in rows.items()
        )

    def _show_selected_table(self) -> None:
        shows_seizures = self.view_box.currentText() == _SEIZURES
        for widget in (self.seizure_list, *self.seizure_list.buttons):
            widget.setVisible(shows_seizures)
        self.table.setVisible(not shows_seizures)
        self.view_box.setVisible(self.view_box.count() > 1)

    def _go_to_longest_interburst(self, row: int) -> None:
        if interburst := self._rows[row].longest_interburst:
            viewport = self._context.viewport
            viewport.set_selection(interburst.interval)
            viewport.move_to(
                interburst.interval[0] - max((viewport.page_s - interburst.duration_s) / 2, 2)
            )

    def _review_suggestions(self) -> None:
        for action_id in ("workspace.Annotate", "tool.spans", "marks.go.next"):
            self._context.actions.trigger(action_id)

    @staticmethod
    def _build_button(text: str) -> QPushButton:
        button = QPushButton(text)
        button.setFocusPolicy(Qt.FocusPolicy.TabFocus)
        return button


def _list_findings(summary: EegSummary, origin: datetime | None) -> list[tuple[str, bool]]:
    """Return each finding's text and whether it is emphasised, seizures first."""
    findings = []
    if burden := describe_seizure_burden(summary, origin):
        findings.append(
            (f"{burden}.", bool(summary.seizure_table and summary.seizure_table.seizures))
        )
    if interburst := summary.head.longest_interburst:
        text = (
            f"Longest interburst interval: {interburst.duration_s:.1f} s at "
            f"{interburst.voltage_uv:.1f} µV, from {format_time(interburst.interval[0], 0, origin)}"
        )
        findings.append((f"{text}.", False))
    findings += [(f"⚠ {note}", False) for note in summary.notes]
    if durations := [
        f"{label} {format_minutes(minutes)}" for label, minutes in summary.suggested_min.items()
    ]:
        findings.append((f"Suggested: {', '.join(durations)}.", False))
    rater_text = f" Annotations by {summary.rater}." * bool(summary.rater)
    return [*findings, (f"Montage: {summary.montage}.{rater_text}", False)]


def _build_cells(row: EegMetrics, metrics: list[MetricSpec[Any]], labels: list[str]) -> list[Cell]:
    cells = [
        Cell(v.value_text, None if v.value is None else v.metric.scale * v.value, tip=v.note)
        for v in (row.metrics[metric.key] for metric in metrics)
    ]
    durations_min = (row.marked_min.get(label, 0.0) for label in labels)
    return cells + [Cell(f"{duration_min:.1f}", duration_min) for duration_min in durations_min]
