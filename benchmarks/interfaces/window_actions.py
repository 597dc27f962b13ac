"""Time the window's actions. Arguments: the input, an output directory and the tasks."""

import sys
import time
from functools import partial
from pathlib import Path
from unittest.mock import patch

from PySide6.QtWidgets import QFileDialog

from benchmarks.viewers import ours
from benchmarks.viewers.stopwatch import Stopwatch, poll_until


def time_dialog_s(dialog, button, path: Path) -> float:
    """Return the time from a click on `button` until `dialog` has written `path` and closed."""
    dialog.open()
    poll_until(button.isEnabled)
    start_s = time.perf_counter()
    with patch.object(QFileDialog, "getSaveFileName", return_value=(str(path), "")):
        button.click()
    poll_until(lambda: not dialog.isVisible())
    return time.perf_counter() - start_s


def time_actions(directory: Path, tasks: list[str], context, _: Stopwatch) -> dict[str, float]:
    poll_until(lambda: context.frame.is_idle)
    metrics = {"analysed": time.time()}
    # Imported here, as in the product, so that they do not delay the first page.
    from fetalview.ui.files.export_dialog import ExportDialog
    from fetalview.ui.report.dialog import ReportDialog

    if "report" in tasks:
        dialog = ReportDialog(context)
        metrics["report"] = time_dialog_s(dialog, dialog.save_button, directory / "report.pdf")
    if "convert" in tasks:
        dialog = ExportDialog(context)
        metrics["convert"] = time_dialog_s(dialog, dialog.export_button, directory / "copy.edf")
    return metrics


if __name__ == "__main__":
    ours.TASKS["actions"] = partial(time_actions, Path(sys.argv[2]), sys.argv[3:])
    ours.main("actions", sys.argv[1])
