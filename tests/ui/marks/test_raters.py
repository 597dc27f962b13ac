import errno

import numpy as np
import pytest
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QApplication, QMessageBox

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits import beat_edits, raters
from fetalview.annotations.edits.editor import Editor
from fetalview.annotations.marks.case import Medication
from fetalview.annotations.marks.layer import CONSENSUS
from fetalview.annotations.storage import checkpoint
from fetalview.core import Beats, FetalviewError, Heart
from fetalview.session.blinding import Blinding
from fetalview.ui.marks import beat_keys, files, storage_status
from fetalview.ui.report.dialog import ReportDialog
from fetalview.ui.widgets.banner import Banner
from tests.annotations.factories import mark_beats

FETAL = Heart.FETAL


@pytest.fixture
def two_raters(user):
    for name, times in (("Ann", [1, 2, 3, 40, 50]), ("Bo", [1, 2, 30, 40, 50])):
        user.session.blinding.set_rater(raters.add_rater(user.annotated, name))
        beat_edits.seed_beats(user.session.editor, Beats(times), FETAL)
    return user


def get_row_labels(user):
    return [text for layer, text, _ in user.context.traces.page.rows if layer is user.marks.layer]


def test_layers_are_hidden_locked_and_blinded(two_raters):
    user = two_raters
    user.dock.show_tab("Raters")
    user.wait_until_idle()
    assert get_row_labels(user) == ["Bo: beats", "Ann: beats"]
    user.context.actions.trigger("marks.mode.blind")
    assert (get_row_labels(user), user.marking.build_review_flags().comparisons) == (
        ["Bo: beats"],
        {},
    )
    user.context.session.blinding.set_blind(False, False)
    user.wait_until_idle()
    tree = user.dock.rater_panel.tree
    tree.topLevelItem(0).setCheckState(2, Qt.CheckState.Unchecked)
    tree.topLevelItem(1).setCheckState(3, Qt.CheckState.Checked)
    assert get_row_labels(user) == ["Bo: beats"]
    user.click(5.25)
    assert "locked" in user.click_dialog_button("OK")
    assert len(user.get_beat_times()) == 5


def test_agreement_is_displayed_and_adjudication_builds_consensus(two_raters):
    user = two_raters
    user.press_keys("Ctrl+1")
    user.context.actions.trigger("marks.raters.agreement")
    user.wait_until_idle()
    panel = user.dock.agreement_panel
    assert panel.isVisible()
    rows = {name.text: value.text for name, value in panel.table.get_cells()}
    assert (next(iter(rows)), rows["Agreement (F1 %)"], rows["Only Bo"]) == (
        "Fetal beats: Ann, Bo",
        "80.0",
        "1",
    )
    panel.consensus_button.click()
    assert user.dock.agreement_panel.card.buttons[1][0].text() == "1   Ann: fetal beat"
    user.press_keys("1", "0")
    assert (user.marking.rater, user.get_beat_times()) == (CONSENSUS, [1, 2, 3, 40, 50])
    assert user.dock.agreement_panel.card.heading.text().startswith("No disagreement is open")


def test_adjudication_resolves_similar_in_selection_and_sets_tolerance(user):
    times = np.arange(1, 60.0)
    mark_beats(user.annotated, "Ann", times)
    mark_beats(user.annotated, "Bo", times + 0.03 * (times == 50), range(23))
    user.press_keys("Ctrl+Shift+C")
    card = user.dock.agreement_panel.card
    assert card.counts_label.text() == "Open disagreements: 23 on type, 1 on time"
    user.context.viewport.set_selection((0, 5.5))
    assert card.buttons[1][1].text() == "All 5"
    card.buttons[1][1].click()
    user.press_keys("Alt+2")
    labels = [mark.tag.label for mark in user.marking.layer.get_table(FETAL)]
    assert labels == ["normal"] * 5 + ["premature"] * 18 + ["normal"] * 36
    assert (card.heading.text(), user.context.viewport.page_s) == ("Which time?", 2)
    card.beat_tolerance_box.selectAll()
    user.press_keys("3", "0", "Return", target=card.beat_tolerance_box)
    assert (card.heading.text(), user.get_beat_times()[49]) == ("The consensus is complete", 50.015)
    assert user.context.viewport.page_s == 10


def test_anonymous_user_does_not_edit_existing_layers(open_as_user, pulse_recording):
    mark_beats(annotated := AnnotatedRecording(pulse_recording), "Ann", [1, 2])
    (other_blinding := Blinding(annotated)).set_anonymous_user("someone else")
    beat_edits.add_beat(other_blinding.editor, FETAL, 3)
    annotated.store.close()
    for session_number in (1, 2):
        user = open_as_user(pulse_recording)
        banners = [banner.text for banner in user.context.frame.findChildren(Banner)]
        assert any("no name" in text for text in banners) == (session_number == 1)
        user.click(4.25 + session_number)
        user.window.close()
    counts = {
        name: AnnotatedRecording(pulse_recording).get_layer(name).mark_count
        for name in AnnotatedRecording(pulse_recording).raters
    }
    assert counts == {"Ann": 2, "Rater 1": 1, "Rater 2": 2}


def test_switching_rater_requires_name_and_clears_undo_history(two_raters):
    user = two_raters
    user.marks.rater_button.click()
    dialog = QApplication.activeModalWidget()
    for entered_name, expected_button_text in (("consensus", None), ("ann", "I am Ann")):
        dialog.name.selectAll()
        user.qtbot.keyClicks(dialog.name, entered_name)
        assert (
            dialog.ok_button.text() if dialog.ok_button.isEnabled() else None
        ) == expected_button_text
    dialog.ok_button.click()
    user.press_keys("Ctrl+Z")
    assert (user.marks.rater_button.text(), user.annotated.get_layer("Bo").mark_count) == ("Ann", 5)


def test_editing_other_layer_requires_confirmation_and_records_author(two_raters):
    user = two_raters
    user.dock.show_tab("Raters")
    user.wait_until_idle()
    tree = user.dock.rater_panel.tree
    tree.itemActivated.emit(tree.topLevelItem(0), 0)
    assert user.marking.rater == "Bo"
    assert "credited to you, Bo" in user.click_dialog_button("Edit the layer of Ann")
    user.click(5.25)
    assert user.annotated.get_layer("Ann").get_table(FETAL).find_nearest(5.25).tag.author == "Bo"
    assert user.window.user_settings.profile.name == "Bo"
    user.context.actions.trigger("marks.mode.blind")
    user.click(6.25)
    assert user.annotated.get_layer("Bo").get_table(FETAL).find_nearest(6.25).tag.blind == "raters"


def test_external_edits_reload_without_changing_rater(user, pulse_recording, qtbot):
    user.click(1.25)
    beat_edits.add_beat(
        Editor(other_annotated := AnnotatedRecording(pulse_recording), "Bo"), FETAL, 2
    )
    qtbot.waitUntil(lambda: get_row_labels(user) == ["Rater 1: beats", "Bo: beats"], timeout=20_000)
    user.click(3.25)
    other_annotated.store.close()
    assert [other_annotated.get_layer(name).mark_count for name in other_annotated.raters] == [2, 1]


def test_exported_marks_import_as_new_rater(two_raters, tmp_path):
    user = two_raters
    files.export_file(user.marking, [user.annotated.get_layer("Ann")], tmp_path / "ann.csv")
    user.wait_until_idle()
    user.context.frame.marks_file_opened.emit(tmp_path / "ann.csv")
    user.wait_until_idle()
    assert user.annotated.get_layer("Ann (2)").get_beats(FETAL).times_s.tolist() == [
        1,
        2,
        3,
        40,
        50,
    ]


def test_import_of_plain_beat_list_prompts_for_heart(user, tmp_path):
    (tmp_path / "list.csv").write_text("time_s\n1.5\n2.5\n")
    files.import_file(user.marking, tmp_path / "list.csv")
    user.click_dialog_button("Maternal")
    assert user.annotated.get_layer("list.csv").get_beats(Heart.MATERNAL).times_s.tolist() == [
        1.5,
        2.5,
    ]


def test_case_details_are_stored_and_medication_shows_on_the_time_axis(
    user, pulse_recording, qtbot
):
    initial_image = user.context.traces.grab().toImage()
    user.press_keys("Ctrl+D")
    form = QApplication.activeModalWidget()
    qtbot.keyClicks(form.entries["apgar"], "7/9")
    form.medication.set_rows([("Oxytocin", "2 mU/min", "0:04"), ("Pethidine", "", "-1:00:00")])
    form.accept()
    case = AnnotatedRecording(pulse_recording).case
    assert (case.apgar, case.labour_medication[0]) == ("7/9", Medication("Pethidine", "", -3600))
    updated_image, x = user.context.traces.grab().toImage(), user.get_point(4).x()
    assert initial_image.copy(x - 2, 0, 40, initial_image.height()) != updated_image.copy(
        x - 2, 0, 40, updated_image.height()
    )


def test_full_disk_is_reported_and_prompts_for_alternate_path(user, tmp_path, monkeypatch):
    original_write = checkpoint.write_mark_file

    def raise_disk_full(path, *args):
        if path.name.startswith("rec"):
            raise OSError(errno.ENOSPC, "No space left on device")
        return original_write(path, *args)

    monkeypatch.setattr(checkpoint, "write_mark_file", raise_disk_full)
    monkeypatch.setattr(storage_status, "ask_save_path", lambda *_: tmp_path / "stick.json")
    user.click(1.25)
    assert user.marks.storage_status.button.text() == "Not saved"
    monkeypatch.setattr(QMessageBox, "warning", lambda *_: QMessageBox.StandardButton.Cancel)
    assert not user.context.frame.can_close()
    assert "no space left" in user.click_dialog_button("elsewhere")
    assert user.marks.storage_status.button.text().startswith("Saved")
    assert AnnotatedRecording(user.annotated.recording).get_layer("Rater 1").mark_count == 1


def test_corrupt_mark_file_is_reported_on_open(open_as_user, pulse_recording):
    pulse_recording.path.with_name("rec.fetalview.json").write_text("{")
    user = open_as_user(pulse_recording)
    assert any("damaged" in banner.text for banner in user.context.frame.findChildren(Banner))
    assert user.marks.storage_status.button.text() == "Mark file not used"


def test_rater_list_selects_new_current_rater(two_raters):
    user = two_raters
    user.dock.show_tab("Raters")
    user.wait_until_idle()
    user.session.blinding.set_rater(raters.add_rater(user.annotated, "Cy"))
    user.wait_until_idle()
    assert [item.text(0) for item in user.dock.rater_panel.tree.selectedItems()] == ["Cy"]


def test_reopen_activates_user_layer_and_shortcut_resumes_consensus(
    two_raters, open_as_user, pulse_recording
):
    two_raters.press_keys("Ctrl+Shift+C", "1")
    two_raters.window.close()
    user = open_as_user(pulse_recording)
    assert user.marking.rater == "Bo"
    user.press_keys("Ctrl+Shift+C")
    assert (user.marking.rater, len(user.marks.adjudication.unresolved)) == (CONSENSUS, 1)


def test_reference_row_names_reviewing_rater_only_in_methods(two_raters):
    user = two_raters

    def has_reference_row():
        return "Reference: Bo" in [text for _, text, _ in user.context.traces.page.rows]

    user.press_keys("Ctrl+Shift+R", "Ctrl+3")
    user.qtbot.waitUntil(has_reference_row, timeout=60_000)
    user.press_keys("Ctrl+1")
    assert not has_reference_row()


def test_report_uses_reviewed_beats_regardless_of_active_tool(two_raters):
    user, beats = two_raters, two_raters.session.beats
    user.press_keys("Ctrl+Shift+R")
    user.session.blinding.set_rater("Ann")
    assert beats.get_source(None).key == "rater:Ann"
    assert ReportDialog(user.context).build_request().rate_source_key == "reviewed"
    beats.select_source("rater:Ann")
    assert ReportDialog(user.context).build_request().rate_source_key == "rater:Ann"


@pytest.mark.parametrize("import_beats", [beat_keys.seed_from_chain, files.seed_from_file])
def test_copying_hidden_beats_raises_blinding_error(user, import_beats):
    user.session.blinding.set_blind(True, True)
    with pytest.raises(FetalviewError, match="You are blind"):
        import_beats(user.marking)
