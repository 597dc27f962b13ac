"""Tests of the `auto` and `auto-twins` chains against simulated truth and reference beats."""

from dataclasses import replace

import numpy as np
import pytest

from fetalview.annotations.references import find_reference
from fetalview.chains.chain_files import load_chain
from fetalview.chains.runner import Runner, run_chain
from fetalview.core import NO_FETAL_SIGNAL, UNCALIBRATED, Beats, Channel, Heart, Recording, Role
from fetalview.core.intervals import flag_contained_times
from fetalview.dsp.filtering import apply_band_pass
from fetalview.formats.reading import read_recording
from fetalview.measures.scoring import score_beats
from fetalview.methods.fetal.beats import iter_coincidence_warnings
from fetalview.simulate.abdominal import build_abdominal_simulation, simulate_abdominal
from fetalview.simulate.settings import AbdominalSettings


def run_named_chain(recording, chain="auto", **options):
    return run_chain(load_chain(chain), recording, **options)


def simulate_recording(**settings):
    return simulate_abdominal(**{"duration_s": 40, "seed": 1, "chest_leads": 0} | settings)


def get_true_beats(recording, heart=Heart.FETAL):
    return next(beats for beats in recording.beats if beats.heart is heart)


def count_errors(detected, expected, valid_intervals=((1, 39),)):
    score = score_beats(detected, expected, valid_intervals)
    assert score.tp + score.fn > 10
    return score.fp + score.fn


def transform_leads(recording, transform):
    leads = tuple(c.with_samples(transform(c.read(), c.times_s())) for c in recording.channels)
    return replace(recording, channels=leads)


def make_abdominal_recording(rows, fs_hz=500):
    leads = (Channel.from_samples(f"ch{n}", fs_hz, row) for n, row in enumerate(rows))
    return Recording(tuple(replace(lead, role=Role.ABDOMINAL) for lead in leads))


@pytest.mark.parametrize("bpm", [50, 140, 210, 260])
def test_clean_beat_count_is_within_one_of_truth(bpm):
    recording = simulate_recording(fetal_bpm=bpm)
    detected = run_named_chain(recording).beats[Heart.FETAL]
    assert abs(len(detected) - len(get_true_beats(recording))) <= 1
    assert count_errors(detected, get_true_beats(recording)) == 0


@pytest.mark.parametrize("bpm", [50, 140, 210, 260])
def test_noiseless_fetal_only_beat_count_is_within_one_of_truth(bpm):
    beats_s = np.arange(0.5, 29.8, 60 / bpm)
    offsets = (np.arange(15_000)[:, np.newaxis] / 500 - beats_s) / 0.008
    lead = np.sum(25 * (1 - offsets**2) * np.exp(-(offsets**2) / 2), axis=1)
    result = run_named_chain(make_abdominal_recording([lead, -0.5 * lead]))
    assert abs(len(result.beats[Heart.FETAL]) - len(beats_s)) <= 1
    assert len(result.beats[Heart.MATERNAL]) == 0


@pytest.mark.parametrize("fill_value", [0.0, np.nan])
def test_30_s_signal_loss_is_marked_and_other_beats_are_detected(fill_value):
    recording = simulate_recording(duration_s=80)
    result = run_named_chain(
        transform_leads(recording, lambda x, t: np.where((t >= 25) & (t < 55), fill_value, x))
    )
    detected = result.beats[Heart.FETAL]
    assert count_errors(detected, get_true_beats(recording), [(1, 23), (57, 79)]) == 0
    assert len(detected.between(25, 55)) == 0
    assert flag_contained_times(result.signal_loss, np.arange(25.5, 55)).all()


def test_fetal_only_signal_loss_is_marked_and_has_no_beats():
    simulation = build_abdominal_simulation(AbdominalSettings(duration_s=60, seed=3, chest_leads=0))
    leads = tuple(
        lead.with_samples(lead.read() - fetal_lead.read() * (np.abs(lead.times_s() - 30) < 10))
        for lead, fetal_lead in zip(
            simulation.recording.channels, simulation.truth.channels, strict=True
        )
    )
    result = run_named_chain(Recording(leads))
    assert len(result.beats[Heart.FETAL].between(20.1, 39.9)) == 0
    assert [span.label for span in result.spans] == [NO_FETAL_SIGNAL]
    assert result.signal_loss[0] == pytest.approx((20, 40), abs=0.6)


def test_tracking_recovers_after_abrupt_fetal_rotation():
    simulation = build_abdominal_simulation(AbdominalSettings(duration_s=60, seed=3, chest_leads=0))
    fetal_rows = np.array([lead.read() for lead in simulation.truth.channels])
    rotated_rows = np.where(
        simulation.truth.channels[0].times_s() < 35, fetal_rows, -fetal_rows[::-1]
    )
    rows = (
        np.array([lead.read() for lead in simulation.recording.channels])
        - fetal_rows
        + rotated_rows
    )
    detected = run_named_chain(make_abdominal_recording(rows)).beats[Heart.FETAL]
    assert count_errors(detected, get_true_beats(simulation.recording), [(1, 33), (37, 59)]) == 0


@pytest.mark.parametrize("arrhythmia", ["premature_share", "dropped_share"])
def test_arrhythmia_is_not_regularised(arrhythmia):
    recording = simulate_recording(**{arrhythmia: 0.15})
    score = score_beats(
        run_named_chain(recording).beats[Heart.FETAL], get_true_beats(recording), [(1, 39)]
    )
    assert score.fp == 0
    assert score.fn <= 1


@pytest.mark.parametrize(
    "build_recording",
    [
        lambda: simulate_recording(fetuses=0),
        lambda: simulate_recording(fetuses=0, maternal_bpm=140, noise_uv=0),
        lambda: make_abdominal_recording(np.random.default_rng(0).normal(0, 10, (4, 20_000))),
        lambda: make_abdominal_recording(np.random.default_rng(1).normal(0, 1, (1, 20_000)) ** 5),
        lambda: make_abdominal_recording(np.full((2, 20_000), 3.0)),
        lambda: make_abdominal_recording(np.ones((1, 3))),
    ],
    ids=["mother", "fast mother", "noise", "impulses", "flat", "three samples"],
)
def test_absent_fetal_ecg_yields_no_beats_and_a_warning(build_recording):
    result = run_named_chain(build_recording())
    assert len(result.beats[Heart.FETAL]) == 0
    (warning,) = result.warnings
    assert warning.startswith("no fetal signal found")
    assert result.signal_loss[0] == pytest.approx(result.interval, abs=0.01)
    assert set(result.figures.values()) == {0.0}


def test_mixed_rate_uncalibrated_leads_and_low_quality_of_bad_leads():
    recording = simulate_recording(fs_hz=1000)
    a, b, c, d = recording.channels
    downsampled_lead = b.with_samples(
        apply_band_pass(b.read(), 1000, None, 100, 6)[::4], fs_hz=250.0
    )
    noise = c.with_samples(np.random.default_rng(0).normal(0, 100, c.n_samples))
    leads = (d.with_samples(0 * d.read()), noise, downsampled_lead, a.with_samples(-a.read()))
    result = run_named_chain(Recording(tuple(replace(lead, unit=UNCALIBRATED) for lead in leads)))
    assert count_errors(result.beats[Heart.FETAL], get_true_beats(recording)) == 0
    flat_quality, noisy_quality, *valid_qualities = (
        result.figures[f"quality {lead.label}"] for lead in leads
    )
    assert flat_quality == 0
    assert noisy_quality < 0.05 < 0.5 < max(valid_qualities)


def test_the_direct_lead_is_never_an_input():
    recording = simulate_recording(direct_lead=True, duration_s=20)
    abdominal_recording = Recording(recording.with_role(Role.ABDOMINAL))
    np.testing.assert_array_equal(
        *(run_named_chain(r).beats[Heart.FETAL].times_s for r in (recording, abdominal_recording))
    )


def test_supplied_beats_are_preserved_and_used_for_trace():
    recording = simulate_recording(duration_s=20)
    result = run_named_chain(recording, supplied_beats=recording.beats)
    for beats in recording.beats:
        np.testing.assert_array_equal(result.beats[beats.heart].times_s, beats.times_s)
    assert "Fetal ECG" in [channel.label for channel in result.channels]


def test_no_beat_is_missed_or_duplicated_at_block_boundaries():
    recording = simulate_recording(duration_s=60)
    detected = run_chain(replace(load_chain("auto"), block_s=10), recording).beats[Heart.FETAL]
    assert count_errors(detected, get_true_beats(recording), [(1, 59)]) == 0


def test_wide_band_lead_preserves_fetal_morphology():
    simulation = build_abdominal_simulation(AbdominalSettings(duration_s=60, seed=1))
    outputs = {channel.label: channel for channel in run_named_chain(simulation.recording).channels}
    clean_lead = max(simulation.truth.channels, key=lambda lead: lead.read().std())
    windows = np.rint(500 * get_true_beats(simulation.recording).times_s[2:-2, None]).astype(int)
    detected, expected = (
        lead.read()[windows + np.arange(-70, 130)].mean(axis=0)
        for lead in (outputs[f"Fetal {clean_lead.label}"], clean_lead)
    )
    assert np.std(detected - expected) < 0.15 * np.std(expected)


def test_both_twins_are_detected_and_singleton_has_no_twin_beats():
    recording = simulate_recording(fetuses=2)
    detected = run_named_chain(recording, "auto-twins").beats
    twins = (Heart.FETAL, Heart.FETAL2)
    error_counts = np.array(
        [[count_errors(detected[a], get_true_beats(recording, b)) for a in twins] for b in twins]
    )
    assert min(np.trace(error_counts), np.trace(error_counts[::-1])) <= 1
    assert len(run_named_chain(simulate_recording(), "auto-twins").beats[Heart.FETAL2]) == 0


def test_twins_that_share_the_clearest_lead_are_not_mixed():
    recording = simulate_recording(fetuses=2, seed=2, duration_s=240)
    detected = run_named_chain(recording, "auto-twins").beats[Heart.FETAL]
    twins = (get_true_beats(recording, heart) for heart in (Heart.FETAL, Heart.FETAL2))
    assert min(count_errors(detected, twin, [(2, 238)]) for twin in twins) <= 2


@pytest.mark.parametrize("chain_name", ["auto", "auto-twins"])
def test_twin_labels_are_stable_when_relative_snr_reverses(chain_name):
    simulations = [
        build_abdominal_simulation(AbdominalSettings(seed=1, chest_leads=0, fetuses=n))
        for n in (1, 2)
    ]
    leads = tuple(
        lead.with_samples(
            lead.read()
            + (twins_lead.read() - singleton_lead.read())
            * np.interp(lead.times_s(), (10, 40), (0, 2))
        )
        for lead, singleton_lead, twins_lead in zip(
            simulations[1].recording.channels, *(m.truth.channels for m in simulations), strict=True
        )
    )
    result = run_chain(replace(load_chain(chain_name), block_s=30), Recording(leads))
    detected = result.beats
    assert any("there is a second fetus" in w for w in result.warnings) == (chain_name == "auto")
    twins = [
        get_true_beats(simulations[1].recording, heart) for heart in (Heart.FETAL, Heart.FETAL2)
    ]
    heart_assignments = [
        [min(detected, key=lambda h: count_errors(detected[h], twin, [interval])) for twin in twins]
        for interval in ((1, 29), (31, 59))
    ]
    assert heart_assignments[0] == heart_assignments[1]
    for heart, twin in zip(heart_assignments[0], twins, strict=True):
        assert count_errors(detected[heart], twin, [(1, 59)]) <= 2


def test_beats_coincident_with_maternal_beats_warn():
    maternal_beats = Beats(np.arange(1, 60, 0.6))
    assert (
        len([*iter_coincidence_warnings(Beats(maternal_beats.times_s + 0.02), maternal_beats)]) == 2
    )
    assert not [*iter_coincidence_warnings(Beats(np.arange(1, 60, 0.43)), maternal_beats)]


@pytest.mark.parametrize("step", ["mains", "maternal-beats", "cancel-template", "fetal-beats"])
def test_step_provides_diagnostic_plots(step):
    chain = load_chain("auto")
    plots = Runner(simulate_recording(duration_s=10)).explain(chain, chain.index(step), (0, 10))
    assert plots
    for plot in plots:
        assert plot.curves
        assert all(np.isfinite(curve.y).any() for curve in plot.curves)


@pytest.mark.parametrize(
    "name", ["cinc2013/a02.hea", "cinc2013/a07.hea", "cinc2013/a18.hea", "stress/heart_block.edf"]
)
def test_hardest_records_have_at_most_two_errors(data, name):
    recording = read_recording(data / name)
    reference = find_reference(recording).beats
    valid_intervals = [(2, min(reference.times_s[-1], recording.duration_s - 2))]
    assert (
        count_errors(run_named_chain(recording).beats[Heart.FETAL], reference, valid_intervals) <= 2
    )


def test_hardest_record_retains_f1_with_mains_interference(data):
    recording = read_recording(data / "cinc2013/a18.hea")
    mains_recording = transform_leads(
        recording, lambda x, t: x + 50 * np.sin(2 * np.pi * 60.03 * t)
    )
    detected, reference = (
        run_named_chain(mains_recording).beats[Heart.FETAL],
        find_reference(recording).beats,
    )
    assert score_beats(detected, reference, [(2, min(reference.times_s[-1], 58))]).f1 > 0.98


@pytest.mark.parametrize("name", ["stress/no_fetus.edf", "nifecgdb/ecgca300.edf"])
def test_real_maternal_only_ecg_yields_no_fetal_beats(data, name):
    recording = read_recording(data / name)
    leads = recording.with_role(Role.THORACIC) or recording.channels
    assert (
        len(
            run_named_chain(make_abdominal_recording([lead.read() for lead in leads], 1000)).beats[
                Heart.FETAL
            ]
        )
        == 0
    )


def test_fetal_beat_adjacent_to_maternal_qrs_is_not_cancelled(cli, tmp_path):
    """Many fetal beats here are 50 ms from a maternal beat and resemble a maternal QRS change."""
    cli("simulate", "labour", tmp_path / "labour.edf")
    result = run_named_chain(read_recording(tmp_path / "labour.edf"))
    true_s = np.loadtxt(tmp_path / "labour.fetal.csv", skiprows=1)
    missed_s = score_beats(result.beats[Heart.FETAL], Beats(true_s), [(2, 718)]).missed_s
    assert len(missed_s) == 0
