"""Disagreements about beats: presence, type and time."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from fetalview.annotations.disagreements.disagreement import Disagreement, DisagreementKind
from fetalview.annotations.marks.layer import CONSENSUS
from fetalview.annotations.marks.table import NO_MARKS, MarkTable, Origin, Tag
from fetalview.core import Floats, Stretch
from fetalview.core.intervals import flag_contained_times
from fetalview.core.marks import DOUBTFUL
from fetalview.measures.scoring import TOLERANCE_S, match_times

# Half the RR interval at 250 bpm. Unmatched marks closer than this are the same beat.
SAME_BEAT_TOLERANCE_S = 0.12
_ROUNDING_S = 1e-6


def compare_beats(
    tables: Sequence[MarkTable], track: str, scope: tuple[Stretch, ...], tolerance_s: float
) -> tuple[MarkTable, list[Disagreement]]:
    """Return the beats common to all `tables`, and the disagreements within `scope`.

    No rater has priority: a beat gets the median time, and is doubtful if the types differ.
    """
    rows = _align_beats(tables)
    is_marked = rows >= 0
    times_s, labels = np.full(rows.shape, np.nan), np.full(rows.shape, "", dtype=object)
    for rater, table in enumerate(tables):
        rater_marks = table.take(rows[rater, is_marked[rater]])
        times_s[rater, is_marked[rater]] = rater_marks.times_s
        tag_labels = np.array([tag.label for tag in rater_marks.tags], dtype=object)
        labels[rater, is_marked[rater]] = tag_labels[rater_marks.rows["tag"]]
    first_s, last_s = np.nanmin(times_s, axis=0), np.nanmax(times_s, axis=0)
    middle_s, unanimous_mask = (first_s + last_s) / 2, is_marked.all(axis=0)
    masks_by_kind = {
        DisagreementKind.PRESENCE: ~unanimous_mask,
        DisagreementKind.TYPE: unanimous_mask & (labels != labels[0]).any(axis=0),
        DisagreementKind.TIME: unanimous_mask & (last_s - first_s > tolerance_s + _ROUNDING_S),
    }
    # A disagreement's interval contains no other beat.
    boundaries_s = (middle_s[:-1] + middle_s[1:]) / 2
    starts_s = np.maximum(
        first_s - TOLERANCE_S, np.r_[-np.inf, boundaries_s + _ROUNDING_S]
    ).tolist()
    stops_s = np.minimum(last_s + TOLERANCE_S, np.r_[boundaries_s - _ROUNDING_S, np.inf]).tolist()
    scope_mask = flag_contained_times(scope, middle_s)
    disagreements = [
        Disagreement(
            track,
            kind,
            (min(starts_s[beat], stops_s[beat]), max(starts_s[beat], stops_s[beat])),
            tuple(
                (table[row],) if row >= 0 else ()
                for table, row in zip(tables, rows[:, beat].tolist(), strict=True)
            ),
        )
        for kind, mask in masks_by_kind.items()
        for beat in np.flatnonzero(mask & scope_mask).tolist()
    ]
    common_tables = [
        table.take(rater_marks[unanimous_mask])
        for table, rater_marks in zip(tables, rows, strict=True)
    ]
    return _build_draft(
        common_tables,
        np.median(times_s[:, unanimous_mask], axis=0),
        masks_by_kind[DisagreementKind.TYPE][unanimous_mask],
    ), disagreements


def _align_beats(tables: Sequence[MarkTable]) -> NDArray[np.intp]:
    """Return a (rater, beat) matrix of row indices into each rater's table, -1 if absent."""
    rows, times_s = np.empty((0, 0), dtype=np.intp), np.empty(0)
    for table in tables:
        matched_columns, matched_rows = _match_beats(times_s, table.times_s)
        unmatched_rows = np.delete(np.arange(len(table)), matched_rows)
        row = np.r_[np.full(len(times_s), -1), unmatched_rows]
        row[matched_columns] = matched_rows
        rows = np.vstack(
            [np.pad(rows, ((0, 0), (0, len(unmatched_rows))), constant_values=-1), row]
        )
        times_s = np.r_[times_s, table.times_s[unmatched_rows]]
        order = np.argsort(times_s, kind="stable")
        rows, times_s = rows[:, order], times_s[order]
    return rows


def _match_beats(first_s: Floats, second_s: Floats) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return index pairs matched at the scoring tolerance, plus order-preserving pairs within
    `SAME_BEAT_TOLERANCE_S`.
    """
    first_indices, second_indices = match_times(first_s, second_s)
    unmatched_indices = (
        np.delete(np.arange(len(first_s)), first_indices),
        np.delete(np.arange(len(second_s)), second_indices),
    )
    pairs = match_times(
        first_s[unmatched_indices[0]], second_s[unmatched_indices[1]], SAME_BEAT_TOLERANCE_S
    )
    wide_pairs = unmatched_indices[0][pairs[0]], unmatched_indices[1][pairs[1]]
    ordered_mask = np.searchsorted(first_indices, wide_pairs[0]) == np.searchsorted(
        second_indices, wide_pairs[1]
    )
    return np.r_[first_indices, wide_pairs[0][ordered_mask]], np.r_[
        second_indices, wide_pairs[1][ordered_mask]
    ]


def _build_draft(
    common_tables: Sequence[MarkTable], times_s: Floats, type_mismatch_mask: NDArray[np.bool_]
) -> MarkTable:
    """Build the draft, preserving any chain origin of a beat for that chain's score."""

    def build_consensus_tag(tag: Tag, is_moved: bool, is_doubtful: bool) -> Tag:
        origin = Origin.ADJUSTED if is_moved and tag.origin.has_method_time else tag.origin
        label = DOUBTFUL if is_doubtful else tag.label
        return tag._replace(label=label, origin=origin, author=CONSENSUS, blind="")

    ranks = [
        table.match_tags(lambda tag: tag.origin is Origin.ADJUSTED)
        + 2 * table.match_tags(lambda tag: tag.origin.has_method_time)
        for table in common_tables
    ]
    source_raters, draft = np.argmax(ranks, axis=0), NO_MARKS
    for rater, table in enumerate(common_tables):
        cases = np.where(
            source_raters == rater, 2 * (table.times_s != times_s) + type_mismatch_mask, -1
        )
        for case in set(cases.tolist()) - {-1}:
            tag_transform = partial(
                build_consensus_tag, is_moved=case >= 2, is_doubtful=case % 2 == 1
            )
            subset = table.take(cases == case).with_changes(
                tag_transform, time_s=times_s[cases == case]
            )
            draft = draft.merge_table(subset.with_new_ids())
    return draft
