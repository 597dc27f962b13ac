"""Dialog that runs the chain on every recording in a directory, like `fetalview run`."""

from contextlib import suppress
from pathlib import Path

from PySide6.QtCore import Qt, Signal
from PySide6.QtWidgets import (
    QDialogButtonBox,
    QFileDialog,
    QGridLayout,
    QLineEdit,
    QPushButton,
    QWidget,
)

from fetalview.batch.destinations import find_input_recordings
from fetalview.batch.outputs import RunJob, RunReport, build_run_jobs
from fetalview.chains.chain import Chain
from fetalview.core import FetalviewError, Progress
from fetalview.evaluation.batch import ChainEntry
from fetalview.evaluation.scoring_case import ScoringProtocol
from fetalview.formats.overwrite import parse_conflicts
from fetalview.runtime.workers import JobFailure, WorkerPool
from fetalview.ui.services.jobs import Job, JobProgressBar
from fetalview.ui.widgets import theme
from fetalview.ui.widgets.dialog import Dialog
from fetalview.ui.widgets.dialogs import confirm_overwrite, show_error
from fetalview.ui.widgets.layouts import hbox, vbox
from fetalview.ui.widgets.table import Cell, Table
from fetalview.ui.widgets.text import ElidedLabel, create_label

_HINT = "Writes the beats, signals, events and settings of each recording."


class BatchRunDialog(Dialog):
    _outcome_received = Signal(object, object)

    def __init__(self, parent: QWidget, chain: Chain, directory: Path | None) -> None:
        super().__init__(parent)
        self.setWindowTitle(f"Run {chain.name} on a folder")
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.resize(860, 460)
        self._chain = chain
        self._rows: list[list[object]] = []
        self.job = Job(self)
        self.input_edit = QLineEdit(str(directory or ""), placeholderText="A folder of recordings")
        self.output_edit = QLineEdit(placeholderText="Default: the subfolder “results”")
        self.table = Table(["Recording", "Fetal beats", "Fetal bpm", "Status"])
        self.table.horizontalHeader().setStretchLastSection(True)
        self.status_label = ElidedLabel(_HINT, muted=True)
        buttons = QDialogButtonBox(QDialogButtonBox.StandardButton.Close)
        self.run_button = buttons.addButton("Run", QDialogButtonBox.ButtonRole.AcceptRole)
        self._build_layout(buttons)
        buttons.accepted.connect(self._start_batch)
        buttons.rejected.connect(self.reject)
        self.finished.connect(self.job.stop)
        self.job.busy_changed.connect(self.run_button.setDisabled)
        self._outcome_received.connect(self._add_outcome_row, Qt.ConnectionType.QueuedConnection)

    def _build_layout(self, buttons: QDialogButtonBox) -> None:
        grid = QGridLayout()
        for row, (label_text, line_edit) in enumerate(
            (("Recordings", self.input_edit), ("Results", self.output_edit))
        ):
            browse_button = QPushButton("Choose…", autoDefault=False)
            browse_button.clicked.connect(
                lambda _=False, line_edit=line_edit: self._ask_directory(line_edit)
            )
            line_edit.setAccessibleName(label_text)
            for column, widget in enumerate(
                (create_label(label_text, muted=True), line_edit, browse_button)
            ):
                grid.addWidget(widget, row, column)
        progress_bar = JobProgressBar(self.job)
        progress_bar.cancelled.connect(
            lambda: self.status_label.setText("Stopped. Click Run to resume.")
        )
        bottom_row = hbox((self.status_label, 2), (progress_bar, 1), buttons)
        vbox(grid, (self.table, 1), bottom_row, parent=self)

    def _ask_directory(self, line_edit: QLineEdit) -> None:
        initial_directory = line_edit.text() or self.input_edit.text()
        if directory := QFileDialog.getExistingDirectory(
            self, line_edit.accessibleName(), initial_directory
        ):
            line_edit.setText(directory)

    def _start_batch(self, overwrite: bool = False) -> None:
        input_directory, output_directory = (
            Path(line_edit.text().strip()).expanduser()
            for line_edit in (self.input_edit, self.output_edit)
        )
        if not (self.input_edit.text().strip() and input_directory.is_dir()):
            show_error(self, f"{self.input_edit.text()!r} is not a folder; choose one")
            return
        output_directory = input_directory / (
            output_directory if self.output_edit.text().strip() else "results"
        )
        entry = ChainEntry(self._chain.name, self._chain)

        conflicts: list[str] = []

        def run_batch(progress: Progress) -> str:
            paths, written_count = find_input_recordings(input_directory), 0
            jobs = build_run_jobs(
                paths, output_directory, entry, ScoringProtocol(), overwrite=overwrite
            )
            with WorkerPool(0) as workers:
                for index, outcome in workers.map(jobs, progress):
                    written_count += isinstance(outcome, RunReport)
                    if isinstance(outcome, JobFailure) and (
                        text := parse_conflicts(outcome.message)
                    ):
                        conflicts.append(text.removeprefix(f"{jobs[index].title}: "))
                    with suppress(RuntimeError):  # The dialog was deleted.
                        self._outcome_received.emit(jobs[index], outcome)
            return f"{written_count} of {len(jobs)} written to {output_directory}"

        def finish(status_label: str) -> None:
            self.status_label.setText(status_label)
            if conflicts:
                confirm_overwrite(
                    self, "\n".join(conflicts), lambda: self._start_batch(overwrite=True)
                )

        self._rows = []
        self.table.set_rows([])
        self.status_label.setText("Running…")
        self.job.start(run_batch, finish, self._on_error)

    def _on_error(self, error: FetalviewError) -> None:
        self.status_label.setText(_HINT)
        show_error(self, error)

    def _add_outcome_row(self, job: RunJob, outcome: RunReport | JobFailure) -> None:
        colours, name_cell = theme.get_theme(), Cell(job.path.name, tip=job.title)
        if isinstance(outcome, JobFailure):
            reason = outcome.message.removeprefix(f"{job.title}: ").removesuffix(" with --out")
            reason = reason.removesuffix("; choose another name, or pass --overwrite")
            self._rows.append(
                [name_cell, None, None, Cell(reason, tip=reason, colour=colours.error)]
            )
        else:
            status_text = "Already up to date" if outcome.is_resumed else f"Wrote {outcome.name}.*"
            text = "; ".join((status_text, *outcome.warnings))
            status_cell = Cell(text, tip=text, colour=colours.warning if outcome.warnings else "")
            metrics = map(outcome.summary.get, ("fetal_beats", "fetal_bpm"))
            self._rows.append([name_cell, *metrics, status_cell])
        self.table.set_rows(self._rows)
