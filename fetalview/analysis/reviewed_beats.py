"""Raters' reviewed beats and their types, combined with another series elsewhere."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fetalview.analysis.ctg_marks import get_marked_intervals
from fetalview.annotations.marks.document import SPANS, TYPED, get_resolved_track
from fetalview.annotations.marks.layer import CONSENSUS, RaterLayer
from fetalview.annotations.marks.table import Origin
from fetalview.core import Beats, Floats, Heart, Stretch
from fetalview.core.intervals import (
    find_runs,
    flag_contained_times,
    flag_overlaps,
    intersect_intervals,
    subtract_intervals,
    sum_durations_s,
)
from fetalview.core.marks import (
    AFTER_BLOCKED,
    AFTER_PAUSE,
    DOUBTFUL,
    NORMAL,
    PREMATURE,
    get_base_beat_type,
    get_selectable_beat_type,
)
from fetalview.dsp.peaks import compute_nearest_distance
from fetalview.measures.heart.beat_types import IRREGULAR_RHYTHM, suggest_rhythm
from fetalview.measures.heart.rate import MIN_RR_S, flag_long_intervals
from fetalview.measures.scoring import TOLERANCE_S


@dataclass(frozen=True, eq=False)
class ReviewedPart:
    """The intervals in which one rater's beats are used."""

    layer: RaterLayer
    intervals: tuple[Stretch, ...]


def assign_reviewed_parts(layers: Iterable[RaterLayer], heart: Heart) -> list[ReviewedPart]:
    """Assign each reviewed interval to the consensus, or else to the rater who reviewed most."""
    parts: list[ReviewedPart] = []
    for layer in sorted(
        layers,
        key=lambda x: (x.rater != CONSENSUS, -sum_durations_s(x.get_reviewed_intervals(heart))),
    ):
        assigned_intervals = (interval for part in parts for interval in part.intervals)
        if intervals := subtract_intervals(layer.get_reviewed_intervals(heart), assigned_intervals):
            parts.append(ReviewedPart(layer, intervals))
    return parts


def join_beats(
    parts: Sequence[ReviewedPart],
    base_beats: Beats,
    signal_loss: Iterable[Stretch],
    duration_s: float,
) -> tuple[Beats, tuple[Stretch, ...]]:
    """Replace `base_beats` with each part's beats within its intervals, and add its signal loss.

    A review alone does not restore lost signal: `signal_loss` ends only where a rater added beats.
    """
    heart = base_beats.heart or Heart.FETAL
    times_s = np.empty(0)
    reviewed_intervals = [interval for part in parts for interval in part.intervals]
    marked_loss: tuple[Stretch, ...] = ()
    for part in parts:
        rater_beats_s = part.layer.get_table(heart).times_s
        times_s = _merge_beat_times(
            times_s, rater_beats_s[flag_contained_times(part.intervals, rater_beats_s)]
        )
        marked_loss += intersect_intervals(part.layer.signal_loss, part.intervals)
    # The two series may place one beat on opposite sides of a boundary. It must count once.
    unreviewed_intervals = [
        (a - TOLERANCE_S, b + TOLERANCE_S)
        for a, b in subtract_intervals([(0, duration_s)], reviewed_intervals)
    ]
    times_s = _merge_beat_times(
        times_s, base_beats.times_s[flag_contained_times(unreviewed_intervals, base_beats.times_s)]
    )
    restored_intervals = _find_restored_intervals(times_s, base_beats.times_s)
    return Beats(times_s, heart), (
        *subtract_intervals(signal_loss, restored_intervals),
        *marked_loss,
    )


def _find_restored_intervals(times_s: Floats, base_times_s: Floats) -> tuple[Stretch, ...]:
    """Return the RR intervals between two added beats, or of normal length and adjacent to one."""
    added_mask = ~(compute_nearest_distance(times_s, base_times_s) <= TOLERANCE_S)
    first_mask, second_mask = added_mask[:-1], added_mask[1:]
    if not added_mask.any():
        return ()
    restored_mask = first_mask & second_mask | (
        (first_mask | second_mask) & ~flag_long_intervals(times_s)
    )
    return tuple(map(tuple, times_s[find_runs(restored_mask)].tolist()))


def _merge_beat_times(times_s: Floats, extra_s: Floats) -> Floats:
    """Return `times_s` merged with those of `extra_s` that are not duplicates."""
    bound_indices = [
        np.searchsorted(times_s, extra_s + offset_s) for offset_s in (-MIN_RR_S, MIN_RR_S)
    ]
    return np.sort(
        np.concatenate((times_s, extra_s[bound_indices[0] == bound_indices[1]])), kind="stable"
    )


def assign_beat_types(
    beats: Beats, signal_loss: Sequence[Stretch], parts: Sequence[ReviewedPart]
) -> Beats:
    """Return `beats` with the raters' or the file's types; "" where the suggested type applies.

    Normal is the default type, so in a rater's layer it counts only where it was set explicitly.
    The types of a file that has abnormal ones are final: its other beats of abnormal timing become
    `DOUBTFUL`, which no count or variability includes. So does an untyped pause in the
    consensus, since timing cannot distinguish a pause from a missed beat.
    """
    heart, times_s = beats.heart or Heart.FETAL, beats.times_s
    types = np.full(len(beats), "", dtype=object)
    final_mask, consensus_mask = np.zeros((2, len(beats)), dtype=bool)
    if beats.types is not None:
        types[:] = [get_selectable_beat_type(type_label) for type_label in beats.types]
        final_mask = (types != "") & (PREMATURE in map(get_base_beat_type, set(types)))
        types[types == NORMAL] = ""
    for part in parts:
        layer, table = part.layer, part.layer.get_table(heart)
        table = table.take(
            flag_contained_times(part.intervals, table.times_s) & np.isin(table.times_s, times_s)
        )
        beat_indices, rater_types = np.searchsorted(times_s, table.times_s), table.selectable_types
        is_consensus = layer.rater == CONSENSUS
        # A consensus inherits the decision on each beat that one of its raters typed.
        raters = layer.document.raters if is_consensus else (layer.rater,)
        typed_intervals = [
            interval
            for rater in raters
            for interval in _get_typed_intervals(RaterLayer(layer.document, rater), heart)
        ]
        explicit_mask = flag_contained_times(typed_intervals, table.times_s)
        types[beat_indices] = np.where((rater_types == NORMAL) & ~explicit_mask, "", rater_types)
        final_mask[beat_indices] = consensus_mask[beat_indices] = is_consensus
    # An RR interval that overlaps `signal_loss` is invalid, so it is not classified as a pause.
    loss_mask = flag_overlaps(times_s[:-1] + 1e-6, times_s[1:] - 1e-6, signal_loss)
    types[1:][loss_mask & np.isin(types[1:], (AFTER_PAUSE, AFTER_BLOCKED))] = ""
    if final_mask.any():
        suggested_types = suggest_rhythm(replace(beats, types=None), signal_loss).types
        untyped_mask = (
            final_mask & (types == "") & ~(consensus_mask & (suggested_types == PREMATURE))
        )
        types[untyped_mask] = np.where(suggested_types[untyped_mask] == NORMAL, NORMAL, DOUBTFUL)
    return replace(beats, types=types)


def _get_typed_intervals(layer: RaterLayer, heart: Heart) -> list[Stretch]:
    """Return an interval around each beat to which the rater gave a type, normal included."""
    table, resolved_marks = layer.get_table(heart), layer.get_table(get_resolved_track(heart))
    abnormal_s = table.times_s[table.base_types != NORMAL].tolist()
    return [
        *resolved_marks.take(resolved_marks.match_tags(lambda tag: tag.label == TYPED)).intervals,
        *((time_s - TOLERANCE_S, time_s + TOLERANCE_S) for time_s in abnormal_s),
    ]


def get_irregular_intervals(
    layer: RaterLayer | None, heart: Heart, signal_loss: Sequence[Stretch]
) -> list[Stretch]:
    """Return the rater's intervals of irregular rhythm, except accepted ones at `signal_loss`.

    Accepted intervals were suggested from the rater's beats alone, in which signal loss resembles
    a pause. The analysis derives them again from the types.
    """
    intervals = get_marked_intervals(layer, IRREGULAR_RHYTHM, heart)
    if layer is None or not intervals:
        return []
    table = layer.get_table(SPANS)
    table = table.take(table.match_tags(lambda tag: tag.label.casefold() == IRREGULAR_RHYTHM))
    stale_mask = table.match_tags(lambda tag: tag.origin is Origin.ACCEPTED) & flag_overlaps(
        table.times_s, table.stops_s, signal_loss
    )
    return list(intersect_intervals(intervals, table.take(~stale_mask).intervals))
