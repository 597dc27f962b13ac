from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from fetalview.chains.chain_files import load_chain
from fetalview.chains.runner import run_chain
from fetalview.core import SIGNAL_LOST, Beats, Channel, Heart, Role
from fetalview.core.intervals import flag_contained_times, intersect_intervals, sum_durations_s
from fetalview.dsp.filtering import apply_band_pass
from fetalview.formats.reading import read_recording
from fetalview.measures.eeg.patterns import PATTERNS
from fetalview.measures.eeg.residue import RESIDUAL_ECG
from fetalview.measures.heart.rate import compute_rr_intervals
from fetalview.measures.scoring import score_beats
from fetalview.methods.scalp.average_subtraction import AverageSubtraction
from fetalview.methods.scalp.comb_notch import CombNotch
from fetalview.methods.signals import Signals
from fetalview.simulate.scalp import simulate_scalp
from tests.methods.scalp.lead_damage import compute_snr_db

AUTO_CHAIN_NAME = "scalp-auto"


@cache
def simulate_cached(**settings):
    return simulate_scalp(**{"duration_s": 140, "seed": 7, "mains_uv": 0, **settings})


def compute_output_snr_db(chain, simulation, recording=None, **options):
    result = run_chain(load_chain(chain), recording or simulation.recording, **options)
    return compute_snr_db(result.channels[0], simulation.truth.channels[0])


def get_intervals(result, *labels):
    return [span.stretch for span in result.spans if span.label in labels]


def transform_channels(recording, transform, *labels):
    def transform_channel(channel):
        return (
            channel.with_samples(transform(channel.read().copy()))
            if channel.label in labels
            else channel
        )

    return replace(recording, channels=tuple(map(transform_channel, recording.channels)))


@pytest.mark.parametrize("fs_hz", [200, 256, 500, 2048])
def test_scalp_auto_recovers_eeg_at_any_rate(fs_hz):
    assert compute_output_snr_db(AUTO_CHAIN_NAME, simulate_cached(fs_hz=fs_hz, duration_s=70)) > 18


@pytest.mark.parametrize("bpm", [60, 140, 230])
def test_scalp_auto_needs_no_ecg_lead(bpm):
    assert (
        compute_output_snr_db(AUTO_CHAIN_NAME, simulate_cached(ecg_leads=False, fetal_bpm=bpm)) > 14
    )


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_scalp_auto_is_scale_invariant(scale):
    simulation = simulate_cached(duration_s=70)
    truth = simulation.truth.channels[0]
    recording = transform_channels(
        simulation.recording, lambda samples: scale * samples, truth.label
    )
    output = run_chain(load_chain(AUTO_CHAIN_NAME), recording).channels[0]
    assert compute_snr_db(output.with_samples(output.read() / scale), truth) > 18


def test_mains_is_retained_and_does_not_degrade_fit():
    simulation = simulate_cached()
    mains = 40 * np.sin(2 * np.pi * 50.02 * simulation.truth.channels[0].times_s())
    noisy_recording = transform_channels(
        simulation.recording, lambda x: x + mains, "EEG Scalp", "FECG"
    )
    result = run_chain(load_chain(AUTO_CHAIN_NAME), noisy_recording)
    output = result.channels[0]
    assert (
        compute_snr_db(output.with_samples(output.read() - mains), simulation.truth.channels[0])
        > 18
    )
    assert any("50 Hz (mains)" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("chain", "min_snr_db"),
    [
        ("eas", 5),
        ("eas-weighted", 5),
        ("eas-median", 5),
        ("wavelet-reject", 0),
        ("wavelet-lowpass", 0),
        ("scalp-ica", 0),
    ],
)
def test_every_chain_improves_snr_of_every_channel(chain, min_snr_db):
    simulation = simulate_cached(eeg_channels=3)
    result = run_chain(load_chain(chain), simulation.recording)
    for output, truth in zip(result.channels, simulation.truth.channels, strict=True):
        input_snr_db = compute_snr_db(simulation.recording.channel(truth.label), truth)
        assert (output.label, output.n_samples) == (truth.label, truth.n_samples)
        assert compute_snr_db(output, truth) > max(min_snr_db, input_snr_db + 2)


def test_eeg_without_ecg_is_unchanged_with_or_without_dummy_beats():
    clean_recording = simulate_cached().truth
    dummy_beats = Beats(np.cumsum(np.random.default_rng(0).normal(0.43, 0.01, 320)), Heart.FETAL)
    default_result, triggered_result = (
        run_chain(load_chain(AUTO_CHAIN_NAME), clean_recording, supplied_beats=supplied_beats)
        for supplied_beats in ((), [dummy_beats])
    )
    assert len(default_result.beats[Heart.FETAL]) == 0
    for result in (default_result, triggered_result):
        np.testing.assert_allclose(
            result.channels[0].read(), clean_recording.channels[0].read(), atol=1e-4
        )
        assert not get_intervals(result, RESIDUAL_ECG)


def test_jittered_rater_beats_are_used_for_removal_and_preserved():
    simulation = simulate_cached(ecg_leads=False)
    true_s = simulation.recording.beats[0].times_s
    jittered_beats = Beats(
        true_s + np.random.default_rng(0).uniform(-0.012, 0.012, len(true_s)), Heart.FETAL
    )
    result = run_chain(
        load_chain(AUTO_CHAIN_NAME), simulation.recording, supplied_beats=[jittered_beats]
    )
    assert compute_snr_db(result.channels[0], simulation.truth.channels[0]) > 14
    np.testing.assert_array_equal(result.beats[Heart.FETAL].times_s, jittered_beats.times_s)


def test_beat_omitted_by_rater_is_flagged_as_residual_ecg():
    recording = simulate_cached().recording
    true_s = recording.beats[0].times_s
    result = run_chain(
        load_chain(AUTO_CHAIN_NAME),
        recording,
        supplied_beats=[Beats(np.delete(true_s, 70), Heart.FETAL)],
    )
    flagged_intervals = get_intervals(result, RESIDUAL_ECG)
    assert flag_contained_times(flagged_intervals, true_s[70])
    assert sum_durations_s(intersect_intervals(flagged_intervals, [(0, 80)])) < 3


def test_residual_ecg_is_flagged_and_excluded_from_patterns():
    result = run_chain(load_chain("wavelet-reject"), simulate_cached().recording)
    flagged_intervals = get_intervals(result, RESIDUAL_ECG)
    assert sum_durations_s(flagged_intervals) > 60
    assert not intersect_intervals(flagged_intervals, get_intervals(result, *PATTERNS))


@pytest.mark.parametrize("fill_value", [0.0, np.nan])
@pytest.mark.parametrize(
    ("ecg_leads", "labels"),
    [(True, ("EEG Scalp", "FECG", "MECG")), (False, ("EEG Scalp",)), (True, ("FECG",))],
)
def test_30_s_signal_loss_affects_no_beat_beyond_2_s_margin(fill_value, ecg_leads, labels):
    def overwrite_samples(samples):
        samples[25_000:40_000] = fill_value
        return samples

    recording = transform_channels(
        simulate_cached(ecg_leads=ecg_leads).recording, overwrite_samples, *labels
    )
    result = run_chain(load_chain(AUTO_CHAIN_NAME), recording)
    detected_beats = result.beats[Heart.FETAL]
    valid_intervals = [(1, 48), (82, 139)] if "EEG Scalp" in labels else [(1, 139)]
    score = score_beats(detected_beats, recording.beats[0], valid_intervals=valid_intervals)
    assert (score.fp, score.fn) == (0, 0)
    if "EEG Scalp" in labels:
        assert len(detected_beats.between(50.1, 79.9)) == 0
        np.testing.assert_array_equal(result.channels[0].read(25_000, 40_000), fill_value)
        assert get_intervals(result, SIGNAL_LOST) == [(50.0, 80.0)]
        assert not intersect_intervals([(50.0, 80.0)], get_intervals(result, *PATTERNS))


@pytest.mark.parametrize(
    ("average", "retained_fraction"), [("mean", 4 / 5), ("weighted", 4 / 6), ("median", 1)]
)
def test_outlier_retained_fraction_depends_on_average_type(average, retained_fraction):
    samples = np.tile(np.sin(np.arange(100)), 9)
    samples[450] += 30
    channel = Channel.from_samples("EEG", 100, samples, role=Role.EEG)
    signals = Signals.of([channel], [Beats(np.arange(9) + 0.2, Heart.FETAL)])
    output = AverageSubtraction(average, window_s=5).apply(signals).channels[0].read()
    assert output[450] == pytest.approx(30 * retained_fraction)


def test_median_template_matches_numpy_nanmedian_over_window():
    rows = np.random.default_rng(0).normal(size=(40, 50))
    rows[17, 20:], rows[30:33] = np.nan, np.nan
    eeg = Channel.from_samples("EEG", 100, rows.ravel(), role=Role.EEG)
    signals = Signals.of([eeg]).with_beats(Beats(0.2 + 0.5 * np.arange(40), Heart.FETAL))
    cleaned_samples = (
        AverageSubtraction(average="median", window_s=5.2).apply(signals).channels[0].read()
    )
    medians = [np.nanmedian(rows[max(beat - 5, 0) : beat + 6], axis=0) for beat in range(40)]
    np.testing.assert_array_equal(cleaned_samples.reshape(40, 50), rows - medians)


@pytest.mark.parametrize(("frequency_hz", "gain"), [(0.5, 1), (10, 1), (50, 0), (55, 1), (150, 0)])
def test_the_comb_removes_mains_harmonics_and_keeps_slow_waves(frequency_hz, gain):
    wave = np.sin(2 * np.pi * frequency_hz * np.arange(5000) / 500)
    signals = Signals.of([Channel.from_samples("EEG", 500, wave, role=Role.EEG)])
    output = CombNotch().apply(signals).channels[0].read()
    np.testing.assert_allclose(output[1000:-1000], gain * wave[1000:-1000], atol=0.02)


def test_stored_mixtures_meet_snr_targets(data):
    paths = sorted((data / "scalp").glob("*uV.edf"))
    pairs = [
        (read_recording(p), read_recording(p.with_suffix(".truth.edf")).channels[0]) for p in paths
    ]
    for labels, min_snr_db in ((["EEG Scalp", "FECG", "MECG"], 19.5), (["EEG Scalp"], 16)):
        outputs = [
            run_chain(load_chain(AUTO_CHAIN_NAME), recording.select(labels)).channels[0]
            for recording, _ in pairs
        ]
        assert (
            np.mean(
                [compute_snr_db(o, truth) for o, (_, truth) in zip(outputs, pairs, strict=True)]
            )
            > min_snr_db
        )


def test_increasing_t_wave_is_removed():
    simulation = simulate_cached(duration_s=500, fs_hz=250, t_qrs_rise=0.2, seed=3)
    control_simulation = simulate_cached(duration_s=500, fs_hz=250, t_qrs_rise=1e-9, seed=3)
    truth = simulation.truth.channels[0]
    raised_samples, control_samples = (
        source.recording.channel(truth.label).read() for source in (simulation, control_simulation)
    )
    t_wave_increase = apply_band_pass(raised_samples - control_samples, truth.fs_hz, 1, 40)
    outputs = run_chain(load_chain(AUTO_CHAIN_NAME), simulation.recording).channels
    cleaned_samples = next(source for source in outputs if source.label == truth.label).read()
    assert t_wave_increase.std() > 3
    assert (
        abs((cleaned_samples - truth.read()) @ t_wave_increase)
        < 0.15 * t_wave_increase @ t_wave_increase
    )


@pytest.mark.parametrize("name", ["spike_wave_fast_no_lead", "spike_wave_slow_no_lead"])
def test_maternal_ecg_masked_by_discharge_yields_no_false_rate(data, name):
    result = run_chain(
        load_chain(AUTO_CHAIN_NAME), read_recording(data / "seizures" / f"{name}.edf")
    )
    bpm = 60 / compute_rr_intervals(result.beats[Heart.MATERNAL]).valid_s
    assert len(bpm) > 50
    assert np.abs(np.log(bpm / np.median(bpm))).max() < np.log(1.35)


def test_slow_eeg_is_not_fitted_as_t_wave_change():
    simulation = simulate_scalp(seed=1002, duration_s=180, mains_uv=0, fetal_uv=50, maternal_uv=5)
    assert compute_output_snr_db(AUTO_CHAIN_NAME, simulation) > 33


def test_large_ecg_is_removed_equally_from_every_channel():
    simulation = simulate_cached(duration_s=180, eeg_channels=3, seed=2001, maternal_uv=30)
    result = run_chain(load_chain(AUTO_CHAIN_NAME), simulation.recording)
    for output, truth in zip(result.channels, simulation.truth.channels, strict=True):
        assert compute_snr_db(output, truth) > 23.5
