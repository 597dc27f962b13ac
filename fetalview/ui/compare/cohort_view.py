"""Separate window that compares chains on a directory; it persists across recordings."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import override

from PySide6.QtCore import QCoreApplication, Qt, Signal
from PySide6.QtGui import QGuiApplication, QHideEvent
from PySide6.QtWidgets import (
    QCheckBox,
    QFileDialog,
    QLineEdit,
    QListWidget,
    QListWidgetItem,
    QSplitter,
    QWidget,
)

from fetalview.annotations.references import NO_REFERENCE
from fetalview.batch.destinations import find_input_recordings
from fetalview.chains.chain import Chain
from fetalview.chains.chain_files import list_built_in_chains, load_chain
from fetalview.core import FetalviewError, Progress, Recording
from fetalview.core.progress import split_progress
from fetalview.evaluation.batch import (
    BatchSettings,
    ChainEntry,
    ScoreRow,
    format_cache_note,
    score_files,
)
from fetalview.evaluation.cohort import (
    format_coverage_warning,
    select_primary_metric,
    summarise_rows,
)
from fetalview.evaluation.cohort_export import TABLE_FORMATS, CohortTable
from fetalview.evaluation.command import build_score_command
from fetalview.evaluation.comparison_table import list_available_metrics, select_publication_metrics
from fetalview.evaluation.external_results import ExternalResult
from fetalview.evaluation.metrics import METRICS, Metric, get_metric
from fetalview.evaluation.scoring_case import ScoringProtocol
from fetalview.formats.overwrite import OverwritePolicy
from fetalview.runtime.workers import WorkerPool
from fetalview.ui.compare.cohort_plots import CohortPlots
from fetalview.ui.compare.cohort_tables import populate_recording_table, populate_summary_table
from fetalview.ui.compare.controls import build_tool_button, populate_metric_box
from fetalview.ui.services.jobs import Job, JobProgressBar
from fetalview.ui.widgets import theme
from fetalview.ui.widgets.combo_box import ComboBox, populate_combo_box
from fetalview.ui.widgets.dialog import Dialog
from fetalview.ui.widgets.dialogs import ask_save_path
from fetalview.ui.widgets.layouts import STRETCH, hbox, vbox
from fetalview.ui.widgets.table import Table
from fetalview.ui.widgets.text import ElidedLabel, create_label, format_tooltip

_HINT = "Each recording is scored in full against its reference. Double-click one to open it."


@dataclass(frozen=True)
class _CohortRun:
    directory: Path
    chains: Mapping[str, Chain]
    by_lead: bool


class CohortView(Dialog):
    open_requested = Signal(object)
    _rows_received = Signal(object, object)

    def __init__(self, parent: QWidget) -> None:
        super().__init__(parent)
        self.setWindowTitle("Compare on a folder")
        self.resize(1200, 690)
        self.rows: list[ScoreRow] = []
        self._run: _CohortRun | None = None
        self._available_chains: dict[str, Chain] = {}
        self._external_results: dict[str, Chain] = {}
        self._files: list[Path] = []
        self._is_metric_selected = self._is_complete = False
        self.job = Job(self)
        self.directory_edit = QLineEdit(placeholderText="A folder of recordings")
        self.chain_list = QListWidget()
        self.by_lead_box = QCheckBox("Also single leads")
        self.by_lead_box.setToolTip(
            format_tooltip(
                "Run every chain again on each abdominal lead, and plot the means by lead."
            )
        )
        self.metric_box = ComboBox(min_characters=14)
        self.run_button = build_tool_button(
            "Run", "Results from earlier runs are reused.", self._start_scoring
        )
        self.copy_button = build_tool_button(
            "Copy the command", "A command line that reproduces these metrics.", self.copy_command
        )
        self.baseline_box = ComboBox(min_characters=14)
        self.baseline_box.setToolTip(format_tooltip("Baseline chain of the paired differences."))
        self.export_button = build_tool_button(
            "Export…", "The means as CSV, Markdown or LaTeX.", self.export_table
        )
        self.result_button = build_tool_button(
            "Add a folder of results…",
            "Another program's beats or signals, in files named like the recordings.",
            self.add_result,
        )
        self.status_label = ElidedLabel(_HINT, muted=True)
        self.recording_table, self.summary_table, self.plots = Table(), Table(), CohortPlots()
        self._build_layout()
        self.directory_edit.returnPressed.connect(self.run_button.click)
        self.metric_box.activated.connect(self._on_metric_selected)
        self.baseline_box.activated.connect(self._update_view)
        self.recording_table.cellDoubleClicked.connect(self._open_recording)
        self._rows_received.connect(self._on_rows_received, Qt.ConnectionType.QueuedConnection)
        self.job.busy_changed.connect(self._update_view)
        theme.get_theme_state().changed.connect(self._update_view)
        if application := QCoreApplication.instance():
            application.aboutToQuit.connect(self.job.stop)
        self._update_view()

    def populate_chains(self, user_chains: Mapping[str, Chain], recording: Recording) -> None:
        """List `user_chains` first and checked, then the compatible built-in chains."""
        checked_names = {*user_chains, *self._get_checked_names()}
        compatible_chains = (
            c
            for c in map(load_chain, list_built_in_chains())
            if not c.find_missing_roles(recording.roles)
        )
        available_chains = {**user_chains, **self._external_results}
        for chain in compatible_chains:
            if chain not in user_chains.values():
                available_chains[chain.name + " (built in)" * (chain.name in available_chains)] = (
                    chain
                )
        self._list_chains(available_chains, checked_names)
        if recording.path and not self.directory_edit.text():
            self.directory_edit.setText(str(recording.path.absolute().parent))

    def add_result(self) -> None:
        if directory := QFileDialog.getExistingDirectory(
            self, "A folder of another program's results"
        ):
            name = Path(directory).name or "result"
            name += " (result)" * (
                name in self._available_chains and name not in self._external_results
            )
            self._external_results[name] = ExternalResult.from_path(name, Path(directory))
            self._list_chains(
                self._available_chains | self._external_results, {name, *self._get_checked_names()}
            )
            self.chain_list.scrollToBottom()

    def copy_command(self) -> None:
        if run := self._run:
            lines = [self._build_command(run)]
            lines += [f"{lines[0]} --by-lead"] * run.by_lead
            QGuiApplication.clipboard().setText("\n".join(lines))
            self.status_label.setText(f"Copied: {lines[0]}")

    def export_table(self) -> None:
        filters = ";;".join(f"{name} (*{suffix})" for suffix, name in TABLE_FORMATS.items())
        if self._run and (path := ask_save_path(self, "Export the table", "scores", filters)):
            rows = [row for row in self.rows if not row.lead]
            selected_metric = get_metric(self.metric_box.currentData())
            metrics = list(
                dict.fromkeys(
                    [selected_metric, *select_publication_metrics(row.values for row in rows)]
                )
            )
            baseline_name, command = (
                self.baseline_box.currentData(),
                self._build_command(self._run, metrics),
            )
            policy = OverwritePolicy("score", True, [Path(row.file) for row in self.rows])
            CohortTable(
                summarise_rows(rows), metrics, baseline_name, BatchSettings(), command
            ).write(path, policy)
            self.status_label.setText(f"Saved {path}")

    def _build_command(self, run: _CohortRun, metrics: Sequence[Metric] = ()) -> str:
        has_reference = any({"f1", "snr_db", "qrs_snr_db"} & set(row.values) for row in self.rows)
        names = [metric.name for metric in metrics] or [self.metric_box.currentData()]
        extra_arguments = [argument for name in names for argument in ("--metric", name)]
        # The command uses its first chain as the baseline and lists external results last.
        baseline_name = self.baseline_box.currentData()
        extra_arguments += ["--against", baseline_name] * isinstance(
            run.chains[baseline_name], ExternalResult
        )
        chains = {baseline_name: run.chains[baseline_name], **run.chains}
        return build_score_command(
            [run.directory],
            chains,
            ScoringProtocol(reference=None if has_reference else NO_REFERENCE),
            *extra_arguments,
        )

    @override
    def hideEvent(self, event: QHideEvent) -> None:
        if not event.spontaneous():
            self.job.cancel()
        super().hideEvent(event)

    def _build_layout(self) -> None:
        top_bar = hbox(
            create_label("Folder", muted=True),
            (self.directory_edit, 1),
            build_tool_button("Choose…", "Choose the folder", self._prompt_directory),
            self.by_lead_box,
            self.run_button,
        )
        result_bar = hbox(
            create_label("Metric", muted=True),
            self.metric_box,
            create_label("Baseline", muted=True),
            self.baseline_box,
            STRETCH,
            self.export_button,
            self.copy_button,
        )
        result_splitter = QSplitter(Qt.Orientation.Vertical)
        for widget in (self.recording_table, self.summary_table, self.plots):
            result_splitter.addWidget(widget)
        result_splitter.setSizes([220, 150, 230])
        self.recording_table.horizontalHeader().setStretchLastSection(True)
        body = QSplitter(Qt.Orientation.Horizontal)
        chain_panel = QWidget()
        vbox(
            create_label("Chains", muted=True),
            (self.chain_list, 1),
            self.result_button,
            parent=chain_panel,
            margins=0,
        )
        body.addWidget(chain_panel)
        body.addWidget(result_splitter)
        body.setStretchFactor(1, 1)
        body.setSizes([220, 1000])
        bottom_bar = hbox((self.status_label, 2), (JobProgressBar(self.job), 1))
        vbox(top_bar, result_bar, (body, 1), bottom_bar, parent=self)

    def _list_chains(self, available_chains: dict[str, Chain], checked_names: set[str]) -> None:
        self._available_chains = available_chains
        self.chain_list.clear()
        for name, chain in available_chains.items():
            item = QListWidgetItem(name, self.chain_list)
            item.setToolTip(format_tooltip(f"{name}\n{chain.description}"))
            item.setCheckState(
                Qt.CheckState.Checked if name in checked_names else Qt.CheckState.Unchecked
            )

    def _get_checked_names(self) -> list[str]:
        items = map(self.chain_list.item, range(self.chain_list.count()))
        return [item.text() for item in items if item.checkState() == Qt.CheckState.Checked]

    def _prompt_directory(self) -> None:
        if directory := QFileDialog.getExistingDirectory(
            self, "A folder", self.directory_edit.text()
        ):
            self.directory_edit.setText(directory)

    def _start_scoring(self) -> None:
        directory = Path(self.directory_edit.text().strip()).expanduser()
        if not self.directory_edit.text().strip() or not directory.is_dir():
            raise FetalviewError(f"{self.directory_edit.text()!r} is not a folder; choose one")
        if not self._get_checked_names():
            raise FetalviewError("no chain is ticked; tick one or more in the list")
        chains = {
            name: self._available_chains[name].reload_steps() for name in self._get_checked_names()
        }
        run = _CohortRun(directory, chains, self.by_lead_box.isChecked())
        populate_combo_box(self.baseline_box, list(chains))
        self._run, self.rows, self._is_complete = run, [], False

        def score_batches(progress: Progress) -> None:
            paths, rows = find_input_recordings(directory), list[ScoreRow]()
            entries = [ChainEntry(name, chain) for name, chain in run.chains.items()]
            batches = [
                BatchSettings(strict=False),
                *[BatchSettings(by_lead=True, strict=False)] * run.by_lead,
            ]
            with WorkerPool(0) as workers:
                for index, batch in enumerate(batches):
                    batch_progress = split_progress(progress, index, len(batches))
                    on_rows = partial(self._emit_rows, run, tuple(rows))
                    rows += score_files(paths, batch, workers, entries, batch_progress, on_rows)

        self.job.start(score_batches, self._on_finished)

    def _on_finished(self, _: None) -> None:
        self._is_complete = True
        self._update_view()

    def _emit_rows(
        self, run: _CohortRun, previous_rows: tuple[ScoreRow, ...], rows: list[ScoreRow]
    ) -> None:
        with suppress(RuntimeError):  # The window was deleted.
            self._rows_received.emit(run, [*previous_rows, *rows])

    def _on_rows_received(self, run: _CohortRun, rows: list[ScoreRow]) -> None:
        if run is self._run:
            self.rows = rows
            self._update_view()

    def _on_metric_selected(self) -> None:
        self._is_metric_selected = True
        self._update_view()

    def _update_view(self) -> None:
        metric_values = [row.values for row in self.rows]
        selected_metric = None if self._is_metric_selected else select_primary_metric(metric_values)
        if not self.metric_box.view().isVisible():
            populate_metric_box(
                self.metric_box,
                list_available_metrics(metric_values) or [METRICS["f1"]],
                selected_metric,
            )
        metric = get_metric(self.metric_box.currentData())
        chains = list(self._run.chains) if self._run else []
        self._files = populate_recording_table(self.recording_table, self.rows, chains, metric)
        # Means over only the recordings that finish first would be biased.
        completed_rows = self.rows if self._is_complete else []
        all_lead_summaries = summarise_rows(row for row in completed_rows if not row.lead)
        populate_summary_table(
            self.summary_table, all_lead_summaries, metric, self.baseline_box.currentData()
        )
        self.plots.show_summaries(
            all_lead_summaries, summarise_rows(row for row in completed_rows if row.lead), metric
        )
        self.run_button.setEnabled(not self.job.is_busy)
        self.copy_button.setEnabled(bool(self.rows))
        self.export_button.setEnabled(bool(all_lead_summaries))
        failure_count = len({row.file for row in self.rows if row.failure})
        recording_count = len({row.file for row in self.rows})
        count_text = (
            f"{recording_count} recording{'s' * (recording_count > 1)}"
            + f", {failure_count} with failures" * bool(failure_count)
        )
        cache_text = (
            format_cache_note(self.rows)
            and f"{format_cache_note(self.rows)} They are shown in grey."
        )
        hint = " ".join(
            filter(None, (format_coverage_warning(all_lead_summaries), cache_text, _HINT))
        )
        if failed_row := next((row for row in self.rows if row.failure), None):
            assert failed_row.failure
            hint = failed_row.failure.message.replace(failed_row.file, Path(failed_row.file).name)
        is_stopped = self._run is not None and not (self._is_complete or self.job.is_busy)
        self.status_label.setText(
            f"{count_text}. " * bool(recording_count)
            + ("Stopped. Click Run to resume." if is_stopped else hint)
        )

    def _open_recording(self, row: int) -> None:
        self.open_requested.emit(self._files[self.recording_table.get_source_row(row)])
