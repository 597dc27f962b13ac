import csv

import pytest
from PySide6.QtCore import QPoint, Qt

import fetalview
from fetalview.annotations.edits import raters
from fetalview.formats.writing import write_recording
from fetalview.simulate.abdominal import simulate_abdominal


def drag_mouse(qtbot, view, start_s, stop_s):
    start, stop = (
        QPoint(round(view.area.time_to_x(t)), view.height() // 2) for t in (start_s, stop_s)
    )
    qtbot.mousePress(view, Qt.MouseButton.LeftButton, pos=start)
    qtbot.mouseMove(view, stop)
    qtbot.mouseRelease(view, Qt.MouseButton.LeftButton, pos=stop)


def test_dragged_marker_is_stored_exported_blinded_and_undone(open_window, qtbot, tmp_path):
    write_recording(simulate_abdominal(duration_s=40, noise_uv=1), path := tmp_path / "rec.edf")
    context = open_window(path).context
    tab = context.frame.show_tab("Averaged ECG")
    view = tab.view

    def wait_for_corrections(*names):
        qtbot.waitUntil(
            lambda: (
                context.frame.is_idle and bool(view.ecg) and tuple(view.ecg.corrections) == names
            ),
            timeout=60_000,
        )

    wait_for_corrections()
    detected_ms, onset_s = view.ecg.intervals["PR"].value_ms, view.ecg.markers_s["P onset"]
    drag_mouse(qtbot, view, -0.25, -0.2)
    assert int(view.caliper_text.split()[0]) == pytest.approx(50, abs=2)
    drag_mouse(qtbot, view, onset_s, onset_s - 0.03)
    wait_for_corrections("P onset")
    corrected_ms = view.ecg.intervals["PR"].value_ms
    assert corrected_ms == pytest.approx(detected_ms + 30, abs=2)
    assert f"PR: {corrected_ms:.0f} ±" in tab.interval_view.toPlainText()
    sinus_count = int(tab.type_box.currentText().strip("Sinus ()"))
    assert (
        f"{view.ecg.average.beat_count} of {sinus_count} beats" in tab.interval_view.toPlainText()
    )
    context.actions.trigger("save.marks")
    assert fetalview.measure(path)["heart"]["pr_ms"] == pytest.approx(corrected_ms)

    tab.export_averages(csv_path := tmp_path / "average.csv")
    qtbot.waitUntil(csv_path.exists)
    with csv_path.open() as file:
        times_ms = {float(r["time_ms"]) for r in csv.DictReader(file) if r["marker"] == "P onset"}
    assert times_ms == {round(1000 * view.ecg.markers_s["P onset"])}

    context.viewport.centre_on(30)
    page = context.viewport.interval
    context.session.annotated.history.undo()
    wait_for_corrections()
    assert (view.ecg.intervals["PR"].value_ms, context.viewport.interval) == (detected_ms, page)
    context.session.annotated.history.redo()
    wait_for_corrections("P onset")

    context.session.blinding.set_rater(raters.add_rater(context.session.annotated, "Bo"))
    context.session.blinding.set_blind(to_raters=True, to_chain=False)
    assert view.ecg is None
    context.actions.trigger("heart.ecg_window")
    (view,) = (item for item in context.frame.findChildren(type(view)) if item.isVisible())
    wait_for_corrections()
    drag_mouse(qtbot, view, onset_s, onset_s + 0.02)
    wait_for_corrections("P onset")
    (mark,) = context.session.annotated.get_layer("Bo").get_table("ecg-markers")
    assert (mark.time_s, mark.tag.blind) == (pytest.approx(onset_s + 0.02, abs=0.002), "raters")
