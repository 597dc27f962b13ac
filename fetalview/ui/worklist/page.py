"""The page that lists a directory's recordings, with each rater's progress and their agreement."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import override

from PySide6.QtCore import Qt, QTimer, Signal
from PySide6.QtGui import QShowEvent
from PySide6.QtWidgets import QLineEdit, QMenu, QPushButton, QWidget

from fetalview.batch.worklist import (
    Worklist,
    WorklistRow,
    compute_pooled_agreement,
    find_resume_row,
    list_raters,
)
from fetalview.chains.chain import Chain
from fetalview.core import Progress
from fetalview.ui.services.jobs import Job, JobProgressBar
from fetalview.ui.services.user_dialog import UserDialog
from fetalview.ui.services.user_profile import UserSettings
from fetalview.ui.widgets import theme
from fetalview.ui.widgets.agreement_table import AgreementTable
from fetalview.ui.widgets.combo_box import ComboBox, populate_combo_box
from fetalview.ui.widgets.icons import get_icon
from fetalview.ui.widgets.layouts import STRETCH, hbox, vbox
from fetalview.ui.widgets.text import ElidedLabel, create_label, escape_mnemonics, format_tooltip
from fetalview.ui.worklist.exchange import StudyExchange
from fetalview.ui.worklist.proposals import ProposalPrefetcher
from fetalview.ui.worklist.table import WorklistTable

# Polling interval for other raters' progress while the page is visible.
_POLL_INTERVAL_MS = 15_000
# A directory that takes longer than this to read is displayed incrementally.
_FIRST_BATCH_DELAY_S = 0.5
_MAX_POOLED_ROWS = 4


def _is_unfinished(row: WorklistRow, rater: str) -> bool:
    rater_progress = row.summary and row.summary.raters.get(rater)
    return not row.error and (not rater_progress or rater_progress.reviewed_fraction < 1)


def _has_timing_flags(row: WorklistRow, rater: str) -> bool:
    return bool(row.summary and any(progress.doubtful for progress in row.summary.raters.values()))


def _is_awaiting_consensus(row: WorklistRow, rater: str) -> bool:
    summary = row.summary
    is_complete = summary and summary.consensus and summary.consensus.is_complete
    return bool(summary and summary.agreements and not is_complete)


_AWAITING_CONSENSUS = "Awaiting consensus"
_FILTERS: dict[str, Callable[[WorklistRow, str], bool]] = {
    "All recordings": lambda row, rater: True,
    "Not finished by me": _is_unfinished,
    "With timing flags": _has_timing_flags,
    _AWAITING_CONSENSUS: _is_awaiting_consensus,
    "With a problem": lambda row, rater: bool(row.error or (row.summary and row.summary.problems)),
}


class WorklistPage(QWidget):
    """Worklist widget.

    It outlives the recordings opened from it, and its row order is fixed while one is open.
    """

    # Emitted with the path of the recording to open.
    open_requested = Signal(Path)
    _batch_loaded = Signal(object)

    def __init__(
        self,
        parent: QWidget,
        worklist: Worklist,
        rows: list[WorklistRow],
        settings: UserSettings,
        chain: Chain | None = None,
    ) -> None:
        super().__init__(parent)
        self.worklist, self.chain, self._settings, self._rows = worklist, chain, settings, rows
        self.proposals = ProposalPrefetcher(self, chain, worklist.options)
        self._read_job, self._has_asked_name = Job(self), False
        self.exchange = StudyExchange(self, worklist, settings, self.reload_rows)
        self.table, self.agreement_table = WorklistTable(), AgreementTable()
        self.totals_label, self.count_label = ElidedLabel(muted=True), create_label(muted=True)
        self.user_button, self.resume_button = QPushButton(), QPushButton(get_icon("play"), "")
        self.search_edit = QLineEdit(placeholderText="Filter by words", clearButtonEnabled=True)
        self.filter_box = ComboBox(list(_FILTERS), 20)
        self._pooled_label = create_label("Agreement, pooled over all recordings", muted=True)
        self._build_layout()
        self.table.itemActivated.connect(lambda _: self._open_row(self.table.current_row))
        self.resume_button.clicked.connect(lambda: self._open_row(self._find_resume_row()))
        self.user_button.clicked.connect(lambda: self.create_user_dialog().open())
        self.search_edit.textChanged.connect(self._apply_filter)
        self.search_edit.returnPressed.connect(
            lambda: self._open_row(next(iter(self.table.visible_rows), None))
        )
        self.filter_box.activated.connect(self._apply_filter)
        self.table.model().layoutChanged.connect(self._apply_filter)
        self._batch_loaded.connect(self._set_rows, Qt.ConnectionType.QueuedConnection)
        settings.changed.connect(self._update_page)
        theme.get_theme_state().changed.connect(self._update_page)
        poll_timer = QTimer(self, interval=_POLL_INTERVAL_MS)
        poll_timer.timeout.connect(lambda: None if self._read_job.is_busy else self.reload_rows())
        poll_timer.start()

    def _build_layout(self) -> None:
        title = ElidedLabel(self.title)
        font = title.font()
        font.setPointSizeF(1.5 * font.pointSizeF())
        title.setFont(font)
        self.search_edit.setMaximumWidth(240)
        self.user_button.setToolTip("Rater and blinding")
        merge_button, export_button = (
            QPushButton("Merge a copy…"),
            QPushButton("Export annotations"),
        )
        merge_button.setToolTip(
            format_tooltip("Add the annotations made in another copy of this folder")
        )
        merge_button.clicked.connect(self.exchange.ask_merge)
        export_button.setMenu(menu := QMenu(export_button))
        menu.addAction("As one table…", self.exchange.ask_export_table)
        menu.addAction("As a folder, for merging…", self.exchange.ask_export_directory)
        self.agreement_table.horizontalHeader().setStretchLastSection(True)
        heading = vbox(title, self.totals_label, spacing=0)
        progress_bar = JobProgressBar(self.exchange.job)
        vbox(
            hbox((heading, 1), self.user_button, self.resume_button),
            hbox(
                self.search_edit,
                self.filter_box,
                self.count_label,
                STRETCH,
                progress_bar,
                merge_button,
                export_button,
            ),
            (self.table, 1),
            self._pooled_label,
            self.agreement_table,
            parent=self,
            margins=12,
            spacing=8,
        )

    @property
    def title(self) -> str:
        return self.worklist.directory.resolve().name

    @property
    def is_idle(self) -> bool:
        """Whether reading and exchange have finished. Background proposals are ignored."""
        return not (self._read_job.is_busy or self.exchange.job.is_busy)

    def find_row(self, path: Path | None) -> WorklistRow | None:
        return next((row for row in self._rows if row.path == path), None)

    def get_adjacent_rows(self, path: Path, direction: int) -> list[WorklistRow]:
        """Return the readable visible rows after `path` (before it for -1), nearest first."""
        rows = self.table.visible_rows[::direction]
        start_index = next((index + 1 for index, row in enumerate(rows) if row.path == path), 0)
        return [row for row in rows[start_index:] if not row.error]

    def create_user_dialog(self) -> UserDialog:
        raters = list_raters(self._rows)
        return UserDialog(self, self._settings.profile, raters, self._settings.set_profile)

    def reload_rows(self) -> None:
        if self.isVisible():
            task = partial(self._read_rows, self._rows)
            self._read_job.start(
                task, self._set_rows, lambda error: self.totals_label.setText(str(error))
            )

    def shut_down(self) -> None:
        self._read_job.stop()
        self.exchange.job.stop()
        self.proposals.stop()

    @override
    def showEvent(self, event: QShowEvent) -> None:
        if not event.spontaneous():
            self._update_page()
            self.table.setFocus()
        self.reload_rows()

    def _read_rows(self, previous_rows: list[WorklistRow], progress: Progress) -> list[WorklistRow]:
        """Read all rows on a worker thread. Rows not yet re-read keep their previous values."""
        previous_by_path = {row.path: row for row in previous_rows}
        listed_rows = self.worklist.list_rows()
        loaded_rows: list[WorklistRow] = []
        started_s, wait_s = time.monotonic(), _FIRST_BATCH_DELAY_S
        for row in self.worklist.read_summaries(listed_rows, progress):
            loaded_rows.append(row)
            if time.monotonic() - started_s > wait_s:
                next_index = [item.path for item in listed_rows].index(row.path) + 1
                pending_rows = (previous_by_path.get(r.path, r) for r in listed_rows[next_index:])
                self._batch_loaded.emit([*loaded_rows, *pending_rows])
                wait_s += min(2 * wait_s, 5.0)
        return loaded_rows

    def _set_rows(self, rows: list[WorklistRow]) -> None:
        if rows != self._rows:
            self._rows = rows
            self._update_page()

    def _get_blinded_rows(self) -> list[WorklistRow]:
        profile = self._settings.profile
        blinded_rows = (row.to_blinded(profile.name) for row in self._rows)
        return list(blinded_rows) if profile.blind_to_raters else self._rows

    def _find_resume_row(self) -> WorklistRow | None:
        return find_resume_row(self.table.visible_rows, self._settings.profile.name)

    def _update_page(self) -> None:
        if self.isHidden():
            return
        profile, rows = self._settings.profile, self._get_blinded_rows()
        is_blind = profile.blind_to_raters or profile.blind_to_chain
        text = f"{profile.name}, blind" if is_blind and profile.name else profile.name
        self.user_button.setText(escape_mnemonics(text or "Enter your name…"))
        self.user_button.setIcon(get_icon("blind" if is_blind else "person"))
        hidden_filter = _AWAITING_CONSENSUS if profile.blind_to_raters else None
        populate_combo_box(self.filter_box, [name for name in _FILTERS if name != hidden_filter])
        self.totals_label.setText("  ·  ".join(_format_totals(rows)))
        self.table.show_rows(rows, profile.name, profile.blind_to_raters)
        self.agreement_table.set_agreements(compute_pooled_agreement(rows))
        row_count = min(self.agreement_table.rowCount(), _MAX_POOLED_ROWS)
        row_px = self.agreement_table.verticalHeader().defaultSectionSize()
        self.agreement_table.setFixedHeight((row_count + 2) * row_px)
        for widget in (self._pooled_label, self.agreement_table):
            widget.setVisible(bool(row_count))
        self._apply_filter()

    def _apply_filter(self) -> None:
        name = self._settings.profile.name
        self.table.apply_filter(
            self.search_edit.text(), lambda row: _FILTERS[self.filter_box.currentText()](row, name)
        )
        visible_rows, row = self.table.visible_rows, self._find_resume_row()
        self.count_label.setText(
            f"{len(visible_rows):,} shown" * (len(visible_rows) < len(self._rows))
        )
        has_started = name in list_raters(self._rows)
        self.resume_button.setVisible(row is not None)
        if row:
            elided_name = self.fontMetrics().elidedText(row.name, Qt.TextElideMode.ElideMiddle, 160)
            self.resume_button.setText(
                escape_mnemonics(f"{'Resume at' if has_started else 'Start with'} {elided_name}")
            )
            upcoming_rows = (row, *self.get_adjacent_rows(row.path, 1))
            self.proposals.request_paths([item.path for item in upcoming_rows])
        current_row = self.table.current_row
        default_row = row or next((item for item in visible_rows if item.summary), None)
        if default_row and not (current_row and current_row.path in {r.path for r in visible_rows}):
            self.table.select_path(default_row.path)

    def _open_row(self, row: WorklistRow | None) -> None:
        """Open `row`, prompting once for a rater name, which is needed to pool a study's marks."""
        if row is None:
            return
        if self._settings.profile.name or self._has_asked_name:
            self.open_requested.emit(row.path)
        else:
            self._has_asked_name = True
            dialog = self.create_user_dialog()
            dialog.finished.connect(lambda: self.open_requested.emit(row.path))
            dialog.open()


def _format_totals(rows: list[WorklistRow]) -> Iterator[str]:
    summaries = [row.summary for row in rows if row.summary]
    unreadable_count = sum(bool(row.error) for row in rows)
    yield f"{len(rows):,} recording{'s' * (len(rows) != 1)}"
    if pending_count := len(rows) - len(summaries) - unreadable_count:
        yield f"reading {pending_count:,} more"
    if unreadable_count:
        yield f"{unreadable_count:,} unreadable"
    for name in list_raters(rows):
        finished_count = sum(
            name in summary.raters and summary.raters[name].reviewed_fraction == 1
            for summary in summaries
        )
        yield f"{name} has finished {finished_count:,}"
    if consensus_statuses := [summary.consensus for summary in summaries if summary.consensus]:
        yield f"consensus complete in {sum(status.is_complete for status in consensus_statuses):,}"
