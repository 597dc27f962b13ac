import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
from PySide6.QtCore import QMimeData, QPointF, Qt, QTimer, QUrl
from PySide6.QtGui import QDropEvent, QStatusTipEvent
from PySide6.QtWidgets import QApplication, QCommandLinkButton, QMessageBox

from fetalview.core import Channel, Recording
from fetalview.formats.writing import write_recording
from fetalview.ui.app.application import show_unexpected_error
from fetalview.ui.app.help import ShortcutSheet
from fetalview.ui.services.actions import MENUS
from fetalview.ui.services.jobs import Job
from tests.screen import start_xvfb

DIRECT_CHILDREN = Qt.FindChildOption.FindDirectChildrenOnly
EXECUTABLE_PATH = Path(sys.executable).with_name("fetalview")
BAD_FILES = {"missing.edf": None, "empty.edf": b"", "<b>photo.edf": b"\x89PNG\r\n\x1a\n" * 99}


@pytest.fixture(params=BAD_FILES)
def bad_file(request, tmp_path):
    if (content := BAD_FILES[request.param]) is not None:
        (tmp_path / request.param).write_bytes(content)
    return tmp_path / request.param


@pytest.fixture
def small_file(tmp_path):
    write_recording(Recording((Channel.from_samples("a", 10, range(100)),)), tmp_path / "a.edf")
    return tmp_path / "a.edf"


def test_bad_file_shows_plain_text_error_and_retains_open_recording(
    open_window, qtbot, bad_file, small_file
):
    window = open_window(small_file)
    context = window.context
    window.open_source(bad_file)
    qtbot.waitUntil(lambda: window.findChild(QMessageBox) is not None)
    box = window.findChild(QMessageBox)
    assert bad_file.name in box.text()
    assert box.textFormat() == Qt.TextFormat.PlainText
    assert window.context is context


def test_bad_file_prints_single_line_error(cli, bad_file):
    status, stdout, stderr = cli(bad_file)
    assert (status, stdout, stderr.count("\n")) == (1, "", 1)
    assert bad_file.name in stderr


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a display")
def test_missing_display_error_suggests_cli(cli, monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)
    status, _, stderr = cli("--demo")
    assert (status, stderr.count("\n")) == (1, 1)
    assert "no display" in stderr
    assert "fetalview --help" in stderr


def test_dropped_file_opens_and_is_added_to_recent_files(open_window, qtbot, small_file):
    window, mime_data = open_window(), QMimeData()
    mime_data.setUrls([QUrl.fromLocalFile(small_file)])
    buttons = (Qt.MouseButton.LeftButton, Qt.KeyboardModifier.NoModifier)
    window.dropEvent(QDropEvent(QPointF(), Qt.DropAction.CopyAction, mime_data, *buttons))
    qtbot.waitUntil(lambda: window.context is not None and window.is_idle)
    qtbot.keyClick(window, Qt.Key.Key_W, Qt.KeyboardModifier.ControlModifier)
    assert window.context is None
    window.centralWidget().findChildren(QCommandLinkButton)[-1].click()
    qtbot.waitUntil(lambda: window.windowTitle().startswith("a.edf"))


def test_all_actions_appear_in_menus_and_shortcut_sheet(open_window, qtbot, small_file):
    def list_leaf_actions(menu):
        return [
            leaf
            for a in menu.actions()
            for leaf in (list_leaf_actions(a.menu()) if a.menu() else [a])
        ]

    window = open_window(small_file)
    menu_texts = {
        item.text()
        for name in MENUS
        for item in list_leaf_actions(window.menus.populate_menu(name))
    }
    actions = [
        action for table in window.get_action_tables() for action in table.list_visible_actions()
    ]
    assert {action.text for action in actions} <= menu_texts
    qtbot.keyClick(window.context.traces, Qt.Key.Key_Question, Qt.KeyboardModifier.ShiftModifier)
    sheet_text = window.findChild(ShortcutSheet).browser.toPlainText()
    assert all(action.text.rstrip("…") in sheet_text for action in actions if action.keys)


def test_unexpected_error_dialog_has_copyable_details(qtbot, qapp):
    box = show_unexpected_error(ZeroDivisionError("by zero"))
    assert "annotations are safe" in box.text()
    next(button for button in box.buttons() if "Copy" in button.text()).click()
    assert "ZeroDivisionError: by zero" in qapp.clipboard().text()


@pytest.mark.skipif(sys.platform != "linux", reason="needs Xvfb")
def test_installed_command_starts_under_xvfb_and_quits_on_ctrl_q(user_home):
    assert shutil.which("Xvfb"), "run `python packaging/dev.py system`"
    log_path = user_home / "log" / "fetalview.log"
    with (
        start_xvfb(1366, 768) as display_env,
        subprocess.Popen(
            [EXECUTABLE_PATH, "--demo"], env=display_env, stderr=subprocess.PIPE, text=True
        ) as process,
    ):
        try:
            deadline = time.monotonic() + 180
            while not (log_path.exists() and "auto finished" in log_path.read_text()):
                assert process.poll() is None, process.stderr.read()
                assert time.monotonic() < deadline
                time.sleep(0.1)
            search_command = ["xdotool", "search", "--name", "simulated.*fetalview"]
            key_command = ["windowfocus", "--sync", "key", "--window", "0", "ctrl+q"]
            subprocess.run([*search_command, *key_command], env=display_env, check=True, timeout=60)
            assert process.wait(60) == 0
        finally:
            process.kill()
        assert "Traceback" not in process.stderr.read()
    assert "ERROR" not in log_path.read_text()


def test_loaded_recording_is_deferred_until_modal_dialog_closes(open_window, qtbot, small_file):
    window = open_window(small_file)
    context, context_unchanged_flags = window.context, []

    def reject_dialog_after_load():
        qtbot.waitUntil(lambda: not window.findChild(Job, options=DIRECT_CHILDREN).is_busy)
        context_unchanged_flags.append(window.context is context)
        QApplication.activeModalWidget().reject()

    window.open_source(small_file)
    QTimer.singleShot(0, reject_dialog_after_load)
    context.actions.trigger("paper.ruler")
    assert context_unchanged_flags == [True]
    qtbot.waitUntil(lambda: window.is_idle)
    assert window.context is not context


def test_status_tip_appears_in_the_status_bar(open_window, small_file):
    window = open_window(small_file)
    QApplication.sendEvent(window, QStatusTipEvent("Open a recording"))
    assert window.context.frame.status_label.text() == "Open a recording"
