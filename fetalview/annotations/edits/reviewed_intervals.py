"""Edits of a rater's reviewed intervals, which delimit the reference but affect no metric."""

import numpy as np

from fetalview.annotations.edits.editor import Editor
from fetalview.annotations.marks.document import (
    ECG_MARKERS,
    MARK_TRACKS,
    TRACKS,
    Splice,
    get_reviewed_track,
)
from fetalview.annotations.marks.exhaustive_reviews import REVIEWED
from fetalview.annotations.marks.layer import RaterLayer
from fetalview.annotations.marks.table import MarkTable, Tag
from fetalview.core import Recording, Stretch
from fetalview.core.intervals import subtract_intervals, sum_durations_s

_MIN_INTERVAL_S = 1e-6
_MAX_MANUAL_MARK_COUNT = 10
_LEAD_IN_S = 2.0


def set_reviewed(editor: Editor, track: str, interval: Stretch, is_reviewed: bool = True) -> None:
    """Mark `interval` as reviewed or unreviewed on `track`, a heart or `SPANS`."""
    layer = editor.get_editable_layer()
    interval = (max(interval[0], 0.0), min(interval[1], editor.recording.duration_s))
    title = "Mark as reviewed" if is_reviewed else "Mark as not reviewed"
    editor.commit(title, [build_review_splice(layer, track, interval, is_reviewed)])


def build_review_splice(
    layer: RaterLayer, track: str, interval: Stretch, is_reviewed: bool
) -> Splice:
    old_marks = layer.get_table(get_reviewed_track(track)).select_overlapping(
        interval[0] + _MIN_INTERVAL_S, interval[1] - _MIN_INTERVAL_S
    )
    if is_reviewed:
        new_marks = build_interval_table(
            subtract_intervals([interval], old_marks.intervals), layer.rater
        )
        return Splice(layer.rater, get_reviewed_track(track), add=new_marks)
    remainders = [
        (mark.tag, start_s, stop_s - start_s)
        for mark in old_marks
        for start_s, stop_s in subtract_intervals([mark.span.stretch], [interval])
        if stop_s - start_s > _MIN_INTERVAL_S
    ]
    tags, starts_s, durations_s = zip(*remainders, strict=True) if remainders else ((), (), ())
    new_marks = MarkTable.from_times(starts_s, tags, durations_s)
    return Splice(layer.rater, get_reviewed_track(track), old_marks.ids, new_marks)


def build_interval_table(intervals: tuple[Stretch, ...], author: str) -> MarkTable:
    starts, stops = np.reshape([s for s in intervals if s[1] - s[0] > _MIN_INTERVAL_S], (-1, 2)).T
    return MarkTable.from_times(starts, Tag(REVIEWED, author=author), stops - starts)


def find_unreviewed_intervals(
    layer: RaterLayer, track: str, recording: Recording
) -> tuple[Stretch, ...]:
    remainder = subtract_intervals(
        [(0.0, recording.duration_s)], (*layer.get_reviewed_intervals(track), *recording.gaps)
    )
    return tuple(interval for interval in remainder if interval[1] - interval[0] > _MIN_INTERVAL_S)


def find_resume_time_s(layer: RaterLayer, recording: Recording) -> float | None:
    """Return the position of the rater's last mark or review; None if unstarted or finished."""
    started_tracks = [track for track in MARK_TRACKS if layer.get_reviewed_intervals(track)]
    if started_tracks and not any(
        find_unreviewed_intervals(layer, track, recording) for track in started_tracks
    ):
        return None
    candidates = []
    for track in (track for track in TRACKS if track != ECG_MARKERS):
        table = layer.get_table(track)
        latest_marks = table.take(table.rows["made"] == table.rows["made"].max(initial=0))
        # Marks accepted from a chain in bulk do not indicate the rater's position.
        if 0 < len(latest_marks) <= _MAX_MANUAL_MARK_COUNT:
            is_review = track in map(get_reviewed_track, MARK_TRACKS)
            time_s = (
                latest_marks.stops_s.max() if is_review else latest_marks.times_s[-1] - _LEAD_IN_S
            )
            candidates.append((latest_marks[0].made, is_review, float(time_s)))
    return max(candidates)[-1] if candidates else None


def compute_reviewed_fraction(layer: RaterLayer, track: str, recording: Recording) -> float:
    recorded_s = recording.duration_s - sum_durations_s(recording.gaps)
    return (
        1 - sum_durations_s(find_unreviewed_intervals(layer, track, recording)) / recorded_s
        if recorded_s
        else 0.0
    )
