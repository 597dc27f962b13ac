import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fetalview
from fetalview.core import Beats
from fetalview.core.intervals import sum_durations_s
from fetalview.core.marks import AFTER_PAUSE, BEAT_TYPES, NORMAL, PREMATURE
from fetalview.measures.heart.beat_types import suggest_rhythm

# Script letter -> (preceding RR interval in seconds, beat type).
INTERVALS = {
    "n": (0.43, NORMAL),
    "e": (0.29, PREMATURE),
    "l": (0.385, PREMATURE),
    "c": (0.54, NORMAL),
    "p": (0.82, AFTER_PAUSE),
    "t": (0.21, NORMAL),
    "T": (0.21, PREMATURE),
}
SINUS_SCRIPT = "n" * 30


def make_scripted_beats(script):
    rr_s = np.array([INTERVALS[letter][0] for letter in script])
    rr_s += np.random.default_rng(1).normal(0, 0.004, len(rr_s))
    return Beats(np.r_[0, rr_s.cumsum()]), [NORMAL, *(INTERVALS[x][1] for x in script)]


@pytest.mark.parametrize(
    ("script", "is_irregular"),
    [
        ("nnnnnnec" * 5, False),
        ("nnnnnnlc" * 5, False),
        ("nnnnnnp" * 5, False),
        ("pnp", False),
        ("ecp", False),
        ("ec" * 30, True),
        ("nec" * 20, True),
        ("nneec" * 12, True),
        ("neec" * 15, True),
        ("nnp" * 20, True),
        ("p" * 30, True),
        ("TTTTTcnnn" * 6, True),
        ("T" + "t" * 80 + "c", True),
    ],
)
def test_beat_types_match_scripted_rhythm(script, is_irregular):
    beats, types = make_scripted_beats(SINUS_SCRIPT + script + SINUS_SCRIPT)
    rhythm = suggest_rhythm(beats)
    assert rhythm.types.tolist() == types
    script_duration_s = sum(INTERVALS[letter][0] for letter in script)
    assert sum_durations_s(rhythm.irregular_intervals) == pytest.approx(
        script_duration_s if is_irregular else 0, rel=0.15
    )


@pytest.mark.parametrize("profile_bpm", [(140, 60, 140), (150, 205, 150), (70, 160, 70)])
def test_a_steep_deceleration_or_acceleration_is_a_normal_rhythm(profile_bpm):
    times_s, rng = [0.0], np.random.default_rng(2)
    while times_s[-1] < 120:
        bpm = np.interp(times_s[-1] % 40, (15, 21, 27), profile_bpm)
        times_s.append(times_s[-1] + 60 / bpm + rng.normal(0, 0.004))
    rhythm = suggest_rhythm(Beats(times_s))
    assert set(rhythm.types) == {NORMAL}
    assert not rhythm.irregular_intervals


def test_signal_loss_is_not_classified_as_pause():
    beats, _ = make_scripted_beats(SINUS_SCRIPT + "p" + SINUS_SCRIPT)
    assert set(suggest_rhythm(beats, [tuple(beats.times_s[30:32])]).types) == {NORMAL}


def test_supplied_type_overrides_suggested_type():
    beats, _ = make_scripted_beats(SINUS_SCRIPT + "ec" + SINUS_SCRIPT + "ec" + SINUS_SCRIPT)
    supplied_types = np.full(len(beats), "", dtype=object)
    supplied_types[[5, 31]] = PREMATURE, NORMAL
    types = suggest_rhythm(Beats(beats.times_s, types=supplied_types)).types
    assert np.flatnonzero(types == PREMATURE).tolist() == [5, 63]


@given(st.lists(st.floats(0, 3), max_size=40))
def test_any_series_gets_one_type_per_beat(rr_s):
    types = suggest_rhythm(Beats(np.cumsum(rr_s))).types
    assert len(types) == len(rr_s)
    assert set(types) <= set(BEAT_TYPES)


@pytest.mark.parametrize(
    ("name", "max_premature_rr_s", "min_pause_rr_s", "irregular_fraction"),
    [
        ("stress/premature_beats", 0.35, 9, 0),
        ("stress/dropped_beats", 0, 0.7, 0),
        ("stress/deceleration", 0, 9, 0),
        ("stress/heart_block", 0, 9, 0),
        ("stress/signal_lost", 0, 99, 0),
        ("rhythms/blocked_bigeminy_50", 0, 9, 0),
        ("rhythms/bigeminy_100", 0.4, 9, 1),
        ("rhythms/bigeminy_small_20", 0.4, 9, 1),
        ("rhythms/couplets_70", 0.35, 9, 1),
        ("rhythms/varying_block_50", 0, 0.4, 1),
        ("rhythms/varying_block_100", 0, 0.4, 1),
        ("ninfea/9", 0.37, 9, 1),
    ],
)
def test_beat_types_of_reference_rhythms(
    data, name, max_premature_rr_s, min_pause_rr_s, irregular_fraction
):
    times_s = np.loadtxt(data / f"{name}.fetal.csv", skiprows=1)
    rhythm, rr_s = suggest_rhythm(Beats(times_s)), np.diff(times_s)
    assert ((rhythm.types[1:] == PREMATURE) == (rr_s < max_premature_rr_s)).all()
    assert ((rhythm.types[1:] == AFTER_PAUSE) == (rr_s > min_pause_rr_s)).all()
    assert sum_durations_s(rhythm.irregular_intervals) / rr_s.sum() == pytest.approx(
        irregular_fraction, abs=0.05
    )


@pytest.mark.parametrize("name", ["r04", "r07"])
def test_a_real_labour_in_sinus_rhythm_gets_no_suggestion(data, name):
    rhythm = suggest_rhythm(fetalview.read(data / "adfecgdb" / f"{name}.edf").beats[0])
    assert set(rhythm.types) == {NORMAL}
    assert not rhythm.irregular_intervals
