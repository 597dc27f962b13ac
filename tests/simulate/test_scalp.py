import numpy as np
import pytest
from scipy.signal import welch

from fetalview.core import UNCALIBRATED, Channel, FetalviewError, Recording, Role
from fetalview.core.intervals import find_runs
from fetalview.simulate.scalp import add_ecg, simulate_scalp
from fetalview.simulate.settings import MixSettings


@pytest.fixture(scope="module", params=[0, 1])
def simulation(request):
    return simulate_scalp(seed=request.param)


def read_pattern_samples(simulation, label):
    span = next(span for span in simulation.recording.spans if span.label == label)
    return simulation.truth.channels[0].between(span.onset_s + 1, span.stop_s - 1).read()


def compute_peak_to_peak_uv(samples, epoch_length=1000):
    return np.ptp(
        samples[: len(samples) // epoch_length * epoch_length].reshape(-1, epoch_length), axis=1
    )


@pytest.mark.parametrize(
    ("label", "amplitude_range_uv", "band_hz"),
    [
        ("Low-voltage irregular", (14, 25), (5, 8)),
        ("High-voltage slow", (50, 150), (0.5, 4)),
        ("Voltage depression", (5, 10), (0.5, 8)),
        ("Isoelectric", (0, 5), (0.5, 12)),
    ],
)
def test_continuous_patterns_meet_their_definitions(simulation, label, amplitude_range_uv, band_hz):
    samples = read_pattern_samples(simulation, label)
    amplitudes_uv = compute_peak_to_peak_uv(samples)
    assert (
        np.mean((amplitudes_uv > amplitude_range_uv[0]) & (amplitudes_uv < amplitude_range_uv[1]))
        > 0.8
    )
    frequencies_hz, power = welch(samples, 500, nperseg=2000)
    assert (
        power[(frequencies_hz >= band_hz[0]) & (frequencies_hz <= band_hz[1])].sum()
        > 0.5 * power.sum()
    )


def test_discontinuous_patterns_differ_in_interburst_amplitude(simulation):
    alternant_uv = compute_peak_to_peak_uv(read_pattern_samples(simulation, "Tracé alternant"), 500)
    suppression_uv = compute_peak_to_peak_uv(
        read_pattern_samples(simulation, "Burst-suppression"), 500
    )
    assert min(np.percentile(alternant_uv, 90), np.percentile(suppression_uv, 95)) > 50
    assert 25 < np.percentile(alternant_uv, 25) < 50
    assert np.median(suppression_uv) < 5
    assert 3 <= np.median(np.diff(find_runs(alternant_uv < 45))) <= 8


def test_the_scalp_recording_has_the_leads_of_a_labour_monitor(simulation):
    assert [(c.role, c.fs_hz) for c in simulation.recording.channels] == [
        (Role.EEG, 500),
        (Role.FETAL_ECG, 500),
        (Role.THORACIC, 500),
        (Role.UTERINE, 10),
    ]
    ecg = simulation.recording.channels[0].read() - simulation.truth.channels[0].read()
    index = np.rint(simulation.recording.beats[0].times_s[1:100] * 500).astype(int)
    assert np.ptp(ecg[index[:, None] + np.arange(-20, 20)].mean(axis=0)) == pytest.approx(
        300, rel=0.1
    )


def test_stimuli_evoke_a_wave_at_200_ms():
    simulation = simulate_scalp(evoked_uv=10, fs_hz=100)
    index = np.array(
        [round(s.onset_s * 100) for s in simulation.recording.spans if s.label == "Stimulus"]
    )
    average = simulation.truth.channels[0].read()[index[:, None] + np.arange(90)].mean(axis=0)
    assert (average.argmax(), average.max()) == pytest.approx((20, 10), abs=2.5)


def make_user_eeg(**fields):
    rng = np.random.default_rng(0)
    samples = rng.normal(0, 10, 5120)
    samples[1000:1200] = np.nan
    return Recording(
        (
            Channel.from_samples("C3", 256, samples, role=Role.EEG, **fields),
            Channel.from_samples("C4", 128, samples[::2], role=Role.EEG, **fields),
            Channel.from_samples("ECG", 256, samples, role=Role.FETAL_ECG),
        ),
        header={"patient": "Jane Doe"},
    )


def test_add_ecg_matches_requested_snr_and_preserves_truth():
    original_recording = make_user_eeg()
    simulation = add_ecg(original_recording, MixSettings(snr_db=-6))
    assert [c.label for c in simulation.recording.channels] == ["C3", "C4", "FECG", "MECG"]
    assert "Jane" not in str(simulation.recording.header)
    for label in ("C3", "C4"):
        clean_samples, mixed_samples = (
            original_recording.channel(label).read(),
            simulation.recording.channel(label).read(),
        )
        assert np.array_equal(simulation.truth.channel(label).read(), clean_samples, equal_nan=True)
        assert np.array_equal(np.isnan(mixed_samples), np.isnan(clean_samples))
        snr_db = 10 * np.log10(np.nanvar(clean_samples) / np.nanvar(mixed_samples - clean_samples))
        assert snr_db == pytest.approx(-6, abs=0.01)


def test_microvolts_cannot_be_added_to_an_uncalibrated_eeg():
    with pytest.raises(FetalviewError, match="set an SNR"):
        add_ecg(make_user_eeg(unit=UNCALIBRATED), MixSettings())
