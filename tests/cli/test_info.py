import json
import subprocess
import sys

import pytest


@pytest.fixture
def csv_path(tmp_path):
    (tmp_path / "x.csv").write_text("1.5,2\n-1,3\n4,1\n2,2\n")
    return tmp_path / "x.csv"


def test_json_describes_a_real_recording(cli, data):
    status, stdout, _ = cli("info", data / "adfecgdb/r01.edf", "--json")
    document = json.loads(stdout)
    assert status == 0
    assert (document["duration_s"], document["start"]) == (300, "2011-01-01T00:00:00")
    assert (document["gaps"], document["annotations"], document["warnings"]) == ([], 644, [])
    assert document["channels"][0] == {
        "label": "Direct_1",
        "fs_hz": 1000,
        "unit": "uV",
        "role": "fetal-ecg",
        "samples": 300_000,
    }
    assert json.loads(cli("info", data / "cinc2013/a01.dat", "--json")[1])["annotations"] == 145


def test_missing_flag_is_reported_and_accepted_when_supplied(cli, csv_path):
    status, stdout, stderr = cli("info", csv_path)
    assert (status, stdout, stderr.count("\n")) == (1, "", 1)
    assert "--fs" in stderr
    status, stdout, _ = cli("info", csv_path, "--fs", 500, "--role", "ch2=eeg", "--unit", "mV")
    assert status == 0
    assert ["ch2", "eeg", "500", "Hz", "uV", "4"] in map(str.split, stdout.splitlines())


@pytest.mark.parametrize(
    "invalid_options",
    [("--fs", "0"), ("--role", "ch1"), ("--role", "ch1=leg"), ("--time-unit", "h")],
)
def test_usage_error_exits_with_status_2(cli, csv_path, invalid_options):
    assert cli("info", csv_path, *invalid_options)[0] == 2


@pytest.mark.parametrize(
    ("content", "expected_message"),
    [(None, "no such file"), (b"", "empty"), (b"%PDF", "not an EDF")],
)
def test_missing_empty_or_unsupported_file_prints_one_line(
    cli, tmp_path, content, expected_message
):
    if content is not None:
        (tmp_path / "x.edf").write_bytes(content)
    status, _, stderr = cli("info", tmp_path / "x.edf")
    assert (status, stderr.count("\n")) == (1, 1)
    assert "x.edf" in stderr
    assert expected_message in stderr


def test_reading_imports_only_the_library_of_its_format(cli, csv_path):
    paths = [csv_path.with_name(name) for name in ("y.edf", "y.hea", "y.csv")]
    for path in paths:
        assert cli("convert", csv_path, path, "--fs", 500)[0] == 0
    script = (
        "import sys; from fetalview.formats.reading import read_recording\n"
        "[read_recording(path) for path in sys.argv[1:]]\n"
        "print(*{'scipy', 'wfdb', 'pandas', 'edfio', 'h5py', 'mne', 'PySide6'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", script]
    assert subprocess.check_output([*command, *paths[:2]]).strip() == b""
    assert subprocess.check_output([*command, paths[2]]).strip() == b"pandas"
