"""Common marks and disagreements of several raters' layers."""

import hashlib
import json
import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fetalview.annotations.disagreements.beats import compare_beats
from fetalview.annotations.disagreements.disagreement import Disagreement, Tolerances
from fetalview.annotations.disagreements.spans import compare_spans
from fetalview.annotations.marks.document import MARK_TRACKS, REJECTED, SPANS
from fetalview.annotations.marks.layer import RaterLayer
from fetalview.annotations.marks.table import NO_MARKS, MarkTable
from fetalview.core import Recording, Stretch
from fetalview.core.intervals import intersect_intervals, subtract_intervals


@dataclass(frozen=True, eq=False)
class RaterComparison:
    # Marks common to all raters, by track.
    draft: dict[str, MarkTable]
    # Sorted by time.
    disagreements: list[Disagreement]
    # True if some rater has an unreviewed interval; differences there are omitted.
    is_partial: bool


def compare_raters(
    layers: Sequence[RaterLayer], recording: Recording | None, tolerances: Tolerances
) -> RaterComparison:
    """Compare `layers` within each rater's reviewed intervals, or fully if there are none.

    `recording` is needed only for `is_partial`.
    """
    draft, all_disagreements, is_partial = dict.fromkeys(MARK_TRACKS, NO_MARKS), [], False
    recorded_intervals = (
        subtract_intervals([(0.0, recording.duration_s)], recording.gaps) if recording else ()
    )
    for track in MARK_TRACKS:
        tables = [layer.get_table(track) for layer in layers]
        if not any(map(len, tables)):
            continue
        scope: tuple[Stretch, ...] = ((-np.inf, np.inf),)
        for layer in layers:
            scope = intersect_intervals(scope, layer.get_reviewed_intervals(track) or scope)
        is_partial |= any(
            stop - start > 1e-6 for start, stop in subtract_intervals(recorded_intervals, scope)
        )
        draft[track], track_disagreements = (
            compare_spans(tables, scope, tolerances.edge_s)
            if track == SPANS
            else compare_beats(tables, track, scope, tolerances.beat_s)
        )
        all_disagreements += track_disagreements
    # Two simultaneous marks of one rater would produce a duplicate disagreement.
    disagreements_by_key = {
        (disagreement.track, disagreement.key): disagreement for disagreement in all_disagreements
    }
    return RaterComparison(
        draft, sorted(disagreements_by_key.values(), key=lambda d: d.interval), is_partial
    )


def intersect_reviewed_intervals(layers: Sequence[RaterLayer], track: str) -> tuple[Stretch, ...]:
    common_intervals = layers[0].get_reviewed_intervals(track) if layers else ()
    for layer in layers[1:]:
        common_intervals = intersect_intervals(
            common_intervals, layer.get_reviewed_intervals(track)
        )
    return common_intervals


def compute_layers_digest(layers: Sequence[RaterLayer]) -> str:
    """Return a hash of all inputs to a consensus, excluding rater names."""
    digest = hashlib.sha256()
    for layer in layers:
        digest.update(layer.get_table(REJECTED).times_s.tobytes())
        for track in MARK_TRACKS:
            table = layer.get_table(track)
            tag_checksums = np.array(
                [zlib.crc32(json.dumps(tag[:3]).encode()) for tag in table.tags], "<i8"
            )
            for column in (table.times_s, table.stops_s, tag_checksums[table.rows["tag"]]):
                digest.update(column.tobytes())
            digest.update(json.dumps(layer.get_reviewed_intervals(track)).encode())
    return digest.hexdigest()[:12]
