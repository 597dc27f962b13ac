import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.disagreements.disagreement import Tolerances
from fetalview.annotations.edits import (
    beat_edits,
    consensus,
    raters,
    reviewed_intervals,
    span_edits,
)
from fetalview.annotations.edits.editor import Editor
from fetalview.annotations.marks.document import SPANS, Assign, Splice, get_resolved_track
from fetalview.annotations.marks.layer import CONSENSUS
from fetalview.annotations.marks.table import MarkTable, Tag
from fetalview.annotations.references import RaterMarks
from fetalview.annotations.storage.locations import read_stored_marks
from fetalview.annotations.storage.mark_file import write_mark_file
from fetalview.core import Beats, Heart, Span
from fetalview.core.intervals import flag_contained_times
from tests.annotations.factories import make_flat_recording, mark_beats, snapshot_content

FETAL, RATER_NAMES = Heart.FETAL, ["Ann", "Bo"]
ANN_VERSION, BO_VERSION, CURRENT_VERSION = 0, 1, None


def get_unresolved(annotated):
    return consensus.find_unresolved(annotated, consensus.compare_members(annotated).disagreements)


def resolve_disagreements(annotated, selected, version):
    consensus.resolve_disagreements(
        annotated, selected, version, consensus.compare_members(annotated).disagreements, "Cy"
    )


def get_beats(annotated, rater=CONSENSUS):
    return [(round(m.time_s, 6), m.tag.label) for m in annotated.get_layer(rater).get_table(FETAL)]


def get_consensus_spans(annotated):
    return [
        (s.label, round(s.onset_s, 6), round(s.stop_s, 6))
        for s in annotated.get_layer(CONSENSUS).spans
    ]


def make_with_beats(ann_times_s, bo_times_s, bo_premature_indices=()):
    annotated = AnnotatedRecording(make_flat_recording())
    mark_beats(annotated, "Ann", ann_times_s)
    mark_beats(annotated, "Bo", bo_times_s, bo_premature_indices)
    return annotated


def make_with_spans(ann_spans, bo_spans):
    annotated = AnnotatedRecording(make_flat_recording())
    for name, rater_spans in zip(RATER_NAMES, (ann_spans, bo_spans), strict=True):
        for span in rater_spans:
            span_edits.add_span(Editor(annotated, name), span)
        reviewed_intervals.set_reviewed(Editor(annotated, name), SPANS, (0, 60))
    consensus.start_consensus(annotated, RATER_NAMES)
    return annotated


@pytest.mark.parametrize("order", [RATER_NAMES, RATER_NAMES[::-1]])
def test_type_and_time_disagreements_are_independent_of_rater_order(order):
    times = np.arange(1, 120) / 2
    annotated = make_with_beats(
        times, times + 0.03 * (times == 3), bo_premature_indices=range(0, 115, 5)
    )
    consensus.start_consensus(annotated, order)
    type_disagreements = [
        disagreement for disagreement in get_unresolved(annotated) if disagreement.kind == "type"
    ]
    (time_disagreement,) = (
        disagreement for disagreement in get_unresolved(annotated) if disagreement.kind == "time"
    )
    assert (len(type_disagreements), consensus.get_consensus_status(annotated).display_name) == (
        23,
        "24 open",
    )
    assert get_beats(annotated)[5] == (3.015, "doubtful")
    assert all(
        disagreement.pattern == type_disagreements[0].pattern != time_disagreement.pattern
        for disagreement in type_disagreements
    )

    initial_content = snapshot_content(annotated)
    resolve_disagreements(annotated, type_disagreements, order.index("Bo"))
    annotated.history.undo()
    assert snapshot_content(annotated) == initial_content
    annotated.history.redo()
    assert not flag_contained_times(
        annotated.get_layer(CONSENSUS).get_reviewed_intervals(FETAL), 3.0
    )
    resolve_disagreements(annotated, [time_disagreement], order.index("Ann"))
    assert get_beats(annotated) == list(
        zip(times, (kind for _, kind in get_beats(annotated, "Bo")), strict=True)
    )
    assert consensus.get_consensus_status(annotated).is_complete
    reference = RaterMarks.from_annotated(annotated).reviewed_references[FETAL]
    assert (reference.valid, CONSENSUS in reference.description) == (((0, 60),), True)


def test_tolerance_change_updates_disagreements_and_retains_resolutions():
    annotated = make_with_beats([1, 2, 3, 4], [1.004, 2.02, 3.09, 4.2])
    consensus.start_consensus(annotated, RATER_NAMES)
    assert [disagreement.kind for disagreement in get_unresolved(annotated)] == [
        "time",
        "time",
        "presence",
        "presence",
    ]
    resolve_disagreements(annotated, get_unresolved(annotated)[:1], BO_VERSION)
    consensus.start_consensus(annotated, RATER_NAMES, Tolerances(beat_s=0.1))
    assert [disagreement.kind for disagreement in get_unresolved(annotated)] == [
        "presence",
        "presence",
    ]
    consensus.start_consensus(annotated, RATER_NAMES, Tolerances(beat_s=0.0))
    assert [round(disagreement.midpoint_s) for disagreement in get_unresolved(annotated)] == [
        1,
        3,
        4,
        4,
    ]
    assert [time_s for time_s, _ in get_beats(annotated)] == [1.002, 2.02, 3.045]


def test_later_rater_edit_updates_consensus_and_retains_resolutions():
    annotated = make_with_beats([1, 2, 3, 4, 5, 6], [1, 2, 5, 6, 7])
    consensus.start_consensus(annotated, RATER_NAMES)
    resolve_disagreements(annotated, get_unresolved(annotated), ANN_VERSION)
    consensus_editor = Editor(annotated, CONSENSUS, "Cy")
    beat_edits.delete_beats(
        consensus_editor, FETAL, consensus_editor.layer.get_table(FETAL).find_nearest(1).id
    )
    beat_edits.move_beats(
        consensus_editor, FETAL, consensus_editor.layer.get_table(FETAL).find_nearest(2).id, 2.3
    )
    raters.rename_rater(annotated, "Bo", "Bea")
    assert consensus.get_consensus_status(annotated).is_complete

    for editor in (Editor(annotated, "Ann"), Editor(annotated, "Bea")):
        beat_edits.add_beat(editor, FETAL, 9)
        beat_edits.delete_beats(editor, FETAL, editor.layer.get_table(FETAL).find_nearest(5).id)
    assert consensus.get_consensus_status(annotated).display_name == "out of date"
    beat_edits.add_beat(Editor(annotated, "Bea"), FETAL, 4.04)
    consensus.start_consensus(annotated, ["Ann", "Bea"])
    assert [time_s for time_s, _ in get_beats(annotated)] == [2.3, 3, 4.02, 6, 9]
    assert [
        (disagreement.kind, round(disagreement.midpoint_s))
        for disagreement in get_unresolved(annotated)
    ] == [("time", 4)]


def test_consensus_is_incomplete_while_rater_has_unreviewed_intervals():
    annotated = make_with_beats([1, 2, 40], [1, 2, 50])
    reviewed_intervals.set_reviewed(Editor(annotated, "Bo"), FETAL, (30, 60), False)
    consensus.start_consensus(annotated, RATER_NAMES)
    reviewed_intervals.set_reviewed(Editor(annotated, CONSENSUS), FETAL, (0, 60))
    assert consensus.get_consensus_status(annotated).display_name == "not all reviewed"


def test_mark_type_used_by_only_one_rater_is_disagreement():
    annotated = make_with_beats([1], [1])
    span_edits.add_span(Editor(annotated, "Bo"), Span(10, 5, "no fetal signal", note="lead off"))
    consensus.start_consensus(annotated, RATER_NAMES)
    resolve_disagreements(annotated, get_unresolved(annotated), BO_VERSION)
    assert annotated.get_layer(CONSENSUS).spans == (
        Span(10, 5, "no fetal signal", note="lead off"),
    )


def test_span_disagreements_cover_edge_label_and_presence():
    annotated = make_with_spans(
        [Span(0, 20, "x", note="flat"), Span(30, 10, "y"), Span(45, 0, "e"), Span(50, 0, "e")],
        [Span(0.2, 24.8, "x"), Span(30, 10, "x"), Span(50.2, 0, "e")],
    )
    unresolved = get_unresolved(annotated)
    assert [(disagreement.kind, disagreement.midpoint_s) for disagreement in unresolved] == [
        ("edge", 22.5),
        ("label", 35),
        ("presence", 45),
    ]
    for disagreement, version in zip(
        unresolved, [BO_VERSION, ANN_VERSION, CURRENT_VERSION], strict=True
    ):
        resolve_disagreements(annotated, [disagreement], version)
    assert get_consensus_spans(annotated) == [("x", 0.1, 25), ("y", 30, 40), ("e", 50.1, 50.1)]
    assert annotated.get_layer(CONSENSUS).spans[0].note == "flat"
    assert consensus.get_consensus_status(annotated).is_complete

    consensus_editor = Editor(annotated, CONSENSUS, "Cy")
    span_edits.delete_spans(consensus_editor, consensus_editor.layer.get_table(SPANS).ids[-1:])
    for name in RATER_NAMES:
        span_edits.add_span(Editor(annotated, name), Span(49, 3, "z"))
    consensus.start_consensus(annotated, RATER_NAMES)
    assert get_consensus_spans(annotated) == [("x", 0.1, 25), ("y", 30, 40), ("z", 49, 52)]
    assert consensus.get_consensus_status(annotated).is_complete


def test_adjacent_page_scores_are_separate_disagreements():
    pages = [[Span(10 * n, 10, x) for n, x in enumerate(scores)] for scores in ("xxy", "yzy")]
    annotated = make_with_spans(*pages)
    first, second = get_unresolved(annotated)
    resolve_disagreements(annotated, [first], ANN_VERSION)
    resolve_disagreements(annotated, [second], BO_VERSION)
    assert get_consensus_spans(annotated) == [("x", 0, 10), ("z", 10, 20), ("y", 20, 30)]


def test_unkeyed_decisions_are_migrated_at_load_and_beat_types_stay_open(tmp_path):
    annotated = make_with_beats([1, 2, 3], [1, 2], bo_premature_indices=[0])
    marks = MarkTable.from_times([1, 2.01, 3], Tag("normal", author="Ann"))
    resolution = MarkTable.from_times(2.95, Tag(author=CONSENSUS), 0.1)
    raters.add_rater(annotated, CONSENSUS, {FETAL: marks})
    annotated.apply_edit(
        "",
        [
            Assign("consensus_of", RATER_NAMES),
            Splice(CONSENSUS, get_resolved_track(FETAL), add=resolution),
        ],
    )
    write_mark_file(path := tmp_path / "marks.json", annotated.document, annotated.recording)
    annotated.store.document = read_stored_marks(path, None).content.document
    assert [disagreement.kind for disagreement in get_unresolved(annotated)] == ["type"]
    consensus.start_consensus(annotated, RATER_NAMES)
    assert [disagreement.kind for disagreement in get_unresolved(annotated)] == ["type"]
    resolve_disagreements(annotated, get_unresolved(annotated), BO_VERSION)
    beat_edits.add_beat(Editor(annotated, "Ann"), FETAL, 9)
    consensus.start_consensus(annotated, RATER_NAMES)
    assert get_beats(annotated) == [(1, "premature"), (2.01, "normal"), (3, "normal")]


def test_consensus_beat_retains_chain_provenance():
    annotated = make_with_beats([1, 2], [])
    reviewed_intervals.set_reviewed(Editor(annotated, "Bo"), FETAL, (0, 60), False)
    beat_edits.seed_beats(Editor(annotated, "Bo"), Beats([1, 2.004]), FETAL, "auto")
    consensus.start_consensus(annotated, RATER_NAMES)
    provenance = [mark.tag.provenance for mark in annotated.get_layer(CONSENSUS).get_table(FETAL)]
    assert provenance == ["accepted from auto", "adjusted from auto"]


_BEAT = st.tuples(st.sampled_from([0, 0, 0.03, -0.06, None]), st.booleans())
_SPAN = st.builds(Span, st.integers(0, 20), st.integers(0, 9), st.sampled_from("xy"))


@settings(max_examples=15)
@given(
    st.lists(st.tuples(_BEAT, _BEAT, _BEAT), max_size=8),
    st.lists(st.lists(_SPAN, max_size=4, unique_by=lambda s: s.onset_s), min_size=3, max_size=3),
    st.integers(0, 2),
)
def test_always_selecting_one_rater_reproduces_that_raters_marks(
    beat_specs, span_lists, selected_rater
):
    annotated, names = AnnotatedRecording(make_flat_recording()), ["Ann", "Bo", "Cy"]
    for rater, name in enumerate(names):
        rater_beats = [
            (n + 1, *beat[rater]) for n, beat in enumerate(beat_specs) if beat[rater][0] is not None
        ]
        premature_indices = [
            index for index, (_, _, is_premature) in enumerate(rater_beats) if is_premature
        ]
        mark_beats(
            annotated,
            name,
            [second + offset_s for second, offset_s, _ in rater_beats],
            premature_indices,
        )
        for span in span_lists[rater]:
            span_edits.add_span(Editor(annotated, name), span)
    consensus.start_consensus(annotated, names)
    while unresolved := get_unresolved(annotated):
        resolve_disagreements(
            annotated,
            [
                disagreement
                for disagreement in unresolved
                if disagreement.pattern == unresolved[0].pattern
            ],
            selected_rater,
        )
    assert get_beats(annotated) == get_beats(annotated, names[selected_rater])
    assert get_labelled_times(annotated, CONSENSUS) == get_labelled_times(
        annotated, names[selected_rater]
    )
    assert consensus.get_consensus_status(annotated).is_complete


def get_labelled_times(annotated, rater):
    return {
        (span.label, time_s)
        for span in annotated.get_layer(rater).spans
        for time_s in np.arange(span.onset_s + 0.5, span.stop_s).tolist() or [span.onset_s]
    }
