"""Rater edits of beats. Each function creates one undo entry."""

import time

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fetalview.annotations.edits.editor import Editor
from fetalview.annotations.marks.document import DELETED, TYPED, Splice, get_resolved_track
from fetalview.annotations.marks.table import NO_CONFIDENCE, MarkTable, Origin, Tag
from fetalview.core import Beats, FetalviewError, Floats, Heart
from fetalview.core.intervals import flag_contained_times
from fetalview.core.marks import BEAT_LETTERS, BEAT_TYPES, NORMAL, get_base_beat_type
from fetalview.dsp.peaks import compute_nearest_distance

DUPLICATE_TOLERANCE_S = 0.02
"""Two marks of one heart within this interval count as an accidental duplicate."""
_REFRACTORY_S = 0.1


def seed_beats(editor: Editor, beats: Beats, heart: Heart, chain: str | None = None) -> int:
    """Add `beats` from `chain`, or from a file if it is None; return the number added.

    Existing marks are preserved: no beat is added within `_REFRACTORY_S` of one, in a reviewed
    interval, or where the rater deleted a beat or resolved a review flag.
    """
    layer = editor.get_editable_layer()
    existing_s, times = layer.get_table(heart).times_s, beats.times_s
    near_existing_mask = _flag_nearby(times, existing_s, _REFRACTORY_S)
    decided_mask = flag_contained_times(
        (
            *layer.get_reviewed_intervals(heart),
            *layer.get_table(get_resolved_track(heart)).intervals,
        ),
        times,
    )
    in_range_mask = (times >= 0) & (times <= editor.recording.duration_s)
    beats = beats.take(in_range_mask & ~near_existing_mask & ~decided_mask)
    origin = Origin.IMPORTED if chain is None else Origin.ACCEPTED
    tag = Tag(NORMAL, author=layer.rater, origin=origin, source=chain or beats.source)
    confidence = None if beats.confidence is None else np.round(beats.confidence, 3)
    tags: Tag | list[Tag] = tag
    if chain is None and beats.types is not None:
        # A type more detailed than `BEAT_TYPES` is stored in the note, for export.
        tags = [
            tag._replace(
                label=get_base_beat_type(type_label) or NORMAL,
                note="" if type_label in BEAT_TYPES else type_label,
            )
            for type_label in beats.types
        ]
    table = MarkTable.from_times(beats.times_s, tags, confidence=confidence)
    editor.commit("Add beats", [Splice(layer.rater, heart, add=table)])
    return len(table)


def add_beat(editor: Editor, heart: Heart, time_s: float) -> int:
    """Add a beat at `time_s` and return its id, or the id of an existing beat there."""
    layer = editor.get_editable_layer()
    _check_time(editor, time_s)
    nearest_beat = layer.get_table(heart).find_nearest(time_s)
    if nearest_beat and abs(nearest_beat.time_s - time_s) < DUPLICATE_TOLERANCE_S:
        return nearest_beat.id
    table = MarkTable.from_times(time_s, Tag(NORMAL, author=layer.rater))
    editor.commit("Add beat", [Splice(layer.rater, heart, add=table)])
    return table[0].id


def move_beats(
    editor: Editor, heart: Heart, ids: ArrayLike, times_s: ArrayLike, gesture: object = None
) -> None:
    """Move the beats `ids` as one edit. `times_s` is ordered by the beats' old times."""
    layer, times = editor.get_editable_layer(), np.atleast_1d(np.asarray(times_s, dtype=float))
    old_marks = layer.get_table(heart).select_ids(ids)
    other_times_s = layer.get_table(heart).drop_ids(ids).times_s
    if len(old_marks) != len(times) or np.array_equal(old_marks.times_s, times):
        return
    _check_time(editor, times.min())
    _check_time(editor, times.max())
    if (
        _flag_nearby(times, other_times_s).any()
        or (np.diff(np.sort(times)) < DUPLICATE_TOLERANCE_S).any()
    ):
        raise FetalviewError("There is already a beat at that time; delete one of the two instead")
    moved_mask = old_marks.times_s != times
    new_marks = _tag_as_manual(old_marks.take(moved_mask), layer.rater).with_changes(
        time_s=times[moved_mask]
    )
    title = "Move beat" if len(new_marks) == 1 else f"Move {len(new_marks)} beats"
    editor.commit(title, [Splice(layer.rater, heart, new_marks.ids, new_marks)], gesture)


def delete_beats(editor: Editor, heart: Heart, ids: ArrayLike) -> None:
    layer = editor.get_editable_layer()
    old_marks = layer.get_table(heart).select_ids(ids)
    title = "Delete beat" if len(old_marks) == 1 else f"Delete {len(old_marks)} beats"
    # Otherwise the method that proposed the beat would flag it again as a disagreement.
    rejected_marks = (
        old_marks if len(old_marks) < len(layer.get_table(heart)) else old_marks.take(slice(0))
    )
    splices = [
        Splice(layer.rater, heart, old_marks.ids),
        _build_resolution_splice(layer.rater, heart, rejected_marks.times_s, DELETED),
    ]
    if not len(rejected_marks) and len(old_marks):
        track = get_resolved_track(heart)
        splices.append(Splice(layer.rater, track, layer.get_table(track).ids))
    editor.commit(title, splices)


def set_beat_type(editor: Editor, heart: Heart, ids: ArrayLike, beat_type: str) -> None:
    """Set the type of beats `ids`. A `beat_type` of normal suppresses further suggestions."""
    layer = editor.get_editable_layer()
    selected_marks = layer.get_table(heart).select_ids(ids)
    old_marks = selected_marks.take(selected_marks.selectable_types != beat_type)
    old_marks = old_marks.with_changes(
        lambda tag: tag._replace(origin=Origin.RETYPED) if tag.origin is Origin.ACCEPTED else tag
    )
    resolution_splice = _build_resolution_splice(
        layer.rater, heart, selected_marks.times_s if beat_type == NORMAL else (), TYPED
    )
    editor.commit(
        "Change beat type",
        [_build_type_splice(layer.rater, heart, old_marks, beat_type), resolution_splice],
    )


def accept_rhythm(editor: Editor, heart: Heart, suggested_beats: Beats) -> None:
    """Apply the types of `suggested_beats`."""
    layer, table = editor.get_editable_layer(), editor.layer.get_table(heart)
    splices = []
    for beat_type in BEAT_TYPES:
        type_mask = np.isin(
            table.times_s, suggested_beats.times_s[suggested_beats.types == beat_type]
        )
        splices.append(_build_type_splice(layer.rater, heart, table.take(type_mask), beat_type))
    editor.commit("Accept beat types", splices)


def set_heart(editor: Editor, heart: Heart, ids: ArrayLike, target_heart: Heart) -> None:
    """Move beats `ids` to `target_heart`. A duplicate of an existing beat is only removed."""
    layer = editor.get_editable_layer()
    if target_heart == heart:
        return
    old_marks = layer.get_table(heart).select_ids(ids)
    duplicate_mask = _flag_nearby(old_marks.times_s, layer.get_table(target_heart).times_s)
    new_marks = _tag_as_manual(old_marks.take(~duplicate_mask), layer.rater)
    splices = [
        Splice(layer.rater, heart, old_marks.ids),
        Splice(layer.rater, target_heart, add=new_marks),
    ]
    editor.commit(
        "Change heart",
        [*splices, _build_resolution_splice(layer.rater, heart, old_marks.times_s, DELETED)],
    )


def accept_review_flag(editor: Editor, heart: Heart, times_s: ArrayLike) -> None:
    """Resolve the review flags at `times_s` without changing the marks."""
    layer = editor.get_editable_layer()
    editor.commit("Accept review flag", [_build_resolution_splice(layer.rater, heart, times_s)])


def _flag_nearby(
    times_s: Floats, existing_s: Floats, tolerance_s: float = DUPLICATE_TOLERANCE_S
) -> NDArray[np.bool_]:
    return compute_nearest_distance(times_s, existing_s) < tolerance_s


def _build_type_splice(rater: str, heart: Heart, old_marks: MarkTable, beat_type: str) -> Splice:
    def set_type(tag: Tag) -> Tag:
        # Remove an imported subtype prefix from the note, since it would override `beat_type`.
        subtype, _, remaining_note = tag.note.partition("; ")
        return tag._replace(
            label=beat_type, note=remaining_note if subtype in BEAT_LETTERS else tag.note
        )

    new_marks = old_marks.with_changes(set_type, made=int(time.time()))
    return Splice(rater, heart, old_marks.ids, new_marks)


def _build_resolution_splice(
    rater: str, heart: Heart, times_s: ArrayLike, label: str = ""
) -> Splice:
    starts = np.asarray(times_s) - DUPLICATE_TOLERANCE_S
    table = MarkTable.from_times(starts, Tag(label, author=rater), 2 * DUPLICATE_TOLERANCE_S)
    return Splice(rater, get_resolved_track(heart), add=table)


def _tag_as_manual(table: MarkTable, rater: str) -> MarkTable:
    def update_tag(tag: Tag) -> Tag:
        is_from_method = tag.origin.has_method_time or tag.origin is Origin.ADJUSTED
        if is_from_method:
            return tag._replace(author=rater, origin=Origin.ADJUSTED)
        return tag._replace(author=rater, origin=Origin.PLACED, source="")

    return table.with_changes(update_tag, confidence=NO_CONFIDENCE, made=int(time.time()))


def _check_time(editor: Editor, time_s: float) -> None:
    if not 0 <= time_s <= editor.recording.duration_s:
        raise FetalviewError(f"{time_s:g} s is outside the recording; choose a time within it")
