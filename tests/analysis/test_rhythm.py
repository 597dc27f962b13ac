import numpy as np
import pytest

from fetalview.analysis.event_listing import set_event_status
from fetalview.analysis.events import Status
from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits import beat_edits, span_edits
from fetalview.annotations.edits.editor import Editor
from fetalview.core import Span
from fetalview.core.marks import AFTER_BLOCKED, ATRIAL, VENTRICULAR
from tests.analysis.cases import FETAL, analyse, make_recording, make_result, review_beats

SINUS = [0.43] * 30
# Ten cycles of bigeminy, a single premature beat, a couplet and a pause.
RR_S = [*SINUS, *[0.29, 0.54] * 10, *SINUS, 0.31, 0.54, *SINUS, 0.27, 0.27, 0.54, *SINUS, 0.8]
TIMES_S = np.cumsum([0.5, *RR_S, *SINUS])


@pytest.fixture
def case():
    annotated = AnnotatedRecording(make_recording(80))
    return annotated, Editor(annotated, "Ann"), make_result(annotated.recording, TIMES_S)


def get_heart(annotated, result, keys):
    heart = analyse(annotated, result).heart.to_json()
    return [heart[key] for key in keys.split()]


def test_summary_counts_the_scripted_beats(case):
    annotated, _, result = case
    keys = "beat_count ectopic_burden_pct singles couplets runs coupling_ms longest_rr_ms"
    assert get_heart(annotated, result, f"{keys} bigeminy_s") == pytest.approx(
        [177, 1300 / 177, 11, 1, 0, 290, 800, 8.3]
    )
    ((episode,),) = get_heart(annotated, result, "rhythms")
    assert (episode["label"], episode["onset_s"]) == ("bigeminy", pytest.approx(13.4))


def test_rejected_events_are_not_counted_and_accepted_ones_are(case):
    annotated, editor, result = case
    events = analyse(annotated, result).events.select_events(sources=["Rhythm analysis"])
    assert [event.label for event in events] == ["Bigeminy", "Premature beat", "Couplet", "Pause"]
    set_event_status(editor, events.take(np.array([0, 2, 3])), Status.REJECTED)
    set_event_status(editor, events.take(np.array([1])), Status.ACCEPTED)
    keys = "rhythms premature_beats singles couplets pauses"
    assert get_heart(annotated, result, keys) == [[], 11, 11, 0, 0]


@pytest.mark.parametrize(
    ("span", "expected"),
    [
        (Span(13, 9, "Trigeminy"), ["trigeminy"]),
        # Earlier releases stored such a span with accepted beat types.
        (Span(13, 9, "irregular rhythm", note="Fetal beats"), ["bigeminy"]),
    ],
)
def test_marked_episode_replaces_the_detected_one(case, span, expected):
    annotated, editor, result = case
    span_edits.add_span(editor, span)
    assert [e["label"] for e in get_heart(annotated, result, "rhythms")[0]] == expected


def test_subtypes_count_under_their_base_types(case):
    annotated, editor, result = case
    review_beats(editor, result, (0, 80))
    ids = editor.layer.get_table(FETAL).ids
    for indices, subtype in (([31, 33], ATRIAL), ([81], VENTRICULAR), ([146], AFTER_BLOCKED)):
        beat_edits.set_beat_type(editor, FETAL, ids[indices], subtype)
    keys = "atrial_beats ventricular_beats blocked_beats premature_beats pauses"
    assert get_heart(annotated, result, keys) == [2, 1, 1, 13, 1]


def test_abdominal_recording_has_rhythm_labels(case):
    names = {label.name for label in case[0].labels.labels}
    assert "Bigeminy" in names
    assert "Tracé alternant" not in names
