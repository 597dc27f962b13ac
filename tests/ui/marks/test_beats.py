import shutil

import numpy as np
import pytest
from PySide6.QtCore import QPoint, Qt

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits import beat_edits
from fetalview.chains.chain_files import load_chain
from fetalview.core import Beats, Heart
from fetalview.formats.marks.mark_files import read_marks
from fetalview.session.session import Session
from fetalview.ui.marks.event_table import COLUMNS

FETAL = Heart.FETAL
TRUE_BEATS_S = np.arange(0.25, 60, 0.5)


def test_click_snaps_to_either_polarity_unless_ctrl_is_pressed(user):
    user.click(1.28, lane=0)
    user.click(2.22, lane=1)
    user.click(3.28, modifier=Qt.KeyboardModifier.ControlModifier)
    assert user.get_beat_times()[:2] == [1.25, 2.25]
    assert user.get_beat_times()[2] == pytest.approx(3.28, abs=0.008)


def test_beats_support_drag_nudge_and_box_delete(user):
    for time_s in (1.25, 2.25, 3.25, 4.25):
        user.click(time_s)
    user.drag(1.25, 0.77, mid_drag_keys=["Esc"])
    assert user.get_beat_times()[0] == 1.25
    user.drag(1.25, 0.77)
    user.press_keys("Alt+Right", "Alt+Right")
    assert user.get_beat_times()[0] == pytest.approx(0.754)
    user.drag(2.0, 3.6)
    user.press_keys("Delete")
    assert user.get_beat_times() == pytest.approx([0.754, 4.25])
    user.press_keys("Ctrl+Z", "Ctrl+Z")
    assert user.get_beat_times() == [0.75, 2.25, 3.25, 4.25]


def test_resolving_review_flags_corrects_all_beat_errors(user):
    corrupted_s = np.sort([*np.setdiff1d(TRUE_BEATS_S, [10.25, 30.25]), 20.5, 30.35])
    beats = Beats(corrupted_s, confidence=np.where(corrupted_s == 50.25, 0.2, 0.9))
    beat_edits.seed_beats(user.session.editor, beats, FETAL, "auto")
    user.wait_until_idle()
    assert user.dock.beat_panel.headline.text() == "120 beats, 4 review flags"
    user.press_keys("N", "A", "Return", "Delete", "Return", "M", "Return", "Return", "Ctrl+Shift+R")
    user.wait_until_idle()
    assert user.get_beat_times() == pytest.approx(TRUE_BEATS_S)
    assert user.dock.beat_panel.headline.text() == "120 beats, 0 review flags"
    assert user.dock.beat_panel.progress.bar.text() == "100 % reviewed"


def test_type_and_heart_change_from_the_keyboard(user):
    beat_edits.seed_beats(user.session.editor, Beats(TRUE_BEATS_S[:3]), FETAL)
    user.press_keys(".", "T", ".", "Shift+H")
    assert [mark.tag.label for mark in user.marking.layer.get_table(FETAL)] == [
        "premature",
        "normal",
    ]
    assert user.get_beat_times(Heart.MATERNAL) == [0.75]


def test_delete_ignores_offscreen_beat_and_undo_scrolls_to_edit(user):
    user.click(1.25)
    user.press_keys("PgDown", "Delete")
    assert user.get_beat_times() == [1.25]
    user.press_keys("Ctrl+Z")
    assert (user.get_beat_times(), user.context.viewport.start_s) == ([], 0)


def test_rr_plot_click_selects_beat_at_interval_end(user, qtbot):
    beat_edits.seed_beats(
        user.session.editor, Beats(np.setdiff1d(TRUE_BEATS_S, [40.25, 42.25])), FETAL
    )
    user.wait_until_idle()
    plot = user.dock.beat_panel.rr_overview
    plot.grab()
    position = QPoint(round(44 + 40.6 / 60 * (plot.width() - 45)), int(np.nanmin(plot.points[2])))
    qtbot.mouseClick(plot, Qt.MouseButton.LeftButton, pos=position)
    assert user.marking.single_selection.time_s == 40.75
    page = user.context.traces.page
    strip = next(rect for strip, rect in page.strips if strip is user.marks.rr_strip)
    position = QPoint(round(page.time_to_x(42.75)), round(strip.top() + 7))
    qtbot.mouseClick(user.context.traces, Qt.MouseButton.LeftButton, pos=position)
    assert user.marking.single_selection.time_s == 42.75


def test_list_of_100000_marks_sorts_filters_and_navigates(user, qtbot):
    beat_edits.seed_beats(user.session.editor, Beats(np.arange(100_000) * 0.0006), FETAL)
    table = user.marking.layer.get_table(FETAL)
    beat_edits.set_beat_type(user.session.editor, FETAL, table.ids[[50_000, 90_000]], "premature")
    panel = user.dock.event_panel
    panel.track_combo.setCurrentText("Fetal beats")
    user.dock.show_tab("Events")
    panel.view.horizontalHeader().setSortIndicator(
        COLUMNS.index("Label"), Qt.SortOrder.DescendingOrder
    )
    user.wait_until_idle()
    assert (panel.model.rowCount(), panel.model.index(0, 0).data()) == (100_000, "0:30.000")
    qtbot.keyClicks(panel.search_edit, "PREM fetal")
    user.wait_until_idle()
    assert panel.count_label.text() == "2 of 100,000 beats"
    position = panel.view.visualRect(panel.model.index(0, 0)).center()
    qtbot.mouseClick(panel.view.viewport(), Qt.MouseButton.LeftButton, pos=position)
    assert user.context.viewport.interval == pytest.approx((25, 35))
    assert user.marking.single_selection.id == table.ids[50_000]


def test_keyboard_corrected_beats_become_scoring_reference(open_as_user, data, tmp_path):
    for extension in ("hea", "dat"):
        shutil.copy(data / "cinc2013" / f"a04.{extension}", tmp_path)
    path = tmp_path / "a04.hea"
    session = Session(AnnotatedRecording.open(path))
    session.tuning.set_chain(load_chain("pan-tompkins"))
    session.close()
    true_s = np.array([row.onset_s for row in read_marks(data / "cinc2013" / "a04.fqrs").rows])
    true_s = true_s[true_s < 10]

    def find_unmatched_times(times_s, reference_s):
        return [t for t in times_s if np.abs(np.subtract(reference_s, t)).min() > 0.045]

    user = open_as_user(path)
    user.press_keys("I")
    detected_s = [t for t in user.get_beat_times() if t < 10]
    false_s, missed_s = (
        find_unmatched_times(detected_s, true_s),
        find_unmatched_times(true_s, detected_s),
    )
    assert false_s or missed_s
    for time_s in detected_s:
        user.press_keys(".", *["Delete"] * (time_s in false_s))
    for time_s in reversed(missed_s):
        while abs(offset_s := user.marking.position_s - time_s) > 0.03:
            user.press_keys(
                "Ctrl+"
                + "Shift+" * int(abs(offset_s) > 0.5)
                + ("Left" if offset_s > 0 else "Right")
            )
        user.press_keys("Shift+A")
    user.press_keys("Home", "R")
    corrected_s = user.get_beat_times()
    user.window.close()

    user = open_as_user(path)
    assert user.get_beat_times() == corrected_s
    assert [t for t in corrected_s if t < 10] == pytest.approx(true_s, abs=0.05)
    user.press_keys("Ctrl+3")
    tab = user.context.frame.show_tab("Compare")
    user.qtbot.waitUntil(
        lambda: user.context.frame.is_idle and "" in tab.evaluations, timeout=60_000
    )
    true_positive_count, score = len(detected_s) - len(false_s), tab.evaluations[""].score
    assert (score.tp, score.fp, score.fn) == (true_positive_count, len(false_s), len(missed_s))
    assert f"{100 * true_positive_count / len(true_s):.0f}" in tab.status_label.text()
    assert "pan-tompkins" in tab.status_label.text()
