"""Every writing command against every kind of existing file."""

import json
import shutil
import subprocess
import sys
from dataclasses import replace

import pytest

from fetalview.annotations.marks.document import Document
from fetalview.annotations.storage.mark_file import write_mark_file
from fetalview.batch.outputs import build_run_jobs
from fetalview.chains.chain_files import load_chain
from fetalview.core import Beats, FetalviewError, Heart, no_progress
from fetalview.evaluation.batch import ChainEntry
from fetalview.evaluation.scoring_case import ScoringProtocol
from fetalview.formats.marks.mark_writing import write_marks
from fetalview.formats.shared.mark_rows import build_mark_rows
from fetalview.formats.shared.staging import stage_files
from fetalview.formats.writing import write_recording
from fetalview.simulate.scenarios import SCENARIOS

BATCH = "--jobs 1 --chain filter.toml"
# The arguments, and the output file that the test occupies.
COMMANDS = [
    ("convert a.edf out/x.edf", "x.edf"),
    ("convert a.edf out/x.csv", "x.csv"),
    ("convert a.edf out/x.hea", "x.dat"),
    ("marks a.edf --out out/x.edf", "x.edf"),
    ("marks a.edf --out out/x.csv", "x.csv"),
    ("marks a.edf --out out/x.ann", "x.ann"),
    (f"run a.edf --out out {BATCH}", "a.edf"),
    (f"run a.edf --out out {BATCH}", "a.json"),
    (f"measure a.edf --out out/x.csv {BATCH}", "x.csv"),
    (f"measure a.edf --out-channels out/x.csv {BATCH}", "x.csv"),
    (f"features a.edf --epoch 5 --out out/x.csv {BATCH}", "x.csv"),
    (f"score a.edf --reference none --out out/x.md {BATCH}", "x.md"),
    (f"sweep a.edf --vary band-pass.low_hz=3 --metric run_s --out out/x.csv {BATCH}", "x.csv"),
    (f"report a.edf --out out/x.pdf {BATCH}", "x.pdf"),
    ("simulate rest out/x.edf --duration 10 --fs 250", "x.truth.edf"),
]
# These fail on so short a recording, but only after the check of their output.
REFUSING_COMMANDS = [
    (f"average a.edf --out out/x.csv {BATCH}", "x.csv"),
    ("marks . --out out/x.csv", "x.csv"),
]


@pytest.fixture(scope="module")
def templates(tmp_path_factory):
    directory = tmp_path_factory.mktemp("templates")
    recording = SCENARIOS["scalp"].simulate(duration_s=12).recording
    beats = Beats([1.0, 1.5, 2.0], Heart.FETAL)
    write_recording(replace(recording, beats=(beats,), spans=()), directory / "a.edf")
    (directory / "filter.toml").write_text('version = 1\n[[steps]]\nname = "band-pass"\n')
    (kinds := directory / ".kinds").mkdir()
    write_recording(recording, kinds / "recording.edf", stop_s=2)
    (kinds / "signals.csv").write_text("time_s,a [uV]\n0,1\n0.01,2\n0.02,3\n")
    (kinds / "notes.md").write_text("# Notes\n")
    for name in ("marks.fqrs", "marks.csv", "marks.edf"):
        write_marks(build_mark_rows([beats], ()), kinds / name, recording)
    write_mark_file(kinds / "marks.json", Document({}, {}), recording)
    return directory


@pytest.fixture
def out(templates, tmp_path, monkeypatch, qapp):
    shutil.copytree(templates, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "out").mkdir()
    return tmp_path / "out"


def read_directory(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


@pytest.mark.parametrize(("command", "name"), COMMANDS + REFUSING_COMMANDS)
def test_an_existing_file_is_replaced_only_as_the_rule_allows(cli, out, command, name):
    target, arguments = out / name, command.split()

    def assert_refused(reason, *flags):
        before = read_directory(out)
        status, _, errors = cli(*arguments, *flags)
        assert (status, reason in errors, name in errors) == (1, True, True), errors
        assert read_directory(out) == before

    if arguments[0] != "simulate":
        target.hardlink_to(out.parent / "a.edf")
        assert_refused("source", "--overwrite")
        target.unlink()
    for existing in sorted((out.parent / ".kinds").iterdir()):
        shutil.copy(existing, target)
        # A .dat file is taken for samples, which have no signature to tell them from WFDB marks.
        if existing.stem == "marks" and (name, existing.suffix) != ("x.dat", ".fqrs"):
            assert_refused("annotation file")
            assert_refused("annotation file", "--overwrite")
        else:
            assert_refused("pass --overwrite")
    if (command, name) in REFUSING_COMMANDS:
        return
    assert cli(*arguments, "--overwrite")[0] == 0
    assert target.read_bytes() != existing.read_bytes()
    assert cli(*arguments, *["--fresh"] * command.startswith("run"))[0] == 0
    target.write_bytes(target.read_bytes().replace(b"0", b"1", 1) + b"\n")
    assert_refused("")


def test_an_output_of_another_command_is_not_replaced(cli, out):
    assert cli("convert", "a.edf", "out/a.edf")[0] == 0
    assert cli("marks", "a.edf", "--out", "out/a.edf")[0] == 1


def test_another_records_annotations_stop_the_whole_wfdb_export(cli, out):
    shutil.copy(".kinds/marks.fqrs", out / "x.qrs")
    assert cli("convert", "a.edf", "out/x.hea", "--overwrite")[0] == 1
    assert list(read_directory(out)) == ["x.qrs"]


def test_results_without_a_checksum_or_registry_entry_are_replaced(cli, out):
    assert cli(*f"run a.edf --out old {BATCH}".split())[0] == 0
    shutil.copytree("old", out, dirs_exist_ok=True)
    record = json.loads((out / "a.json").read_text())
    del record["checksum"]
    (out / "a.json").write_text(json.dumps(record))
    assert cli(*f"run a.edf --out out --fresh {BATCH}".split())[0] == 0


@pytest.mark.parametrize("scenario", ["rest", "scalp"])
@pytest.mark.parametrize("is_edited", [False, True])
def test_a_copied_simulation_is_replaced_unless_its_beats_were_edited(
    cli, out, scenario, is_edited
):
    (out.parent / "old").mkdir()
    assert cli("simulate", scenario, "old/x.edf", "--duration", 12)[0] == 0
    shutil.copytree("old", out, dirs_exist_ok=True)
    with (out / "x.fetal.csv").open("a") as file:
        file.write("11.99\n" * is_edited)
    assert cli("simulate", scenario, "out/x.edf", "--duration", 10)[0] == int(is_edited)


def create_job(path, out):
    entry = ChainEntry("filter", load_chain("filter.toml"))
    return build_run_jobs([path], out, entry, ScoringProtocol())[0]


def test_concurrent_runs_on_inputs_of_one_name_keep_both_results(out):
    (ward := out.parent / "ward").mkdir()
    shutil.copy("a.edf", ward)
    first, second = (create_job(each / "a.edf", out) for each in (out.parent, ward))
    names = []
    # The second run starts and finishes while the first is computing.
    names.append(first(lambda _: names or names.append(second(no_progress).name)).name)
    sources = [json.loads((out / f"{n}.json").read_text())["input"]["path"] for n in names]
    assert sources == [str(second.path), str(first.path)]


def test_a_source_that_changes_during_a_run_is_an_error(out):
    def append_byte(_):
        with open("a.edf", "ab") as file:
            file.write(b"\0")

    with pytest.raises(FetalviewError, match="changed while"):
        create_job(out.parent / "a.edf", out)(append_byte)
    assert not read_directory(out)


def test_the_next_command_deletes_only_abandoned_staging_directories(cli, out):
    script = """import os, pathlib
from fetalview.formats.shared.staging import stage_files
with stage_files([pathlib.Path("out/killed.edf")]):
    os._exit(9)"""
    with stage_files([out / "active.txt"]) as active:
        subprocess.run([sys.executable, "-c", script], check=False)
        assert len(list(out.glob(".partial-*"))) == 2
        assert cli("convert", "a.edf", "out/x.edf")[0] == 0
        assert list(out.glob(".partial-*")) == [active]
        (active / "active.txt").touch()


def test_a_run_on_an_ordinary_wfdb_record_prints_no_warning(cli, out, data):
    for path in (data / "ninfea").glob("12.*"):
        shutil.copy(path, out.parent)
    status, _, errors = cli(*f"run 12.hea --out out {BATCH}".split())
    assert (status, errors) == (0, "")
