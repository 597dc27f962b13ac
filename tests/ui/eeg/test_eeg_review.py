"""Workflow from opening a 10-20 recording to its report, on EEG with known burst times."""

import json

import numpy as np
import pytest
from pypdf import PdfReader
from PySide6.QtCore import QPoint, Qt
from PySide6.QtGui import QColor
from PySide6.QtWidgets import QDialogButtonBox

from fetalview.annotations.marks.labels import Label, LabelSet
from fetalview.chains.chain_files import load_chain
from fetalview.cli.main import main
from fetalview.core import NO_FETAL_SIGNAL, Channel, Recording, Role
from fetalview.formats.writing import write_recording
from fetalview.session.lanes import Placement
from fetalview.ui.eeg.montage_box import MontageBox
from fetalview.ui.eeg.trend_panel import TrendPanel
from fetalview.ui.marks.case_form import CaseForm
from fetalview.ui.report import dialog as report_dialog
from tests.measures.eeg.synthetic_eeg import (
    FS_HZ,
    make_background_eeg,
    make_burst_eeg,
    make_eeg_channels,
    make_spike_wave,
)
from tests.ui.pixels import compute_colour_mask, grab_pixels

BURSTS = [(4, 8), (18, 22), (46, 50), (58, 62)]
ELECTRODES = ("Fp1", "Fp2", "C3", "C4", "P3", "P4", "T7", "T8", "O1", "O2", "F3", "F4")


@pytest.fixture
def path(tmp_path):
    ecg = Channel.from_samples(
        "ECG", FS_HZ, make_background_eeg(66, 5) - make_spike_wave(66, 0, 66, 2, 0.008, 600)
    )
    respiration = Channel.from_samples("Resp", FS_HZ, np.sin(np.arange(66 * FS_HZ) / 40))
    eeg = make_eeg_channels(lambda seed: make_burst_eeg(66, BURSTS, 7, seed), *ELECTRODES)
    recording = Recording((respiration, ecg, *eeg)).assign({"ECG": Role.FETAL_ECG})
    write_recording(recording, tmp_path / "baby.edf")
    return tmp_path / "baby.edf"


@pytest.fixture
def press_keys(qtbot):
    def press_and_wait(context, *keys, modifier=Qt.KeyboardModifier.NoModifier):
        for key in keys:
            qtbot.keyClick(context.traces, key, modifier)
        qtbot.waitUntil(lambda: context.frame.is_idle, timeout=60_000)

    return press_and_wait


def get_lane_names(context):
    return [lane.style.display_name for lane in context.traces.page_layout.lanes]


def test_eeg_workflow_from_open_to_report_uses_selected_montage(
    open_window, path, press_keys, qtbot, monkeypatch, capsys
):
    context = open_window(path).context
    traces, page = context.traces, context.traces.page
    assert get_lane_names(context)[:4] == ["Fp1-F3", "F3-C3", "C3-P3", "P3-O1"]
    assert get_lane_names(context)[-2:] == ["ECG", "Resp"]
    boxes = {box.lane.style.display_name: box for box in page.lanes}
    assert boxes["C3-P3"].value_to_y(-50) < boxes["C3-P3"].value_to_y(0)
    for name, colour in (("C3-P3", page.theme.left), ("C4-P4", page.theme.right)):
        assert compute_colour_mask(traces, boxes[name].rect, colour).any(axis=0).mean() > 0.5

    initial_result = context.results.full_result
    qtbot.keyClick(traces, Qt.Key.Key_6, Qt.KeyboardModifier.ControlModifier)
    assert context.results.full_result is None
    press_keys(context, Qt.Key.Key_Minus)
    context.actions.trigger("lowpass_hz.30000")
    assert context.frame.findChild(MontageBox).text == "Neonatal, reduced"
    assert get_lane_names(context)[:2] == ["Fp1-T7", "T7-O1"]
    assert context.results.full_result not in (None, initial_result)

    context.session.annotated.set_labels(LabelSet("Older", (Label("Mixed"), Label("Seizure"))))
    press_keys(context, Qt.Key.Key_Home, Qt.Key.Key_N)
    assert "longest 2" in context.frame.status_label.toolTip() + context.frame.status_label.text()
    press_keys(context, Qt.Key.Key_1)
    assert [span.label for span in context.session.editor.layer.spans] == ["Mixed"]
    press_keys(context, Qt.Key.Key_Z, modifier=Qt.KeyboardModifier.ControlModifier)
    press_keys(context, Qt.Key.Key_Home, Qt.Key.Key_N, Qt.Key.Key_Return)
    assert [span.label for span in context.session.editor.layer.spans] == ["Discontinuous"]

    tab = context.frame.show_tab("EEG summary")
    press_keys(context)
    longest_interval = tab.summary.head.longest_interburst
    assert longest_interval.interval == pytest.approx((22, 46), abs=0.6)
    qtbot.mouseClick(tab.longest_button, Qt.MouseButton.LeftButton)
    assert context.viewport.start_s == pytest.approx(20, abs=1)

    pdf_path, montage_path = path.with_suffix(".pdf"), path.with_suffix(".montage.json")
    monkeypatch.setattr(report_dialog, "ask_save_path", lambda *_: pdf_path)
    context.actions.trigger("report.write")
    dialog = context.frame.findChild(report_dialog.ReportDialog)
    dialog.samples_box.setCurrentText("These pages:")
    dialog.times_edit.setText("0:20, 35")
    qtbot.mouseClick(dialog.save_button, Qt.MouseButton.LeftButton)
    press_keys(context)
    pages = [" ".join(pdf_page.extract_text().split()) for pdf_page in PdfReader(pdf_path).pages]
    assert f"Longest interburst interval {longest_interval.duration_s:.1f} s" in " ".join(pages[:2])
    trace_pages = [text for text in pages if "Montage: Neonatal" in text]
    assert len(trace_pages) == 2
    for text in ("Fp1-T7", "10 µV/mm · LP 30", "negative up", "Events by Rater 1", "Discontinuous"):
        assert text in trace_pages[0]
    report_text = " ".join(pages).lower().replace("fetalview", "")
    assert ("fetal" in report_text, "ctg" in report_text, "heart rate" in report_text) == (
        False,
        False,
        True,
    )

    context.session.save()
    context.session.montage.save(montage_path)
    capsys.readouterr()
    assert (
        main(["measure", str(path), "--json", "--jobs", "1", "--montage", str(montage_path)]) == 0
    )
    assert json.loads(capsys.readouterr().out)["rows"][0]["eeg"] == tab.summary.to_json()


def test_aeeg_speed_is_6_cm_per_hour_and_view_state_is_restored(
    open_window, path, press_keys, qtbot
):
    window = open_window(path)
    context = window.context
    panel = context.frame.findChild(TrendPanel)
    assert not panel.isVisible()
    press_keys(context, Qt.Key.Key_T, modifier=Qt.KeyboardModifier.ControlModifier)
    assert [channel.name for channel in panel.paper.channels] == ["C3-P3", "C4-P4"]
    context.actions.trigger("trend-base.6 cm/h")
    assert 3600 * panel.axis.px_per_s / context.traces.page_layout.px_per_mm == pytest.approx(60)
    context.actions.trigger("trend-base.Whole recording")
    position = QPoint(round(panel.axis.time_to_x(40)), 50)
    qtbot.mouseClick(panel, Qt.MouseButton.LeftButton, pos=position)
    assert sum(context.viewport.interval) / 2 == pytest.approx(40, abs=0.5)

    candidate = context.tuning.create_candidate("rival", load_chain("wavelet-lowpass"), pinned=True)
    context.tuning.change_candidate(candidate, placement=Placement.LANE)
    window.close()
    context = open_window(path).context
    assert context.frame.findChild(TrendPanel).isVisible()
    assert "C3-P3 · rival" in [lane.display_name for lane in context.traces.page_layout.lanes]


def test_case_form_warns_on_out_of_range_values_and_saves_on_confirm(open_window, qtbot):
    context = open_window(Recording((Channel.from_samples("x", 10, np.arange(50.0)),))).context
    context.actions.trigger("marks.forms.case")
    form = context.frame.findChild(CaseForm)
    for name, text in {"gestation": "93+9", "birth_weight": "3.4 g", "apgar": "16"}.items():
        qtbot.keyClicks(form.entries[name], text)
    ok_button = form.buttons.button(QDialogButtonBox.StandardButton.Ok)
    qtbot.mouseClick(ok_button, Qt.MouseButton.LeftButton)
    assert all(text in form.error_label.text() for text in ("93 weeks", "3.4 kg", "score is 16"))
    assert context.session.annotated.case.apgar == ""
    qtbot.mouseClick(ok_button, Qt.MouseButton.LeftButton)
    assert context.session.annotated.case.apgar == "16"


@pytest.mark.parametrize(("electrodes", "is_shaded"), [(ELECTRODES[:4], False), (("C3",), True)])
def test_eeg_without_ecg_is_shaded_only_for_fetal_recordings(open_window, electrodes, is_shaded):
    context = open_window(
        Recording(tuple(make_eeg_channels(lambda seed: make_background_eeg(40, 5), *electrodes)))
    ).context
    assert NO_FETAL_SIGNAL in {span.label for span in context.results.full_result.spans}
    page = context.traces.page
    background_mask = (
        grab_pixels(context.traces) == QColor(page.theme.background).getRgb()[:3]
    ).all(axis=2)
    lane = page.lanes[0].rect.toRect()
    assert (
        background_mask[lane.top() : lane.bottom(), lane.left() : lane.right()].mean() < 0.1
    ) == is_shaded
