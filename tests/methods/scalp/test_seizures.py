from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from fetalview.chains.chain_files import load_chain
from fetalview.chains.runner import Runner
from fetalview.core import Beats, Heart, Recording, Role, Span
from fetalview.core.decisions import DECISION_IGNORED_WARNING, HEART_OR_BRAIN, IS_BRAIN, IS_HEART
from fetalview.core.intervals import intersect_intervals, sum_durations_s
from fetalview.formats.reading import read_recording
from fetalview.measures.eeg.locked_average import compute_locked_average
from fetalview.measures.eeg.residue import RESIDUAL_ECG
from fetalview.measures.scoring import score_beats
from fetalview.simulate.discharge import SpikeWave
from fetalview.simulate.scalp import simulate_scalp
from tests.methods.scalp.discharge_cases import generate_synthetic_cases

EEG_LABEL = "EEG Scalp"
BOTH_LEADS, FETAL_LEAD, NO_LEAD = (EEG_LABEL, "FECG", "MECG"), (EEG_LABEL, "FECG"), (EEG_LABEL,)
DURATION_S = 120


@cache
def simulate_cached(**settings):
    return simulate_scalp(
        **{"duration_s": DURATION_S, "fs_hz": 250, "seed": 31, "mains_uv": 0, **settings}
    )


def add_discharge(recording, discharge):
    eeg = recording.channel(EEG_LABEL)
    discharge_signal = discharge.render(np.random.default_rng(5), eeg.times_s())
    mixed_channel = eeg.with_samples(eeg.read() + discharge_signal)
    return replace(recording, channels=(mixed_channel, *recording.channels[1:])), discharge_signal


def run_removal(recording, chain="scalp-auto", supplied_beats=(), decisions=(), **overrides):
    """Run `chain` without its last step, the EEG patterns, which is slow and tested elsewhere."""
    chain = replace(load_chain(chain), **overrides)
    return Runner(recording, supplied_beats, decisions=decisions).run(
        chain, last_index=len(chain.links) - 2
    )


def compute_retained_fraction(output, discharge_signal):
    discharge_signal = discharge_signal - discharge_signal.mean()
    return output @ discharge_signal / (discharge_signal @ discharge_signal)


def get_spans(result, label):
    return [span for span in result.spans if span.label == label]


def make_regular_discharge(*arguments, **overrides):
    return SpikeWave(*arguments, **{"slowing": 0, "jitter": 0.005, **overrides})


DISCHARGES = {
    "sharp, at the fetal rate": SpikeWave(30, 60, 140 / 60, 12),
    "sharp, at the maternal rate throughout": make_regular_discharge(
        0, DURATION_S, 80 / 60, 24, wave=0
    ),
    "at the fetal rate throughout": make_regular_discharge(0, DURATION_S, 140 / 60, 28, 120),
    "blunt, at the fetal rate": make_regular_discharge(10, 100, 140 / 60, 160, 70, wave=0.8),
    "blunt, at the maternal rate throughout": make_regular_discharge(
        0, DURATION_S, 80 / 60, 110, 250, wave=0
    ),
    "two phases, throughout": SpikeWave(0, DURATION_S, 1.6, 20, 60, wave=0.2, undershoot=0.6),
    "slow and large": SpikeWave(20, 80, 0.5, 70, -400),
    "fast and brief": SpikeWave(50, 10, 6, 10),
}


@pytest.mark.parametrize("leads", [BOTH_LEADS, FETAL_LEAD, NO_LEAD], ids=["both", "fetal", "none"])
@pytest.mark.parametrize("name", DISCHARGES)
def test_discharge_is_preserved_and_concurrent_ecg_is_removed(name, leads):
    simulation, discharge = simulate_cached(), DISCHARGES[name]
    recording, discharge_signal = add_discharge(simulation.recording.select(leads), discharge)
    result = run_removal(recording)
    eeg = simulation.truth.channels[0]
    output = result.channels[0].read()
    assert compute_retained_fraction(output - eeg.read(), discharge_signal) > 0.9
    discharge_interval = (discharge.onset_s, discharge.onset_s + discharge.duration_s)
    discharge_slice = slice(*map(eeg.index_at, discharge_interval))
    ecg = (simulation.recording.channel(EEG_LABEL).read() - eeg.read())[discharge_slice]
    assert np.var((output - eeg.read() - discharge_signal)[discharge_slice]) < np.var(ecg) / 10
    assert score_beats(result.beats[Heart.FETAL], simulation.recording.beats[0]).f1 > 0.98
    assert (
        sum_durations_s(
            intersect_intervals(
                [s.stretch for s in get_spans(result, RESIDUAL_ECG)], [discharge_interval]
            )
        )
        < 2
    )
    assert not any("not EEG" in warning for warning in result.warnings)


@pytest.mark.parametrize("name", DISCHARGES)
def test_discharge_without_ecg_is_unchanged(name):
    recording, _ = add_discharge(simulate_cached().truth, DISCHARGES[name])
    result = run_removal(recording)
    np.testing.assert_allclose(
        result.channels[0].read(), recording.channel(EEG_LABEL).read(), atol=1e-3
    )
    assert not any(result.beats.values())
    assert not result.removals
    assert not get_spans(result, RESIDUAL_ECG)


@pytest.mark.parametrize("rate_hz", [2.0, 3.0, 4.0])
def test_first_phase_of_sharp_wave_is_not_detected_as_p_wave(rate_hz):
    recording, _ = add_discharge(
        simulate_cached().truth, make_regular_discharge(0.04, DURATION_S, rate_hz, 34, wave=-0.3)
    )
    recording, _ = add_discharge(
        recording, make_regular_discharge(0, DURATION_S, rate_hz, 44, 25, wave=0)
    )
    assert not run_removal(recording).removals


def test_discharge_with_qrs_morphology_is_preserved():
    simulation = simulate_cached(maternal_uv=0)
    discharge = make_regular_discharge(40, 30, 1.63, 12, 210, undershoot=0.4)
    recording, discharge_signal = add_discharge(simulation.recording.select(NO_LEAD), discharge)
    output = run_removal(recording).channels[0].read()
    assert (
        compute_retained_fraction(output - simulation.truth.channels[0].read(), discharge_signal)
        > 0.9
    )


def test_premature_beats_are_found_without_a_lead():
    recording = simulate_cached(premature_share=0.12, ecg_leads=False).recording
    assert score_beats(run_removal(recording).beats[Heart.FETAL], recording.beats[0]).f1 > 0.98


def test_discharge_harmonic_at_50_hz_is_not_attributed_to_mains():
    clean_channel = simulate_cached().truth.channels[0]
    recording = Recording((clean_channel.with_samples(0.1 * clean_channel.read()),))
    recording, _ = add_discharge(
        recording, make_regular_discharge(0, DURATION_S, 5, 10, jitter=0, wave=0)
    )
    result = run_removal(recording)
    # A mains notch rings before each spike; the ringing must not be detected as a P wave.
    assert not result.removals
    lines = [warning for warning in result.warnings if "narrow spectral line" in warning]
    assert lines
    assert all("discharge" in line and "not EEG" not in line for line in lines)


def test_transient_or_growing_ecg_is_not_classified_as_cardiac():
    simulation = simulate_cached(maternal_uv=0)
    eeg = simulation.truth.channels[0]
    ecg, times_s = simulation.recording.channel(EEG_LABEL).read() - eeg.read(), eeg.times_s()
    for envelope, reason in (
        ((times_s > 30) & (times_s < 100), "intermittent"),
        (0.15 + times_s / DURATION_S, "morphology or field evolves"),
    ):
        result = run_removal(Recording((eeg.with_samples(eeg.read() + envelope * ecg),)))
        assert not result.removals
        assert reason in get_spans(result, HEART_OR_BRAIN)[0].note


def test_spike_train_with_varying_field_is_not_classified_as_cardiac():
    simulation = simulate_cached(maternal_uv=0, eeg_channels=3)
    first_channel, *other_channels = simulation.recording.with_role(Role.EEG)
    varying_channels = [
        c.with_samples(np.where(c.times_s() < 75, 0.3 * c.read(), -c.read()))
        for c in other_channels
    ]
    assert run_removal(Recording((first_channel, *other_channels))).removals
    assert not run_removal(Recording((first_channel, *varying_channels))).removals


@pytest.mark.parametrize("leads", [FETAL_LEAD, NO_LEAD], ids=["fetal", "none"])
@pytest.mark.parametrize("block_s", [600, 40])
def test_rater_decision_applies_only_to_its_spike_train(leads, block_s):
    simulation = simulate_cached(maternal_uv=0)
    recording, discharge_signal = add_discharge(
        simulation.recording.select(leads), make_regular_discharge(0, DURATION_S, 1.5, 24, wave=0.1)
    )
    (undecided_span,) = get_spans(run_removal(recording, block_s=block_s), HEART_OR_BRAIN)
    assert undecided_span.note.startswith("90 a minute")
    assert undecided_span.duration_s > DURATION_S - 2
    for decision, retained_fraction in ((IS_HEART, 0), (IS_BRAIN, 1)):
        result = run_removal(
            recording, decisions=[replace(undecided_span, label=decision)], block_s=block_s
        )
        residual = result.channels[0].read() - simulation.truth.channels[0].read()
        assert compute_retained_fraction(residual, discharge_signal) == pytest.approx(
            retained_fraction, abs=0.1
        )
        assert np.std(residual - retained_fraction * discharge_signal) < 6
        assert not get_spans(result, HEART_OR_BRAIN)
        rater_decided_hearts = [r.heart for r in result.removals if "rater" in r.evidence]
        assert rater_decided_hearts == [Heart.MATERNAL] * (decision == IS_HEART)
        assert DECISION_IGNORED_WARNING not in result.warnings


def test_brain_span_prevents_removal_of_ecg_detected_only_in_eeg():
    recording = simulate_cached().recording.select(NO_LEAD)
    output = run_removal(recording, decisions=[Span(40, 30, IS_BRAIN)]).channels[0]
    removed_signal = recording.channel(EEG_LABEL).read() - output.read()
    assert np.ptp(removed_signal[output.index_at(42) : output.index_at(68)]) < 5
    assert np.ptp(removed_signal[: output.index_at(38)]) > 250


def test_removals_record_channel_heart_and_evidence():
    simulation = simulate_cached(eeg_channels=2)
    channels = (simulation.recording.channel("EEG 1"), simulation.truth.channel("EEG 2"))
    result = run_removal(Recording((*channels, simulation.recording.channel("FECG"))), block_s=60)
    fetal_removal, maternal_removal = result.removals
    assert (fetal_removal.channel, fetal_removal.heart, maternal_removal.channel) == (
        "EEG 1",
        Heart.FETAL,
        "EEG 1",
    )
    assert "lead FECG" in fetal_removal.evidence
    assert "EEG alone" in maternal_removal.evidence
    assert fetal_removal.n_beats == pytest.approx(len(simulation.recording.beats[0]), abs=1)
    assert (fetal_removal.qrs_size, maternal_removal.qrs_size) == pytest.approx((300, 20), rel=0.2)


@pytest.mark.parametrize("chain", ["eas", "wavelet-reject", "scalp-ica", "scalp-auto"])
def test_removal_warns_if_supplied_beats_may_be_discharge(chain):
    discharge = SpikeWave(30, 60, 2, 24)
    seizure_recording, _ = add_discharge(simulate_cached().truth, discharge)
    spike_beats = Beats(discharge.generate_spike_times_s(np.random.default_rng(5)), Heart.FETAL)
    ecg_recording = simulate_cached().recording.select(NO_LEAD)
    for recording, beats, expects_warning in (
        (seizure_recording, spike_beats, True),
        (ecg_recording, ecg_recording.beats[0], False),
    ):
        warnings = run_removal(recording, chain, [beats]).warnings
        assert any("may be a rhythmic discharge" in text for text in warnings) == expects_warning


def test_ica_on_one_channel_warns_that_it_can_erase_a_discharge():
    assert any(
        "can erase" in text
        for text in run_removal(simulate_cached().recording, "scalp-ica").warnings
    )


def test_deceleration_causes_no_residual_offset_before_r():
    simulation = simulate_cached(duration_s=200, deceleration_bpm=60, maternal_uv=0, seed=4)
    output = run_removal(simulation.recording).channels[0]
    error = output.with_samples(output.read() - simulation.truth.channels[0].read())
    beats_s = simulation.recording.beats[0].times_s
    slowest_s = beats_s[1:][np.diff(beats_s) > 0.65]
    average = compute_locked_average(error, slowest_s, 0.33, 0.1)
    early_mask, late_mask = (np.abs(average.lags_s - lag_s) < 0.03 for lag_s in (-0.26, -0.03))
    assert abs(average.mean[early_mask].mean() - average.mean[late_mask].mean()) < 2


def test_90_percent_of_every_stored_discharge_is_preserved(data):
    simulated_paths = sorted((data / "seizures").glob("*.added.edf"))
    real_paths = sorted((data / "seizures" / "real").glob("*.edf"))
    assert simulated_paths
    assert real_paths
    for path in (*simulated_paths, *real_paths):
        discharge_channels = read_recording(path).channels
        recording = read_recording(path.with_name(path.name.replace(".added", "")))
        leads = [lead.label for lead in recording.with_role(Role.FETAL_ECG, Role.THORACIC)]
        result = run_removal(
            recording.select([*(channel.label for channel in discharge_channels), *leads])
        )
        outputs = {channel.label: channel.read() for channel in result.channels}
        assert (
            min(compute_retained_fraction(outputs[c.label], c.read()) for c in discharge_channels)
            > 0.9
        ), path.name
        assert not any("not EEG" in text and "mains" not in text for text in result.warnings)
        if path in simulated_paths:
            flagged_intervals = [span.stretch for span in get_spans(result, RESIDUAL_ECG)]
            assert not intersect_intervals(flagged_intervals, [(42, 98)]), path.name


def test_repeated_real_seizure_is_not_removed_as_a_heart(data):
    (case,) = generate_synthetic_cases(data, [1126])
    outputs = {channel.label: channel.read() for channel in run_removal(case.recording).channels}
    assert case.compute_fraction_of_ideal(outputs) > 0.9
