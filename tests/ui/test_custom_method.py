"""Custom steps and external programs' results in the GUI."""

import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PySide6.QtCore import Qt
from PySide6.QtGui import QGuiApplication
from PySide6.QtWidgets import QFileDialog, QPushButton

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.marks.document import Assign
from fetalview.annotations.storage.locations import compute_recording_key
from fetalview.core import Heart
from fetalview.core.paths import get_user_directory
from fetalview.formats.reading import read_recording
from fetalview.ui.chain.panel import ChainPanel
from fetalview.ui.chain.step_picker import StepPicker
from fetalview.ui.compare.cohort_view import CohortView
from fetalview.ui.widgets.banner import Banner
from tests.evaluation.recordings import write_simulated_recording, write_times
from tests.methods.step_files import write_step

ROOT = Path(__file__).parents[2]
LEFT_BUTTON = Qt.MouseButton.LeftButton
# Simulates the user while the manual's script blocks in `view`.
DRIVER_SCRIPT = """
import runpy
from PySide6.QtCore import Qt, QTimer
from PySide6.QtTest import QTest
from fetalview.ui.app.application import make_application
from fetalview.ui.chain.panel import ChainPanel

def act():
    for window in app.topLevelWidgets():
        if (panel := window.findChild(ChainPanel)) and window.is_idle:
            if window.context.tuning.chain.get("median-beat.half_s") == 0.2:
                QTest.keyClick(panel.cards["median-beat"].rows["half_s"].slider, Qt.Key.Key_End)
            else:
                print(window.context.results.full_result.chain.get("median-beat.half_s"))
                timer.stop()
                window.close()

app = make_application()
timer = QTimer(interval=50, timeout=act)
timer.start()
runpy.run_path("script.py", run_name="__main__")
"""


def test_custom_method_tutorial_runs_end_to_end(cli, tmp_path, monkeypatch):
    text = (ROOT / "docs" / "python.md").read_text(encoding="utf-8").split("## Your own method")[1]
    step, setup_commands, script, score_commands = re.findall(r"```\w+\n(.*?)```", text, re.S)
    monkeypatch.chdir(tmp_path)

    def run_commands(block):
        for program, *arguments in map(shlex.split, block.splitlines()):
            if program == "mkdir":
                os.mkdir(*arguments)
            else:
                status, _, error = cli(*arguments)
                assert (program, status) == ("fetalview", 0), error

    assert len([line for line in step.splitlines() if line]) <= 20
    Path(re.search(r"Save this as `(.*?)`", text)[1]).write_text(step)
    run_commands(setup_commands)
    Path("script.py").write_text(script)
    process = subprocess.run(
        [sys.executable, "-c", DRIVER_SCRIPT], capture_output=True, text=True, timeout=600
    )
    assert (process.returncode, process.stdout) == (0, "0.3\n"), process.stderr
    run_commands(score_commands)
    lines = Path("table.md").read_text(encoding="utf-8").splitlines()
    header, _, *rows = (line.strip("| ").split(" | ") for line in lines if line.startswith("|"))
    f1 = {row[0]: float(row[2].split()[0]) for row in rows}
    assert header[3].startswith("Difference from auto")
    assert f1["plain without cancel-template"] < 70 < 90 < f1["plain with median-beat"]
    assert f1["auto"] > 95


@pytest.fixture
def wait_until_idle(qtbot):
    return lambda context: qtbot.waitUntil(lambda: context.frame.is_idle, timeout=180_000)


@pytest.fixture
def stub_file_dialogs(monkeypatch):
    """Return a function that makes subsequent file dialogs return `path`."""

    def set_dialog_path(path):
        for name in ("getOpenFileName", "getSaveFileName"):
            monkeypatch.setattr(QFileDialog, name, lambda *_: (str(path), ""))
        monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: str(path))

    return set_dialog_path


def compute_gain(context):
    """Return the first lead's gain in the full result, or None while that result is stale."""
    result, lead = context.results.full_result, context.recording.channel("Abdomen_1").read()
    return result and round(result.channels[0].read() @ lead / (lead @ lead), 3)


def test_step_file_reloads_after_error_and_fix(
    open_window, qtbot, wait_until_idle, stub_file_dialogs, tmp_path
):
    write_simulated_recording(tmp_path / "rec.edf", duration_s=5, abdominal_leads=1)
    context = open_window(tmp_path / "rec.edf").context
    context.frame.workspaces.switch_to("Methods")
    panel, path = context.frame.findChild(ChainPanel), write_step(tmp_path / "code")
    panel.chain_selector.setCurrentIndex(0)
    panel.chain_selector.activated.emit(0)
    qtbot.mouseClick(panel.add_button, LEFT_BUTTON)
    picker = context.frame.findChild(StepPicker)
    stub_file_dialogs(path)
    qtbot.mouseClick(picker.file_button, LEFT_BUTTON)
    qtbot.keyClick(picker.search_edit, Qt.Key.Key_Return)
    qtbot.keyClick(panel.cards["scale"].rows["gain"].slider, Qt.Key.Key_End)
    qtbot.waitUntil(lambda: compute_gain(context) == 10, timeout=60_000)

    path.with_name("constants.py").write_text("FACTOR = 1 / 0\n")
    message = "constants.py, line 1: ZeroDivisionError"
    qtbot.waitUntil(lambda: message in panel.cards["scale"].message_label.text(), timeout=60_000)
    assert context.results.full_result is None
    path.with_name("constants.py").write_text("FACTOR = 3\n")
    qtbot.waitUntil(lambda: compute_gain(context) == 30, timeout=60_000)
    context.session.annotated.history.undo()
    qtbot.waitUntil(lambda: compute_gain(context) == 6, timeout=60_000)


@pytest.mark.parametrize("chain_source", ["chain file", "mark file", "tuning"])
def test_untrusted_step_code_runs_only_after_confirmation(
    open_window, qtbot, wait_until_idle, stub_file_dialogs, tmp_path, chain_source
):
    recording, path, marker_path = tmp_path / "rec.edf", write_step(tmp_path), tmp_path / "ran"
    write_simulated_recording(recording, duration_s=5, abdominal_leads=1)
    path.write_text(path.read_text() + f"open({str(marker_path)!r}, 'w').close()\n")
    table = {"name": "theirs", "steps": [{"name": f"{path.as_posix()}:scale", "gain": 7}]}
    stored_tuning = {"chain": table, "pinned": {"pin": table}}
    if chain_source == "mark file":
        annotated = AnnotatedRecording.open(recording)
        annotated.apply_edit("Tune", [Assign(*item) for item in stored_tuning.items()])
        annotated.store.save()
        annotated.store.close()
    elif chain_source == "tuning":
        file = (
            get_user_directory("data")
            / "tuning"
            / f"{compute_recording_key(read_recording(recording))[:32]}.json"
        )
        file.parent.mkdir(parents=True)
        file.write_text(json.dumps({"version": 1, **stored_tuning}))
    context = open_window(recording).context
    if chain_source == "chain file":
        (tmp_path / "theirs.toml").write_text('[[steps]]\nname = "scale.py:scale"\ngain = 7\n')
        stub_file_dialogs(tmp_path / "theirs.toml")
        context.actions["chain-file.load"].trigger()
    context.frame.workspaces.switch_to("Methods")
    context.frame.show_tab("Compare")
    context.tuning.reload()
    context.actions["compare.command"].trigger()
    wait_until_idle(context)
    assert "has not been run" in str(context.results.current_run.failure)
    assert "--steps" not in QGuiApplication.clipboard().text()
    assert not marker_path.exists()

    (banner,) = (child for child in context.frame.findChildren(Banner) if str(path) in child.text)
    qtbot.mouseClick(banner.findChild(QPushButton), LEFT_BUTTON)
    qtbot.waitUntil(lambda: compute_gain(context) == 7, timeout=60_000)
    assert marker_path.exists()


def test_step_is_compared_with_replacement_and_ablation(
    open_window, qtbot, wait_until_idle, tmp_path
):
    write_simulated_recording(tmp_path / "rec.edf", duration_s=10, weeks=24, abdominal_leads=2)
    context = open_window(tmp_path / "rec.edf").context
    context.frame.workspaces.switch_to("Methods")
    panel = context.frame.findChild(ChainPanel)
    panel.chain_selector.setCurrentIndex(panel.chain_selector.findText("plain"))
    panel.chain_selector.activated.emit(0)
    actions = panel.cards["cancel-template"].menu.actions()
    next(action for action in actions if "another step" in action.text()).trigger()
    picker = context.frame.findChild(StepPicker)
    qtbot.keyClicks(picker.search_edit, "kalman")
    qtbot.keyClick(picker.search_edit, Qt.Key.Key_Return)
    wait_until_idle(context)
    f1 = {name: e.values["f1"] for name, e in context.frame.show_tab("Compare").evaluations.items()}
    assert context.tuning.chain.name == "plain with kalman-filter"
    assert f1["plain without cancel-template"] < 70 < 90 < min(f1["plain"], f1[""])


def test_external_beats_appear_as_candidate_and_cohort_column(
    open_window, qtbot, wait_until_idle, stub_file_dialogs, cli, tmp_path
):
    external_directory = tmp_path / "matlab"
    external_directory.mkdir()
    times_s = write_simulated_recording(tmp_path / "data" / "rec.edf", duration_s=10)[Heart.FETAL]
    write_times(external_directory / "rec.csv", times_s[2:])
    window = open_window(tmp_path / "data" / "rec.edf")
    context = window.context
    context.frame.workspaces.switch_to("Methods")
    stub_file_dialogs(external_directory / "rec.csv")
    context.actions["compare.result"].trigger()
    tab = context.frame.show_tab("Compare")
    wait_until_idle(context)
    assert tab.evaluations["matlab"].values["fn"] == 2
    ((_, candidate_result),) = context.results.candidates
    np.testing.assert_allclose(candidate_result.beats[Heart.FETAL].times_s, times_s[2:], atol=1e-4)
    write_times(external_directory / "rec.csv", times_s[5:])
    qtbot.waitUntil(
        lambda: "matlab" in tab.evaluations and tab.evaluations["matlab"].values["fn"] == 5,
        timeout=60_000,
    )

    context.actions["compare.cohort"].trigger()
    view = window.findChild(CohortView)
    stub_file_dialogs(external_directory)
    qtbot.mouseClick(view.result_button, LEFT_BUTTON)
    qtbot.mouseClick(view.run_button, LEFT_BUTTON)
    qtbot.waitUntil(view.export_button.isEnabled, timeout=180_000)
    qtbot.keyClick(view.baseline_box, Qt.Key.Key_Down)
    stub_file_dialogs(tmp_path / "window.md")
    qtbot.mouseClick(view.export_button, LEFT_BUTTON)
    window_table = (tmp_path / "window.md").read_text(encoding="utf-8")
    assert "Difference from matlab" in window_table
    command = shlex.split(window_table.splitlines()[-1])[1:]
    assert cli(*command, "--jobs", 1, "--out", tmp_path / "command.md")[0] == 0
    cli_table = (tmp_path / "command.md").read_text(encoding="utf-8")
    assert cli_table.split("Command:")[0] == window_table.split("Command:")[0]
