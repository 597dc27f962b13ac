import numpy as np
import pytest

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits import beat_edits, reviewed_intervals, span_edits
from fetalview.annotations.edits.editor import Editor
from fetalview.annotations.marks.review_flags import ComparisonBeats, FlagReason, ReviewFlagFinder
from fetalview.annotations.marks.snapping import snap_to_peak
from fetalview.core import NO_FETAL_SIGNAL, Beats, Channel, Heart, Span
from tests.annotations.factories import make_flat_recording

FETAL = Heart.FETAL
REGULAR_BEATS_S = np.arange(0.25, 600, 0.5)


def make_with_seeded_beats(times_s, confidence=0.9):
    annotated = AnnotatedRecording(make_flat_recording(duration_s=600))
    beat_edits.seed_beats(Editor(annotated), Beats(times_s, confidence=confidence), FETAL, "auto")
    return annotated


def collect_flags(annotated, **options):
    review_flags, flags = ReviewFlagFinder(Editor(annotated).layer, FETAL, 600, **options), []
    while flag := review_flags.find_next(flags[-1][0] if flags else -1):
        flags.append((round(flag.time_s, 6), flag.reason))
    assert [time_s for time_s, _ in flags] == pytest.approx(
        sorted(p.time_s for p in review_flags.rank_flags())
    )
    return flags


def test_each_beat_error_produces_one_flag_at_that_beat():
    times = np.sort([*np.setdiff1d(REGULAR_BEATS_S, [10.25, 300.25]), 200.5, 300.35, 450.29])
    annotated = make_with_seeded_beats(times, np.where(times == 590.25, 0.3, 0.9))
    assert collect_flags(annotated) == [
        (10.25, FlagReason.LONG_INTERVAL),
        (200.5, FlagReason.IRREGULAR_INTERVAL),
        (300.35, FlagReason.IRREGULAR_INTERVAL),
        (450.29, FlagReason.IRREGULAR_INTERVAL),
        (590.25, FlagReason.LOW_CONFIDENCE),
    ]
    assert (
        ReviewFlagFinder(Editor(annotated).layer, FETAL, 600).find_next(200.5, -1).time_s == 10.25
    )


def test_accepted_reviewed_premature_and_signal_loss_flags_are_cleared():
    times = np.sort(
        [*REGULAR_BEATS_S[(REGULAR_BEATS_S < 100) | (REGULAR_BEATS_S > 110)], 200.5, 300.5, 400.5]
    )
    annotated = make_with_seeded_beats(times)
    assert len(collect_flags(annotated)) == 4
    span_edits.add_span(Editor(annotated), Span(100, 10, NO_FETAL_SIGNAL))
    beat_edits.accept_review_flag(Editor(annotated), FETAL, 200.5)
    reviewed_intervals.set_reviewed(Editor(annotated), FETAL, (290, 310))
    beat_edits.set_beat_type(
        Editor(annotated),
        FETAL,
        Editor(annotated).layer.get_table(FETAL).find_nearest(400.5).id,
        "premature",
    )
    assert collect_flags(annotated) == []


def test_deleted_beat_is_not_proposed_again_but_gap_is_flagged():
    annotated = make_with_seeded_beats(times := np.sort([*REGULAR_BEATS_S, 200.5]))
    table = Editor(annotated).layer.get_table(FETAL)
    beat_edits.delete_beats(
        Editor(annotated), FETAL, [table.find_nearest(t).id for t in (100.25, 200.5)]
    )
    flags = collect_flags(annotated, comparisons={"auto": ComparisonBeats(times, ((0, 600),))})
    assert flags == [(100.25, FlagReason.LONG_INTERVAL)]


def test_fetal_beats_coincident_with_maternal_are_flagged_once_per_page():
    maternal_s = np.r_[REGULAR_BEATS_S[20:24], REGULAR_BEATS_S[210:250]] + 0.02
    flags = collect_flags(make_with_seeded_beats(REGULAR_BEATS_S), maternal_s=maternal_s)
    assert flags == [
        (time_s, FlagReason.MATERNAL_COINCIDENCE) for time_s in (105.25, 110.25, 120.25)
    ]


def test_missing_beats_at_recording_edges_are_flagged():
    assert [
        time_s for time_s, _ in collect_flags(make_with_seeded_beats(REGULAR_BEATS_S[5:-5]))
    ] == [2.25, 597.75]


def test_disagreements_are_flagged_only_in_reviewed_intervals():
    other_times_s = np.sort([*np.setdiff1d(REGULAR_BEATS_S[:100], [5.25]) + 0.01, 7.5])
    flags = collect_flags(
        make_with_seeded_beats(REGULAR_BEATS_S),
        comparisons={"Bo": ComparisonBeats(other_times_s, ((0, 50),))},
    )
    assert flags == [(5.25, FlagReason.EXTRA_BEAT), (7.5, FlagReason.MISSING_BEAT)]


def make_pulse_channel(*pulse_specs):
    times = np.arange(3000) / 1000
    wave = sum(
        height * np.exp(-(((times - centre_s) / 0.005) ** 2)) for height, centre_s in pulse_specs
    )
    return Channel.from_samples("A", 1000, wave + 900 + 300 * times)


@pytest.mark.parametrize("height", [20, -20])
def test_a_click_snaps_to_a_peak_of_either_polarity_on_a_sloping_baseline(height):
    assert snap_to_peak(make_pulse_channel((height, 1.0)), 1.025) == pytest.approx(1.0, abs=0.001)


def test_biphasic_beat_snaps_to_polarity_of_neighbours():
    lead = make_pulse_channel((20, 0.5), (20, 1.0), (-24, 1.02), (20, 1.5))
    assert snap_to_peak(lead, 1.01) == pytest.approx(1.02, abs=0.001)
    assert snap_to_peak(lead, 1.01, neighbours_s=[0.5, 1.5]) == pytest.approx(1.0, abs=0.001)


def test_snap_falls_back_to_nearest_sample_on_nan_signal():
    assert snap_to_peak(Channel.from_samples("A", 100, np.full(300, np.nan)), 1.004) == 1.0
