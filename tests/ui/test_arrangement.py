import json
from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest
from PySide6.QtCore import QPoint, Qt
from PySide6.QtGui import QKeySequence
from PySide6.QtWidgets import QApplication, QComboBox

from fetalview.core import Channel, Recording, Role
from fetalview.simulate.abdominal import simulate_abdominal
from fetalview.ui.app import arrangement
from fetalview.ui.heart.ctg_page import CtgPage
from fetalview.ui.heart.figo_tab import FigoTab
from fetalview.ui.heart.model import HeartModel
from fetalview.ui.settings import open_settings
from tests.analysis.cases import make_ctg

LEFT_BUTTON = Qt.MouseButton.LeftButton
METHOD_TABS = ["Compare", "Sweep", "Spectrum", "ECG removal", "Event average"]


def make_noise_recording(*labels, role=Role.OTHER):
    samples = np.random.default_rng(0).normal(0, 20, 2560)
    return Recording(tuple(Channel.from_samples(x, 256, samples, role=role) for x in labels))


def list_tab_titles(window):
    tabs = window.context.frame.result_tabs
    return [tabs.tabText(index) for index in range(tabs.count())]


def list_menu_texts(window, name):
    return [item.text() for item in window.menus.populate_menu(name).actions() if item.isVisible()]


@pytest.fixture
def press_key(qtbot):
    def press(window, key):
        combination = QKeySequence(key)[0]
        target = window.focusWidget() or window
        qtbot.keyClick(target, combination.key(), combination.keyboardModifiers())
        qtbot.waitUntil(lambda: window.is_idle, timeout=60_000)

    return press


@pytest.fixture
def click_tab(qtbot):
    def click(window, title):
        bar = window.context.frame.result_tabs.tabBar()
        position = bar.tabRect(list_tab_titles(window).index(title)).center()
        qtbot.mouseClick(bar, LEFT_BUTTON, pos=position)
        qtbot.waitUntil(lambda: window.is_idle, timeout=60_000)

    return click


def test_abdominal_ecg_opens_on_its_results_and_restores_the_selected_tabs(
    open_window, press_key, click_tab
):
    recording = simulate_abdominal(duration_s=20)
    window = open_window(recording)
    frame = window.context.frame
    assert list_tab_titles(window) == ["Heart rate", "FIGO", "Averaged ECG"]
    assert (frame.results_dock.isVisible(), frame.chain_dock.isVisible()) == (True, False)
    assert "EEG summary" not in list_menu_texts(window, "Analyse")
    click_tab(window, "FIGO")
    press_key(window, "Ctrl+3")
    assert list_tab_titles(window) == METHOD_TABS
    assert frame.chain_dock.isVisible()
    click_tab(window, "Spectrum")
    window.close()

    window = open_window(recording)
    tabs = window.context.frame.result_tabs
    assert tabs.tabText(tabs.currentIndex()) == "Spectrum"
    window.context.actions["tab.Heart rate"].trigger()
    assert window.context.frame.workspace == "Review"
    assert open_window(make_ctg(1)).context.frame.workspace == "Review"


def test_ctg_opens_on_paper_that_pages_and_selects(open_window, press_key, qtbot):
    window = open_window(make_ctg(1))
    context = window.context
    view = context.frame.findChild(CtgPage).view
    assert (view.isVisible(), context.traces.isVisible()) == (True, False)
    assert view.height() > window.height() / 2
    assert list_tab_titles(window) == ["FIGO", "Heart rate"]
    assert not window.menus.menus["Chain"].menuAction().isVisible()
    toolbar_boxes = context.frame.toolbar.findChildren(QComboBox)
    assert [b.currentText() for b in toolbar_boxes if b.isVisible()] == ["3 cm/min, 30 bpm/cm"]

    press_key(window, "End")
    assert view.area.stop_s == pytest.approx(1200)
    start, stop = (QPoint(round(view.area.time_to_x(t)), 100) for t in (1000, 1100))
    qtbot.mousePress(view, LEFT_BUTTON, Qt.KeyboardModifier.ShiftModifier, start)
    qtbot.mouseMove(view, stop)
    qtbot.mouseRelease(view, LEFT_BUTTON, pos=stop)
    assert context.viewport.selection == pytest.approx((1000, 1100), abs=1)
    press_key(window, "Ctrl+2")
    assert (view.isVisible(), context.traces.isVisible()) == (False, True)
    press_key(window, "Ctrl+1")
    assert view.isVisible()
    context.session.blinding.set_blind(to_raters=True, to_chain=False)
    assert not view.isVisible()


def test_changing_roles_rearranges_tabs_and_toolbar(open_window, click_tab, qtbot):
    window = open_window(make_noise_recording("C3", "C4"))
    frame = window.context.frame

    def count_toolbar_boxes():
        QApplication.processEvents()
        return sum(box.isVisible() for box in frame.toolbar.findChildren(QComboBox))

    initial_box_count = count_toolbar_boxes()
    window.context.session.annotated.set_role("C3", Role.EEG)
    assert list_tab_titles(window)[:2] == ["EEG summary", "ECG removal"]
    assert "FIGO" in list_tab_titles(window)
    assert count_toolbar_boxes() == initial_box_count + 4
    window.context.session.annotated.set_role("C4", Role.EEG)
    assert "FIGO" not in list_tab_titles(window) + list_menu_texts(window, "Analyse")

    qtbot.waitUntil(lambda: frame.results_dock.height() < 40)
    click_tab(window, "EEG summary")
    assert frame.results_dock.height() > 170
    qtbot.mouseClick(frame.result_tabs.collapse_button, LEFT_BUTTON)
    qtbot.waitUntil(lambda: frame.results_dock.height() < 40)


def test_stored_tune_workspace_opens_methods(open_window):
    open_settings().setValue("workspace/other", json.dumps("Tune"))
    frame = open_window(make_noise_recording("a")).context.frame
    assert (frame.workspace, frame.chain_dock.isVisible()) == ("Methods", True)


def test_each_id_prefix_matches_an_action(open_window):
    context = open_window(make_noise_recording("a", role=Role.EEG)).context
    ids = [action.id for action in context.actions]
    ids += [action.objectName() for action in context.frame.toolbar.actions()]
    assert [p for p in arrangement.ID_PREFIXES if not any(name.startswith(p) for name in ids)] == []


def test_clock_time_applies_to_the_rr_axis(open_window, qtbot, tmp_path):
    recording = replace(simulate_abdominal(duration_s=20), start=datetime(2026, 3, 1, 14, 30))
    window = open_window(recording)
    tab = window.context.frame.show_tab("Heart rate")
    qtbot.keyClick(tab.view_box, Qt.Key.Key_Down)
    for expected_texts in ((">0:10<", "Time (min:s)"), (">14:30:10<", "Clock time")):
        qtbot.waitUntil(lambda: window.is_idle, timeout=60_000)
        tab.plots.trend_plot.save(path := tmp_path / "rr.svg")
        svg = path.read_text("utf-8")
        assert all(text in svg for text in expected_texts)
        window.context.actions["paper.clock"].trigger()


def test_figo_class_buttons_are_disabled_until_there_is_a_row(open_window):
    context = open_window(make_noise_recording("A")).context
    tab = FigoTab(context, context.frame.findChild(HeartModel))
    assert [button.isEnabled() for button in tab.buttons.values()] == [False] * 4
    tab.deleteLater()
