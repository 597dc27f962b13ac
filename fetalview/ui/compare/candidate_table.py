"""Table with one row for the current chain and one for each candidate."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import override

from PySide6.QtCore import Qt, Signal
from PySide6.QtGui import QColor, QGuiApplication, QPainter, QPaintEvent
from PySide6.QtWidgets import QAbstractItemView, QInputDialog, QMenu

from fetalview.evaluation.evaluation import Evaluation
from fetalview.evaluation.external_results import ExternalResult
from fetalview.evaluation.metrics import Metric
from fetalview.session.lanes import Placement
from fetalview.session.run_results import Run
from fetalview.session.tuning import Candidate
from fetalview.ui.compare.comparison import Comparison
from fetalview.ui.compare.controls import wrap_with_error_dialog
from fetalview.ui.compare.tiles import ERROR_KIND_BY_METRIC, compute_metric_change
from fetalview.ui.widgets import theme
from fetalview.ui.widgets.table import Cell, Table

CURRENT_CHAIN = ""
_PLACEMENT_LABELS = {
    Placement.HIDDEN: "Hidden",
    Placement.LANE: "Separate",
    Placement.OVER: "Overlay",
}
_TILE_METRICS = (
    "correlation",
    "rmse_uv",
    "se",
    "ppv",
    "timing_ms",
    "fn",
    "fp",
    "fetal_bpm",
    "maternal_bpm",
)
_LEADING_COLUMNS = ("Chain", "Trace")
_TOOLTIPS = {
    "Chain": "● pinned, ○ not pinned. Double-click one to make it the current chain.",
    "Trace": "Click to show the output as a separate trace, overlay it or hide it.",
}


class CandidateTable(Table):
    candidate_selected = Signal()

    def __init__(self, comparison: Comparison) -> None:
        super().__init__()
        self._comparison, self._candidates = comparison, comparison.candidates
        self.names: list[str] = []
        self.selected_name = CURRENT_CHAIN
        self._metrics: Sequence[Metric] = ()
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.setFocusPolicy(Qt.FocusPolicy.TabFocus)
        self.setMinimumSize(200, 60)
        self.cellPressed.connect(self._select_row)
        self.currentCellChanged.connect(self._on_current_cell_changed)
        self.cellClicked.connect(self._on_cell_clicked)
        self.cellDoubleClicked.connect(self._on_cell_double_clicked)

    def show_rows(
        self, metrics: Sequence[Metric], evaluations: Mapping[str, Evaluation], state: str
    ) -> None:
        baseline, chain = self._candidates.baseline, self._comparison.context.tuning.chain
        # No differences for a preview, which covers less than the candidates do, or for a stale
        # result.
        baseline_evaluation = evaluations.get(baseline.name) if baseline and not state else None
        rows = {}
        if chain is not None:
            title = f"{chain.name} ({state or 'current'})"
            hint = f"Changes are relative to {baseline.name}." if baseline else ""
            metric_cells = _build_metric_cells(
                metrics, evaluations.get(CURRENT_CHAIN), baseline_evaluation
            )
            rows[CURRENT_CHAIN] = [Cell(title, tip=hint), Cell(""), *metric_cells]
        for name, candidate in self._candidates.by_name.items():
            rows[name] = [
                *_build_leading_cells(
                    candidate,
                    self._comparison.context.results.get_full_run(candidate.chain),
                    evaluations.get(name),
                )
            ]
            rows[name] += _build_metric_cells(metrics, evaluations.get(name), None)
        self.names, self._metrics = list(rows), metrics
        self.selected_name = self.selected_name if self.selected_name in rows else CURRENT_CHAIN
        tips = {metric.heading: metric.definition for metric in metrics}
        self.set_columns([*_LEADING_COLUMNS, *tips], _TOOLTIPS | tips)
        self.set_rows(rows.values())
        self.setColumnHidden(1, not self._candidates.by_name)
        self._fit_columns()
        self.clearSelection()
        if self.selected_name != CURRENT_CHAIN:
            self.selectRow(self.find_row(self.selected_name))

    def find_row(self, name: str) -> int:
        return [self.names[self.get_source_row(row)] for row in range(self.rowCount())].index(name)

    @override
    def populate_menu(self, menu: QMenu) -> None:
        candidates, comparison = self._candidates, self._comparison
        candidate = candidates.by_name.get(self.selected_name)
        actions = {"Pin": comparison.pin_chain, "Copy the command": comparison.copy_command}
        if candidate is not None:
            actions = {
                "Use as current chain": partial(
                    comparison.context.tuning.set_chain, candidate.chain
                ),
                "Use as baseline": partial(candidates.set_baseline, candidate.name),
                "Rename…" if candidate.pinned else "Pin": partial(
                    self._rename_or_pin_candidate, candidate
                ),
                "Remove": partial(candidates.remove, candidate),
                "Copy the command": partial(
                    comparison.copy_command, candidate.name, candidate.chain
                ),
            }
            if isinstance(candidate.chain, ExternalResult):
                del actions["Use as current chain"], actions["Pin"]
            trace_menu = menu.addMenu("Trace")
            for placement, text in _PLACEMENT_LABELS.items():
                action = trace_menu.addAction(
                    text, partial(self._set_placement, candidate, placement)
                )
                action.setCheckable(True)
                action.setChecked(placement is candidate.placement)
        for text, callback in actions.items():
            menu.addAction(text, wrap_with_error_dialog(self, callback))
        menu.addSeparator()
        super().populate_menu(menu)

    @override
    def paintEvent(self, event: QPaintEvent) -> None:
        super().paintEvent(event)
        if self.rowCount() == 1:
            with QPainter(self.viewport()) as painter:
                painter.setPen(QColor(theme.get_theme().muted))
                painter.drawText(
                    self.viewport().rect().adjusted(8, self.rowHeight(0), -8, 0),
                    Qt.AlignmentFlag.AlignCenter | Qt.TextFlag.TextWordWrap,
                    "Pin this chain, then move a slider or select another chain to compare.",
                )

    def _fit_columns(self) -> None:
        """Resize the columns to their contents, without Qt's padding for a sort indicator."""
        for column, heading in enumerate(self.columns):
            heading_width = self.fontMetrics().horizontalAdvance(heading) + 12
            self.setColumnWidth(
                column, min(max(heading_width, self.sizeHintForColumn(column) + 2), 220)
            )

    def _rename_or_pin_candidate(self, candidate: Candidate) -> None:
        if not candidate.pinned:
            self._candidates.pin_chain(candidate.chain)
            return
        name, is_accepted = QInputDialog.getText(self, "Rename", "Name", text=candidate.name)
        if is_accepted:
            self._candidates.rename(candidate, name)

    def _set_placement(self, candidate: Candidate, placement: Placement) -> None:
        self._comparison.context.tuning.change_candidate(candidate, placement=placement)

    def _on_current_cell_changed(self, row: int) -> None:
        if self.hasFocus():
            self._select_row(row)

    def _select_row(self, row: int, column: int = 0) -> None:
        if 0 <= self.get_source_row(row) < len(self.names):
            self.selected_name = self.names[self.get_source_row(row)]
            self.candidate_selected.emit()

    def _on_cell_clicked(self, row: int, column: int) -> None:
        if column == 1 and (candidate := self._candidates.by_name.get(self.selected_name)):
            order = list(_PLACEMENT_LABELS)
            self._set_placement(
                candidate, order[(order.index(candidate.placement) + 1) % len(order)]
            )
        elif column > 1 and (kind := ERROR_KIND_BY_METRIC.get(self._metrics[column - 2].name)):
            is_backward = QGuiApplication.keyboardModifiers() & Qt.KeyboardModifier.ShiftModifier
            self._comparison.error_layer.go_to_error(
                kind, -1 if is_backward else 1, self.selected_name
            )

    def _on_cell_double_clicked(self, row: int, column: int) -> None:
        if column:
            self._on_cell_clicked(row, column)
        elif (candidate := self._candidates.by_name.get(self.selected_name)) and not isinstance(
            candidate.chain, ExternalResult
        ):
            self._comparison.context.tuning.set_chain(candidate.chain)


def _build_leading_cells(
    candidate: Candidate, run: Run, evaluation: Evaluation | None
) -> tuple[Cell, Cell]:
    colours = theme.get_theme()
    is_visible = candidate.placement is not Placement.HIDDEN
    notes = (
        candidate.chain.description,
        *((*evaluation.notes, *evaluation.warnings) if evaluation else ()),
    )
    name_cell = Cell(
        f"{'●' if candidate.pinned else '○'} {candidate.name}",
        tip="\n".join(notes),
        colour=colours.get_series_colour(candidate.colour_index)
        if candidate.pinned or is_visible
        else "",
    )
    if run.failure:
        return name_cell, Cell("Failed", tip=str(run.failure), colour=colours.error)
    if run.chain is None:
        return name_cell, Cell("Waiting", colour=colours.muted)
    return name_cell, Cell(
        _PLACEMENT_LABELS[candidate.placement],
        tip=_TOOLTIPS["Trace"],
        colour=colours.accent if is_visible else colours.muted,
    )


def _build_metric_cells(
    metrics: Sequence[Metric], evaluation: Evaluation | None, baseline_evaluation: Evaluation | None
) -> list[Cell]:
    cells = []
    for metric in metrics:
        value = evaluation.values.get(metric.name) if evaluation else None
        change = compute_metric_change(
            metric,
            value,
            baseline_evaluation.values.get(metric.name) if baseline_evaluation else None,
        )
        # Changes that the adjacent tiles display are omitted here to save width.
        shows_change = change and (metric is metrics[0] or metric.name not in _TILE_METRICS)
        text = metric.format_value(value) + (f" ({change.text})" if change and shows_change else "")
        is_navigable = metric.name in ERROR_KIND_BY_METRIC and bool(value)
        colour = change.colour if change else theme.get_theme().accent if is_navigable else ""
        hints = [f"Change: {change.text}"] if change else []
        cells.append(
            Cell(
                text,
                value,
                "\n".join(hints + ["Click to go to the next one."] * is_navigable),
                colour,
            )
        )
    return cells
