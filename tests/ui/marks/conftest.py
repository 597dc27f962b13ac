import numpy as np
import pytest
from PySide6.QtCore import QPoint, Qt
from PySide6.QtGui import QKeySequence
from PySide6.QtWidgets import QApplication, QMessageBox

from fetalview.core import Channel, Heart, Recording
from fetalview.ui.marks.feature import Marks

NO_MODIFIER = Qt.KeyboardModifier.NoModifier
LEFT_BUTTON = Qt.MouseButton.LeftButton


class User:
    """Simulated user that sends real key and mouse events to the Annotate workspace."""

    def __init__(self, window, qtbot):
        self.window, self.context, self.qtbot = window, window.context, qtbot
        self.annotated, self.marks = (
            self.context.session.annotated,
            self.context.frame.findChild(Marks),
        )
        self.marking, self.session = self.marks.marking, self.context.session
        self.press_keys("Ctrl+2")
        self.dock = self.marks.dock

    def wait_until_idle(self):
        self.qtbot.waitUntil(lambda: self.context.frame.is_idle, timeout=60_000)

    def press_keys(self, *keys, target=None):
        for key in keys:
            combination = QKeySequence(key)[0]
            self.qtbot.keyClick(
                target or self.context.traces, combination.key(), combination.keyboardModifiers()
            )

    def get_point(self, time_s, lane=0):
        page = self.context.traces.page
        return QPoint(round(page.time_to_x(time_s)), round(page.lanes[lane].rect.center().y()))

    def click(self, time_s, lane=0, modifier=NO_MODIFIER):
        self.qtbot.mouseClick(
            self.context.traces, LEFT_BUTTON, modifier, self.get_point(time_s, lane)
        )

    def drag(self, from_s, to_s, lane=0, modifier=NO_MODIFIER, mid_drag_keys=()):
        self.qtbot.mousePress(
            self.context.traces, LEFT_BUTTON, modifier, self.get_point(from_s, lane)
        )
        self.qtbot.mouseMove(self.context.traces, self.get_point(to_s, lane))
        self.context.traces.grab()
        self.press_keys(*mid_drag_keys)
        self.qtbot.mouseRelease(
            self.context.traces, LEFT_BUTTON, modifier, self.get_point(to_s, lane)
        )

    def click_dialog_button(self, button_text):
        """Click the button containing `button_text` in the modal message box; return the box's
        text.
        """
        self.qtbot.waitUntil(lambda: isinstance(QApplication.activeModalWidget(), QMessageBox))
        box = QApplication.activeModalWidget()
        text = box.text()
        next(button for button in box.buttons() if button_text in button.text()).click()
        self.wait_until_idle()
        return text

    def get_beat_times(self, heart=Heart.FETAL):
        return self.marking.layer.get_beats(heart).times_s.tolist()

    def get_spans(self):
        spans = self.marking.layer.spans
        return [(s.label, s.channel, round(s.onset_s, 1), round(s.stop_s, 1)) for s in spans]


@pytest.fixture
def pulse_recording(tmp_path):
    """Return 60 s with a pulse every 0.5 s from 0.25 s: positive in A, negative in B."""
    phase = np.arange(30_000) / 500 % 0.5
    wave = 50 * np.exp(-(((phase - 0.25) / 0.006) ** 2))
    channels = (Channel.from_samples("A", 500, wave), Channel.from_samples("B", 500, -wave))
    return Recording(channels, "rec", tmp_path / "rec.edf", "pulses")


@pytest.fixture
def open_as_user(open_window, qtbot):
    return lambda source: User(open_window(source), qtbot)


@pytest.fixture
def user(open_as_user, pulse_recording):
    return open_as_user(pulse_recording)
