"""Tooltips and context menus of every visible widget. pytest-qt fails a test on any exception."""

from itertools import product

import pytest
from PySide6.QtCore import QEvent, QPoint
from PySide6.QtGui import QContextMenuEvent, QHelpEvent
from PySide6.QtWidgets import QApplication, QToolTip, QWidget

from fetalview.annotations.edits import beat_edits
from fetalview.core import Heart
from fetalview.simulate.abdominal import simulate_abdominal
from fetalview.simulate.scalp import simulate_scalp

MIN_WIDGET_HEIGHT_PX = 60


def collect_texts(widget, position):
    """Return the tooltip at `position`, and the entries of the context menu there."""
    global_position = widget.mapToGlobal(position)
    QApplication.sendEvent(widget, QHelpEvent(QEvent.Type.ToolTip, position, global_position))
    texts, reason = {QToolTip.text()}, QContextMenuEvent.Reason.Mouse
    QApplication.sendEvent(widget, QContextMenuEvent(reason, position, global_position))
    if menu := QApplication.activePopupWidget():
        texts |= {action.text() for action in menu.actions()}
        menu.close()
    return texts


@pytest.mark.parametrize(
    ("simulate", "expected_texts"),
    [
        (lambda: simulate_abdominal(duration_s=20), ("Abdomen_1", "Role", "Confidence")),
        (lambda: simulate_scalp(duration_s=20).recording, ("EEG Scalp", "Role")),
    ],
    ids=["ecg", "eeg"],
)
def test_tooltips_and_menus_open_in_each_workspace(open_window, qtbot, simulate, expected_texts):
    window = open_window(simulate())
    context, texts = window.context, set()
    beats = context.results.full_result.beats[Heart.FETAL]
    beat_edits.seed_beats(context.session.editor, beats, Heart.FETAL, "auto")
    for workspace in ("Review", "Annotate", "Methods"):
        context.actions.trigger(f"workspace.{workspace}")
        qtbot.waitUntil(lambda: window.is_idle, timeout=60_000)
        traces = context.traces
        beat_s = beats.between(context.viewport.start_s + 1, 20).times_s[0]
        for x, y in product((20, traces.page.time_to_x(beat_s)), range(4, traces.height(), 12)):
            texts |= collect_texts(traces, QPoint(round(x), y))
        for widget in context.frame.findChildren(QWidget):
            if widget.isVisible() and widget.height() > MIN_WIDGET_HEIGHT_PX:
                texts |= collect_texts(widget, widget.rect().center())
    QToolTip.hideText()
    for expected_text in expected_texts:
        assert expected_text.lower() in " ".join(texts).lower()
