"""fetalview, started through its own entry point. Arguments: the task and the recording."""

import json
import math
import os
import signal
import sys
import time
from contextlib import suppress

from PySide6.QtCore import Qt, QTimer

from benchmarks.viewers.stopwatch import (
    UV_PER_MM,
    Stopwatch,
    make_paging_keys,
    poll_until,
    run_event_loop,
    wait_until,
)

PAGE_DURATIONS_S = (1, 10, 60, 600, 3600)
_CONTROL = Qt.KeyboardModifier.ControlModifier


def measure_private_mb() -> float:
    """Return the private memory of the largest process: the GUI or one of its workers."""
    import psutil

    main_process, sizes = psutil.Process(), []
    for process in (main_process, *main_process.children()):
        with suppress(psutil.Error):
            sizes.append((memory := process.memory_info()).rss - memory.shared)
    return max(sizes) / 1e6


def log_stage(description: str) -> None:
    print(f"{time.strftime('%X')} {description}", file=sys.stderr, flush=True)


def time_paging(
    context, stopwatch: Stopwatch, page_s: float, pause_s: float, key_count: int
) -> list:
    log_stage(f"{page_s} s page, {pause_s} s between keys")
    context.viewport.set_page(0, page_s)
    run_event_loop(0.3)
    return stopwatch.time_keys_ms(
        make_paging_keys(page_s, context.viewport.duration_s, key_count), pause_s
    )


def time_paging_while_busy(context, stopwatch: Stopwatch, page_s: float, key_count: int) -> list:
    """Time paging during a run, restarting it with an uncached setting if it ends too soon."""
    log_stage(f"{page_s} s page, during a run")
    context.viewport.set_page(0, page_s)
    run_event_loop(0.3)
    tuning, times_ms, setting = context.tuning, [], "band-pass.high_hz"
    for key in make_paging_keys(page_s, context.viewport.duration_s, key_count):
        if not context.live_chain.full_job.is_busy:
            tuning.set_chain(tuning.chain.set(setting, tuning.chain.get(setting) + 1))
            poll_until(lambda: context.live_chain.full_job.is_busy)
        times_ms += stopwatch.time_keys_ms([key], 0.1)
    return times_ms


def measure_paging(context, stopwatch: Stopwatch) -> dict:
    traces, metrics = context.traces, {}
    context.frame.workspaces.switch_to("Review")
    log_stage("Waiting for the first preview and the pyramids")
    poll_until(lambda: context.results.latest_run.result is not None)
    traces.restyle_lanes(traces.page_layout.lanes, per_mm=UV_PER_MM)
    poll_until(lambda: all(lane.traces[0].pyramid.is_complete for lane in traces.page_layout.lanes))
    for page_s in (10, 600):
        metrics[f"busy {page_s}"] = time_paging_while_busy(context, stopwatch, page_s, 60)
    log_stage("Waiting for the run to finish")
    poll_until(lambda: context.frame.is_idle)
    metrics["beats"] = sum(map(len, context.results.full_result.beats.values()))
    duration_s = context.viewport.duration_s
    for page_s in (page_s for page_s in PAGE_DURATIONS_S if 2 * page_s <= duration_s):
        metrics[f"read {page_s}"] = time_paging(context, stopwatch, page_s, 0.2, 20)
        metrics[f"held {page_s}"] = time_paging(context, stopwatch, page_s, 0, 40)
    context.viewport.set_page(duration_s / 2, 0.9)
    zoom_count = math.ceil(math.log2(duration_s / 0.9))
    zoom_keys = [
        (key, _CONTROL) for key in (Qt.Key.Key_Minus, Qt.Key.Key_Plus) for _ in range(zoom_count)
    ]
    metrics["zoom"] = stopwatch.time_keys_ms(zoom_keys, 0.1)
    context.viewport.set_page(0, 10)
    arrow_keys = [(Qt.Key.Key_Right, Qt.KeyboardModifier.NoModifier)] * 40
    metrics["tenth"] = stopwatch.time_keys_ms(arrow_keys, 0.1)
    return metrics


def measure_paging_with_beats(context, stopwatch: Stopwatch) -> dict:
    """Return when the first beats appear, and the longest stall since the first page."""
    stalls_ms = wait_until(lambda: context.results.latest_run.result is not None)
    metrics = {"beats_shown": time.time(), "stall_ms": max(stalls_ms)}
    return metrics | {"is_whole": context.results.full_result is not None}


def measure_memory(context, stopwatch: Stopwatch) -> dict:
    """Measure peak memory until the pyramids are built and the full-recording run has finished."""
    peak_mb, start_s, built_s = 0.0, time.perf_counter(), None
    while not context.frame.is_idle:
        run_event_loop(0.05)
        peak_mb = max(peak_mb, measure_private_mb())
        input_lanes = (lane for lane in context.traces.page_layout.lanes if lane.kind == "input")
        if built_s is None and all(lane.traces[0].pyramid.is_complete for lane in input_lanes):
            built_s = time.perf_counter() - start_s
            context.viewport.show_interval(0, context.viewport.duration_s)
    assert context.results.full_result is not None, context.results.latest_run.failure
    return {"peak_mb": peak_mb, "built_s": built_s, "done_s": time.perf_counter() - start_s}


TASKS = {"paging": measure_paging, "beats": measure_paging_with_beats, "memory": measure_memory}


def main(task: str, path: str) -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from fetalview.cli.main import main as fetalview
    from fetalview.ui.app.window import MainWindow

    def run_task(window: MainWindow, stopwatch: Stopwatch) -> None:
        try:
            stopwatch.wait_for_paint(0)
            metrics = {"painted": time.time()}
            if task != "start":
                metrics |= TASKS[task](window.context, stopwatch)
            print(json.dumps(metrics), flush=True)
        except Exception as error:
            sys.__excepthook__(type(error), error, error.__traceback__)
            os._exit(1)
        os._exit(0)

    def show_window(window: MainWindow) -> None:
        # The application's handlers only close the window, which leaves the task's loop running.
        for signal_number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(signal_number, signal.SIG_DFL)
        window.setGeometry(0, 0, 1920, 1080)
        stopwatch = Stopwatch(window.context.traces, window.context.traces)
        window.setVisible(True)
        QTimer.singleShot(0, lambda: run_task(window, stopwatch))

    MainWindow.show_on_screen = show_window
    fetalview([path])


if __name__ == "__main__":
    main(*sys.argv[1:])
