"""Recomputation of the chain's output when its parameters or the visible page change."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from PySide6.QtCore import QObject, Qt, QTimer, Signal

from fetalview.chains.blocks import StepError
from fetalview.chains.result import Result
from fetalview.chains.result_cache import save_cached_result
from fetalview.core import FetalviewError, Role
from fetalview.core.intervals import intersect_intervals, subtract_intervals
from fetalview.runtime.workers import WorkerPool
from fetalview.session.live_runs import (
    MAX_PREVIEW_S,
    PartialRuns,
    VisibleRunner,
    compute_run,
    create_preview_runner,
)
from fetalview.session.run_results import Run
from fetalview.session.session import Session
from fetalview.ui.services.jobs import DebounceTimer, Job

_log = logging.getLogger(__name__)

# Debounce of the full-recording run, so that previews have a dedicated core while a slider moves.
_DEBOUNCE_MS = 250
# Delay from a page change to its preview. While blocks are streaming, the block that covers the
# page usually arrives sooner.
_PREVIEW_DELAY_MS, _STREAMING_PREVIEW_DELAY_MS = 60, 700
# Idle workers use about 200 MB each, and take two seconds to restart.
_WORKER_IDLE_TIMEOUT_MS = 60_000


class LiveChain(QObject):
    """Publishes runs to `session.results`: a preview of the page, then the full recording.

    A long recording is computed by `workers`, and displayed incrementally as its blocks finish.
    """

    step_selected = Signal()
    _partial_arrived = Signal(object)

    def __init__(self, parent: QObject, session: Session) -> None:
        super().__init__(parent)
        self._session, self._inputs = session, session.get_inputs()
        self.runner = create_preview_runner(self._inputs)
        self.selected_step: str | None = None
        self.workers = WorkerPool(0, is_background=True)
        self.full_job = Job(self)
        self._cache_job = Job(self)
        self._preview_job = Job(self, finish_running=True)
        self._needs_result = False
        # The last previewed page and its skipped channels.
        self._preview_key: object = None
        self._visible_labels: frozenset[str] = frozenset()
        self._visible_runner: VisibleRunner | None = None
        self._debounce_timer = DebounceTimer(self, _DEBOUNCE_MS, self._start_full_run)
        self._preview_timer = DebounceTimer(self, _PREVIEW_DELAY_MS, self._start_preview)
        self._idle_timer = QTimer(self, singleShot=True, interval=_WORKER_IDLE_TIMEOUT_MS)
        self._idle_timer.timeout.connect(self.workers.close)
        self.full_job.busy_changed.connect(lambda: self._idle_timer.start())
        self._partial_arrived.connect(self._on_partial_result, Qt.ConnectionType.QueuedConnection)
        session.inputs_changed.connect(self.rerun_chain)
        session.viewport.changed.connect(self._on_page_changed)

    @property
    def is_busy(self) -> bool:
        has_active_timer = self._debounce_timer.isActive() or self._preview_timer.isActive()
        return has_active_timer or self.full_job.is_busy or self._preview_job.is_busy

    def select_step(self, step_id: str | None) -> None:
        if step_id != self.selected_step:
            self.selected_step = step_id
            self.rerun_chain()
            self.step_selected.emit()

    def set_visible_channels(self, labels: frozenset[str]) -> None:
        """Set the labels of the channels from which the visible lanes are derived."""
        if labels != self._visible_labels:
            self._visible_labels = labels
            self._on_page_changed()

    def rerun_chain(self) -> None:
        chain = self._session.tuning.chain
        self.full_job.cancel()
        if self._inputs != self._session.get_inputs():
            previous_inputs, self._inputs = self._inputs, self._session.get_inputs()
            if self._inputs != replace(previous_inputs, montage=self._inputs.montage):
                self.runner = create_preview_runner(self._inputs)
            self.runner = self.runner.with_montage(self._inputs.montage)
            self._preview_job.cancel()
        if chain is None or self.selected_step not in [link.id for link in chain.links]:
            self.selected_step = None
        if chain is None:
            self._on_run_finished(Run())
            return
        self._needs_result, self._preview_key = True, None
        self._debounce_timer.start()
        self._start_preview()

    def stop(self) -> None:
        self._needs_result = False
        self._debounce_timer.stop()
        self._preview_job.cancel()
        self.full_job.cancel()

    def _on_page_changed(self) -> None:
        if self._needs_result:
            is_streaming = self.full_job.is_busy and self._session.results.latest_run.is_partial
            self._preview_timer.start(
                _STREAMING_PREVIEW_DELAY_MS if is_streaming else _PREVIEW_DELAY_MS
            )

    def _start_job(
        self,
        job: Job,
        empty_run: Run,
        run_chain: Callable[..., Result],
        on_done: Callable[[Run], None],
    ) -> None:
        def on_error(error: FetalviewError) -> None:
            on_done(replace(empty_run, failure=StepError.from_error(error)))

        job.start(partial(compute_run, empty_run, run_chain, self.selected_step), on_done, on_error)

    def _is_page_computed(self) -> bool:
        results, recording = self._session.results, self._session.recording
        partial_result = (
            results.latest_run.result
            if results.latest_run.is_partial and not results.is_stale
            else None
        )
        if (
            partial_result is None
            or partial_result.interval != (0.0, recording.duration_s)
            or self.selected_step
        ):
            return False
        return not intersect_intervals(
            [self._session.viewport.interval],
            subtract_intervals(partial_result.gaps, recording.gaps),
        )

    def _get_skipped_channels(self) -> frozenset[str]:
        """Return the off-screen EEG labels, which a preview can skip.

        EEG is cleaned per channel. Abdominal leads are processed jointly, so none is skipped.
        """
        eeg_labels = frozenset(
            channel.label for channel in self._inputs.recording.with_role(Role.EEG)
        )
        return (
            eeg_labels - self._visible_labels if eeg_labels & self._visible_labels else frozenset()
        )

    def _start_preview(self) -> None:
        chain, viewport = self._session.tuning.chain, self._session.viewport
        skipped_labels = self._get_skipped_channels()
        start_s, stop_s = page = viewport.start_s, min(viewport.stop_s, viewport.duration_s)
        if chain is None or not self._needs_result or self._preview_key == (page, skipped_labels):
            return
        # If the page and its margins cover the recording, the preview is a full run.
        is_full = start_s <= chain.margin_s and stop_s + chain.margin_s >= viewport.duration_s
        is_running = self.full_job.is_busy and self._preview_key is not None
        if viewport.page_s > MAX_PREVIEW_S or (is_full and is_running) or self._is_page_computed():
            return
        self._preview_key = (page, skipped_labels)
        empty_run = Run(self._inputs, chain, is_preview=True)
        run_chain: Callable[..., Result] = partial(self.runner.run, interval=page)
        if skipped_labels:
            runner, inputs = self._visible_runner, self._inputs
            if not runner or (runner.inputs, runner.excluded_labels) != (inputs, skipped_labels):
                runner = self._visible_runner = VisibleRunner(inputs, skipped_labels, self.runner)
            empty_run = replace(empty_run, is_partial=True)
            run_chain = partial(runner.run, interval=page)
        elif is_full:
            self._debounce_timer.stop()
            empty_run, run_chain = replace(empty_run, is_preview=False), self.runner.run
        self._start_job(self._preview_job, empty_run, run_chain, self._on_preview_done)

    def _start_full_run(self) -> None:
        results = self._session.results
        if self._preview_job.is_busy and (results.is_stale or results.latest_run.result is None):
            self._debounce_timer.start()  # The preview has priority; it also compiles the kernels.
        elif chain := self._session.tuning.chain:
            empty_run = Run(self._inputs, chain)
            on_partial = (lambda _: None) if self.selected_step else self._partial_arrived.emit
            observer = PartialRuns(empty_run, self._session.viewport, on_partial)
            run_chain = partial(self.runner.run, workers=self.workers, observer=observer)
            self._start_job(self.full_job, empty_run, run_chain, self._on_run_finished)

    def _on_preview_done(self, run: Run) -> None:
        if not self._needs_result or (run.is_preview and self._is_page_computed()):
            return
        if self._is_preview_off_page(run):
            self._preview_key = None
            return
        if self._debounce_timer.isActive() and self._session.results.is_stale:
            self._debounce_timer.start()
        self._publish_run(run)
        self._needs_result = (
            run.is_preview or self._preview_job.is_busy or self._session.results.is_stale
        )
        if not self._needs_result:
            self.stop()

    def _is_preview_off_page(self, run: Run) -> bool:
        """Return whether `run` previews a page that is no longer visible.

        Publishing it would show nothing new and would force the next pages to be repainted.
        """
        results, page = self._session.results, self._session.viewport.interval
        if not (run.is_preview and run.result and results.latest_run.result) or results.is_stale:
            return False
        is_same_step = run.displayed_step == results.latest_run.displayed_step
        return is_same_step and not intersect_intervals([run.result.interval], [page])

    def _on_partial_result(self, run: Run) -> None:
        is_current = (run.inputs, run.chain) == (self._inputs, self._session.tuning.chain)
        if self._needs_result and is_current and self.selected_step is None:
            self._preview_key = None
            self._publish_run(run)

    def _on_run_finished(self, run: Run) -> None:
        self.stop()
        self._publish_run(run)

    def _publish_run(self, run: Run) -> None:
        self._session.results.store_run(run)
        if run.inputs and run.result and not run.is_preview:
            self._cache_job.start(
                partial(save_cached_result, run.inputs, run.result), lambda _: None
            )
            _log.info("%s finished in %.2f s", run.result.chain.name, run.result.compute_s)
