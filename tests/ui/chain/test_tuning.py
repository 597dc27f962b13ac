import shutil
import threading

import numpy as np
import pytest
from PySide6.QtCore import QPoint, Qt
from PySide6.QtWidgets import QFileDialog

from fetalview.annotations.edits import beat_edits
from fetalview.chains.chain import Chain
from fetalview.chains.chain_files import load_chain
from fetalview.core import Channel, Heart, Recording, Role
from fetalview.methods.filters.band_pass import BandPass
from fetalview.simulate.abdominal import simulate_abdominal
from fetalview.ui.chain.feature import ChainControls
from fetalview.ui.chain.step_picker import StepPicker
from tests.ui.pixels import compute_colour_mask

LEFT_BUTTON = Qt.MouseButton.LeftButton


@pytest.fixture
def context(open_window):
    return open_window(simulate_abdominal(duration_s=20, fs_hz=250)).context


def wait_until_idle(qtbot, context):
    qtbot.waitUntil(lambda: context.frame.is_idle, timeout=60_000)


def get_output_pixel_mask(context):
    page = context.traces.page
    return compute_colour_mask(context.traces, page.lanes[-1].rect, page.theme.output)


def test_slider_drag_updates_trace_and_metrics(open_window, qtbot, data, tmp_path, monkeypatch):
    context = open_window(shutil.copy(data / "adfecgdb" / "r01.edf", tmp_path)).context
    tiles = context.frame.show_tab("Compare").tiles
    qtbot.waitUntil(lambda: context.frame.is_idle and "f1" in tiles.values, timeout=60_000)
    page = context.traces.page
    assert [box.label for box in page.lanes] == [
        "Direct_1",
        *(f"Abdomen_{n}" for n in range(1, 5)),
        "Fetal ECG",
    ]
    for box in page.lanes[:5]:
        assert (
            compute_colour_mask(context.traces, box.rect, page.theme.foreground).any(axis=0).mean()
            > 0.9
        )
    initial_mask, initial_metrics = get_output_pixel_mask(context), dict(tiles.values)
    assert initial_mask.any(axis=0).mean() > 0.9
    assert initial_metrics["f1"] > 99

    threads, preview_flags, transform = set(), [], BandPass.transform
    monkeypatch.setattr(
        BandPass, "transform", lambda *a: threads.add(threading.current_thread()) or transform(*a)
    )
    results = context.results
    results.changed.connect(
        lambda: results.is_stale or preview_flags.append(results.latest_run.is_preview)
    )
    slider = context.frame.findChild(ChainControls).panel.cards["band-pass"].rows["high_hz"].slider
    handle_position = QPoint(
        8 + round((slider.width() - 16) * slider.value() / 1000), slider.height() // 2
    )
    qtbot.mousePress(slider, LEFT_BUTTON, pos=handle_position)
    for fraction in (0.4, 0.15):
        qtbot.mouseMove(slider, QPoint(round(fraction * slider.width()), handle_position.y()))
        qtbot.waitUntil(lambda: not results.is_stale, timeout=60_000)
    assert slider.isSliderDown()
    assert not np.array_equal(get_output_pixel_mask(context), initial_mask)
    qtbot.mouseRelease(slider, LEFT_BUTTON)
    wait_until_idle(qtbot, context)
    assert (preview_flags[0], preview_flags[-1]) == (True, False)
    assert threads
    assert threading.main_thread() not in threads
    assert tiles.values["f1"] < initial_metrics["f1"]

    qtbot.keyClick(context.traces, Qt.Key.Key_Z, Qt.KeyboardModifier.ControlModifier)
    assert context.tuning.chain == load_chain("auto")
    assert not context.session.annotated.history.undo_stack


def test_failing_step_shows_error_and_reset_clears_it(context, qtbot):
    card = context.frame.findChild(ChainControls).panel.cards["band-pass"]
    for name, text in (("low_hz", "30"), ("high_hz", "10,5")):
        card.rows[name].editor.selectAll()
        qtbot.keyClicks(card.rows[name].editor, text)
        qtbot.keyClick(card.rows[name].editor, Qt.Key.Key_Return)
    wait_until_idle(qtbot, context)
    assert context.tuning.chain.get("band-pass.high_hz") == 10.5
    assert "must be below high_hz" in card.message_label.text()
    assert context.results.latest_run.result is None
    assert get_output_pixel_mask(context).any()
    qtbot.mouseClick(card.rows["high_hz"].reset_button, LEFT_BUTTON)
    wait_until_idle(qtbot, context)
    assert card.message_label.isHidden()
    assert len(context.results.latest_run.result.beats[Heart.FETAL]) > 30


def test_selecting_step_shows_output_and_diagnostic_plots(context, qtbot):
    controls = context.frame.findChild(ChainControls)
    card = controls.panel.cards["band-pass"]
    qtbot.mouseClick(card, LEFT_BUTTON, pos=card.title.geometry().center())
    wait_until_idle(qtbot, context)
    assert "Abdomen_1 · cleaned" in [lane.display_name for lane in context.traces.page_layout.lanes]
    assert len(controls.diagnostics.plots) == 1
    assert len(context.results.latest_run.result.beats[Heart.FETAL]) > 30
    qtbot.mouseClick(card, LEFT_BUTTON, pos=card.title.geometry().center())
    wait_until_idle(qtbot, context)
    assert context.traces.page_layout.lanes[-1].display_name == "Fetal ECG"
    assert not controls.diagnostics.plots


def test_steps_are_added_moved_bypassed_removed_saved_and_loaded(
    context, qtbot, tmp_path, monkeypatch
):
    panel = context.frame.findChild(ChainControls).panel
    qtbot.mouseClick(panel.add_button, LEFT_BUTTON)
    search = context.frame.findChild(StepPicker).search_edit
    qtbot.keyClicks(search, "band-pass")
    qtbot.keyClick(search, Qt.Key.Key_Return)
    wait_until_idle(qtbot, context)
    card = panel.cards["band-pass-2"]
    qtbot.mousePress(card, LEFT_BUTTON, pos=card.title.geometry().center())
    qtbot.mouseRelease(card, LEFT_BUTTON, pos=QPoint(60, 4 - card.y()))
    panel.cards["mains"].enabled_checkbox.click()
    panel.cards["repair"].menu.actions()[-1].trigger()
    assert [(link.id, link.bypassed) for link in context.tuning.chain.links[:2]] == [
        ("band-pass-2", False),
        ("mains", True),
    ]

    links, fake_file_dialog = (
        context.tuning.chain.links,
        lambda *_: (str(tmp_path / "mine.toml"), ""),
    )
    monkeypatch.setattr(QFileDialog, "getSaveFileName", fake_file_dialog)
    monkeypatch.setattr(QFileDialog, "getOpenFileName", fake_file_dialog)
    context.actions.trigger("chain-file.save")
    context.tuning.set_chain(load_chain("template"))
    context.actions.trigger("chain-file.load")
    assert (context.tuning.chain.links, panel.chain_selector.text) == (links, "mine")


def test_missing_input_error_names_required_role(context, qtbot):
    for channel in context.recording.with_role(Role.ABDOMINAL):
        context.session.annotated.set_role(channel.label, Role.OTHER)
    wait_until_idle(qtbot, context)
    assert "abdominal" in context.frame.findChild(ChainControls).status_label.text()


def test_rater_beats_are_usable_as_chain_input(context, qtbot):
    for time_s in (1.0, 2.0, 3.0):
        beat_edits.add_beat(context.session.editor, Heart.FETAL, time_s)
    source = context.frame.findChild(ChainControls).panel.beat_source
    qtbot.waitUntil(lambda: source.findText("Beats annotated by Rater 1") == 1)
    qtbot.keyClick(source, Qt.Key.Key_Down)
    wait_until_idle(qtbot, context)
    assert context.results.latest_run.result.beats[Heart.FETAL].times_s.tolist() == [1, 2, 3]
    assert context.frame.show_tab("Compare").tiles.values.get("f1") is None


def test_undoing_only_step_clears_selection(open_window, qtbot):
    channel = Channel.from_samples("a", 250, np.sin(np.arange(2500)), role=Role.OTHER)
    context = open_window(Recording((channel,))).context
    context.tuning.set_chain(Chain("mine").add(BandPass(), 0))
    context.frame.findChild(ChainControls).panel.toggle_step_selection("band-pass")
    context.session.annotated.history.undo()
    assert context.tuning.chain is None
    assert context.live_chain.selected_step is None


def test_step_selection_scrolls_to_output_and_deselection_restores(context, qtbot):
    traces = context.traces
    traces.page_layout.min_lane_px = 60
    traces.refresh()
    first_lane_key = traces.page.lanes[0].lane.key
    context.frame.findChild(ChainControls).panel.toggle_step_selection("band-pass")
    wait_until_idle(qtbot, context)
    assert "output" in [box.lane.kind for box in traces.page.lanes]
    context.frame.findChild(ChainControls).panel.toggle_step_selection("band-pass")
    wait_until_idle(qtbot, context)
    assert traces.page.lanes[0].lane.key == first_lane_key


def test_fully_visible_long_recording_runs_once_in_background(open_window, qtbot, monkeypatch):
    context = open_window(simulate_abdominal(duration_s=400, fs_hz=125, abdominal_leads=1)).context
    busy_states = []
    context.live_chain.full_job.busy_changed.connect(busy_states.append)
    runs, run = [], context.live_chain.runner.run
    monkeypatch.setattr(
        context.live_chain.runner, "run", lambda *a, **k: runs.append(k) or run(*a, **k)
    )
    context.viewport.show_interval(0, 400)
    context.tuning.set_chain(Chain("filter").add(BandPass()))
    wait_until_idle(qtbot, context)
    assert (len(runs), busy_states) == (1, [True, False])
