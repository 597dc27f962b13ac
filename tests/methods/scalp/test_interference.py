"""Detection and removal of both hearts without an ECG lead, under mains, drift and DC offset."""

from functools import cache

import numpy as np
import pytest

from fetalview.analysis.eeg import build_derived_eeg
from fetalview.analysis.eeg_summary import measure_head_continuity
from fetalview.chains.chain_files import load_chain
from fetalview.chains.runner import run_chain
from fetalview.core import Heart, Recording
from fetalview.formats.reading import read_recording

# Each is a sum of cosines, as (amplitude_uv, frequency_hz).
INTERFERENCE = {
    "50 Hz": ((200, 50.02),),
    "60 Hz": ((1000, 60),),
    "50 Hz with harmonics": ((200, 50.05), (60, 100.1), (60, 150.15)),
    "60 Hz with harmonics": ((200, 59.95), (60, 179.85)),
    "drift": ((300, 0.2),),
    "DC offset": ((20_000, 0),),
    "combined": ((200, 50.02), (1000, 0.1), (5000, 0)),
}


@cache
def clean_with_interference(path, cosines):
    """Return the analysed fraction, the maternal beat count and the output minus `cosines`."""
    eeg = read_recording(path).channel("EEG Scalp")
    interference = sum(uv * np.cos(2 * np.pi * hz * eeg.times_s()) for uv, hz in cosines)
    recording = Recording((eeg.with_samples(eeg.read() + interference),))
    result = run_chain(load_chain("scalp-auto"), recording)
    derived_eeg = build_derived_eeg(recording, result, ())
    activity = measure_head_continuity(derived_eeg, derived_eeg.compute_activity()).activity
    return (
        np.isfinite(activity.voltage_uv).mean(),
        len(result.beats.get(Heart.MATERNAL, ())),
        result.channels[0].read() - interference,
    )


@pytest.mark.parametrize("name", INTERFERENCE)
def test_interference_is_retained_and_does_not_affect_the_analysis(data, name):
    path = data / "scalp" / "qrs120uV.edf"
    _, expected_count, expected_samples = clean_with_interference(path, ())
    analysed_fraction, beat_count, samples = clean_with_interference(path, INTERFERENCE[name])
    assert analysed_fraction > 0.98
    assert beat_count > 0.85 * expected_count > 0
    assert np.sqrt(np.mean((samples - expected_samples) ** 2)) < 0.15 * expected_samples.std()
