import gc
import threading

import pytest
from PySide6.QtCore import Qt, QTimer, qWarning

from fetalview.annotations.edits import beat_edits
from fetalview.core import Heart
from fetalview.simulate.abdominal import simulate_abdominal
from fetalview.ui.widgets import theme
from tests.ui.random_user import RandomUser
from tests.ui.soak import DEMO_ACTIONS, EXCLUDED_ACTIONS, Soak


@pytest.fixture
def soak(qtbot, tmp_path):
    # Exclude the objects of earlier tests from the full collections of each leak check.
    gc.collect()
    gc.freeze()
    soak = Soak(tmp_path, excluded_actions=(*EXCLUDED_ACTIONS, *DEMO_ACTIONS))
    yield soak
    soak.close()
    soak.window.deleteLater()
    qtbot.wait(1)
    theme.set_theme("light")


def test_random_actions_cause_no_exceptions_or_leaks(soak):
    for recording in ("abdominal.edf", "scalp.edf", "ctg.edf"):
        soak.run_round(recording, recording, action_count=25)
    assert soak.action_count == 75
    assert not soak.faults, soak.format_report()


def test_each_fault_type_is_detected(soak):
    leaked_views, stop_event = [], threading.Event()
    thread = threading.Thread(target=stop_event.wait, name="stray")

    def inject_faults():
        leaked_views.append(soak.window.view)
        thread.start()
        qWarning("a warning")
        raise ValueError("an error")

    soak.window.windowTitleChanged.connect(
        lambda _: QTimer.singleShot(0, inject_faults), Qt.ConnectionType.SingleShotConnection
    )
    soak.run_round("faults", "ctg.edf", action_count=0)
    stop_event.set()
    thread.join()
    for fault in (
        "ValueError: an error",
        "Qt: a warning",
        "'stray' is left",
        "RecordingView still alive",
    ):
        assert fault in soak.format_report()


def test_failed_round_closes_recording_with_unsaved_marks(soak, monkeypatch):
    def add_beat_and_raise(user):
        yield lambda: soak.window.open_source(simulate_abdominal(duration_s=10, fs_hz=250))
        while not soak.window.is_idle:
            yield lambda: None
        yield lambda: beat_edits.add_beat(soak.window.context.session.editor, Heart.FETAL, 1.0)
        raise TimeoutError("too slow")

    monkeypatch.setattr(RandomUser, "generate_action", add_beat_and_raise)
    soak.run_round("failing", "ctg.edf", action_count=1)
    assert soak.window.context is None
    assert [fault.splitlines()[-1] for fault in soak.faults] == ["TimeoutError: too slow"]
    assert "dismiss: QMessageBox" in " ".join(soak.action_log)
