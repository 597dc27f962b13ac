import random
import shutil

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits import beat_edits, consensus, exchange, raters, span_edits
from fetalview.annotations.edits.editor import Editor
from fetalview.annotations.marks.case import Case
from fetalview.annotations.marks.document import SPANS, TRACKS
from fetalview.core import Heart, Span
from fetalview.session.blinding import Blinding
from tests.annotations.factories import (
    apply_random_edit,
    make_flat_recording,
    mark_beats,
    snapshot_content,
)

FETAL = Heart.FETAL


def copy_annotated(annotated, directory):
    annotated.store.save()
    return AnnotatedRecording(
        make_flat_recording(shutil.copytree(annotated.recording.path.parent, directory) / "rec.edf")
    )


def merge_marks(annotated, other):
    other.store.save()
    incoming = exchange.read_pending_import(
        other.store.status.path, annotated.recording, allow_empty=True
    )
    return exchange.apply_import(annotated, incoming)


def get_beat_times(annotated):
    return {
        name: annotated.get_layer(name).get_beats(FETAL).times_s.tolist()
        for name in annotated.raters
    }


@pytest.fixture
def copies(tmp_path):
    """Yield copies of a recording in two directories, each with marks by Ann and Bo."""
    (tmp_path / "here").mkdir()
    local = AnnotatedRecording(make_flat_recording(tmp_path / "here" / "rec.edf"))
    mark_beats(local, "Ann", [1, 2])
    mark_beats(local, "Bo", [1, 3])
    span_edits.add_span(Editor(local, "Bo"), Span(5, 1, "x"))
    remote = copy_annotated(local, tmp_path / "there")
    yield local, remote
    for annotated in (local, remote):
        annotated.store.close()


def test_merge_propagates_newer_edits_including_deletions(copies):
    local, remote = copies
    beat_edits.add_beat(Editor(local, "Ann"), FETAL, 4)
    editor = Editor(remote, "Bo")
    beat_edits.delete_beats(editor, FETAL, editor.layer.get_table(FETAL).ids[:1])
    span_edits.delete_spans(editor, editor.layer.get_table(SPANS).ids)
    mark_beats(remote, "Cy", [7])
    local.store.save()
    assert merge_marks(local, remote).display_name == "added Cy; updated Bo"
    assert merge_marks(remote, local).display_name == "updated Ann"
    assert (
        get_beat_times(local) == get_beat_times(remote) == {"Ann": [1, 2, 4], "Bo": [3], "Cy": [7]}
    )
    assert (local.get_layer("Bo").spans, merge_marks(local, remote).display_name) == (
        (),
        "nothing new",
    )


def test_conflicting_layer_is_duplicated_and_tracks_its_source(copies):
    local, remote = copies
    beat_edits.add_beat(Editor(local, "Ann"), FETAL, 4)
    beat_edits.add_beat(Editor(remote, "Ann"), FETAL, 5)
    assert "added as Ann (2)" in merge_marks(local, remote).warnings[0]
    beat_edits.add_beat(Editor(remote, "Ann"), FETAL, 6)
    merge_marks(local, remote)
    assert get_beat_times(local) == {"Ann": [1, 2, 4], "Bo": [1, 3], "Ann (2)": [1, 2, 5, 6]}


def test_anonymous_raters_remain_distinct_after_merge(copies):
    for annotated, time_s in zip(copies, (8, 9), strict=True):
        (blinding := Blinding(annotated)).set_anonymous_user(f"person {time_s}")
        beat_edits.add_beat(blinding.editor, FETAL, time_s)
    local, remote = copies
    merge_marks(remote, local)
    merge_marks(local, remote)
    assert (get_beat_times(local)["Rater 1"], get_beat_times(local)["Rater 1 (2)"]) == ([8], [9])
    (blinding := Blinding(local)).set_anonymous_user("person 9")
    assert blinding.rater == "Rater 1 (2)"


def test_merge_includes_consensus_resolutions_locks_and_case_details(copies):
    local, remote = copies
    local.set_case(Case(sex="female", apgar="7/9"))
    remote.set_case(Case(gestation="39+2", apgar="8/9"))
    mark_beats(remote, "Cy", [1, 2.5])
    raters.set_rater_locked(remote, "Cy", True)
    consensus.start_consensus(remote, ["Ann", "Cy"])
    disagreements = consensus.compare_members(remote).disagreements
    for disagreement in disagreements:
        consensus.resolve_disagreements(remote, [disagreement], 0, disagreements, "Cy")
    (warning,) = merge_marks(local, remote).warnings
    assert (consensus.get_consensus_status(local).is_complete, local.get_layer("Cy").is_locked) == (
        True,
        True,
    )
    assert (local.case, "a different apgar" in warning) == (
        Case(sex="female", gestation="39+2", apgar="7/9"),
        True,
    )


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=15)
@given(st.integers(0, 10**6))
def test_merge_preserves_changed_layers_and_is_undoable(tmp_path_factory, seed):
    def get_nonempty_layers(annotated):
        all_layers = (
            [list(annotated.get_layer(n).get_table(t)) for t in TRACKS] for n in annotated.raters
        )
        return [layer for layer in all_layers if any(layer)]

    rng, directory = random.Random(seed), tmp_path_factory.mktemp("here")
    local = AnnotatedRecording(make_flat_recording(directory / "rec.edf"))
    mark_beats(local, "Ann", [1])
    mark_beats(local, "Bo", [2])
    remote, common_layers = (
        copy_annotated(local, directory.with_name(f"{directory.name}-copy")),
        get_nonempty_layers(local),
    )
    for annotated in (local, remote):
        for _ in range(rng.randrange(6)):
            apply_random_edit(annotated, rng)
        annotated.store.save()
    changed_layers = [
        layer
        for layer in (*get_nonempty_layers(local), *get_nonempty_layers(remote))
        if layer not in common_layers
    ]
    initial_content, undo_count = snapshot_content(local), len(local.history.undo_stack)
    merge_marks(local, remote)
    assert all(layer in get_nonempty_layers(local) for layer in changed_layers)
    if len(local.history.undo_stack) > undo_count:
        local.history.undo()
    assert snapshot_content(local) == initial_content
    local.store.close()
