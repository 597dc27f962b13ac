import csv
import shutil
from dataclasses import replace
from datetime import datetime
from types import SimpleNamespace

import pytest
from PySide6.QtCore import QPoint, Qt
from PySide6.QtWidgets import QApplication, QFileDialog

from fetalview.annotations.edits import beat_edits, span_edits
from fetalview.annotations.edits.editor import Editor
from fetalview.annotations.edits.reviewed_intervals import set_reviewed
from fetalview.core import Beats, Heart, Span
from fetalview.ui.marks.event_table import COLUMNS
from fetalview.ui.marks.marking import Marking

DETECTIONS = (
    Span(1, 8, "Discontinuous"),
    Span(2, 2, "Burst", note="80 µV"),
    Span(22, 2, "Burst"),
    Span(30, 5, "Rhythmic discharge", "A"),
    Span(42, 2, "Burst"),
)


@pytest.fixture
def user(open_as_user, pulse_recording, monkeypatch):
    recording = replace(
        pulse_recording, spans=(Span(15, 0, "Feeding"),), start=datetime(2020, 1, 1, 23, 59, 50)
    )
    user = open_as_user(recording)
    span_edits.add_span(Editor(user.annotated, "Bo"), Span(50, 5, "Seizure"))
    result = SimpleNamespace(spans=DETECTIONS, beats={}, chain=SimpleNamespace(name="auto"))
    monkeypatch.setattr(
        Marking, "result", property(lambda m: None if m.blinding.to_chain else result)
    )
    user.press_keys("Ctrl+L")
    user.context.traces.refresh()
    user.wait_until_idle()
    return user


def get_column(user, name):
    user.wait_until_idle()
    model = user.dock.event_panel.model
    return [model.index(row, COLUMNS.index(name)).data() for row in range(model.rowCount())]


def click_row(user, row, modifier=Qt.KeyboardModifier.NoModifier):
    view = user.dock.event_panel.view
    position = view.visualRect(view.model().index(row, 0)).center()
    user.qtbot.mouseClick(view.viewport(), Qt.MouseButton.LeftButton, modifier, position)


def test_list_shows_every_source_unless_blinded(user):
    assert get_column(user, "Source") == ["auto", "auto", "File", "auto", "auto", "auto", "Bo"]
    user.session.blinding.set_blind(True, False)
    assert get_column(user, "Source") == ["auto"] * 5
    user.session.blinding.set_blind(False, True)
    assert get_column(user, "Source") == ["File", "Bo"]
    assert user.dock.event_panel.label_combo.findText("Burst") == -1


def test_selected_rows_are_rejected_and_restored_in_one_edit_each(user):
    panel = user.dock.event_panel
    panel.status_combo.setCurrentText("All statuses")
    statuses = get_column(user, "Status")
    click_row(user, 1)
    click_row(user, 6, Qt.KeyboardModifier.ShiftModifier)
    user.press_keys("Delete")
    assert get_column(user, "Status") == ["suggested", *["rejected"] * 5, "accepted"]
    panel.view.selectAll()
    panel.accept_button.click()
    assert get_column(user, "Status") == ["accepted"] * 7
    assert user.marking.layer.spans == tuple(replace(span, note="") for span in DETECTIONS)
    assert get_column(user, "Note")[1] == "80 µV"
    user.press_keys("Ctrl+Z", "Ctrl+Z")
    assert get_column(user, "Status") == statuses


def test_keys_and_accept_all_follow_the_filter_from_the_current_position(user):
    user.dock.event_panel.label_combo.setCurrentText("Burst")
    user.press_keys("N")
    assert user.marking.suggestion.onset_s == 2
    user.context.viewport.move_to(28)
    user.press_keys("N")
    assert user.marking.suggestion.onset_s == 42
    user.press_keys("B")
    assert user.marking.suggestion.onset_s == 22
    user.context.actions.trigger("marks.spans.accept-all")
    assert [span.onset_s for span in user.marking.layer.spans] == [2, 22, 42]


def test_click_selects_the_overlapping_event_in_the_row_under_the_pointer(user):
    page, labels = user.context.traces.page, []
    for rect in page.get_row_rects(user.marks.layer)[:2]:
        position = QPoint(round(page.time_to_x(3)), round(rect.center().y()))
        user.qtbot.mouseClick(user.context.traces, Qt.MouseButton.LeftButton, pos=position)
        labels.append(user.marking.suggestion.label)
    assert labels == ["Discontinuous", "Burst"]


def test_export_writes_the_listed_rows(user, tmp_path, monkeypatch):
    path = tmp_path / "events.csv"
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(path), ""))
    user.dock.event_panel.source_combo.setCurrentText("Bo")
    assert get_column(user, "Label") == ["Seizure"]
    user.dock.event_panel.export_button.click()
    user.wait_until_idle()
    rows = csv.DictReader(path.read_text().splitlines())
    assert [(float(r["onset_s"]), r["label"], r["status"]) for r in rows] == [
        (50, "Seizure", "accepted")
    ]


def test_list_and_span_form_use_clock_time(user):
    user.context.actions.trigger("paper.clock")
    assert get_column(user, "Onset")[1:3] == ["23:59:52.0", "00:00:05.0"]
    user.drag(5, 6)
    user.click(5.5)
    user.press_keys("E")
    form = QApplication.activeModalWidget()
    form.end_edit.setText("00:00:02")
    for row in range(2):
        form.channel_list.item(row).setCheckState(Qt.CheckState.Checked)
    form.accept()
    (span,) = user.marking.layer.spans
    assert (span.stop_s, span.channels) == (pytest.approx(12), ("A", "B"))


def test_type_set_by_hand_is_not_logged_as_accepted(user):
    editor = user.session.editor
    beat_edits.seed_beats(editor, Beats([1, 2]), Heart.FETAL, "auto")
    beat_edits.set_beat_type(
        editor, Heart.FETAL, editor.layer.get_table("fetal").ids[0], "premature"
    )
    provenances = [mark.tag.provenance for mark in editor.layer.get_table("fetal")]
    assert provenances == ["retyped from auto", "accepted from auto"]
    set_reviewed(editor, Heart.FETAL, (0, 60))
    assert editor.layer.build_reference(Heart.FETAL).seeded == (("auto", 1.0),)


def test_reviewing_all_keeps_the_ctg_event_counts(open_as_user, data, tmp_path):
    for path in (data / "ctg").glob("1001.*"):
        shutil.copy(path, tmp_path)
    user = open_as_user(tmp_path / "1001.hea")

    def list_summary_events():
        tab = user.context.frame.show_tab("Heart rate")
        user.qtbot.waitUntil(
            lambda: user.context.frame.is_idle and tab.summary is not None, timeout=60_000
        )
        return [(event.label, event.interval) for event in tab.summary.events]

    expected = list_summary_events()
    user.dock.event_panel.search_edit.setText("deceleration")
    user.press_keys("N", "Return", "Ctrl+Shift+R")
    assert len(user.marking.layer.spans) == 1
    assert len(expected) > 20
    assert list_summary_events() == expected


def test_accept_and_reject_buttons_advance_to_the_next_suggestion(user):
    panel = user.dock.event_panel
    click_row(user, 1)
    for button in (panel.accept_button, panel.reject_button):
        button.click()
        user.wait_until_idle()
    assert [span.onset_s for span in user.marking.layer.spans] == [2]
    assert user.marking.suggestion.onset_s == 30
    assert get_column(user, "Label").count("Burst") == 2
