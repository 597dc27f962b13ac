import re
import shutil
from datetime import datetime

import numpy as np
import pytest
from pypdf import PdfReader
from PySide6.QtCore import QPoint, QPointF, QSizeF, Qt, QTimer
from PySide6.QtGui import QImage, QPainter, QWheelEvent
from PySide6.QtWidgets import QApplication

from fetalview.core import Channel, Heart, Recording, Role, Span
from fetalview.formats.writing import write_recording
from fetalview.session.display_filters import DisplayFilters
from fetalview.session.lanes import LaneBuilder
from fetalview.session.montage import LaneStyle, Montage
from fetalview.ui.traces.export import export_page
from fetalview.ui.traces.feature import TraceControls
from fetalview.ui.traces.layout import PageLayout
from fetalview.ui.traces.overview import Overview
from fetalview.ui.traces.page import Pointer
from fetalview.ui.traces.painting import paint_page
from fetalview.ui.traces.tools import CalipersTool
from fetalview.ui.widgets import drawing, theme
from fetalview.ui.widgets.text import format_time, parse_time
from tests.ui.pixels import compute_colour_mask, grab_pixels

Key, Modifier, LEFT_BUTTON = Qt.Key, Qt.KeyboardModifier, Qt.MouseButton.LeftButton


def make_sine_recording(channel_count=3, duration_s=100, fs_hz=250, **fields):
    wave = 50 * np.sin(2 * np.pi * 2 * np.arange(duration_s * fs_hz) / fs_hz)
    return Recording(
        tuple(Channel.from_samples(f"w{n}", fs_hz, wave) for n in range(channel_count)), **fields
    )


def drag_mouse(qtbot, widget, start, stop, modifier=Modifier.NoModifier):
    start, stop = QPointF(*start).toPoint(), QPointF(*stop).toPoint()
    qtbot.mousePress(widget, LEFT_BUTTON, modifier, start)
    qtbot.mouseMove(widget, stop)
    qtbot.mouseRelease(widget, LEFT_BUTTON, modifier, stop)


def test_navigation_keys_move_page_and_escape_does_not_close_window(open_window, qtbot):
    window = open_window(make_sine_recording())
    traces, starts_s = window.context.traces, []
    for key, modifier in (
        (Key.Key_PageDown, Modifier.NoModifier),
        (Key.Key_Right, Modifier.NoModifier),
        (Key.Key_Right, Modifier.ShiftModifier),
        (Key.Key_End, Modifier.NoModifier),
        (Key.Key_PageUp, Modifier.NoModifier),
        (Key.Key_Escape, Modifier.NoModifier),
        (Key.Key_Home, Modifier.NoModifier),
    ):
        qtbot.keyClick(traces, key, modifier)
        starts_s.append(traces.page.start_s)
    assert starts_s == [10, 11, 21, 90, 80, 80, 0]
    assert window.isVisible()


def test_prefetched_or_scrolled_page_matches_full_repaint(open_window, qtbot):
    traces = open_window(make_sine_recording()).context.traces
    for key in (Key.Key_PageDown, Key.Key_Right, Key.Key_Right, Key.Key_Plus, Key.Key_PageDown) * 2:
        qtbot.keyClick(traces, key)
        traces.repaint()
        qtbot.waitUntil(lambda: not any(t.isActive() for t in traces.findChildren(QTimer)))
    cached_pixels = grab_pixels(traces)
    traces.refresh()
    np.testing.assert_array_equal(grab_pixels(traces), cached_pixels)


def test_page_painted_without_prefetch_matches_full_repaint(open_window, qtbot):
    context = open_window(make_sine_recording(spans=(Span(41, 3, "a"),))).context
    traces, pages = context.traces, []
    for start_s in (0, 33, 36, 71, 55):
        context.viewport.move_to(start_s)
        pages.append(grab_pixels(traces))
    for start_s, pixels in zip((0, 33, 36, 71, 55), pages, strict=True):
        context.viewport.move_to(start_s)
        traces.refresh()
        traces.grab()
        np.testing.assert_array_equal(grab_pixels(traces), pixels)


def test_ctrl_wheel_zooms_about_the_pointer(open_window):
    traces = open_window(make_sine_recording()).context.traces
    position = QPointF(traces.page.time_to_x(8), 100)
    wheel_args = (QPoint(), QPoint(0, 120), Qt.MouseButton.NoButton, Modifier.ControlModifier)
    QApplication.sendEvent(
        traces, QWheelEvent(position, position, *wheel_args, Qt.ScrollPhase.NoScrollPhase, False)
    )
    assert traces.viewport.page_s == pytest.approx(8)
    assert traces.page.x_to_time(position.x()) == pytest.approx(8)


def test_paper_speed_and_sensitivity_are_calibrated_in_mm(open_window, qtbot):
    context = open_window(make_sine_recording()).context
    traces, controls = context.traces, context.frame.findChild(TraceControls)
    for box, text in ((controls.speed_box, "25 mm/s"), (controls.sensitivity_box, "10 µV/mm")):
        box.setCurrentText(text)
        box.activated.emit(box.currentIndex())
    context.frame.window().resize(1200, 700)
    qtbot.waitUntil(lambda: traces.width() == 1200)
    page, px_per_mm = traces.page, traces.page_layout.px_per_mm
    assert page.time_to_x(1) - page.time_to_x(0) == pytest.approx(25 * px_per_mm)
    rows = np.flatnonzero(
        compute_colour_mask(traces, page.lanes[0].rect, page.theme.foreground).any(axis=1)
    )
    assert np.ptp(rows) == pytest.approx(100 / 10 * px_per_mm, abs=2)
    qtbot.keyClick(traces, Key.Key_Plus)
    assert traces.page.lanes[0].per_mm == 7
    context.actions.trigger("paper.negative")
    assert traces.page.lanes[0].value_to_y(-50) < traces.page.lanes[0].value_to_y(50)


def test_gaps_are_not_drawn_and_rate_is_not_computed_across_them(open_window, data):
    context = open_window(data / "formats" / "edf" / "edfreader_edfPlusD.edf").context
    page = context.traces.page
    trace_mask = compute_colour_mask(
        context.traces, page.get_channel_lanes("sine 8 Hz")[0].rect, page.theme.foreground
    ).any(axis=0)
    drawn_by_second = [part[5:-5].mean() > 0.5 for part in np.array_split(trace_mask, 10)]
    assert drawn_by_second == [second not in (1, 3) for second in range(10)]
    times_s, bpm = context.traces.rate_strip.page_series[Heart.MATERNAL]
    assert times_s[np.isfinite(bpm)].min() > 5


def test_channels_of_different_rates_share_one_axis(open_window):
    high_rate_samples, low_rate_samples = np.zeros(10_000), np.zeros(40)
    high_rate_samples[6000] = low_rate_samples[24] = 100
    channels = (
        Channel.from_samples("a", 1000, high_rate_samples),
        Channel.from_samples("b", 4, low_rate_samples),
    )
    traces = open_window(Recording(channels)).context.traces
    traces.restyle_lanes(traces.page_layout.lanes, per_mm=5.0)
    for box in traces.page.lanes:
        trace_mask = compute_colour_mask(traces, box.rect, traces.page.theme.foreground)
        peak_x = box.rect.left() + 1 + np.flatnonzero(trace_mask[trace_mask.any(axis=1)][0]).mean()
        assert peak_x == pytest.approx(traces.page.time_to_x(6), abs=2)


def test_one_sample_spike_adjacent_to_nan_is_visible_in_8_h_view(open_window, qtbot):
    samples = np.zeros(8 * 3600 * 250)
    samples[5_000_000:5_000_002] = np.nan, 100
    context = open_window(Recording((Channel.from_samples("a", 250, samples),))).context
    context.traces.restyle_lanes(context.traces.page_layout.lanes, per_mm=5.0)
    qtbot.keyClick(context.traces, Key.Key_0, Modifier.ControlModifier)
    page = context.traces.page
    heights = compute_colour_mask(context.traces, page.lanes[0].rect, page.theme.foreground).sum(
        axis=0
    )
    assert heights.max() == pytest.approx(20 * page.px_per_mm, abs=3)
    assert page.plot_rect.left() + heights.argmax() == pytest.approx(page.time_to_x(20_000), abs=3)


class CountingPainter(QPainter):
    """Keeps the number of drawing calls and the widest pen of any line."""

    call_count, max_pen_width = 0, 0.0

    def __getattribute__(self, name):
        if name.startswith(("draw", "fill")):
            self.call_count += 1
        if name in ("drawPolyline", "drawLines"):
            self.max_pen_width = max(self.max_pen_width, self.pen().widthF())
        return super().__getattribute__(name)


def measure_draw_cost(traces, colours=theme.LIGHT, scale=1):
    size = QSizeF(traces.size())
    image = QImage((size * scale).toSize(), QImage.Format.Format_RGB32)
    image.setDevicePixelRatio(scale)
    page = traces.page_layout.build_page(size, traces.viewport.interval, colours, scale)
    with CountingPainter(image) as painter:
        paint_page(painter, traces.page_layout, page, size)
    return painter.call_count, painter.max_pen_width


def test_draw_call_count_does_not_grow_with_mark_count(open_window):
    call_counts = []
    for mark_count in (100, 100_000):
        times_s = np.linspace(0, 100, mark_count, endpoint=False)
        traces = open_window(
            make_sine_recording(spans=tuple(Span(t, 0, "x") for t in times_s))
        ).context.traces
        traces.viewport.show_interval(0, 100)
        image = QImage(traces.size(), QImage.Format.Format_RGB32)
        with CountingPainter(image) as painter:
            drawing.draw_beat_marks(painter, traces.page, 5, times_s, Heart.FETAL)
        call_counts.append(measure_draw_cost(traces)[0] + painter.call_count)
    assert call_counts[1] <= call_counts[0]


def test_selection_dark_theme_and_hidpi_use_cosmetic_pens(open_window):
    traces = open_window(make_sine_recording()).context.traces
    baseline_call_count, _ = measure_draw_cost(traces)
    traces.page_layout.selected_keys = frozenset({"w1"})
    assert measure_draw_cost(traces, theme.DARK, scale=2) == (baseline_call_count + 1, 0)


def test_lanes_are_reordered_and_resized_by_dragging_their_labels(open_window, qtbot):
    traces = open_window(make_sine_recording()).context.traces
    first_rect, _, last_rect = (box.rect for box in traces.page.lanes)
    drag_mouse(qtbot, traces, (30, first_rect.center().y()), (30, last_rect.center().y()))
    assert [box.label for box in traces.page.lanes] == ["w1", "w2", "w0"]
    drag_mouse(qtbot, traces, (30, first_rect.bottom()), (30, first_rect.bottom() + 60))
    assert traces.page.lanes[0].rect.height() == pytest.approx(first_rect.height() + 60, abs=2)


def test_139_channels_scroll_in_readable_lanes(open_window, qtbot):
    traces = open_window(make_sine_recording(139, duration_s=10)).context.traces
    assert min(box.rect.height() for box in traces.page.lanes) >= 19
    qtbot.keyClick(traces, Key.Key_Down)
    assert traces.page.lanes[0].label == "w1"
    traces.scroll_lanes(1000)
    assert traces.page.lanes[-1].label == "w138"


@pytest.mark.parametrize(
    ("role", "unit", "duration_s", "expected"),
    [
        (Role.THORACIC, "uV", 0.5, {"ms": 500, "bpm": 120, "µV": 40}),
        (Role.THORACIC, "uV", 16, {"s": 16, "µV": 40}),
        (Role.EEG, "uV", 0.5, {"s": 0.5, "Hz": 2, "µV": 40}),
        (Role.HEART_RATE, "bpm", 45, {"min": 0.75, "bpm": 40}),
    ],
)
def test_calipers_use_the_units_of_the_signal_type(qtbot, role, unit, duration_s, expected):
    channel = Channel.from_samples("a", 4, np.zeros(400), role=role, unit=unit)
    lanes = LaneBuilder().build_lanes(Recording((channel,)), Montage((LaneStyle("a"),)))
    page = PageLayout(lanes).build_page(QSizeF(900, 500), (0, 60), theme.LIGHT)
    box, tool = page.lanes[0], CalipersTool()
    tool.on_press(Pointer(page, page.time_to_x(1), box.rect.center().y()))
    value = box.y_to_value(box.rect.center().y()) + 40
    tool.on_drag(Pointer(page, page.time_to_x(1 + duration_s), box.value_to_y(value)))
    readings = re.findall(r"([\d.]+) (\w+)", tool.measurement_text)
    assert {name: float(number) for number, name in readings} == expected


def test_calipers_follow_a_mouse_drag(open_window, qtbot):
    traces = open_window(make_sine_recording()).context.traces
    traces.viewport.show_interval(0, 1)
    qtbot.keyClick(traces, Key.Key_C)
    page, box = traces.page, traces.page.lanes[0]
    start = page.time_to_x(0.2), box.value_to_y(-40)
    drag_mouse(qtbot, traces, start, (page.time_to_x(0.7), box.value_to_y(40)))
    numbers = [float(number) for number in re.findall(r"[\d.]+", traces.tool.measurement_text)]
    assert numbers == pytest.approx([0.5, 2, 80], rel=0.02)


def test_the_overview_moves_the_page_and_playback_runs_to_the_end(open_window, qtbot):
    context = open_window(make_sine_recording()).context
    overview, playback = (
        context.frame.centralWidget().findChild(Overview),
        context.frame.findChild(TraceControls).playback,
    )
    qtbot.mouseClick(overview, LEFT_BUTTON, pos=QPoint(round(overview.page.time_to_x(90)), 15))
    assert context.viewport.start_s == pytest.approx(85, abs=0.2)
    playback.step_rate(99)
    qtbot.keyClick(context.traces, Key.Key_Space)
    assert playback.is_playing
    qtbot.waitUntil(lambda: not playback.is_playing)
    assert context.viewport.stop_s == 100


def test_exported_page_is_calibrated_and_lists_scales(open_window, tmp_path):
    traces = open_window(make_sine_recording()).context.traces
    traces.page_layout.px_per_mm = 5.0
    traces.set_speed(30)
    traces.restyle_lanes(traces.page_layout.lanes, per_mm=7.0, filters=DisplayFilters(0.5, 70, 50))
    for suffix in ("pdf", "png", "svg"):
        export_page(tmp_path / f"page.{suffix}", traces.page_layout, traces.page, "<b>name")
    (pdf_page,) = PdfReader(tmp_path / "page.pdf").pages
    text = " ".join(pdf_page.extract_text().split())
    assert all(part in text for part in ("<b>name", "30 mm/s", "7 µV/mm", "HP 0.5 LP 70 N 50"))
    image = QImage(str(tmp_path / "page.png"))
    px_per_mm = image.dotsPerMeterX() / 1000
    assert image.width() / px_per_mm == pytest.approx(
        float(pdf_page.mediabox.width) / 72 * 25.4, abs=0.5
    )
    grey_image = image.convertToFormat(QImage.Format.Format_Grayscale8)
    rows = np.frombuffer(grey_image.constBits(), np.uint8).reshape(grey_image.height(), -1)[
        :, 600:2000
    ]
    spectrum = np.abs(np.fft.rfft(rows - rows.mean(axis=1, keepdims=True), 1 << 15)).sum(axis=0)
    wavelength_mm = (1 << 15) / spectrum[:400].argmax() / px_per_mm
    assert wavelength_mm == pytest.approx(30 / 2, rel=0.02)
    assert "7 µV/mm" in (tmp_path / "page.svg").read_text(encoding="utf-8")


def test_position_montage_and_workspace_are_restored(open_window, tmp_path):
    path = tmp_path / "waves.edf"
    write_recording(make_sine_recording(), path)
    window = open_window(path)
    window.context.viewport.show_interval(40, 45)
    window.context.actions.trigger("montage.bipolar")
    window.context.frame.workspaces.switch_to("Annotate")
    window.close()
    context = open_window(shutil.move(path, tmp_path / "moved.edf")).context
    assert context.viewport.interval == (40, 45)
    assert [lane.display_name for lane in context.traces.page_layout.lanes] == [
        "w0 − w1",
        "w1 − w2",
    ]
    assert (context.frame.marks_dock.isVisible(), context.frame.chain_dock.isVisible()) == (
        True,
        False,
    )


def test_uterine_channel_is_drawn_in_strip_instead_of_lane(open_window):
    toco = Channel.from_samples("UC", 4, np.linspace(0, 100, 400), role=Role.UTERINE)
    traces = open_window(Recording((*make_sine_recording().channels, toco))).context.traces
    ((_, rect),) = traces.page.strips
    assert compute_colour_mask(traces, rect, traces.page.theme.uterine).any(axis=0).mean() > 0.9
    assert len(traces.page.lanes) == 3


def test_elapsed_and_clock_times_format_and_parse():
    origin = datetime(2020, 1, 1, 23, 59, 30)
    assert [format_time(59.96, 1), format_time(3725), format_time(45, 0, origin)] == [
        "1:00.0",
        "1:02:05",
        "00:00:15",
    ]
    assert [parse_time("1:02:05"), parse_time("90,5"), parse_time("0:01", origin)] == [
        3725,
        90.5,
        90,
    ]
