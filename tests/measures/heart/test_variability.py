import numpy as np
import pytest

import fetalview
from fetalview.analysis.heart_scope import HeartScope
from fetalview.analysis.heart_summary import summarise_heart
from fetalview.core import Beats, Channel
from fetalview.measures.heart import variability
from fetalview.measures.heart.heart_analysis import analyse_heart
from fetalview.measures.heart.rate import compute_rate_series, compute_rr_intervals


def compute_metrics(fetal, duration_s, interval=None, **options):
    metric_list = summarise_heart(
        HeartScope(analyse_heart(fetal, duration_s, **options), interval or (0, duration_s))
    ).shown_metrics
    return {metric.display_name.split(" 0.")[0]: metric for metric in metric_list}


def make_modulated_beats(duration_s, *components, rr_s=0.4):
    """Return beats whose RR is modulated by sines, each (frequency in Hz, amplitude in s)."""
    times_s = [0.0]
    while times_s[-1] < duration_s:
        nominal_s = times_s[-1] + rr_s
        times_s.append(
            nominal_s + sum(a * np.sin(2 * np.pi * f * nominal_s) for f, a in components)
        )
    return Beats(times_s)


def test_rate_is_nan_across_signal_loss_and_long_pause():
    beats = Beats([0, 0.5, 1.0, 1.8, 2.2, 9.0, 9.4])
    times_s, bpm = compute_rate_series(beats, [(1.0, 1.8)])
    assert list(times_s) == [0.5, 1.0, 1.8, 2.2, 9.0, 9.4]
    assert bpm == pytest.approx([120, 120, np.nan, 150, np.nan, 150], nan_ok=True)


def test_alternating_intervals_match_closed_forms():
    metrics = compute_metrics(Beats(np.cumsum(np.tile([0.39, 0.41], 400))), 320)
    expected = {"Mean NN": 400, "SDNN": 10, "RMSSD": 20, "SD1": 20 / np.sqrt(2), "SD2": 0}
    expected |= {"Mean rate": 150, "Lowest rate": 60 / 0.41, "Highest rate": 60 / 0.39}
    assert {name: metrics[name].value for name in expected} == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("high_hz", [0.25, 0.8])
def test_sine_band_power_is_half_its_squared_amplitude(high_hz):
    metrics = compute_metrics(make_modulated_beats(600, (0.09, 0.010), (high_hz, 0.004)), 600)
    powers = [metrics[name].value for name in ("LF", "HF", "LF/HF")]
    assert powers == pytest.approx([50, 8, 6.25], rel=0.04)


def test_stv_is_epoch_difference_for_beats_and_recorded_rate():
    # Ten beats of 375 ms fill one epoch, and nine of 416.7 ms the next.
    rr_s = np.tile([0.375] * 10 + [3.75 / 9] * 9, 16)
    beats = Beats(np.append(0, np.cumsum(rr_s)))
    rate_channel = Channel.from_samples("FHR", 4, np.tile([160] * 15 + [144] * 15, 16))
    for source in (beats, rate_channel):
        metrics = compute_metrics(source, 120)
        assert metrics["STV"].value == pytest.approx(3750 / 9 - 375)
        assert metrics["Variability"].value == pytest.approx(16, abs=0.01)
    assert "SDNN" not in metrics


def test_intervals_across_signal_loss_are_excluded():
    times_s = np.concatenate([np.arange(0, 60.1, 0.4), np.arange(61.5, 120.1, 0.4)])
    metrics = compute_metrics(Beats(times_s), 120, signal_loss=[(60.2, 61.3)])
    for name in ("SDNN", "RMSSD", "STV"):
        assert metrics[name].value == pytest.approx(0, abs=1e-6)
    assert metrics["Signal lost"].value == pytest.approx(100 * 1.6 / 120, abs=0.25)
    assert metrics["Pauses"].value == 0
    assert compute_metrics(Beats(times_s), 120)["Pauses"].value == 1


def insert_premature_beats(beats, period):
    times_s = beats.times_s.copy()
    times_s[period:-3:period] -= 0.14
    return Beats(times_s)


def test_premature_and_dropped_beats_are_counted_without_biasing_hrv():
    sinus_beats = make_modulated_beats(600, (0.09, 0.010), (0.25, 0.004))
    premature_beats = insert_premature_beats(sinus_beats, 50)
    metrics, sinus_metrics = (
        compute_metrics(Beats(np.delete(premature_beats.times_s, [125, 725])), 600),
        compute_metrics(sinus_beats, 600),
    )
    assert (metrics["Premature beats"].value, metrics["Pauses"].value) == (29, 2)
    assert metrics["Non-NN intervals"].value == pytest.approx(100 * 60 / 1498, abs=0.05)
    for name in ("SDNN", "RMSSD", "STV", "LF", "HF"):
        assert metrics[name].value == pytest.approx(sinus_metrics[name].value, rel=0.08)
        assert (metrics[name].note, sinus_metrics[name].note) == ("irregular: 4 % excluded", "")


@pytest.mark.parametrize("beat_type", ["premature", "doubtful", "premature atrial"])
def test_intervals_adjacent_to_labelled_abnormal_beat_are_excluded(beat_type):
    times_s, types = np.arange(0, 120, 0.4), np.full(300, "normal", dtype=object)
    times_s[100], types[100] = times_s[100] - 0.02, beat_type
    assert compute_metrics(Beats(times_s), 120)["RMSSD"].value > 2
    assert compute_metrics(Beats(times_s, types=types), 120)["RMSSD"].value == pytest.approx(
        0, abs=1e-6
    )


def test_bigeminy_yields_no_variability_and_reports_reason():
    metrics = compute_metrics(
        insert_premature_beats(make_modulated_beats(300, (0.09, 0.01)), 2), 300
    )
    for name in ("STV", "SDNN", "RMSSD", "Variability", "HF"):
        assert metrics[name].value is None
        assert metrics[name].text.startswith("irregular")
    assert metrics["Mean rate"].value == pytest.approx(150, abs=0.5)


def test_high_signal_loss_annotates_or_suppresses_metric():
    beats = make_modulated_beats(900, (0.09, 0.01))
    assert (
        compute_metrics(beats, 900, signal_loss=[(0, 270)])["STV"].suffix_text == "ms (30 % lost)"
    )
    assert compute_metrics(beats, 900, signal_loss=[(0, 810)])["STV"].text == "90 % lost"


def compute_sleepecg_features(beats):
    """Return SleepECG's HRV features for a single window just inside the range of `beats`."""
    import sleepecg

    times_s = beats.times_s - beats.times_s[1]
    record = sleepecg.SleepRecord(np.ones(2, dtype=int), 1, heartbeat_times=times_s)
    (rows,), _, names = sleepecg.extract_features(
        [record], 0, int(times_s[-1]) - 1, 1, ["hrv-time", "LF", "HF"]
    )
    return dict(zip(names, rows[0], strict=True))


@pytest.mark.parametrize("name", ["r04", "r07"])
def test_time_domain_metrics_match_sleepecg(data, name):
    beats = fetalview.read(data / "adfecgdb" / f"{name}.edf").beats[0]
    sleepecg_features = compute_sleepecg_features(beats)
    start_s = beats.times_s[1]
    metrics = compute_metrics(beats, 300, (start_s, start_s + int(beats.times_s[-1] - start_s) - 1))
    for metric_name, feature_name in (
        ("Mean NN", "meanNN"),
        ("SDNN",) * 2,
        ("RMSSD",) * 2,
        ("SD1",) * 2,
    ):
        assert metrics[metric_name].value == pytest.approx(
            1000 * sleepecg_features[feature_name], rel=1e-9
        )
    # SleepECG derives SD2 from SDNN and SD1, which differs by the two end intervals.
    assert metrics["SD2"].value == pytest.approx(1000 * sleepecg_features["SD2"], rel=0.005)


def test_band_powers_match_sleepecg():
    noise = np.random.default_rng(4).normal(0, 0.01, 6000)
    beats = Beats(np.cumsum(0.42 + np.convolve(noise, np.hanning(7) / 3, "same")))
    sleepecg_features, intervals = compute_sleepecg_features(beats), compute_rr_intervals(beats)
    spectrum = variability.compute_rr_spectrum(intervals, intervals)
    assert spectrum.compute_power_ms2(variability.LF_HZ) == pytest.approx(
        1e6 * sleepecg_features["LF"], rel=0.03
    )
    # SleepECG's HF ends at 0.4 Hz, where its linear resampling has gain sinc⁴(0.4 × 0.42) = 0.83.
    assert 0.83 < 1e6 * sleepecg_features["HF"] / spectrum.compute_power_ms2((0.15, 0.4)) < 1


def test_short_interval_yields_none_with_reason():
    metrics = compute_metrics(make_modulated_beats(600, (0.09, 0.01)), 600, interval=(100, 103))
    for name in ("SDNN", "STV", "LF", "HF", "Variability"):
        assert metrics[name].value is None
        assert metrics[name].text.startswith("too short")
    assert metrics["Mean rate"].value == pytest.approx(150, abs=4)


@pytest.mark.parametrize("duration_s", [0.1, 700])
@pytest.mark.parametrize("source", [Beats(), Beats([1.0]), Channel.from_samples("FHR", 4, [0, 0])])
def test_empty_signal_yields_no_metrics(source, duration_s):
    metrics = compute_metrics(source, duration_s, maternal_source=Beats())
    assert {name for name, metric in metrics.items() if metric.value is not None} <= {"Signal lost"}


def test_beats_locked_to_maternal_beats_are_excluded():
    maternal_beats = make_modulated_beats(120, (0.1, 0.02), rr_s=0.7)
    fetal_beats = make_modulated_beats(120, (0.07, 0.01), rr_s=0.43)
    assert (
        HeartScope(
            analyse_heart(fetal_beats, 120, maternal_source=maternal_beats), (0, 120)
        ).warnings
        == ()
    )
    locked_beats = Beats(maternal_beats.times_s + 0.01)
    reading = analyse_heart(locked_beats, 120, maternal_source=maternal_beats)
    assert reading.rate.valid_s < 1
    assert HeartScope(reading, (0, 120)).warnings[0].startswith("120 s excluded")

    restored = analyse_heart(
        locked_beats, 120, maternal_source=maternal_beats, review_false_signals=lambda _: ()
    )
    (coincidence_warning,) = HeartScope(restored, (0, 120)).warnings
    assert coincidence_warning.startswith("100 %")
    assert "14 %" in coincidence_warning


def test_bradycardia_at_the_maternal_rate_is_retained_if_its_beats_drift():
    fetal_beats, maternal_beats = Beats(np.arange(0, 120, 0.72)), Beats(np.arange(0, 120, 0.7))
    assert analyse_heart(fetal_beats, 120, maternal_source=maternal_beats).possibly_maternal == ()


@pytest.mark.parametrize("is_drifting", [True, False])
def test_coincidence_warns_for_a_constant_offset_but_not_for_phase_drift(is_drifting):
    maternal_s = np.arange(16) * 0.8
    jitter_s = np.random.default_rng(0).normal(0, 0.008, 16)
    offsets_s = np.linspace(-0.06, 0.06, 16) if is_drifting else jitter_s
    bigeminy_s = np.sort(np.r_[maternal_s + offsets_s, maternal_s + offsets_s + 0.31])
    reading = analyse_heart(Beats(1 + bigeminy_s), 14, maternal_source=Beats(1 + maternal_s))
    assert bool(HeartScope(reading, (0, 14)).warnings) != is_drifting
