"""Layout at 910x440: a 1366x768 screen at 150 % scaling, minus the task and title bars."""

from PySide6.QtCore import QSize
from PySide6.QtWidgets import QDialog, QLabel, QPushButton, QScrollArea

from fetalview.simulate.abdominal import simulate_abdominal
from fetalview.ui.widgets.dialog import Dialog
from fetalview.ui.widgets.layouts import vbox

SMALL_WINDOW_SIZE = QSize(910, 440)


def test_each_workspace_fits_with_buttons_and_lanes_visible(open_window, qtbot):
    window = open_window(simulate_abdominal(duration_s=20))
    context = window.context
    for name in ("Methods", "Annotate", "Review"):
        context.actions.trigger(f"workspace.{name}")
        window.resize(SMALL_WINDOW_SIZE)
        context.actions.trigger("docks.reset")
        qtbot.waitUntil(lambda: window.is_idle, timeout=60_000)
        assert window.size() == SMALL_WINDOW_SIZE
        toolbar = context.frame.outer_toolbar
        for bar in (toolbar, context.frame.toolbar):
            assert all(bar.widgetForAction(a).isVisible() for a in bar.actions() if a.isVisible())
        heights = {box.channel.label: box.rect.height() for box in context.traces.page.lanes}
        assert len(heights) >= 2
        assert heights["Fetal ECG"] >= 45


def test_compare_and_sweep_tabs_need_no_horizontal_scrolling(open_window, qtbot):
    window = open_window(simulate_abdominal(duration_s=20))
    for title in ("Compare", "Sweep"):
        tab = window.context.frame.show_tab(title)
        window.resize(SMALL_WINDOW_SIZE)
        qtbot.waitUntil(lambda: window.is_idle, timeout=60_000)
        assert tab.minimumSizeHint().width() <= tab.parentWidget().width() <= 910


def test_a_dialog_larger_than_the_screen_scrolls(qtbot):
    qtbot.addWidget(dialog := Dialog())
    vbox(oversized_label := QLabel(), button := QPushButton(), parent=dialog)
    oversized_label.setMinimumSize(3000, 3000)
    dialog.open()
    assert dialog.size().boundedTo(dialog.screen().availableSize()) == dialog.size()
    dialog.findChild(QScrollArea).ensureWidgetVisible(button)
    assert not button.visibleRegion().isEmpty()


def test_all_dialogs_derive_from_project_base_class(open_window):
    open_window(simulate_abdominal(duration_s=20))
    dialog_subclasses = [
        subclass
        for subclass in QDialog.__subclasses__()
        if subclass.__module__.startswith("fetalview")
    ]
    assert dialog_subclasses == [Dialog]
