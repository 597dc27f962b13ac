import time

import numpy as np
import pytest

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits import beat_edits, exchange, raters, reviewed_intervals, span_edits
from fetalview.annotations.edits.editor import Editor
from fetalview.annotations.marks.document import SPANS
from fetalview.annotations.marks.table import Origin
from fetalview.annotations.references import RaterMarks
from fetalview.core import Beats, FetalviewError, Heart, Span
from tests.annotations.factories import make_flat_recording

FETAL = Heart.FETAL
TEN_BEATS = Beats(np.arange(1.0, 11), confidence=0.9)


@pytest.fixture
def annotated():
    return AnnotatedRecording(make_flat_recording())


def test_mark_records_author_timestamp_and_origin(annotated):
    editor = Editor(annotated, raters.add_rater(annotated, " Ann  Lee "))
    beat_edits.seed_beats(editor, TEN_BEATS.between(0, 3), FETAL, "auto")
    beat_edits.move_beats(editor, FETAL, editor.layer.get_table(FETAL)[1].id, 2.01)
    beat_edits.add_beat(editor, FETAL, 3.0)
    marks = list(editor.layer.get_table(FETAL))
    assert [(m.time_s, m.tag.author, m.tag.origin, m.tag.source) for m in marks] == [
        (1.0, "Ann Lee", Origin.ACCEPTED, "auto"),
        (2.01, "Ann Lee", Origin.ADJUSTED, "auto"),
        (3.0, "Ann Lee", Origin.PLACED, ""),
    ]
    assert all(abs(mark.made - time.time()) < 600 for mark in marks)


def test_reference_covers_only_reviewed_intervals_and_declares_seeding(annotated):
    beat_edits.seed_beats(Editor(annotated), TEN_BEATS, FETAL, "auto")
    assert RaterMarks.from_annotated(annotated).reviewed_references[FETAL] is None
    beat_edits.move_beats(
        Editor(annotated), FETAL, Editor(annotated).layer.get_table(FETAL)[0].id, 1.1
    )
    reviewed_intervals.set_reviewed(Editor(annotated), FETAL, (0, 6.5))
    reviewed_intervals.set_reviewed(Editor(annotated), FETAL, (2.5, 4.5), False)
    reference = RaterMarks.from_annotated(annotated).reviewed_references[FETAL]
    assert reference.valid == ((0, 2.5), (4.5, 6.5))
    assert reference.beats.times_s.tolist() == [1.1, 2, 5, 6]
    assert reference.seeded == (("auto", 0.75),)
    assert reviewed_intervals.compute_reviewed_fraction(
        Editor(annotated).layer, FETAL, annotated.recording
    ) == pytest.approx(4.5 / 60)


def test_reseeding_preserves_rater_edits(annotated):
    beat_edits.seed_beats(Editor(annotated), TEN_BEATS, FETAL, "auto")
    beat_edits.delete_beats(
        Editor(annotated), FETAL, Editor(annotated).layer.get_table(FETAL).ids[2:3]
    )
    reviewed_intervals.set_reviewed(Editor(annotated), FETAL, (20, 30))
    initial_marks = list(Editor(annotated).layer.get_table(FETAL))
    assert (
        beat_edits.seed_beats(
            Editor(annotated), Beats([*TEN_BEATS.times_s + 0.01, 25, 40]), FETAL, "other"
        )
        == 1
    )
    assert list(Editor(annotated).layer.get_table(FETAL))[:-1] == initial_marks


def test_reseeding_after_deleting_all_beats_restores_them(annotated):
    beat_edits.seed_beats(Editor(annotated), TEN_BEATS, FETAL, "auto")
    beat_edits.delete_beats(Editor(annotated), FETAL, Editor(annotated).layer.get_table(FETAL).ids)
    assert beat_edits.seed_beats(Editor(annotated), TEN_BEATS, FETAL, "auto") == 10


def test_beat_changes_heart_and_type_without_duplication(annotated):
    beat_id = beat_edits.add_beat(Editor(annotated), FETAL, 1.0)
    assert beat_edits.add_beat(Editor(annotated), FETAL, 1.005) == beat_id
    beat_edits.set_beat_type(Editor(annotated), FETAL, [beat_id], "premature")
    beat_edits.set_heart(Editor(annotated), FETAL, [beat_id], Heart.MATERNAL)
    assert len(Editor(annotated).layer.get_beats(FETAL)) == 0
    assert [m.tag.label for m in Editor(annotated).layer.get_table(Heart.MATERNAL)] == ["premature"]


def test_locked_layer_rejects_edits(annotated):
    raters.set_rater_locked(annotated, Editor(annotated).rater, True)
    with pytest.raises(FetalviewError, match="locked"):
        beat_edits.add_beat(Editor(annotated), FETAL, 1.0)


def test_span_split_and_merge_preserve_notes(annotated):
    first_id = span_edits.add_span(Editor(annotated), Span(10, 10, "Mixed", "A", "first"))
    second_id = span_edits.split_span(Editor(annotated), first_id, 14)
    span_edits.update_span(Editor(annotated), second_id, Span(16, 4, "Mixed", "A", "second"))
    assert [span.stretch for span in Editor(annotated).layer.spans] == [(10, 14), (16, 20)]
    span_edits.merge_spans(Editor(annotated), Editor(annotated).layer.get_table(SPANS).ids[:1])
    assert Editor(annotated).layer.spans == (Span(10, 10, "Mixed", "A", "first; second"),)


def test_spans_on_different_channels_do_not_merge(annotated):
    ids = [
        span_edits.add_span(Editor(annotated), Span(1, 2, "Mixed", channel))
        for channel in ("A", None)
    ]
    with pytest.raises(FetalviewError, match="same label and channel"):
        span_edits.merge_spans(Editor(annotated), ids)


def test_rescoring_page_replaces_only_its_score(annotated):
    span_edits.add_span(Editor(annotated), Span(2, 3, "Artefact"))
    span_edits.score_page(Editor(annotated), (0, 20), "Mixed")
    span_edits.score_page(Editor(annotated), (0, 10), "Isoelectric")
    span_edits.score_page(Editor(annotated), (50, 70), "Mixed")
    assert [(span.label, *span.stretch) for span in Editor(annotated).layer.spans] == [
        ("Isoelectric", 0, 10),
        ("Artefact", 2, 5),
        ("Mixed", 10, 20),
        ("Mixed", 50, 60),
    ]
    assert Editor(annotated).layer.get_reviewed_intervals(SPANS) == ((0, 20), (50, 60))


def test_suggestion_decision_persists_when_suggestion_shifts(annotated):
    span_edits.accept_spans(Editor(annotated), [Span(0, 10, "Mixed")], "scalp-auto")
    span_edits.reject_suggestions(Editor(annotated), [Span(20, 10, "Mixed")], "scalp-auto")
    shifted_spans = [Span(1, 10, "Mixed"), Span(21, 10, "Mixed"), Span(21, 10, "Isoelectric")]
    assert (
        span_edits.select_open_suggestions(Editor(annotated).layer, shifted_spans)
        == shifted_spans[2:]
    )
    assert [mark.tag.origin for mark in Editor(annotated).layer.get_table(SPANS)] == [
        Origin.ACCEPTED
    ]


def test_rater_id_is_stable_across_rename_and_unique_on_name_reuse(annotated):
    first_id = annotated.get_rater_id(raters.add_rater(annotated, "Ann"))
    raters.rename_rater(annotated, "Ann", "Bo")
    same_name_id = annotated.get_rater_id(raters.add_rater(annotated, "Ann"))
    assert (annotated.get_rater_name(first_id), annotated.get_rater_name(same_name_id)) == (
        "Bo",
        "Ann",
    )
    annotated.history.undo()
    annotated.history.undo()
    assert (annotated.get_rater_name(first_id), annotated.get_rater_name(same_name_id)) == (
        "Ann",
        None,
    )


@pytest.mark.parametrize(
    "edit",
    [
        lambda editor: span_edits.delete_spans(editor, editor.layer.get_table(SPANS).ids[:1]),
        lambda editor: span_edits.reject_suggestions(editor, [Span(30, 5, "Burst")], "auto"),
    ],
    ids=["deletion", "rejection"],
)
def test_unblinded_removal_of_an_event_ends_the_blind_status(edit, tmp_path):
    annotated = AnnotatedRecording(recording := make_flat_recording(tmp_path / "rec.edf"))
    blind_editor = Editor(annotated, "Ann", blinding="raters")
    for onset_s in (1, 10, 20):
        span_edits.add_span(blind_editor, Span(onset_s, 5, "Seizure"))
    reviewed_intervals.set_reviewed(blind_editor, SPANS, (0, 60))
    edit(blind_editor)
    assert blind_editor.layer.blind_to == ["raters"]
    edit(Editor(annotated, "Ann"))
    assert AnnotatedRecording(recording).get_layer("Ann").blind_to == []
    exchange.export_marks([blind_editor.layer], path := tmp_path / "ann.csv", recording)
    imported = AnnotatedRecording(make_flat_recording())
    exchange.apply_import(imported, exchange.read_pending_import(path, recording))
    assert imported.get_layer("Ann").blind_to == []
    annotated.history.undo()
    assert blind_editor.layer.blind_to == ["raters"]
    annotated.store.close()
