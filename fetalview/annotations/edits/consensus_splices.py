"""Pure functions that build the changes to the consensus layer."""

import time
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.disagreements.comparison import RaterComparison, compare_raters
from fetalview.annotations.disagreements.disagreement import (
    Disagreement,
    DisagreementKind,
    Tolerances,
)
from fetalview.annotations.disagreements.spans import (
    build_spans_with_notes,
    list_categories,
    select_category,
    select_events,
)
from fetalview.annotations.edits.editor import build_manual_edit_splice
from fetalview.annotations.edits.reviewed_intervals import build_interval_table
from fetalview.annotations.edits.span_edits import select_open_suggestions
from fetalview.annotations.marks.document import (
    EDITED,
    MARK_TRACKS,
    REJECTED,
    SPANS,
    Document,
    Splice,
    get_resolved_track,
    get_reviewed_track,
)
from fetalview.annotations.marks.layer import CONSENSUS, RaterLayer
from fetalview.annotations.marks.table import NO_CONFIDENCE, NO_MARKS, Mark, MarkTable, Tag
from fetalview.core import Stretch
from fetalview.core.intervals import (
    flag_contained_times,
    flag_overlaps,
    intersect_intervals,
    merge_intervals,
    subtract_intervals,
)

_ROUNDING_S = 1e-6


def select_common_rejections(layer: RaterLayer, layers: Sequence[RaterLayer]) -> MarkTable:
    """Return the suggestions rejected in `layer` that are open in none of `layers`."""
    marks = layer.get_table(REJECTED)
    spans = [mark.span for mark in marks]
    open_spans = {span for member in layers for span in select_open_suggestions(member, spans)}
    return marks.take(np.array([span not in open_spans for span in spans], dtype=bool))


def build_decision_mark(disagreement: Disagreement, source_rater: str, author: str) -> Mark:
    """Return the mark that records that `author` chose the version of `source_rater`."""
    start_s, stop_s = disagreement.interval
    labels = sorted({mark.tag.label for version in disagreement.versions for mark in version})
    tag = Tag(str(disagreement.kind), note="\n".join(labels), author=author, source=source_rater)
    return Mark(disagreement.key, start_s, stop_s - start_s, NO_CONFIDENCE, int(time.time()), tag)


def build_reviewed_splice(
    layer: RaterLayer,
    track: str,
    undisputed_intervals: Sequence[Stretch],
    resolved_intervals: Iterable[Stretch],
) -> Splice:
    """Mark as reviewed the `undisputed_intervals` that overlap `resolved_intervals`."""
    starts_s, stops_s = np.reshape(undisputed_intervals, (-1, 2)).T
    resolved_mask = flag_overlaps(starts_s, stops_s, resolved_intervals)
    reviewed_intervals = list(
        zip(starts_s[resolved_mask].tolist(), stops_s[resolved_mask].tolist(), strict=True)
    )
    old_marks = layer.get_table(get_reviewed_track(track))
    old_marks = old_marks.take(
        flag_overlaps(old_marks.times_s, old_marks.stops_s, reviewed_intervals)
    )
    new_marks = build_interval_table(
        merge_intervals((*old_marks.intervals, *reviewed_intervals), _ROUNDING_S), CONSENSUS
    )
    return Splice(CONSENSUS, get_reviewed_track(track), old_marks.ids, new_marks)


def build_beat_splice(
    table: MarkTable, selected_disagreements: Sequence[Disagreement], version: int, author: str
) -> Splice:
    """Return a splice that copies only the disputed attribute, type or time, from `version`."""
    removed_ids, new_marks, timestamp = [], [], int(time.time())
    for disagreement in selected_disagreements:
        existing_beats = list(table.select_overlapping(*disagreement.interval))
        beats = list(disagreement.versions[version])
        if existing_beats and disagreement.kind is not DisagreementKind.PRESENCE:
            (rater_beat,), existing_beats = beats, existing_beats[:1]
            time_source, type_source = (
                (rater_beat, existing_beats[0])
                if disagreement.kind is DisagreementKind.TIME
                else (existing_beats[0], rater_beat)
            )
            beats = [
                replace(time_source, tag=time_source.tag._replace(label=type_source.tag.label))
            ]
        removed_ids += [beat.id for beat in existing_beats]
        new_marks += [
            replace(b, made=timestamp, tag=b.tag._replace(author=author, blind="")) for b in beats
        ]
    return Splice(
        CONSENSUS,
        selected_disagreements[0].track,
        removed_ids,
        MarkTable.from_marks(new_marks).with_new_ids(),
    )


def build_span_splice(
    table: MarkTable, adopted_marks: MarkTable, source: MarkTable, author: str
) -> Splice:
    """Merge each adopted span with the adjacent spans of its category."""
    removed_ids, new_marks = [], NO_MARKS
    for category in list_categories(adopted_marks):
        category_marks = select_category(adopted_marks, category)
        adjacent_marks = select_category(table, category)
        overlap_mask = flag_overlaps(
            adjacent_marks.times_s - _ROUNDING_S,
            adjacent_marks.stops_s + _ROUNDING_S,
            category_marks.intervals,
        )
        adjacent_marks = adjacent_marks.take(overlap_mask & (adjacent_marks.rows["duration_s"] > 0))
        removed_ids += adjacent_marks.ids.tolist()
        points = ((time_s, time_s) for time_s in select_events(category_marks).times_s.tolist())
        intervals = (
            *merge_intervals((*adjacent_marks.intervals, *category_marks.intervals), _ROUNDING_S),
            *points,
        )
        sources = (adjacent_marks, select_category(source, category))
        new_marks = new_marks.merge_table(
            build_spans_with_notes(intervals, category, sources, author)
        )
    return Splice(CONSENSUS, SPANS, removed_ids, new_marks)


def rebuild_beat_draft(
    track: str, table: MarkTable, draft: MarkTable, decisions: MarkTable
) -> Splice:
    """Replace the marks of `table` with those of `draft`, except within `decisions`."""
    decided_intervals = decisions.intervals
    removed_ids = table.ids[~flag_contained_times(decided_intervals, table.times_s)]
    new_marks = draft.take(~flag_contained_times(decided_intervals, draft.times_s))
    return Splice(CONSENSUS, track, removed_ids, new_marks)


def rebuild_span_draft(
    track: str, table: MarkTable, draft: MarkTable, decisions: MarkTable
) -> Splice:
    """Replace the marks of `table` with those of `draft`, except within `decisions`."""
    removed_ids, new_marks = [], NO_MARKS
    for category in list_categories(table, draft):
        resolved_intervals, edited_intervals = _get_decided_intervals(decisions, category[0])
        current_marks = select_category(table, category)
        draft_marks = select_category(draft, category)
        decided_mask = (current_marks.rows["duration_s"] == 0) & flag_contained_times(
            resolved_intervals, current_marks.times_s
        )
        retained_mask = decided_mask | flag_overlaps(
            current_marks.times_s, current_marks.stops_s, edited_intervals
        )
        retained_marks = current_marks.take(retained_mask)
        old_marks = current_marks.take(~retained_mask)
        intervals = merge_intervals(
            (*intersect_intervals(old_marks.intervals, resolved_intervals), *draft_marks.intervals),
            _ROUNDING_S,
        )
        intervals = subtract_intervals(intervals, (*edited_intervals, *retained_marks.intervals))
        times_s = select_events(draft_marks).times_s
        addable_mask = ~flag_contained_times(edited_intervals, times_s) & ~np.isin(
            times_s, select_events(retained_marks).times_s
        )
        points = ((time_s, time_s) for time_s in times_s[addable_mask].tolist())
        removed_ids += old_marks.ids.tolist()
        new_marks = new_marks.merge_table(
            build_spans_with_notes((*intervals, *points), category, (old_marks, draft_marks))
        )
    return Splice(CONSENSUS, track, removed_ids, new_marks)


def _get_decided_intervals(
    decisions: MarkTable, label: str
) -> tuple[tuple[Stretch, ...], tuple[Stretch, ...]]:
    """Return the intervals where spans with `label` were resolved, and manually edited."""
    label_decisions = decisions.take(
        decisions.match_tags(lambda tag: not tag.label or label in tag.note.split("\n"))
    )
    edit_mask = label_decisions.match_tags(lambda tag: tag.label == EDITED)
    return label_decisions.take(~edit_mask).intervals, label_decisions.take(edit_mask).intervals


def infer_manual_edits(
    annotated: AnnotatedRecording,
    comparison: RaterComparison,
    resolved_disagreements: set[Disagreement],
) -> list[Splice]:
    """Treat every difference from the draft as a manual edit.

    A consensus without a stored basis, such as an imported one, does not record its manual edits.
    """
    marks = {
        (CONSENSUS, track): annotated.get_layer(CONSENSUS).get_table(track) for track in MARK_TRACKS
    }
    combined_document = Document(
        {}, marks | {("", track): t for track, t in comparison.draft.items()}
    )
    layers = [RaterLayer(combined_document, CONSENSUS), RaterLayer(combined_document, "")]
    disagreements = compare_raters(layers, annotated.recording, Tolerances(0.0, 0.0)).disagreements
    splices = []
    for track in MARK_TRACKS:
        versions = (
            version
            for disagreement in disagreements
            if disagreement.track == track
            for version in disagreement.versions
        )
        differing_marks = MarkTable.from_marks(mark for version in versions for mark in version)
        decisions = MarkTable.from_marks(
            build_decision_mark(d, "", CONSENSUS)
            for d in resolved_disagreements
            if d.track == track
        )
        splices += [
            build_manual_edit_splice(track, differing_marks, CONSENSUS),
            Splice(CONSENSUS, get_resolved_track(track), add=decisions),
        ]
    return splices
