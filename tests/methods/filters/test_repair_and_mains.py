import numpy as np
import pytest

from fetalview.core import Channel
from fetalview.methods.filters.mains import Mains
from fetalview.methods.filters.repair import Repair

TIMES_S = np.arange(20_000) / 1000
CLEAN_ECG = 50 * np.exp(-0.5 * ((TIMES_S % 0.77 - 0.3) / 0.01) ** 2)
CLEAN_ECG += np.random.default_rng(0).normal(0, 0.5, len(CLEAN_ECG))


def apply_step(step, samples):
    return step.transform(Channel.from_samples("a", 1000, samples)).read()


@pytest.mark.parametrize("step", [Repair(), Mains()])
def test_clean_lead_is_unchanged(step):
    np.testing.assert_array_equal(apply_step(step, CLEAN_ECG), CLEAN_ECG)


def test_short_dropouts_and_impulses_are_repaired_and_long_faults_are_nan():
    corrupted_samples = CLEAN_ECG.copy()
    corrupted_samples[1500:1520], corrupted_samples[3000] = np.nan, 5000
    corrupted_samples[5000:6000], corrupted_samples[10_000:13_000] = np.nan, 7.0
    expected = CLEAN_ECG.copy()
    expected[5000:6000] = expected[10_000:13_000] = np.nan
    np.testing.assert_allclose(apply_step(Repair(), corrupted_samples), expected, atol=3)


@pytest.mark.parametrize("line_hz", [50.0, 49.9, 60.0, 60.05])
def test_mains_and_harmonic_are_removed_including_edges(line_hz):
    mains = 40 * np.sin(2 * np.pi * line_hz * TIMES_S) + 10 * np.sin(6 * np.pi * line_hz * TIMES_S)
    error = apply_step(Mains(), CLEAN_ECG + mains) - CLEAN_ECG
    assert error[1000:-1000].std() < 0.4
    assert np.abs(error).max() < 5


def test_spike_is_repaired_but_sustained_noise_is_not():
    noisy_samples = CLEAN_ECG + np.random.default_rng(0).normal(0, 200, len(CLEAN_ECG)) * (
        TIMES_S < 2
    )
    spiked_samples = noisy_samples.copy()
    spiked_samples[1000] = 20_000
    changed_indices = np.flatnonzero(apply_step(Repair(), spiked_samples) != spiked_samples)
    assert {999, 1000, 1001} <= set(changed_indices)
    assert len(changed_indices) < 10


def test_mains_is_detected_in_mostly_noisy_lead():
    noise = np.random.default_rng(0).normal(0, 500, len(CLEAN_ECG)) * (TIMES_S < 12)
    error = (
        apply_step(Mains(), CLEAN_ECG + noise + 5 * np.sin(2 * np.pi * 60 * TIMES_S)) - CLEAN_ECG
    )
    assert error[TIMES_S > 12.5].std() < 0.5


def test_notch_does_not_ring_near_sharp_qrs():
    offsets_s = (TIMES_S + 0.4) % 0.83 - 0.4
    ecg = 500 * np.exp(-0.5 * (offsets_s / 0.004) ** 2)
    ecg += np.random.default_rng(0).normal(0, 0.5, len(ecg))
    error = apply_step(Mains(), ecg + 30 * np.sin(2 * np.pi * 50 * TIMES_S)) - ecg
    assert error[1000:-1000].std() < 0.2
