"""The worklist's rows, sorted and filtered."""

from collections.abc import Callable, Sequence
from pathlib import Path

from PySide6.QtWidgets import QAbstractItemView

from fetalview.annotations.marks.document import format_track_name
from fetalview.annotations.summary import MarksSummary, RaterProgress
from fetalview.batch.worklist import WorklistRow, list_raters
from fetalview.ui.widgets import theme
from fetalview.ui.widgets.agreement_table import build_number_cell
from fetalview.ui.widgets.table import Cell, Table
from fetalview.ui.widgets.text import format_time

_AGREEMENT_COLUMNS = {
    "F1 %": "For beats, within 50 ms. With several pairs of raters or hearts, the lowest",
    "Kappa": "For the types of beats, or for events. With several, the lowest",
    "Consensus": "Complete once all raters have reviewed everything and no disagreement is open",
}
_REVIEWED_TOOLTIP = "How much of the recording this rater has reviewed"
_REVIEW_FLAGS_TOOLTIP = (
    "Open review flags from beat timing, type and confidence. The recording's window adds "
    "checks against the signal, the chain and other raters"
)


class WorklistTable(Table):
    def __init__(self) -> None:
        super().__init__()
        self._rows: Sequence[WorklistRow] = ()
        self._search_texts: list[str] = []
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)

    def show_rows(self, rows: Sequence[WorklistRow], user_name: str, is_blind: bool) -> None:
        """Display `rows`, preserving the selection, the sort order and the scroll position."""
        current_row, scroll_position = self.current_row, self.verticalScrollBar().value()
        header = self.horizontalHeader()
        sort_column = dict(enumerate(self.columns)).get(header.sortIndicatorSection())
        raters = list(dict.fromkeys(filter(None, [user_name, *list_raters(rows)])))
        tooltips = {"Recording": "", "Duration": ""}
        for name in raters:
            tooltips |= {
                f"{name} reviewed": _REVIEWED_TOOLTIP,
                f"{name} timing flags": _REVIEW_FLAGS_TOOLTIP,
            }
        tooltips |= ({} if is_blind else _AGREEMENT_COLUMNS) | {"Problem": ""}
        if list(tooltips) != self.columns:
            self.set_columns(list(tooltips), tooltips)
            column = self.columns.index(sort_column) if sort_column in tooltips else -1
            header.setSortIndicator(column, header.sortIndicatorOrder())
        self._rows = rows
        cells = [_build_row_cells(row, raters, is_blind) for row in rows]
        self._search_texts = [" ".join(cell.text for cell in row).casefold() for row in cells]
        header.setStretchLastSection(False)
        self.set_rows(cells)
        header.setStretchLastSection(True)
        if current_row:
            self.select_path(current_row.path)
        self.verticalScrollBar().setValue(scroll_position)

    def apply_filter(self, query: str, predicate: Callable[[WorklistRow], bool]) -> None:
        search_terms = query.casefold().split()
        for view_row in range(self.rowCount()):
            index = self.get_source_row(view_row)
            matches_query = all(term in self._search_texts[index] for term in search_terms)
            self.setRowHidden(view_row, not (matches_query and predicate(self._rows[index])))

    @property
    def visible_rows(self) -> list[WorklistRow]:
        """The rows that pass the filter, in display order."""
        view_rows = (
            view_row for view_row in range(self.rowCount()) if not self.isRowHidden(view_row)
        )
        return [self._rows[self.get_source_row(view_row)] for view_row in view_rows]

    @property
    def current_row(self) -> WorklistRow | None:
        view_row = self.currentRow()
        return self._rows[self.get_source_row(view_row)] if view_row >= 0 else None

    def select_path(self, path: Path) -> None:
        for view_row in range(self.rowCount()):
            if self._rows[self.get_source_row(view_row)].path == path:
                self.setCurrentCell(view_row, 0)


def _build_row_cells(row: WorklistRow, raters: Sequence[str], is_blind: bool) -> list[Cell]:
    name_cell, colours = Cell(row.name), theme.get_theme()
    if (summary := row.summary) is None:
        reason = row.error.removeprefix(f"{row.path}: ")
        duration_cell = Cell("unreadable" * bool(reason), tip=row.error, colour=colours.error)
        empty_cells = [Cell("")] * (2 * len(raters) + len(_AGREEMENT_COLUMNS) * (not is_blind))
        return [
            name_cell,
            duration_cell,
            *empty_cells,
            Cell(reason, tip=row.error, colour=colours.error),
        ]
    problem = "; ".join(summary.problems)
    return [
        name_cell,
        Cell(format_time(summary.duration_s), summary.duration_s),
        *(cell for rater in raters for cell in _build_progress_cells(summary.raters.get(rater))),
        *(() if is_blind else _build_agreement_cells(summary)),
        Cell(problem, tip=problem, colour=colours.warning),
    ]


def _build_progress_cells(progress: RaterProgress | None) -> tuple[Cell, Cell]:
    if progress is None:
        return Cell.from_value(None), Cell.from_value(None)
    lines = [
        f"{format_track_name(track)}: {count:,}, {progress.get_percent_reviewed(track)} % reviewed"
        for track, count in progress.marks.items()
    ]
    provenance = {
        "Blind to": " and ".join(progress.blind_to),
        "Started from": ", ".join(progress.began_from),
    }
    lines += [f"{prefix} {names}" for prefix, names in provenance.items() if names]
    colour = theme.get_theme().accent if progress.reviewed_fraction == 1 else ""
    percent_cell = Cell(
        f"{progress.get_percent_reviewed()} %",
        progress.get_percent_reviewed(),
        "\n".join(lines),
        colour,
    )
    return percent_cell, Cell(f"{progress.doubtful:,}", progress.doubtful)


def _build_agreement_cells(summary: MarksSummary) -> tuple[Cell, ...]:
    consensus_status, colours = summary.consensus, theme.get_theme()
    metric_cells = (
        build_number_cell(summary.lowest_f1, 1, 100),
        build_number_cell(summary.lowest_kappa, 2),
    )
    if consensus_status is None:
        return (
            *map(Cell.from_value, metric_cells),
            Cell("not started" * bool(summary.agreements), align_right=True),
        )
    colour = colours.accent if consensus_status.is_complete else colours.warning
    return (
        *map(Cell.from_value, metric_cells),
        Cell(consensus_status.display_name, colour=colour, align_right=True),
    )
