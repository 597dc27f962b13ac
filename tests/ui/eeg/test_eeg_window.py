import csv

import numpy as np
import pytest
from PySide6.QtCore import Qt
from PySide6.QtGui import QColor

from fetalview.analysis.eeg_epochs import HEAD_FEATURES
from fetalview.annotations.edits import beat_edits
from fetalview.chains.chain_files import load_chain
from fetalview.core import Beats, Heart
from fetalview.measures.eeg.residue import RESIDUAL_ECG
from fetalview.simulate.abdominal import simulate_abdominal
from fetalview.simulate.scalp import simulate_scalp
from fetalview.ui.eeg import feature_export
from fetalview.ui.eeg.feature import EegFeature
from fetalview.ui.eeg.removal_tab import compute_cycle_window_s
from fetalview.ui.widgets import theme


@pytest.fixture
def context(open_window):
    settings = {"duration_s": 280, "fs_hz": 250, "mains_uv": 2, "evoked_uv": 25}
    return open_window(simulate_scalp(**settings).recording).context


@pytest.fixture
def wait_until_idle(qtbot):
    return lambda context: qtbot.waitUntil(lambda: context.frame.is_idle, timeout=60_000)


def read_tab_table(context, title, wait_until_idle):
    tab = context.frame.show_tab(title)
    wait_until_idle(context)
    rows = {
        row[0].tip: [c.text if c.value is None else c.value for c in row[1:]]
        for row in tab.table.get_cells()
    }
    return tab, rows


def test_tabs_compare_input_output_ground_truth_and_pinned_chain(context, wait_until_idle, qtbot):
    candidate = context.tuning.create_candidate("rival", load_chain("wavelet-lowpass"), pinned=True)
    context.tuning.change_candidate(candidate)
    context.frame.show_tab("Compare")
    wait_until_idle(context)

    spectrum_tab, rows = read_tab_table(context, "Spectrum", wait_until_idle)
    assert set(rows) == {"Raw", "Processed", "rival", "Ground truth"}
    beta_power = {name: values[3] for name, values in rows.items()}
    assert beta_power["Processed"] == pytest.approx(beta_power["Ground truth"], rel=0.3)
    assert beta_power["Raw"] > 50 * beta_power["Ground truth"]
    assert "50 Hz (mains)" in spectrum_tab.note_view.toPlainText()

    removal_tab, rows = read_tab_table(context, "ECG removal", wait_until_idle)
    assert [rows[name][2] for name in ("Raw", "Processed", "rival")] == ["yes", "no", "yes"]
    qtbot.keyClick(removal_tab.scope_box, Qt.Key.Key_End)
    wait_until_idle(context)
    assert removal_tab.table.rowCount() == 0

    event_tab, rows = read_tab_table(context, "Event average", wait_until_idle)
    assert event_tab.label_box.currentText() == "Stimulus (file)"
    assert rows["Processed"][:2] == pytest.approx([25, 0.2], rel=0.3)
    qtbot.keyClick(event_tab.quantity_box, Qt.Key.Key_Down)
    wait_until_idle(context)
    event_tab.label_box.setCurrentText("Stimulus")
    wait_until_idle(context)
    assert [row[0].text for row in event_tab.table.get_cells()] == list(HEAD_FEATURES.values())


def test_blinding_hides_residual_ecg_shading_but_not_cleaned_eeg(context, wait_until_idle):
    def count_warning_pixels():
        image, colour = (
            context.traces.grab().toImage(),
            QColor(theme.get_theme().warning).getRgb()[:3],
        )
        pixels = np.frombuffer(image.constBits(), np.uint8).reshape(-1, 4)[:, 2::-1]
        return int((np.abs(pixels - np.array(colour)).max(axis=1) < 30).sum())

    initial_pixel_count = count_warning_pixels()
    beats = Beats(np.delete(context.recording.beats[0].times_s, 12))
    beat_edits.seed_beats(context.session.editor, beats, Heart.FETAL)
    context.session.beats.select_source("rater:Rater 1")
    wait_until_idle(context)
    assert any(span.label == RESIDUAL_ECG for span in context.results.full_result.spans)
    assert count_warning_pixels() > initial_pixel_count + 30
    context.session.blinding.set_blind(True, True)
    wait_until_idle(context)
    assert count_warning_pixels() <= initial_pixel_count


def test_trends_and_feature_export_cover_full_recording(
    context, wait_until_idle, tmp_path, monkeypatch
):
    context.actions.trigger("eeg.trends")
    wait_until_idle(context)
    panel = context.frame.findChild(EegFeature).trend_panel
    image, rects = panel.grab().toImage(), panel.paper.get_row_rects(panel.axis.plot_rect)
    rect = next(rect for title, rect in rects.items() if title.startswith("Spectrogram"))
    slow_wave_lightness, isoelectric_lightness = (
        image.pixelColor(round(panel.axis.time_to_x(time_s)), int(rect.bottom()) - 1).lightness()
        for time_s in (60, 265)
    )
    assert slow_wave_lightness > isoelectric_lightness + 20

    path = tmp_path / "features.csv"
    monkeypatch.setattr(feature_export.QInputDialog, "getDouble", lambda *_: (20.0, True))
    monkeypatch.setattr(feature_export, "ask_save_path", lambda *_: path)
    context.actions.trigger("eeg.features")
    wait_until_idle(context)
    rows = list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))
    assert len(rows) == 14
    assert rows[2]["suggested_pattern"] == "High-voltage slow"
    assert 100 < float(rows[2]["heart_rate_bpm"]) < 180


def test_tabs_support_abdominal_chain(open_window, wait_until_idle):
    context = open_window(simulate_abdominal(duration_s=20)).context
    tab, rows = read_tab_table(context, "ECG removal", wait_until_idle)
    assert tab.lead_box.currentText() == "Abdomen_1"
    assert rows["Raw"][2] == "yes"
    assert "Processed" in read_tab_table(context, "Spectrum", wait_until_idle)[1]


@pytest.mark.parametrize("rr_s", [0.43, 0.55, 0.75])
def test_average_beat_window_spans_full_rr_interval(rr_s):
    assert sum(compute_cycle_window_s(Beats(np.arange(20) * rr_s, Heart.FETAL))) == pytest.approx(
        rr_s
    )
