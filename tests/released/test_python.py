"""The released Python interface and step interface."""

import importlib
import inspect
from functools import reduce
from pathlib import Path

import pytest

import fetalview
from tests.released import opening

TEST_DIRECTORY = Path(__file__).parent
# Prints the title of each window as it appears, and closes it.
AUTO_CLOSE_SCRIPT = f"""
from PySide6.QtCore import QTimer
from PySide6.QtWidgets import QApplication, QMainWindow

import fetalview
from {opening.main.__module__} import {opening.main.__name__} as main

def list_visible_windows():
    return [w for w in app.topLevelWidgets() if isinstance(w, QMainWindow) and w.isVisible()]

def close_windows():
    for window in list_visible_windows():
        print(ascii(window.windowTitle()))
        window.close()

app = QApplication([])
timer = QTimer(interval=20, timeout=close_windows)
timer.start()
"""


def test_documented_examples_run(run_python, call_main, load_interface, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # The default 720 s is slow; in 30 s a deceleration breaks the examples' heart rate range.
    assert call_main("simulate", "labour", "labour.edf", "--duration", 60)[0] == 0
    script = AUTO_CLOSE_SCRIPT
    for language, code in load_interface("examples")["docs/python.md"]:
        if "class MedianBeat" in code:
            Path("median_beat.py").write_text(code, encoding="utf-8")
        elif language == "python":
            script += code
        else:
            for program, *arguments in map(str.split, code.splitlines()):
                if program == "mkdir":
                    Path(*arguments).mkdir()
                else:
                    assert call_main(*arguments, *["--jobs", 1] * ("score" in arguments))[0] == 0
    assert "a.edf" in run_python("-c", script)
    assert "median-beat" in Path("table.md").read_text(encoding="utf-8")


@pytest.mark.usefixtures("simulated_directory")
def test_documented_step_runs_from_a_file(load_interface):
    ((_, code),) = load_interface("examples")["CONTRIBUTING.md"]
    Path("clip.py").write_text(code, encoding="utf-8")
    result = fetalview.Chain("clip.py", {"clip.limit_uv": 10}).run("rest.edf")
    samples = fetalview.read("rest.edf").channel("Abdomen_1").read()
    assert abs(samples).max() > 10
    assert result.channels[0].read() == pytest.approx(samples.clip(-10, 10), abs=1e-5)


def test_user_script_with_a_plugin_step_runs(run_python, simulated_directory):
    stdout = run_python(TEST_DIRECTORY / "user_script.py", python_path=[TEST_DIRECTORY / "plugin"])
    assert stdout == f"finished with {fetalview.__version__}\n"


@pytest.mark.usefixtures("simulated_directory")
def test_view_blocks_unless_block_is_false(run_python):
    script = """
fetalview.view("rest.edf")
assert not list_visible_windows()
fetalview.view("rest.edf", "template", block=True, roles={"Thorax_1": "other"})
assert not list_visible_windows()
fetalview.view(fetalview.read("rest.edf"), chain=fetalview.Chain("template"), block=False)
assert len(list_visible_windows()) == 1
close_windows()
"""
    titles = run_python("-c", AUTO_CLOSE_SCRIPT + script).splitlines()
    assert ["rest.edf" in title for title in titles] == [True] * 3


@pytest.mark.parametrize("release", ["7882828"])
def test_main_opens_an_empty_window_a_file_or_the_demo(run_python, release_directory):
    script = """
import numpy as np
np.savez("arrays.npz", noise=np.ones((3, 900)), leads=np.load("formats/array.npy"))
array = "--variable leads --fs 50 --role ch1=other --unit mV"
table = "--time-column 1 --time-unit samples --decimal comma --encoding cp1251 --fs 50"
for line in ("", f"arrays.npz {array}", f"ward.csv {table}", "--demo"):
    assert main(line.split()) == 0
"""
    empty, array, table, demo = run_python("-c", AUTO_CLOSE_SCRIPT + script).splitlines()
    assert "fetalview" in empty
    assert "arrays.npz" in array
    assert "ward.csv" in table
    assert "simulated" in demo


def test_public_signatures_are_backward_compatible(load_interface):
    for name, parameters in load_interface("python").items():
        module, _, path = name.partition(":")
        value = reduce(getattr, path.split("."), importlib.import_module(module))
        if parameters is None:
            continue
        current_parameters = inspect.signature(value).parameters
        for position, (key, kind, default) in enumerate(parameters):
            if kind.startswith("VAR"):
                assert kind in [each.kind.name for each in current_parameters.values()], name
                continue
            assert key in current_parameters, name
            if kind == "POSITIONAL_OR_KEYWORD":
                assert (list(current_parameters).index(key), current_parameters[key].kind.name) == (
                    position,
                    kind,
                ), (name, key)
            if default is not None:
                assert repr(current_parameters[key].default) == default, (name, key)
        for key in set(current_parameters) - {key for key, _, _ in parameters}:
            is_optional = current_parameters[key].default is not current_parameters[key].empty
            assert is_optional or current_parameters[key].kind.name.startswith("VAR"), (name, key)


def test_built_in_chains_have_the_released_settings(load_interface):
    for name, settings in load_interface("chains").items():
        assert set(settings) <= set(fetalview.Chain(name).settings), name
