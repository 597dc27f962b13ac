import json
from dataclasses import replace

import numpy as np
import pytest
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QLabel

from fetalview.core.decisions import DECISION_IGNORED_WARNING, HEART_OR_BRAIN, IS_BRAIN, IS_HEART
from fetalview.formats.reading import read_recording
from fetalview.formats.writing import write_recording
from fetalview.session.run_results import Run
from fetalview.simulate.discharge import SpikeWave
from fetalview.simulate.scalp import simulate_scalp
from fetalview.ui.eeg.raw_layer import RawLayer
from fetalview.ui.widgets.banner import Banner


@pytest.fixture
def seizure(tmp_path):
    """Return a file with a discharge at 5–65 s, and a function for its retained fraction."""
    simulation = simulate_scalp(duration_s=80, fs_hz=250, maternal_uv=0, mains_uv=0, seed=3)
    eeg = simulation.recording.channel("EEG Scalp")
    discharge = SpikeWave(5, 60, 1.5, 24, wave=0.2).render(np.random.default_rng(0), eeg.times_s())
    channels = (eeg.with_samples(eeg.read() + discharge), simulation.recording.channel("FECG"))
    path = tmp_path / "seizure.edf"
    write_recording(replace(simulation.recording, channels=channels, beats=(), spans=()), path)
    background = simulation.truth.channels[0].read()
    discharge = discharge - discharge.mean()
    return path, lambda channel: (channel.read() - background) @ discharge / (discharge @ discharge)


def press_key(qtbot, context, key, modifier=Qt.KeyboardModifier.NoModifier):
    qtbot.keyClick(context.traces, key, modifier)
    qtbot.waitUntil(lambda: context.frame.is_idle, timeout=60_000)


def get_rhythmic_labels(context):
    spans = (*context.results.full_result.spans, *context.session.editor.layer.spans)
    return [span.label for span in spans if span.label.startswith("Rhythmic activity")]


def test_key_records_heart_or_brain_decision_and_undo_reverts_it(open_window, qtbot, seizure):
    path, compute_retained_fraction = seizure
    context = open_window(path).context
    for key, modifier, label, retained_fraction in (
        (None, None, HEART_OR_BRAIN, 1),
        (Qt.Key.Key_Y, Qt.KeyboardModifier.NoModifier, IS_HEART, 0),
        (Qt.Key.Key_Z, Qt.KeyboardModifier.ControlModifier, HEART_OR_BRAIN, 1),
        (Qt.Key.Key_D, Qt.KeyboardModifier.NoModifier, IS_BRAIN, 1),
        (Qt.Key.Key_Y, Qt.KeyboardModifier.NoModifier, IS_HEART, 0),
    ):
        if key:
            press_key(qtbot, context, key, modifier)
        assert get_rhythmic_labels(context) == [label]
        assert compute_retained_fraction(context.results.full_result.channels[0]) == pytest.approx(
            retained_fraction, abs=0.1
        )
        row_names = [display_name for _, display_name, _ in context.traces.page.rows]
        assert ("Heart or brain?" in row_names) == (label == HEART_OR_BRAIN)
    tab = context.frame.show_tab("ECG removal")
    qtbot.keyClick(tab.view_box, Qt.Key.Key_Down)
    table = tab.table
    qtbot.waitUntil(lambda: "Evidence" in table.columns and table.rowCount() == 2)
    assert [row[4].text for row in table.get_cells()] == [
        "time-locked to the QRS in lead FECG",
        "classified as ECG by a rater",
    ]


def test_decision_applies_to_commands_and_invalidates_cached_results(
    open_window, qtbot, seizure, cli, tmp_path
):
    path, compute_retained_fraction = seizure
    output_directory = tmp_path / "out"

    def run_commands():
        status, stdout, _ = cli("run", path, "--out", output_directory, "--jobs", 1)
        assert status == 0
        record = json.loads(next(output_directory.glob("*.json")).read_text())
        score_json = cli("score", path, "--reference", "none", "--json", "--jobs", 1)[1]
        return (
            stdout,
            record,
            compute_retained_fraction(
                read_recording(next(output_directory.glob("*.edf"))).channels[0]
            ),
            score_json,
        )

    stdout, record, retained_fraction, score_json = run_commands()
    assert "Fetal ECG removed from EEG Scalp: time-locked to the QRS" in stdout
    assert [entry["heart"] for entry in record["ecg_removed"]] == ["fetal"]
    assert retained_fraction > 0.9
    context = open_window(path).context
    press_key(qtbot, context, Qt.Key.Key_Y)
    context.session.save()
    stdout, record, retained_fraction, updated_score_json = run_commands()
    assert "Maternal ECG removed from EEG Scalp: classified as ECG by a rater" in stdout
    assert record["input"]["heart_or_brain"][0]["label"] == IS_HEART
    assert retained_fraction < 0.1
    initial_residue_db, updated_residue_db = (
        json.loads(text)["rows"][0]["residue_db"] for text in (score_json, updated_score_json)
    )
    assert initial_residue_db != updated_residue_db


def test_lane_falls_back_to_raw_trace_outside_preview_interval(open_window, seizure, qtbot):
    context = open_window(seizure[0]).context
    with qtbot.waitSignal(context.traces.resized):
        context.frame.results_dock.hide()
    traces, chain = context.traces, context.tuning.chain
    raw_layer = next(layer for layer in traces.page_layout.layers if isinstance(layer, RawLayer))
    context.viewport.show_interval(40.0, 50.0)

    def inspect_cleaned_lane():
        box = next(box for box in traces.page.lanes if box.is_output)
        image = traces.grab().toImage()
        rect = box.rect.adjusted(box.rect.width() / 2, 0, 0, 0).toRect()
        drawn_column_count = sum(
            any(image.pixelColor(x, y).lightness() < 170 for y in range(rect.top(), rect.bottom()))
            for x in range(rect.left(), rect.right(), 10)
        )
        return raw_layer.get_raw_intervals(traces.page, box), drawn_column_count / (
            rect.width() / 10
        )

    assert inspect_cleaned_lane()[0] == []
    preview = context.live_chain.runner.run(chain, interval=(0.0, 10.0))
    context.results.store_run(
        Run(context.session.get_inputs(), chain, preview, preview, is_preview=True)
    )
    raw_intervals, drawn_fraction = inspect_cleaned_lane()
    assert raw_intervals == [pytest.approx((40, 50))]
    assert drawn_fraction > 0.9


def test_third_ecg_source_is_retained_with_warning(open_window, qtbot):
    recording = simulate_scalp(duration_s=80, fs_hz=250, mains_uv=0, seed=3).recording
    eeg = recording.channel("EEG Scalp")
    discharge = SpikeWave(5, 30, 1.9, 24, wave=0.2).render(np.random.default_rng(0), eeg.times_s())
    channels = (eeg.with_samples(eeg.read() + discharge), recording.channel("FECG"))
    context = open_window(replace(recording, channels=channels)).context

    def has_warning():
        texts = (
            t.text() for b in context.frame.findChildren(Banner) for t in b.findChildren(QLabel)
        )
        return DECISION_IGNORED_WARNING in texts

    initial_result = context.results.full_result
    assert (get_rhythmic_labels(context), len(initial_result.removals), has_warning()) == (
        [HEART_OR_BRAIN],
        2,
        False,
    )
    press_key(qtbot, context, Qt.Key.Key_Y)
    assert np.array_equal(
        context.results.full_result.channels[0].read(), initial_result.channels[0].read()
    )
    assert has_warning()
