"""Tests of the Kalman and echo state cancellers on leads with a known maternal component."""

import numpy as np
import pytest

from fetalview.core import Beats, Channel, Heart, Role
from fetalview.methods.adaptive.echo_state import EchoState
from fetalview.methods.adaptive.kalman import KalmanFilter, fit_gaussians
from fetalview.methods.detectors.plain_beats import PlainBeats
from fetalview.methods.signals import Signals

# Amplitude, phase and width (both in radians) of P, Q, R, S and T.
WAVES = ((8, -1.3, 0.2), (-15, -0.2, 0.07), (100, 0, 0.08), (-25, 0.2, 0.07), (25, 1.9, 0.35))


def make_beat_waveform(phases):
    return sum(
        amplitude * np.exp(-0.5 * ((phases - centre) / width) ** 2)
        for amplitude, centre, width in WAVES
    )


def make_ecg_sources(fs_hz):
    """(maternal ECG of varying rate and amplitude, its beats, fetal ECG at 10 % amplitude)."""
    times_s = np.arange(20 * fs_hz) / fs_hz
    beats_s = np.cumsum(np.random.default_rng(0).uniform(0.7, 0.8, 30)) - 1
    cycles = np.interp(times_s, beats_s, np.arange(30))
    maternal_ecg = make_beat_waveform(2 * np.pi * ((cycles + 0.5) % 1 - 0.5)) * (
        1 + 0.1 * np.sin(1.5 * times_s)
    )
    scaled_offsets = (times_s % 0.43 - 0.2) / 0.008
    return (
        maternal_ecg,
        Beats(beats_s, Heart.MATERNAL),
        10 * (1 - scaled_offsets**2) * np.exp(-0.5 * scaled_offsets**2),
    )


def make_lead(samples, fs_hz, label="a", role=Role.ABDOMINAL):
    return Channel.from_samples(label, fs_hz, samples, role=role)


def compute_residual_db(output, fetal_ecg, maternal_ecg):
    return 10 * np.log10(np.var(output - fetal_ecg) / np.var(maternal_ecg))


def test_seven_gaussians_fit_five_gaussian_beat():
    fine_phases = np.linspace(-np.pi, np.pi, 4096, endpoint=False)
    fitted_waveform = fit_gaussians(
        make_beat_waveform(np.linspace(-np.pi, np.pi, 250, endpoint=False)), 7
    )
    assert np.abs(fitted_waveform - make_beat_waveform(fine_phases)).max() < 1.5


@pytest.mark.parametrize("fs_hz", [250, 1000])
def test_kalman_filter_removes_maternal_and_preserves_fetal_ecg(fs_hz):
    maternal_ecg, beats, fetal_ecg = make_ecg_sources(fs_hz)
    output = (
        KalmanFilter()
        .apply(Signals.of([make_lead(maternal_ecg + fetal_ecg, fs_hz)], [beats]))
        .channels[0]
    )
    assert compute_residual_db(output.read(), fetal_ecg, maternal_ecg) < -22
    assert output.read() @ fetal_ecg / (fetal_ecg @ fetal_ecg) > 0.75


@pytest.mark.parametrize("fs_hz", [250, 1000])
def test_echo_state_network_removes_nonlinear_maternal_ecg(fs_hz):
    chest, _, fetal_ecg = make_ecg_sources(fs_hz)
    maternal_ecg = np.roll(40 * np.tanh(chest / 40), fs_hz // 250)
    leads = [
        make_lead(maternal_ecg + fetal_ecg, fs_hz),
        make_lead(chest, fs_hz, "c", Role.THORACIC),
    ]
    output = EchoState().apply(Signals.of(leads)).channels[0].read()
    assert compute_residual_db(output, fetal_ecg, maternal_ecg) < -22
    assert output @ fetal_ecg / (fetal_ecg @ fetal_ecg) > 0.9


def test_plain_detector_does_not_combine_leads():
    _, beats, fetal_ecg = make_ecg_sources(500)
    noise = 30 * np.random.default_rng(0).standard_normal(len(fetal_ecg))
    leads = [make_lead(noise + fetal_ecg, 500), make_lead(noise, 500, "b")]
    trace = PlainBeats().apply(Signals.of(leads, [beats])).channel("Fetal ECG").read()
    # The trace is inverted if its R waves are negative.
    assert any(np.array_equal(trace, sign * lead.read()) for lead in leads for sign in (1, -1))
