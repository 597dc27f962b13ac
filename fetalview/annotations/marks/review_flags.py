"""Review flags: positions in a rater's beats that need inspection."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from fetalview.annotations.marks.beat_findings import BeatFindings, compute_beat_findings
from fetalview.annotations.marks.document import DELETED, TYPED, get_resolved_track
from fetalview.annotations.marks.layer import RaterLayer
from fetalview.annotations.marks.table import NO_CONFIDENCE, MarkTable, Origin
from fetalview.core import Floats, Heart, Recording, Stretch
from fetalview.core.intervals import find_runs, flag_contained_times, flag_overlaps
from fetalview.core.marks import AFTER_PAUSE, DOUBTFUL, PREMATURE, format_beat_type
from fetalview.dsp.peaks import compute_nearest_distance
from fetalview.dsp.sliding import compute_running_quantile

LOW_CONFIDENCE_THRESHOLD = 0.5
TOLERANCE_S = 0.05
# Maximum fractional deviation of an RR interval from the local median. Adult rhythm varies more.
MAX_RR_DEVIATION = {Heart.FETAL: 0.12, Heart.FETAL2: 0.12, Heart.MATERNAL: 0.2}
_MEDIAN_WINDOW_SIZE = 11
_MISSED_BEAT_RR_RATIO = 1.6
_CONTEXT_S = 30.0
# Minimum run of fetal beats coincident with maternal beats that exceeds chance; flagged once per
# page.
_MIN_COINCIDENT_RUN = 5
_PAGE_S = 10.0
_MAX_ADJUSTMENT_S = 0.25
# Flags of one reason on one page are merged if each is within this distance of the previous.
_MAX_MERGE_GAP_S = 2.5


class FlagReason(IntEnum):
    """Reasons in priority order: if several apply to one beat, the first is reported."""

    MISSING_BEAT = 0
    EXTRA_BEAT = 1
    LONG_INTERVAL = 2
    IRREGULAR_INTERVAL = 3
    DISSIMILAR = 4
    UNCLASSIFIED = 5
    LOW_CONFIDENCE = 6
    MATERNAL_COINCIDENCE = 7
    OBSCURED = 8


_FLAG_MESSAGES = {
    FlagReason.MISSING_BEAT: "{source} has a beat here",
    FlagReason.EXTRA_BEAT: "{source} has no beat here",
    FlagReason.LONG_INTERVAL: "Missed beat? RR {value:.0%} of median",
    FlagReason.IRREGULAR_INTERVAL: "{length} RR: {value:.0%} of median",
    FlagReason.DISSIMILAR: "No matching QRS complex",
    FlagReason.OBSCURED: "Too noisy to see beats",
    FlagReason.UNCLASSIFIED: f"{format_beat_type(DOUBTFUL).capitalize()} beat",
    FlagReason.LOW_CONFIDENCE: "Low confidence: {value:.2f}",
    FlagReason.MATERNAL_COINCIDENCE: "Coincides with maternal beats",
}
_FLAG_DTYPE = np.dtype(
    [("time_s", float), ("reason", int), ("value", float), ("source", int), ("evidence", int)]
)


@dataclass(frozen=True)
class ReviewFlag:
    """A review flag. `time_s` is the time of the suspect beat, or of a missing one."""

    time_s: float
    reason: FlagReason
    text: str
    # Times of all merged occurrences, starting with `time_s`.
    times_s: tuple[float, ...]
    # Maximum number of error indicators on any one of those beats.
    evidence_count: int


@dataclass(frozen=True, eq=False)
class ComparisonBeats:
    """Another rater's or a chain's beats, and the intervals in which they are valid."""

    times_s: Floats
    valid_intervals: tuple[Stretch, ...]


@dataclass(frozen=True, eq=False)
class ReviewFlagFinder:
    """Finds one heart's open review flags: neither resolved nor in a reviewed interval."""

    layer: RaterLayer
    heart: Heart
    duration_s: float
    gaps: tuple[Stretch, ...] = ()
    comparisons: Mapping[str, ComparisonBeats] = field(default_factory=dict)
    maternal_s: Floats = field(default_factory=lambda: np.empty(0))
    findings: BeatFindings = field(default_factory=BeatFindings)

    def find_between(self, start_s: float, stop_s: float) -> list[ReviewFlag]:
        """Return the flags that start in [`start_s`, `stop_s`], sorted by time."""
        rows = self._compute_flag_rows(
            start_s // _PAGE_S * _PAGE_S, (stop_s // _PAGE_S + 1) * _PAGE_S
        )
        rows = rows[np.lexsort((rows["time_s"], rows["source"], rows["reason"]))]
        keys = (rows["source"], rows["reason"], rows["time_s"] // _PAGE_S)
        split_mask = np.any(np.diff(keys), axis=0) | (np.diff(rows["time_s"]) > _MAX_MERGE_GAP_S)
        flags = map(
            self._build_flag, np.split(rows, np.flatnonzero(split_mask) + 1) if len(rows) else ()
        )
        return sorted((p for p in flags if start_s <= p.time_s <= stop_s), key=lambda p: p.time_s)

    def rank_flags(self) -> list[ReviewFlag]:
        """Return all flags, most likely error first: by evidence count, then by reason."""
        return sorted(
            self.find_between(0.0, self.duration_s), key=lambda p: (-p.evidence_count, p.reason)
        )

    def find_next(self, time_s: float, direction: int = 1) -> ReviewFlag | None:
        """Return the first flag after `time_s`, or the last before it if `direction` is -1."""
        near_s, width_s = time_s + direction * 1e-4, 120.0
        while (near_s <= self.duration_s) if direction > 0 else (near_s >= 0):
            far_s = near_s + direction * width_s
            if flags := self.find_between(min(near_s, far_s), max(near_s, far_s)):
                return flags[0 if direction > 0 else -1]
            near_s, width_s = far_s, width_s * 4
        return None

    def _build_flag(self, rows: np.ndarray) -> ReviewFlag:
        time_s, reason, value, source_index, _ = rows[0].item()
        text = _FLAG_MESSAGES[reason].format(
            source=list(self.comparisons)[source_index] if source_index >= 0 else "",
            value=value,
            length="Short" if value < 1 else "Long",
        )
        text += f" (and {len(rows) - 1} more on this page)" * (len(rows) > 1)
        times_s = tuple(rows["time_s"].tolist())
        return ReviewFlag(time_s, FlagReason(reason), text, times_s, int(rows["evidence"].max()))

    def _get_beat_types(self, table: MarkTable) -> NDArray[np.object_]:
        """Return the rater's beat types, overridden by suggestions that the signal confirms."""
        types = table.base_types
        suggested_beats = self.findings.suggested_beats
        if self.findings.is_confirmed and suggested_beats.types is not None:
            _, table_indices, suggested_indices = np.intersect1d(
                table.times_s, suggested_beats.times_s, return_indices=True
            )
            types[table_indices] = suggested_beats.types[suggested_indices]
        return types

    def _compute_flag_rows(self, start_s: float, stop_s: float) -> np.ndarray:
        full_table = self.layer.get_table(self.heart)
        if not len(full_table):
            return np.empty(0, _FLAG_DTYPE)
        start_index, stop_index = np.searchsorted(
            full_table.times_s, (start_s - _CONTEXT_S, stop_s + _CONTEXT_S)
        )
        start_index = max(start_index - _MEDIAN_WINDOW_SIZE, 0)
        stop_index = stop_index + _MEDIAN_WINDOW_SIZE
        table = full_table.take(slice(start_index, stop_index))
        exclusions = (*self.gaps, *(() if self.heart is Heart.MATERNAL else self.layer.signal_loss))
        ends = (
            0.0 if start_index == 0 else None,
            self.duration_s if stop_index >= len(full_table) else None,
        )
        flag_arrays = [
            *_flag_low_confidence(table),
            *_flag_rr_outliers(
                table, self._get_beat_types(table), MAX_RR_DEVIATION[self.heart], exclusions, ends
            ),
        ]
        for reason, times_s in (
            (FlagReason.DISSIMILAR, self.findings.dissimilar_s),
            (FlagReason.OBSCURED, self.findings.obscured_s),
        ):
            flag_arrays.append(
                _build_flag_rows(table.times_s[np.isin(table.times_s, times_s)], reason)
            )
        if self.heart is not Heart.MATERNAL:
            flag_arrays.append(_flag_maternal_coincidence(table.times_s, self.maternal_s))
        for source_index, (name, comparison) in enumerate(self.comparisons.items()):
            index_range = np.searchsorted(
                comparison.times_s, (start_s - _CONTEXT_S, stop_s + _CONTEXT_S)
            )
            missing_s = _select_unmatched(
                comparison.times_s[slice(*index_range)], full_table.times_s
            )
            compared_marks = table
            if any(tag.source == name for tag in full_table.tags):
                # Manually corrected beats already override this method's beats.
                manual_mask = table.match_tags(
                    lambda t: t.origin in (Origin.PLACED, Origin.ADJUSTED)
                )
                missing_s = _select_unmatched(
                    missing_s, table.times_s[manual_mask], _MAX_ADJUSTMENT_S
                )
                compared_marks = table.take(~manual_mask)
            extra_s = _select_unmatched(compared_marks.times_s, comparison.times_s)
            flag_arrays += [
                _build_flag_rows(missing_s, FlagReason.MISSING_BEAT, source_index=source_index),
                _build_flag_rows(
                    extra_s[flag_contained_times(comparison.valid_intervals, extra_s)],
                    FlagReason.EXTRA_BEAT,
                    source_index=source_index,
                ),
            ]
        flags = np.concatenate(flag_arrays)
        resolved_marks = self.layer.get_table(get_resolved_track(self.heart)).select_overlapping(
            start_s - 1, stop_s + 1
        )
        # Deleting a beat resolves the flag of the source that proposed it, but not a resulting long
        # RR.
        resolved_mask = flag_contained_times(
            (*exclusions, *resolved_marks.intervals), flags["time_s"]
        )
        flags = _deduplicate_flags(
            flags[~(resolved_mask & (flags["reason"] == FlagReason.MISSING_BEAT))]
        )
        accepted_intervals = resolved_marks.take(
            resolved_marks.match_tags(lambda tag: tag.label not in (DELETED, TYPED))
        ).intervals
        times = flags["time_s"]
        closed_mask = flag_contained_times(
            (*self.layer.get_reviewed_intervals(self.heart), *accepted_intervals), times
        )
        return flags[~closed_mask & (times >= start_s) & (times <= stop_s)]


def count_timing_flags(layer: RaterLayer, heart: Heart, recording: Recording) -> int:
    """Return the number of open review flags that the stored beats give without the signal."""
    # Premature beats are assumed valid. Only the signal distinguishes a pause from a missed beat.
    suggested_beats = compute_beat_findings(layer, heart, recording.gaps).suggested_beats
    premature_beats = suggested_beats.take(np.asarray(suggested_beats.types == PREMATURE))
    findings = BeatFindings(suggested_beats=premature_beats, is_confirmed=True)
    maternal_s = layer.get_table(Heart.MATERNAL).times_s
    flag_finder = ReviewFlagFinder(
        layer, heart, recording.duration_s, recording.gaps, {}, maternal_s, findings
    )
    return len(flag_finder.rank_flags())


def _build_flag_rows(
    times_s: Floats, reason: FlagReason, value: Floats | float = 0.0, source_index: int = -1
) -> np.ndarray:
    flags = np.empty(len(times_s), _FLAG_DTYPE)
    flags["time_s"], flags["reason"] = times_s, reason
    flags["value"], flags["source"] = value, source_index
    return flags


def _flag_low_confidence(table: MarkTable) -> list[np.ndarray]:
    confidence = table.rows["confidence"]
    low_confidence_mask = (confidence != NO_CONFIDENCE) & (confidence < LOW_CONFIDENCE_THRESHOLD)
    unclassified_mask = table.match_tags(lambda tag: tag.label == DOUBTFUL)
    return [
        _build_flag_rows(
            table.times_s[low_confidence_mask],
            FlagReason.LOW_CONFIDENCE,
            confidence[low_confidence_mask],
        ),
        _build_flag_rows(table.times_s[unclassified_mask], FlagReason.UNCLASSIFIED),
    ]


def _flag_rr_outliers(
    table: MarkTable,
    types: NDArray[np.object_],
    max_deviation: float,
    exclusions: tuple[Stretch, ...],
    ends: tuple[float | None, float | None],
) -> list[np.ndarray]:
    times = table.times_s
    if len(times) < 3:
        return []
    intervals = np.diff(times)
    median_rr_s = compute_running_quantile(
        intervals, _MEDIAN_WINDOW_SIZE // 2, padding="reflect"
    ).clip(1e-3)
    ratio = intervals / median_rr_s
    premature_mask = types == PREMATURE
    valid_mask = ~flag_overlaps(times[:-1], times[1:], exclusions) & (types[1:] != AFTER_PAUSE)
    long_mask = valid_mask & (ratio > _MISSED_BEAT_RR_RATIO) & ~(premature_mask[:-1] & (ratio < 2))
    irregular_mask = (
        valid_mask & (ratio <= _MISSED_BEAT_RR_RATIO) & (np.abs(ratio - 1) > max_deviation)
    )
    irregular_mask &= ~premature_mask[:-1] & ~premature_mask[1:]
    # Offset of the first missing beat. In a long gap, one median interval after the last beat.
    offset_s = np.where(ratio < 4.5, intervals / np.maximum(np.round(ratio), 1), median_rr_s)
    flag_arrays = [
        _build_flag_rows(
            (times[:-1] + offset_s)[long_mask], FlagReason.LONG_INTERVAL, ratio[long_mask]
        )
    ]

    # A beat between two irregular intervals explains both. For an isolated one, flag the end whose
    # two intervals sum closer to one or two median intervals.
    preceding_irregular_mask = np.r_[False, irregular_mask]
    following_irregular_mask = np.r_[irregular_mask, False]
    pair_ratio = np.r_[np.inf, ratio[:-1] + ratio[1:], np.inf]
    residual = np.minimum(np.abs(pair_ratio - 1), np.abs(pair_ratio - 2))
    flagged_mask = preceding_irregular_mask & following_irregular_mask
    isolated_indices = np.flatnonzero(irregular_mask & ~flagged_mask[:-1] & ~flagged_mask[1:])
    flagged_mask[
        isolated_indices + (residual[isolated_indices + 1] <= residual[isolated_indices])
    ] = True
    value = np.where(preceding_irregular_mask, np.r_[1, ratio], np.r_[ratio, 1])
    flag_arrays.append(
        _build_flag_rows(times[flagged_mask], FlagReason.IRREGULAR_INTERVAL, value[flagged_mask])
    )

    for end_s, index, direction in ((ends[0], 0, -1), (ends[1], -1, 1)):
        if (
            end_s is not None
            and (edge_ratio := abs(end_s - times[index]) / median_rr_s[index]) > 1.2
        ):
            expected_s = np.array([times[index] + direction * median_rr_s[index]])
            expected_s = expected_s[~flag_contained_times(exclusions, expected_s)]
            flag_arrays.append(_build_flag_rows(expected_s, FlagReason.LONG_INTERVAL, edge_ratio))
    return flag_arrays


def _flag_maternal_coincidence(times_s: Floats, maternal_s: Floats) -> np.ndarray:
    coincident_mask = compute_nearest_distance(times_s, maternal_s) <= TOLERANCE_S
    starts, stops = find_runs(coincident_mask).T
    lengths = stops - starts
    coincident_s = times_s[coincident_mask][np.repeat(lengths >= _MIN_COINCIDENT_RUN, lengths)]
    page_start_mask = np.diff(coincident_s // _PAGE_S, prepend=-1) > 0
    return _build_flag_rows(coincident_s[page_start_mask], FlagReason.MATERNAL_COINCIDENCE)


def _select_unmatched(
    times_s: Floats, reference_s: Floats, tolerance_s: float = TOLERANCE_S
) -> Floats:
    return times_s[compute_nearest_distance(times_s, reference_s) > tolerance_s]


def _deduplicate_flags(flags: np.ndarray) -> np.ndarray:
    flags = flags[np.argsort(flags["time_s"], kind="stable")]
    group = np.cumsum(np.diff(flags["time_s"], prepend=-np.inf) > TOLERANCE_S)
    order = np.lexsort((flags["reason"], group))
    flags = flags[order[np.diff(group[order], prepend=-1) > 0]]
    flags["evidence"] = np.bincount(group)[1:]
    return flags
