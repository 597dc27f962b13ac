"""The cohort view's per-recording and per-chain tables."""

from collections.abc import Sequence
from pathlib import Path

from PySide6.QtCore import Qt

from fetalview.evaluation.batch import ScoreRow
from fetalview.evaluation.cohort import ChainSummary, find_baseline_summary, group_rows
from fetalview.evaluation.metrics import UNKNOWN_TEXT, Metric
from fetalview.measures.statistics import Estimate
from fetalview.ui.compare.cohort_plots import get_symbol_glyph
from fetalview.ui.widgets import theme
from fetalview.ui.widgets.table import Cell, Table

_INTERVAL_TOOLTIP = "95 % percentile bootstrap interval; needs at least three recordings."
_SUMMARY_TOOLTIPS = {
    "Chain": "Recordings with a maternal reference are averaged separately.",
    "n": "Number of recordings with this metric.",
    "Mean": "The mean over the recordings.",
    "95 % CI": _INTERVAL_TOOLTIP,
    "Difference": "This chain minus the baseline, paired by recording.",
    "Difference CI": _INTERVAL_TOOLTIP,
}


def populate_recording_table(
    table: Table, rows: Sequence[ScoreRow], chains: Sequence[str], metric: Metric
) -> list[Path]:
    """Populate `table` and return the file path of each row."""
    file_paths, table_rows = [], []
    file_order = {
        file: file_index for file_index, file in enumerate(group_rows(rows, lambda row: row.file))
    }
    rows = sorted(rows, key=lambda row: file_order[row.file])
    for (file, lead), group in group_rows(rows, lambda row: (row.file, row.lead)).items():
        first_row, rows_by_entry = group[0], {row.entry_index: row for row in group}
        reference_cell = Cell(first_row.reference, tip=first_row.reference)
        if first_row.entry_index is None and first_row.failure:
            reason = first_row.failure.message.removeprefix(f"{file}: ")
            reference_cell = Cell(
                reason, tip=first_row.failure.message, colour=theme.get_theme().error
            )
        file_paths.append(Path(file))
        table_rows.append(
            [
                Cell(f"{Path(file).name} {lead}".strip(), tip=f"{file}\nDouble-click to open it."),
                None
                if first_row.weeks is None
                else Cell(f"{first_row.weeks:.1f}", first_row.weeks),
                *(
                    _build_metric_cell(rows_by_entry.get(index), metric)
                    for index in range(len(chains))
                ),
                reference_cell,
            ]
        )
    table.set_columns(
        ["Recording", "Weeks", *chains, "Reference"],
        dict.fromkeys(chains, f"{metric.heading}: {metric.definition}"),
    )
    table.set_rows(table_rows)
    if heading := table.horizontalHeaderItem(len(chains) + 2):
        heading.setTextAlignment(Qt.AlignmentFlag.AlignLeft | Qt.AlignmentFlag.AlignVCenter)
    table.setColumnHidden(1, all(row.weeks is None for row in rows))
    return file_paths


def populate_summary_table(
    table: Table, summaries: Sequence[ChainSummary], metric: Metric, baseline_name: str | None
) -> None:
    table_rows = []
    for index, summary in enumerate(summaries):
        estimate, baseline = (
            summary.estimate_mean(metric.name),
            find_baseline_summary(summary, summaries, baseline_name),
        )
        difference_cells = baseline and _build_estimate_cells(
            summary.estimate_difference(baseline, metric.name), metric, True
        )
        name_cell = Cell(
            f"{get_symbol_glyph(index)} {summary.title}",
            colour=theme.get_theme().get_series_colour(index),
        )
        table_rows.append(
            [
                name_cell,
                estimate.n,
                *_build_estimate_cells(estimate, metric),
                *(difference_cells or ("", "")),
            ]
        )
    table.set_columns(list(_SUMMARY_TOOLTIPS), _SUMMARY_TOOLTIPS)
    table.set_rows(table_rows)
    for column in range(table.columnCount()):
        table.setColumnWidth(column, table.columnWidth(column) + 16)


def _build_metric_cell(row: ScoreRow | None, metric: Metric) -> Cell:
    if row is None:
        return Cell(UNKNOWN_TEXT)
    if row.failure:
        return Cell(
            "failed", tip=row.failure.message, colour=theme.get_theme().error, align_right=True
        )
    value = row.values.get(metric.name)
    colour = (
        theme.get_theme().warning if row.notes else theme.get_theme().muted if row.is_cached else ""
    )
    tooltip = "\n".join((*["From the cache"] * row.is_cached, *row.notes, *row.warnings))
    return Cell(metric.format_value(value) + " *" * bool(row.notes), value, tooltip, colour)


def _build_estimate_cells(
    estimate: Estimate, metric: Metric, signed: bool = False
) -> tuple[Cell, Cell]:
    mean_text, lower_text, upper_text = (
        metric.format_value(value, signed, is_mean=True)
        for value in (estimate.mean, estimate.low, estimate.high)
    )
    interval_text = UNKNOWN_TEXT if estimate.low is None else f"{lower_text} to {upper_text}"
    return Cell(mean_text, estimate.mean), Cell(interval_text, align_right=True)
