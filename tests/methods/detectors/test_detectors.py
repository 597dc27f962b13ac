import numpy as np
import pytest

from fetalview.core import SIGNAL_LOST, Channel, Heart, Role
from fetalview.dsp.filtering import compute_five_point_slope, compute_qrs_energy
from fetalview.methods.detectors.cwt_beats import CwtBeats
from fetalview.methods.detectors.moving_rr import MovingRr
from fetalview.methods.detectors.pan_tompkins import PanTompkins
from fetalview.methods.signals import Signals

DETECTORS = [PanTompkins(), MovingRr(), CwtBeats(), CwtBeats(reading="coefficient-line")]
BEATS_S = np.cumsum(0.43 + 0.03 * np.sin(np.arange(45) / 4)) - 0.2


def make_ecg(fs_hz, beats_s=BEATS_S, heights=20.0, noise_std=0.3):
    times_s = np.arange(round((beats_s[-1] + 0.2) * fs_hz)) / fs_hz
    waves = heights * np.exp(-(((times_s[:, None] - beats_s) / 0.007) ** 2))
    return waves.sum(axis=1) + np.random.default_rng(0).normal(0, noise_std, len(times_s))


def apply_detector(step, samples, fs_hz, start_s=0.0):
    lead = Channel.from_samples("A", fs_hz, samples, role=Role.ABDOMINAL, start_s=start_s)
    return step.apply(Signals.of([lead]))


@pytest.mark.parametrize("step", DETECTORS)
@pytest.mark.parametrize(("fs_hz", "sign"), [(250, 1), (1000, -1)])
def test_r_peaks_are_detected_at_any_rate_and_polarity(step, fs_hz, sign):
    beats = apply_detector(step, sign * make_ecg(fs_hz), fs_hz, start_s=100).beats[Heart.FETAL]
    assert beats.times_s == pytest.approx(100 + BEATS_S, abs=0.008)
    assert (beats.confidence > 0.9).all()


@pytest.mark.parametrize("step", DETECTORS)
@pytest.mark.parametrize("fill_value", [np.nan, 0.0])
def test_signal_loss_has_no_beats_and_adjacent_beats_are_detected(step, fill_value):
    samples, start_s, stop_s = make_ecg(250), BEATS_S[10] + 0.2, BEATS_S[20] - 0.2
    samples[round(start_s * 250) : round(stop_s * 250)] = fill_value
    output = apply_detector(step, samples, 250)
    expected = np.delete(BEATS_S, range(11, 20))
    assert output.beats[Heart.FETAL].times_s == pytest.approx(expected, abs=0.008)
    (span,) = output.spans
    assert (span.label, span.stretch) == (SIGNAL_LOST, pytest.approx((start_s, stop_s), abs=0.01))


@pytest.mark.parametrize("step", DETECTORS)
def test_detections_in_pure_noise_have_low_confidence(step):
    beats = apply_detector(step, make_ecg(500, heights=0.0), 500).beats[Heart.FETAL]
    assert np.mean(beats.confidence < 0.5) > 0.95


def test_derivative_matches_published_response_and_energy_has_no_delay():
    phase = 2 * np.pi * 20 * np.arange(500) / 250
    gain = 250 * (4 * np.sin(phase[1]) + 2 * np.sin(phase[2])) / 8
    assert compute_five_point_slope(np.sin(phase), 250)[2:-2] == pytest.approx(
        gain * np.cos(phase[2:-2])
    )
    energy = compute_qrs_energy(np.eye(501)[250], 250, 0.04)
    assert np.average(np.arange(501), weights=energy) == pytest.approx(250)


def test_the_threshold_follows_the_papers_equations():
    energy = np.zeros(1500)
    energy[[100, 400, 550, 800, 1200]] = 100, 100, 20, 150, 100
    # Initial levels: signal 100, noise 10. The noise peak raises noise to 14; the 150 beat raises
    # signal to 130.
    expected = [48.7, 48.7, 48.7, 14 + 0.43 * 86, 14 + 0.43 * 116]
    assert PanTompkins().compute_thresholds(energy, 250)[1] == pytest.approx(expected)


@pytest.mark.parametrize(("height_fraction", "first_s"), [(0.5, 0.05), (0.3, 0.48)])
def test_an_earlier_peak_above_40_percent_is_the_first_beat(height_fraction, first_s):
    samples = make_ecg(250, 0.05 + 0.43 * np.arange(10), np.r_[height_fraction, np.ones(9)] * 20)
    assert MovingRr().detect_peaks(samples, 250)[0] / 250 == pytest.approx(first_s, abs=0.005)


def test_maxima_lines_reject_single_scale_burst():
    samples = make_ecg(1000, 0.3 + np.arange(8.0), noise_std=0.01)
    offset_s = np.arange(len(samples)) / 1000 - 3.8
    samples += 6 * np.sin(2 * np.pi * 45 * offset_s) * np.exp(-((offset_s / 0.08) ** 2))
    assert len(CwtBeats(reading="coefficient-line", wavelet="db8").detect_peaks(samples, 1000)) == 9
    assert len(CwtBeats(octaves=3, wavelet="db8").detect_peaks(samples, 1000)) == 8
