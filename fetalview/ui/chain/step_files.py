"""User step files: confirmation before one is executed, and reloading when it is saved."""

from functools import partial
from pathlib import Path

from PySide6.QtCore import QObject, QTimer
from PySide6.QtWidgets import QWidget

from fetalview.methods.step import Step
from fetalview.methods.user_steps import UnloadedStep, load_steps
from fetalview.ui.services.context import Context
from fetalview.ui.widgets.dialogs import ask_open_path, report_errors

# Polling interval. A file system watcher loses a file that an editor replaces, and receives no
# events from a network drive.
_POLL_MS = 400


def ask_step_file(parent: QWidget) -> list[type[Step]]:
    """Prompt for a Python file, execute it and return its steps; empty if the user cancels."""
    path = ask_open_path(parent, "Run a Python file of steps", "Python (*.py)")
    return list(load_steps(path).values()) if path else []


class StepFileWatcher(QObject):
    def __init__(self, context: Context) -> None:
        super().__init__(context.frame)
        self._context = context
        self._prompted_paths: set[Path] = set()
        timer = QTimer(self, interval=_POLL_MS)
        timer.timeout.connect(self.reload_files)
        timer.start()
        context.tuning.chain_changed.connect(self._prompt_for_untrusted)
        self._prompt_for_untrusted()

    def reload_files(self) -> None:
        if self._context.tuning.reload():
            self._context.frame.show_status("Reloaded the changed files")

    def _prompt_for_untrusted(self) -> None:
        """Prompt once to execute each untrusted step file of the current and pinned chains."""
        tuning = self._context.tuning
        untrusted_files = {
            step.path: chain.name
            for chain in filter(
                None, (*(candidate.chain for candidate in tuning.candidates), tuning.chain)
            )
            for step in (link.step for link in chain.links)
            if isinstance(step, UnloadedStep) and not step.error
        }
        for path in untrusted_files.keys() - self._prompted_paths:
            self._context.frame.show_banner(
                f"The chain {untrusted_files[path]} needs the Python file {path}, which has not "
                "been run. It has full access to your computer: run it only if you trust it.",
                "Run this file",
                partial(self._trust_file, path),
            )
        self._prompted_paths = set(untrusted_files)

    def _trust_file(self, path: Path) -> None:
        with report_errors(self._context.frame):
            if path.exists():
                load_steps(path)
            else:  # The file has moved.
                ask_step_file(self._context.frame)
        self.reload_files()
