from functools import cache

import numpy as np
import pytest

from fetalview.chains.chain_files import load_chain
from fetalview.chains.runner import Runner, run_chain
from fetalview.core import Heart, Recording
from fetalview.core.exclusions import ARTEFACT
from fetalview.formats.reading import read_recording
from fetalview.measures.scoring import score_beats
from fetalview.simulate.scalp import simulate_scalp
from tests.methods.scalp.lead_damage import DAMAGE, compute_snr_db, damage_leads

EEG_LABEL = "EEG Scalp"


@cache
def simulate_cached():
    return simulate_scalp(duration_s=90, fs_hz=250, seed=11, mains_uv=0, fetal_uv=120)


def run_removal(recording):
    return Runner(recording).run(load_chain("scalp-auto"), last_index=3)


@cache
def measure_damaged(damage, label):
    """Return the output SNR in dB, and the F1 of the fetal beats."""
    simulation = simulate_cached()
    result = run_removal(damage_leads(simulation.recording, damage, [label]))
    return (
        compute_snr_db(result.channels[0], simulation.truth.channels[0]),
        score_beats(result.beats[Heart.FETAL], simulation.recording.beats[0]).f1,
    )


@pytest.mark.parametrize("label", ["FECG", "MECG"])
@pytest.mark.parametrize("name", DAMAGE)
def test_damaged_lead_is_as_good_as_no_lead(name, label):
    snr_db, f1 = measure_damaged(DAMAGE[name], label)
    assert snr_db > measure_damaged(None, label)[0] - 0.3
    assert f1 > 0.99


@pytest.mark.parametrize("beat_count", [1, 12])
def test_pause_in_lead_and_eeg_is_not_filled_with_beats(beat_count):
    simulation = simulate_cached()
    beats_s = simulation.recording.beats[0].times_s
    start_s, stop_s = beats_s[80] - 0.15, beats_s[80 + beat_count] - 0.15
    eeg, lead = map(simulation.recording.channel, (EEG_LABEL, "FECG"))
    is_paused = (eeg.times_s() > start_s) & (eeg.times_s() < stop_s)
    noise = np.random.default_rng(0).normal(np.median(lead.read()), 3, lead.n_samples)
    channels = (
        eeg.with_samples(np.where(is_paused, simulation.truth.channels[0].read(), eeg.read())),
        lead.with_samples(np.where(is_paused, noise, lead.read())),
    )
    beats = run_removal(Recording(channels)).beats[Heart.FETAL]
    assert len(beats) > 150
    assert not beats.between(start_s, stop_s)


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_eeg_with_wrong_unit_is_excluded_and_has_no_findings(scale):
    recording = damage_leads(simulate_cached().recording, lambda c: scale * c.read(), [EEG_LABEL])
    result = run_chain(load_chain("scalp-auto"), recording)
    assert any("check its unit" in warning for warning in result.warnings)
    assert [(span.label, span.stretch) for span in result.spans] == [(ARTEFACT, (0, 90))]


def test_drift_and_mains_do_not_question_the_unit():
    def add_interference(channel):
        phases = 2 * np.pi * channel.times_s()
        return channel.read() + 20_000 * np.sin(0.1 * phases) + 5000 * np.sin(50 * phases)

    recording = damage_leads(simulate_cached().recording, add_interference, [EEG_LABEL])
    warnings = run_chain(load_chain("scalp-auto"), recording).warnings
    assert not any("check its unit" in warning for warning in warnings)


def test_clipped_lead_is_as_good_as_no_lead_on_stored_mixtures(data):
    for path in sorted((data / "scalp").glob("*uV.edf")):
        truth = read_recording(path.with_suffix(".truth.edf")).channels[0]
        clipped_db, absent_db = (
            compute_snr_db(
                run_removal(damage_leads(read_recording(path), damage, ["FECG"])).channels[0], truth
            )
            for damage in (DAMAGE["10 % clipped"], None)
        )
        assert clipped_db > absent_db - 0.3, path.name
