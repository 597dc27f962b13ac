import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fetalview
from fetalview.analysis.heart_scope import HeartScope
from fetalview.analysis.heart_summary import summarise_heart
from fetalview.core import Channel, Role, Span
from fetalview.measures.ctg.trace import resample_to_trace
from fetalview.measures.ctg.uterine import read_uterine_activity
from fetalview.measures.heart.heart_analysis import analyse_heart
from fetalview.simulate.abdominal import simulate_abdominal


def read_fhr_trace(*changes, duration_s=1200, **options):
    """Return the reading of a constant 135 bpm trace overwritten by (onset_s, length_s, bpm)."""
    bpm = np.full(4 * duration_s, 135.0)
    for onset_s, length_s, value in changes:
        bpm[4 * onset_s : 4 * (onset_s + length_s)] = value
    return analyse_heart(Channel.from_samples("FHR", 4, bpm), duration_s, **options)


def read_toco(pressure):
    channel = Channel.from_samples("UC", 4, pressure, unit="mmHg", role=Role.UTERINE)
    return read_uterine_activity([channel], channel.stop_s)


def make_hann_pulse(onset_s, length_s, height, duration_s=1800):
    phase = np.clip((np.arange(4 * duration_s) / 4 - onset_s) / length_s, 0, 1)
    return height * np.sin(np.pi * phase) ** 2


def read_labour_trace(change_bpm, contractions_s=(), level_bpm=140):
    """Return 30 min reading with variability and a 90 s contraction at each of `contractions_s`."""
    variability_bpm = np.convolve(
        np.random.default_rng(3).normal(size=7200), np.hanning(25) / 3, "same"
    )
    pressure = (
        10
        + variability_bpm / 4
        + sum(make_hann_pulse(onset_s, 90, 60) for onset_s in contractions_s)
    )
    rate = Channel.from_samples("FHR", 4, level_bpm + variability_bpm + change_bpm)
    return analyse_heart(rate, 1800, uterine=read_toco(pressure))


def test_event_requires_over_15_bpm_for_over_15_s():
    reading = read_fhr_trace((100, 20, 155), (300, 12, 165), (500, 40, 123), (700, 60, 95))
    assert [(e.onset_s, e.stop_s, round(e.change_bpm)) for e in reading.events] == [
        (100, 120, 20),
        (700, 760, -40),
    ]
    assert reading.baseline.values == pytest.approx(135, abs=0.3)


def test_zeros_are_signal_loss_not_deceleration():
    reading = read_fhr_trace(
        (100, 120, 0), (400, 5, 100), (405, 12, 0), (417, 5, 100), review_false_signals=lambda _: ()
    )
    assert reading.events == ()
    assert reading.signal_loss == ((100, 220), (405, 417))
    metrics = {
        metric.display_name: metric.value
        for metric in summarise_heart(HeartScope(reading, (0, 1200))).shown_metrics
    }
    assert (metrics["Signal lost"], metrics["Lowest rate"]) == pytest.approx((11, 100))


def test_a_dropout_does_not_split_a_deceleration():
    assert len(read_fhr_trace((400, 60, 100), (425, 8, 0)).events) == 1


def test_baseline_ignores_prolonged_deceleration_and_tracks_level_shift():
    reading = read_fhr_trace((400, 480, 80), (1500, 900, 165), duration_s=2400)
    assert reading.baseline.crop(0, 1400).values == pytest.approx(135, abs=0.5)
    assert reading.baseline.crop(1700, 2400).values == pytest.approx(165, abs=0.5)
    assert reading.events[0].interval == (400, 880)


@pytest.mark.parametrize(
    ("onset_s", "length_s", "depth_bpm"),
    [(600, 540, 30), (600, 300, 20), (0, 240, 40), (1500, 300, 22)],
)
def test_shallow_sustained_decrease_is_one_prolonged_deceleration(onset_s, length_s, depth_bpm):
    change_bpm = np.zeros(7200)
    change_bpm[4 * onset_s : 4 * (onset_s + length_s)] = -depth_bpm
    (event,) = read_labour_trace(change_bpm).events
    assert event.kind == "prolonged"
    assert event.interval == pytest.approx((onset_s, onset_s + length_s), abs=10)
    assert event.area_beats == pytest.approx(depth_bpm * length_s / 60, rel=0.1)


def test_baseline_is_unbiased_by_recurrent_decelerations():
    onsets_s = range(300, 1700, 150)
    reading = read_labour_trace(
        sum(make_hann_pulse(onset_s, 130, -50) for onset_s in onsets_s), onsets_s
    )
    assert [event.label for event in reading.events] == ["deceleration"] * len(onsets_s)
    assert reading.baseline.values == pytest.approx(140, abs=5)


@pytest.mark.parametrize(
    ("onset_s", "length_s", "depth_bpm", "kind", "lag_s"),
    [
        (600, 90, 22, "early", 0),
        (630, 100, 25, "late", 35),
        (625, 36, 60, "variable", -2),
        (595, 100, 70, "variable", 0),
        (700, 36, 60, "variable", None),
        (690, 100, 25, "unclassified", None),
    ],
)
def test_deceleration_is_classified_and_paired_with_its_contraction(
    onset_s, length_s, depth_bpm, kind, lag_s
):
    (event,) = read_labour_trace(
        make_hann_pulse(onset_s, length_s, -depth_bpm), (300, 600, 900)
    ).events
    assert (event.kind, event.lag_s) == (kind, pytest.approx(lag_s, abs=5))
    assert event.change_bpm == pytest.approx(-depth_bpm, abs=3)
    assert event.area_beats == pytest.approx(depth_bpm * length_s / 120, rel=0.12)


def test_contraction_is_paired_with_at_most_one_deceleration():
    first_event, second_event = read_labour_trace(
        make_hann_pulse(620, 40, -70) + make_hann_pulse(668, 66, -24), (600,)
    ).events
    assert (first_event.lag_s, second_event.lag_s) == (pytest.approx(-5, abs=3), None)


def test_real_variable_decelerations_are_not_classified_as_late(data):
    recording = fetalview.read(data / "ctg_experts" / "train01.hea")
    rate, uterine = recording.channels
    events = analyse_heart(rate, recording.duration_s, uterine=read_toco(uterine.read())).events
    lags_s = [event.lag_s for event in events if event.lag_s is not None]
    assert len(lags_s) >= 14
    assert sum(lag_s > 20 for lag_s in lags_s) <= 1
    assert all(event.lag_s > 20 for event in events if event.kind == "late")


def test_marked_spans_are_measured_and_labelled_type_is_retained():
    spans = [Span(620, 40, "Late deceleration"), Span(900, 30, "acceleration"), Span(5, 9, "Note")]
    deceleration, acceleration = (
        read_labour_trace(make_hann_pulse(620, 40, -70), (600,)).with_spans(spans).events
    )
    assert (deceleration.kind, deceleration.interval, deceleration.lag_s) == (
        "late",
        (620, 660),
        None,
    )
    assert (deceleration.change_bpm, acceleration.change_bpm) == pytest.approx((-70, 0), abs=4)


def test_late_nadir_with_abrupt_onset_and_slow_return_is_late():
    change_bpm = np.interp(np.arange(7200) / 4, (655, 675, 740), (0, -40, 0))
    (event,) = read_labour_trace(change_bpm, (300, 600, 900)).events
    assert (event.kind, event.lag_s) == ("late", pytest.approx(31, abs=4))


def test_consecutive_decelerations_with_brief_recoveries_are_not_prolonged():
    change_bpm = sum(make_hann_pulse(onset_s, 130, -60) for onset_s in (600, 715, 830))
    events = read_labour_trace(change_bpm).events
    assert [event.extreme_s for event in events] == pytest.approx([665, 780, 895], abs=5)
    assert "prolonged" not in {event.kind for event in events}


def test_deceleration_with_high_signal_loss_is_unclassified():
    (event,) = read_fhr_trace((400, 90, 119), (420, 45, 0)).events
    assert event.description == "unclassified, −16 bpm, 90 s, 24 beats, 50 % lost"


@given(st.lists(st.tuples(st.sampled_from([0, 31, 90, 140, 399]), st.integers(1, 900)), max_size=8))
def test_any_trace_yields_finite_metrics_and_disjoint_events(levels):
    bpm = np.concatenate([[140.0], *(np.full(count, value) for value, count in levels)])
    rate, duration_s = Channel.from_samples("FHR", 4, bpm), len(bpm) / 4
    reading = analyse_heart(rate, duration_s, uterine=read_toco(bpm[::-1] / 4))
    values = [
        metric.value
        for metric in summarise_heart(HeartScope(reading, (0, duration_s))).metrics.values()
    ]
    assert np.isfinite([value for value in values if value is not None]).all()
    for label in ("acceleration", "deceleration"):
        edges_s = [s for event in reading.events if event.label == label for s in event.interval]
        assert [0, *edges_s, duration_s] == sorted([0, *edges_s, duration_s])


def test_one_minute_trace_has_no_baseline_or_event_count():
    metrics = {
        f.display_name: f
        for f in summarise_heart(HeartScope(read_fhr_trace(duration_s=60), (0, 60))).shown_metrics
    }
    assert metrics["Baseline"].text == "too short: needs 10 min"
    assert metrics["Decelerations"].value is None


def test_simulated_late_decelerations_are_found_with_their_lag():
    recording = simulate_abdominal(
        duration_s=1800, fs_hz=50, contractions=True, deceleration_bpm=50, deceleration_lag_s=30
    )
    uterine = read_uterine_activity(recording.channels, 1800)
    reading = analyse_heart(recording.beats[0], 1800, uterine=uterine)
    peaks_s = [s.onset_s + s.duration_s / 2 for s in recording.spans if s.label == "Contraction"]
    assert [contraction.peak_s for contraction in reading.contractions] == pytest.approx(
        peaks_s, abs=3
    )
    assert [event.lag_s for event in reading.events] == pytest.approx([30] * len(peaks_s), abs=5)
    assert np.median(reading.baseline.values) == pytest.approx(140, abs=1.5)


@pytest.mark.parametrize("fs_hz", [1, 4, 10, 500])
def test_channel_of_any_rate_is_resampled_to_grid(fs_hz):
    channel = Channel.from_samples("UC", fs_hz, np.arange(10 * fs_hz) // fs_hz, start_s=1.0)
    expected = [np.nan] * 4 + list(np.repeat(np.arange(10), 4)) + [np.nan] * 4
    assert resample_to_trace(channel, 12).values == pytest.approx(expected, nan_ok=True)
