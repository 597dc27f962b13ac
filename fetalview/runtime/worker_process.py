"""A worker process and the pipe that carries its jobs, progress and responses.

Each worker has its own pipe, so one that terminates in mid-message does not affect the others.
"""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from fetalview.core import Cancelled, Progress
from fetalview.core.memory import retain_freed_memory, suppress_full_gc

_POLL_S, _PROGRESS_INTERVAL_S = 0.05, 0.1
# Larger arrays are sent out of band: copying them into the pickle would block the GUI.
_MAX_IN_BAND_BYTES = 1 << 16
# One BLAS thread per process, since there is one process per core. Huge pages for glibc's heap
# reduce the time per block by 5 %.
_ENVIRONMENT = {
    **dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
    "GLIBC_TUNABLES": "glibc.malloc.hugetlb=1",
}
_BELOW_NORMAL_PRIORITY = 0x4000
_start_lock = threading.Lock()
# Limits memory to one job's samples at a time, regardless of the worker count.
_send_lock = threading.Lock()


class WorkerDied(Exception):
    """The process exited without a response. The message gives the signal or exit status."""


class WorkerProcess:
    """A process that runs one task at a time, at low priority if `is_background`."""

    def __init__(self, is_background: bool) -> None:
        # Progress of the current task, from 0 to 1.
        self.fraction_done = 0.0
        self._lock = threading.Lock()
        # Forking a multithreaded process, such as the GUI, can deadlock the child.
        context = multiprocessing.get_context("spawn")
        self._pipe, child_pipe = context.Pipe()
        self._process = context.Process(
            target=_serve_tasks, args=(child_pipe, is_background), daemon=True
        )
        with _start_lock, _hide_main_module(), _set_worker_environment(), child_pipe:
            self._process.start()

    @property
    def is_alive(self) -> bool:
        with self._lock:
            return self._process.is_alive()

    def call(self, task: Callable[[Progress], Any], stop_event: threading.Event) -> Any:
        """Run `task` in the worker and return its result.

        Once `stop_event` is set, the task's progress callback raises `Cancelled`.
        """
        self.fraction_done, is_stop_sent = 0.0, False
        try:
            with _send_lock:
                if stop_event.is_set():
                    raise Cancelled
                _send_message(self._pipe, task)
            while True:
                if stop_event.is_set() and not is_stop_sent:
                    is_stop_sent = True
                    _send_message(self._pipe, None)
                if self._pipe.poll(_POLL_S):
                    payload, *buffers = _receive_parts(self._pipe)
                    kind, value = pickle.loads(payload, buffers=buffers)
                    if kind != "progress":
                        break
                    self.fraction_done = value
                elif not self.is_alive:  # A grandchild may hold the pipe open.
                    raise EOFError
        except (EOFError, OSError) as error:
            self.kill()
            exit_code = self._process.exitcode or 0
            raise WorkerDied(
                f"signal {-exit_code}" if exit_code < 0 else f"exit status {exit_code}"
            ) from error
        if kind == "raised":
            raise value
        return value

    def kill(self) -> None:
        with self._lock:
            self._process.kill()
            self._process.join()

    def close(self) -> None:
        """Kill the process and close the pipe. No thread may be in `call`."""
        self.kill()
        self._pipe.close()


def _serve_tasks(pipe: Any, is_background: bool) -> None:
    # Ctrl+C is sent to the full process group; only the parent handles it.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # The parent terminates daemons at exit. Clear the flag here, since a daemon cannot start child
    # processes.
    multiprocessing.current_process().daemon = False
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    retain_freed_memory()
    suppress_full_gc()
    if is_background:
        _lower_priority()

    last_report_s = 0.0

    def report_progress(fraction_done: float) -> None:
        nonlocal last_report_s
        if pipe.poll():
            raise Cancelled
        # Throttled: each message wakes the parent, which preempts a worker.
        if time.monotonic() - last_report_s > _PROGRESS_INTERVAL_S:
            last_report_s = time.monotonic()
            _send_message(pipe, ("progress", fraction_done))

    with suppress(EOFError, OSError):
        while True:
            parts = _receive_parts(pipe)
            try:
                # None is a stop request, which may arrive after the task has finished.
                if (task := pickle.loads(parts[0], buffers=parts[1:])) is None:
                    continue
                parts = _serialise_message(("returned", task(report_progress)))
            except Exception as error:
                parts = _serialise_message(("raised", error))
            for stream in filter(None, (sys.stdout, sys.stderr)):
                stream.flush()
            _send_parts(pipe, parts)
            task = None


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _lower_priority() -> None:
    if sys.platform == "win32":
        import ctypes

        kernel32 = ctypes.windll.kernel32
        kernel32.SetPriorityClass(ctypes.c_void_p(-1), _BELOW_NORMAL_PRIORITY)
    else:
        os.nice(5)


def _send_message(pipe: Any, message: object) -> None:
    _send_parts(pipe, _serialise_message(message))


def _serialise_message(message: object) -> list[Any]:
    large_buffers: list[memoryview] = []

    def is_in_band(buffer: pickle.PickleBuffer) -> bool:
        if buffer.raw().nbytes <= _MAX_IN_BAND_BYTES:
            return True
        large_buffers.append(buffer.raw())
        return False

    return [pickle.dumps(message, 5, buffer_callback=is_in_band), *large_buffers]


def _send_parts(pipe: Any, parts: list[Any]) -> None:
    pipe.send(len(parts))
    for part in parts:
        pipe.send_bytes(part)


def _receive_parts(pipe: Any) -> list[Any]:
    return [pipe.recv_bytes() for _ in range(pipe.recv())]


@contextmanager
def _set_worker_environment() -> Iterator[None]:
    """Temporarily set the `_ENVIRONMENT` variables that the user has not set."""
    added_variables = {
        name: value for name, value in _ENVIRONMENT.items() if name not in os.environ
    }
    os.environ.update(added_variables)
    try:
        yield
    finally:
        for name in added_variables:
            del os.environ[name]


@contextmanager
def _hide_main_module() -> Iterator[None]:
    """Prevent processes spawned in this context from re-running the user's script.

    A script that opens the window would otherwise open another in each worker.
    """
    main_globals = vars(sys.modules["__main__"])
    saved_attributes: dict[str, object] = {
        name: main_globals[name] for name in ("__file__", "__spec__") if name in main_globals
    }
    main_globals.update(dict.fromkeys(saved_attributes))
    try:
        yield
    finally:
        main_globals.update(saved_attributes)
