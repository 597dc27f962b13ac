from dataclasses import replace

import numpy as np
import pytest

from fetalview.core import Beats, Channel, Heart, Role
from fetalview.methods.separation.ica import Ica
from fetalview.methods.separation.pica import Pica, compute_periodic_covariance
from fetalview.methods.signals import Signals

FS_HZ = 250
TIMES_S = np.arange(20 * FS_HZ) / FS_HZ
MATERNAL_S = np.cumsum(0.78 + 0.04 * np.sin(np.arange(25))) - 0.4
FETAL_S = np.cumsum(0.43 + 0.01 * np.sin(np.arange(46) / 3)) - 0.2


def make_pulse_train(beats_s, width_s):
    phase = (TIMES_S - beats_s[:, None]) / width_s
    return np.exp(-(phase**2)).sum(axis=0)


FETAL_ECG = make_pulse_train(FETAL_S, 0.008)
SOURCES = np.stack(
    [
        100 * make_pulse_train(MATERNAL_S, 0.02),
        20 * np.sin(2 * np.pi * 50 * TIMES_S),
        10 * FETAL_ECG,
        np.random.default_rng(0).normal(0, 3, len(TIMES_S)),
    ]
)
MIXING = np.array([[1, 0.5, 0.6, 1], [-0.6, 1, -1.2, 0.3], [0.3, -1, 0.5, 0.7], [1, 1, 0.2, -1]])


def make_signals(rows):
    leads = (
        Channel.from_samples(f"A{i}", FS_HZ, r, role=Role.ABDOMINAL) for i, r in enumerate(rows)
    )
    return Signals.of(leads).with_beats(Beats(MATERNAL_S, Heart.MATERNAL))


def extract_component(step, rows):
    (channel,) = step.apply(make_signals(rows)).with_role(Role.ABDOMINAL)
    return channel.read()


@pytest.mark.parametrize(
    "step", [Ica(contrast="kurtosis"), Ica(contrast="log-cosh"), Ica(contrast="gaussian"), Pica()]
)
def test_fetal_source_ranks_first_and_is_scaled_to_dominant_lead(step):
    component = extract_component(step, MIXING @ SOURCES)
    assert np.corrcoef(component, FETAL_ECG)[0, 1] < -0.98
    assert np.polyfit(FETAL_ECG, component, 1)[0] == pytest.approx(-12, rel=0.1)


def test_ica_recovers_all_sources_and_curve_selects_component():
    signals = make_signals(MIXING @ SOURCES)
    curves = Ica().explain(signals)[0].curves
    correlations = np.abs(np.corrcoef([curve.y for curve in curves], SOURCES)[:4, 4:])
    assert (correlations.max(axis=0) > 0.97).all()
    selecting_step = replace(Ica(), **dict([curves[2].sets]))
    assert np.array_equal(extract_component(selecting_step, MIXING @ SOURCES), curves[2].y)


def test_flat_missing_and_collinear_leads_are_tolerated():
    rows = MIXING @ SOURCES
    rows = np.vstack([rows, rows[0] - rows[1], 0 * rows[0], np.nan * rows[0]])
    rows[1, 1000:1010] = np.nan
    component = extract_component(Ica(), rows)
    finite_mask = np.isfinite(component)
    assert np.array_equal(finite_mask, np.isfinite(rows[1]))
    assert abs(np.corrcoef(component[finite_mask], FETAL_ECG[finite_mask])[0, 1]) > 0.98


def test_single_lead_passes_through_with_warning():
    assert "cannot be unmixed" in Ica().apply(make_signals(SOURCES[:1])).warnings[0]


def test_periodic_covariance_is_1_for_phase_locked_and_0_for_noise():
    beats = MATERNAL_S * FS_HZ
    phase = np.interp(np.arange(len(TIMES_S)), beats, 2 * np.pi * np.arange(len(beats)))
    rows = np.stack([np.sqrt(2) * np.sin(3 * phase), SOURCES[3] / 3])
    assert compute_periodic_covariance(rows, beats) == pytest.approx(np.diag([1, 0]), abs=0.04)
