"""Qt start-up and process-wide settings: logging, uncaught exceptions and threads."""

import gc
import logging
import os
import sys
import traceback
from logging.handlers import RotatingFileHandler
from pathlib import Path
from types import TracebackType
from typing import ClassVar

from PySide6.QtCore import QLocale, QObject, Qt, QTimer
from PySide6.QtGui import QIcon
from PySide6.QtWidgets import QApplication, QMessageBox

from fetalview.core import FetalviewError, Recording
from fetalview.core.memory import retain_freed_memory, use_single_arena
from fetalview.core.paths import get_resource_path, get_user_directory
from fetalview.core.version import VERSION
from fetalview.session.live_runs import is_very_long
from fetalview.ui.settings import load_setting
from fetalview.ui.widgets import theme
from fetalview.ui.widgets.dialogs import show_error
from fetalview.ui.widgets.style import Style

_log = logging.getLogger("fetalview")
# The GUI thread waits this long for the GIL each time a worker holds it. Python's default of 5 ms,
# incurred at every NumPy call of a page, would make paging stutter while a chain runs.
_SWITCH_INTERVAL_S = 0.0002


def get_log_path() -> Path:
    return get_user_directory("log") / "fetalview.log"


def make_application() -> QApplication:
    existing_app = QApplication.instance()
    app = existing_app if isinstance(existing_app, QApplication) else QApplication(["fetalview"])
    if not app.property("fetalview"):
        app.setProperty("fetalview", True)
        app.setApplicationVersion(VERSION)
        app.setDesktopFileName("fetalview")
        app.setWindowIcon(QIcon(str(get_resource_path("icons", "fetalview.svg"))))
        app.setStyle(Style("Fusion"))
        QLocale.setDefault(QLocale.c())
        system_is_dark = app.styleHints().colorScheme() == Qt.ColorScheme.Dark
        theme.set_theme(load_setting("theme", "dark" if system_is_dark else "light"))
    return app


def configure_process() -> None:
    """Apply process-wide settings for the standalone application, not for use from a script."""
    _open_log()
    sys.excepthook = _handle_uncaught_exception
    retain_freed_memory()
    sys.setswitchinterval(_SWITCH_INTERVAL_S)


class GarbageCollectorGuard(QTimer):
    """Restricts garbage collection to the GUI thread until the last guard is released.

    A collection started by a worker could destroy a widget off the GUI thread, which crashes Qt.
    """

    _active_ids: ClassVar[set[int]] = set()
    _was_enabled = False

    def __init__(self, window: QObject) -> None:
        super().__init__(window, interval=100)
        if not self._active_ids:
            GarbageCollectorGuard._was_enabled = gc.isenabled()
        self._active_ids.add(id(self))
        gc.disable()
        self.timeout.connect(_collect_young_generations)
        self.start()

    def release(self) -> None:
        self._active_ids.discard(id(self))
        if not self._active_ids and self._was_enabled:
            gc.enable()


def _collect_young_generations() -> None:
    """Collect generation 0 or 1, so that new objects are traversed only once.

    A full collection traverses all of SciPy and numba and causes a visible pause, so it is deferred
    until a recording is closed.
    """
    allocation_count, collection_count, _ = gc.get_count()
    gc.collect(1 if allocation_count > 1000 or collection_count > 50 else 0)


def limit_heap_growth(recording: Recording) -> None:
    """Limit malloc to one arena if `recording` is long enough to have large pyramids.

    By default glibc retains one arena per thread at its peak size. A single arena slows previews by
    up to half.
    """
    if is_very_long(recording):
        use_single_arena()


def _open_log() -> None:
    try:
        get_log_path().parent.mkdir(parents=True, exist_ok=True)
        handler = RotatingFileHandler(
            get_log_path(), maxBytes=1_000_000, backupCount=1, encoding="utf-8"
        )
    except OSError:
        return
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(name)s: %(message)s"))
    _log.addHandler(handler)
    _log.setLevel(logging.INFO)
    _log.info("fetalview %s started on %s (process %d)", VERSION, sys.platform, os.getpid())


def _handle_uncaught_exception(
    error_type: type[BaseException], error: BaseException, error_traceback: TracebackType | None
) -> None:
    if isinstance(error, KeyboardInterrupt):
        QApplication.closeAllWindows()
        return
    _log.error("unexpected error", exc_info=(error_type, error, error_traceback))
    # An error in painting recurs on every frame; show only one dialog.
    if not any(
        isinstance(widget, QMessageBox) and widget.isVisible()
        for widget in QApplication.topLevelWidgets()
    ):
        QTimer.singleShot(0, lambda: show_unexpected_error(error))


def show_unexpected_error(error: BaseException) -> QMessageBox:
    parent = QApplication.activeWindow()
    if isinstance(error, FetalviewError):
        return show_error(parent, error)
    details = f"fetalview {VERSION}\n{''.join(traceback.format_exception(error))}"
    message_box = show_error(
        parent,
        "An internal error occurred. Your annotations are safe: each edit is saved "
        f"as it is made.\n\nThe details are in {get_log_path()}.",
        "Unexpected error",
    )
    message_box.setDetailedText(details)
    message_box.setStandardButtons(QMessageBox.StandardButton.Close)
    copy_button = message_box.addButton("Copy details and close", QMessageBox.ButtonRole.ActionRole)
    copy_button.clicked.connect(lambda: QApplication.clipboard().setText(details))
    return message_box
