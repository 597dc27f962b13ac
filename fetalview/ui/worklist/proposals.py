"""Precomputation of the chain on the next recordings, so that each opens with its result."""

from collections.abc import Sequence
from pathlib import Path

from PySide6.QtCore import QObject

from fetalview.chains.chain import Chain
from fetalview.formats.shared.options import ReadOptions
from fetalview.runtime.workers import WorkerPool
from fetalview.session.warm_up import PrecomputeJob
from fetalview.ui.services.jobs import Job

PREFETCH_COUNT = 3


class ProposalPrefetcher(QObject):
    """Runs the chain on upcoming recordings sequentially, at low priority.

    A failure is reported only when that recording is opened.
    """

    def __init__(self, parent: QObject, chain: Chain | None, options: ReadOptions | None) -> None:
        super().__init__(parent)
        self._chain, self._options = chain, options
        self._job, self._workers = Job(self), WorkerPool(1, is_background=True)
        self._requested_paths: list[Path] = []
        self._attempted_paths: set[Path] = set()

    @property
    def is_busy(self) -> bool:
        return self._job.is_busy

    def request_paths(self, paths: Sequence[Path]) -> None:
        """Queue the recordings that will be opened next, in order."""
        self._requested_paths = list(paths[:PREFETCH_COUNT])
        # The cache is bounded, so recordings computed earlier are checked again.
        self._attempted_paths &= set(self._requested_paths)
        self._start_next_job()

    def stop(self) -> None:
        self._job.stop()
        self._workers.close()

    def _start_next_job(self) -> None:
        path = next(
            (path for path in self._requested_paths if path not in self._attempted_paths), None
        )
        if path and not self._job.is_busy:
            self._attempted_paths.add(path)
            jobs = [PrecomputeJob(path.absolute(), self._chain, self._options)]
            self._job.start(
                lambda progress: list(self._workers.map(jobs, progress)),
                lambda _: self._start_next_job(),
            )
