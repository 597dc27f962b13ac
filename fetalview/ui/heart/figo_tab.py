"""The FIGO tab: the CTG's findings, and its features for each 30 min with the assigned class."""

from functools import partial
from typing import override

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QLabel, QPushButton

from fetalview.analysis.ctg_findings import Finding, list_findings
from fetalview.analysis.ctg_marks import FIGO_CLASSES
from fetalview.analysis.figo import FigoWindow
from fetalview.annotations.edits.ctg_edits import set_interval_class
from fetalview.ui.heart.model import HeartModel
from fetalview.ui.services.jobs import Job
from fetalview.ui.traces.context import TraceContext
from fetalview.ui.widgets.control_panel import FindingsView
from fetalview.ui.widgets.ctg_summary import FIGO_COLUMNS, build_figo_row
from fetalview.ui.widgets.dialogs import report_errors
from fetalview.ui.widgets.layouts import hbox, vbox
from fetalview.ui.widgets.tab import Tab
from fetalview.ui.widgets.table import Table
from fetalview.ui.widgets.text import format_time

_LONGEST_LINE = "10 variable, 10 prolonged"


class FigoTab(Tab):
    def __init__(self, context: TraceContext, model: HeartModel) -> None:
        super().__init__()
        self._context, self._model, self._job = context, model, Job(self)
        self.windows: tuple[FigoWindow, ...] = ()
        self._selected_index = 0
        self.findings_view = FindingsView()
        tooltips = dict(FIGO_COLUMNS.values())
        self.table = Table(list(tooltips), tooltips)
        self.table.setWordWrap(True)
        self.table.setSelectionMode(Table.SelectionMode.SingleSelection)
        self.table.itemSelectionChanged.connect(self._store_selection)
        self.table.cellClicked.connect(
            lambda: context.viewport.show_interval(*self.windows[self._selected_index].interval)
        )
        labels = {name.capitalize(): f"FIGO {name}" for name in FIGO_CLASSES.values()}
        self.buttons: dict[str, QPushButton] = {}
        for text, label in {**labels, "No class": None}.items():
            self.buttons[text] = QPushButton(text)
            self.buttons[text].setEnabled(False)
            self.buttons[text].clicked.connect(partial(self._assign_class, label))
        button_row = hbox(QLabel("Classify the selected row:"), *self.buttons.values())
        button_row.addStretch()
        hbox(
            (self.findings_view, 2),
            (vbox((self.table, 1), button_row, spacing=3), 5),
            parent=self,
            margins=2,
        )
        self.invalidate_on(
            model.changed,
            model.invalidated,
            context.frame.theme_changed,
            context.traces.clock_changed,
        )

    @override
    def refresh(self) -> None:
        self._model.request_state()
        if (heart := self._model.state.heart) is None:
            self._job.cancel()
            is_busy = self._model.is_busy or self._context.live_chain.is_busy
            self.table.empty_text = "Measuring…" if is_busy else "No fetal heart rate."
            self._show_windows(((), []))
        else:
            origin = self._context.traces.page_layout.origin
            self._job.start(
                lambda _: (
                    heart.figo_windows,
                    list_findings(heart, partial(format_time, origin=origin)),
                ),
                self._show_windows,
            )

    def _show_windows(self, content: tuple[tuple[FigoWindow, ...], list[Finding]]) -> None:
        self.windows, findings = content
        if findings:
            self.table.empty_text = "FIGO features need a recording of at least 10 min."
        self.findings_view.show_findings((item.text, item.is_emphasised) for item in findings)
        index, origin = self._selected_index, self._context.traces.page_layout.origin
        self.table.set_rows(build_figo_row(window, origin) for window in self.windows)
        self._fit_table()
        for row in range(len(self.windows)):
            if self.table.get_source_row(row) == min(index, len(self.windows) - 1):
                self.table.selectRow(row)
        for button in self.buttons.values():
            button.setEnabled(bool(self.windows))

    def _fit_table(self) -> None:
        """Drop the space for sort indicators and wrap long cells, so that all columns fit."""
        table = self.table
        table.horizontalHeader().setSortIndicatorShown(False)
        table.resizeColumnsToContents()
        max_width_px = table.fontMetrics().horizontalAdvance(_LONGEST_LINE)
        for column in range(table.columnCount()):
            table.setColumnWidth(column, min(table.columnWidth(column), max_width_px))
            for row in range(table.rowCount()):
                if item := table.item(row, column):
                    item.setTextAlignment(Qt.AlignmentFlag.AlignCenter)
        table.resizeRowsToContents()

    def _store_selection(self) -> None:
        if items := self.table.selectedItems():
            self._selected_index = self.table.get_source_row(items[0].row())

    def _assign_class(self, label: str | None) -> None:
        with report_errors(self):
            interval = self.windows[self._selected_index].interval
            set_interval_class(self._context.session.editor, interval, label, FIGO_CLASSES)
