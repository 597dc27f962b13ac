"""mne-qt-browser with its default settings. Arguments: the task and the recording."""

import json
import os
import sys
import time

import mne
from PySide6.QtWidgets import QApplication

from benchmarks.viewers.stopwatch import (
    PX_PER_MM,
    UV_PER_MM,
    Stopwatch,
    make_paging_keys,
    run_event_loop,
)


def open_browser(path: str, page_s: float, lane_px: float):
    raw = mne.io.read_raw_edf(path, verbose="error")
    mne.viz.set_browser_backend("qt", verbose="error")
    # A lane spans twice the scaling, so this matches fetalview's microvolts per pixel.
    scaling = 1e-6 * UV_PER_MM / PX_PER_MM * lane_px / 2
    browser = raw.plot(
        duration=page_s,
        n_channels=8,
        scalings={"eeg": scaling},
        show=False,
        splash=False,
        verbose="error",
    )
    browser.setGeometry(0, 0, 1920, 1080)
    stopwatch = Stopwatch(browser, browser.mne.view.viewport())
    browser.show()
    stopwatch.wait_for_paint(0)
    return browser, stopwatch, raw.times[-1]


def main(task: str, path: str) -> None:
    QApplication([])
    metrics = {}
    if task == "start":
        open_browser(path, 10, 115)
        metrics["painted"] = time.time()
    else:
        for page_s, key_count in ((10, 30), (600, 8)):
            browser, stopwatch, duration_s = open_browser(path, page_s, 115)
            while (thread := getattr(browser, "load_thread", None)) and thread.isRunning():
                run_event_loop(0.1)
            run_event_loop(1)
            for name, pause_s in (("read", 0.2), ("held", 0)):
                browser.mne.plt.setXRange(0, page_s, padding=0)
                run_event_loop(0.5)
                keys = make_paging_keys(page_s, duration_s, key_count)
                metrics[f"{name} {page_s}"] = stopwatch.time_keys_ms(keys, pause_s)
            browser.hide()
    print(json.dumps(metrics), flush=True)
    os._exit(0)


if __name__ == "__main__":
    main(*sys.argv[1:])
