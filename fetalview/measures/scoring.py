"""Scoring of detected beats against reference beats: counts, fractions and timing."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fetalview.core import Beats, Floats, Stretch
from fetalview.core.intervals import flag_contained_times, merge_intervals

TOLERANCE_S = 0.05
# Rounding margin, so that times exactly one tolerance apart match.
_ROUNDING_S = 1e-9


@dataclass(frozen=True, eq=False)
class BeatScore:
    """Beat detection score. Fractions range from 0 to 1; an undefined metric is None, never 0."""

    # Reference and detected time of each matched pair.
    reference_s: Floats
    detected_s: Floats
    missed_s: Floats
    false_s: Floats
    # Count of intervals between adjacent reference beats without a false detection.
    tn: int

    @property
    def tp(self) -> int:
        return len(self.reference_s)

    @property
    def fn(self) -> int:
        return len(self.missed_s)

    @property
    def fp(self) -> int:
        return len(self.false_s)

    @property
    def se(self) -> float | None:
        return _compute_fraction(self.tp, self.fn)

    @property
    def ppv(self) -> float | None:
        return _compute_fraction(self.tp, self.fp)

    @property
    def f1(self) -> float | None:
        return _compute_fraction(2 * self.tp, self.fp + self.fn)

    @property
    def accuracy(self) -> float | None:
        return _compute_fraction(self.tp, self.fp + self.fn)

    @property
    def specificity(self) -> float | None:
        return _compute_fraction(self.tn, self.fp)

    @property
    def npv(self) -> float | None:
        return _compute_fraction(self.tn, self.fn)

    @property
    def accuracy_with_negatives(self) -> float | None:
        return _compute_fraction(self.tp + self.tn, self.fp + self.fn)

    @property
    def errors_s(self) -> Floats:
        """Detected minus reference time, for each matched pair."""
        return self.detected_s - self.reference_s

    @property
    def timing_ms(self) -> float | None:
        """The mean absolute error of the matched pairs."""
        return 1000 * float(np.abs(self.errors_s).mean()) if self.tp else None

    @property
    def bias_ms(self) -> float | None:
        return 1000 * float(self.errors_s.mean()) if self.tp else None


def score_beats(
    detected_beats: Beats,
    reference: Beats,
    valid_intervals: Iterable[Stretch] | None = None,
    tolerance_s: float = TOLERANCE_S,
) -> BeatScore:
    """Score `detected_beats` within `valid_intervals`, by default everywhere.

    Beats are matched first, and a pair is scored if its reference beat is in an interval. A
    boundary between the two beats of a pair therefore causes no false negative or false positive.
    """
    intervals = (
        ((-np.inf, np.inf),) if valid_intervals is None else merge_intervals(valid_intervals)
    )
    detected_s, reference_s = detected_beats.times_s, reference.times_s
    detected_indices, reference_indices = match_times(detected_s, reference_s, tolerance_s)
    scored_mask = flag_contained_times(intervals, reference_s[reference_indices])
    missed_s = np.delete(reference_s, reference_indices)
    false_s = np.delete(detected_s, detected_indices)
    false_s = false_s[flag_contained_times(intervals, false_s)]
    return BeatScore(
        reference_s=reference_s[reference_indices[scored_mask]],
        detected_s=detected_s[detected_indices[scored_mask]],
        missed_s=missed_s[flag_contained_times(intervals, missed_s)],
        false_s=false_s,
        tn=_count_true_negatives(reference_s, false_s, intervals),
    )


def match_times(
    first_s: Floats, second_s: Floats, tolerance_s: float = TOLERANCE_S
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return the indices of a maximum one-to-one matching of two sorted series, nearest first."""
    first_times, second_times = first_s.tolist(), second_s.tolist()
    limit_s = tolerance_s + _ROUNDING_S
    pairs = []
    i = j = 0
    while i < len(first_times) and j < len(second_times):
        if abs(first_times[i] - second_times[j]) <= limit_s:
            pairs.append((i, j))
            i, j = i + 1, j + 1
        elif first_times[i] < second_times[j]:
            i += 1
        else:
            j += 1
    # Greedy earliest matching maximises the pair count; a later unmatched time may be nearer.
    next_i, next_j = len(first_times), len(second_times)
    for pair_index in reversed(range(len(pairs))):
        i, j = pairs[pair_index]
        while i + 1 < next_i and abs(first_times[i + 1] - second_times[j]) <= abs(
            first_times[i] - second_times[j]
        ):
            i += 1
        while j + 1 < next_j and abs(first_times[i] - second_times[j + 1]) <= abs(
            first_times[i] - second_times[j]
        ):
            j += 1
        next_i, next_j = pairs[pair_index] = i, j
    indices = np.array(pairs, dtype=np.intp).reshape(-1, 2)
    return indices[:, 0], indices[:, 1]


def _count_true_negatives(
    reference_s: Floats, false_s: Floats, valid_intervals: tuple[Stretch, ...]
) -> int:
    count = 0
    for start_s, stop_s in valid_intervals:
        start, stop = np.searchsorted(reference_s, (start_s, np.nextafter(stop_s, np.inf)))
        cumulative_false = np.searchsorted(false_s, reference_s[start:stop])
        count += int(np.count_nonzero(np.diff(cumulative_false) == 0))
    return count


def _compute_fraction(hit_count: int, miss_count: int) -> float | None:
    return hit_count / (hit_count + miss_count) if hit_count + miss_count else None
