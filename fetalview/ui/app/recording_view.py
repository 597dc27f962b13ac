"""The view of one recording: a frame, its services, the traces and the features."""

import importlib
from collections.abc import Iterator

from PySide6.QtCore import Qt, QTimer
from PySide6.QtWidgets import QWidget

from fetalview.import_lock import IMPORT_POLL_MS, is_import_in_progress
from fetalview.session.session import Session
from fetalview.session.warm_up import import_models
from fetalview.ui.app.workspaces import Workspaces
from fetalview.ui.services.actions import ActionTable
from fetalview.ui.services.context import Context
from fetalview.ui.services.jobs import DebounceTimer, Job
from fetalview.ui.services.live_chain import LiveChain
from fetalview.ui.services.live_reference import LiveReference
from fetalview.ui.traces.area import TraceArea
from fetalview.ui.traces.context import TraceContext
from fetalview.ui.traces.feature import TraceControls
from fetalview.ui.traces.view import TraceView
from fetalview.ui.widgets.frame import Frame
from fetalview.ui.widgets.tab import Tab

# Packages whose `feature.install_feature(context)` adds their actions and panels.
FEATURES = ("chain", "compare", "marks", "heart", "eeg", "files", "report")


class RecordingView(Frame):
    """Recording frame that installs its features only after the first page is painted."""

    def __init__(self, parent: QWidget, session: Session) -> None:
        super().__init__(parent)
        services = (session, self, ActionTable(self), LiveChain(self, session))
        traces = TraceView(Context(*services))
        self.context = TraceContext(*services, traces)
        self.signal_stack.addWidget(TraceArea(traces))
        self.workspaces = Workspaces(self.context)
        TraceControls(self.context)
        self.workspaces.update_actions()

        self._is_installed, install_steps = False, self._install_features()
        self._install_timer = QTimer(self, interval=0)
        self._install_timer.timeout.connect(lambda: next(install_steps, None))
        traces.painted.connect(self._import_models, Qt.ConnectionType.SingleShotConnection)

    def _import_models(self) -> None:
        Job(self).start(import_models, lambda _: self._install_timer.start())

    def _install_features(self) -> Iterator[None]:
        """Install the features, yielding to the event loop between steps."""
        context, features = self.context, []
        # All are imported before any starts a job, whose imports would hold the import lock.
        for name in FEATURES:
            while is_import_in_progress():
                self._install_timer.setInterval(IMPORT_POLL_MS)
                yield
            self._install_timer.setInterval(0)
            features.append(importlib.import_module(f"fetalview.ui.{name}.feature"))
            yield
        for feature in features:
            feature.install_feature(context)
            yield
        self._install_timer.stop()
        self._is_installed = True
        LiveReference(self, context.session)
        self.workspaces.finish_setup()
        context.traces.build_pyramids()

    @property
    def is_idle(self) -> bool:
        """Whether all requested work has been computed and displayed."""
        return self._is_installed and not (
            self.result_tabs.has_pending_tab
            or any(debounce_timer.isActive() for debounce_timer in self.findChildren(DebounceTimer))
            or any(job.is_busy for job in self.findChildren(Job))
            or any(tab.is_refresh_pending for tab in self.findChildren(Tab))
        )

    def can_close(self) -> bool:
        return all(guard() for guard in self.close_guards)

    def shut_down(self) -> None:
        """Stop all threads, processes and timers, and close the recording's files."""
        self.workspaces.save_layout()
        jobs = self.findChildren(Job)
        for job in jobs:
            job.cancel()
        self.context.session.close()
        for timer in self.findChildren(QTimer):
            timer.stop()
        for job in jobs:
            job.stop()
        self.context.live_chain.workers.close()
