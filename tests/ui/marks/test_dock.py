"""The tabs of the Annotations dock."""

from dataclasses import replace

import pytest
from PySide6.QtCore import Qt

from fetalview.annotations.edits import beat_edits
from fetalview.annotations.edits.editor import Editor
from fetalview.core import Channel, Heart, Recording, Role


def list_tabs(user):
    return [user.dock.tabText(i) for i in range(user.dock.count()) if user.dock.isTabVisible(i)]


@pytest.mark.parametrize(("role", "fs_hz"), [(Role.HEART_RATE, 4), (Role.EEG, 128)])
def test_beat_tools_are_absent_without_ecg_until_a_layer_has_beats(
    open_as_user, tmp_path, role, fs_hz
):
    channel = Channel.from_samples("A", fs_hz, [140.0] * 20 * fs_hz, role=role)
    user = open_as_user(Recording((channel,), "rec", tmp_path / "rec.edf", "flat"))
    user.press_keys("Ctrl+B", "H")
    user.click(2)
    assert (list_tabs(user), user.annotated.raters) == (["Events", "Raters"], ())
    assert not user.context.actions["tool.beats"].isVisible()
    for rater in ("Ann", "Bo"):
        beat_edits.add_beat(Editor(user.annotated, rater), Heart.FETAL, 1)
    assert list_tabs(user) == ["Beats", "Events", "Raters", "Agreement"]


@pytest.mark.parametrize("title", ["Events", "Raters"])
def test_selected_tab_is_restored_on_reopening(open_as_user, pulse_recording, qtbot, title):
    user = open_as_user(pulse_recording)
    assert user.dock.current_title == "Beats"
    position = user.dock.tabBar().tabRect(list_tabs(user).index(title)).center()
    qtbot.mouseClick(user.dock.tabBar(), Qt.MouseButton.LeftButton, pos=position)
    user.window.close()
    user = open_as_user(replace(pulse_recording, fingerprint="another"))
    assert (user.dock.current_title, user.marking.on_spans) == (title, title == "Events")


def test_stored_type_doubtful_is_displayed_as_unclassified(user):
    user.click(1.25)
    user.context.actions.trigger("marks.type.doubtful")
    user.wait_until_idle()
    assert user.marking.single_selection.tag.label == "doubtful"
    assert user.context.actions["marks.type.doubtful"].text() == "Unclassified"
    assert user.dock.beat_panel.flag_list.item(0).text().endswith("Unclassified beat")


def test_review_message_is_cleared_when_the_rater_changes(user):
    user.click(1.25)
    user.press_keys("Ctrl+Shift+R")
    assert "100 % reviewed" in user.context.frame.status_label.text()
    user.session.blinding.set_rater("Bo")
    assert "reviewed" not in user.context.frame.status_label.text()
