from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fetalview.core import Beats
from fetalview.measures.heart.heart_analysis import analyse_heart
from fetalview.measures.heart.rhythm_events import EPISODE_LABELS

# Script letter -> RR interval in seconds: normal, early, compensatory, pause, tachycardia.
RR_S = {"n": 0.43, "e": 0.29, "c": 0.54, "p": 0.84, "t": 0.25}
SINUS = "n" * 30


def detect_events(times_s, signal_loss=()):
    return analyse_heart(Beats(times_s), max(times_s, default=0) + 1, signal_loss).rhythm_events


def make_times(script):
    return np.cumsum([1, *map(RR_S.get, SINUS + script + SINUS)])


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("", {}),
        ("ec" * 20, {"bigeminy": 1}),
        ("ec" * 2, {"premature beat": 2}),
        ("ecn" * 20, {"trigeminy": 1}),
        ("ecnn" * 20, {"quadrigeminy": 1}),
        ("ec" * 10 + "n" + "ecn" * 10, {"bigeminy": 1, "trigeminy": 1}),
        ("eec" + SINUS + "p", {"couplet": 1, "pause": 1}),
        ("t" * 5 + "c", {"run": 1}),
        ("t" * 40 + "c", {"tachycardia": 1}),
        ("p" * 40, {"bradycardia": 1}),
        ("ecnecnnnecnnec", {"premature beat": 4, "irregular rhythm": 1}),
    ],
)
def test_scripted_rhythm_gives_its_events(script, expected):
    assert Counter(event.label for event in detect_events(make_times(script))) == expected


@pytest.mark.parametrize(("letter", "rate_bpm"), [("t", 240), ("p", 60 / 0.84)])
def test_abrupt_episode_has_exact_onset_duration_and_rate(letter, rate_bpm):
    (event,) = detect_events(make_times(letter * 40))
    assert (event.onset_s, event.duration_s, event.rate_bpm) == pytest.approx(
        (1 + 30 * RR_S["n"], 40 * RR_S[letter], rate_bpm)
    )
    assert event.is_abrupt


@pytest.mark.parametrize(
    ("bpm", "plateau_s", "expected"),
    [(195, 40, []), (70, 90, []), (195, 240, ["tachycardia"]), (90, 240, ["bradycardia"])],
)
def test_gradual_rate_change_is_an_episode_only_if_sustained(bpm, plateau_s, expected):
    times_s, knots_s = [0.0], np.cumsum([30, 8, plateau_s, 8])
    while times_s[-1] < 330:
        times_s.append(times_s[-1] + 60 / np.interp(times_s[-1], knots_s, (140, bpm, bpm, 140)))
    events = detect_events(times_s)
    assert [(e.label, e.is_abrupt) for e in events] == [(label, False) for label in expected]


def test_signal_loss_splits_bigeminy_and_is_no_pause():
    times_s = make_times("ec" * 30)
    events = detect_events(np.delete(times_s, [60, 61]), [(times_s[59], times_s[62])])
    assert [event.label for event in events] == ["bigeminy"] * 2


@given(st.lists(st.floats(0, 2.5), max_size=40))
def test_events_of_any_series_start_and_stop_on_beats(rr_s):
    times_s = np.cumsum(rr_s)
    for event in detect_events(times_s):
        assert event.duration_s > 0
        assert np.isin(event.interval, times_s).all()


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("ninfea/9", ["bigeminy"]),
        ("rhythms/bigeminy_small_20", ["bigeminy"]),
        ("rhythms/blocked_bigeminy_50", ["bradycardia"]),
        ("rhythms/varying_block_50", ["irregular rhythm"]),
        ("stress/tachycardia", ["tachycardia"]),
        ("stress/deceleration", []),
    ],
)
def test_episodes_of_reference_rhythms(data, name, expected):
    events = detect_events(np.loadtxt(data / f"{name}.fetal.csv", skiprows=1))
    assert [event.label for event in events if event.label in EPISODE_LABELS] == expected
