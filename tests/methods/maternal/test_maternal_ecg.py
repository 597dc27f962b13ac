import numpy as np
import pytest

from fetalview.core import Heart, Role
from fetalview.measures.scoring import score_beats
from fetalview.methods.maternal.cancel import CancelTemplate
from fetalview.methods.maternal.template import FIT_METHODS, BeatModel
from fetalview.methods.shared.tracking.maternal_detection import find_maternal_beats
from fetalview.methods.signals import Signals
from fetalview.simulate.abdominal import build_abdominal_simulation
from fetalview.simulate.settings import AbdominalSettings


def run_simulation(**settings):
    return build_abdominal_simulation(AbdominalSettings(duration_s=30, seed=2, **settings))


def get_maternal_beats(recording):
    return next(beats for beats in recording.beats if beats.heart is Heart.MATERNAL)


def count_errors(leads, recording):
    score = score_beats(find_maternal_beats(leads), get_maternal_beats(recording), [(1, 29)])
    return score.fp + score.fn


@pytest.mark.parametrize("bpm", [45, 80, 160])
def test_maternal_beats_are_detected_in_raw_abdominal_leads(bpm):
    recording = run_simulation(maternal_bpm=bpm, chest_leads=0).recording
    assert count_errors(recording.channels, recording) == 0


def test_detached_chest_lead_causes_no_missed_beats():
    recording = run_simulation().recording
    (chest,) = recording.with_role(Role.THORACIC)
    detached_lead = chest.with_samples(np.where(chest.times_s() < 15, chest.read(), np.nan))
    assert count_errors([detached_lead, *recording.with_role(Role.ABDOMINAL)], recording) == 0


def test_fetal_only_ecg_yields_no_maternal_beats():
    assert len(find_maternal_beats(run_simulation().truth.channels)) == 0


@pytest.mark.parametrize("fit", FIT_METHODS)
def test_every_fit_cancels_maternal_ecg(fit):
    recording = run_simulation(fetuses=0, noise_uv=0.1, wander_uv=0, mains_uv=0).recording
    signals = Signals.of(recording.channels, [get_maternal_beats(recording)])
    input_rows, output_rows = (
        np.array([lead.between(1, 29).read() for lead in s.with_role(Role.ABDOMINAL)])
        for s in (signals, CancelTemplate(fit=fit).apply(signals))
    )
    assert output_rows.std() < (0.2 if fit == "plain" else 0.12) * input_rows.std()


@pytest.mark.parametrize("fit", FIT_METHODS)
def test_estimate_is_finite_with_instrument_overload_code(fit):
    positions = np.arange(400, 19_800, 750.3)
    lead = np.exp(-0.5 * ((np.arange(20_000)[:, np.newaxis] - positions) / 10) ** 2).sum(axis=1)
    lead[7900:7910] = 9.9e37
    model = BeatModel(fit, 3, 100, 0.25, 0.6, 0.07)
    assert np.isfinite(model.estimate_ecg(np.array([lead, -lead]), 1000, positions)).all()
