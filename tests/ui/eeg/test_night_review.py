"""The trend panel and the reader's settings, on EEG with a known seizure and attenuation."""

from datetime import datetime

import numpy as np
import pytest
from pypdf import PdfReader
from PySide6.QtCore import QPoint, QRectF, Qt
from PySide6.QtGui import QColor
from PySide6.QtWidgets import QDialogButtonBox

from fetalview.analysis import eeg_summary, eeg_trends
from fetalview.annotations.edits import span_edits
from fetalview.core import Recording, Span
from fetalview.formats.writing import write_recording
from fetalview.session.display_filters import DisplayFilters
from fetalview.ui.eeg.montage_box import MontageBox
from fetalview.ui.eeg.trend_panel import TrendPanel
from fetalview.ui.marks.case_form import CaseForm
from fetalview.ui.report import dialog as report_dialog
from fetalview.ui.traces.feature import TraceControls
from fetalview.ui.traces.montage_editor import MontageEditor
from tests.measures.eeg.synthetic_eeg import (
    FS_HZ,
    make_background_eeg,
    make_eeg_channels,
    make_spike_wave,
)
from tests.ui.pixels import compute_colour_mask, grab_pixels

ELECTRODES = ("C3", "P3", "C4", "P4")
CONTROL, LEFT_BUTTON = Qt.KeyboardModifier.ControlModifier, Qt.MouseButton.LeftButton


def make_short_recording(duration_s=20):
    channels = make_eeg_channels(lambda i: make_background_eeg(duration_s, 50, i), *ELECTRODES)
    return Recording(tuple(channels))


@pytest.fixture
def night_path(tmp_path):
    """Ten minutes from 22:00, with a seizure at C3 in 100-160 s and a low right side from 400 s."""
    c3, p3, c4, p4 = make_short_recording(600).channels
    gain = np.where(np.arange(600 * FS_HZ) < 400 * FS_HZ, 1.0, 0.25)
    c3 = c3.with_samples(c3.read() + make_spike_wave(600, 100, 160, 1.5, 0.04, 200))
    channels = (c3, p3, *(channel.with_samples(channel.read() * gain) for channel in (c4, p4)))
    write_recording(Recording(channels, start=datetime(2020, 1, 1, 22)), tmp_path / "night.edf")
    return tmp_path / "night.edf"


def wait_until_idle(qtbot, context):
    qtbot.waitUntil(lambda: context.frame.is_idle, timeout=60_000)


def test_trends_and_report_show_the_seizure_and_the_attenuated_side(
    open_window, night_path, qtbot, monkeypatch
):
    window = open_window(night_path)
    context, panel = window.context, window.findChild(TrendPanel)
    axis = panel.axis
    rects = panel.paper.get_row_rects(axis.plot_rect)

    def compute_coverage(title, colour, start_s, stop_s):
        rect = QRectF(rects[title])
        rect.setLeft(axis.time_to_x(start_s))
        rect.setRight(axis.time_to_x(stop_s))
        return compute_colour_mask(panel, rect, colour).mean()

    assert compute_coverage("Seizure probability", axis.theme.error, 110, 150) > 0.6
    assert compute_coverage("Seizure probability", axis.theme.error, 200, 600) < 0.2
    assert compute_coverage("Asymmetry", axis.theme.left, 450, 590) > 0.25
    assert compute_coverage("Asymmetry", axis.theme.left, 220, 350) < 0.15
    qtbot.mouseClick(panel, LEFT_BUTTON, pos=QPoint(round(axis.time_to_x(130)), 60))
    qtbot.keyClick(context.traces, Qt.Key.Key_PageDown)
    assert context.viewport.start_s == pytest.approx(130 + context.viewport.page_s / 2, abs=1)
    assert (panel.axis.start_s, panel.axis.stop_s) == (0, 600)

    context.actions.trigger("marks.forms.case")
    form = context.frame.findChild(CaseForm)
    qtbot.keyClicks(form.entries["postmenstrual_age"], "40+2")
    form.infant_medication.set_rows([("Phenobarbital", "20 mg/kg", "3:00")])
    qtbot.mouseClick(form.buttons.button(QDialogButtonBox.StandardButton.Ok), LEFT_BUTTON)
    context.actions.trigger("paper.clock")
    wait_until_idle(qtbot, context)
    assert "22:03:00  Phenobarbital 20 mg/kg" in panel.describe_position(axis.time_to_x(180))

    pdf_path = night_path.with_suffix(".pdf")
    monkeypatch.setattr(report_dialog, "ask_save_path", lambda *_: pdf_path)
    context.actions.trigger("report.write")
    qtbot.mouseClick(context.frame.findChild(report_dialog.ReportDialog).save_button, LEFT_BUTTON)
    wait_until_idle(qtbot, context)
    text = " ".join(" ".join(p.extract_text() for p in PdfReader(pdf_path).pages[:2]).split())
    expected_order = ("1 seizure,", "The right side is attenuated", "EEG trends", "Onset channel")
    positions = [text.index(part) for part in (*expected_order, "Postmenstrual age 40+2")]
    assert positions == sorted(positions)
    assert any(f"22:01:{second}" in text for second in range(37, 44))

    window.close()
    for name in ("compute_head_trends", "compute_channel_trends"):
        monkeypatch.setattr(eeg_trends, name, lambda *_: pytest.fail("the trends were not cached"))
    context = (window := open_window(night_path)).context
    panel = window.findChild(TrendPanel)
    assert panel.paper.head.seizure_probability
    assert panel.paper.events.seizures
    context.session.blinding.set_blind(False, True)
    wait_until_idle(qtbot, context)
    assert (panel.paper.head.seizure_probability, panel.paper.events.seizures) == (None, [])
    assert len(panel.paper.channels) == 2


@pytest.fixture
def seizure_path(tmp_path):
    """Fifty seconds, with a seizure at C3 in 10-40 s."""
    c3, *channels = make_short_recording(50).channels
    c3 = c3.with_samples(c3.read() + make_spike_wave(50, 10, 40, 1.5, 0.04, 200))
    write_recording(Recording((c3, *channels)), tmp_path / "seizure.edf")
    return tmp_path / "seizure.edf"


def test_seizure_is_accepted_and_rejected_in_the_summary(open_window, seizure_path, qtbot):
    context = open_window(seizure_path).context
    tab = context.frame.show_tab("EEG summary")
    table = tab.seizure_list
    for button, expected_status in zip(table.buttons, ("suggested", "accepted"), strict=True):
        wait_until_idle(qtbot, context)
        assert [row[3].text for row in table.get_cells()] == [expected_status]
        assert not button.isEnabled()
        position = table.visualItemRect(table.item(0, 0)).center()
        qtbot.mouseClick(table.viewport(), LEFT_BUTTON, pos=position)
        qtbot.mouseClick(button, LEFT_BUTTON)
    wait_until_idle(qtbot, context)
    assert table.rowCount() == 0
    assert "No seizure detected or annotated in 50 s" in tab.findings_view.toPlainText()


def test_reopened_summary_reads_the_statistics_from_the_cache(
    open_window, seizure_path, qtbot, monkeypatch
):
    summaries = []
    for _ in range(2):
        window = open_window(seizure_path)
        tab = window.context.frame.show_tab("EEG summary")
        wait_until_idle(qtbot, window.context)
        summaries.append(tab.summary.to_json())
        window.close()
        monkeypatch.setattr(eeg_summary, "_measure_signal", lambda *_: pytest.fail("not cached"))
    assert summaries[0] == summaries[1]


def test_trends_retain_seizures_during_a_montage_change_and_yield_in_a_small_window(
    open_window, night_path, qtbot
):
    window = open_window(night_path)
    context, panel = window.context, window.findChild(TrendPanel)
    window.resize(1920, 1080)
    context.frame.show_tab("EEG summary")
    wait_until_idle(qtbot, context)
    assert panel.isVisible()
    context.actions.trigger("montage.average")
    panel.refresh()
    assert panel.status_text == "Processing…"
    assert panel.paper.head.seizure_probability
    window.resize(1366, 768)
    qtbot.waitUntil(lambda: not panel.isVisible())


def test_edited_montage_filters_and_sensitivity_carry_over(open_window, qtbot):
    window = open_window(make_short_recording())
    context = window.context
    qtbot.keyClick(context.traces, Qt.Key.Key_M, CONTROL)
    editor = context.frame.findChild(MontageEditor)
    qtbot.mouseClick(editor.buttons["Add"], LEFT_BUTTON)
    for reference, has_error in (("EEG P3-REF", True), ("EEG P4-REF", False)):
        editor.table.cellWidget(1, 1).setCurrentText(reference)
        qtbot.mouseClick(editor.buttons["OK"], LEFT_BUTTON)
        assert editor.isVisible() == has_error
    controls = context.frame.findChild(TraceControls)
    boxes = (controls.sensitivity_box, *controls.filter_boxes)
    for box, text in zip(boxes, ("10 µV/mm", "LFF 0.5", "HFF 70", "Notch 50"), strict=True):
        box.setCurrentText(text)
        box.activated.emit(box.currentIndex())
    window.close()

    lanes = open_window(make_short_recording(22)).context.traces.page_layout.lanes
    assert [lane.style.display_name for lane in lanes[:3]] == ["C3-P3", "P3-P4", "C4-P4"]
    assert {(x.style.per_mm, x.style.filters) for x in lanes} == {(10, DisplayFilters(0.5, 70, 50))}


def test_one_key_toggles_raw_and_only_an_event_tints_the_page(open_window, qtbot):
    context = open_window(make_short_recording()).context
    traces = context.traces
    for has_cleaned_lanes in (False, True):
        qtbot.keyClick(traces, Qt.Key.Key_W)
        assert any(lane.kind == "output" for lane in traces.page_layout.lanes) == has_cleaned_lanes
    label_names = {label.name for label in context.session.annotated.labels.labels}
    assert {"Sharp wave", "Brief rhythmic discharge", "Delta brush", "Quiet sleep"} <= label_names
    for label, is_tinted in (("Discontinuous", False), ("Quiet sleep", False), ("Seizure", True)):
        span_edits.add_span(context.session.editor, Span(0, 20, label))
        wait_until_idle(qtbot, context)
        background = QColor(traces.page.theme.background).getRgb()[:3]
        assert ((grab_pixels(traces) == background).all(axis=-1).mean() < 0.4) == is_tinted


def test_rejecting_a_bad_electrode_suggests_the_seizure_on_it(open_window, qtbot):
    f3, _, *other_channels = channels = make_eeg_channels(
        lambda seed: make_background_eeg(60, 50, seed), "F3", "C3", "P3", "F4", "C4", "P4"
    )
    samples = f3.read() + make_spike_wave(60, 20, 45, 2, 0.03, 200)
    bridged_channels = [channel.with_samples(samples) for channel in channels[:2]]
    context = open_window(Recording((*bridged_channels, *other_channels))).context

    def get_spans(label):
        wait_until_idle(qtbot, context)
        return [span for span in context.results.full_result.spans if span.label == label]

    assert not get_spans("Rhythmic discharge")
    span_edits.reject_suggestions(
        context.session.editor, get_spans("Bridged electrodes"), "scalp-auto"
    )
    (seizure,) = get_spans("Rhythmic discharge")
    assert seizure.stretch == pytest.approx((20, 45), abs=2)


def test_filter_and_montage_boxes_fit_the_toolbar_at_1366_px(open_window, qtbot):
    window = open_window(make_short_recording())
    frame = window.context.frame
    boxes = [*frame.findChild(TraceControls).filter_boxes, frame.findChild(MontageBox)]
    for workspace in ("Annotate", "Methods", "Review"):
        frame.workspaces.switch_to(workspace)
        qtbot.waitUntil(lambda: window.is_idle, timeout=60_000)
        assert all(box.isVisible() for box in boxes)
