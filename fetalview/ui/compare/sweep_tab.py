"""The Sweep tab: a metric as a function of parameters, on one recording or a directory."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import override

from PySide6.QtCore import Qt
from PySide6.QtWidgets import (
    QFileDialog,
    QFrame,
    QMenu,
    QPlainTextEdit,
    QToolButton,
    QWidget,
)

from fetalview.batch.destinations import find_input_recordings
from fetalview.chains.chain import Chain
from fetalview.core import FetalviewError, Progress, Role, Stretch
from fetalview.evaluation.batch import (
    BatchSettings,
    format_cache_note,
    score_files,
    score_open_recording,
)
from fetalview.evaluation.cohort import select_primary_metric
from fetalview.evaluation.command import build_sweep_command
from fetalview.evaluation.comparison_table import list_available_metrics
from fetalview.evaluation.metrics import METRICS, Metric, ReferenceKind, get_metric
from fetalview.evaluation.optimisation import Optimum, optimise_chain, split_files, split_recording
from fetalview.evaluation.scoring_case import ScoringCase, ScoringProtocol, open_scoring_case
from fetalview.evaluation.sweep import Sweep, SweepAxis, apply_point, format_setting, run_sweep
from fetalview.runtime.workers import WorkerPool
from fetalview.ui.compare.axis_row import AxisRow
from fetalview.ui.compare.comparison import Comparison
from fetalview.ui.compare.controls import (
    build_tool_button,
    format_range,
    populate_metric_box,
    wrap_with_error_dialog,
)
from fetalview.ui.compare.sweep_plot import Point, SweepPlot
from fetalview.ui.services.jobs import Job, JobProgressBar
from fetalview.ui.widgets.combo_box import ComboBox, populate_combo_box
from fetalview.ui.widgets.layouts import STRETCH, hbox, vbox
from fetalview.ui.widgets.tab import Tab
from fetalview.ui.widgets.table import Table
from fetalview.ui.widgets.text import create_label, format_tooltip

_CURRENT_RECORDING, _PROMPT_DIRECTORY = "", "\0ask"
_PLACEHOLDER = (
    "Choose a parameter and a metric, then click Sweep. Click a point to apply its value."
)


@dataclass(frozen=True)
class _SweepRequest:
    """Sweep inputs, retained with the outcome so that a copied command reproduces it."""

    chain: Chain
    axes: tuple[SweepAxis, ...]
    metric: str | None
    is_search: bool
    scoring_case: ScoringCase
    directory: Path | None

    @property
    def protocol(self) -> ScoringProtocol:
        """Scoring protocol. With `directory`, only the tolerance applies."""
        case_protocol = self.scoring_case.protocol
        return (
            ScoringProtocol(tolerance_s=case_protocol.tolerance_s)
            if self.directory
            else case_protocol
        )

    def run(self, progress: Progress) -> Sweep | Optimum:
        paths = find_input_recordings(self.directory) if self.directory else []
        batch = BatchSettings(self.protocol, strict=False)
        with WorkerPool(0) as workers:
            if not self.is_search:
                file_scorer = partial(score_files, paths, batch, workers)
                scorer = file_scorer if paths else partial(score_open_recording, self.scoring_case)
                return run_sweep(self.chain, self.axes, scorer, progress)
            if len(paths) > 1:
                split = split_files(paths, batch, workers)
            else:
                scoring_case = (
                    open_scoring_case(paths[0], self.protocol) if paths else self.scoring_case
                )
                split = split_recording(scoring_case, self.metric)
            return optimise_chain(self.chain, self.axes, split, self.metric, progress=progress)


class SweepTab(Tab):
    def __init__(self, comparison: Comparison) -> None:
        super().__init__()
        self._comparison, self._context = comparison, comparison.context
        self.outcome: Sweep | Optimum | None = None
        self._request: _SweepRequest | None = None
        self._is_metric_selected = False
        self._selected_step_id: str | None = None
        self.job = Job(self)
        self.axis_rows = [AxisRow("Vary", False), AxisRow("and", True), AxisRow("and", True)]
        self.metric_box, self.dataset_box = (
            ComboBox(min_characters=10),
            ComboBox(min_characters=10),
        )
        self.plot = SweepPlot()
        self.plot.set_message(_PLACEHOLDER)
        self.summary_view = QPlainTextEdit(readOnly=True)
        self.sweep_button = build_tool_button(
            "Sweep", "Run every value", partial(self._start_sweep, False)
        )
        self.search_button = build_tool_button(
            "Optimise",
            "Search the ranges on two thirds of the data, and test the result on the rest",
            partial(self._start_sweep, True),
        )
        self.apply_button = build_tool_button(
            "Apply best", "Apply the best values to the chain", self._apply_best
        )
        self._build_layout()
        self.set_directory(_CURRENT_RECORDING)
        self.dataset_box.setToolTip(
            format_tooltip("This recording uses the Compare tab's reference and scope.")
        )
        self.dataset_box.activated.connect(self._on_dataset_selected)
        self.metric_box.activated.connect(self._on_metric_selected)
        self.plot.point_selected.connect(
            lambda point: wrap_with_error_dialog(self, partial(self._apply_point, point))()
        )
        for row in self.axis_rows:
            row.changed.connect(self._update_buttons)
        self.job.busy_changed.connect(self._update_buttons)
        self._context.frame.theme_changed.connect(self._show_outcome)
        self._context.traces.clock_changed.connect(self._show_outcome)
        self.invalidate_on(
            self._context.tuning.chain_changed,
            comparison.scoring.reference_changed,
            self._context.results.changed,
        )
        self.refresh()

    @override
    def refresh(self) -> None:
        chain = self._context.tuning.chain
        for row in self.axis_rows:
            row.populate_targets(chain)
        if self._selected_step_id != self._context.live_chain.selected_step:
            self._selected_step_id = self._context.live_chain.selected_step
            self.axis_rows[0].select_step(self._selected_step_id or "")
        moved_target, self._comparison.moved_target = self._comparison.moved_target, ""
        # A click on the plot moves a parameter that already has a row.
        if moved_target not in (row.target_box.currentData() for row in self.axis_rows):
            self.axis_rows[0].select_target(moved_target)
        if self.outcome is None:
            self._populate_metrics()
        self._update_buttons()
        self._mark_current()

    def copy_command(self) -> None:
        request = self._request or self._build_request(is_search=False)
        path = request.directory or self._comparison.prepare_command_path()
        metric = (
            self.outcome.metric if isinstance(self.outcome, Optimum) else self._selected_metric.name
        )
        extra_arguments = ["--optimise"] * request.is_search
        self._comparison.copy_to_clipboard(
            build_sweep_command(
                [path], request.chain, request.axes, metric, request.protocol, *extra_arguments
            )
        )

    def build_table(self) -> Table:
        """Return a table of every metric at every point."""
        outcome, table = self.outcome, Table()
        rows: list[list[object]] = []
        if isinstance(outcome, Sweep):
            metrics = list_available_metrics(row.values for row in outcome.rows)
            grids = [outcome.compute_grid(metric.name).ravel().tolist() for metric in metrics]
            rows = [
                [*point, *values] for point, *values in zip(outcome.points, *grids, strict=True)
            ]
        elif outcome is not None:
            metrics, rows = [get_metric(outcome.metric)], [[*p, v] for p, v in outcome.trials]
        if outcome is not None:
            table.set_columns([*(a.target for a in outcome.axes), *(m.heading for m in metrics)])
        table.set_rows(rows)
        return table

    @property
    def _selected_metric(self) -> Metric:
        return get_metric(self.metric_box.currentData() or "f1")

    def _build_layout(self) -> None:
        metric_label = create_label("Metric", muted=True)
        metric_label.setFixedWidth(metric_label.fontMetrics().horizontalAdvance("Metric") + 2)
        metric_row = hbox(
            metric_label,
            (self.metric_box, 1),
            create_label("on", muted=True),
            (self.dataset_box, 1),
        )
        self.more_button = build_tool_button("More", "Copy the command, or export the metrics")
        self.more_button.setPopupMode(QToolButton.ToolButtonPopupMode.InstantPopup)
        menu = QMenu(self.more_button)
        menu.addAction("Copy the command", wrap_with_error_dialog(self, self.copy_command))
        menu.addAction("Export as CSV…", lambda: self.build_table().prompt_export())
        self.more_button.setMenu(menu)
        buttons = hbox(
            self.sweep_button, self.search_button, self.apply_button, self.more_button, STRETCH
        )
        controls, summary_panel = QWidget(), QWidget()
        controls.setMaximumWidth(540)
        summary_panel.setMaximumWidth(310)
        vbox(metric_row, *self.axis_rows, STRETCH, parent=controls, margins=0, spacing=4)
        self.summary_view.setFrameShape(QFrame.Shape.NoFrame)
        self.summary_view.setMinimumHeight(30)
        self.summary_view.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.summary_view.viewport().setAutoFillBackground(False)
        self.summary_view.document().setDocumentMargin(1)
        vbox(
            buttons,
            JobProgressBar(self.job),
            (self.summary_view, 1),
            parent=summary_panel,
            margins=0,
            spacing=4,
        )
        hbox(
            (controls, 6),
            (summary_panel, 3),
            (self.plot, 6),
            parent=self,
            margins=(8, 4, 4, 3),
            spacing=8,
        )

    def _populate_metrics(self) -> None:
        """List the metrics that the reference supports, plus any that the last sweep produced."""
        ground_truth, result = (
            self._comparison.scoring.resolved_reference.ground_truth,
            self._context.results.current_run.result,
        )
        has_directory = bool(self.dataset_box.currentData())
        is_available = {
            ReferenceKind.NONE: True,
            ReferenceKind.BEATS: has_directory or bool(ground_truth and ground_truth.reference),
            ReferenceKind.TRUTH: has_directory or bool(ground_truth and ground_truth.truth),
        }
        metric_values = [row.values for row in self.outcome.rows] if self.outcome else []
        metrics = [metric for metric in METRICS.values() if is_available[metric.reference_kind]]
        metrics += list_available_metrics([*metric_values, result.figures if result else {}])
        has_eeg = Role.EEG in self._context.recording.roles
        preferred_metrics = ("snr_db", "qrs_excess_db") if has_eeg else ("f1", "beat_energy_db")
        default_metric = next(name for name in preferred_metrics if METRICS[name] in metrics)
        selected_metric = (
            None
            if self._is_metric_selected
            else select_primary_metric(metric_values)
            if metric_values
            else default_metric
        )
        populate_metric_box(self.metric_box, list(dict.fromkeys(metrics)), selected_metric)

    def _on_metric_selected(self) -> None:
        self._is_metric_selected = True
        self._show_outcome()

    def _on_dataset_selected(self) -> None:
        if self.dataset_box.currentData() == _PROMPT_DIRECTORY:
            self.set_directory(QFileDialog.getExistingDirectory(self, "A folder of recordings"))
        self._populate_metrics()

    def set_directory(self, directory: str) -> None:
        directory_items = {directory: Path(directory).name} if directory else {}
        populate_combo_box(
            self.dataset_box,
            {
                _CURRENT_RECORDING: "This recording",
                **directory_items,
                _PROMPT_DIRECTORY: "A folder…",
            },
            directory,
        )

    def _build_request(self, is_search: bool) -> _SweepRequest:
        chain, directory = self._context.tuning.chain, self.dataset_box.currentData()
        if chain is None:
            raise FetalviewError("there is no chain to tune; choose one in the chain panel")
        for row in self.axis_rows:
            row.populate_targets(chain)
        return _SweepRequest(
            chain,
            tuple(axis for row in self.axis_rows if (axis := row.build_axis())),
            self._selected_metric.name,
            is_search,
            self._comparison.scoring.build_scoring_case(),
            Path(directory) if directory else None,
        )

    def _start_sweep(self, is_search: bool) -> None:
        request = self._build_request(is_search)
        self.job.start(request.run, partial(self._on_finished, request))

    def _on_finished(self, request: _SweepRequest, outcome: Sweep | Optimum) -> None:
        self._request, self.outcome, self._is_metric_selected = request, outcome, True
        self._populate_metrics()
        self._show_outcome()

    def _update_buttons(self) -> None:
        axis_count = sum(bool(row.target_box.currentData()) for row in self.axis_rows)
        self.axis_rows[2].setVisible(
            axis_count > 1 or bool(self.axis_rows[2].target_box.currentData())
        )
        self.sweep_button.setEnabled(0 < axis_count <= 2 and not self.job.is_busy)
        self.search_button.setEnabled(axis_count > 0 and not self.job.is_busy)
        self.apply_button.setEnabled(self._get_best_point() is not None)
        self.more_button.setEnabled(self.outcome is not None)

    def _show_outcome(self) -> None:
        outcome = self.outcome
        if outcome is None or self._request is None:
            return
        if isinstance(outcome, Sweep):
            self.plot.show_sweep(outcome, self._selected_metric)
        else:
            self.plot.show_search(outcome, get_metric(outcome.metric))
        lines = _format_summary(
            outcome, self._selected_metric, self._request, partial(format_range, self._context)
        )
        self.summary_view.setPlainText("\n".join(lines))
        self._update_buttons()
        self._mark_current()

    def _get_best_point(self) -> Point | None:
        if isinstance(self.outcome, Sweep):
            best_entry = self.outcome.find_best(self._selected_metric.name)
            return best_entry[0] if best_entry else None
        return self.outcome.point if self.outcome else None

    def _apply_best(self) -> None:
        if point := self._get_best_point():
            self._apply_point(point)

    def _apply_point(self, point: Point) -> None:
        """Apply `point`, retaining edits made since the sweep unless another chain was selected."""
        outcome, chain = self.outcome, self._context.tuning.chain
        if outcome is not None:
            base_chain = chain if chain and chain.name == outcome.chain.name else outcome.chain
            self._context.tuning.set_chain(apply_point(base_chain, outcome.axes, point))
            self._context.frame.show_status(
                f"Applied {_format_settings(outcome.chain, outcome.axes, point)}"
            )

    def _mark_current(self) -> None:
        outcome, chain, point = self.outcome, self._context.tuning.chain, None
        if outcome is None:
            return
        if chain is not None:
            with suppress(FetalviewError):
                values = tuple(
                    chain.get_parameter(a.target).check(chain.get(a.target)) for a in outcome.axes
                )
                point = (
                    values if apply_point(outcome.chain, outcome.axes, values) == chain else None
                )
        self.plot.mark_current(point)


def _format_settings(chain: Chain, axes: Sequence[SweepAxis], point: Point) -> str:
    parameters = (chain.get_parameter(axis.target) for axis in axes)
    return ", ".join(
        f"{parameter.caption} {format_setting(value)} {parameter.unit}".strip()
        for parameter, value in zip(parameters, point, strict=True)
    )


def _format_summary(
    outcome: Sweep | Optimum,
    metric: Metric,
    request: _SweepRequest,
    format_interval: Callable[[Stretch], str],
) -> list[str]:
    lines = []
    if isinstance(outcome, Optimum):
        metric = get_metric(outcome.metric)
        lines.append(f"★ {_format_settings(outcome.chain, outcome.axes, outcome.point)}")
        for title, metric_values in (
            ("Training", outcome.training_values),
            ("Held out", outcome.held_out_values),
        ):
            initial_text, optimised_text = (
                metric.format_value(value, is_mean=True) for value in metric_values
            )
            lines.append(
                f"{title}: {metric.display_name} {initial_text} → {optimised_text} {metric.unit}"
            )
        training_text, held_out_text = outcome.training_text, outcome.held_out_text
        if outcome.intervals and request.directory is None:
            training_text, held_out_text = map(format_interval, outcome.intervals)
        lines += [outcome.conclusion, f"Training: {training_text}; held out: {held_out_text}."]
    else:
        if best_entry := outcome.find_best(metric.name):
            value_text = metric.format_value(best_entry[1], is_mean=True)
            metric_text = f"{metric.display_name} {value_text} {metric.unit}".strip()
            lines.append(
                f"★ {metric_text} at {_format_settings(outcome.chain, outcome.axes, best_entry[0])}"
            )
            values = outcome.compute_grid(metric.name)
            if values.size > 1 and (values == best_entry[1]).all():
                lines.append("All values tie: try another metric.")
            if cross_validation := outcome.cross_validate(metric.name):
                lines.append(f"{cross_validation.format_summary(metric)}.")
        files = {row.file for row in outcome.rows if not row.failure}
        dataset_text = f"mean of {len(files)} recordings" if request.directory else ""
        scope_text = request.scoring_case.ground_truth.format_scope(format_interval)
        lines.append(f"{outcome.chain.name}, {dataset_text or scope_text}.")
    if request.directory is None:
        lines.append(f"Reference: {request.scoring_case.ground_truth.description}.")
    lines += filter(None, [format_cache_note(outcome.rows)])
    notes = dict.fromkeys(note for row in outcome.rows for note in row.notes)
    lines += (f"{note[0].upper()}{note[1:]}." for note in notes)
    failures = [
        row.failure.message.replace(f"{row.file}: ", f"{Path(row.file).name}: ")
        for row in outcome.rows
        if row.failure
    ]
    if failures:
        lines.append(f"{len(failures)} run{'s' * (len(failures) > 1)} failed:")
    return [*lines, *dict.fromkeys(failures)]
