"""Background jobs in which the newest request supersedes earlier ones."""

import logging
import os
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from PySide6.QtCore import QObject, Qt, QTimer, Signal
from PySide6.QtWidgets import QProgressBar, QToolButton, QWidget

from fetalview.core import Cancelled, FetalviewError, Progress
from fetalview.ui.widgets.dialogs import show_error
from fetalview.ui.widgets.layouts import hbox

_PROGRESS_INTERVAL_S = 0.1


@dataclass(eq=False)
class _Request:
    task: Callable[[Progress], Any]
    on_done: Callable[[Any], object]
    on_error: Callable[[FetalviewError], object] | None
    is_cancelled: bool = False


class Job(QObject):
    """Runs one request at a time and queues at most one more, the newest.

    A new request cancels the running one. With `finish_running`, the running request completes and
    is delivered, so that continuous requests, as from a slider, still produce results.
    With `detach_cancelled`, nothing waits for a cancelled request, which may block on the network.
    """

    progressed = Signal(float)
    busy_changed = Signal(bool)
    _ended = Signal(object, object)
    _reported = Signal(object, float)

    def __init__(
        self, parent: QObject, finish_running: bool = False, detach_cancelled: bool = False
    ) -> None:
        super().__init__(parent)
        self._finish_running, self._detach_cancelled = finish_running, detach_cancelled
        self._active_request: _Request | None = None
        self._pending_request: _Request | None = None
        self._thread: threading.Thread | None = None
        self._is_stopped = False
        self._ended.connect(self._deliver_result, Qt.ConnectionType.QueuedConnection)
        self._reported.connect(self._on_progress, Qt.ConnectionType.QueuedConnection)

    @property
    def is_busy(self) -> bool:
        return self._active_request is not None

    def start(
        self,
        task: Callable[[Progress], Any],
        on_done: Callable[[Any], object],
        on_error: Callable[[FetalviewError], object] | None = None,
    ) -> None:
        """Run `task` on a worker thread, then `on_done` or `on_error` on the GUI thread.

        `task` must not access widgets.
        """
        if self._is_stopped:
            return
        self._pending_request = _Request(task, on_done, on_error)
        if self._active_request is None:
            self._start_pending()
            self.busy_changed.emit(True)
        elif not self._finish_running:
            self._cancel_active()

    def cancel(self) -> None:
        self._pending_request = None
        self._cancel_active()

    def _cancel_active(self) -> None:
        if request := self._active_request:
            request.is_cancelled = True
            if self._detach_cancelled:
                self._thread = None
                self._deliver_result(request, lambda: None)

    def stop(self) -> None:
        """Cancel, join the thread, and reject further requests."""
        self._is_stopped = True
        self.cancel()
        if self._thread is not None:
            self._thread.join()

    def _start_pending(self) -> None:
        self._active_request, self._pending_request = self._pending_request, None
        self._thread = threading.Thread(
            target=self._run_request,
            args=(self._active_request,),
            name="job",
            daemon=self._detach_cancelled,
        )
        self._thread.start()

    def _run_request(self, request: _Request) -> None:
        last_report_s = 0.0
        if sys.platform == "linux":  # Priority is per thread here; favour the GUI.
            os.nice(5)

        def report_progress(fraction: float) -> None:
            nonlocal last_report_s
            if request.is_cancelled:
                raise Cancelled
            if time.monotonic() - last_report_s > _PROGRESS_INTERVAL_S:
                last_report_s = time.monotonic()
                self._emit_signal("_reported", request, fraction)

        callback: Callable[[], object]
        try:
            callback = partial(request.on_done, request.task(report_progress))
        except Exception as error:
            callback = partial(self._handle_error, request, error)
        self._emit_signal("_ended", request, callback)

    def _emit_signal(self, signal_name: str, request: _Request, value: object) -> None:
        try:
            getattr(self, signal_name).emit(request, value)
        except RuntimeError:  # The dialog that owned this job has been deleted.
            logging.getLogger(__name__).debug("a job outlived its owner")
            request.is_cancelled = True

    def _on_progress(self, request: _Request, fraction: float) -> None:
        if not request.is_cancelled:
            self.progressed.emit(fraction)

    def _deliver_result(self, request: _Request, callback: Callable[[], object]) -> None:
        if request is not self._active_request:  # It was detached.
            return
        self._active_request = None
        if self._pending_request is not None:
            self._start_pending()
        else:
            self.busy_changed.emit(False)
        if not request.is_cancelled:
            callback()

    def _handle_error(self, request: _Request, error: Exception) -> None:
        if isinstance(error, Cancelled):
            return
        if not isinstance(error, FetalviewError):
            raise error
        if request.on_error is not None:
            request.on_error(error)
            return
        owner = self.parent()
        while owner is not None and not isinstance(owner, QWidget):
            owner = owner.parent()
        show_error(owner, error)


class DebounceTimer(QTimer):
    """Calls `slot` once, `delay_ms` after the last start.

    The view is not idle while it is active.
    """

    def __init__(self, parent: QObject, delay_ms: int, slot: Callable[[], object]) -> None:
        super().__init__(parent, singleShot=True, interval=delay_ms)
        self.timeout.connect(slot)

    def restart(self) -> None:
        self.start()

    def start_if_idle(self) -> None:
        if not self.isActive():
            self.start()


class JobProgressBar(QWidget):
    """A progress bar with Cancel, shown while `job` is busy."""

    cancelled = Signal()

    def __init__(self, job: Job, text: str = "") -> None:
        super().__init__()
        self._progress_bar = QProgressBar()
        self._progress_bar.setFormat(f"{text} %p%".strip())
        self._progress_bar.setMaximumHeight(18)
        self.cancel_button = QToolButton()
        self.cancel_button.setText("Cancel")
        self.cancel_button.setAutoRaise(True)
        self.cancel_button.setMaximumHeight(18)
        hbox(self._progress_bar, self.cancel_button, parent=self, margins=0)
        self.cancel_button.clicked.connect(job.cancel)
        self.cancel_button.clicked.connect(self.cancelled)
        job.progressed.connect(self._on_progress)
        job.busy_changed.connect(self._on_busy_changed)
        self.hide()

    def _on_progress(self, fraction: float) -> None:
        self._progress_bar.setValue(round(100 * fraction))

    def _on_busy_changed(self, is_busy: bool) -> None:
        self._progress_bar.setValue(0)
        self.setVisible(is_busy)
