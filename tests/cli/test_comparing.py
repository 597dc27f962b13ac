"""Tests of step substitution, scoring of external results, and table export."""

import csv
import json
import shlex
from dataclasses import replace

import numpy as np
import pytest
from scipy.io import savemat

import fetalview
from fetalview.core import Channel, Heart, Recording, Role, UsageError
from fetalview.core.version import VERSION
from fetalview.evaluation.batch import ScoreRow
from fetalview.evaluation.external_results import build_beats_result
from fetalview.evaluation.signal_metrics import compute_truth_metrics
from fetalview.evaluation.sweep import Sweep, SweepAxis
from fetalview.formats.writing import write_recording
from fetalview.simulate.abdominal import simulate_abdominal
from fetalview.simulate.simulation import get_ground_truth
from tests.evaluation.recordings import write_simulated_recording, write_times
from tests.methods.step_files import write_step

FS_HZ = 500
EARLY_GESTATION_SETTINGS = {"duration_s": 12, "fs_hz": FS_HZ, "weeks": 24, "abdominal_leads": 2}


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    """Return a directory of three recordings with clean signals, and true beats by name."""
    directory, beats = tmp_path_factory.mktemp("cohort"), {}
    for name, seed in (("r1", 1), ("r10", 2), ("r1_2", 3)):
        beats[name] = write_simulated_recording(
            directory / f"{name}.edf", seed=seed, **EARLY_GESTATION_SETTINGS
        )
        write_recording(
            get_ground_truth(simulate_abdominal(seed=seed, **EARLY_GESTATION_SETTINGS)),
            directory / f"{name}.truth.edf",
        )
    return directory, beats


@pytest.fixture
def score(cli):
    def run_score(*arguments, status=0):
        exit_status, stdout, stderr = cli("score", "--jobs", 1, "--json", *arguments)
        assert exit_status == status, stderr
        return json.loads(stdout)

    return run_score


def test_swap_replaces_one_step_and_adds_ablation_row(score, cohort, tmp_path):
    path = write_step(tmp_path)
    swaps = ("--swap", f"cancel-template={path}", "--swap", "cancel-template=kalman-filter")
    means = score(cohort[0], *swaps, "--set", "scale.gain=3", "--metric", "qrs_snr_db")["means"]
    plain_mean, scaled_mean, kalman_mean, no_canceller_mean = means
    assert [mean["chain"].removeprefix("plain") for mean in means] == [
        "",
        " with scale",
        " with kalman-filter",
        " without cancel-template",
    ]
    assert scaled_mean["steps"].startswith(
        "mains → band-pass → maternal-beats → scale(gain=3.0) → plain-"
    )
    # A pure gain extracts nothing, so it must score the same as no canceller.
    assert scaled_mean["qrs_snr_db"] == pytest.approx(no_canceller_mean["qrs_snr_db"], abs=0.01)
    assert scaled_mean["f1"] == pytest.approx(no_canceller_mean["f1"], abs=1)
    for canceller in (plain_mean, kalman_mean):
        assert canceller["qrs_snr_db"] > no_canceller_mean["qrs_snr_db"] + 6
        assert canceller["f1"] > no_canceller_mean["f1"] + 20


def test_source_separating_detector_warns_and_can_be_replaced(cli, score, cohort):
    arguments = (cohort[0] / "r1.edf", "--chain", "auto", "--without", "cancel-template")
    assert "separates the fetal ECG itself" in cli("score", *arguments)[2]
    means = score(*arguments, "--detector", "plain-beats")["means"]
    assert all("plain-beats" in m["steps"] and "fetal-beats" not in m["steps"] for m in means)


def test_only_rows_of_built_in_steps_are_cached(cli, score, cohort, tmp_path):
    arguments = (cohort[0] / "r1.edf", "--swap", f"cancel-template={write_step(tmp_path)}")
    assert [row["cached"] for row in score(*arguments)["rows"]] == [False] * 3
    assert [row["cached"] for row in score(*arguments)["rows"]] == [True, False, True]
    assert "2 of 3 scores came from the cache" in cli("score", *arguments, "--jobs", 1)[1]


def test_saved_output_of_user_step_scores_same_as_its_chain(cli, score, cohort, tmp_path):
    arguments = (cohort[0] / "r1.edf", "--swap", f"cancel-template={write_step(tmp_path)}")
    assert cli("run", *arguments, "--out", tmp_path / "out")[0] == 0
    _, chain_row, _, saved_row = score(*arguments, "--result", f"saved={tmp_path / 'out'}")["rows"]
    for name in ("f1", "qrs_snr_db", "snr_db"):
        assert saved_row[name] == pytest.approx(chain_row[name], abs=0.01)


def to_one_based_indices(times_s):
    return np.rint(times_s * FS_HZ) + 1


WRITERS = {
    "{}.csv": write_times,
    "{}_fqrs.txt": lambda path, t: np.savetxt(path, to_one_based_indices(t), "%d"),
    "{}.txt": lambda path, t: np.savetxt(path, [to_one_based_indices(t)], "%d", ","),
    "{}.npy": lambda path, t: np.save(path, np.rint(1000 * t)),
    "{}.mat": lambda path, t: savemat(
        path, {"fqrs": to_one_based_indices(t), "mqrs": [9, 400], "fs": FS_HZ}
    ),
    "{}_out.mat": lambda path, t: savemat(path, {"x": t[:, None], "threshold": 0.4}),
}


@pytest.mark.parametrize("pattern", WRITERS)
def test_external_beats_are_scored_in_each_file_format(score, cohort, tmp_path, pattern):
    directory, beats = cohort
    for missed_count, (name, truth) in enumerate(beats.items()):
        WRITERS[pattern](tmp_path / pattern.format(name), truth[Heart.FETAL][missed_count:])
    rows = score(directory, "--chain", "plain", "--result", f"theirs={tmp_path}")["rows"]
    assert [row["chain"] for row in rows] == ["plain", "theirs"] * 3
    assert [(row["fn"], row["fp"], row["run_s"]) for row in rows[1::2]] == [
        (missed_count, 0, None) for missed_count in range(3)
    ]


@pytest.mark.parametrize("name", ["r1.mat", "r1.csv", "r1.edf"])
def test_external_signals_are_scored_with_plain_detector(score, cohort, tmp_path, name):
    truth = fetalview.read(cohort[0] / "r1.truth.edf")
    # An amplitude error of 10 % is an SNR of 20 dB.
    leads = [c.with_samples(1.1 * c.read()) for c in truth.channels]
    rows, path = np.array([c.read() for c in leads]), tmp_path / name
    if path.suffix == ".edf":
        write_recording(Recording(tuple(leads)), path)
    else:
        savemat(path, {"residual": rows}) if name == "r1.mat" else np.savetxt(
            path, rows.T, "%.4f", ","
        )
    row = score(cohort[0] / "r1.edf", "--chain", "plain", "--result", f"x={path}")["rows"][1]
    assert (row["f1"] > 97, row["snr_db"]) == (True, pytest.approx(20, abs=0.05))


def test_reference_marks_copied_into_result_are_not_detections(score, tmp_path):
    write_simulated_recording(
        tmp_path / "rec.edf",
        embedded_heart=Heart.FETAL,
        with_sidecar=False,
        **EARLY_GESTATION_SETTINGS,
    )
    recording = fetalview.read(tmp_path / "rec.edf")
    zeroed_channels = tuple(c.with_samples(0 * c.read()) for c in recording.channels)
    write_recording(replace(recording, channels=zeroed_channels, path=None), tmp_path / "out.edf")
    arguments = (tmp_path / "rec.edf", "--chain", "plain", "--result", f"x={tmp_path / 'out.edf'}")
    assert score(*arguments)["rows"][1]["f1"] == 0


def test_empty_result_scores_zero_and_missing_file_is_reported(score, cohort, tmp_path):
    (tmp_path / "r10.txt").touch()
    savemat(tmp_path / "r1_2.mat", {"fqrs": []})
    document = score(cohort[0], "--chain", "plain", "--result", f"x={tmp_path}", status=1)
    assert [row["f1"] for row in document["rows"] if row["chain"] == "x"] == [0, 0]
    assert ["has no result file" in error for error in document["errors"]] == [True]
    assert "x has 2 of 3 recordings" in document["protocol"]


@pytest.mark.parametrize(
    "options",
    [
        ("--result", "theirs"),
        ("--result", "theirs=nowhere"),
        ("--result", f"auto={__file__}"),
        ("--result", f"one-file-for-three={__file__}"),
        ("--swap", "cancel-template"),
        ("--swap", "absent=ica"),
        ("--swap", "cancel-template=absent.py"),
        ("--chain", "plain", "--against", "absent"),
        ("--out", "table.docx"),
    ],
)
def test_usage_error_prints_one_line(cli, cohort, options):
    status, stdout, stderr = cli("score", cohort[0], *options)
    assert (status, stdout, stderr.count("\n")) == (2, "", 1)


def test_table_export_does_not_overwrite_reference(cli, cohort):
    assert cli("score", cohort[0], "--out", cohort[0] / "r1.fetal.csv")[0] == 1


def test_exported_table_contains_paired_difference_and_command(score, cohort, tmp_path):
    directory, beats = cohort
    name, expected = "A&B|5%_x", []
    for missed_count, (stem, truth) in enumerate(beats.items()):
        times_s = truth[Heart.FETAL]
        write_times(tmp_path / f"{stem}.csv", times_s[missed_count:])
        expected.append(-100 * missed_count / len(times_s))
    output_options = [
        word
        for extension in ("csv", "md", "tex")
        for word in ("--out", tmp_path / f"t.{extension}")
    ]
    results = ("--result", f"{name}={tmp_path}", "--result", f"exact={directory}")
    document = score(
        directory,
        "--chain",
        "plain",
        *results,
        "--against",
        "exact",
        "--metric",
        "se",
        *output_options,
    )
    with (tmp_path / "t.csv").open(encoding="utf-8") as file:
        _, row, exact_row = csv.DictReader(file)
    assert (row["chain"], row["against"], exact_row["se_difference"]) == (name, "exact", "")
    assert float(row["se_difference"]) == pytest.approx(np.mean(expected))
    assert min(expected) - 1e-9 <= float(row["se_difference_low"]) < np.mean(expected)
    assert (row["version"], "±50 ms" in row["protocol"]) == (VERSION, True)
    for extension, cell in (("md", r"| A\&B\|5%\_x | 3 |"), ("tex", r"A\&B\textbar{}5\%\_x & 3 &")):
        text = (tmp_path / f"t.{extension}").read_text(encoding="utf-8")
        for expected_text in (
            cell,
            f"{-np.mean(expected):.2f}",
            VERSION,
            row["command"],
            "50 ms",
            "→",
        ):
            assert expected_text in text
    assert score(*shlex.split(row["command"])[2:])["means"] == document["means"]


def test_score_accepts_array_like_beat_times():
    recording = simulate_abdominal(duration_s=10)
    times_s = recording.beats[0].times_s
    for beat_times in (times_s[2:], list(times_s[2:]), times_s[2:, None]):
        assert [fetalview.score(recording, beat_times)[name] for name in ("fn", "fp")] == [2, 0]
    assert fetalview.score(recording, [])["f1"] == 0
    for invalid_times, expected_message in (
        (1000 * times_s, "sampling rate"),
        ([1, np.nan], "NaN"),
        ({}, "times"),
    ):
        with pytest.raises(UsageError, match=expected_message):
            fetalview.score(recording, invalid_times)


def test_qrs_snr_of_linear_lead_mixture_depends_only_on_noise():
    first_lead, second_lead, noise = np.random.default_rng(0).standard_normal((3, 30_000))
    leads = [
        Channel.from_samples(f"{n}", 500, row, role=Role.ABDOMINAL)
        for n, row in enumerate((first_lead, second_lead))
    ]
    truth = Recording(tuple(leads))
    trace = Channel.from_samples("Fetal ECG", 500, 3 * first_lead - 4 * second_lead + 0.5 * noise)
    result = replace(build_beats_result(truth, []), channels=(trace,))
    assert compute_truth_metrics(result, truth, [(0, 60)])["qrs_snr_db"] == pytest.approx(
        20, abs=0.3
    )


def test_sweep_reports_leave_one_out_score(cli, cohort):
    # The first setting has the best mean only while recording "a" is included.
    f1_scores = {"a": (100, 70), "b": (80, 90), "c": (80, 90), "d": (89, 90)}
    rows = [
        ScoreRow(file, n, values={"f1": f1})
        for file in f1_scores
        for n, f1 in enumerate(f1_scores[file])
    ]
    sweep = Sweep(None, (SweepAxis("x.y", (1, 2), ""),), tuple(rows))
    assert sweep.find_best("f1") == ((1,), 87.25)
    held_out = sweep.cross_validate("f1")
    assert (held_out.estimate.mean, held_out.agreement_count) == ((70 + 80 + 80 + 89) / 4, 3)
    arguments = (
        "sweep",
        cohort[0],
        "--chain",
        "plain",
        "--vary",
        "band-pass.low_hz=3,9",
        "--jobs",
        1,
    )
    assert "each of 3 recordings at the best setting of the others" in cli(*arguments)[1]
