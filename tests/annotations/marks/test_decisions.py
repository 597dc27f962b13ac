from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits import span_edits
from fetalview.annotations.edits.editor import Editor
from fetalview.core import Channel, Recording, Span
from fetalview.core.decisions import IS_BRAIN, IS_HEART
from fetalview.session.session import Session


def test_current_rater_decision_has_priority_and_blinding_excludes_others():
    annotated = AnnotatedRecording(Recording((Channel.from_samples("a", 1, range(100)),)))
    ann_decision, later_decision, bob_decision = (
        Span(0, 20, IS_HEART),
        Span(50, 20, IS_HEART),
        Span(5, 20, IS_BRAIN),
    )
    for rater, span in (
        ("Ann", ann_decision),
        ("Ann", later_decision),
        ("Bob", bob_decision),
        ("Bob", Span(80, 5, "Note")),
    ):
        span_edits.add_span(Editor(annotated, rater), span)
    session = Session(annotated)
    session.blinding.set_rater("Ann")
    assert session.get_inputs().decisions == (ann_decision, later_decision)
    session.blinding.set_rater("Bob")
    assert session.get_inputs().decisions == (bob_decision, later_decision)
    session.blinding.set_blind(True, False)
    assert session.get_inputs().decisions == (bob_decision,)
