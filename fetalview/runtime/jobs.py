"""The unit of work of the process pool, and its execution without a pool."""

from collections.abc import Callable, Generator, Sequence
from typing import Any, Protocol

from fetalview.core.progress import Progress, no_progress, split_progress


class WorkerJob[T](Protocol):
    """A unit of work. It must be picklable and refer to files by absolute path.

    A job that writes files also has a `discard` method, which removes a killed process's partial
    output.
    """

    @property
    def title(self) -> str: ...

    def __call__(self, progress: Progress) -> T: ...


type JobExecutor = Callable[[Sequence[WorkerJob[Any]]], Generator[Any]]
"""Yields the jobs' results in order. The caller must close the generator."""


def run_sequentially[T](
    jobs: Sequence[WorkerJob[T]], progress: Progress = no_progress
) -> Generator[T]:
    """Yield the results of `jobs`, run on the calling thread; implements `JobExecutor`."""
    for index, job in enumerate(jobs):
        yield job(split_progress(progress, index, len(jobs)))
