import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import find_peaks, periodogram

from fetalview.core import Heart, Role, UsageError
from fetalview.simulate.abdominal import build_abdominal_simulation, simulate_abdominal
from fetalview.simulate.settings import AbdominalSettings, get_declared_settings

NOISELESS_SETTINGS = {"noise_uv": 0, "mains_uv": 0, "wander_uv": 0}


def run_simulation(**settings):
    return build_abdominal_simulation(AbdominalSettings(**settings))


def read_abdominal_leads(recording):
    return np.array([channel.read() for channel in recording.with_role(Role.ABDOMINAL)])


def get_beat_times(recording, heart=Heart.FETAL):
    return next(beats.times_s for beats in recording.beats if beats.heart is heart)


def test_seed_is_deterministic_and_beat_times_are_independent_of_noise():
    recording = simulate_abdominal(duration_s=10, seed=3)
    assert np.array_equal(
        read_abdominal_leads(recording),
        read_abdominal_leads(simulate_abdominal(duration_s=10, seed=3)),
    )
    other_recording = simulate_abdominal(duration_s=10, seed=4)
    assert not np.allclose(read_abdominal_leads(recording), read_abdominal_leads(other_recording))
    assert recording.fingerprint != other_recording.fingerprint
    assert np.array_equal(
        get_beat_times(recording),
        get_beat_times(simulate_abdominal(duration_s=10, seed=3, **NOISELESS_SETTINGS)),
    )


@pytest.mark.parametrize("fs_hz", [250, 999.412, 2048])
@pytest.mark.parametrize(
    ("label", "heart"), [("Direct_1", Heart.FETAL), ("Thorax_1", Heart.MATERNAL)]
)
def test_the_true_beats_are_the_r_peaks(fs_hz, label, heart):
    recording = simulate_abdominal(
        duration_s=30,
        fs_hz=fs_hz,
        direct_lead=True,
        premature_share=0.1,
        dropped_share=0.1,
        **NOISELESS_SETTINGS,
    )
    samples = recording.channel(label).read()
    peaks_s = find_peaks(samples, height=0.6 * samples.max())[0] / fs_hz
    assert peaks_s == pytest.approx(get_beat_times(recording, heart), abs=0.001 + 0.5 / fs_hz)


@pytest.mark.parametrize("bpm", [50, 140, 260])
def test_beat_counts_match_configured_rates(bpm):
    recording = simulate_abdominal(fetal_bpm=bpm, fetuses=2, twin_bpm=120, maternal_bpm=100)
    counts = [len(get_beat_times(recording, heart)) for heart in Heart]
    assert counts == pytest.approx([bpm, 100, 120], rel=0.025)


def test_premature_and_dropped_fractions_match_settings():
    recording = simulate_abdominal(
        duration_s=900, fs_hz=50, premature_share=0.1, dropped_share=0.05
    )
    rr = np.diff(get_beat_times(recording)) * 140 / 60
    assert np.sum(rr < 0.75) / 2100 == pytest.approx(0.1, abs=0.02)
    assert np.sum(rr > 1.75) / 2100 == pytest.approx(0.05, abs=0.015)


@pytest.mark.parametrize("snr_db", [-10, 12])
def test_measured_snr_matches_setting(snr_db):
    noisy_simulation = run_simulation(snr_db=snr_db, mains_uv=0, wander_uv=0, contractions=True)
    noise = read_abdominal_leads(noisy_simulation.recording) - read_abdominal_leads(
        simulate_abdominal(contractions=True, **NOISELESS_SETTINGS)
    )
    measured_db = 10 * np.log10(
        np.sum(read_abdominal_leads(noisy_simulation.truth) ** 2) / np.sum(noise**2)
    )
    assert measured_db == pytest.approx(snr_db, abs=0.01)


def test_truth_equals_fetal_component_and_chest_lead_excludes_it():
    simulation, maternal_recording = (
        run_simulation(duration_s=10),
        simulate_abdominal(duration_s=10, fetuses=0),
    )
    assert np.allclose(
        read_abdominal_leads(simulation.recording) - read_abdominal_leads(maternal_recording),
        read_abdominal_leads(simulation.truth),
    )
    assert np.array_equal(
        simulation.recording.channel("Thorax_1").read(),
        maternal_recording.channel("Thorax_1").read(),
    )
    assert [beats.heart for beats in maternal_recording.beats] == [Heart.MATERNAL]


def test_fetal_amplitude_increases_with_gestation_except_during_vernix():
    amplitudes = {
        w: np.ptp(read_abdominal_leads(run_simulation(duration_s=5, weeks=w).truth))
        for w in (20, 26, 31, 40)
    }
    assert amplitudes[31] < amplitudes[20] < amplitudes[26] < amplitudes[40]


@pytest.mark.parametrize("movement", [False, True])
def test_movement_changes_the_fetal_beat(movement):
    simulation = run_simulation(movement=movement)
    index = np.rint(get_beat_times(simulation.recording) * 500).astype(int)[:, None] + np.arange(
        -15, 16
    )
    initial_template, final_template = (
        read_abdominal_leads(simulation.truth)[:, window_indices].mean(axis=1)
        for window_indices in (index[2:50], index[-50:-2])
    )
    assert (
        np.linalg.norm(final_template - initial_template) > 0.3 * np.linalg.norm(initial_template)
    ) == movement


def test_rate_nadir_occurs_at_configured_lag_after_contraction():
    recording = simulate_abdominal(
        duration_s=200,
        contractions=True,
        deceleration_bpm=50,
        deceleration_lag_s=25,
        variability_bpm=0,
    )
    toco, times_s = recording.channel("TOCO"), get_beat_times(recording)
    nadir_s = times_s[np.diff(times_s).argmax()]
    assert nadir_s - toco.read().argmax() / 10 == pytest.approx(25, abs=4)
    assert 60 / np.diff(times_s).max() == pytest.approx(90, abs=8)


def test_mains_peak_is_at_configured_frequency():
    samples = read_abdominal_leads(simulate_abdominal(duration_s=10, mains_hz=60, mains_uv=200))[0]
    frequencies_hz, power = periodogram(samples, 500)
    assert frequencies_hz[power.argmax()] == pytest.approx(60, abs=0.1)


@given(st.data())
def test_every_setting_within_its_limits_gives_finite_samples(data):
    limits = {name: s.limits for name, s in get_declared_settings(AbdominalSettings()).items()}
    limits |= {"duration_s": (1, 4), "fs_hz": (50, 2048)}
    settings = {
        name: data.draw(st.sampled_from(bounds or (False, True))) for name, bounds in limits.items()
    }
    recording = simulate_abdominal(**settings)
    assert recording.duration_s == pytest.approx(settings["duration_s"])
    assert all(np.isfinite(channel.read()).all() for channel in recording.channels)


@pytest.mark.parametrize(
    "settings",
    [{"fetal_bpm": 5}, {"fs_hz": float("nan")}, {"fetuses": 1.5}, {"duration_s": 600_000}],
)
def test_out_of_range_setting_is_rejected(settings):
    with pytest.raises(UsageError):
        simulate_abdominal(**settings)


def test_single_precision_for_long_recordings_changes_samples_by_rounding_only(monkeypatch):
    expected = simulate_abdominal(duration_s=10, snr_db=3)
    monkeypatch.setattr("fetalview.simulate.dipole._MAX_FLOAT64_SAMPLES", 0)
    actual = simulate_abdominal(duration_s=10, snr_db=3)
    for channel, expected_channel in zip(actual.channels, expected.channels, strict=True):
        assert 0 < abs(channel.read() - expected_channel.read()).max() < 1e-3
