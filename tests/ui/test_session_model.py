"""GUI tests that each piece of session state has a single source of truth."""

import gc

import numpy as np
import pytest
from PySide6.QtCore import QPoint, Qt
from PySide6.QtWidgets import QApplication, QInputDialog, QMessageBox, QPushButton

import fetalview
from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits import beat_edits, raters, reviewed_intervals
from fetalview.annotations.edits.editor import Editor
from fetalview.chains.chain_files import load_chain
from fetalview.core import Beats, Heart, Span
from fetalview.formats.writing import write_recording
from fetalview.simulate.abdominal import simulate_abdominal
from fetalview.ui.app.window import MainWindow
from fetalview.ui.chain.feature import ChainControls
from fetalview.ui.files.export_items import list_mark_items
from fetalview.ui.heart.model import HeartModel
from fetalview.ui.heart.strip import TqrsStrip
from fetalview.ui.marks.feature import Marks
from fetalview.ui.report.dialog import ReportDialog
from fetalview.ui.settings import save_setting
from fetalview.ui.traces.feature import TraceControls

FETAL = Heart.FETAL
RATER_BEATS_S = np.arange(0.5, 30, 0.5)


@pytest.fixture
def path(tmp_path):
    """Return a 30 s, 140 bpm recording with one annotation, and Ann's beats at 120 bpm."""
    recording = simulate_abdominal(duration_s=30, fs_hz=500, direct_lead=True, variability_bpm=0)
    recording = type(recording)(
        recording.channels, beats=recording.beats, spans=(Span(2, 1, "Turned over"),)
    )
    write_recording(recording, path := tmp_path / "rec.edf")
    annotated = AnnotatedRecording.open(path)
    beat_edits.seed_beats(editor := Editor(annotated, "Ann"), Beats(RATER_BEATS_S), FETAL)
    reviewed_intervals.set_reviewed(editor, FETAL, (0, 10))
    annotated.store.close()
    return path


@pytest.fixture
def context(open_window, path):
    save_setting("marks/rater", "Ann")
    return open_window(path).context


@pytest.fixture
def wait_until_idle(qtbot):
    return lambda context: qtbot.waitUntil(lambda: context.frame.is_idle, timeout=60_000)


def get_chain_panel(context):
    return context.frame.findChild(ChainControls).panel


def select_rater_beats(context, qtbot):
    qtbot.keyClick(get_chain_panel(context).beat_source, Qt.Key.Key_Down)
    assert get_chain_panel(context).beat_source.currentText() == "Beats annotated by Ann"


def count_exported_beats(context):
    detected_choices = (
        choice for choice in list_mark_items(context) if choice.title.startswith("Detected")
    )
    return [sum(row.heart is FETAL for row in choice.read_rows()) for choice in detected_choices]


def get_row_labels(context):
    return [label for _, label, _ in context.traces.page.rows]


def test_stale_result_is_dimmed_and_excluded_from_export_and_report(
    context, qtbot, wait_until_idle
):
    assert count_exported_beats(context) == [pytest.approx(70, abs=2)]
    select_rater_beats(context, qtbot)
    assert count_exported_beats(context) == []
    context.actions.trigger("run.stop")
    wait_until_idle(context)
    assert (count_exported_beats(context), ReportDialog(context).build_request().results) == (
        [],
        {},
    )
    assert "Outdated: auto" in get_row_labels(context)
    context.actions.trigger("export-page.picture")
    (box,) = context.frame.window().findChildren(QMessageBox)
    assert "traces are outdated" in box.text()
    box.accept()
    context.actions.trigger("run.again")
    wait_until_idle(context)
    assert (count_exported_beats(context), get_row_labels(context)[0]) == (
        [len(RATER_BEATS_S)],
        "Detected: auto",
    )
    beat_edits.add_beat(context.session.editor, FETAL, 0.2)
    assert count_exported_beats(context) == []


def test_beat_source_propagates_to_metrics_strip_and_report(context, qtbot, wait_until_idle):
    def get_rates_bpm():
        wait_until_idle(context)
        strip_rate_bpm = np.nanmedian(context.traces.rate_strip.page_series[FETAL][1])
        return float(strip_rate_bpm), 60_000 / float(np.nanmedian(tab.summary.rr_charts[0].line[1]))

    tab = context.frame.show_tab("Heart rate")
    context.session.beats.select_source("chain")
    assert get_rates_bpm() == pytest.approx((140, 140), abs=1)
    select_rater_beats(context, qtbot)
    assert get_rates_bpm() == pytest.approx((120, 120))
    request = ReportDialog(context).build_request()
    assert tab.source_box.currentText() == "Beats annotated by Ann"
    assert request.rate_source_key == request.scoring_case.protocol.beats == "rater:Ann"
    qtbot.keyClick(tab.source_box, Qt.Key.Key_End)
    assert get_rates_bpm() == pytest.approx((140, 140), abs=1)
    assert get_chain_panel(context).beat_source.currentText() == "Beats in the file"
    assert FETAL in context.results.full_result.supplied_hearts


def test_renamed_rater_remains_beat_source_and_reference(
    context, qtbot, wait_until_idle, monkeypatch
):
    select_rater_beats(context, qtbot)
    context.session.scoring.update_protocol(reference="rater:Ann")
    context.actions.trigger("workspace.Annotate")
    wait_until_idle(context)
    initial_result = context.results.full_result
    monkeypatch.setattr(QInputDialog, "getText", lambda *_, **__: ("Anne", True))
    buttons = context.frame.findChild(Marks).dock.rater_panel.findChildren(QPushButton)
    next(button for button in buttons if button.text() == "Rename…").click()
    wait_until_idle(context)
    assert get_chain_panel(context).beat_source.currentText() == "Beats annotated by Anne"
    assert context.results.full_result is initial_result
    context.actions.trigger("workspace.Methods")
    assert "Reference: Anne" in get_row_labels(context)
    context.actions.trigger("history.undo")
    assert (context.session.beats.key, context.session.blinding.rater) == ("rater:Ann", "Ann")


def test_recording_opened_blinded_never_renders_hidden_marks(open_window, path, qtbot):
    save_setting("marks/blind", True)
    save_setting("marks/rater", "Bo")
    window, displayed_items = open_window(), set()
    window.show_recording(AnnotatedRecording.open(path))
    context = window.context
    context.traces.painted.connect(lambda: displayed_items.update(get_row_labels(context)))
    context.traces.refreshed.connect(
        lambda: displayed_items.update(context.traces.rate_strip.page_series)
    )
    qtbot.waitUntil(lambda: window.is_idle, timeout=60_000)
    assert (displayed_items, context.session.blinding.rater) == (set(), "Bo")
    assert any(lane.is_extracted for lane in context.traces.page_layout.lanes)
    assert [len(choice.read_rows()) for choice in list_mark_items(context)] == [0, 0]
    for action in ("marks.mode.blind", "marks.mode.blind-to-chain"):
        context.actions.trigger(action)
    qtbot.waitUntil(
        lambda: {"File annotations", "Ann: beats", "Detected: auto", FETAL} <= displayed_items
    )


def test_the_t_qrs_strip_and_the_chain_drop_another_raters_beats_on_blinding(
    context, qtbot, wait_until_idle
):
    strips = context.traces.page_layout.strips
    context.traces.show_strip(next(strip for strip in strips if isinstance(strip, TqrsStrip)))
    select_rater_beats(context, qtbot)
    model = context.frame.findChild(HeartModel)
    qtbot.waitUntil(lambda: bool(model.state.source and model.state.source.key == "rater:Ann"))
    context.session.blinding.set_rater(raters.add_rater(context.session.annotated, "Bo"))
    context.session.blinding.set_blind(True, True)
    assert (model.state.source, context.session.beats.supplied_beats) == (None, ())
    wait_until_idle(context)
    context.traces.grab()
    wait_until_idle(context)
    assert (model.state.source, model.state.is_t_qrs_computed) == (None, True)


def test_status_bar_updates_on_page_down(context, qtbot):
    traces, readout = context.traces, context.frame.findChild(TraceControls).readout
    position = QPoint(
        round(traces.page.time_to_x(4.5)), round(traces.page.lanes[0].rect.center().y())
    )
    qtbot.mouseMove(traces, position)
    qtbot.waitUntil(lambda: readout.text().startswith("0:04."))
    qtbot.keyClick(traces, Qt.Key.Key_PageDown)
    qtbot.waitUntil(lambda: readout.text().startswith("0:14."))


def test_tuning_acquires_no_lock_and_writes_no_sidecar(context, open_window, path, qtbot):
    initial_files = {file.name: file.read_bytes() for file in path.parent.iterdir()}
    qtbot.keyClick(
        get_chain_panel(context).cards["band-pass"].rows["low_hz"].slider, Qt.Key.Key_PageUp
    )
    context.actions.trigger("save.marks")
    assert {file.name: file.read_bytes() for file in path.parent.iterdir()} == initial_files
    other_annotated = AnnotatedRecording.open(path)
    beat_edits.add_beat(Editor(other_annotated, "Bo"), FETAL, 1.0)
    other_annotated.store.close()
    tuned_chain = context.tuning.chain
    context.frame.window().close()
    assert open_window(path).context.tuning.chain == tuned_chain != load_chain("auto")


def test_view_disables_automatic_gc_until_window_closes(path, qtbot):
    gc.enable()
    fetalview.view(path, block=False)
    assert not gc.isenabled()
    windows = (w for w in QApplication.topLevelWidgets() if isinstance(w, MainWindow))
    (window,) = (w for w in windows if w.isVisible())
    window.close()
    assert gc.isenabled()
    gc.disable()
    qtbot.wait(1)
