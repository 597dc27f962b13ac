"""Tests of `auto` on real records with noise bursts that mask or nearly mask the fetal ECG."""

import numpy as np
import pytest

from fetalview.annotations.references import find_reference
from fetalview.chains.chain_files import load_chain
from fetalview.chains.runner import run_chain
from fetalview.core import Heart, Recording
from fetalview.core.intervals import flag_contained_times, subtract_intervals
from fetalview.formats.reading import read_recording
from fetalview.measures.scoring import score_beats
from fetalview.simulate import noise

MUSCLE_HZ, WHITE_HZ = (5, 80), (1, 500)


def score_with_noise(data, name, make_noise, valid_intervals):
    recording = read_recording(data / "cinc2013" / f"{name}.hea")
    leads = tuple(lead.with_samples(lead.read() + make_noise(lead)) for lead in recording.channels)
    chain = load_chain("auto")
    result = run_chain(chain.remove(chain.index("fetal-ecg")), Recording(leads))
    return score_beats(result.beats[Heart.FETAL], find_reference(recording).beats, valid_intervals)


def build_burst_generator(amplitude_uv, band_hz, intervals):
    rng = np.random.default_rng(0)

    def make_noise(lead):
        samples = noise.generate_coloured_noise(
            rng, lead.n_samples, lead.fs_hz, noise.build_bandpass_gain(*band_hz)
        )
        return amplitude_uv * samples * flag_contained_times(intervals, lead.times_s())

    return make_noise


@pytest.mark.parametrize("name", ["a05", "a20", "a25", "a42"])
@pytest.mark.parametrize(
    ("amplitude_uv", "band_hz", "burst"), [(200, WHITE_HZ, (0, 10)), (150, WHITE_HZ, (20, 32))]
)
def test_masking_noise_burst_yields_no_false_positives(data, name, amplitude_uv, band_hz, burst):
    assert (
        score_with_noise(
            data, name, build_burst_generator(amplitude_uv, band_hz, [burst]), [(2, 58)]
        ).fp
        == 0
    )


@pytest.mark.parametrize(
    ("name", "amplitude_uv", "intervals"),
    [
        ("a32", 300, [(0, 40)]),
        ("a50", 300, [(0, 40)]),
        ("a62", 30, [(12, 27)]),
        ("a66", 60, [(8, 20), (30, 42)]),
        ("a40", 100, [(0, 10), (16, 28), (34, 50)]),
    ],
)
def test_beats_outside_noise_bursts_are_detected(data, name, amplitude_uv, intervals):
    clean_intervals = subtract_intervals(
        [(2, 58)], [(start - 0.5, stop + 0.5) for start, stop in intervals]
    )
    score = score_with_noise(
        data, name, build_burst_generator(amplitude_uv, MUSCLE_HZ, intervals), clean_intervals
    )
    assert (score.fp, score.fn) == (0, 0)


@pytest.mark.parametrize(
    ("amplitude_uv", "line_hz"), [(5, 60), (20, 60), (100, 60.03), (300, 59.9)]
)
def test_lowest_snr_record_retains_f1_with_mains_interference(data, amplitude_uv, line_hz):
    def make_mains(lead):
        return amplitude_uv * np.sin(2 * np.pi * line_hz * lead.times_s())

    assert score_with_noise(data, "a18", make_mains, [(2, 58)]).f1 > 0.98
