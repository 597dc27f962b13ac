"""Tests of `auto` on a single lead, where only morphology separates the hearts and noise."""

import numpy as np
import pytest

from fetalview.annotations.references import find_reference
from fetalview.chains.chain_files import load_chain
from fetalview.chains.runner import run_chain
from fetalview.core import Heart, Recording
from fetalview.formats.reading import read_recording
from fetalview.measures.scoring import score_beats
from fetalview.simulate import noise
from fetalview.simulate.abdominal import build_abdominal_simulation
from fetalview.simulate.settings import AbdominalSettings


def detect_beats(lead):
    chain = load_chain("auto")
    return run_chain(chain.remove(chain.index("fetal-ecg")), Recording((lead,))).beats


def run_simulation(**settings):
    return build_abdominal_simulation(AbdominalSettings(chest_leads=0, wander_uv=0, **settings))


def make_emg_noise(lead, seed):
    rng = np.random.default_rng(seed)
    return noise.generate_coloured_noise(
        rng, lead.n_samples, lead.fs_hz, noise.build_bandpass_gain(15, 40, order=8)
    )


@pytest.mark.parametrize("seed", [1, 2])
def test_fetal_ecg_visible_only_above_noise_band_is_detected(seed):
    simulation = run_simulation(
        seed=seed, weeks=22, noise_uv=0.05, mains_uv=0, fs_hz=1000, duration_s=40
    )
    lead = simulation.recording.channels[0]
    detected = detect_beats(lead.with_samples(lead.read() + 25 * make_emg_noise(lead, seed)))[
        Heart.FETAL
    ]
    score = score_beats(detected, simulation.recording.beats[0], ((2, 38),))
    assert score.fp <= 1
    assert score.tp > 0.85 * (score.tp + score.fn)


@pytest.mark.parametrize("click_period", [100, 128])
def test_periodic_impulses_above_noise_band_yield_no_fetal_beats(click_period):
    lead = run_simulation(fetuses=0, noise_uv=0.05, fs_hz=1000, duration_s=40).recording.channels[0]
    samples = lead.read() + 25 * make_emg_noise(lead, 0)
    samples[::click_period] += np.random.default_rng(0).normal(0, 8, len(samples[::click_period]))
    assert not len(detect_beats(lead.with_samples(samples))[Heart.FETAL])


@pytest.mark.parametrize(("name", "index"), [("a10", 2), ("a56", 3)])
def test_beats_are_detected_in_real_low_snr_lead(data, name, index):
    recording = read_recording(data / "cinc2013" / f"{name}.hea")
    reference = find_reference(recording, heart=Heart.FETAL).beats
    score = score_beats(detect_beats(recording.channels[index])[Heart.FETAL], reference, ((2, 58),))
    assert score.fp + score.fn <= 0.1 * score.tp


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("101_300", id="small and narrow, beside a tremor"),
        pytest.param("209_300", id="muscle spikes"),
        pytest.param("212_300", id="a bundle branch block that comes and goes"),
    ],
)
def test_single_real_adult_lead_yields_no_fetal_beats(data, name):
    lead = read_recording(data / "adults" / f"mitdb{name}.edf").channels[1]
    assert not len(detect_beats(lead)[Heart.FETAL])


@pytest.mark.parametrize(("seed", "index"), [(1, 0), (1, 1), (4, 3), (7, 0)])
def test_equal_amplitude_hearts_in_one_lead_are_not_swapped(seed, index):
    simulation = run_simulation(seed=seed, duration_s=80, mains_uv=0, noise_uv=6)
    lead, fetal_ecg = simulation.recording.channels[index], simulation.truth.channels[index].read()
    maternal_ecg = lead.read() - fetal_ecg
    fetal_gain = (1 + 0.15 * index) * (1 + 0.4 * np.sin(2 * np.pi * lead.times_s() / 70 + seed))
    mixture = 0.4 * (
        maternal_ecg + fetal_gain * fetal_ecg * np.ptp(maternal_ecg) / np.ptp(fetal_ecg)
    )
    detected = detect_beats(lead.with_samples(mixture))
    for truth in simulation.recording.beats:
        score = score_beats(detected[truth.heart], truth, ((2, 78),))
        assert score.fp + score.fn <= 0.06 * score.tp
        assert score.fp == 0 or truth.heart is Heart.MATERNAL


def test_equal_amplitude_maternal_ecg_causes_no_false_deceleration(data):
    recording = read_recording(data / "adfecgdb" / "r08.edf")
    detected = detect_beats(recording.channel("Abdomen_2"))[Heart.FETAL]
    score = score_beats(detected, find_reference(recording, heart=Heart.FETAL).beats, ((2, 298),))
    assert score.fp == 0
    assert score.fn <= 4
