"""Tests of `auto` on arrhythmias, non-pregnant adults and recordings prone to false rates."""

from dataclasses import replace

import numpy as np
import pytest

from fetalview.annotations.references import find_reference
from fetalview.chains.chain_files import load_chain
from fetalview.chains.runner import run_chain
from fetalview.core import Beats, Channel, Heart, Recording, Role
from fetalview.formats.reading import read_recording
from fetalview.measures.heart.rate import compute_rr_intervals
from fetalview.measures.scoring import score_beats
from fetalview.simulate.abdominal import build_abdominal_simulation, simulate_abdominal
from fetalview.simulate.settings import AbdominalSettings

TIMES_S = np.arange(40 * 250) / 250
ECTOPIC_MORPHOLOGY = {"ectopic_width": 1.6, "ectopic_turn_deg": 110}


def run_detection(recording, chain="auto"):
    chain = load_chain(chain)
    return run_chain(chain.remove(chain.index("fetal-ecg")), recording)


def crop_recording(recording, start_s, stop_s):
    leads = (lead.between(start_s, stop_s) for lead in recording.channels)
    return Recording(tuple(lead.with_samples(lead.read(), start_s=0.0) for lead in leads))


def simulate_with_truth(**settings):
    recording = simulate_abdominal(**{"duration_s": 40, "seed": 11, "chest_leads": 0} | settings)
    return recording, next(beats for beats in recording.beats if beats.heart is Heart.FETAL)


def compute_valid_bpm(result):
    return 60 / compute_rr_intervals(result.beats[Heart.FETAL], result.signal_loss).valid_s


def make_gaussian_waves(times_s, *components):
    offsets_s = TIMES_S[:, np.newaxis] - times_s
    return sum(
        height * np.exp(-0.5 * ((offsets_s - offset_s) / width_s) ** 2).sum(axis=1)
        for offset_s, width_s, height in components
    )


def make_adult_ecg(times_s, t_height=200):
    return make_gaussian_waves(
        times_s, (0, 0.011, 1000), (0.028, 0.011, -250), (0.27, 0.045, t_height)
    )


def make_abdominal_recording(*rows):
    noise = np.random.default_rng(0).normal(0, 4, (len(rows), len(TIMES_S)))
    return Recording(
        tuple(
            Channel.from_samples(f"ch{n}", 250, row, role=Role.ABDOMINAL)
            for n, row in enumerate(rows + noise)
        )
    )


def make_beat_times(interval_s, jitter_s=0.008, seed=0):
    times_s = np.cumsum(np.random.default_rng(seed).normal(interval_s, jitter_s, 400))
    return times_s[times_s < 39.5]


@pytest.mark.parametrize(
    "rhythm",
    [
        {"ectopic_every": 2, "ectopic_size": 0.5},
        {"ectopic_every": 2, **ECTOPIC_MORPHOLOGY},
        {"ectopic_every": 3, **ECTOPIC_MORPHOLOGY},
        {"run_bpm": 300},
        {"flutter_bpm": 450},
        {"escape_bpm": 45},
        {"escape_bpm": 70, "ectopic_width": 1.5},
    ],
    ids=str,
)
def test_arrhythmia_is_tracked(rhythm):
    recording, truth = simulate_with_truth(noise_uv=5, **rhythm)
    score = score_beats(run_detection(recording).beats[Heart.FETAL], truth, [(1, 39)])
    assert score.f1 > 0.98


def test_large_wide_ectopic_beats_at_an_adult_rate_are_not_rejected_as_maternal():
    recording, truth = simulate_with_truth(
        seed=202,
        duration_s=60,
        noise_uv=5,
        ectopic_every=3,
        ectopic_width=1.6,
        ectopic_turn_deg=120,
    )
    assert score_beats(run_detection(recording).beats[Heart.FETAL], truth, [(2, 58)]).f1 > 0.98


@pytest.mark.parametrize("seed", [2, 103])
def test_pause_is_reported_without_inserted_beats(seed):
    recording, truth = simulate_with_truth(dropped_share=0.2, noise_uv=8, seed=seed, duration_s=60)
    result = run_detection(recording)
    assert score_beats(result.beats[Heart.FETAL], truth).fp == 0
    # A pause that coincides with a maternal QRS may be marked as signal loss.
    pause_count = np.sum(np.diff(truth.times_s) > 60 / 90)
    assert 0.7 * pause_count <= np.sum(compute_valid_bpm(result) < 90) <= pause_count + 1


@pytest.mark.parametrize("seed", [215, 225, 227])
def test_noise_in_low_snr_pause_is_not_detected_as_beat(seed):
    recording, truth = simulate_with_truth(dropped_share=0.2, noise_uv=8, seed=seed, duration_s=60)
    score = score_beats(run_detection(recording).beats[Heart.FETAL], truth)
    assert score.fp == 0
    assert score.tp > 0.85 * len(truth)


@pytest.mark.parametrize("seed", [210, 213])
def test_very_low_snr_pauses_have_few_false_positives(seed):
    recording, truth = simulate_with_truth(dropped_share=0.2, noise_uv=16, seed=seed, duration_s=60)
    score = score_beats(run_detection(recording).beats[Heart.FETAL], truth)
    assert score.fp < 0.1 * np.sum(np.diff(truth.times_s) > 60 / 90)
    assert score.tp > 0.75 * len(truth)


@pytest.mark.parametrize(
    "name", ["bigeminy_small_20", "couplets_70", "varying_block_100", "blocked_bigeminy_50"]
)
def test_scripted_rhythms_are_tracked(data, name):
    recording = read_recording(data / "rhythms" / f"{name}.edf")
    detected_beats = run_detection(recording).beats[Heart.FETAL]
    assert score_beats(detected_beats, find_reference(recording).beats, [(2, 58)]).f1 > 0.99


def test_bigeminy_synchronous_with_maternal_rhythm_is_detected(data):
    recording = read_recording(data / "ninfea" / "9.hea")
    score = score_beats(
        run_detection(recording).beats[Heart.FETAL], find_reference(recording).beats
    )
    assert (score.tp, score.fp) == (31, 0)


@pytest.mark.parametrize(("start_s", "stop_s"), [(80, 120), (0, 130), (20, 110)])
def test_isolated_ectopic_beat_is_detected_among_artefacts(data, start_s, stop_s):
    result = run_detection(
        crop_recording(read_recording(data / "nifeadb" / "ARR_07.hea"), start_s, stop_s)
    )
    assert len(result.beats[Heart.FETAL].between(100.75 - start_s, 100.85 - start_s)) == 1


def test_abrupt_onset_of_real_tachycardia_is_reported(data):
    """The trace shows a beat about every 0.24 s from 255.58 s on (model-labelled)."""
    recording = read_recording(data / "nifeadb_5min" / "ARR_05.edf")
    beats = run_detection(crop_recording(recording, 180, 300)).beats[Heart.FETAL]
    assert len(beats.between(75.5, 77.1)) == 7


def test_noise_burst_peak_is_not_detected_as_ectopic_beat(data):
    recording = read_recording(data / "rhythms" / "noise_bursts_100.edf")
    detected_beats = run_detection(recording).beats[Heart.FETAL]
    assert score_beats(detected_beats, find_reference(recording).beats, [(2, 58)]).fp == 0


@pytest.mark.parametrize("seed", [1, 2])
def test_attenuated_fetal_ecg_yields_true_rate_or_none(seed):
    simulation = build_abdominal_simulation(
        AbdominalSettings(duration_s=50, seed=seed, chest_leads=0, abdominal_leads=1, noise_uv=6)
    )
    (lead,), (fetal_ecg,) = simulation.recording.channels, simulation.truth.channels
    attenuation = 0.8 * np.exp(-(((lead.times_s() - 25) / 12) ** 4))
    bpm = compute_valid_bpm(
        run_detection(Recording((lead.with_samples(lead.read() - attenuation * fetal_ecg.read()),)))
    )
    assert len(bpm) > 40
    assert bpm.min() > 100


@pytest.mark.parametrize("noise_duration_s", [8, 28])
def test_initial_noise_does_not_affect_later_beats(noise_duration_s):
    recording, truth = simulate_with_truth()
    rng = np.random.default_rng(0)
    leads = tuple(
        c.with_samples(
            c.read() + rng.normal(0, 2000, c.n_samples) * (c.times_s() < noise_duration_s)
        )
        for c in recording.channels
    )
    detected_beats = run_detection(Recording(leads)).beats[Heart.FETAL]
    score = score_beats(detected_beats, truth, [(noise_duration_s + 0.1, 39.5)])
    assert (score.fp, score.fn) == (0, 0)
    assert len(detected_beats.between(0, noise_duration_s)) == 0


@pytest.mark.parametrize(
    "make_interference",
    [
        lambda: make_gaussian_waves(
            make_beat_times(0.68, seed=1), (0, 0.018, 90), (0.02, 0.008, -30)
        ),
        lambda: 80 * (TIMES_S / 0.23 % 1),
        lambda: 10 * np.sin(2 * np.pi * 29.9 * TIMES_S),
    ],
    ids=["P waves in complete block", "sawtooth", "hum"],
)
def test_periodic_interference_in_adult_ecg_yields_no_fetal_beats(make_interference):
    maternal_ecg = make_adult_ecg(make_beat_times(1.1))
    result = run_detection(
        make_abdominal_recording(
            maternal_ecg + make_interference(), -0.4 * maternal_ecg + 0.7 * make_interference()
        )
    )
    assert len(result.beats[Heart.FETAL]) == 0


def test_maternal_beats_include_ectopics_and_exclude_tall_t_waves():
    times_s = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.1, 48))
    sinus_times_s, ectopic_times_s = times_s[np.arange(len(times_s)) % 3 > 0], times_s[::3]
    ectopic_ecg = make_gaussian_waves(ectopic_times_s, (0, 0.03, -1300), (0.25, 0.06, 500))
    sinus_ecg = make_adult_ecg(sinus_times_s, t_height=1500)
    beats = run_detection(
        make_abdominal_recording(sinus_ecg + ectopic_ecg, 0.5 * sinus_ecg - ectopic_ecg)
    ).beats
    score = score_beats(beats[Heart.MATERNAL], Beats(times_s), [(1, 39)], 0.1)
    assert (score.fp, score.fn, len(beats[Heart.FETAL])) == (0, 0, 0)


@pytest.mark.parametrize(("interval_s", "t_offset_s"), [(0.43, 0.17), (0.95, 0.26)])
def test_fetal_t_wave_taller_than_r_is_not_detected_as_beat(interval_s, t_offset_s):
    times_s, maternal_ecg = (
        make_beat_times(interval_s, 0.004, seed=2),
        make_adult_ecg(make_beat_times(0.77, 0.02)),
    )
    fetal_ecg = make_gaussian_waves(
        times_s, (0, 0.006, 60), (0.015, 0.006, -15), (t_offset_s, 0.024, 90)
    )
    detected_beats = run_detection(
        make_abdominal_recording(
            0.5 * maternal_ecg + fetal_ecg, 0.3 * maternal_ecg - 0.6 * fetal_ecg
        )
    ).beats[Heart.FETAL]
    score = score_beats(detected_beats, Beats(times_s), [(1, 39)])
    assert score.fp == 0
    assert score.fn <= 1


def test_fetal_beats_are_detected_with_sawtooth_interference():
    times_s, maternal_ecg = (
        make_beat_times(0.43, 0.004, seed=2),
        make_adult_ecg(make_beat_times(0.77, 0.02)),
    )
    fetal_ecg, sawtooth = (
        make_gaussian_waves(times_s, (0, 0.006, 30), (0.015, 0.006, -10)),
        80 * (TIMES_S / 0.31 % 1),
    )
    detected_beats = run_detection(
        make_abdominal_recording(
            0.3 * maternal_ecg + fetal_ecg + sawtooth, 0.2 * maternal_ecg - fetal_ecg
        )
    ).beats[Heart.FETAL]
    assert score_beats(detected_beats, Beats(times_s), [(1, 39)]).f1 > 0.97


@pytest.mark.parametrize(
    ("name", "start_s"),
    [
        ("101_1200", 0),
        ("107_300", 0),
        ("119_1200", 0),
        ("202_1200", 120),
        ("219_300", 120),
        ("222_1200", 0),
    ],
)
def test_real_adult_ecg_yields_only_maternal_beats(data, name, start_s):
    path = data / "adults" / f"mitdb{name}.edf"
    beats = run_detection(crop_recording(read_recording(path), start_s, start_s + 50)).beats
    truth = Beats(np.loadtxt(path.with_suffix(".maternal.csv"), skiprows=1) - start_s)
    assert len(beats[Heart.FETAL]) == 0
    assert score_beats(beats[Heart.MATERNAL], truth, [(1, 49)], 0.15).f1 > 0.99


@pytest.mark.parametrize(
    ("name", "min_bpm", "max_bpm", "min_interval_count"),
    [("b65.hea", 110, 190, 110), ("monica.mat", 100, 190, 210), ("b52.hea", 85, 150, 90)],
)
def test_noise_never_halves_the_rate(data, name, min_bpm, max_bpm, min_interval_count):
    bpm = compute_valid_bpm(run_detection(read_recording(data / "hard" / name)))
    assert len(bpm) > min_interval_count
    assert min_bpm < bpm.min() < bpm.max() < max_bpm


def test_maternal_p_and_t_waves_are_not_detected_as_beats(data):
    beats = run_detection(read_recording(data / "hard" / "b85.hea")).beats
    assert len(beats[Heart.MATERNAL]) == 126
    assert len(beats[Heart.FETAL]) == pytest.approx(165, abs=2)


def test_spike_trains_are_not_detected_as_fetus_or_twin(data):
    recording = read_recording(data / "hard" / "b44.hea")
    assert not np.any(
        compute_valid_bpm(run_detection(replace(recording, channels=recording.channels[1::2])))
        > 180
    )
    beats = run_detection(read_recording(data / "hard" / "tokarev_16.mat"), "auto-twins").beats
    assert len(beats[Heart.FETAL]) > 120
    assert len(beats[Heart.FETAL2]) == 0
