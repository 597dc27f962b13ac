"""Entry point that opens the window, as an application or from a script."""

import signal
import sys
from pathlib import Path

from PySide6.QtCore import Qt, QTimer

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.chains.chain import Chain
from fetalview.core import FetalviewError
from fetalview.formats.shared.options import ReadOptions
from fetalview.session.warm_up import precompile_kernels
from fetalview.ui.app.application import configure_process, make_application
from fetalview.ui.app.window import MainWindow
from fetalview.ui.services.jobs import Job

# References that keep windows opened from a notebook alive.
_open_windows: list[MainWindow] = []


def open_window(
    annotated: AnnotatedRecording | None,
    chain: Chain | None = None,
    *,
    block: bool | None = None,
    open_error: tuple[Path, FetalviewError] | None = None,
    is_standalone: bool = False,
    study_directory: tuple[Path, ReadOptions | None] | None = None,
) -> MainWindow:
    """Open the main window. By default this blocks, except in IPython, which runs Qt's loop.

    With `is_standalone`, also set up logging, the exception hook and SIGINT and SIGTERM handlers.
    """
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    app = make_application()
    if is_standalone:
        configure_process()
        for signal_number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(signal_number, lambda *_: QTimer.singleShot(0, app.closeAllWindows))
    if shell is not None and not block:
        shell.enable_gui("qt")
    window = MainWindow()
    window.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
    if annotated is not None:
        window.show_recording(annotated, chain)
    if study_directory is not None:
        window.open_directory(*study_directory, chain)
    window.show_on_screen()
    if is_standalone and annotated is None:
        warm_up_job = Job(app)
        warm_up_job.start(precompile_kernels, lambda _: None, lambda _: None)
        app.aboutToQuit.connect(warm_up_job.stop)
    if open_error is not None:
        QTimer.singleShot(0, window, lambda: window.handle_open_error(*open_error))
    _open_windows.append(window)
    window.destroyed.connect(lambda: _open_windows.remove(window))
    if block or (block is None and shell is None):
        app.exec()
    return window
