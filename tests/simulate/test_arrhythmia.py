import numpy as np
import pytest

from fetalview.core import Heart
from fetalview.simulate.abdominal import build_abdominal_simulation
from fetalview.simulate.settings import AbdominalSettings


def run_simulation(**settings):
    simulation = build_abdominal_simulation(
        AbdominalSettings(variability_bpm=0, fetal_bpm=120, **settings)
    )
    beats = next(beats for beats in simulation.recording.beats if beats.heart is Heart.FETAL)
    return simulation, beats.times_s


@pytest.mark.parametrize(
    ("settings", "intervals_s"),
    [
        ({"ectopic_every": 2}, [0.325, 0.675]),
        ({"ectopic_every": 3}, [0.325, 0.5, 0.675]),
        ({"run_bpm": 300}, [0.2, 0.5]),
        ({"flutter_bpm": 480}, [0.25, 0.375, 0.5]),
        ({"escape_bpm": 50}, [1.2]),
    ],
)
def test_each_rhythm_has_expected_rr_intervals(settings, intervals_s):
    actual_intervals_s = np.diff(run_simulation(**settings)[1])
    match_mask = np.abs(actual_intervals_s[:, np.newaxis] - intervals_s) < 0.015
    assert match_mask.any(axis=0).all()
    # The pause that ends a run is the exception.
    assert np.sum(~match_mask.any(axis=1)) <= (4 if "run_bpm" in settings else 0)


def test_ectopic_amplitude_matches_setting():
    simulation, times_s = run_simulation(ectopic_every=2, ectopic_size=0.4)
    lead = simulation.truth.channels[0]
    amplitudes = np.array([np.ptp(lead.between(t - 0.03, t + 0.03).read()) for t in times_s[1:]])
    premature_mask = np.diff(times_s) < 0.5
    assert np.median(amplitudes[premature_mask]) / np.median(
        amplitudes[~premature_mask]
    ) == pytest.approx(0.4, abs=0.02)
