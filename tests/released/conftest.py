"""Compatibility with released commits: Python interface, commands and stored files.

Later releases may add names, flags and keys, so the tests assert supersets. Detector output may
change, so none is pinned. `generators/` wrote `files/` and `interface/` with the released code.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import fetalview
from tests.released.opening import main

TEST_DIRECTORY = Path(__file__).parent


@pytest.fixture(scope="session")
def load_interface():
    """Return a function that loads a table from `interface/`."""
    return lambda name: json.loads((TEST_DIRECTORY / "interface" / f"{name}.json").read_bytes())


@pytest.fixture(params=["ad57f61", "7882828"])
def release(request):
    """The commit whose code wrote the stored files."""
    return request.param


@pytest.fixture
def release_directory(release, tmp_path, monkeypatch):
    """Change to a copy of the release's files, with the recording next to each mark file."""
    directory = shutil.copytree(TEST_DIRECTORY / "files" / release, tmp_path.resolve() / "files")
    for name in ("marks", "packed", "killed", "fallback", "window"):
        shutil.copy(directory / "rest.edf", directory / name)
    for pattern in ("home/config/settings.ini", "fallback/data/marks/*.place", "run/rest.json"):
        (path,) = directory.glob(pattern)
        path.write_bytes(path.read_bytes().replace(b"/ROOT", directory.as_posix().encode()))
    monkeypatch.chdir(directory)
    return directory


@pytest.fixture(scope="session")
def _simulation_directory(tmp_path_factory):
    directory = tmp_path_factory.mktemp("simulation")
    flags = ["--duration", "20", "--fs", "250", "--set", "abdominal_leads=2"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FETALVIEW_HOME", str(tmp_path_factory.mktemp("home")))
        assert main(["simulate", "rest", str(directory / "rest.edf"), *flags]) == 0
    return directory


@pytest.fixture
def simulated_directory(_simulation_directory, tmp_path, monkeypatch):
    """Change to a directory with rest.edf (20 s, two abdominal leads, 140 bpm) and its truth."""
    directory = shutil.copytree(_simulation_directory, tmp_path / "ward")
    monkeypatch.chdir(directory)
    return directory


@pytest.fixture
def call_main(capsys):
    """Return a function that runs a command in-process and returns (status, stdout, stderr)."""
    return lambda *arguments: (main(list(map(str, arguments))), *capsys.readouterr())


@pytest.fixture
def run_python():
    """Return a function that runs a Python subprocess on this checkout and returns its stdout."""

    def run_subprocess(*arguments, python_path=()):
        directories = [*python_path, Path(fetalview.__file__).parents[1]]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, directories))}
        command = [sys.executable, *map(str, arguments)]
        process = subprocess.run(
            command, env=environment, capture_output=True, text=True, timeout=300
        )
        assert process.returncode == 0, process.stderr
        return process.stdout

    return run_subprocess
