from types import SimpleNamespace

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QApplication

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits import span_edits
from fetalview.annotations.marks.document import SPANS
from fetalview.core import Span
from fetalview.ui.marks.marking import Marking

CTRL = Qt.KeyboardModifier.ControlModifier


def test_delete_removes_only_highlighted_of_overlapping_spans(user):
    for key in "123":
        user.press_keys(key)
        user.drag(2, 6)
    initial_spans = user.marking.layer.spans
    highlighted_spans = []
    for _ in range(3):
        user.click(4)
        highlighted_spans.append(user.marking.single_selection.span)
    assert set(highlighted_spans) == set(initial_spans)
    user.press_keys("Delete")
    assert set(user.marking.layer.spans) == set(highlighted_spans[:2])
    user.press_keys("Ctrl+Z")
    assert user.marking.layer.spans == initial_spans


def test_single_channel_span_overlaps_all_channel_span_without_merging(user, pulse_recording):
    def get_pixel_colour(time_s, lane):
        position = user.get_point(time_s, lane)
        return (
            user.context.traces.grab()
            .toImage()
            .pixel(position.x(), position.y() + (25 if lane == 0 else -25))
        )

    user.press_keys("9")
    user.drag(5, 8)
    user.press_keys("8")
    user.drag(1, 2, lane=1, modifier=CTRL)
    user.click(1.5, lane=1)
    user.drag(1.5, 6.5, lane=1)
    user.press_keys("Esc")
    expected = [("Artefact", None, 5, 8), ("Seizure", "B", 6, 7)]
    assert user.get_spans() == expected
    assert get_pixel_colour(3.4, 0) == get_pixel_colour(1.4, 1) != get_pixel_colour(5.4, 0)
    assert (
        get_pixel_colour(5.4, 0)
        == get_pixel_colour(6.4, 0)
        == get_pixel_colour(5.4, 1)
        != get_pixel_colour(6.4, 1)
    )
    user.wait_until_idle()
    model = user.dock.event_panel.model
    list_rows = [(model.index(row, 1).data(), model.index(row, 4).data()) for row in range(2)]
    assert (list_rows, model.rowCount()) == ([("Artefact", ""), ("Seizure", "B")], 2)
    assert (
        AnnotatedRecording(pulse_recording).get_layer("Rater 1").spans == user.marking.layer.spans
    )


def test_span_supports_resize_split_merge_and_escaped_note(user, qtbot):
    user.press_keys("3")
    user.drag(2, 6)
    user.click(3)
    user.drag(6, 8)
    user.click(4)
    user.press_keys("S")
    assert user.get_spans() == [("Mixed", None, 2, 4), ("Mixed", None, 4, 8)]
    user.press_keys(",", "M", "E")
    form = QApplication.activeModalWidget()
    qtbot.keyClicks(form.note_edit, "<b>1 n</b>")
    user.press_keys("Return", target=form.note_edit)
    assert user.get_spans() == [("Mixed", None, 2, 8)]
    user.wait_until_idle()
    tooltip = user.dock.event_panel.model.index(0, 0).data(Qt.ItemDataRole.ToolTipRole)
    assert "&lt;b&gt;1 n" in tooltip


def test_spans_and_events_are_marked_from_the_keyboard(user):
    user.press_keys(
        "9", "A", "Ctrl+Shift+Right", "Ctrl+Shift+Right", "A", "Shift+C", "Ctrl+Down", "Shift+A"
    )
    assert user.get_spans() == [("Artefact", None, 5, 6), ("Artefact", "B", 6, 6)]


def test_page_scoring_labels_each_page_once_and_advances(user):
    user.context.viewport.show_interval(0, 25)
    user.press_keys("P", "3", "0", "6")
    assert user.get_spans() == [("Mixed", None, 0, 25), ("Isoelectric", None, 50, 60)]
    assert user.marking.layer.get_reviewed_intervals(SPANS) == ((0, 60),)


def test_tenth_label_shows_shortcut_0_only_while_bound(user):
    def get_tenth_label_parts():
        user.wait_until_idle()
        return user.dock.event_panel.label_picker.label_list.item(9).text().split()

    user.press_keys("Ctrl+L", "0")
    assert get_tenth_label_parts() == ["0", user.marking.label]
    assert user.marking.label in user.context.actions["marks.label.0"].text()
    user.press_keys("P")
    assert get_tenth_label_parts() == [user.marking.label]


def test_chain_suggestions_are_accepted_or_rejected_sequentially(user, monkeypatch):
    spans = (Span(2, 3, "Mixed"), Span(30, 3, "Seizure", "A"), Span(50, 3, "Mixed"))
    result = SimpleNamespace(spans=spans, beats={}, chain=SimpleNamespace(name="scalp-auto"))
    monkeypatch.setattr(Marking, "result", result)
    user.press_keys("Ctrl+L", "N", "Return", "Delete")
    assert user.marking.layer.spans == spans[:1]
    assert (
        [event.span for event in user.marking.events.suggestions]
        == [user.marking.suggestion]
        == [spans[2]]
    )
    assert user.marking.layer.get_table(SPANS)[0].tag.provenance == "accepted from scalp-auto"


def test_custom_label_set_binds_number_keys(user, pulse_recording):
    span_edits.add_span(user.session.editor, Span(1, 1, "Mixed"))
    user.context.actions.trigger("marks.forms.labels")
    editor = QApplication.activeModalWidget()
    editor.grid.set_rows([("Kick", "", "<i>felt"), ("Kick", "", "")])
    editor.accept()
    assert "two labels" in editor.error_label.text()
    editor.grid.set_rows([("Kick", "", "<i>felt"), ("Hiccup", "#112233", "")])
    editor.accept()
    user.press_keys("2")
    user.drag(4, 5)
    user.wait_until_idle()
    assert [span[0] for span in user.get_spans()] == ["Mixed", "Hiccup"]
    assert "&lt;i&gt;felt" in user.dock.event_panel.label_picker.label_list.item(0).toolTip()
    assert AnnotatedRecording(pulse_recording).labels.get_label("Hiccup").colour == "#112233"


def test_suggestion_navigation_visits_patterns_before_bursts(user, monkeypatch):
    spans = (Span(0, 20, "Burst-suppression"), Span(5, 2, "Burst"), Span(20, 20, "Mixed"))
    result = SimpleNamespace(spans=spans, beats={}, chain=SimpleNamespace(name="scalp-auto"))
    monkeypatch.setattr(Marking, "result", result)
    user.press_keys("Ctrl+L")
    visited_labels = []
    for key in ("N", "Return", "Return"):
        user.press_keys(key)
        visited_labels.append(user.marking.suggestion.label)
    assert visited_labels == ["Burst-suppression", "Mixed", "Burst"]


def test_drag_creates_no_mark_in_review_workspace(user):
    user.press_keys("Ctrl+L", "Ctrl+1")
    user.drag(2, 4)
    assert user.get_spans() == []


def test_menu_actions_display_label_names(user):
    assert user.context.actions["marks.label.3"].text() == "Mixed"
