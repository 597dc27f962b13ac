import json

import numpy as np
import pytest

from fetalview.core import Channel, Heart, Recording, Role
from fetalview.evaluation.scoring_case import open_scoring_case
from fetalview.formats.reading import read_recording
from fetalview.formats.writing import write_recording
from fetalview.simulate.scenarios import SCENARIOS


@pytest.mark.parametrize("suffix", [".edf", ".hea"])
def test_scoring_loads_ground_truth_sidecars_of_simulated_file(cli, tmp_path, suffix):
    path = tmp_path / f"twins{suffix}"
    assert cli("simulate", "twins", path, "--duration", 12, "--fs", 250, "--seed", 3)[0] == 0
    expected = SCENARIOS["twins"].simulate(duration_s=12, fs_hz=250, seed=3)
    scoring_case = open_scoring_case(path)
    assert scoring_case.recording.simulated
    assert [c.role for c in scoring_case.recording.channels] == [Role.ABDOMINAL] * 8 + [
        Role.THORACIC
    ]
    ground_truth = scoring_case.ground_truth
    for reference_marks, true_beats in zip(
        (ground_truth.reference, ground_truth.twin), expected.recording.beats, strict=False
    ):
        assert reference_marks.beats.times_s == pytest.approx(true_beats.times_s, abs=1e-3)
    clean_samples = ground_truth.truth.channels[0].read()
    assert np.allclose(clean_samples, expected.truth.channels[0].read(), atol=0.01)
    assert (tmp_path / "twins.maternal.csv").read_text().splitlines()[0] == "time_s"


@pytest.mark.parametrize("name", [name for name, s in SCENARIOS.items() if not s.needs_eeg])
def test_every_scenario_is_written_with_simulated_header(cli, tmp_path, name):
    status, _, stderr = cli("simulate", name, tmp_path / "x.edf", "--duration", 7)
    assert (status, stderr) == (0, "")
    assert b"Simulated" in (tmp_path / "x.edf").read_bytes()[:256]
    assert json.loads(cli("info", tmp_path / "x.edf", "--json")[1])["duration_s"] == 7


def test_repeated_simulation_removes_stale_ground_truth(cli, tmp_path):
    path = tmp_path / "x.edf"
    cli("simulate", "twins", path, "--duration", 5)
    assert cli("simulate", "no-fetus", path, "--duration", 5)[0] == 0
    assert not (tmp_path / "x.fetal2.csv").exists()
    reference = open_scoring_case(path).ground_truth.reference
    assert (reference.heart, len(reference.beats)) == (Heart.FETAL, 0)


@pytest.fixture
def user_eeg_path(tmp_path):
    samples = np.random.default_rng(0).normal(0, 10, 2560)
    path = tmp_path / "mine.edf"
    write_recording(Recording((Channel.from_samples("EEG C3", 256, samples, role=Role.EEG),)), path)
    return path


def test_ecg_is_added_to_a_users_file(cli, tmp_path, user_eeg_path):
    assert (
        cli("simulate", "add-ecg", tmp_path / "mix.edf", "--eeg", user_eeg_path, "--snr", -10)[0]
        == 0
    )
    original_samples, truth, mixed_samples = (
        read_recording(tmp_path / name).channel("EEG C3").read()
        for name in ("mine.edf", "mix.truth.edf", "mix.edf")
    )
    assert np.array_equal(original_samples, truth)
    assert 10 * np.log10(
        np.var(original_samples) / np.var(mixed_samples - original_samples)
    ) == pytest.approx(-10, abs=0.05)


def test_no_real_recording_or_reference_is_overwritten(cli, tmp_path, user_eeg_path):
    (tmp_path / "other.fetal.csv").write_text("time_s\n1.0\n")
    original_contents = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for arguments in (
        ("rest", user_eeg_path),
        ("add-ecg", user_eeg_path, "--eeg", user_eeg_path),
        ("rest", tmp_path / "other.edf"),
    ):
        status, _, stderr = cli("simulate", *arguments)
        assert (status, stderr.count("\n")) == (1, 1)
        assert "choose another name" in stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == original_contents


@pytest.mark.parametrize(
    ("arguments", "expected_message"),
    [
        (["triplets"], "use one of labour"),
        (["rest", "--set", "colour=3"], "no setting 'colour'"),
        (["rest", "--set", "movement=2"], "true or false"),
        (["rest", "--set", "fetal_bpm=900"], "30 to 320"),
        (["scalp", "--weeks", "30"], "no setting 'weeks'"),
        (["add-ecg"], "--eeg FILE"),
    ],
)
def test_usage_error_prints_one_line(cli, tmp_path, arguments, expected_message):
    status, _, stderr = cli("simulate", arguments[0], tmp_path / "x.edf", *arguments[1:])
    assert (status, stderr.count("\n")) == (2, 1)
    assert expected_message in stderr


def test_the_scenarios_and_their_settings_are_listed(cli):
    assert "heart-block" in cli("simulate", "--list")[1]
    assert "twin_bpm" in cli("simulate", "twins", "--list")[1]
