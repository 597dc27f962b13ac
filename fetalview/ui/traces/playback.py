"""Real-time scrolling of the page."""

import time

from PySide6.QtCore import QObject, Qt, QTimer, Signal

from fetalview.session.viewport import Viewport

PLAYBACK_RATES = (0.25, 0.5, 1, 2, 5, 10, 20, 60)
_FRAME_MS = 16


class Playback(QObject):
    changed = Signal()

    def __init__(self, parent: QObject, viewport: Viewport) -> None:
        super().__init__(parent)
        self.rate = 1.0
        self._viewport = viewport
        self._last_tick_s = 0.0
        self._timer = QTimer(self, interval=_FRAME_MS, timerType=Qt.TimerType.PreciseTimer)
        self._timer.timeout.connect(self._advance_viewport)

    @property
    def is_playing(self) -> bool:
        return self._timer.isActive()

    def toggle(self) -> None:
        if self.is_playing:
            self._timer.stop()
        else:
            if self._is_at_end():
                self._viewport.move_to(0)
            self._last_tick_s = time.monotonic()
            self._timer.start()
        self.changed.emit()

    def step_rate(self, steps: int) -> None:
        self.rate = PLAYBACK_RATES[
            min(max(PLAYBACK_RATES.index(self.rate) + steps, 0), len(PLAYBACK_RATES) - 1)
        ]
        self.changed.emit()

    def _is_at_end(self) -> bool:
        return self._viewport.stop_s >= self._viewport.duration_s - 1e-9

    def _advance_viewport(self) -> None:
        # Advance by elapsed time, not by frame count, so that a slow frame does not slow playback.
        now_s = time.monotonic()
        self._viewport.move_to(self._viewport.start_s + self.rate * (now_s - self._last_tick_s))
        self._last_tick_s = now_s
        if self._is_at_end():
            self.toggle()
