"""Job execution in this process, on local cores, or on a Dask cluster."""

import logging
import os
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self

from fetalview.core import Cancelled, FetalviewError, Progress, UsageError, no_progress
from fetalview.core.errors import print_traceback
from fetalview.core.progress import split_progress
from fetalview.runtime.jobs import WorkerJob
from fetalview.runtime.worker_process import WorkerDied, WorkerProcess

_POLL_INTERVAL_S = 0.05
# Grace period after a stop request, before the job's process is killed.
_STOP_TIMEOUT_S = 0.3
_CONNECT_TIMEOUT_S = 10
_nested_pool: ContextVar[WorkerPool | None] = ContextVar("nested_pool", default=None)


@dataclass(frozen=True)
class JobFailure:
    """One-line error of a failed job. `is_usage_error` if the options caused it."""

    message: str
    is_usage_error: bool = False


def get_core_count() -> int:
    return os.process_cpu_count() or 1


def get_nested_pool() -> WorkerPool | None:
    """Return the pool that the current job may use for its blocks; None if only one core."""
    return _nested_pool.get()


def start_on_idle_core[T](function: Callable[[], T]) -> Callable[[], T]:
    """Run `function`, in a thread if a core is idle; return a blocking getter of its result."""
    future: Future[T] = Future()
    if get_nested_pool() is None:
        future.set_result(function())
        return future.result

    def run_function() -> None:
        try:
            future.set_result(function())
        except Exception as error:
            future.set_exception(error)

    # Daemon thread: a pool thread would block Ctrl+C until the function returns.
    threading.Thread(target=run_function, daemon=True).start()
    return future.result


class WorkerPool:
    """Pool of `process_count` processes (0 for one per core), or a Dask `scheduler` address.

    Processes start lazily and are reused until `close`. With `is_background` they have low
    priority, and even a single job runs in one.
    """

    def __init__(
        self, process_count: int = 1, scheduler: str | None = None, is_background: bool = False
    ) -> None:
        self.size = process_count or get_core_count()
        self._scheduler, self._is_background = scheduler, is_background
        self._client: Any = None
        self._idle_processes: list[WorkerProcess] = []
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        if self._scheduler:
            self._client = _connect_scheduler(self._scheduler)
            self.size = max(sum(self._client.nthreads().values()), 1)
        return self

    def __exit__(self, *_: object) -> None:
        if self._client:
            self._client.close()
        self.close()

    def close(self) -> None:
        """Terminate the idle processes. A later `map` starts new ones."""
        with self._lock:
            idle_processes, self._idle_processes = self._idle_processes, []
        for process in idle_processes:
            process.close()

    def map[T](
        self, jobs: Sequence[WorkerJob[T]], progress: Progress = no_progress
    ) -> Iterator[tuple[int, T | JobFailure]]:
        """Yield (index, result or failure) in completion order.

        A failure does not stop other jobs.
        """
        if self._client or self._is_background or (self.size > 1 and len(jobs) > 1):
            cores_per_job = 1 if self._client else self.size // max(len(jobs), 1)
            yield from self._map_on_workers(jobs, progress, float, cores_per_job)
        else:
            for index, job in enumerate(jobs):
                yield index, self.run_in_process(job, split_progress(progress, index, len(jobs)))
        progress(1.0)

    def collect_results[J: WorkerJob[Any]](
        self, jobs: Sequence[J], failures: list[JobFailure], progress: Progress = no_progress
    ) -> list[tuple[int, J, Any]]:
        """Return (1-based number, job, result) per success, in job order; extend `failures`."""
        outcomes = sorted(dict(self.map(jobs, progress)).items())
        failures += (outcome for _, outcome in outcomes if isinstance(outcome, JobFailure))
        return [(i + 1, jobs[i], r) for i, r in outcomes if not isinstance(r, JobFailure)]

    def compute[T](
        self, jobs: Sequence[WorkerJob[T]], progress: Progress, rank: Callable[[int], float] = float
    ) -> Generator[tuple[int, T]]:
        """Like `map`, but raise the first failure and cancel the remaining jobs.

        An idle process takes the pending job whose index currently has the lowest `rank`.
        """
        with closing(self._map_on_workers(jobs, progress, rank, 1)) as job_results:
            for index, job_result in job_results:
                if isinstance(job_result, JobFailure):
                    raise FetalviewError(job_result.message)
                yield index, job_result

    def compute_in_order[T](self, jobs: Sequence[WorkerJob[T]], progress: Progress) -> Generator[T]:
        """Like `compute`, but yield the results in the order of `jobs`."""
        buffered_results: dict[int, T] = {}
        with closing(self.compute(jobs, progress)) as job_results:
            for index in range(len(jobs)):
                while index not in buffered_results:
                    buffered_results.update([next(job_results)])
                yield buffered_results.pop(index)

    @contextmanager
    def use_as_nested_pool(self) -> Generator[None]:
        """Make this pool the result of `get_nested_pool` within the context."""
        token = _nested_pool.set(self if self.size > 1 else None)
        try:
            yield
        finally:
            _nested_pool.reset(token)

    def run_in_process[T](self, job: WorkerJob[T], progress: Progress) -> T | JobFailure:
        """Run `job` in this process, with this pool as its `get_nested_pool`."""
        try:
            with self.use_as_nested_pool():
                return job(progress)
        except Cancelled:
            raise
        except Exception as error:
            return to_job_failure(job.title, error)

    def _map_on_workers[T](
        self,
        jobs: Sequence[WorkerJob[T]],
        progress: Progress,
        rank: Callable[[int], float],
        cores_per_job: int,
    ) -> Generator[tuple[int, T | JobFailure]]:
        pending_indices, stop_event = list(range(len(jobs))), threading.Event()
        active_jobs: dict[Future[Any], tuple[int, WorkerProcess | None]] = {}
        threads = ThreadPoolExecutor(self.size, "worker")
        job_results: list[tuple[int, T | JobFailure]] = []
        try:
            while pending_indices or active_jobs or job_results:
                while pending_indices and len(active_jobs) < self.size:
                    pending_indices.remove(index := min(pending_indices, key=rank))
                    task = partial(_run_job, jobs[index], max(cores_per_job, 1))
                    if self._client:
                        cluster = self._client.get_executor(pure=False)
                        active_jobs[cluster.submit(task, no_progress)] = (index, None)
                    else:
                        process = self._acquire_process()
                        future = threads.submit(process.call, task, stop_event)
                        active_jobs[future] = (index, process)
                # Yield only after resubmitting, since the consumer may be slow.
                yield from job_results
                job_results = []
                for future in wait(active_jobs, _POLL_INTERVAL_S, FIRST_COMPLETED).done:
                    index, finished_process = active_jobs.pop(future)
                    self._release_process(finished_process, jobs[index])
                    job_results.append((index, _get_job_result(future, jobs[index])))
                remaining_jobs = len(pending_indices) + sum(
                    1 - (p.fraction_done if p else 0) for _, p in active_jobs.values()
                )
                progress(1 - remaining_jobs / len(jobs))
        finally:
            stop_event.set()
            local_jobs = {
                future: (i, process) for future, (i, process) in active_jobs.items() if process
            }
            for future in wait(local_jobs, _STOP_TIMEOUT_S).not_done:
                local_jobs[future][1].kill()
            threads.shutdown()
            for index, process in local_jobs.values():
                self._release_process(process, jobs[index])

    def _acquire_process(self) -> WorkerProcess:
        with self._lock:
            while self._idle_processes:
                if (process := self._idle_processes.pop()).is_alive:
                    return process
                process.close()
        try:
            return WorkerProcess(self._is_background)
        except OSError as error:
            raise FetalviewError(
                f"no worker process can be started ({error.strerror}); close other programs, or "
                "run with --jobs 1"
            ) from error

    def _release_process(self, process: WorkerProcess | None, job: WorkerJob[Any]) -> None:
        if process and process.is_alive:
            with self._lock:
                self._idle_processes.append(process)
        elif process:
            process.close()
            with suppress(OSError):
                getattr(job, "discard", lambda: None)()


def _run_job[T](job: WorkerJob[T], cores_per_job: int, progress: Progress) -> T | JobFailure:
    with WorkerPool(cores_per_job) as workers:
        return workers.run_in_process(job, progress)


def to_job_failure(title: str, error: Exception) -> JobFailure:
    """Convert `error` to a one-line failure that names the file `title`."""
    text = " ".join(str(error).split())
    if not isinstance(error, FetalviewError):
        logging.getLogger(__name__).info("%s failed", title, exc_info=error)
        print_traceback(error)
        text = f"failed unexpectedly ({type(error).__name__}: {text}); "
        text += "check it with `info`; `fetalview --debug` prints the traceback"
    # Reader errors start with the absolute path, recording errors with the stem.
    for name in (Path(title).absolute(), Path(title).stem):
        text = text.removeprefix(f"{name}: ")
    has_file_name = Path(title).name in text.partition(": ")[0]
    return JobFailure(text if has_file_name else f"{title}: {text}", isinstance(error, UsageError))


def _get_job_result[T](future: Future[T | JobFailure], job: WorkerJob[T]) -> T | JobFailure:
    error = Cancelled("cancelled by the scheduler") if future.cancelled() else future.exception()
    if error is None:
        return future.result()
    if isinstance(error, FetalviewError):
        return to_job_failure(job.title, error)
    if isinstance(error, WorkerDied):
        return JobFailure(
            f"{job.title}: its worker process died ({error}), perhaps for lack of memory; close "
            "other programs, or run it with --jobs 1"
        )
    return JobFailure(
        f"{job.title}: its worker did not respond ({type(error).__name__}); it may lack memory "
        "or a fetalview installation; retry with --jobs 1"
    )


def _connect_scheduler(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise UsageError("--scheduler needs Dask; pip install 'dask[distributed]'") from None
    try:
        client = Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except OSError, ValueError:
        raise FetalviewError(
            f"{address}: no Dask scheduler responds; check the address, or omit --scheduler"
        ) from None
    if not client.nthreads():
        client.close()
        raise FetalviewError(
            f"{address}: the scheduler has no workers; start one with `dask worker`"
        )
    return client
