"""Base class of panels that defer their refresh while hidden."""

import time
from typing import override

import psygnal
from PySide6.QtCore import QTimer, SignalInstance
from PySide6.QtGui import QShowEvent
from PySide6.QtWidgets import QWidget

_REFRESH_DELAY_MS = 60
# During continuous changes, as from a slider, the traces have priority: a refresh is debounced by
# `_DEBOUNCE_MS`, but delayed by at most `_MAX_WAIT_MS` in total.
_DEBOUNCE_MS, _MAX_WAIT_MS = 200, 1500


class Tab(QWidget):
    """Calls `refresh` when first shown, and shortly after each invalidation while visible."""

    def __init__(self, parent: QWidget | None = None) -> None:
        super().__init__(parent)
        self._needs_refresh = True
        self._waiting_since_s = self._invalidated_at_s = 0.0
        self._refresh_timer = QTimer(self, singleShot=True)
        self._refresh_timer.timeout.connect(self._refresh_if_visible)

    @property
    def is_refresh_pending(self) -> bool:
        return self._refresh_timer.isActive()

    def invalidate_on(self, *signals: SignalInstance | psygnal.SignalInstance) -> None:
        for signal in signals:
            signal.connect(self.invalidate)

    def invalidate(self) -> None:
        self._needs_refresh = True
        previous_s, now_s = self._invalidated_at_s, time.monotonic()
        self._invalidated_at_s = now_s
        if not self._refresh_timer.isActive():
            self._waiting_since_s = now_s
        if self.isVisible():
            is_burst = 1000 * (now_s - previous_s) < _MAX_WAIT_MS
            remaining_ms = _MAX_WAIT_MS - 1000 * (now_s - self._waiting_since_s)
            self._refresh_timer.start(
                round(min(_DEBOUNCE_MS if is_burst else _REFRESH_DELAY_MS, max(remaining_ms, 0)))
            )

    def refresh(self) -> None:
        raise NotImplementedError

    @override
    def showEvent(self, event: QShowEvent) -> None:
        super().showEvent(event)
        if self._needs_refresh:
            self._refresh_timer.start(_REFRESH_DELAY_MS)

    def _refresh_if_visible(self) -> None:
        if self.isVisible():
            self._needs_refresh = False
            self.refresh()
