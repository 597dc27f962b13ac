import json
import shlex
from datetime import datetime

import numpy as np
import pytest
from PySide6.QtCore import Qt
from PySide6.QtGui import QColor, QGuiApplication

from fetalview.chains.chain_files import load_chain
from fetalview.core import Heart
from fetalview.formats.shared.options import ReadOptions
from fetalview.session.lanes import Placement
from fetalview.ui.compare.cohort_view import CohortView
from fetalview.ui.widgets import theme
from tests.evaluation.recordings import write_simulated_recording, write_times

LEFT_BUTTON = Qt.MouseButton.LeftButton
LOW_HZ_KEY = "band-pass.low_hz"


@pytest.fixture
def wait_until_idle(qtbot):
    return lambda context: qtbot.waitUntil(lambda: context.frame.is_idle, timeout=180_000)


@pytest.fixture
def open_compare_tab(open_window, wait_until_idle):
    def open_tab(path, options=None):
        context = open_window(path, options).context
        context.frame.workspaces.switch_to("Methods")
        tab = context.frame.show_tab("Compare")
        wait_until_idle(context)
        return context, tab

    return open_tab


@pytest.fixture
def run_clipboard_command(cli):
    def run_command():
        program, *arguments = shlex.split(QGuiApplication.clipboard().text())
        status, stdout, stderr = cli(*arguments, "--json", "--jobs", 1, "--fresh")
        assert (program, status) == ("fetalview", 0), stderr
        return json.loads(stdout)

    return run_command


def click_cell(qtbot, table, row, column):
    table.scrollToItem(table.item(row, column))
    qtbot.mouseClick(
        table.viewport(), LEFT_BUTTON, pos=table.visualItemRect(table.item(row, column)).center()
    )


def test_best_sweep_metric_matches_copied_command(
    qtbot, open_compare_tab, wait_until_idle, run_clipboard_command, tmp_path
):
    write_simulated_recording(tmp_path / "rec.edf", noise_uv=6)
    context, tab = open_compare_tab(tmp_path / "rec.edf", ReadOptions(roles={"Abdomen_1": "other"}))
    for name in ("auto", "pan-tompkins", "template"):
        context.tuning.set_chain(load_chain(name))
        qtbot.mouseClick(tab.pin_button, LEFT_BUTTON)
        wait_until_idle(context)
    assert [candidate.name for candidate in context.tuning.candidates] == [
        "auto",
        "pan-tompkins",
        "template",
    ]
    assert tab.table.rowCount() == 4

    sweep = context.frame.show_tab("Sweep")
    wait_until_idle(context)
    sweep.axis_rows[0].select_target(LOW_HZ_KEY)
    sweep.axis_rows[0].count_box.setValue(4)
    sweep.metric_box.setCurrentIndex(sweep.metric_box.findData("beat_energy_db"))
    qtbot.mouseClick(sweep.sweep_button, LEFT_BUTTON)
    wait_until_idle(context)
    grid, values = sweep.outcome.compute_grid("beat_energy_db"), sweep.outcome.axes[0].values
    assert len(set(grid)) > 1
    # The chain's low_hz lies between two points of the logarithmic axis.
    lower_index = np.searchsorted(values, context.tuning.chain.get(LOW_HZ_KEY)) - 1
    assert sweep.plot.current_line.isVisible()
    assert lower_index < sweep.plot.current_line.value() < lower_index + 1
    position = sweep.plot.mapFromScene(sweep.plot.get_scene_position((values[1],)))
    qtbot.mouseClick(sweep.plot.viewport(), LEFT_BUTTON, pos=position)
    assert context.tuning.chain.get(LOW_HZ_KEY) == values[1]
    qtbot.waitUntil(lambda: not sweep.plot.current_line.isVisible(), timeout=60_000)
    qtbot.mouseClick(sweep.apply_button, LEFT_BUTTON)
    assert context.tuning.chain.get(LOW_HZ_KEY) == values[np.nanargmax(grid)]
    sweep.copy_command()
    assert run_clipboard_command()["best"]["value"] == np.nanmax(grid)

    context.frame.show_tab("Compare")
    wait_until_idle(context)
    context.actions.trigger("compare.command")
    (row,) = run_clipboard_command()["rows"]
    displayed_metrics = dict(tab.evaluations[""].values) | {"run_s": row["run_s"]}
    assert displayed_metrics["beat_energy_db"] == np.nanmax(grid)
    assert {name: row[name] for name in displayed_metrics} == displayed_metrics


def test_error_count_click_navigates_to_drawn_errors(qtbot, open_compare_tab, tmp_path):
    fetal_s = write_simulated_recording(tmp_path / "rec.edf", duration_s=40)[Heart.FETAL]
    spurious_s = (fetal_s[[40, 70]] + fetal_s[[41, 71]]) / 2
    write_times(tmp_path / "rec.fetal.csv", np.sort([*np.delete(fetal_s, 55), *spurious_s]))
    context, tab = open_compare_tab(tmp_path / "rec.edf")
    assert (tab.tiles.format_value("fn"), tab.tiles.format_value("fp")) == ("2", "1")
    for name, time_s in (("fn", spurious_s[0]), ("fn", spurious_s[1]), ("fp", fetal_s[55])):
        qtbot.mouseClick(
            tab.tiles, LEFT_BUTTON, pos=tab.tiles.get_tile_rect(name).center().toPoint()
        )
        assert sum(context.viewport.interval) / 2 == pytest.approx(time_s, abs=0.05)

    def count_error_pixels():
        image, colour = context.traces.grab().toImage(), QColor(theme.get_theme().error)
        return sum(image.pixelColor(x, 120) == colour for x in range(image.width()))

    assert count_error_pixels() > 0
    context.session.blinding.set_blind(True, True)
    assert count_error_pixels() == 0


def test_tab_displays_heart_scope_and_change_from_pinned_chain(
    qtbot, open_compare_tab, wait_until_idle, run_clipboard_command, tmp_path
):
    write_simulated_recording(
        tmp_path / "rec.edf", embedded_heart=Heart.MATERNAL, with_sidecar=False
    )
    context, tab = open_compare_tab(tmp_path / "rec.edf")
    assert tab.reference_bar.heart_box.currentText().startswith("Maternal")
    assert tab.tiles.values["f1"] > 95
    qtbot.keyClick(tab.reference_bar.heart_box, Qt.Key.Key_Down)
    context.viewport.set_selection((4.0, 12.5))
    qtbot.keyClick(tab.reference_bar.scope_box, Qt.Key.Key_End)
    wait_until_idle(context)
    assert tab.tiles.values["f1"] < 40
    assert "4.0–12.5 s" in tab.status_label.text()
    context.traces.page_layout.origin = datetime(2020, 1, 1, 14)
    context.traces.clock_changed.emit()
    assert "14:00:04.0–14:00:12.5" in tab.status_label.text()
    qtbot.mouseClick(tab.pin_button, LEFT_BUTTON)
    initial_f1 = tab.tiles.values["f1"]
    context.tuning.set_chain(load_chain("dwt-cwt").bypass(0))
    wait_until_idle(context)
    f1_change = tab.tiles.values["f1"] - initial_f1
    assert f"({f1_change:+.2f})" in tab.table.item(tab.table.find_row(""), 2).text()
    context.actions.trigger("compare.command")
    assert run_clipboard_command()["rows"][0]["f1"] == tab.tiles.values["f1"]


def test_preview_metrics_are_labelled_as_preview(qtbot, open_compare_tab, tmp_path):
    write_simulated_recording(tmp_path / "rec.edf", duration_s=90)
    context, tab = open_compare_tab(tmp_path / "rec.edf")
    assert "Preview" not in tab.status_label.text()
    # Suppress the full-recording run, as a continuous slider drag does.
    context.live_chain.full_job.start = lambda *args, **kwargs: None
    context.tuning.set_chain(context.tuning.chain.set(LOW_HZ_KEY, 5))
    qtbot.waitUntil(lambda: "Preview of 0.0–10.0 s" in tab.status_label.text(), timeout=60_000)
    assert "preview" in tab.table.item(0, 0).text()
    assert tab.tiles.values["fetal_beats"] < 30


def test_evaluating_all_chains_needs_no_reference_and_writes_no_file(
    qtbot, open_compare_tab, wait_until_idle, tmp_path
):
    write_simulated_recording(
        tmp_path / "rec.edf", with_sidecar=False, chest_leads=0, duration_s=10
    )
    context, tab = open_compare_tab(tmp_path / "rec.edf")
    qtbot.mouseClick(tab.try_button, LEFT_BUTTON)
    wait_until_idle(context)
    assert {"auto", "ica", "template"} <= set(tab.evaluations)
    assert not {"anc-lms", "eas"} & set(tab.table.names)
    assert "F1 %" not in tab.table.columns
    for placement in (Placement.LANE, Placement.OVER):
        click_cell(qtbot, tab.table, tab.table.find_row("ica"), 1)
        assert [(c.name, c.placement) for c, _ in context.results.candidates] == [
            ("ica", placement)
        ]
        wait_until_idle(context)
    assert [path.name for path in tmp_path.iterdir()] == ["rec.edf"]


def test_cohort_view_matches_cli_metrics_and_opens_recording(
    qtbot, open_compare_tab, run_clipboard_command, tmp_path, monkeypatch
):
    monkeypatch.setattr("fetalview.runtime.workers.get_core_count", lambda: 1)
    for seed in range(3):
        write_simulated_recording(tmp_path / f"rec{seed}.edf", seed=seed, duration_s=12)
    (tmp_path / "unreadable.edf").write_text("not a recording")
    context, _ = open_compare_tab(tmp_path / "rec0.edf")
    context.actions.trigger("compare.cohort")
    view = (window := context.frame.window()).findChild(CohortView)
    (item,) = view.chain_list.findItems("pan-tompkins", Qt.MatchFlag.MatchExactly)
    item.setCheckState(Qt.CheckState.Checked)
    qtbot.mouseClick(view.run_button, LEFT_BUTTON)
    qtbot.waitUntil(lambda: view.summary_table.rowCount() == 2, timeout=180_000)
    assert view.plots.chain_plot.width() == view.plots.width()
    assert "not an EDF" in view.recording_table.get_cells()[3][-1].text
    (tmp_path / "unreadable.edf").unlink()
    qtbot.mouseClick(view.copy_button, LEFT_BUTTON)
    means = run_clipboard_command()["means"]
    assert [row[2].value for row in view.summary_table.get_cells()] == [
        mean["f1"] for mean in means
    ]
    assert view.summary_table.get_cells()[1][4].value == means[1]["difference"]["mean"]
    click_cell(qtbot, view.recording_table, 2, 0)
    position = view.recording_table.visualItemRect(view.recording_table.item(2, 0)).center()
    qtbot.mouseDClick(view.recording_table.viewport(), LEFT_BUTTON, pos=position)
    qtbot.waitUntil(lambda: window.context.recording.name == "rec2", timeout=60_000)
    assert view.isVisible()
    qtbot.waitUntil(lambda: window.is_idle, timeout=60_000)
    view.recording_table.cellDoubleClicked.emit(1, 0)
    qtbot.waitUntil(lambda: window.context.recording.name == "rec1", timeout=60_000)


def test_chain_change_clears_stale_metrics(open_compare_tab, wait_until_idle, tmp_path):
    write_simulated_recording(tmp_path / "rec.edf")
    context, tab = open_compare_tab(tmp_path / "rec.edf")
    context.tuning.set_chain(load_chain("template"))
    assert "" not in tab.evaluations
    wait_until_idle(context)
    assert tab.evaluations[""].values["f1"] > 0


def test_sweep_starts_on_the_parameter_changed_last(open_compare_tab, wait_until_idle, tmp_path):
    write_simulated_recording(tmp_path / "rec.edf")
    context, _ = open_compare_tab(tmp_path / "rec.edf")
    context.tuning.set_chain(load_chain("plain"))
    context.tuning.set_chain(context.tuning.chain.set("band-pass.high_hz", 61))
    tab = context.frame.show_tab("Sweep")
    wait_until_idle(context)
    assert tab.axis_rows[0].target_box.currentData() == "band-pass.high_hz"


def test_sweep_summary_follows_clock_time(qtbot, open_compare_tab, wait_until_idle, tmp_path):
    write_simulated_recording(tmp_path / "rec.edf")
    context, _ = open_compare_tab(tmp_path / "rec.edf")
    context.tuning.set_chain(load_chain("plain"))
    context.session.scoring.exclude_interval((2.0, 4.0))
    tab = context.frame.show_tab("Sweep")
    wait_until_idle(context)
    tab.axis_rows[0].select_target("plain-beats.slowest_bpm")
    tab.axis_rows[0].count_box.setValue(2)
    qtbot.mouseClick(tab.sweep_button, LEFT_BUTTON)
    wait_until_idle(context)
    assert "excluding 2.0–4.0 s" in tab.summary_view.toPlainText()
    context.traces.page_layout.origin = datetime(2020, 1, 1, 13, 30)
    context.traces.clock_changed.emit()
    assert "excluding 13:30:02.0–13:30:04.0" in tab.summary_view.toPlainText()
