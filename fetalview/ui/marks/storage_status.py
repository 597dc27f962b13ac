"""Save state of the marks: status bar indicator, autosave and recovery options."""

from collections.abc import Callable
from functools import partial

from PySide6.QtCore import QObject, Qt, QTimer
from PySide6.QtWidgets import QMessageBox, QToolButton

from fetalview.annotations.storage.mark_file import SUFFIX
from fetalview.annotations.storage.status import StoreState
from fetalview.core import FetalviewError
from fetalview.ui.marks.choice_prompt import prompt_choice
from fetalview.ui.marks.marking import Marking
from fetalview.ui.widgets import theme
from fetalview.ui.widgets.banner import Banner
from fetalview.ui.widgets.dialogs import ask_save_path
from fetalview.ui.widgets.text import format_tooltip, set_text_colour

# Each edit is journalled immediately; this delay only sets when the mark file is rewritten.
_AUTOSAVE_DELAY_MS = 5000
# Polling interval for edits by other windows. Network drives do not report changes.
_POLL_INTERVAL_MS = 2000
_STATE_LABELS = {
    StoreState.UNTOUCHED: "",
    StoreState.SAVED: "Saved",
    StoreState.REFUSED: "Mark file not used",
    StoreState.UNSAVED: "Not saved",
}


def prompt_mark_file_path(marking: Marking) -> None:
    annotated = marking.annotated
    name = annotated.recording.name + SUFFIX
    if path := ask_save_path(marking.frame, "Move the mark file", name, f"Mark file (*{SUFFIX})"):
        annotated.store.move(path)
        marking.frame.show_status(f"Annotations are now saved in {annotated.store.status.path}")


class StorageStatus(QObject):
    def __init__(self, marking: Marking) -> None:
        super().__init__(marking)
        self._marking, self._annotated, context = marking, marking.annotated, marking.context
        self._reported_status: object = None
        self._was_elsewhere = False
        self._announced_problems: set[str] = set()
        self.button = QToolButton(autoRaise=True)
        self.button.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.button.setMaximumHeight(20)
        self.button.clicked.connect(self.show_options)
        context.frame.add_status_widget(self.button)
        self._autosave_timer = QTimer(self, singleShot=True, interval=_AUTOSAVE_DELAY_MS)
        self._autosave_timer.timeout.connect(marking.session.save)
        context.session.annotated.history.changed.connect(self._schedule_autosave)
        context.session.annotated.store.status_changed.connect(self._update_status)
        context.session.tuning.save_failed.connect(lambda text: context.frame.show_banner(text))
        context.frame.theme_changed.connect(self._update_status)
        context.frame.close_guards.append(self._confirm_close)
        poll_timer = QTimer(self, interval=_POLL_INTERVAL_MS)
        poll_timer.timeout.connect(self._annotated.store.refresh)
        poll_timer.start()
        self._update_status(is_opening=True)
        if recovered_count := self._annotated.store.status.recovered_count:
            context.frame.show_banner(
                f"fetalview did not close normally. Edits recovered: {recovered_count:,}"
            )

    def _schedule_autosave(self) -> None:
        if not self._autosave_timer.isActive():
            self._autosave_timer.start()

    def show_options(self) -> None:
        status, annotated = self._annotated.store.status, self._annotated
        callbacks: dict[str, Callable[[], object]] = {
            "Save elsewhere…": partial(prompt_mark_file_path, self._marking)
        }
        if status.state is StoreState.UNSAVED and status.path:
            callbacks["Try again"] = annotated.store.save
        if status.is_relocated or status.state is StoreState.REFUSED:
            callbacks["Save beside the recording"] = self._move_to_sidecar
        prompt_choice(self._marking.frame, self._format_details(), callbacks, "Close")

    def _format_details(self) -> str:
        status = self._annotated.store.status
        location_text = (
            f"Annotations are saved in {status.path}"
            if status.path
            else "This recording has no file, so its annotations are not saved"
        )
        return "\n\n".join(status.problems) or location_text

    def _update_status(self, is_opening: bool = False) -> None:
        status = self._annotated.store.status
        colours = theme.get_theme()
        context = self._marking.context
        is_relocated = status.state is StoreState.SAVED and status.is_relocated
        self.button.setText("Saved elsewhere" if is_relocated else _STATE_LABELS[status.state])
        self.button.setVisible(bool(self.button.text()))
        self.button.setToolTip(format_tooltip(self._format_details()))
        colour = colours.warning if status.problems or is_relocated else colours.muted
        is_unsaved = status.state is StoreState.UNSAVED
        set_text_colour(self.button, colours.error if is_unsaved else colour)
        if status.problems and (status.state, status.problems) != self._reported_status:
            if is_unsaved:
                self.show_options()
            else:
                context.frame.show_banner(status.problems[0], "Options…", self.show_options)
        elif is_opening and is_relocated:
            context.frame.show_banner(self._format_details())
        elif self._was_elsewhere and not status.is_relocated:
            for banner in context.frame.findChildren(Banner):
                if banner.text in self._announced_problems:
                    banner.dismiss()
            context.frame.show_banner(f"Annotations are saved beside the recording: {status.path}")
        self._announced_problems.update(status.problems)
        self._reported_status = (status.state, status.problems)
        self._was_elsewhere = status.is_relocated

    def _move_to_sidecar(self) -> None:
        backup_path = self._annotated.store.move_to_sidecar()
        backup_note = f"; the file that was there is now {backup_path.name}" if backup_path else ""
        self._marking.frame.show_banner(
            f"Annotations are saved in {self._annotated.store.status.path}{backup_note}"
        )

    def _confirm_close(self) -> bool:
        """Save, and return whether the window may close.

        Unsaved marks cause a prompt; a role change in a simulated recording does not.
        """
        annotated, buttons = self._annotated, QMessageBox.StandardButton
        self._autosave_timer.stop()
        annotated.store.save()
        has_marks = annotated.document.tables or "case" in annotated.document.settings
        while annotated.store.status.state is StoreState.UNSAVED and (
            annotated.store.status.path or has_marks
        ):
            dialog_buttons = buttons.Save | buttons.Discard | buttons.Cancel
            text = "The annotations are not saved. Choose a location for them?"
            clicked_button = QMessageBox.warning(
                self._marking.frame, "fetalview", text, dialog_buttons
            )
            if clicked_button != buttons.Save:
                return clicked_button == buttons.Discard
            try:
                prompt_mark_file_path(self._marking)
            except FetalviewError as error:
                self._marking.frame.show_error(error)
                return False
        return True
