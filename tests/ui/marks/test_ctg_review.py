from dataclasses import replace

import pytest
from PySide6.QtCore import Qt

from fetalview.annotations.marks.document import SPANS
from tests.analysis.test_ctg_analysis import make_maternal_switch


@pytest.fixture
def user(open_as_user, tmp_path):
    recording = replace(make_maternal_switch(), path=tmp_path / "ctg.edf", fingerprint="switch")
    user = open_as_user(recording)
    user.context.viewport.show_interval(1250, 1300)
    user.wait_until_idle()
    return user


def wait_for_figo_cell(user, column, expected_texts):
    tab = user.context.frame.show_tab("FIGO")
    index = tab.table.columns.index(column)
    user.qtbot.waitUntil(
        lambda: [row[index].text for row in tab.table.get_cells()] == expected_texts
    )
    return tab


def test_one_key_restores_an_excluded_rate_and_undo_excludes_it_again(user):
    tab = wait_for_figo_cell(user, "No valid rate", ["17 %", "0 %"])
    findings_text = tab.findings_view.toPlainText()
    assert "0.0 % signal lost, 5 min excluded as possibly maternal" in findings_text
    user.press_keys("Z")
    wait_for_figo_cell(user, "Decelerations", ["1 prolonged", "0"])
    user.press_keys("Ctrl+Z")
    wait_for_figo_cell(user, "No valid rate", ["17 %", "0 %"])


def test_figo_tab_does_not_call_the_recording_too_short_while_it_is_measured(user):
    tab = wait_for_figo_cell(user, "FIGO class", ["", ""])
    user.session.blinding.set_blind(to_raters=True, to_chain=False)
    tab.refresh()
    assert (tab.table.rowCount(), tab.table.empty_text) == (0, "Measuring…")


def test_assigned_class_is_stored_as_one_span_and_can_be_replaced(user):
    tab = wait_for_figo_cell(user, "FIGO class", ["", ""])
    tab.table.selectRow(1)
    for name in ("Suspicious", "Pathological"):
        user.qtbot.mouseClick(tab.buttons[name], Qt.MouseButton.LeftButton)
        wait_for_figo_cell(user, "FIGO class", ["", f"{name.lower()} ({user.marking.layer.rater})"])
    assert [(m.span.label, m.span.stretch) for m in user.marking.layer.get_table(SPANS)] == [
        ("FIGO pathological", (1800, 3600))
    ]
    user.qtbot.mouseClick(tab.buttons["No class"], Qt.MouseButton.LeftButton)
    wait_for_figo_cell(user, "FIGO class", ["", ""])
