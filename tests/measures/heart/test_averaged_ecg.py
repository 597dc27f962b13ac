from dataclasses import replace

import numpy as np
import pytest

from fetalview.core import Channel
from fetalview.core.exclusions import Exclusion, ExclusionReason
from fetalview.measures.heart.ecg_intervals import (
    AveragedEcg,
    compute_interval_trend,
    split_trend_windows,
)
from fetalview.measures.heart.r_wave import locate_r_wave
from fetalview.measures.heart.signal_average import (
    CardiacCycles,
    compute_signal_average,
    is_wide_band,
)
from fetalview.measures.heart.t_qrs import compute_t_qrs_trend, find_rises

FS_HZ, RR_S = 500, 0.4413


def make_pulse(lags_s, onset_s, offset_s):
    phases = np.clip((lags_s - onset_s) / (offset_s - onset_s), 0, 1)
    return np.abs(np.sin(np.pi * phases)) ** 1.5


def make_leads(duration_s=60, gains=(1, -0.6), noise_uv=2.0, p_uv=8, t_uv=15, pr_s=0.11, qt_s=0.25):
    """Return leads and their cycles. The QRS is Q -10, R 80 and S -20 µV, from -26 to 30 ms.

    The parameters of the waves and `gains` may be functions of time.
    """
    times_s = np.arange(duration_s * FS_HZ) / FS_HZ
    p_uv, t_uv, pr_s, gains = (v(times_s) if callable(v) else v for v in (p_uv, t_uv, pr_s, gains))
    lags_s = times_s % RR_S
    lags_s = np.where(lags_s > qt_s - 0.026, lags_s - RR_S, lags_s)
    ecg = (
        np.interp(lags_s, [-0.026, -0.016, 0, 0.018, 0.03], [0, -10, 80, -20, 0])
        + p_uv * make_pulse(lags_s, -0.026 - pr_s, 0.03 - pr_s)
        + t_uv * make_pulse(lags_s, qt_s - 0.166, qt_s - 0.026)
    )
    wander, rng = 300 + 40 * np.sin(2 * np.pi * 0.2 * times_s), np.random.default_rng(0)
    leads = [
        Channel.from_samples(
            f"L{n}", FS_HZ, gain * ecg + wander + rng.normal(0, noise_uv, len(ecg))
        )
        for n, gain in enumerate(gains)
    ]
    beats_s = np.arange(RR_S, duration_s - RR_S, RR_S)
    return leads, CardiacCycles(beats_s, *np.full((2, len(beats_s)), RR_S))


def measure_ecg(leads, cycles, **options):
    return AveragedEcg.from_average(compute_signal_average(leads, cycles, **options))


def get_values_ms(ecg):
    return [interval.value_ms for interval in ecg.intervals.values()]


@pytest.mark.parametrize(
    ("pr_s", "qt_s", "t_uv"), [(0.11, 0.25, 15), (0.17, 0.22, -10), (0.08, 0.32, 15)]
)
def test_normal_and_prolonged_intervals_match_the_waveform(pr_s, qt_s, t_uv):
    ecg = measure_ecg(*make_leads(pr_s=pr_s, qt_s=qt_s, t_uv=t_uv))
    expected_ms = 1000 * np.array([pr_s, 0.056, qt_s, qt_s / np.sqrt(RR_S)])
    uncertainties_ms = [interval.uncertainty_ms for interval in ecg.intervals.values()]
    assert (np.abs(get_values_ms(ecg) - expected_ms) < [6, 10, 8, 12]).all()
    assert (np.abs(get_values_ms(ecg) - expected_ms) < uncertainties_ms).all()
    assert ecg.t_qrs == pytest.approx(t_uv / 100, abs=0.02)
    assert ecg.lead_names == ["L0", "L1 (inverted)"]


def test_absent_waves_give_a_reason_and_no_value():
    ecg = measure_ecg(*make_leads(p_uv=0, t_uv=0, noise_uv=6))
    assert [value is None for value in get_values_ms(ecg)] == [True, False, True, True]
    assert "P wave" in ecg.intervals["PR"].reason
    assert ecg.t_qrs is None
    assert get_values_ms(measure_ecg(*make_leads(gains=(0, 0)))) == [None] * 4


def test_alignment_restores_the_qrs_from_imprecise_beat_times():
    leads, cycles = make_leads()
    errors_s = 0.008 + np.random.default_rng(1).uniform(-0.009, 0.009, len(cycles))
    exact, aligned = (
        measure_ecg(leads, replace(cycles, times_s=cycles.times_s + e)) for e in (0, errors_s)
    )
    assert aligned.upright_values[0].max() == pytest.approx(exact.upright_values[0].max(), rel=0.02)
    assert aligned.markers_s == pytest.approx(exact.markers_s, abs=0.003)


def test_noise_bursts_maternal_residue_and_exclusions_do_not_reach_the_average():
    (lead,), cycles = make_leads(gains=(1,))
    times_s, maternal_s = lead.times_s(), cycles.times_s[::3] + 0.15
    samples = lead.read() + (times_s < 15) * np.random.default_rng(1).normal(0, 200, len(times_s))
    for time_s in maternal_s:
        samples += (
            40 * np.sin(2 * np.pi * (times_s - time_s) / 0.03) * (abs(times_s - time_s) < 0.03)
        )
    samples += 50 * np.sin(2 * np.pi * 5 * times_s / RR_S) * (times_s > 45)
    exclusions = [Exclusion(45, 60, ExclusionReason.ARTEFACT, "L0")]
    ecg = measure_ecg(
        [lead.with_samples(samples)], cycles, maternal_s=maternal_s, exclusions=exclusions
    )
    assert ecg.upright_values == pytest.approx(measure_ecg([lead], cycles).upright_values, abs=2.5)


def test_only_the_most_frequent_fetal_position_is_averaged():
    leads, cycles = make_leads(80, lambda t: (np.ones_like(t), np.where(t < 20, -1, 1)))
    ecg = measure_ecg(leads, cycles)
    assert ecg.upright_values[1].max() == pytest.approx(ecg.upright_values[0].max(), rel=0.03)
    assert ecg.average.other_position_count >= 20 / RR_S


def test_too_few_beats_or_a_flat_lead_give_no_average():
    (lead,), cycles = make_leads(gains=(1,))
    assert compute_signal_average([lead], cycles.crop(0, 3)) is None
    for value in (0, 7, np.nan):
        flat_lead = lead.with_samples(np.full(30_000, value), label="flat")
        assert compute_signal_average([flat_lead], cycles) is None
        assert compute_signal_average([flat_lead, lead], cycles).labels == ("L0",)
    assert not is_wide_band(lead.with_samples([], highpass_hz=3))


def test_trend_follows_pr_and_applies_a_correction_to_every_window():
    leads, cycles = make_leads(240, (1,), pr_s=lambda t: np.where(t < 120, 0.10, 0.11))
    overall = measure_ecg(leads, cycles)
    corrections = {"P onset": overall.markers_s["P onset"] - 0.02, "T offset": None}
    detected, corrected = (
        compute_interval_trend(
            ecg, split_trend_windows((0, 240)), lambda w: measure_ecg(leads, cycles.crop(*w))
        ).values_ms
        for ecg in (overall, replace(overall, corrections=corrections))
    )
    assert np.diff(detected["PR"]) == pytest.approx([10], abs=2)
    assert corrected["PR"] == pytest.approx(detected["PR"] + 20)
    assert np.isnan(corrected["QT"]).all()


@pytest.mark.parametrize("sign", [1, -1])
def test_r_wave_precedes_a_deeper_s_wave(sign):
    qrs = np.interp(np.arange(60), [10, 15, 25, 35, 45], [0, -15, 70, -100, 0])
    assert locate_r_wave(sign * qrs) == (pytest.approx(25, abs=1), sign)


def test_t_qrs_trend_tracks_t_amplitude_and_excludes_noisy_groups():
    (lead,), cycles = make_leads(600, (1,), t_uv=lambda t: 5 + 15 * ((t > 400) & (t < 480)))
    template = measure_ecg([lead], cycles)
    trend = compute_t_qrs_trend(lead, cycles, template)
    assert trend.ratios[trend.times_s < 390] == pytest.approx(0.05, abs=0.02)
    (rise,) = trend.rises
    assert rise.label == "episodic T/QRS rise"
    assert rise.stretch == pytest.approx((400, 480), abs=14)
    (noisy_lead,), cycles = make_leads(120, (1,), noise_uv=120)
    assert np.isnan(compute_t_qrs_trend(noisy_lead, cycles, template).ratios).all()


@pytest.mark.parametrize(
    ("height", "duration_s", "expected_labels"),
    [
        (0.15, 360, ["episodic"]),
        (0.15, 570, ["episodic"]),
        (0.15, 660, ["baseline"]),
        (0.07, 360, []),
        (0.07, 1500, ["baseline"]),
        (0.04, 1500, []),
    ],
)
def test_t_qrs_rise_is_classified_by_its_duration(height, duration_s, expected_labels):
    times_s = np.arange(0, 3600, 13.0)
    rises = find_rises(times_s, 0.05 + height * ((times_s > 1800) & (times_s < 1800 + duration_s)))
    assert [rise.label.split()[0] for rise in rises] == expected_labels
    for rise in rises:
        assert rise.stretch == pytest.approx((1800, 1800 + duration_s), abs=13)
