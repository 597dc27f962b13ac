"""Merging marks from another copy of the study directory, and exporting all of its marks."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from PySide6.QtCore import QObject
from PySide6.QtWidgets import QWidget

from fetalview.batch.study_exchange import TABLE_NAME, ExchangeReport, export_study, import_study
from fetalview.batch.worklist import Worklist
from fetalview.ui.services.jobs import Job
from fetalview.ui.services.user_profile import UserSettings
from fetalview.ui.widgets.dialogs import ask_directory, ask_save_path, show_info

_MAX_PROBLEM_LINES = 8


class StudyExchange(QObject):
    def __init__(
        self,
        page: QWidget,
        worklist: Worklist,
        settings: UserSettings,
        reload_worklist: Callable[[], None],
    ) -> None:
        super().__init__(page)
        self._page, self._worklist, self._settings = page, worklist, settings
        self.job = Job(self, finish_running=True)
        # Reload after Cancel too, because some recordings may have been merged.
        self.job.busy_changed.connect(lambda is_busy: None if is_busy else reload_worklist())

    def ask_merge(self) -> None:
        if source := ask_directory(
            self._page, "The other copy of this folder, or its exported annotations"
        ):
            self.merge_marks(source)

    def ask_export_table(self) -> None:
        if path := ask_save_path(
            self._page, "Export annotations", TABLE_NAME, "CSV (*.csv)", "marks"
        ):
            self.export_marks(path, overwrite=True)

    def ask_export_directory(self) -> None:
        if directory := ask_directory(self._page, "An empty folder for the annotations"):
            self.export_marks(directory)

    def merge_marks(self, source: Path) -> None:
        task = partial(import_study, self._worklist, source)
        self.job.start(
            lambda progress: task(progress=progress), partial(self._show_outcome, "Merged")
        )

    def export_marks(self, output_path: Path, overwrite: bool = False) -> None:
        """Export to `output_path`. A rater blinded to other raters exports only their own marks."""
        profile = self._settings.profile
        rater = profile.name if profile.blind_to_raters else None
        task = partial(export_study, self._worklist, output_path, rater, overwrite=overwrite)
        self.job.start(task, partial(self._show_outcome, "Exported"))

    def _show_outcome(self, verb: str, outcome: ExchangeReport) -> None:
        recording_count, problems = len(outcome.summaries), [*outcome.errors, *outcome.warnings]
        noun = "recording" if recording_count == 1 else "recordings"
        lines = [f"{verb} the annotations of {recording_count:,} {noun}."]
        lines += problems[:_MAX_PROBLEM_LINES]
        lines += [f"And {len(problems) - _MAX_PROBLEM_LINES:,} more."] * (
            len(problems) > _MAX_PROBLEM_LINES
        )
        message_box = show_info(self._page.window(), verb, "\n\n".join(lines))
        message_box.setDetailedText(
            "\n".join((*problems, *(f"{name}: {text}" for name, text in outcome.summaries.items())))
        )
