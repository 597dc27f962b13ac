"""Interpreter selection in packaging/dev.py, with shell scripts in place of interpreters."""

import runpy
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="uses shell scripts")


@pytest.fixture
def find_interpreter(monkeypatch):
    script = runpy.run_path(Path(__file__).parents[1] / "packaging" / "dev.py")
    monkeypatch.setitem(sys.modules, "uv", None)
    return script["find_interpreter"]


def write_executable(path, body):
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)


def test_a_failing_shim_does_not_hide_a_later_interpreter(find_interpreter, tmp_path, monkeypatch):
    write_executable(tmp_path / "shims/python3.99", "echo /shim; exit 127")
    write_executable(tmp_path / "bin/python3.99", "echo /installed")
    monkeypatch.setenv("PATH", f"{tmp_path}/shims:{tmp_path}/bin")
    assert find_interpreter("3.99") == "/installed"


def test_uv_installs_a_version_that_is_not_on_path(find_interpreter, tmp_path, monkeypatch):
    body = f'[ "$2" = install ] && : > "{tmp_path}/done"; [ -e "{tmp_path}/done" ] && echo /managed'
    write_executable(tmp_path / "uv", body)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert find_interpreter("3.99") == "/managed"


def test_a_missing_version_is_reported_with_the_remedy(find_interpreter, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(SystemExit, match=r"(?s)Python 3\.99 is required.*pip install uv"):
        find_interpreter("3.99")
