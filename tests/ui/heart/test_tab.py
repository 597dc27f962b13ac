import csv
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from pypdf import PdfReader
from PySide6.QtCore import QPoint, Qt
from PySide6.QtGui import QColor

import fetalview
from fetalview.annotations.edits import beat_edits
from fetalview.core import Beats, Channel, Heart, Recording, Role, Span
from fetalview.formats.writing import write_recording
from fetalview.simulate.abdominal import simulate_abdominal
from fetalview.ui.heart.ctg_page import CtgPage
from fetalview.ui.widgets import theme
from tests.analysis.cases import make_ctg


def make_ctg_recording():
    """Return 30 min at 140 bpm, with 1 min at 100 bpm from 10:00 and of signal loss from 15:00."""
    bpm = np.full(7200, 140.0)
    bpm[2400:2640], bpm[3600:3840] = 100, 0
    # An abrupt onset and recovery would also flag the deceleration as possibly maternal.
    bpm[2400] = bpm[2639] = 120
    return Recording((Channel.from_samples("FHR", 4, bpm, unit="bpm", role=Role.HEART_RATE),))


@pytest.fixture
def open_tab(open_window, qtbot):
    def open_recording(recording):
        context = open_window(recording).context
        tab = context.frame.show_tab("Heart rate")
        qtbot.waitUntil(lambda: context.frame.is_idle and tab.summary is not None, timeout=60_000)
        return context, tab

    return open_recording


def get_displayed_metrics(tab):
    return {row[0].text: row[1].text for row in tab.metric_table.get_cells()}


def select_item(qtbot, box, text):
    while box.currentIndex() != box.findText(text):
        assert box.findText(text) >= 0
        is_below = box.findText(text) > box.currentIndex()
        qtbot.keyClick(box, Qt.Key.Key_Down if is_below else Qt.Key.Key_Up)


def test_ctg_uses_paper_aspect_ratio(open_tab):
    context, tab = open_tab(make_ctg_recording())
    image, trace_colour = (
        context.frame.findChild(CtgPage).view.grab().toImage(),
        QColor(theme.get_theme().fetal),
    )
    pixels = np.frombuffer(image.constBits(), np.uint8).reshape(image.height(), -1, 4).astype(int)
    is_trace = (pixels[..., 1] - pixels[..., 0]) > 0.3 * (
        trace_colour.green() - trace_colour.blue()
    )
    is_trace[:20] = False
    rows = np.flatnonzero(is_trace.any(axis=1))
    depth_px, length_px = np.ptp(rows), is_trace[rows[-1] - 1 : rows[-1] + 1].any(axis=0).sum()
    # A 40 bpm deceleration lasting 1 min is 2 cm deep and 1 cm long.
    assert depth_px / length_px == pytest.approx(2, rel=0.12)
    assert (
        get_displayed_metrics(tab).items()
        >= {"Baseline": "140", "Decelerations": "1", "Signal lost": "3.3"}.items()
    )


def test_clicking_ctg_paper_moves_viewport(open_tab, qtbot, tmp_path):
    context, tab = open_tab(simulate_abdominal(duration_s=40))
    position = QPoint(round(tab.ctg_view.area.time_to_x(30)), 50)
    qtbot.mouseClick(tab.ctg_view, Qt.MouseButton.LeftButton, pos=position)
    assert sum(context.viewport.interval) / 2 == pytest.approx(30, abs=1)
    tab.ctg_view.save_image(tmp_path / "ctg.svg")
    assert "Fetal (bpm)" in (tmp_path / "ctg.svg").read_text("utf-8")


def test_clicking_an_event_moves_viewport(open_tab, qtbot):
    context, tab = open_tab(make_ctg_recording())
    context.actions["ctg.paper"].trigger()
    context.viewport.show_interval(0, 60)
    qtbot.waitUntil(lambda: tab.event_table.isVisible() and tab.event_table.rowCount() == 1)
    position = tab.event_table.visualItemRect(tab.event_table.item(0, 0)).center()
    qtbot.mouseClick(tab.event_table.viewport(), Qt.MouseButton.LeftButton, pos=position)
    assert sum(context.viewport.interval) / 2 == pytest.approx(630, abs=1)


def test_metrics_follow_scope_and_report_insufficient_duration(open_tab, qtbot):
    context, tab = open_tab(make_ctg_recording())
    select_item(qtbot, tab.scope_box, "Selection")
    qtbot.waitUntil(lambda: "Nothing is selected" in tab.message_label.text())
    context.viewport.set_selection((610, 630))
    qtbot.waitUntil(lambda: get_displayed_metrics(tab).get("Mean rate") == "100.0")
    assert get_displayed_metrics(tab)["STV"] == "too short: needs 1 min outside events"


def test_all_views_render_and_rater_beats_are_selectable_as_source(open_tab, qtbot):
    context, tab = open_tab(simulate_abdominal(duration_s=70, direct_lead=True, variability_bpm=0))
    qtbot.waitUntil(lambda: get_displayed_metrics(tab).get("Mean rate") == "140.0")
    for text in ("RR intervals", "Variability"):
        select_item(qtbot, tab.view_box, text)
        qtbot.waitUntil(lambda: context.frame.is_idle)
        plots = tab.plots
        assert plots.isVisible()
        assert tab.height() == tab.parentWidget().height()
        assert plots.trend_plot.plotItem.items
        assert plots.detail_plot.listDataItems()

    initial_image = context.traces.grab().toImage()
    strips = context.traces.page_layout.strips
    context.traces.show_strip(next(strip for strip in strips if strip.title == "T/QRS"))
    qtbot.waitUntil(
        lambda: context.frame.is_idle and context.traces.grab().toImage() != initial_image
    )

    beat_edits.seed_beats(
        context.session.editor, Beats(np.arange(0.5, 70, 0.5)), Heart.FETAL, chain=None
    )
    qtbot.waitUntil(lambda: tab.source_box.findText("Beats annotated by Rater 1") >= 0)
    select_item(qtbot, tab.source_box, "Beats annotated by Rater 1")
    qtbot.waitUntil(lambda: get_displayed_metrics(tab).get("Mean rate") == "120.0")


def test_dock_metrics_match_measure_command(open_tab, cli, data, tmp_path):
    for suffix in (".dat", ".hea"):
        path = shutil.copyfile(data / "ctg" / f"1001{suffix}", tmp_path / f"1001{suffix}")
    _, tab = open_tab(path)
    heart_metrics = json.loads(cli("measure", path, "--json")[1])["rows"][0]["heart"]
    assert len(tab.summary.metrics) > 10
    assert all(metric.value == heart_metrics[metric.key] for metric in tab.summary.metrics)
    assert heart_metrics["source"] in tab.controls.note_view.toPlainText()


@pytest.mark.parametrize("seed", [1, 2])
def test_window_command_api_and_pdf_give_the_same_values(seed, cli, open_tab, tmp_path):
    path = tmp_path / "ctg.edf"
    write_recording(replace(make_ctg(seed), spans=(Span(100 * seed, 70, "BAD_probe"),)), path)
    table_path, pdf_path = tmp_path / "table.csv", tmp_path / "report.pdf"
    (row,) = json.loads(cli("measure", path, "--json", "--out", table_path, "--jobs", 1)[1])["rows"]
    (table_row,) = csv.DictReader(table_path.read_text("utf-8").splitlines())
    assert cli("report", path, "--out", pdf_path)[0] == 0
    pdf_text = " ".join(" ".join(p.extract_text() for p in PdfReader(pdf_path).pages).split())
    heart = fetalview.measure(path)["heart"]
    assert heart == row["heart"]
    assert heart["signal_lost_pct"] == pytest.approx(100 * 70 / 1200, abs=0.05)
    assert heart["decelerations"] == sum(e["label"] == "deceleration" for e in heart["events"])
    for item in open_tab(path)[1].summary.metrics:
        assert item.value == heart[item.key] == json.loads(table_row[item.key] or "null")
        assert f"{item.display_name} {item.text}" in pdf_text
