import numpy as np
import pytest

from fetalview.analysis.eeg_features import FEATURES_HEADER, iter_feature_rows
from fetalview.core import Beats, Channel, Role, Span
from fetalview.dsp.filtering import apply_band_pass
from fetalview.measures.ctg.uterine import read_uterine_activity
from fetalview.measures.eeg.aeeg import compute_aeeg_envelope, to_aeeg_scale
from fetalview.measures.eeg.bursts import FilteredEeg, find_bursts
from fetalview.measures.eeg.derived import DerivedEeg
from fetalview.measures.eeg.locked_average import compute_locked_average
from fetalview.measures.eeg.spectra import compute_channel_spectrum, find_spectral_lines
from fetalview.measures.eeg.trends import measure_trends
from fetalview.measures.heart.heart_analysis import analyse_heart

FS_HZ = 200


def make_sine(frequency_hz, amplitude, duration_s=60):
    return amplitude * np.sin(2 * np.pi * frequency_hz * np.arange(duration_s * FS_HZ) / FS_HZ)


def make_noise(duration_s, seed=0):
    return np.random.default_rng(seed).normal(size=duration_s * FS_HZ)


def make_eeg_channel(samples):
    return Channel.from_samples("EEG", FS_HZ, samples, role=Role.EEG)


def test_band_powers_and_spectral_edge_of_two_sines():
    spectrum = compute_channel_spectrum(make_eeg_channel(make_sine(2, 20) + make_sine(10, 10)))
    powers = spectrum.compute_band_powers()
    assert (powers["delta"], powers["alpha"]) == pytest.approx((200, 50), rel=0.01)
    assert powers["theta"] < 0.01
    assert spectrum.compute_edge_hz() == pytest.approx(10, abs=0.3)


def test_spectral_lines_are_attributed_and_alpha_rhythm_is_excluded():
    rhythm = 12 * apply_band_pass(make_noise(300, 1), FS_HZ, 9, 11)
    samples = (
        make_noise(300)
        + rhythm
        + make_sine(5, 1, 300)
        + make_sine(60, 2, 300)
        + make_sine(4.5 * 4, 1, 300)
    )
    lines = find_spectral_lines(compute_channel_spectrum(make_eeg_channel(samples)), [2.25])
    assert {(line.frequency_hz, line.cause) for line in lines} == {
        (60, "mains"),
        (5, "a rhythmic discharge, or an instrument?"),
        (18, "a multiple of the heart rate"),
    }


@pytest.mark.parametrize(
    ("frequency_hz", "expected_uv"), [(10, 50), (3, 50 * 0.3**0.6), (0.5, 0), (25, 0)]
)
def test_aeeg_is_peak_to_peak_with_12_db_per_decade_slope(frequency_hz, expected_uv):
    assert np.median(compute_aeeg_envelope(make_sine(frequency_hz, 25), FS_HZ)[0]) == pytest.approx(
        expected_uv, abs=1
    )


def test_the_aeeg_axis_is_linear_then_logarithmic():
    heights = to_aeeg_scale(np.array([0, 5, 10, 1000**0.5, 100, 500]))
    np.testing.assert_allclose(heights, [0, 0.25, 0.5, 0.75, 1, 1])


def test_bursts_are_located_within_1_s_and_sustained_rise_is_ignored():
    times_s = np.arange(200 * FS_HZ) / FS_HZ
    burst_mask = (np.abs(times_s - 22) < 2) | (np.abs(times_s - 53) < 3) | (times_s > 100)
    filtered_eeg = FilteredEeg.from_samples(
        2 * make_noise(200) + burst_mask * make_sine(2, 40, 200), FS_HZ
    )
    np.testing.assert_allclose(find_bursts(filtered_eeg, 2.5, 25), [(20, 24), (50, 56)], atol=1)


def test_locked_average_false_positive_rate_is_about_5_percent():
    significance_flags = [
        compute_locked_average(
            make_eeg_channel(apply_band_pass(make_noise(60, seed), FS_HZ, 1, 45)),
            np.arange(1, 59, 0.45),
            0.15,
            0.28,
        ).is_significant
        for seed in range(100)
    ]
    assert 1 <= sum(significance_flags) <= 12


def test_evoked_wave_is_within_confidence_band_excluding_signal_loss():
    samples, times_s = 10 * make_noise(700), np.arange(5, 695, 3.0)
    wave = 8 * np.hanning(41)
    for start in np.rint(times_s * FS_HZ).astype(int):
        samples[start + 20 : start + 61] += wave
    samples[100 * FS_HZ : 130 * FS_HZ] = 0
    average = compute_locked_average(
        make_eeg_channel(samples), times_s, 0.25, 0.5, subtract_baseline=True
    )
    assert average.window_count == len(times_s) - 10
    assert average.is_significant
    assert average.ci_half_width.mean() == pytest.approx(
        1.97 * 10 / average.window_count**0.5, rel=0.05
    )
    assert np.mean(np.abs(average.mean[70:111] - wave) < average.ci_half_width[70:111]) > 0.85


def test_trends_are_continuous_across_blocks_and_nan_in_signal_loss():
    samples = make_sine(10, 25, 700)
    samples[400 * FS_HZ : 430 * FS_HZ] = np.nan
    trends = measure_trends(make_eeg_channel(samples))
    signal_loss_mask, valid_mask = (
        np.abs(trends.times_s - 415) < 15,
        np.abs(trends.times_s - 415) > 20,
    )
    for values, expected in (
        (trends.band_powers["alpha"], 312.5),
        (trends.edge_hz, 10.5),
    ):
        assert np.isnan(values[signal_loss_mask]).all()
        np.testing.assert_allclose(values[valid_mask], expected, rtol=0.05)


def test_feature_rows_include_patterns_heart_rate_and_contractions():
    samples = np.concatenate((make_sine(2, 50, 150), make_sine(6, 10, 120), np.zeros(30 * FS_HZ)))
    pressure = 10 + 50 * np.exp(-0.5 * ((np.arange(1200) / 4 - 165) / 15) ** 2)
    derived_eeg = DerivedEeg(
        [make_eeg_channel(samples)],
        suggested_spans=[
            Span(0, 150, "High-voltage slow", "EEG"),
            Span(30, 6, "Residual ECG", "EEG"),
        ],
        marked_spans=[Span(150, 100, "Mixed"), Span(0, 150, "Isoelectric", "another")],
    )
    uterine = Channel.from_samples("UC", 4, pressure, role=Role.UTERINE)
    heart_reading = analyse_heart(
        Beats(np.arange(0, 270, 0.4)), 300, uterine=read_uterine_activity([uterine], 300)
    )
    rows = [
        dict(zip(FEATURES_HEADER, r, strict=True))
        for r in iter_feature_rows(derived_eeg, 30, heart_reading)
    ]
    assert [row["onset_s"] for row in rows] == list(range(0, 300, 30))
    slow_row, fast_row, signal_loss_row = rows[1], rows[5], rows[9]
    assert (slow_row["delta_power"], slow_row["peak_to_peak"]) == pytest.approx(
        (1250, 100), rel=0.03
    )
    assert (slow_row["suggested_pattern"], slow_row["marked_pattern"]) == ("High-voltage slow", "")
    assert (slow_row["residual_ecg_share"], slow_row["heart_rate_bpm"]) == pytest.approx((0.2, 150))
    assert (
        fast_row["marked_pattern"],
        fast_row["contraction_peaks"],
        slow_row["contraction_peaks"],
    ) == (
        "Mixed",
        1,
        0,
    )
    assert (
        signal_loss_row["lost_share"],
        signal_loss_row["delta_power"],
        signal_loss_row["heart_rate_bpm"],
    ) == (1, None, None)
