import gc

import pytest

from fetalview.ui.app.application import make_application
from fetalview.ui.app.window import MainWindow
from fetalview.ui.widgets import theme


@pytest.fixture(autouse=True)
def gui_thread_gc():
    """Collect garbage only on the GUI thread, as the application does.

    A collection triggered on a worker thread could destroy a widget on that thread.
    """
    gc.disable()
    yield
    gc.collect(0)
    gc.enable()


@pytest.fixture
def open_window(qtbot):
    """Open a path, a `Recording` or None at 1366×768, and wait until the window is idle."""
    make_application()
    windows = []

    def open_source(source=None, options=None):
        window = MainWindow()
        windows.append(window)
        window.resize(1366, 768)
        window.show()
        window.activateWindow()
        if source is not None:
            window.open_source(source, options)
        qtbot.waitUntil(lambda: window.is_idle, timeout=180_000)
        return window

    yield open_source
    for window in windows:
        if window.context:
            window.context.frame.close_guards.clear()
        window.close()
        window.deleteLater()
    qtbot.wait(1)
    if theme.get_theme() is not theme.LIGHT:
        theme.set_theme("light")
