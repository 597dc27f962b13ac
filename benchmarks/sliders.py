"""Latency from a slider move to the redrawn page: `python -m benchmarks.sliders`.

Each built-in chain runs in the real window on a simulated 1 kHz recording, showing a 10 s page from
its middle. One slider of each step is dragged, always to an uncached value. GUI-thread stalls are
measured during the drags and the full-recording run that follows. Without a display, use `xvfb-run`
or set QT_QPA_PLATFORM=offscreen.
"""

import argparse
import os
import sys
import tempfile
import time
from collections.abc import Iterator

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from PySide6.QtWidgets import QSlider

from benchmarks.records import print_table
from benchmarks.viewers.stopwatch import wait_until
from fetalview.chains.chain import Chain
from fetalview.chains.chain_files import list_built_in_chains, load_chain
from fetalview.core import Recording
from fetalview.core.paths import get_user_directory
from fetalview.simulate.abdominal import simulate_abdominal
from fetalview.simulate.scalp import simulate_scalp
from fetalview.ui.app.application import configure_process, make_application
from fetalview.ui.app.window import MainWindow
from fetalview.ui.chain.feature import ChainControls
from fetalview.ui.chain.parameter_row import ParameterRow
from fetalview.ui.traces.context import TraceContext

DURATION_S = 120
PAGE_INTERVAL_S = (52.0, 62.0)
MOVE_COUNT = 20
MAX_STALL_MS = 50
FAST_TARGET_MS, SLOW_TARGET_MS = 100, 300
_SLOW_STEPS = {"ica", "pica", "anfis"}


def time_slider_move(
    context: TraceContext, slider: QSlider, position: int
) -> tuple[float, float, float] | None:
    """Return the latency, longest stall and CPU time in ms, or None if the value is unchanged."""
    previous_chain, paint_times_s = context.tuning.chain, []

    def on_painted() -> None:
        if context.results.latest_run.failure:
            raise SystemExit(f"{context.tuning.chain.name}: {context.results.latest_run.failure}")
        if (
            context.results.latest_run.result
            and context.results.latest_run.result.chain == context.tuning.chain
        ):
            paint_times_s.append((time.perf_counter(), time.process_time()))

    start_s, start_cpu_s = time.perf_counter(), time.process_time()
    slider.setValue(position)
    handler_ms = 1000 * (time.perf_counter() - start_s)
    if context.tuning.chain == previous_chain:
        return None
    context.traces.painted.connect(on_painted)
    stalls_ms = wait_until(lambda: bool(paint_times_s))
    context.traces.painted.disconnect(on_painted)
    latency_ms, cpu_ms = 1000 * np.subtract(paint_times_s[0], (start_s, start_cpu_s))
    return latency_ms, max(handler_ms, *stalls_ms), cpu_ms


def time_slider_drag(
    context: TraceContext, row: ParameterRow, move_count: int
) -> Iterator[tuple[float, float, float]]:
    """Yield timings while dragging from the default towards the far end of the slider."""
    slider = row.slider
    start, stride = slider.value(), max(slider.maximum() // 100, 1)
    stride *= 1 if start < slider.maximum() / 2 else -1
    slider.setSliderDown(True)
    timings = (
        time_slider_move(context, slider, position)
        for position in range(start, 10**6 * stride, stride)[1:100]
    )
    yield from (times for _, times in zip(range(move_count), filter(None, timings), strict=False))
    slider.setSliderDown(False)
    row.reset_button.click()
    wait_until(
        lambda: (
            context.results.latest_run.result is not None
            and context.results.latest_run.result.chain == context.tuning.chain
        )
    )


def measure_chain(window: MainWindow, chain: Chain) -> list[object]:
    context = window.context
    context.tuning.set_chain(chain)
    wait_until(lambda: window.is_idle)
    rows = {}
    for step_id, card in context.frame.findChild(ChainControls).panel.cards.items():
        card.set_expanded()
        if sliders := [row for row in card.rows.values() if row.slider]:
            rows[step_id] = next((r for r in sliders if r.parameter.kind == "float"), sliders[0])
    wait_until(lambda: window.is_idle)
    timings_by_step = {
        key: list(time_slider_drag(context, row, -(-MOVE_COUNT // len(rows))))
        for key, row in rows.items()
    }
    delays_ms, stalls_ms, cpu_ms = np.concatenate(list(filter(None, timings_by_step.values()))).T
    stall_ms = max(*stalls_ms, *wait_until(lambda: window.is_idle))
    steps = (set(link.step.name.split("-")) for link in chain.links)
    is_slow = "auto" in chain.name or any(name_parts & _SLOW_STEPS for name_parts in steps)
    target_ms = SLOW_TARGET_MS if is_slow else FAST_TARGET_MS
    median_ms, p95_ms = np.percentile(delays_ms, (50, 95))
    values = (median_ms, p95_ms, np.percentile(cpu_ms, 95), target_ms, stall_ms)
    metrics = (f"{value:.0f}" for value in values)
    meets_target = p95_ms <= target_ms and stall_ms <= MAX_STALL_MS
    return [chain.name, len(delays_ms), *metrics, "yes" if meets_target else "no"]


def simulate_recordings() -> Iterator[Recording]:
    yield simulate_abdominal(duration_s=DURATION_S, fs_hz=1000, chest_leads=2)
    yield simulate_scalp(duration_s=DURATION_S, fs_hz=1000).recording


def measure_chains(pending_chains: list[Chain]) -> Iterator[list[object]]:
    for recording in simulate_recordings():
        applicable_chains = [
            chain for chain in pending_chains if not chain.find_missing_roles(recording.roles)
        ]
        pending_chains = [chain for chain in pending_chains if chain not in applicable_chains]
        if not applicable_chains:
            continue
        window = MainWindow()
        window.resize(1366, 768)
        window.show()
        window.open_source(recording)
        wait_until(lambda window=window: window.is_idle)
        window.context.frame.workspaces.switch_to("Methods")
        window.context.viewport.show_interval(*PAGE_INTERVAL_S)
        yield from (measure_chain(window, chain) for chain in applicable_chains)
        window.context.frame.close_guards.clear()
        window.close()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("chains", nargs="*", help="built-in names or chain files; default: all")
    chains = [load_chain(name) for name in parser.parse_args().chains or list_built_in_chains()]
    # Reuse the user's compiled kernels, without modifying their settings or recent files.
    os.environ.setdefault("NUMBA_CACHE_DIR", str(get_user_directory("cache") / "numba"))
    rows = []
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home:
        os.environ["FETALVIEW_HOME"] = home
        make_application()
        configure_process()
        for row in measure_chains(chains):
            print(*row, file=sys.stderr)
            rows.append(row)
    header = ["Chain", "Moves", "Median", "95 %", "95 % of CPU", "Target", "Longest stall", "Met"]
    print_table(f"Slider to page (ms); no stall may exceed {MAX_STALL_MS} ms", header, rows)


if __name__ == "__main__":
    main()
