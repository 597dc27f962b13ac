import numpy as np
from PySide6.QtCore import QRectF, QSizeF, Qt
from PySide6.QtWidgets import QPushButton

from fetalview.annotations.edits import beat_edits
from fetalview.core import Beats, Channel, Heart, Recording, Span
from fetalview.simulate.abdominal import simulate_abdominal
from fetalview.ui.traces.channels_dialog import ChannelsDialog
from fetalview.ui.widgets import theme
from tests.ui.pixels import compute_colour_mask


def get_visible_rows(page):
    return [name for _, name, rect in page.rows if rect.height()]


def test_only_occupied_rows_take_height_and_paging_keeps_lanes_and_sensitivity(open_window):
    wave = 50 * np.sin(np.arange(3000) / 5)
    channels = tuple(Channel.from_samples(f"w{n}", 100, wave) for n in range(40))
    spans = (Span(1, 5, "a"), Span(2, 5, "b"), Span(3, 5, "c"), Span(12, 1, "d"))
    layout = open_window(Recording(channels, spans=spans)).context.traces.page_layout
    for height in range(300, 700, 37):
        pages = [
            layout.build_page(QSizeF(900, height), (t, t + 9), theme.LIGHT) for t in (0, 10, 20)
        ]
        assert list(map(get_visible_rows, pages)) == [["File annotations"] * n for n in (3, 1, 0)]
        assert pages[0].plot_rect.top() > pages[1].plot_rect.top() > pages[2].plot_rect.top() < 3
        assert len({tuple((box.label, box.per_mm) for box in p.lanes) for p in pages}) == 1


def test_legend_names_the_symbols_on_the_page_and_wraps(open_window):
    context = open_window(simulate_abdominal(duration_s=20)).context
    beats = Beats([1, 2, 3, 15], types=np.array(["", "premature", "doubtful", "after a pause"]))
    beat_edits.seed_beats(context.session.editor, beats, Heart.FETAL)
    context.viewport.show_interval(0, 10)
    page = context.traces.page
    names = {symbol.name for symbol in page.legend}
    assert {"Fetal beat", "Maternal beat", "Premature", "Unclassified"} <= names
    assert "After a pause" not in names
    assert compute_colour_mask(context.traces, QRectF(0, 0, 600, page.top), page.theme.fetal).any()
    narrow_page = context.traces.page_layout.build_page(QSizeF(320, 500), (0, 10), theme.LIGHT)
    assert max(corner.x() for corner in narrow_page.legend.values()) < 280
    assert narrow_page.top > page.top
    extracted_box = max(page.lanes, key=lambda box: box.rect.height())
    assert extracted_box.label == "Fetal ECG"


def test_channel_dialog_shows_and_hides_listed_outputs(open_window, qtbot):
    context = open_window(simulate_abdominal(duration_s=20)).context
    output_labels = {channel.label for channel in context.traces.get_outputs().channels}
    dialog = ChannelsDialog(context)
    dialog.open()

    def click_and_list_outputs(text):
        button = next(b for b in dialog.findChildren(QPushButton) if b.text() == text)
        qtbot.mouseClick(button, Qt.MouseButton.LeftButton)
        lanes = context.traces.page_layout.lanes
        return {lane.channel.label for lane in lanes if lane.kind == "output"}

    assert len(output_labels) > 1
    assert click_and_list_outputs("Hide listed") == set()
    assert context.traces.page_layout.lanes == []
    qtbot.keyClicks(dialog.search_edit, "output")
    assert click_and_list_outputs("Show listed") == output_labels
    assert click_and_list_outputs("Hide listed") == set()
    (item,) = dialog.tree.findItems("Output: Fetal ECG", Qt.MatchFlag.MatchExactly)
    item.setCheckState(0, Qt.CheckState.Checked)
    assert context.traces.page_layout.lanes[-1].display_name == "Fetal ECG"
    dialog.close()


def test_pinned_chain_stays_below_the_fetal_ecg_when_channels_scroll(open_window, qtbot):
    context = open_window(simulate_abdominal(duration_s=20)).context
    context.frame.workspaces.switch_to("Methods")
    context.actions.trigger("compare.pin")
    layout = context.traces.page_layout
    qtbot.waitUntil(lambda: layout.lanes[-1].display_name == "auto", timeout=60_000)
    layout.first_lane = len(layout.lanes)
    page = layout.build_page(QSizeF(900, 300), (0, 10), theme.LIGHT)
    assert page.max_first_lane > 0
    assert [box.lane.display_name for box in page.lanes[-2:]] == ["Fetal ECG", "auto"]
