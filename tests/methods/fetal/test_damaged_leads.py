"""Tests of `auto` on real records that are clipped, zero-filled or noisy."""

import numpy as np
import pytest
from scipy.signal import resample_poly

from fetalview.annotations.references import find_reference
from fetalview.chains.chain_files import load_chain
from fetalview.chains.runner import run_chain
from fetalview.core import Heart, Recording
from fetalview.formats.reading import read_recording
from fetalview.measures.heart.rate import compute_rr_intervals
from fetalview.measures.scoring import score_beats


def run_detection(leads):
    chain = load_chain("auto")
    return run_chain(chain.remove(chain.index("fetal-ecg")), Recording(tuple(leads)))


def score_damaged(data, name, damage):
    recording = read_recording(data / "cinc2013" / f"{name}.hea")
    result = run_detection(c.with_samples(damage(c.read())) for c in recording.channels)
    return score_beats(result.beats[Heart.FETAL], find_reference(recording).beats, [(2, 58)])


@pytest.mark.parametrize("name", ["a02", "a18"])
def test_clipped_maternal_qrs_is_not_reported_as_fetal(data, name):
    score = score_damaged(data, name, lambda x: x.clip(*np.nanpercentile(x, (5, 95))))
    assert score.fp <= 3
    # Beats under a clipped maternal QRS are missed; the maternal series would score under 0.3.
    assert score.f1 > 0.85


def test_zero_filled_dropouts_lose_few_beats(data):
    rng = np.random.default_rng(0)

    def fill_with_zeros(samples):
        return np.where(np.repeat(rng.random(len(samples) // 20) < 0.02, 20), 0, samples + 1000)

    assert score_damaged(data, "a02", fill_with_zeros).f1 > 0.97


@pytest.mark.parametrize(
    ("name", "starts_s"),
    [("a34", (0, 240, 480, 720)), ("a50", (0, 240, 480, 720)), ("a34", (58, 574, 638, 661))],
)
def test_rhythmic_electrode_motion_is_taken_for_neither_heart(data, name, starts_s):
    motion = read_recording(data / "noise" / "nstdb.edf").channel("EM1")
    segments = (motion.between(start_s, start_s + 60).read() for start_s in starts_s)

    def add_motion(samples):
        segment = resample_poly(next(segments), 25, 9, padtype="line")
        return samples + 40 * (segment - segment.mean()) / segment.std()

    assert score_damaged(data, name, add_motion).f1 > 0.95


@pytest.mark.parametrize(
    ("name", "stop_s"), [("silesia/r11.edf", 300), ("hard/tokarev_12.edf", 60)]
)
def test_muscle_spikes_are_not_reported_as_tachycardia(data, name, stop_s):
    result = run_detection(c.between(0, stop_s) for c in read_recording(data / name).channels)
    bpm = 60 / compute_rr_intervals(result.beats[Heart.FETAL], result.signal_loss).valid_s
    assert len(bpm) > 2 * stop_s
    assert bpm.max() < 200
