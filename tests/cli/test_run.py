import json
import os

import numpy as np
import pyedflib
import pytest

from fetalview.core import Heart
from fetalview.formats.reading import read_recording
from tests.evaluation.recordings import read_times, write_simulated_recording


@pytest.fixture
def run(cli, tmp_path):
    def run_command(*arguments, output_directory=tmp_path / "out"):
        return cli("run", *arguments, "--out", output_directory, "--jobs", 1)

    return run_command


def read_directory_contents(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir() if path.is_file()}


def test_output_files_contain_beats_signals_and_settings(run, tmp_path):
    truth, output_directory = write_simulated_recording(tmp_path / "rec 1.v2.edf"), tmp_path / "out"
    assert run(tmp_path / "rec 1.v2.edf", "--set", "band-pass.low_hz=4")[0] == 0
    suffixes = {
        name.removeprefix("rec 1.v2.") for name in read_directory_contents(output_directory)
    }
    assert suffixes == {"fetal.csv", "maternal.csv", "spans.csv", "edf", "json"}
    for heart in (Heart.FETAL, Heart.MATERNAL):
        path = output_directory / f"rec 1.v2.{heart}.csv"
        assert path.read_text().startswith("time_s,confidence\n")
        errors_s = np.abs(read_times(path)[:, None] - truth[heart]).min(axis=1)
        assert errors_s.max() < 0.01
        assert len(errors_s) > 0.9 * len(truth[heart])
    assert (
        (output_directory / "rec 1.v2.spans.csv")
        .read_text()
        .startswith("onset_s,duration_s,channel,label\n")
    )
    with pyedflib.EdfReader(str(output_directory / "rec 1.v2.edf")) as edf:
        lead_index = edf.getSignalLabels().index("Abdomen_1")
        assert (edf.getPhysicalDimension(lead_index), edf.getNSamples()[lead_index]) == (
            "uV",
            20 * 500,
        )
    record = json.loads((output_directory / "rec 1.v2.json").read_text())
    assert record["input"]["fingerprint"] == read_recording(tmp_path / "rec 1.v2.edf").fingerprint
    steps = {step["name"]: step for step in record["chain"]["steps"]}
    assert (steps["band-pass"]["low_hz"], steps["band-pass"]["order"]) == (4, 2)
    assert record["summary"]["fetal_beats"] == len(
        read_times(output_directory / "rec 1.v2.fetal.csv")
    )


def test_zero_beats_is_valid_and_invalid_file_does_not_abort_batch(run, tmp_path):
    write_simulated_recording(tmp_path / "in" / "empty-womb.edf", fetuses=0)
    (tmp_path / "in" / "bad.edf").write_text("not a recording")
    status, _, stderr = run(tmp_path / "in", tmp_path / "missing.edf")
    error_lines = [line for line in stderr.splitlines() if "warning" not in line]
    assert (status, len(error_lines)) == (1, 2)
    assert "bad.edf" in error_lines[0]
    assert "missing.edf" in error_lines[1]
    assert (tmp_path / "out" / "empty-womb.fetal.csv").read_text() == "time_s,confidence\n"


@pytest.mark.parametrize(
    "options",
    [
        ("--chain", "nothing"),
        ("--set", "band-pass.low_hz=9999"),
        ("--chain", "auto", "--set", "nothing.x=1"),
        ("--set", "nonsense"),
        ("--role", "Abdomen_1=leg"),
    ],
)
def test_usage_error_writes_no_output(run, tmp_path, options):
    write_simulated_recording(tmp_path / "rec.edf")
    status, _, stderr = run(tmp_path / "rec.edf", *options)
    assert (status, stderr.count("\n"), (tmp_path / "out").exists()) == (2, 1, False)


@pytest.mark.parametrize(("name", "has_sidecar"), [("rec.edf", False), ("rec.hea", True)])
def test_neither_an_input_nor_its_reference_is_overwritten(run, tmp_path, name, has_sidecar):
    write_simulated_recording(tmp_path / name, with_sidecar=has_sidecar)
    original_contents = read_directory_contents(tmp_path)
    status, _, stderr = run(tmp_path / name, output_directory=tmp_path)
    assert (status, read_directory_contents(tmp_path)) == (1, original_contents)
    assert "never replaced" in stderr


def test_other_recording_in_output_directory_is_not_overwritten(run, tmp_path):
    write_simulated_recording(tmp_path / "rec.edf")
    write_simulated_recording(tmp_path / "out" / "rec.edf", with_sidecar=False, seed=5)
    original_contents = read_directory_contents(tmp_path / "out")
    assert (run(tmp_path / "rec.edf")[0], read_directory_contents(tmp_path / "out")) == (
        1,
        original_contents,
    )


def test_outputs_in_input_directory_are_not_inputs_or_references(cli, run, tmp_path):
    write_simulated_recording(tmp_path / "rec.hea", with_sidecar=False)
    assert run(tmp_path, output_directory=tmp_path)[0] == 0
    status, stdout, _ = run(tmp_path, output_directory=tmp_path)
    assert (status, stdout.count("\n")) == (0, 1)
    assert "no reference" in cli("score", tmp_path / "rec.hea")[2]


@pytest.mark.parametrize("is_single_run", [True, False])
def test_inputs_with_same_name_get_separate_outputs(run, tmp_path, is_single_run):
    paths = [tmp_path / directory / "rec.edf" for directory in "ab"]
    for path, rate_bpm in zip(paths, (120, 170), strict=True):
        write_simulated_recording(path, fetal_bpm=rate_bpm)
    for input_paths in [paths, paths[::-1]] if is_single_run else [paths[:1], paths[1:], paths[:1]]:
        assert run(*input_paths)[0] == 0
    records = [json.loads(path.read_text()) for path in (tmp_path / "out").glob("*.json")]
    rates = {record["input"]["path"]: record["summary"]["fetal_bpm"] for record in records}
    assert len(records) == 2
    assert [rates[str(path)] for path in paths] == pytest.approx([120, 170], abs=10)


def test_run_resumes_only_if_input_options_and_output_are_unchanged(run, tmp_path):
    path, beats_path = tmp_path / "rec.edf", tmp_path / "out" / "rec.fetal.csv"
    write_simulated_recording(path)

    def is_resumed(*options):
        status, stdout, _ = run(path, *options)
        assert status == 0
        return "up to date" in stdout

    assert [is_resumed(), is_resumed(), is_resumed("--fresh")] == [False, True, False]
    full_text = beats_path.read_text()
    beats_path.write_text(full_text[:40])
    assert (run(path)[0], beats_path.read_text()) == (1, full_text[:40])
    assert (is_resumed("--overwrite"), beats_path.read_text()) == (False, full_text)
    original_stat, content = path.stat(), bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    os.utime(path, ns=(original_stat.st_atime_ns, original_stat.st_mtime_ns))
    assert not is_resumed()
    assert not is_resumed("--channels", "Abdomen_1,Abdomen_2")
    assert not is_resumed("--channels", "Abdomen_1,Abdomen_2", "--set", "band-pass.order=3")


def test_rerun_removes_stale_twin_beat_list(run, tmp_path):
    write_simulated_recording(tmp_path / "rec.edf", fetuses=2)
    run(tmp_path / "rec.edf", "--chain", "auto-twins")
    assert (tmp_path / "out" / "rec.fetal2.csv").exists()
    run(tmp_path / "rec.edf", "--chain", "template")
    assert not (tmp_path / "out" / "rec.fetal2.csv").exists()
