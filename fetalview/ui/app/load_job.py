"""Background loading of a recording or a directory for the main window."""

from collections.abc import Callable
from functools import partial

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QDialog, QWidget

from fetalview.core import FetalviewError
from fetalview.ui.services.jobs import DebounceTimer, Job


class LoadJob(Job):
    """Shows a busy cursor, and defers the result while a modal dialog of the page is open.

    Replacing the page would delete that dialog.
    """

    def __init__(self, window: QWidget, get_page: Callable[[], QWidget | None]) -> None:
        super().__init__(window)
        self._get_page = get_page
        self._pending_callback: Callable[[], object] | None = None
        self._retry_timer = DebounceTimer(self, 100, self._run_pending_callback)
        self.busy_changed.connect(
            lambda is_busy: (
                window.setCursor(Qt.CursorShape.BusyCursor) if is_busy else window.unsetCursor()
            )
        )

    @property
    def is_loading(self) -> bool:
        return self.is_busy or self._pending_callback is not None

    def load[T](
        self,
        task: Callable[[], T],
        on_loaded: Callable[[T], object],
        on_error: Callable[[FetalviewError], object] | None = None,
    ) -> None:
        def store_result(value: T) -> None:
            self._pending_callback = partial(on_loaded, value)
            self._run_pending_callback()

        self.start(lambda _: task(), store_result, on_error)

    def shut_down(self) -> None:
        self.stop()
        self._pending_callback = None

    def _run_pending_callback(self) -> None:
        dialogs = page.findChildren(QDialog) if (page := self._get_page()) else []
        if any(dialog.isModal() and dialog.isVisible() for dialog in dialogs):
            self._retry_timer.start()
        elif callback := self._pending_callback:
            self._pending_callback = None
            callback()
