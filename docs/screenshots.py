"""Make the screenshots, from simulated recordings: `xvfb-run python docs/screenshots.py`."""

import os
import tempfile
import time
from pathlib import Path

from PySide6.QtCore import Qt
from PySide6.QtTest import QTest

from fetalview.annotations.edits import beat_edits, reviewed_intervals
from fetalview.core import Heart
from fetalview.formats.writing import write_recording
from fetalview.simulate.scenarios import SCENARIOS
from fetalview.ui.app.application import make_application
from fetalview.ui.app.window import MainWindow
from fetalview.ui.services.user_profile import UserProfile

IMAGE_DIRECTORY = Path(__file__).parent / "images"


def wait_until_idle(window: MainWindow) -> None:
    last_busy_s = time.monotonic()
    while time.monotonic() - last_busy_s < 0.5:
        make_application().processEvents()
        time.sleep(0.01)
        if not window.is_idle:
            last_busy_s = time.monotonic()


def save_screenshot(window: MainWindow, name: str) -> None:
    wait_until_idle(window)
    window.grab().save(str(IMAGE_DIRECTORY / f"{name}.png"))


def capture_ecg(window: MainWindow) -> None:
    path = Path(os.environ["FETALVIEW_HOME"], "labour.edf")
    write_recording(SCENARIOS["labour"].simulate().recording, path)
    window.open_source(path)
    wait_until_idle(window)
    context = window.context
    context.viewport.show_interval(20, 28)
    save_screenshot(window, "overview")

    window.view.workspaces.switch_to("Methods")
    save_screenshot(window, "methods")

    beats, editor = context.results.full_result.beats[Heart.FETAL], context.session.editor
    beat_edits.seed_beats(editor, beats, Heart.FETAL, "auto")
    reviewed_intervals.set_reviewed(editor, Heart.FETAL, (0, 24))
    window.view.workspaces.switch_to("Annotate")
    save_screenshot(window, "heart")


def capture_eeg(window: MainWindow) -> None:
    window.resize(1366, 860)
    window.open_demo("scalp")
    wait_until_idle(window)
    window.context.viewport.move_to(400)
    wait_until_idle(window)
    QTest.keyClick(window.context.traces, Qt.Key.Key_F)
    save_screenshot(window, "eeg")


def main() -> None:
    make_application()
    window = MainWindow()
    window.user_settings.set_profile(UserProfile("Ann"))
    window.resize(1366, 768)
    window.show()
    capture_ecg(window)
    capture_eeg(window)
    window.close()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as home:
        os.environ["FETALVIEW_HOME"] = home
        main()
