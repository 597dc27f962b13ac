"""The EEG background of a recording without an ECG lead, under interference."""

from functools import cache

import numpy as np
import pytest

from fetalview.analysis.eeg import build_derived_eeg
from fetalview.analysis.eeg_summary import measure_head_continuity
from fetalview.chains.chain_files import load_chain
from fetalview.chains.runner import run_chain
from fetalview.core import Recording
from fetalview.measures.eeg.bursts import FilteredEeg
from fetalview.simulate.scalp import simulate_scalp

DURATION_S = 120


@cache
def measure_voltage_uv(amplitude_uv, frequency_hz):
    """Return the background voltage with an added cosine; NaN where it is not analysed."""
    simulation = simulate_scalp(duration_s=DURATION_S, fs_hz=250, seed=11, mains_uv=0)
    eeg = simulation.recording.channel("EEG Scalp")
    interference = amplitude_uv * np.cos(2 * np.pi * frequency_hz * eeg.times_s())
    recording = Recording((eeg.with_samples(eeg.read() + interference),))
    derived_eeg = build_derived_eeg(recording, run_chain(load_chain("scalp-auto"), recording), ())
    return measure_head_continuity(derived_eeg, derived_eeg.compute_activity()).activity.voltage_uv


@pytest.mark.parametrize("fs_hz", [200, 256, 500])
@pytest.mark.parametrize(("frequency_hz", "gain"), [(10, 1), (49.9, 0), (50.1, 0), (60, 0)])
def test_filtered_eeg_retains_alpha_and_no_mains(fs_hz, frequency_hz, gain):
    samples = 500 * np.sin(2 * np.pi * frequency_hz * np.arange(40 * fs_hz) / fs_hz + np.pi / 2)
    filtered = FilteredEeg.from_samples(samples, fs_hz).get_samples(15, 25)
    assert np.sqrt(2) * filtered.std() == pytest.approx(500 * gain, rel=0.002, abs=0.3)


@pytest.mark.parametrize(
    ("amplitude_uv", "frequency_hz"),
    [(200, 50.02), (200, 60), (1000, 0.05), (300, 0.2), (20_000, 0)],
)
def test_mains_drift_and_offset_leave_the_background_analysed(amplitude_uv, frequency_hz):
    voltage_uv = measure_voltage_uv(amplitude_uv, frequency_hz)
    assert np.isfinite(voltage_uv).mean() > 0.95
    assert np.nanmedian(voltage_uv / measure_voltage_uv(0, 0)) == pytest.approx(1, abs=0.1)
