import numpy as np
import pytest

from fetalview.chains.chain_files import load_chain
from fetalview.chains.runner import run_chain
from fetalview.core import SIGNAL_LOST, Beats, Channel, Heart, Recording, Role
from fetalview.formats.reading import read_recording
from fetalview.measures.scoring import score_beats

# Offset from R in seconds, width and height of P, Q, R, S and T.
WAVES = (
    (-0.09, 0.012, 12),
    (-0.02, 0.006, -20),
    (0, 0.007, 100),
    (0.02, 0.006, -30),
    (0.14, 0.025, 25),
)


def make_ecg(times_s, fs_hz=500, duration_s=60, waves=WAVES):
    grid_s = np.arange(round(duration_s * fs_hz)) / fs_hz
    samples = np.random.default_rng(0).normal(0, 1.5, len(grid_s))
    for time_s in times_s:
        beat_slice = slice(*np.searchsorted(grid_s, (time_s - 0.2, time_s + 0.3)))
        for offset_s, width_s, height in waves:
            samples[beat_slice] += height * np.exp(
                -0.5 * ((grid_s[beat_slice] - time_s - offset_s) / width_s) ** 2
            )
    return samples


def run_beats_chain(samples, fs_hz=500, role=Role.FETAL_ECG, **options):
    recording = Recording((Channel.from_samples("lead", fs_hz, samples, role=role),))
    return run_chain(load_chain("beats"), recording, **options)


@pytest.mark.parametrize("bpm", [50, 140, 210, 260, 300])
@pytest.mark.parametrize(("fs_hz", "sign"), [(250, 1), (1000, -1)])
def test_clean_beat_count_is_within_one_of_truth(bpm, fs_hz, sign):
    times_s = np.arange(0.3, 59.7, 60 / bpm)
    detected_beats = run_beats_chain(sign * make_ecg(times_s, fs_hz), fs_hz).beats[Heart.FETAL]
    score = score_beats(detected_beats, Beats(times_s), tolerance_s=0.005)
    assert abs(len(detected_beats) - len(times_s)) <= 1
    assert score.fn <= 1


def test_chest_lead_yields_maternal_beats_with_q_and_s_points():
    times_s = np.arange(0.5, 59.5, 0.8)
    result = run_beats_chain(make_ecg(times_s), role=Role.THORACIC)
    assert set(result.beats) == {Heart.MATERNAL}
    for label, offset_s in (("Q", -0.02), ("S", 0.02)):
        points_s = [span.onset_s for span in result.spans if span.label == label]
        np.testing.assert_allclose(points_s, times_s + offset_s, atol=0.007)


@pytest.mark.parametrize(("bpm", "gain"), [(139, 0.4), (200, 0.3)])
def test_alternating_qrs_amplitude_does_not_halve_the_rate(bpm, gain):
    times_s = np.arange(0.5, 59.5, 60 / bpm)
    samples = make_ecg(times_s[::2]) + gain * make_ecg(times_s[1::2])
    score = score_beats(run_beats_chain(samples).beats[Heart.FETAL], Beats(times_s))
    assert (score.fp, score.fn) == (0, 0)


def test_search_back_recovers_small_beat_but_not_pause():
    times_s = np.arange(0.3, 59.7, 0.45)
    retained_times_s = np.delete(times_s, [40, 80])
    samples = make_ecg(retained_times_s) + 0.33 * make_ecg(times_s[[80]])
    detected_beats = run_beats_chain(samples).beats[Heart.FETAL]
    np.testing.assert_allclose(detected_beats.times_s, np.delete(times_s, 40), atol=0.01)


@pytest.mark.parametrize(
    ("offset_s", "width_s", "height"), [(0.15, 0.028, 150), (0.2, 0.021, -150)]
)
def test_t_wave_taller_than_r_is_not_detected_as_beat(offset_s, width_s, height):
    times_s = np.arange(0.3, 59.7, 0.43)
    detected_beats = run_beats_chain(
        make_ecg(times_s, waves=(*WAVES[:-1], (offset_s, width_s, height)))
    ).beats[Heart.FETAL]
    np.testing.assert_allclose(detected_beats.times_s, times_s, atol=0.01)


def test_wide_premature_beat_is_not_rejected_as_t_wave():
    sinus_s = np.arange(0.3, 59.3, 0.43)
    ectopic_s = sinus_s[4::10] + 0.28
    sinus_s = np.delete(sinus_s, np.s_[5::10])
    samples = make_ecg(sinus_s) + make_ecg(ectopic_s, waves=((0, 0.013, 150), (0.035, 0.013, -50)))
    detected_beats = run_beats_chain(samples).beats[Heart.FETAL]
    np.testing.assert_allclose(detected_beats.times_s, np.union1d(sinus_s, ectopic_s), atol=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_noise_has_no_beats(seed):
    assert (
        len(run_beats_chain(np.random.default_rng(seed).normal(size=60_000)).beats[Heart.FETAL])
        == 0
    )


@pytest.mark.parametrize("fs_hz", [128, 256, 500])
@pytest.mark.parametrize("mains_hz", [49.9, 50, 60])
@pytest.mark.parametrize("step_uv", [1e-9, 0.5])
def test_pure_mains_has_no_beats(fs_hz, mains_hz, step_uv):
    mains = 500 * np.sin(2 * np.pi * mains_hz * np.arange(60 * fs_hz) / fs_hz + 1)
    assert not run_beats_chain(step_uv * np.round(mains / step_uv), fs_hz).beats[Heart.FETAL]


@pytest.mark.parametrize("fill_value", [0.0, np.nan])
def test_signal_loss_is_marked_and_other_beats_are_detected(fill_value):
    times_s = np.arange(0.3, 59.7, 0.43)
    samples = make_ecg(times_s)
    samples[7500:22500] = fill_value
    result = run_beats_chain(samples)
    score = score_beats(
        result.beats[Heart.FETAL], Beats(times_s), valid_intervals=[(0, 14.5), (45.5, 60)]
    )
    assert (score.fp, score.fn) == (0, 0)
    assert [s.stretch for s in result.spans if s.label == SIGNAL_LOST] == [(15.0, 45.0)]


def test_supplied_beats_are_preserved():
    supplied_beats = Beats([1.0, 2.0], Heart.FETAL)
    result = run_beats_chain(make_ecg(np.arange(0.3, 59.7, 0.43)), supplied_beats=[supplied_beats])
    assert result.beats[Heart.FETAL].times_s.tolist() == [1.0, 2.0]


@pytest.mark.parametrize("name", ["r01", "r04", "r07", "r08"])
def test_the_direct_leads_agree_with_their_reference(data, name):
    recording = read_recording(data / "adfecgdb" / f"{name}.edf")
    detected_beats = run_chain(load_chain("beats"), recording).beats[Heart.FETAL]
    assert score_beats(detected_beats, recording.beats[0]).f1 > 0.99
