"""The tutorial "A study with two raters", and the worklist that it uses."""

import csv
import shutil

import pytest
from PySide6.QtCore import Qt
from PySide6.QtGui import QKeySequence
from PySide6.QtWidgets import QApplication, QFileDialog, QMessageBox

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits import beat_edits, reviewed_intervals
from fetalview.annotations.edits.editor import Editor
from fetalview.core import Heart, Recording
from fetalview.formats.writing import write_recording
from fetalview.simulate.abdominal import simulate_abdominal
from fetalview.ui.marks.feature import Marks
from fetalview.ui.settings import save_setting
from fetalview.ui.worklist import proposals
from fetalview.ui.worklist.navigation import WorklistNavigator
from tests.annotations.factories import mark_beats, snapshot_content
from tests.cli.test_marks import make_recording

FETAL = Heart.FETAL


class Rater:
    """Simulated rater that sends keys to the current recording or to the worklist page."""

    def __init__(self, window, qtbot):
        self.window, self.qtbot, self.worklist_page = window, qtbot, window.worklist

    def wait_until_idle(self):
        def is_idle():
            self.qtbot.wait(30)  # Polling without a pause slows the worker threads.
            return self.window.is_idle

        self.qtbot.waitUntil(is_idle, timeout=180_000)

    def press_keys(self, *keys):
        """Press `keys`, checking after each that the stored marks match those in memory.

        Only the stored marks survive a process kill.
        """
        for key in keys:
            combination, context = QKeySequence(key)[0], self.window.context
            target = context.traces if context else self.worklist_page.table
            self.qtbot.keyClick(target, combination.key(), combination.keyboardModifiers())
            if context and key not in ("Ctrl+PgDown", "Ctrl+PgUp", "Ctrl+W"):
                annotated = context.session.annotated
                assert snapshot_content(
                    AnnotatedRecording(annotated.recording)
                ) == snapshot_content(annotated)
            else:
                self.wait_until_idle()

    def set_identity(self, rater_name, is_blind):
        self.worklist_page.user_button.click()
        dialog = QApplication.activeModalWidget()
        self.qtbot.keyClicks(dialog.name, rater_name)
        dialog.raters_checkbox.setChecked(is_blind)
        self.qtbot.keyClick(dialog.name, Qt.Key.Key_Return)

    def resume_review(self):
        self.worklist_page.resume_button.click()
        self.wait_until_idle()

    def get_column(self, title):
        table = self.worklist_page.table
        texts = {row[0].text: row[table.columns.index(title)].text for row in table.get_cells()}
        return [texts[row.name] for row in table.visible_rows]

    @property
    def recording_name(self):
        return self.window.context.recording.name


@pytest.fixture
def no_proposals(monkeypatch):
    """Disable precomputed proposals: starting the worker process costs more than the runs."""
    monkeypatch.setattr(proposals, "PREFETCH_COUNT", 0)


def simulate_study(directory, recording_count):
    directory.mkdir()
    for seed in range(recording_count):
        recording = simulate_abdominal(
            duration_s=10, fs_hz=250, seed=seed, fetal_bpm=130 + 2 * seed
        )
        write_recording(Recording(recording.channels), directory / f"r{seed}.edf")
    return directory


def test_two_rater_workflow_produces_consensus_metrics_table(
    open_window, qtbot, cli, tmp_path, monkeypatch, no_proposals
):
    monkeypatch.setattr("gc.collect", lambda *_: 0)  # Runs per recording; 20 % of runtime.
    recording_count, edited_index = 3, 1
    directory = simulate_study(tmp_path / "study", recording_count)
    copy_directory = shutil.copytree(directory, tmp_path / "laptop")

    ann = Rater(open_window(directory), qtbot)
    ann.set_identity("Ann", is_blind=True)
    ann.resume_review()
    for _ in range(recording_count):
        ann.press_keys("I", "Ctrl+Shift+R", "Ctrl+PgDown")
    ann.press_keys("Ctrl+W")
    assert ann.get_column("Ann reviewed") == ["100 %"] * recording_count

    bo = Rater(open_window(copy_directory), qtbot)
    bo.set_identity("Bo", is_blind=True)
    bo.resume_review()
    for index in range(recording_count):
        bo.press_keys("I")
        if index == edited_index:
            bo.press_keys(
                ".", ".", ".", "T", ".", ".", ".", "T", ".", ".", "Alt+Up", ".", ".", "Delete"
            )
        bo.press_keys("Ctrl+Shift+R", "Ctrl+PgDown")
    bo.window.close()

    monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: str(copy_directory))
    ann.worklist_page.exchange.ask_merge()
    ann.wait_until_idle()
    (message_box,) = ann.window.findChildren(QMessageBox)
    assert message_box.text() == "Merged the annotations of 3 recordings."
    message_box.accept()
    ann.set_identity("Ann", is_blind=False)
    assert [f1 == "100.0" for f1 in ann.get_column("F1 %")] == [
        n != edited_index for n in range(recording_count)
    ]
    assert ann.worklist_page.agreement_table.get_cells()[0][-1].text == (
        "both started from auto in 3 of 3; both blind to other raters in 3 of 3"
    )

    ann.worklist_page.table.setCurrentCell(0, 0)
    ann.press_keys("Return")
    for index in range(recording_count):
        ann.press_keys("Ctrl+Shift+C")
        if index == edited_index:
            card = ann.window.context.frame.findChild(Marks).dock.agreement_panel.card
            assert (
                card.counts_label.text()
                == "Open disagreements: 1 on presence, 2 on type, 1 on time"
            )
            ann.press_keys("Alt+2", "1", "1")
        ann.press_keys("Ctrl+PgDown")
    ann.press_keys("Ctrl+W")
    assert ann.get_column("Consensus") == ["complete"] * recording_count
    ann.window.close()

    assert cli("measure", directory, "--out", tmp_path / "figures.csv", "--jobs", 1)[0] == 0
    with (tmp_path / "figures.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert {row["source"] for row in rows} == {"Beats reviewed by Consensus"}
    assert [int(row["premature_beats"]) for row in rows] == [
        2 * (n == edited_index) for n in range(recording_count)
    ]


@pytest.fixture
def study_directory(tmp_path):
    """Return a study: Ann completed a, b and c; Bo completed a and half of c; d is invalid."""
    for seed, name in enumerate("abc"):
        annotated = AnnotatedRecording.open(
            make_recording(tmp_path / "study" / f"{name}.edf", seed)
        )
        mark_beats(annotated, "Ann", range(1, 60))
        if name == "a":
            mark_beats(annotated, "Bo", range(2, 60))
        elif name == "c":
            beat_edits.seed_beats(
                Editor(annotated, "Bo"), annotated.get_layer("Ann").get_beats(FETAL), FETAL
            )
            reviewed_intervals.set_reviewed(Editor(annotated, "Bo"), FETAL, (0, 30))
        annotated.store.close()
    (tmp_path / "study" / "d.edf").write_text("no recording")
    return tmp_path / "study"


def test_blinded_worklist_hides_other_raters_and_resumes_at_last_position(
    open_window, qtbot, study_directory, no_proposals
):
    save_setting("marks/rater", "Ann")
    bo = Rater(open_window(study_directory), qtbot)
    bo.worklist_page.table.setCurrentCell(2, 0)
    bo.press_keys("Return", "End", "Ctrl+W")
    bo.set_identity("Bo", is_blind=True)
    assert bo.worklist_page.table.columns == [
        "Recording",
        "Duration",
        "Bo reviewed",
        "Bo timing flags",
        "Problem",
    ]
    assert bo.get_column("Bo reviewed") == ["100 %", "–", "50 %", ""]
    assert (
        "Ann" in bo.worklist_page.totals_label.text(),
        bo.worklist_page.agreement_table.isVisible(),
    ) == (False, False)
    assert "not an EDF" in bo.get_column("Problem")[3]
    bo.resume_review()
    assert (bo.recording_name, bo.window.context.viewport.start_s) == ("c", 30)

    # Another user becomes the rater in a second window.
    save_setting("marks/rater", "Cy")
    bo.press_keys("Ctrl+PgDown", "Ctrl+PgUp")
    session = bo.window.context.session
    assert (bo.recording_name, [layer.rater for layer in session.blinding.visible_layers]) == (
        "b",
        ["Bo"],
    )
    bo.press_keys("Ctrl+Right", "A")
    assert {
        name: session.annotated.get_layer(name).mark_count for name in session.annotated.raters
    } == {
        "Ann": 59,
        "Bo": 1,
    }


def test_next_recording_follows_persistent_sort_and_filter(
    open_window, qtbot, study_directory, no_proposals
):
    bo = Rater(open_window(study_directory), qtbot)
    bo.press_keys("Return")
    dialog = QApplication.activeModalWidget()
    qtbot.keyClicks(dialog.name, "bo")
    dialog.ok_button.click()
    qtbot.waitUntil(lambda: bo.window.context is not None)
    bo.press_keys("Ctrl+W")
    bo.worklist_page.table.sortByColumn(0, Qt.SortOrder.DescendingOrder)
    qtbot.keyClick(bo.worklist_page.filter_box, Qt.Key.Key_Down)
    assert bo.get_column("Recording") == ["c", "b"]
    bo.resume_review()
    bo.press_keys("Ctrl+Shift+R", "Ctrl+PgDown")
    assert bo.recording_name == "b"
    bo.press_keys("Ctrl+W")
    assert bo.get_column("Recording") == ["b"]
    qtbot.keyClick(bo.worklist_page.filter_box, Qt.Key.Key_Up)
    qtbot.keyClicks(bo.worklist_page.search_edit, "NOT started")
    assert bo.get_column("Recording") == ["c", "a"]
    bo.press_keys("Ctrl+W")
    assert bo.window.worklist is None


def test_next_recording_opens_with_precomputed_proposal(open_window, qtbot, tmp_path, monkeypatch):
    directory = simulate_study(tmp_path / "study", 2)
    save_setting("marks/rater", "Ann")
    ann = Rater(open_window(directory), qtbot)
    qtbot.waitUntil(lambda: not ann.worklist_page.proposals.is_busy, timeout=300_000)
    monkeypatch.setattr("fetalview.chains.runner.Runner.run", lambda *_, **__: 1 / 0)
    ann.resume_review()
    ann.press_keys("Ctrl+PgDown")
    assert len(ann.window.context.results.full_result.beats[FETAL]) == pytest.approx(22, abs=1)


def test_next_recording_button_does_not_move_when_an_edit_is_saved(
    open_window, qtbot, tmp_path, no_proposals
):
    ann = Rater(open_window(simulate_study(tmp_path / "study", 1)), qtbot)
    ann.set_identity("Ann", is_blind=False)
    ann.resume_review()
    navigator = ann.window.findChild(WorklistNavigator)
    expected = navigator.mapToGlobal(navigator.rect().topRight())
    ann.press_keys("I")
    ann.wait_until_idle()
    assert ann.window.context.session.annotated.raters == ("Ann",)
    assert navigator.mapToGlobal(navigator.rect().topRight()) == expected
