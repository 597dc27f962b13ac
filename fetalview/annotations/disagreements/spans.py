"""Disagreements about spans and events: presence, label and edges."""

from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np

from fetalview.annotations.disagreements.disagreement import Disagreement, DisagreementKind
from fetalview.annotations.marks.document import SPANS
from fetalview.annotations.marks.layer import CONSENSUS
from fetalview.annotations.marks.table import NO_MARKS, MarkTable, Tag
from fetalview.core import Floats, Stretch
from fetalview.core.intervals import (
    flag_contained_times,
    intersect_intervals,
    merge_intervals,
    subtract_intervals,
)
from fetalview.measures.scoring import match_times

type Category = tuple[str, str | None]
"""(label, channel). Spans are compared only within one category."""
_MIN_DISAGREEMENT_WIDTH_S = 0.05
# An event placed at the midpoint inherits the notes of events within this distance.
_EVENT_NOTE_RADIUS_S = 0.5
_ROUNDING_S = 1e-6


def compare_spans(
    tables: Sequence[MarkTable], scope: tuple[Stretch, ...], tolerance_s: float
) -> tuple[MarkTable, list[Disagreement]]:
    """Return the marks common to all `tables` within `scope`, and the disagreements there."""
    agreed_marks = NO_MARKS
    unmatched_spans, unmatched_events = [NO_MARKS] * len(tables), [NO_MARKS] * len(tables)
    for category in list_categories(*tables):
        category_tables = [select_category(table, category) for table in tables]
        intervals, rater_intervals = _compare_intervals(
            [t.intervals for t in category_tables], scope, tolerance_s
        )
        times_s, rater_events = _compare_events(
            [select_events(t) for t in category_tables], scope, tolerance_s
        )
        points = ((time_s, time_s) for time_s in times_s.tolist())
        agreed_marks = agreed_marks.merge_table(
            build_spans_with_notes((*intervals, *points), category, category_tables)
        )
        for rater in range(len(tables)):
            unmatched_spans[rater] = unmatched_spans[rater].merge_table(
                build_spans_with_notes(rater_intervals[rater], category, ())
            )
            unmatched_events[rater] = unmatched_events[rater].merge_table(rater_events[rater])
    edges = np.unique([t for table in unmatched_spans for t in (*table.times_s, *table.stops_s)])
    disputed_intervals = merge_intervals(
        interval for table in unmatched_spans for interval in table.intervals
    )
    segments = (
        segment
        for interval in disputed_intervals
        for segment in _split_at_edges(interval, edges, tolerance_s)
    )
    half_width_s = max(tolerance_s, _MIN_DISAGREEMENT_WIDTH_S) / 2
    event_intervals = merge_intervals(
        (t - half_width_s, t + half_width_s)
        for table in unmatched_events
        for t in table.times_s.tolist()
    )
    return agreed_marks, [
        *(
            _build_disagreement(
                segment, [_clip_marks(t, segment) for t in unmatched_spans], agreed_marks
            )
            for segment in segments
        ),
        *(
            _build_disagreement(s, [t.select_overlapping(*s) for t in unmatched_events], NO_MARKS)
            for s in event_intervals
        ),
    ]


def list_categories(*tables: MarkTable) -> list[Category]:
    unique_categories = {(tag.label, tag.channel) for table in tables for tag in table.used_tags}
    return sorted(unique_categories, key=str)


def select_category(table: MarkTable, category: Category) -> MarkTable:
    return table.take(table.match_tags(lambda tag: (tag.label, tag.channel) == category))


def select_events(table: MarkTable) -> MarkTable:
    return table.take(table.rows["duration_s"] == 0)


def build_spans_with_notes(
    intervals: Iterable[Stretch],
    category: Category,
    sources: Sequence[MarkTable],
    author: str = CONSENSUS,
) -> MarkTable:
    """Create marks for `intervals`, each with the notes of the matching marks in `sources`."""
    tables_with_notes = [
        table.take(table.match_tags(lambda tag: bool(tag.note))) for table in sources
    ]
    tags, starts_s, durations_s = [], [], []
    for start_s, stop_s in intervals:
        half_width_s = _EVENT_NOTE_RADIUS_S if start_s == stop_s else 0.0
        nearby_marks = (
            m
            for t in tables_with_notes
            if len(t)
            for m in t.select_overlapping(start_s - half_width_s, stop_s + half_width_s)
        )
        notes = (m.tag.note for m in nearby_marks if (m.duration_s == 0) == (start_s == stop_s))
        note_parts = dict.fromkeys(part for note in notes for part in note.split("; "))
        tags.append(Tag(*category, "; ".join(note_parts), author))
        starts_s.append(start_s)
        durations_s.append(stop_s - start_s)
    return MarkTable.from_times(starts_s, tags, durations_s) if tags else NO_MARKS


def _compare_intervals(
    intervals_by_rater: Sequence[tuple[Stretch, ...]],
    scope: tuple[Stretch, ...],
    tolerance_s: float,
) -> tuple[tuple[Stretch, ...], list[list[Stretch]]]:
    """Return the common intervals, with close edges averaged, and each rater's remainder."""
    common_intervals = scope
    for intervals in intervals_by_rater:
        common_intervals = intersect_intervals(common_intervals, intervals)
    starts, stops = {start for start, _ in common_intervals}, {stop for _, stop in common_intervals}
    half_intervals: list[Stretch] = []
    unmatched_intervals: list[list[Stretch]] = [[] for _ in intervals_by_rater]
    for rater, intervals in enumerate(intervals_by_rater):
        for start, stop in subtract_intervals(
            intersect_intervals(intervals, scope), common_intervals
        ):
            follows_common, precedes_common = start in stops, stop in starts
            if stop - start > tolerance_s + _ROUNDING_S or not (follows_common or precedes_common):
                unmatched_intervals[rater].append((start, stop))
            else:
                midpoint = (start + stop) / 2
                half_intervals.append(
                    (start if follows_common else midpoint, stop if precedes_common else midpoint)
                )
    return merge_intervals((*common_intervals, *half_intervals)), unmatched_intervals


def _compare_events(
    tables: Sequence[MarkTable], scope: tuple[Stretch, ...], tolerance_s: float
) -> tuple[Floats, list[MarkTable]]:
    common_s = tables[0].times_s
    for table in tables[1:]:
        common_s = common_s[match_times(common_s, table.times_s, tolerance_s)[0]]
    matched_tables = [
        table.take(match_times(common_s, table.times_s, tolerance_s)[1]) for table in tables
    ]
    times_s = np.median([table.times_s for table in matched_tables], axis=0)
    unmatched_tables = [
        table.drop_ids(matched_table.ids)
        for table, matched_table in zip(tables, matched_tables, strict=True)
    ]
    return times_s[flag_contained_times(scope, times_s)], [
        t.take(flag_contained_times(scope, t.times_s)) for t in unmatched_tables
    ]


def _split_at_edges(interval: Stretch, edges: Floats, tolerance_s: float) -> list[Stretch]:
    """Split `interval` into segments of constant labels, each one disagreement."""
    split_times_s, min_width_s = [interval[0]], tolerance_s + _ROUNDING_S
    for edge in edges[slice(*np.searchsorted(edges, interval))].tolist():
        if split_times_s[-1] + min_width_s < edge < interval[1] - min_width_s:
            split_times_s.append(edge)
    return list(pairwise((*split_times_s, interval[1])))


def _clip_marks(table: MarkTable, interval: Stretch) -> MarkTable:
    table = table.select_overlapping(*interval)
    starts, stops = np.maximum(table.times_s, interval[0]), np.minimum(table.stops_s, interval[1])
    keep_mask = stops - starts > _ROUNDING_S
    return table.take(keep_mask).with_changes(
        time_s=starts[keep_mask], duration_s=(stops - starts)[keep_mask]
    )


def _build_disagreement(
    interval: Stretch, versions: Sequence[MarkTable], agreed_marks: MarkTable
) -> Disagreement:
    category_sets = {tuple(list_categories(version)) for version in versions} - {()}
    adjacent_marks = agreed_marks.select_overlapping(
        interval[0] - _ROUNDING_S, interval[1] + _ROUNDING_S
    )
    adjacent_categories = list_categories(
        adjacent_marks.take(adjacent_marks.rows["duration_s"] > 0)
    )
    if all(
        category in adjacent_categories
        for category_set in category_sets
        for category in category_set
    ):
        kind = DisagreementKind.EDGE
    else:
        kind = DisagreementKind.LABEL if len(category_sets) > 1 else DisagreementKind.PRESENCE
    # Marks with equal onsets would otherwise be ordered by their random ids.
    sorted_versions = (sorted(v, key=lambda m: (m.time_s, str(m.tag[:2]))) for v in versions)
    return Disagreement(SPANS, kind, interval, tuple(map(tuple, sorted_versions)))
