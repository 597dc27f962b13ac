"""The Compare tab: metrics of the current chain and the candidates against the reference."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, override

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QMenu, QSplitter, QToolButton

from fetalview.chains.result import Result
from fetalview.core import Progress, Stretch
from fetalview.evaluation.cohort import select_primary_metric
from fetalview.evaluation.comparison_table import list_available_metrics, select_main_metrics
from fetalview.evaluation.evaluation import Evaluation, evaluate_result
from fetalview.evaluation.external_results import ExternalResult
from fetalview.evaluation.ground_truth import GroundTruth
from fetalview.evaluation.variants import get_separation_warning, has_external_step
from fetalview.session.tuning import Candidate
from fetalview.ui.compare.candidate_table import CURRENT_CHAIN, CandidateTable
from fetalview.ui.compare.comparison import Comparison
from fetalview.ui.compare.controls import (
    build_tool_button,
    format_range,
    wrap_with_error_dialog,
)
from fetalview.ui.compare.reference_bar import ReferenceBar
from fetalview.ui.compare.tiles import ERROR_KIND_BY_METRIC, Tiles
from fetalview.ui.services.jobs import Job
from fetalview.ui.widgets import theme
from fetalview.ui.widgets.layouts import STRETCH, hbox, vbox
from fetalview.ui.widgets.tab import Tab
from fetalview.ui.widgets.text import ElidedLabel, set_text_colour

if TYPE_CHECKING:
    from fetalview.ui.compare.agreement_plot import AgreementPlot


@dataclass(frozen=True)
class _ScoreSnapshot:
    """Evaluations by name, with the results, ground truth and scope that produced them."""

    ground_truth: GroundTruth | None
    scope: Stretch | None
    results: dict[str, Result]
    evaluations: dict[str, Evaluation]
    is_preview: bool = False


class CompareTab(Tab):
    def __init__(self, comparison: Comparison) -> None:
        super().__init__()
        self._comparison = comparison
        self._context, self._scoring = comparison.context, comparison.scoring
        self._candidates = comparison.candidates
        self._snapshot = _ScoreSnapshot(None, None, {}, {})
        self._job = Job(self, finish_running=True)
        self._shows_all_metrics = False
        self.reference_bar = ReferenceBar(self._context)
        self.status_label = ElidedLabel()
        self.tiles = Tiles()
        self.table = CandidateTable(comparison)
        self.plot: AgreementPlot | None = None
        self.pin_button = build_tool_button(
            "Pin", "Pin this chain for comparison (K)", comparison.pin_chain
        )
        self.try_button = build_tool_button(
            "Try all", "Run every compatible chain", self._toggle_try_all
        )
        self._build_layout()
        self.tiles.count_clicked.connect(
            lambda name, direction: comparison.error_layer.go_to_error(
                ERROR_KIND_BY_METRIC[name], direction, CURRENT_CHAIN
            )
        )
        self.table.candidate_selected.connect(self._show_agreement)
        self._context.frame.theme_changed.connect(self._update_view)
        self._context.traces.clock_changed.connect(self._update_view)
        self.invalidate_on(self._scoring.reference_changed, self._scoring.scope_changed)
        self.invalidate_on(
            self._candidates.changed,
            self._context.tuning.chain_changed,
        )

    @property
    def evaluations(self) -> dict[str, Evaluation]:
        """Evaluations by candidate name; the current chain's key is the empty string."""
        result, chain = self._snapshot.results.get(CURRENT_CHAIN), self._context.tuning.chain
        if result and chain and result.chain.name != chain.name:
            # Until a newly selected chain has run, do not show the previous chain's metrics under
            # its name.
            return {
                name: e for name, e in self._snapshot.evaluations.items() if name != CURRENT_CHAIN
            }
        return self._snapshot.evaluations

    @override
    def refresh(self) -> None:
        self._candidates.request_runs()
        run, get_run = self._context.results.current_run, self._context.results.get_full_run
        full_ground_truth, scope = (
            self._scoring.resolved_reference.ground_truth,
            self._scoring.scope,
        )
        if full_ground_truth is None or self._context.results.is_stale:
            self._update_view()
            return
        runs = {name: get_run(c.chain) for name, c in self._candidates.by_name.items()} | {
            CURRENT_CHAIN: run
        }
        results = {name: entry.result for name, entry in runs.items() if entry.result}
        previous_snapshot, recording = self._snapshot, self._context.recording
        evaluation_cache = {}
        if (previous_snapshot.ground_truth, previous_snapshot.scope) == (full_ground_truth, scope):
            evaluation_cache = {
                previous_snapshot.results[name]: entry
                for name, entry in previous_snapshot.evaluations.items()
            }
        ground_truth, is_preview = replace(full_ground_truth, scope=scope), run.is_preview

        def evaluate_results(progress: Progress) -> _ScoreSnapshot:
            for result in results.values():
                progress(0.0)
                evaluation_cache[result] = evaluation_cache.get(result) or evaluate_result(
                    result, recording, ground_truth
                )
            evaluations = {name: evaluation_cache[result] for name, result in results.items()}
            return _ScoreSnapshot(full_ground_truth, scope, results, evaluations, is_preview)

        self._job.start(evaluate_results, self._on_scored)

    def _build_layout(self) -> None:
        more_button = build_tool_button("More", "Metrics, tolerance, exclusions and export")
        more_button.setPopupMode(QToolButton.ToolButtonPopupMode.InstantPopup)
        self.menu = QMenu(more_button)
        self.menu.aboutToShow.connect(self._populate_menu)
        more_button.setMenu(self.menu)
        cohort_button = build_tool_button(
            "Score a folder…", "Compare chains on a folder", self._comparison.open_cohort
        )
        top_bar = hbox(
            self.reference_bar,
            STRETCH,
            self.pin_button,
            self.try_button,
            cohort_button,
            more_button,
            spacing=4,
        )
        self._splitter = QSplitter(Qt.Orientation.Horizontal)
        self._splitter.addWidget(self.table)
        self._splitter.setStretchFactor(0, 1)
        self._splitter.setCollapsible(0, False)
        body = hbox(self.tiles, (self._splitter, 1), spacing=2)
        vbox(top_bar, (body, 1), self.status_label, parent=self, margins=(4, 3, 4, 0), spacing=2)

    def _populate_menu(self) -> None:
        menu = self.menu
        menu.clear()
        all_metrics_action = menu.addAction("Show all metrics", self._toggle_all_metrics)
        all_metrics_action.setCheckable(True)
        all_metrics_action.setChecked(self._shows_all_metrics)
        self.reference_bar.populate_menu(menu)
        menu.addSeparator()
        menu.addAction(
            "Add another program's result…",
            wrap_with_error_dialog(self, self._comparison.add_result),
        )
        unpinned_candidates = [
            candidate for candidate in self._context.tuning.candidates if not candidate.pinned
        ]
        clear_action = menu.addAction(
            "Remove unpinned chains",
            lambda: self._candidates.remove(*unpinned_candidates),
        )
        clear_action.setEnabled(bool(unpinned_candidates))
        menu.addSeparator()
        menu.addAction(
            "Copy the command", wrap_with_error_dialog(self, self._comparison.copy_command)
        )
        menu.addAction("Export the table as CSV…", self.table.prompt_export)

    def _toggle_all_metrics(self) -> None:
        self._shows_all_metrics = not self._shows_all_metrics
        self._update_view()

    @property
    def _pending_unpinned(self) -> list[Candidate]:
        return [
            candidate for candidate in self._candidates.pending_candidates if not candidate.pinned
        ]

    @property
    def _is_stale(self) -> bool:
        return (
            self._snapshot.results.get(CURRENT_CHAIN)
            is not self._context.results.current_run.result
        )

    def _toggle_try_all(self) -> None:
        if self._pending_unpinned:
            self._candidates.remove(*self._pending_unpinned)
        else:
            self._candidates.add_built_in_chains()

    def _on_scored(self, snapshot: _ScoreSnapshot) -> None:
        self._snapshot = snapshot
        self._update_view()

    def _update_view(self) -> None:
        evaluations, is_preview, baseline = (
            self.evaluations,
            self._snapshot.is_preview,
            self._candidates.baseline,
        )
        metric_values = [evaluation.values for evaluation in evaluations.values()]
        metrics = select_main_metrics(metric_values)
        if self._shows_all_metrics:
            metrics = list(dict.fromkeys((*metrics, *list_available_metrics(metric_values))))
        elif len(metric_values) > 1:
            # The tiles display the maternal rate, and it discriminates least between candidates.
            metrics = [metric for metric in metrics if metric.name != "maternal_bpm"]
        self.table.show_rows(
            metrics, evaluations, "outdated" if self._is_stale else "preview" * is_preview
        )
        current_values = evaluations.get(CURRENT_CHAIN, Evaluation({})).values
        baseline_evaluation = (
            evaluations.get(baseline.name) if baseline and not is_preview else None
        )
        primary_metric = select_primary_metric([current_values])
        is_provisional = is_preview or self._is_stale
        self.tiles.show_metrics(
            current_values,
            baseline_evaluation.values if baseline_evaluation else {},
            primary_metric,
            is_provisional,
        )
        self.try_button.setText(
            f"Stop ({len(self._pending_unpinned)} left)" if self._pending_unpinned else "Try all"
        )
        self.pin_button.setEnabled(self._context.tuning.chain is not None)
        self._show_status()
        self._show_agreement()

    def _show_status(self) -> None:
        snapshot, run, current_evaluation = (
            self._snapshot,
            self._context.results.current_run,
            self.evaluations.get(CURRENT_CHAIN),
        )
        warnings = (
            [self._scoring.resolved_reference.problem]
            if self._scoring.resolved_reference.problem
            else []
        )
        details = []
        if self._context.tuning.chain is None:
            details.append("Choose a chain to see its metrics")
        elif run.failure:
            warnings.append(f"No metrics: {run.failure}")
        elif current_evaluation is None:
            details.append("Processing…")
        elif self._is_stale:
            warnings.append("Metrics are outdated")
        elif snapshot.is_preview:
            interval = snapshot.results[CURRENT_CHAIN].interval
            warnings.append(f"Preview of {format_range(self._context, interval)} only")
        warnings += current_evaluation.notes if current_evaluation else ()
        chain = self._context.tuning.chain
        if chain and has_external_step(chain) and get_separation_warning(chain):
            warnings.append(f"The step {get_separation_warning(chain)}")
        for name, candidate in self._candidates.by_name.items():
            failure = self._context.results.get_full_run(candidate.chain).failure
            if failure and isinstance(candidate.chain, ExternalResult):
                warnings.append(f"No metrics for {name}: {failure.reason}")
        if snapshot.ground_truth is not None:
            ground_truth = replace(snapshot.ground_truth, scope=snapshot.scope)
            if ground_truth.scope or ground_truth.exclude:
                details.append(ground_truth.format_scope(partial(format_range, self._context)))
            if reference := ground_truth.reference:
                score = current_evaluation.score if current_evaluation else None
                reference_count = score.tp + score.fn if score else len(reference.beats)
                details.append(
                    f"{reference_count:,} reference beats, ±{1000 * ground_truth.tolerance_s:g} ms"
                )
                details.append(
                    reference.description.removeprefix(reference.beats.source).strip(" ()")
                )
            if ground_truth.truth:
                details.append(ground_truth.truth_text)
            elif current_evaluation and not ground_truth.reference:
                details.append("No reference: reference-free metrics only")
        status_parts = (part[0].upper() + part[1:] for part in (*warnings, *details) if part)
        self.status_label.setText("  ·  ".join(status_parts))
        set_text_colour(
            self.status_label, theme.get_theme().warning if warnings else theme.get_theme().muted
        )

    def _show_agreement(self) -> None:
        name, ground_truth = self.table.selected_name, self._snapshot.ground_truth
        evaluation = self.evaluations.get(name)
        has_rates = any(
            candidate_evaluation.score for candidate_evaluation in self.evaluations.values()
        )
        # Importing pyqtgraph is slow, and crashes Qt in a worker thread, so show the preview first.
        if has_rates and self.plot is None and not self._snapshot.is_preview:
            from fetalview.ui.compare.agreement_plot import AgreementPlot

            self.plot = AgreementPlot()
            self._splitter.addWidget(self.plot)
            self._splitter.setSizes([max(self._splitter.width() - 262, 1), 262])
        if self.plot is None:
            return
        self.plot.setVisible(has_rates)
        heart = ground_truth.reference.heart if ground_truth and ground_truth.reference else None
        candidate = self._candidates.by_name.get(name)
        colour = (
            theme.get_theme().get_series_colour(candidate.colour_index)
            if candidate
            else theme.get_theme().get_heart_colour(heart)
        )
        self.plot.show_agreement(evaluation.rate_agreement if evaluation else None, colour)
        if evaluation is None:
            self.plot.set_message("Processing…")
