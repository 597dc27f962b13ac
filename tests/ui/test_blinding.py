"""A blinded window is independent of the marks that blinding hides."""

from itertools import product

import numpy as np
from PySide6.QtWidgets import QAbstractButton, QComboBox, QLabel, QTableView, QTabWidget, QTreeView

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits import beat_edits, reviewed_intervals, span_edits
from fetalview.annotations.edits.editor import Editor
from fetalview.core import Beats, Heart, Recording, Span
from fetalview.formats.writing import write_recording
from fetalview.simulate.abdominal import simulate_abdominal
from fetalview.ui.settings import save_setting
from tests.ui.pixels import grab_pixels


def write_marked_recording(path, rater, interval_s):
    """Write fixed signals with embedded, sidecar and rater's marks that depend on the arguments."""
    path.parent.mkdir()
    channels = simulate_abdominal(duration_s=12, fs_hz=250).channels
    times_s = np.arange(interval_s, 12, interval_s)
    write_recording(Recording(channels, spans=(Span(4 * interval_s, 1, f"{rater} moved"),)), path)
    np.savetxt(path.with_suffix(".fetal.csv"), times_s + 0.1, header="time_s", comments="")
    annotated = AnnotatedRecording.open(path)
    editor = Editor(annotated, rater)
    beat_edits.seed_beats(editor, Beats(times_s), Heart.FETAL)
    span_edits.add_span(editor, Span(8 * interval_s, 1, "artefact"))
    reviewed_intervals.set_reviewed(editor, Heart.FETAL, (0, 20 * interval_s))
    annotated.store.close()
    return path


def collect_texts(root):
    """Return the texts of the labels, buttons, combo boxes, tables and trees below `root`."""
    texts = {w.text() for kind in (QLabel, QAbstractButton) for w in root.findChildren(kind)}
    for box in root.findChildren(QComboBox):
        texts |= set(map(box.itemText, range(box.count())))
    for view in (*root.findChildren(QTableView), *root.findChildren(QTreeView)):
        model, parent = view.model(), view.rootIndex()
        cells = product(range(model.rowCount(parent)), range(model.columnCount(parent)))
        texts |= {str(model.index(row, column, parent).data()) for row, column in cells}
    return texts


def capture_window(window, qtbot):
    """Display every tab of every workspace; return the texts and the trace view's pixels."""
    frame, texts, images = window.context.frame, set(), []
    for workspace in ("Review", "Annotate", "Methods"):
        frame.workspaces.switch_to(workspace)
        qtbot.wait(1)  # Process the pending layout events.
        qtbot.waitUntil(lambda: window.is_idle, timeout=60_000)
        images.append(grab_pixels(window.context.traces))
        for tabs in [tabs for tabs in frame.findChildren(QTabWidget) if tabs.isVisible()]:
            for index in filter(tabs.isTabVisible, range(tabs.count())):
                tabs.setCurrentIndex(index)
                qtbot.waitUntil(lambda: window.is_idle, timeout=60_000)
                texts |= collect_texts(window)
    return texts, images


def test_blinded_window_is_independent_of_hidden_marks(open_window, qtbot, tmp_path, monkeypatch):
    captures = []
    for rater, interval_s in (("Annika", 0.5), ("Cyrus", 0.4)):
        monkeypatch.setenv("FETALVIEW_HOME", str(tmp_path / f"home-{rater}"))
        save_setting("marks/blind", True)
        save_setting("marks/rater", "Bo")
        window = open_window(
            write_marked_recording(tmp_path / rater / "rec.edf", rater, interval_s)
        )
        captures.append(capture_window(window, qtbot))
    (first_texts, first_images), (second_texts, second_images) = captures
    assert first_texts == second_texts
    np.testing.assert_equal(first_images, second_images)

    # Positive control: without blinding, the capture contains the other rater's marks.
    window.context.session.blinding.set_blind(False, False)
    unblinded_texts, _ = capture_window(window, qtbot)
    assert any("Cyrus" in text for text in unblinded_texts)
