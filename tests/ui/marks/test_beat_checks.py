"""Signal-based checks of a rater's beats, and bulk beat editing."""

import numpy as np
import pytest
from PySide6.QtCore import QPoint, Qt

from fetalview.annotations.edits import beat_edits
from fetalview.annotations.marks.review_flags import FlagReason
from fetalview.core import Beats, Channel, Heart, Recording, Role
from fetalview.core.marks import AFTER_PAUSE, NORMAL, PREMATURE
from fetalview.measures.heart.weighted_leads import compute_weighted_sum
from fetalview.ui.marks.beat_panel import BeatPanel

FETAL = Heart.FETAL
REGULAR_BEATS_S = np.arange(0.4, 119.8, 0.44)
PREMATURE_INDICES = np.arange(8, 260, 11)


def open_with_marked_beats(
    open_as_user, tmp_path, beats_s, marked_s=None, wide_indices=(), burst_s=(0, 0)
):
    """Open 2 min of a noisy direct lead; beats at `wide_indices` have a different morphology."""
    times_s = np.arange(60_000) / 500
    noise_std = np.where((times_s > burst_s[0]) & (times_s < burst_s[1]), 150, 5)
    samples = np.random.default_rng(0).normal(0, noise_std)
    for index, beat_s in enumerate(beats_s):
        x = (times_s - beat_s) / (0.016 if index in wide_indices else 0.008)
        samples += 50 * np.exp(-(x**2)) * (2 * x if index in wide_indices else 1 - 2 * x**2)
    lead = Channel.from_samples("Direct", 500, samples, role=Role.FETAL_ECG)
    user = open_as_user(Recording((lead,), "rec", tmp_path / "rec.edf", "direct"))
    user.session.blinding.set_blind(False, True)
    marked_beats = Beats(beats_s if marked_s is None else marked_s)
    beat_edits.seed_beats(user.session.editor, marked_beats, FETAL, "a method")
    user.wait_until_idle()
    return user


def make_premature_beat_times():
    beats_s = REGULAR_BEATS_S.copy()
    beats_s[PREMATURE_INDICES] -= 0.13
    return beats_s


def find_beats_of_type(user, beat_type):
    return np.flatnonzero(user.marking.layer.get_table(FETAL).base_types == beat_type).tolist()


def test_n_and_b_navigate_to_false_beat_with_regular_rr(open_as_user, tmp_path):
    user = open_with_marked_beats(
        open_as_user, tmp_path, np.delete(REGULAR_BEATS_S, [40, 200]), REGULAR_BEATS_S
    )
    user.press_keys("N")
    assert user.marking.cursor_s == REGULAR_BEATS_S[40]
    user.press_keys("N", "B")
    assert user.marking.cursor_s == REGULAR_BEATS_S[40]
    assert [flag.reason for flag in user.marking.review_flags] == [FlagReason.DISSIMILAR] * 2
    # The gap left by deleting a false beat is a pause, since the lead has low noise there.
    user.press_keys("Delete")
    user.wait_until_idle()
    assert [flag.time_s for flag in user.marking.review_flags] == [REGULAR_BEATS_S[200]]
    user.press_keys("Shift+T")
    assert find_beats_of_type(user, AFTER_PAUSE) == [40]


def test_bulk_accept_of_premature_beats_excludes_misplaced_beat(open_as_user, tmp_path):
    beats_s = make_premature_beat_times()
    marked_s = np.delete(np.where(np.arange(len(beats_s)) == 266, beats_s - 0.13, beats_s), 269)
    user = open_with_marked_beats(open_as_user, tmp_path, beats_s, marked_s)
    # Two checks flag the misplaced beat, and one flags the missed beat.
    assert user.marking.review_flags[0].time_s == marked_s[266]
    assert len(user.marking.review_flags) == 2
    button = user.dock.findChild(BeatPanel).accept_types_button
    assert button.text() == "Accept 23 suggested beat types"
    assert button.toolTip().startswith("23 premature")
    button.click()
    assert find_beats_of_type(user, PREMATURE) == PREMATURE_INDICES.tolist()
    user.press_keys("Ctrl+Z")
    assert find_beats_of_type(user, PREMATURE) == []


def test_no_pause_is_suggested_where_maternal_qrs_can_mask_beat(open_as_user, tmp_path):
    user = open_with_marked_beats(open_as_user, tmp_path, np.delete(REGULAR_BEATS_S, [40, 200]))
    beat_edits.add_beat(user.session.editor, Heart.MATERNAL, REGULAR_BEATS_S[200] + 0.05)
    user.wait_until_idle()
    assert user.marking.findings.suggested_beats.times_s.tolist() == [REGULAR_BEATS_S[41]]
    assert [flag.reason for flag in user.marking.review_flags] == [FlagReason.LONG_INTERVAL]


def test_beat_labelled_normal_is_not_suggested_again(open_as_user, tmp_path):
    user = open_with_marked_beats(open_as_user, tmp_path, beats_s := make_premature_beat_times())
    user.marking.go_to_time(beats_s[PREMATURE_INDICES[3]])
    user.context.actions.trigger(f"marks.type.{NORMAL}")
    user.wait_until_idle()
    user.press_keys("Shift+T")
    assert find_beats_of_type(user, PREMATURE) == np.delete(PREMATURE_INDICES, 3).tolist()


@pytest.mark.parametrize("is_poincare", [False, True])
def test_lasso_selection_is_retyped_and_moved_as_single_edit(
    open_as_user, tmp_path, qtbot, is_poincare
):
    user = open_with_marked_beats(open_as_user, tmp_path, beats_s := make_premature_beat_times())
    panel = user.dock.findChild(BeatPanel)
    panel.poincare_checkbox.setChecked(is_poincare)
    plot = panel.rr_overview
    plot.grab()
    times_s, x, y = plot.points
    premature_mask = np.isin(times_s, beats_s[PREMATURE_INDICES])
    left, right = int(x[premature_mask].min() - 4), int(x[premature_mask].max() + 4)
    top, bottom = int(y[premature_mask].min() - 4), int(y[premature_mask].max() + 4)
    qtbot.mousePress(plot, Qt.MouseButton.LeftButton, pos=QPoint(left, top))
    for corner in ((right, top), (right, bottom), (left, bottom)):
        qtbot.mouseMove(plot, QPoint(*corner))
    qtbot.mouseRelease(plot, Qt.MouseButton.LeftButton, pos=QPoint(left, bottom))
    user.context.viewport.move_to(115)
    user.press_keys("T", "Alt+Right", "Alt+Right")
    assert find_beats_of_type(user, PREMATURE) == PREMATURE_INDICES.tolist()
    shifts_s = np.array(user.get_beat_times()) - beats_s
    assert np.flatnonzero(shifts_s).tolist() == PREMATURE_INDICES.tolist()
    assert shifts_s[PREMATURE_INDICES] == pytest.approx(0.004, abs=0.001)
    user.press_keys("Ctrl+Z")
    assert (user.get_beat_times(), find_beats_of_type(user, PREMATURE)) == (
        beats_s.tolist(),
        PREMATURE_INDICES.tolist(),
    )


def test_template_beat_selects_beats_with_similar_morphology(open_as_user, tmp_path):
    user = open_with_marked_beats(
        open_as_user, tmp_path, REGULAR_BEATS_S, wide_indices=PREMATURE_INDICES
    )
    for template_index, similar_s in (
        (9, np.delete(REGULAR_BEATS_S, PREMATURE_INDICES)),
        (PREMATURE_INDICES[5], REGULAR_BEATS_S[PREMATURE_INDICES]),
    ):
        user.marking.go_to_time(REGULAR_BEATS_S[template_index])
        user.press_keys("L")
        user.wait_until_idle()
        assert user.marking.selected_marks.times_s.tolist() == similar_s.tolist()
    user.press_keys("Delete")
    assert user.get_beat_times() == np.delete(REGULAR_BEATS_S, PREMATURE_INDICES).tolist()
    user.press_keys("Ctrl+Z")
    assert user.get_beat_times() == REGULAR_BEATS_S.tolist()


def test_noise_burst_produces_single_review_flag(open_as_user, tmp_path):
    user = open_with_marked_beats(open_as_user, tmp_path, REGULAR_BEATS_S, burst_s=(32, 38))
    (start_s, _), *_, (_, stop_s) = (*user.marking.findings.obscured_intervals,) * 2
    assert (start_s, stop_s) == pytest.approx((32, 38), abs=0.8)
    assert [flag.reason for flag in user.marking.review_flags] == [FlagReason.OBSCURED]
    user.press_keys("N", "Return")
    user.wait_until_idle()
    assert user.marking.review_flags == []


def test_weighted_lane_shows_a07_beats_when_blinded(open_as_user, data):
    user = open_as_user(data / "cinc2013" / "a07.hea")
    user.wait_until_idle()
    strip_count = len(user.context.traces.page_layout.strips)
    user.press_keys("Shift+E")
    user.wait_until_idle()
    assert "evidence" in user.context.traces.page_layout.strips[0].title
    beats_s = user.session.results.full_result.beats[FETAL].between(10, 14).times_s
    user.session.blinding.set_blind(True, True)
    user.wait_until_idle()
    assert len(user.context.traces.page_layout.strips) == strip_count
    lanes = {lane.channel.label: lane.channel for lane in user.context.traces.page_layout.lanes}

    def count_dominant_beats(label):
        """Count the beats that are the largest deflection within ±0.2 s."""
        segments = (lanes[label].between(beat_s - 0.2, beat_s + 0.2) for beat_s in beats_s)
        peaks_s = [segment.times_s()[np.abs(segment.read()).argmax()] for segment in segments]
        return int(np.sum(np.abs(peaks_s - beats_s) < 0.02))

    assert len(beats_s) == 9
    assert count_dominant_beats("Noise-weighted") >= max(count_dominant_beats("Fetal ECG") + 2, 7)


def test_weighted_sum_has_zero_gain_at_false_beats():
    noise = np.random.default_rng(1).normal(size=(4, 30_000))
    beats_s, times_s = REGULAR_BEATS_S[REGULAR_BEATS_S < 59], np.arange(30_000) / 500
    wave = sum(3 * np.exp(-(((times_s - t) / 0.008) ** 2)) for t in beats_s[beats_s < 45])
    leads = [Channel.from_samples(str(n), 500, row + wave) for n, row in enumerate(noise)]
    gain = compute_weighted_sum(leads, beats_s, (0, 60)).gain
    beat_gains = np.interp(beats_s, gain.times_s(), gain.read())
    assert np.mean(beat_gains[beats_s < 45]) == pytest.approx(1, abs=0.1)
    assert np.mean(beat_gains[beats_s > 45]) == pytest.approx(0, abs=0.1)


def test_review_flag_list_expands_with_window_height(open_as_user, tmp_path):
    user = open_with_marked_beats(
        open_as_user, tmp_path, np.delete(REGULAR_BEATS_S, [40, 200]), REGULAR_BEATS_S
    )
    user.window.resize(1920, 1080)
    user.wait_until_idle()
    flag_list = user.dock.beat_panel.flag_list
    user.qtbot.waitUntil(lambda: flag_list.height() > 12 * flag_list.fontMetrics().height())
    assert flag_list.count() == 2
