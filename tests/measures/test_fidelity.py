import numpy as np
import pytest

from fetalview.core import Channel
from fetalview.measures.fidelity import (
    compute_band_rms,
    compute_beat_energy_db,
    compute_fidelity,
    compute_locked_residue_db,
    compute_qrs_excess_db,
    find_spectral_peak,
)

FS_HZ = 250
TIMES_S = np.arange(60 * FS_HZ) / FS_HZ
BEATS_S = np.arange(1, 59, 0.44)


def make_sine(frequency_hz, amplitude=1.0):
    return amplitude * np.sin(2 * np.pi * frequency_hz * TIMES_S)


def make_noise_with_spikes(height):
    samples = np.random.default_rng(1).normal(size=len(TIMES_S))
    samples[np.rint(BEATS_S * FS_HZ).astype(int)] += height
    return Channel.from_samples("EEG", FS_HZ, samples)


def test_two_sine_fidelity_metrics_match_closed_forms():
    truth = make_sine(2, 10)
    output = truth + make_sine(20)
    output[:500] = np.nan
    metrics = compute_fidelity([(output[:5000], truth[:5000]), (output[5000:], truth[5000:])])
    assert metrics.snr_db == pytest.approx(20)
    assert metrics.psnr_db == pytest.approx(20 + 10 * np.log10(2), abs=0.01)
    assert metrics.rmse == pytest.approx(0.5**0.5)
    assert metrics.correlation == pytest.approx(10 / 101**0.5)


def test_flat_or_missing_samples_yield_none():
    assert compute_fidelity([(np.ones(100), make_sine(2)[:100])]).correlation is None
    assert compute_fidelity([(np.full(100, np.nan), np.ones(100))]).snr_db is None
    assert set(compute_band_rms([make_sine(2)[:100]], FS_HZ).values()) == {None}
    assert find_spectral_peak([np.zeros(2000)], FS_HZ) == (None, None)


def test_error_is_attributed_to_its_frequency_band():
    bands = compute_band_rms([make_sine(20, 4)], FS_HZ)
    assert bands.pop("beta") == pytest.approx(4 / 2**0.5, rel=0.01)
    assert max(bands.values()) < 0.01
    assert find_spectral_peak([make_sine(20, 4) + make_sine(6)], FS_HZ)[1] == 20


def test_residue_is_near_zero_for_noise_and_high_for_residual_beats():
    assert abs(compute_locked_residue_db([make_noise_with_spikes(0)], BEATS_S)) < 3
    assert compute_locked_residue_db([make_noise_with_spikes(5)], BEATS_S) > 15


def test_zero_mean_residue_is_detected_as_excess_power():
    alternating_channel = make_noise_with_spikes(5 * (-1) ** np.arange(len(BEATS_S)))
    assert abs(compute_locked_residue_db([alternating_channel], BEATS_S)) < 3
    # One spike of power 25 in a window of 25 samples doubles the power there.
    assert compute_qrs_excess_db([alternating_channel], BEATS_S) == pytest.approx(3, abs=0.4)


def test_beat_energy_is_spike_to_noise_energy_ratio():
    expected_db = 10 * np.log10(len(BEATS_S) * 20**2 / len(TIMES_S))
    assert compute_beat_energy_db([make_noise_with_spikes(20)], BEATS_S) == pytest.approx(
        expected_db, abs=0.4
    )


@pytest.mark.parametrize("fs_hz", [250.0, 250.25])
def test_mean_spectrum_matches_scipy_welch(fs_hz):
    from scipy.signal import welch

    from fetalview.measures.fidelity import compute_welch_psd

    samples = 7 + np.random.default_rng(1).normal(size=9000)
    expected = welch(samples, fs_hz, nperseg=round(4 * fs_hz))
    np.testing.assert_allclose(compute_welch_psd([samples], fs_hz), expected)
