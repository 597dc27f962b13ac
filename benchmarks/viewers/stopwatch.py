"""Latency from a key press until the X server has its pixels, measured alike for each viewer."""

import time
from collections.abc import Callable
from itertools import pairwise

from PySide6.QtCore import QEvent, QEventLoop, QObject, Qt, QTimer
from PySide6.QtGui import QKeyEvent
from PySide6.QtWidgets import QApplication, QWidget

UV_PER_MM = 20.0
PX_PER_MM = 96 / 25.4
_TIMEOUT_S = 180
type Key = tuple[Qt.Key, Qt.KeyboardModifier]


def run_event_loop(duration_s: float) -> None:
    loop = QEventLoop()
    QTimer.singleShot(round(1000 * duration_s), loop.quit)
    loop.exec()


def poll_until(condition: Callable[[], bool], timeout_s: float = 1800) -> None:
    deadline_s = time.monotonic() + timeout_s
    while not condition():
        if time.monotonic() > deadline_s:
            raise TimeoutError(f"the condition was not met within timeout_s={timeout_s:g}")
        run_event_loop(0.05)


def wait_until(condition: Callable[[], bool]) -> list[float]:
    """Run the event loop until `condition` holds; return the iteration intervals in ms."""
    loop, tick_times_s = QEventLoop(), [time.perf_counter()]

    def on_tick() -> None:
        tick_times_s.append(time.perf_counter())
        if condition() or tick_times_s[-1] - tick_times_s[0] > _TIMEOUT_S:
            loop.quit()

    timer = QTimer(interval=1, timerType=Qt.TimerType.PreciseTimer)
    timer.timeout.connect(on_tick)
    timer.start()
    loop.exec()
    timer.stop()
    if tick_times_s[-1] - tick_times_s[0] > _TIMEOUT_S:
        raise SystemExit(f"the window did not respond within {_TIMEOUT_S} s")
    return [1000 * (later_s - earlier_s) for earlier_s, later_s in pairwise(tick_times_s)]


class Stopwatch(QObject):
    def __init__(self, key_target: QWidget, painted_widget: QWidget) -> None:
        super().__init__()
        self._key_target, self._widget = key_target, painted_widget
        self.paint_count = 0
        painted_widget.installEventFilter(self)

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        self.paint_count += event.type() == QEvent.Type.Paint
        return False

    def wait_for_paint(self, initial_paint_count: int) -> None:
        deadline_s = time.monotonic() + _TIMEOUT_S
        while self.paint_count == initial_paint_count:
            if time.monotonic() > deadline_s:
                raise TimeoutError(f"no paint event within {_TIMEOUT_S} s")
            QApplication.sendPostedEvents()
            if self.paint_count == initial_paint_count:
                QApplication.processEvents()
        # Reading a pixel back blocks until the server has processed all pending drawing.
        self._widget.screen().grabWindow(0, 0, 0, 1, 1)

    def time_key_ms(self, key: Key) -> float:
        initial_paint_count, start_s = self.paint_count, time.perf_counter()
        QApplication.sendEvent(self._key_target, QKeyEvent(QEvent.Type.KeyPress, *key))
        self.wait_for_paint(initial_paint_count)
        return 1000 * (time.perf_counter() - start_s)

    def time_keys_ms(self, keys: list[Key], pause_s: float) -> list[float]:
        times_ms = []
        for key in keys:
            if pause_s:
                run_event_loop(pause_s)
            times_ms.append(self.time_key_ms(key))
        return times_ms


def make_paging_keys(page_s: float, duration_s: float, key_count: int) -> list[Key]:
    """Return Shift+arrow keys, which page in both viewers: forwards to the end, then back."""
    max_page_steps = max(int(duration_s / page_s) - 1, 1)
    arrow_keys = (
        Qt.Key.Key_Left if n // max_page_steps % 2 else Qt.Key.Key_Right for n in range(key_count)
    )
    return [(arrow, Qt.KeyboardModifier.ShiftModifier) for arrow in arrow_keys]
