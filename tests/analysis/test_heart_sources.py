import numpy as np
import pytest

from fetalview.analysis.ctg_marks import select_open_events
from fetalview.analysis.heart_sources import list_heart_sources
from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits import beat_edits, span_edits
from fetalview.annotations.edits.editor import Editor
from fetalview.annotations.edits.reviewed_intervals import set_reviewed
from fetalview.annotations.marks.document import SPANS
from fetalview.annotations.references import collect_file_beats
from fetalview.core import Beats, Channel, Heart, Recording, Role, Span

FETAL = Heart.FETAL


@pytest.mark.parametrize("label", ["MHR", "Maternal HR", "mHR", "HR_mat"])
def test_maternal_rate_channel_is_not_fetal_source(label):
    def make_rate_channel(label, bpm):
        return Channel.from_samples(label, 4, np.full(400, bpm), role=Role.HEART_RATE)

    recording = Recording((make_rate_channel(label, 80), make_rate_channel("FHR", 140)))
    (source,) = list_heart_sources(recording, None, [])
    reading = source.analyse_heart(recording)
    assert (reading.rate.valid_values.mean(), reading.maternal_rate.valid_values.mean()) == (
        140,
        80,
    )


def test_maternal_marks_are_not_fetal_source(data):
    from fetalview.formats.reading import read_recording

    recording = read_recording(next((data / "nifecgdb").glob("*868.edf")))
    assert recording.beats
    assert list_heart_sources(recording, None, [], collect_file_beats(recording, None)) == []


@pytest.fixture
def annotated(tmp_path):
    channel = Channel.from_samples("A", 10, np.zeros(1000))
    annotated_recording = AnnotatedRecording(
        Recording((channel,), "rec", tmp_path / "rec.edf", "zeros")
    )
    yield annotated_recording
    annotated_recording.store.close()


def get_default_source(annotated, file_beats_s):
    layers = map(annotated.get_layer, annotated.raters)
    return list_heart_sources(annotated.recording, None, layers, [Beats(file_beats_s, FETAL)])[0]


@pytest.mark.parametrize("shift_s", [-0.02, 0.02])
def test_reviewed_beats_have_priority_and_boundary_beat_counts_once(annotated, shift_s):
    times_s = np.arange(0.4, 100, 0.4)
    ann_editor, bob_editor = Editor(annotated, "Ann"), Editor(annotated, "Bob")
    beat_edits.seed_beats(ann_editor, Beats(times_s), FETAL)
    beat_edits.seed_beats(bob_editor, Beats(times_s + shift_s), FETAL)
    set_reviewed(bob_editor, FETAL, (0, 40 + shift_s / 2))
    source = get_default_source(annotated, ())
    assert source.display_name == "Beats reviewed by Bob (40 %), elsewhere annotated by Ann"
    assert source.fetal.times_s == pytest.approx(times_s, abs=0.021)
    assert source.fetal.times_s[[50, 200]] == pytest.approx(times_s[[50, 200]] + (shift_s, 0))


def test_rater_beat_types_override_suggestions_in_reviewed_intervals(annotated):
    times_s = np.arange(0.4, 100, 0.4)
    times_s[[20, 60, 200]] -= 0.14
    ann_editor = Editor(annotated, "Ann")
    beat_edits.seed_beats(ann_editor, Beats(np.delete(times_s, 80)), FETAL)
    set_reviewed(ann_editor, FETAL, (0, 50))

    def get_abnormal_types():
        reading = get_default_source(annotated, times_s).analyse_heart(annotated.recording)
        return {
            n: beat_type
            for n, beat_type in enumerate(reading.rhythm.types)
            if beat_type != "normal"
        }

    assert get_abnormal_types() == {
        20: "premature",
        60: "premature",
        80: "after a pause",
        199: "premature",
    }
    beat_edits.set_beat_type(
        ann_editor, FETAL, ann_editor.layer.get_table(FETAL).ids[20], "premature"
    )
    assert get_abnormal_types() == {
        20: "premature",
        60: "premature",
        80: "after a pause",
        199: "premature",
    }
    beat_edits.set_beat_type(
        ann_editor, FETAL, ann_editor.layer.get_table(FETAL).ids[[60, 80]], "normal"
    )
    assert get_abnormal_types() == {20: "premature", 199: "premature"}


def test_recorded_rate_remains_source_when_review_has_no_beats(annotated):
    annotated.set_role("A", Role.HEART_RATE)
    set_reviewed(Editor(annotated, "Ann"), FETAL, (0, 100))
    assert get_default_source(annotated, ()).display_name == "Recorded A"


def test_maternal_irregular_rhythm_is_excluded_from_fetal_rhythm(annotated):
    ann_editor = Editor(annotated, "Ann")
    beat_edits.seed_beats(ann_editor, Beats(np.arange(0.4, 100, 0.4)), FETAL)
    for heart, interval in ((FETAL, (10, 20)), (Heart.MATERNAL, (50, 60))):
        note = f"{heart.caption} beats"
        span_edits.add_span(ann_editor, Span(interval[0], 10, "irregular rhythm", note=note))
    assert get_default_source(annotated, ()).analyse_heart(
        annotated.recording
    ).rhythm.irregular_intervals == ((10, 20),)


def test_marked_event_replaces_only_the_suggestion_that_it_overlaps(annotated):
    suggestions = [Span(onset_s, 20, "Deceleration") for onset_s in (5, 35, 70)]
    ann_editor = Editor(annotated, "Ann")
    set_reviewed(ann_editor, SPANS, (0, 60))
    assert select_open_events(ann_editor.layer, suggestions) == suggestions
    span_edits.add_span(ann_editor, Span(6, 4, "Late deceleration"))
    assert select_open_events(ann_editor.layer, suggestions) == suggestions[1:]


def test_accepting_beat_types_does_not_count_as_event_correction(annotated):
    times_s, bo_editor = np.arange(0.4, 100, 0.4), Editor(annotated, "Bo")
    beat_edits.seed_beats(bo_editor, Beats(times_s), FETAL)
    span_edits.add_span(bo_editor, Span(10, 10, "irregular rhythm", note="Fetal beats"))
    assert get_default_source(annotated, ()).provenance == "Beats annotated by Bo"
    span_edits.add_span(Editor(annotated, "Ann"), Span(40, 30, "Late deceleration"))
    reading = (source := get_default_source(annotated, ())).analyse_heart(annotated.recording)
    assert source.provenance == "Beats annotated by Bo; events corrected by Ann"
    assert (reading.rhythm.irregular_intervals, len(reading.events)) == (((10, 20),), 1)
