import pytest
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QMessageBox

from fetalview.core import Heart
from fetalview.simulate.scenarios import SCENARIOS
from fetalview.ui.files.import_dialog import ask_read_options
from fetalview.ui.simulate.dialog import SimulationDialog

LEFT_BUTTON = Qt.MouseButton.LeftButton


@pytest.fixture
def dialog(qtbot):
    dialog = SimulationDialog(None, ask_read_options)
    qtbot.addWidget(dialog)
    dialog.show()
    return dialog


def select_scenario(qtbot, dialog, name):
    item_rect = dialog.scenario_list.visualItemRect(
        dialog.scenario_list.item(list(SCENARIOS).index(name))
    )
    qtbot.mouseClick(dialog.scenario_list.viewport(), LEFT_BUTTON, pos=item_rect.center())


def enter_setting(qtbot, dialog, name, text):
    dialog.editors[name].input_widget.selectAll()
    qtbot.keyClicks(dialog.editors[name].input_widget, text)


def test_editor_defaults_match_cli_scenario_settings(qtbot, dialog):
    for name, scenario in SCENARIOS.items():
        select_scenario(qtbot, dialog, name)
        values = {name: editor.value for name, editor in dialog.editors.items()}
        assert scenario.build_settings(**values) == scenario.settings


def test_edited_settings_apply_to_simulated_recording(qtbot, dialog):
    select_scenario(qtbot, dialog, "twins")
    enter_setting(qtbot, dialog, "duration_s", "30")
    enter_setting(qtbot, dialog, "twin_bpm", "200")
    qtbot.keyClick(dialog.editors["twin_bpm"].input_widget, Qt.Key.Key_Return)
    qtbot.waitUntil(dialog.isHidden)
    twin_beats = next(beats for beats in dialog.recording.beats if beats.heart is Heart.FETAL2)
    assert len(twin_beats) == pytest.approx(100, abs=3)


def test_ecg_is_added_to_selected_file_and_saved_with_ground_truth(
    qtbot, dialog, tmp_path, monkeypatch
):
    from fetalview.formats.writing import write_recording

    write_recording(SCENARIOS["scalp"].simulate(duration_s=10).truth, tmp_path / "mine.edf")
    monkeypatch.setattr(
        "fetalview.ui.simulate.dialog.ask_open_path", lambda *_: tmp_path / "mine.edf"
    )
    monkeypatch.setattr(
        "fetalview.ui.simulate.dialog.ask_save_path", lambda *_: tmp_path / "mix.edf"
    )
    select_scenario(qtbot, dialog, "add-ecg")
    qtbot.mouseClick(dialog.open_button, LEFT_BUTTON)
    qtbot.waitUntil(lambda: "choose an EEG file" in dialog.status_label.text())
    qtbot.mouseClick(dialog.eeg_button, LEFT_BUTTON)
    qtbot.waitUntil(dialog.save_button.isEnabled)
    (tmp_path / "mix.truth.edf").write_text("another file")
    qtbot.mouseClick(dialog.save_button, LEFT_BUTTON)
    qtbot.waitUntil(lambda: dialog.findChild(QMessageBox) is not None)
    assert not (tmp_path / "mix.edf").exists()
    dialog.findChild(QMessageBox).button(QMessageBox.StandardButton.Yes).click()
    qtbot.waitUntil(dialog.isHidden)
    assert [channel.label for channel in dialog.recording.channels] == ["EEG Scalp", "FECG", "MECG"]
    assert (tmp_path / "mix.truth.edf").exists()
