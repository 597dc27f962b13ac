"""Set operations on time intervals, each a (start_s, stop_s) pair."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike, NDArray

type Stretch = tuple[float, float]


def merge_intervals(intervals: Iterable[Stretch], max_gap_s: float = 0.0) -> tuple[Stretch, ...]:
    """Sort `intervals` and merge those that overlap or are at most `max_gap_s` apart."""
    merged_intervals: list[Stretch] = []
    for start, stop in sorted(intervals):
        if merged_intervals and start <= merged_intervals[-1][1] + max_gap_s:
            merged_intervals[-1] = (merged_intervals[-1][0], max(merged_intervals[-1][1], stop))
        elif stop > start:
            merged_intervals.append((start, stop))
    return tuple(merged_intervals)


def subtract_intervals(
    intervals: Iterable[Stretch], exclusions: Iterable[Stretch]
) -> tuple[Stretch, ...]:
    remainder: list[Stretch] = []
    exclusions = merge_intervals(exclusions)
    for start, stop in merge_intervals(intervals):
        for exclusion_start, exclusion_stop in exclusions:
            if exclusion_start < stop and exclusion_stop > start:
                remainder.append((start, exclusion_start))
                start = exclusion_stop
        remainder.append((start, stop))
    return tuple((start, stop) for start, stop in remainder if stop > start)


def intersect_intervals(first: Iterable[Stretch], second: Iterable[Stretch]) -> tuple[Stretch, ...]:
    first = merge_intervals(first)
    return subtract_intervals(first, subtract_intervals(first, second))


def sum_durations_s(intervals: Iterable[Stretch]) -> float:
    return float(sum(stop - start for start, stop in merge_intervals(intervals)))


def flag_overlaps(
    starts_s: ArrayLike, stops_s: ArrayLike, intervals: Iterable[Stretch]
) -> NDArray[np.bool_]:
    """Return a mask of the (`starts_s`, `stops_s`) pairs that overlap or touch `intervals`."""
    edges = np.array(merge_intervals(intervals), dtype=float).reshape(-1, 2)
    started_count = np.searchsorted(edges[:, 0], np.asarray(stops_s), side="right")
    ended_count = np.searchsorted(edges[:, 1], np.asarray(starts_s), side="left")
    return np.asarray(started_count > ended_count)


def flag_contained_times(intervals: Iterable[Stretch], times_s: ArrayLike) -> NDArray[np.bool_]:
    """Return a mask of the `times_s` within any of `intervals`, endpoints included."""
    return flag_overlaps(times_s, times_s, intervals)


def find_runs(mask: ArrayLike, min_length: float = 1) -> NDArray[np.intp]:
    """Return a row of (start, stop) indices per run of at least `min_length` True in `mask`."""
    padded_mask = np.concatenate(([False], np.asarray(mask, dtype=bool), [False]))
    runs = np.flatnonzero(padded_mask[1:] != padded_mask[:-1]).reshape(-1, 2)
    return runs if min_length <= 1 else runs[runs[:, 1] - runs[:, 0] >= min_length]
