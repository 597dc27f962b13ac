import json

import numpy as np
import pytest

from fetalview.core import Heart
from fetalview.evaluation.metrics import METRICS
from fetalview.formats.writing import write_recording
from fetalview.simulate.scalp import simulate_scalp
from tests.evaluation.recordings import write_simulated_recording, write_times


@pytest.fixture
def score(cli):
    def run_score(*arguments):
        status, stdout, stderr = cli("score", "--jobs", 1, "--json", *arguments)
        assert status == 0, stderr
        return json.loads(stdout)

    return run_score


def test_output_has_row_per_file_and_chain_followed_by_means(cli, score, tmp_path):
    for seed in range(3):
        write_simulated_recording(tmp_path / f"rec{seed}.edf", seed=seed)
    chain_options = ("--chain", "auto", "--chain", "pan-tompkins")
    document = score(tmp_path, *chain_options)
    assert [row["chain"] for row in document["rows"]] == ["auto", "pan-tompkins"] * 3
    auto_f1_scores, pan_tompkins_f1_scores = (
        [row["f1"] for row in document["rows"][offset::2]] for offset in (0, 1)
    )
    assert min(auto_f1_scores) > 95
    assert [mean["f1"] for mean in document["means"]] == pytest.approx(
        np.mean([auto_f1_scores, pan_tompkins_f1_scores], 1)
    )
    assert document["means"][1]["difference"]["mean"] == pytest.approx(
        np.mean(pan_tompkins_f1_scores) - np.mean(auto_f1_scores)
    )
    lines = cli("score", tmp_path, *chain_options, "--jobs", 1)[1].splitlines()
    assert lines[1].endswith("fetal beats, rec0.fetal.csv")
    assert lines[8].split()[:3] == [
        "mean",
        "pan-tompkins",
        f"{np.mean(pan_tompkins_f1_scores):.2f}",
    ]


def test_changed_reference_or_exclusion_invalidates_cache(score, tmp_path):
    fetal_s = write_simulated_recording(tmp_path / "rec.edf")[Heart.FETAL]
    first_row = score(tmp_path)["rows"][0]
    assert first_row["fp"] == 0
    assert score(tmp_path)["rows"][0]["run_s"] == first_row["run_s"]
    unlabelled_mask = (fetal_s > 8) & (fetal_s < 12)
    write_times(tmp_path / "rec.fetal.csv", fetal_s[~unlabelled_mask])
    second_row = score(tmp_path)["rows"][0]
    # Each beat removed from the reference becomes a false positive, unless the chain missed it.
    assert second_row["fp"] == unlabelled_mask.sum() - (first_row["fn"] - second_row["fn"]) > 0
    assert score(tmp_path, "--exclude", "other=7.9:12.1")["rows"][0]["fp"] == second_row["fp"]
    assert score(tmp_path, "--exclude", "7.9:12.1")["rows"][0]["fp"] == 0


def test_trim_excludes_edge_beats_and_skip_excludes_recordings(score, tmp_path):
    fetal_s = write_simulated_recording(tmp_path / "rec.edf")[Heart.FETAL]
    (tmp_path / "unsound.edf").write_text("not a recording")
    for trim_s in (0, 3):
        (row,) = score(tmp_path, "--trim", trim_s, "--skip", "unsound")["rows"]
        assert row["tp"] + row["fn"] == ((fetal_s >= trim_s) & (fetal_s <= 20 - trim_s)).sum()


def test_maternal_reference_is_scored_and_averaged_separately(score, tmp_path):
    write_simulated_recording(tmp_path / "a.edf")
    write_simulated_recording(tmp_path / "b.edf", embedded_heart=Heart.MATERNAL, with_sidecar=False)
    means = score(tmp_path)["means"]
    assert [(mean["heart"], mean["f1"] > 95) for mean in means] == [
        ("fetal", True),
        ("maternal", True),
    ]
    assert score(tmp_path / "b.edf", "--reference-heart", "fetal")["rows"][0]["f1"] < 40


def test_no_reference_outputs_only_reference_free_metrics(cli, score, tmp_path):
    write_simulated_recording(tmp_path / "rec.edf", with_sidecar=False, fetal_bpm=150)
    status, _, stderr = cli("score", tmp_path / "rec.edf")
    assert (status, stderr.count("\n")) == (1, 1)
    (row,) = score(tmp_path, "--reference", "none")["rows"]
    assert "f1" not in row
    assert row["fetal_bpm"] == pytest.approx(150, abs=8)


def test_supplied_beats_are_used_and_only_signal_is_scored(cli, score, tmp_path):
    simulation = simulate_scalp(duration_s=30)
    write_recording(simulation.recording, tmp_path / "scalp.edf")
    options = ("--chain", "eas", "--beats", "reference")
    status, _, stderr = cli("score", tmp_path / "scalp.edf", *options)
    assert status == 1
    assert "were supplied" in stderr
    write_recording(simulation.truth, tmp_path / "scalp.truth.edf")
    (row,) = score(tmp_path, *options)["rows"]
    assert "f1" not in row
    assert row["correlation"] > 0.5


def test_by_lead_outputs_row_per_abdominal_lead(score, tmp_path):
    write_simulated_recording(tmp_path / "rec.edf", abdominal_leads=2)
    document = score(tmp_path, "--by-lead", "--chain", "template")
    assert [row["lead"] for row in document["rows"]] == ["Abdomen_1", "Abdomen_2"]
    assert len({row["beat_energy_db"] for row in document["rows"]}) == 2


@pytest.mark.parametrize(
    "options", [("--exclude", "5"), ("--exclude", "9:3"), ("--tolerance", "0"), ("--metric", "x")]
)
def test_usage_error_prints_one_line(cli, tmp_path, options):
    write_simulated_recording(tmp_path / "rec.edf")
    status, stdout, stderr = cli("score", tmp_path / "rec.edf", *options)
    assert (status, stdout, stderr.count("\n")) == (2, "", 1)


def test_process_pool_and_dask_cluster_produce_equal_metrics(cli, tmp_path):
    distributed = pytest.importorskip("distributed")
    for seed in range(2):
        write_simulated_recording(tmp_path / f"rec{seed}.edf", seed=seed)
    (tmp_path / "bad.edf").write_text("not a recording")

    def score_rows(*options):
        status, stdout, _ = cli(
            "score", tmp_path, "--chain", "pan-tompkins", "--fresh", "--json", *options
        )
        document = json.loads(stdout)
        assert (status, len(document["rows"]), len(document["errors"])) == (1, 2, 1)
        return [row | {"run_s": None} for row in document["rows"]]

    expected = score_rows("--jobs", 1)
    assert score_rows("--jobs", 2) == expected
    loopback_options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    # Even with no dashboard the scheduler opens an HTTP port, and warns if 8787 is taken.
    loopback_options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=2, processes=False, scheduler_port=0, **loopback_options
    ) as cluster:
        assert score_rows("--scheduler", cluster.scheduler_address) == expected
        assert cluster.workers[0].state.executed_count == 3


def test_manual_documents_every_metric(request):
    manual = (request.config.rootpath / "docs" / "comparing.md").read_text(encoding="utf-8")
    assert [name for name in METRICS if f"`{name}`" not in manual] == []
