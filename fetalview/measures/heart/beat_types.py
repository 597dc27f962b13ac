"""Beat classification and irregular-rhythm detection from beat times alone.

Sinus rhythm changes little between beats, even in a steep deceleration. An abnormal type therefore
requires both an interval that deviates from the local median and an abrupt change into and out of
it. Timing cannot distinguish a dropped beat from a missed detection: both are a pause.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from fetalview.core import Beats, Floats, Stretch
from fetalview.core.intervals import find_runs, merge_intervals
from fetalview.core.marks import AFTER_PAUSE, NORMAL, PREMATURE, get_base_beat_type
from fetalview.measures.heart.rate import compute_rr_intervals

IRREGULAR_RHYTHM = "irregular rhythm"

# RR ratios. The first two lie between a detector's timing error and the least premature beats of
# NIFEADB's ARR_07.
_PREMATURE_RATIO = 1.08
_POST_PREMATURE_RATIO = 1.15
_PAUSE_RATIO = 1.4
ABRUPT_FAST_RATIO = 1.25
ABRUPT_SLOW_RATIO = 1.6
_FAST_RR_S = 60 / 180
_SLOW_RR_S = 60 / 100
_MEDIAN_WINDOW_BEATS = 21
_MIN_RUN_LENGTH = 3
# A longer run is a tachycardia, of which only the first beat counts as premature.
MAX_PREMATURE_RUN = 10
# Irregular rhythm: at least COUNT abnormal beats, each within GAP beats of the previous.
MIN_IRREGULAR_COUNT = 4
_MAX_IRREGULAR_GAP = 5


@dataclass(frozen=True, eq=False)
class SuggestedRhythm:
    """One of `BEAT_TYPES` per beat, and the intervals of irregular rhythm."""

    types: NDArray[np.object_]
    irregular_intervals: tuple[Stretch, ...]


def suggest_rhythm(beats: Beats, signal_loss: Iterable[Stretch] = ()) -> SuggestedRhythm:
    """Classify `beats` by their timing. Types already set in `beats` take precedence.

    The beat that ends a post-premature pause is normal. The rhythm is irregular where premature
    beats or pauses are frequent, and in a fast or slow run that starts or ends abruptly.
    """
    rr_s = compute_rr_intervals(beats, signal_loss).rr_s
    types = np.full(len(beats), NORMAL, dtype=object)
    premature_mask, pause_mask, abrupt_mask = np.zeros((3, len(rr_s)), dtype=bool)
    for start, stop, has_abrupt_onset in _iter_fast_runs(rr_s):
        abrupt_mask[start:stop] = True
        if has_abrupt_onset:
            premature_mask[start : stop if stop - start <= MAX_PREMATURE_RUN else start + 1] = True
    for start, stop in _iter_slow_runs(rr_s):
        abrupt_mask[start:stop] = pause_mask[start:stop] = True
    median_rr_s = _compute_median_rr(np.where(abrupt_mask, np.nan, rr_s))
    premature_mask |= _flag_premature(rr_s, median_rr_s)
    pause_mask |= _flag_pauses(rr_s, median_rr_s)
    types[1:][pause_mask & ~np.r_[False, (premature_mask | abrupt_mask & ~pause_mask)[:-1]]] = (
        AFTER_PAUSE
    )
    types[1:][premature_mask] = PREMATURE
    if beats.types is not None:
        for label in set(beats.types) - {""}:
            types[beats.types == label] = get_base_beat_type(label)
    return SuggestedRhythm(
        types, _find_irregular_intervals(beats.times_s, rr_s, types, abrupt_mask)
    )


def _shift_values(values: Floats, offset: int) -> Floats:
    """Return `values[i + offset]` for each index i; NaN out of bounds."""
    padded_values = np.pad(values, abs(offset), constant_values=np.nan)
    return padded_values[abs(offset) + offset :][: len(values)]


def _iter_fast_runs(rr_s: Floats) -> Iterator[tuple[int, int, bool]]:
    """Yield (start, stop, has_abrupt_onset) of each fast run with an abrupt onset or end."""
    # Require two slower intervals: a single one is a dropped beat.
    previous_rr_s = np.minimum(_shift_values(rr_s, -1), _shift_values(rr_s, -2))
    next_rr_s = np.minimum(_shift_values(rr_s, 1), _shift_values(rr_s, 2))
    for start, stop in find_runs(rr_s < _FAST_RR_S, _MIN_RUN_LENGTH):
        run_s = rr_s[start:stop]
        has_abrupt_onset = previous_rr_s[start] > ABRUPT_FAST_RATIO * np.median(
            run_s[:_MIN_RUN_LENGTH]
        )
        if has_abrupt_onset or next_rr_s[stop - 1] > ABRUPT_FAST_RATIO * np.median(
            run_s[-_MIN_RUN_LENGTH:]
        ):
            yield start, stop, bool(has_abrupt_onset)


def _iter_slow_runs(rr_s: Floats) -> Iterator[tuple[int, int]]:
    """Yield slow runs bounded by a near 2:1 rate change, as in a 2:1 block."""
    onset_mask = rr_s > ABRUPT_SLOW_RATIO * _shift_values(rr_s, -1)
    end_mask = rr_s > ABRUPT_SLOW_RATIO * _shift_values(rr_s, 1)
    for start, stop in find_runs(rr_s > _SLOW_RR_S):
        if stop - start >= _MIN_RUN_LENGTH and onset_mask[start] and end_mask[stop - 1]:
            yield start, stop


def _compute_median_rr(rr_s: Floats) -> Floats:
    """Return the running median of two-interval means, which is unbiased by bigeminy."""
    previous_rr_s, next_rr_s = _shift_values(rr_s, -1), _shift_values(rr_s, 1)

    def is_similar(first_s: Floats, second_s: Floats) -> NDArray[np.bool_]:
        return np.maximum(first_s, second_s) < _POST_PREMATURE_RATIO * np.minimum(first_s, second_s)

    # Frequent dropped beats would raise the median until the other beats appear premature.
    stable_mask = is_similar(previous_rr_s, _shift_values(rr_s, -2)) | is_similar(
        next_rr_s, _shift_values(rr_s, 2)
    )
    dropped_mask = (
        (rr_s > _PAUSE_RATIO * previous_rr_s) & is_similar(previous_rr_s, next_rr_s) & stable_mask
    )
    rr_s = np.where(dropped_mask, previous_rr_s, rr_s)
    valid_mask = np.isfinite(rr_s)
    median_rr_s = np.full(len(rr_s), np.nan)
    if valid_mask.sum() >= _MIN_RUN_LENGTH:
        padded_s = np.pad(
            rr_s[valid_mask],
            (_MEDIAN_WINDOW_BEATS // 2, _MEDIAN_WINDOW_BEATS // 2 + 1),
            mode="reflect",
        )
        means_s = (padded_s[:-1] + padded_s[1:]) / 2
        windows_s = sliding_window_view(means_s, _MEDIAN_WINDOW_BEATS)
        # np.median copies its windows: tens of megabytes for 24 h of beats.
        chunks_s = np.array_split(windows_s, len(windows_s) // 10_000 + 1)
        median_rr_s[valid_mask] = np.concatenate(
            [np.median(chunk_s, axis=1) for chunk_s in chunks_s]
        )
    return median_rr_s


def _flag_premature(rr_s: Floats, median_rr_s: Floats) -> NDArray[np.bool_]:
    return _flag_abrupt_runs(
        median_rr_s > _PREMATURE_RATIO * rr_s,
        _shift_values(rr_s, -1) / rr_s,
        _shift_values(rr_s, 1) / rr_s,
        (_PREMATURE_RATIO, _POST_PREMATURE_RATIO),
    )


def _flag_pauses(rr_s: Floats, median_rr_s: Floats) -> NDArray[np.bool_]:
    return _flag_abrupt_runs(
        rr_s > _PAUSE_RATIO * median_rr_s,
        rr_s / _shift_values(rr_s, -1),
        rr_s / _shift_values(rr_s, 1),
        (_PAUSE_RATIO, _PAUSE_RATIO),
    )


def _flag_abrupt_runs(
    outlier_mask: NDArray[np.bool_],
    entry_ratio: Floats,
    exit_ratio: Floats,
    min_ratios: tuple[float, float],
) -> NDArray[np.bool_]:
    """Flag outlier runs whose entry and exit ratios exceed `min_ratios`.

    Next to signal loss, one large ratio suffices.
    """
    abrupt_mask = np.zeros(len(outlier_mask), dtype=bool)
    for start, stop in find_runs(outlier_mask):
        ratios = np.array([entry_ratio[start], exit_ratio[stop - 1]])
        abrupt_mask[start:stop] = (ratios > min_ratios).all() or (
            np.isnan(ratios).any() and (ratios > max(*min_ratios, ABRUPT_FAST_RATIO)).any()
        )
    return abrupt_mask


def _find_irregular_intervals(
    times_s: Floats, rr_s: Floats, types: NDArray[np.object_], abrupt_mask: NDArray[np.bool_]
) -> tuple[Stretch, ...]:
    """Return the intervals of irregular rhythm.

    `rr_s` and `abrupt_mask` are per RR interval; `times_s` and `types` are per beat.
    """
    premature_mask = types == PREMATURE
    abnormal_indices = np.flatnonzero((premature_mask | (types == AFTER_PAUSE))[1:])
    irregular_mask = abrupt_mask.copy()
    for group in np.split(
        abnormal_indices, np.flatnonzero(np.diff(abnormal_indices) > _MAX_IRREGULAR_GAP) + 1
    ):
        if len(group) >= MIN_IRREGULAR_COUNT:
            irregular_mask[group[0] : group[-1] + 1] = True
    # Include the pause that ends a run of premature beats.
    irregular_mask[1:] |= (irregular_mask & (premature_mask[1:] | (rr_s < _FAST_RR_S)))[:-1]
    edges_s = times_s[find_runs(irregular_mask & np.isfinite(rr_s))]
    return merge_intervals((float(start_s), float(stop_s)) for start_s, stop_s in edges_s)
