import json

import pytest

from tests.evaluation.recordings import write_simulated_recording

LOW_HZ_KEY, HIGH_HZ_KEY = "band-pass.low_hz", "band-pass.high_hz"


@pytest.fixture
def json_cli(cli):
    def run_command(command, *arguments, chain="template"):
        status, stdout, stderr = cli(command, *arguments, "--chain", chain, "--jobs", 1, "--json")
        assert status == 0, stderr
        return json.loads(stdout)

    return run_command


def test_sweep_points_equal_score_means_and_invalid_point_is_null(json_cli, tmp_path):
    for seed in range(2):
        write_simulated_recording(tmp_path / f"rec{seed}.edf", seed=seed)
    vary_options = ("--vary", f"{LOW_HZ_KEY}=2:30:2", "--vary", f"{HIGH_HZ_KEY}=20,90")
    points = json_cli("sweep", tmp_path, *vary_options, "--metric", "beat_energy_db")["points"]
    assert [tuple(point["set"].values()) for point in points] == [
        (2, 20),
        (2, 90),
        (30, 20),
        (30, 90),
    ]
    assert points[2]["value"] is None
    score_document = json_cli(
        "score", tmp_path, "--set", f"{LOW_HZ_KEY}=30", "--set", f"{HIGH_HZ_KEY}=90", "--fresh"
    )
    assert points[3]["value"] == pytest.approx(score_document["means"][0]["beat_energy_db"])


def test_step_metric_is_swept_without_reference(json_cli, tmp_path):
    write_simulated_recording(tmp_path / "rec.edf", with_sidecar=False)
    options = ("--vary", "nonlinear-operator.k=2:5:2", "--metric", "spectral_peak_db")
    low_k_point, high_k_point = json_cli("sweep", tmp_path, *options, chain="multistage-3")[
        "points"
    ]
    # The signal is scaled by K − 1, so its power increases by a factor of 16.
    assert high_k_point["value"] - low_k_point["value"] == pytest.approx(12, abs=1)


@pytest.mark.parametrize("recording_count", [1, 3])
def test_held_out_metric_equals_score_on_held_out_data(json_cli, tmp_path, recording_count):
    for seed in range(recording_count):
        write_simulated_recording(tmp_path / f"rec{seed}.edf", seed=seed, duration_s=15)
    options = (
        "--vary",
        f"{LOW_HZ_KEY}=1:20:2",
        "--metric",
        "beat_energy_db",
        "--optimise",
        "--budget",
        3,
    )
    sweep_document = json_cli("sweep", tmp_path, *options)
    assert sweep_document["seen"]["after"] >= sweep_document["seen"]["before"]
    assert sweep_document["held_out"]["data"] == ("10.0–15.0 s" if recording_count == 1 else "rec2")
    held_out_arguments = (
        (tmp_path, "--between", "10:15") if recording_count == 1 else (tmp_path / "rec2.edf",)
    )
    score_document = json_cli(
        "score",
        *held_out_arguments,
        "--set",
        f"{LOW_HZ_KEY}={sweep_document['best']['set'][LOW_HZ_KEY]}",
        "--fresh",
    )
    assert sweep_document["held_out"]["after"] == pytest.approx(
        score_document["rows"][0]["beat_energy_db"]
    )


def test_table_ends_with_best_setting(cli, tmp_path):
    write_simulated_recording(tmp_path / "rec.edf")
    status, stdout, _ = cli(
        "sweep", tmp_path, "--chain", "auto", "--vary", f"{LOW_HZ_KEY}=2:3:3", "--jobs", 1
    )
    assert status == 0
    assert [line.split()[0] for line in stdout.splitlines()[:4]] == [LOW_HZ_KEY, "2", "2.5", "3"]
    assert f"--set {LOW_HZ_KEY}=2.5" in stdout
    assert "rec.fetal.csv" in stdout


@pytest.mark.parametrize(
    "options",
    [
        ("--vary", f"{LOW_HZ_KEY}=1:2"),
        ("--vary", f"{LOW_HZ_KEY}=1:999:3"),
        ("--vary", f"{LOW_HZ_KEY}=1:2:0"),
        ("--vary", "nothing.x=1:2:2"),
        ("--vary", f"{LOW_HZ_KEY}=1:2:2", "--vary", f"{LOW_HZ_KEY}=3:4:2"),
        ("--vary", f"{LOW_HZ_KEY}=1:2:2", "--metric", "nothing"),
    ],
)
def test_usage_error_prints_one_line(cli, tmp_path, options):
    write_simulated_recording(tmp_path / "rec.edf")
    status, stdout, stderr = cli("sweep", tmp_path, "--chain", "template", "--jobs", 1, *options)
    assert (status, stdout, stderr.count("\n")) == (2, "", 1)
