from pathlib import Path

import numpy as np
import pytest
from PySide6.QtCore import Qt, QUrl
from PySide6.QtWidgets import QTabWidget

import fetalview
from fetalview.ui.app.arrangement import WORKSPACE_TOOLTIPS, list_tabs
from fetalview.ui.app.help import TOPICS
from fetalview.ui.app.manual import MANUAL_DIRECTORY, ManualWindow, list_pages, load_page
from fetalview.ui.services.recording_kind import RecordingKind

ROOT = Path(__file__).resolve().parents[2]


def is_valid_link(directory, link):
    name, _, anchor = link.partition("#")
    if not (path := directory / name).is_file():
        return False
    return not anchor or f"{path.name}#{anchor}" in {s.topic for s in load_page(path).sections}


def create_flat_recording():
    return fetalview.read(np.zeros(1000), fs_hz=100, roles="other")


def press_f1(qtbot, window, widget):
    qtbot.keyClick(widget, Qt.Key.Key_F1)
    (manual,) = window.findChildren(ManualWindow)
    assert manual.isVisible()
    return manual


def get_shown_topic(manual):
    return manual.browser.source().toString().rpartition("/")[2]


def get_top_line(manual):
    return manual.browser.cursorForPosition(manual.browser.rect().topLeft()).block().text()


def test_every_help_topic_exists():
    assert not is_valid_link(MANUAL_DIRECTORY, "ctg.md#no-such-heading")
    assert [topic for topic in TOPICS.values() if not is_valid_link(MANUAL_DIRECTORY, topic)] == []


def test_every_workspace_and_tab_has_a_topic(qtbot, open_window):
    titles = {t for k in RecordingKind for w in WORKSPACE_TOOLTIPS for t in list_tabs(k, w)}
    window = open_window(create_flat_recording())
    frame = window.context.frame
    qtbot.keyClick(window, Qt.Key.Key_2, Qt.KeyboardModifier.ControlModifier)
    qtbot.waitUntil(lambda: frame.marks_dock.findChild(QTabWidget) is not None)
    tabs = frame.marks_dock.findChild(QTabWidget)
    titles |= {tabs.tabText(index) for index in range(tabs.count())}
    titles |= {*WORKSPACE_TOOLTIPS, *RecordingKind, frame.chain_dock.windowTitle()}
    assert titles - set(TOPICS) == {"Review"}  # Its topic depends on the recording kind.


def test_index_links_to_every_page():
    names = {page.sections[0].topic.partition("#")[0] for page in list_pages()}
    assert names == {path.name for path in MANUAL_DIRECTORY.glob("*.md")}


@pytest.mark.parametrize("pattern", ["*.md", "docs/*.md"])
def test_relative_links_resolve(pattern):
    links = [
        (path, path.name + link if link.startswith("#") else link)
        for path in ROOT.glob(pattern)
        for link in load_page(path).links
        if "://" not in link
    ]
    assert len(links) > 10
    assert [(p.name, link) for p, link in links if not is_valid_link(p.parent, link)] == []


def test_f1_opens_the_page_of_the_workspace_or_focused_panel(qtbot, open_window):
    window = open_window(create_flat_recording())
    traces, frame = window.context.traces, window.context.frame
    assert get_shown_topic(press_f1(qtbot, window, traces)) == "files.md#roles"
    qtbot.keyClick(traces, Qt.Key.Key_2, Qt.KeyboardModifier.ControlModifier)
    assert get_shown_topic(press_f1(qtbot, window, traces)) == "annotations.md"
    qtbot.keyClick(traces, Qt.Key.Key_3, Qt.KeyboardModifier.ControlModifier)
    assert get_shown_topic(press_f1(qtbot, window, traces)) == "guide-methods.md"
    (tab := frame.show_tab("Sweep")).setFocus()
    manual = press_f1(qtbot, window, tab)
    assert get_shown_topic(manual) == "comparing.md#sweep-and-optimise"
    assert get_top_line(manual) == "Sweep and optimise"


def test_search_links_and_back(qtbot, open_window):
    window = open_window()
    manual = press_f1(qtbot, window, window)
    assert get_shown_topic(manual) == "index.md"
    qtbot.keyClicks(manual.search_box, "BRIDGED electrodes\r")
    assert get_shown_topic(manual) == "reading-eeg.md#artefacts"
    assert manual.browser.textCursor().selectedText() == "Bridged"
    manual.browser.anchorClicked.emit(QUrl("heart-rate.md#beat-types"))
    assert get_top_line(manual) == "Beat types"
    qtbot.mouseClick(manual.back_button, Qt.MouseButton.LeftButton)
    assert "Bridged electrodes" in manual.browser.toPlainText()
    qtbot.keyClicks(manual.search_box, " zzz\r")
    assert manual.topic_list.item(0).text() == "No matches"
