"""A Holter-style summary of typed beats: ectopic groups, pauses and rhythm episodes.

The fetal rate limits are those of the AHA statement (Donofrio et al., Circulation 129(21), 2014).
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fetalview.core import Floats, Stretch
from fetalview.core.intervals import find_runs, flag_contained_times, subtract_intervals
from fetalview.core.marks import AFTER_PAUSE, PREMATURE
from fetalview.dsp.sliding import compute_running_quantile
from fetalview.measures.ctg.episodes import BRADYCARDIA, TACHYCARDIA
from fetalview.measures.heart.beat_types import (
    ABRUPT_FAST_RATIO,
    ABRUPT_SLOW_RATIO,
    IRREGULAR_RHYTHM,
    MAX_PREMATURE_RUN,
    MIN_IRREGULAR_COUNT,
    SuggestedRhythm,
)

BIGEMINY, TRIGEMINY, QUADRIGEMINY = "bigeminy", "trigeminy", "quadrigeminy"
SINGLE, COUPLET, RUN, PAUSE = "premature beat", "couplet", "run", "pause"
EPISODE_LABELS = (TACHYCARDIA, BRADYCARDIA, BIGEMINY, TRIGEMINY, QUADRIGEMINY, IRREGULAR_RHYTHM)
BEAT_EVENT_LABELS = (RUN, COUPLET, PAUSE, SINGLE)
RHYTHM_LABELS = (*EPISODE_LABELS, *BEAT_EVENT_LABELS)

FETAL_LIMITS_BPM = (110.0, 180.0)
# Outside the range of a newborn's sinus rate, asleep or crying.
NEONATAL_LIMITS_BPM = (80.0, 220.0)

# Tolerance for matching an interval edge to a beat, since stored times are rounded.
_TOLERANCE_S = 1e-3
_MIN_PATTERN_CYCLES = 3
_RATE_HALF_WIDTH_BEATS = 3
# Minimum duration of a fast or slow rate without an abrupt edge, indexed by the count of edges
# outside the recording. A shorter interval is an acceleration or a deceleration.
_MIN_GRADUAL_S = (180.0, 60.0, 10.0)
# Signal loss or a return within the limits up to this duration does not end a gradual episode.
_MAX_INTERRUPTION_S = 10.0


@dataclass(frozen=True)
class RhythmEvent:
    """An event from the beat at `onset_s` to the beat at `stop_s`, with derived measurements.

    `is_abrupt` is None if the onset was not recorded, or `label` is not a rate episode.
    """

    label: str
    onset_s: float
    stop_s: float
    rate_bpm: float | None
    is_abrupt: bool | None
    premature_count: int

    @property
    def interval(self) -> Stretch:
        return self.onset_s, self.stop_s

    @property
    def duration_s(self) -> float:
        return self.stop_s - self.onset_s

    @property
    def description(self) -> str:
        if self.label in (SINGLE, PAUSE):
            return f"{'coupling' if self.label == SINGLE else 'RR'} {1000 * self.duration_s:.0f} ms"
        onset_text = {True: "abrupt onset", False: "gradual onset", None: "onset not recorded"}
        parts = (
            f"{self.rate_bpm:.0f} bpm" if self.rate_bpm else "",
            onset_text[self.is_abrupt]
            if self.label in (TACHYCARDIA, BRADYCARDIA)
            else f"{self.premature_count:,} premature beats" * (self.premature_count > 1),
        )
        return ", ".join(filter(None, parts))


@dataclass(frozen=True, eq=False)
class EctopicGroups:
    """Per group of consecutive premature beats: its size, first beat and coupling interval."""

    sizes: NDArray[np.intp]
    first_indices: NDArray[np.intp]
    coupling_s: Floats


@dataclass(frozen=True, eq=False)
class TypedBeats:
    """Per beat: its time, the interval that it ends (NaN if invalid), and its type."""

    times_s: Floats
    rr_s: Floats
    types: NDArray[np.object_]

    @classmethod
    def from_rhythm(cls, times_s: Floats, rr_s: Floats, rhythm: SuggestedRhythm) -> TypedBeats:
        """Build from `times_s`, `rr_s` (one element shorter) and the types of `rhythm`."""
        return cls(times_s, np.r_[np.nan, rr_s][: len(times_s)], rhythm.types)

    def find_groups(self) -> EctopicGroups:
        """Group the premature beats; an invalid interval ends a group."""
        premature_mask = self.types == PREMATURE
        first_mask = premature_mask & ~(np.r_[False, premature_mask][:-1] & np.isfinite(self.rr_s))
        sizes = np.bincount(np.cumsum(first_mask)[premature_mask])[1:]
        return EctopicGroups(sizes, np.flatnonzero(first_mask), self.rr_s[first_mask])

    def take(self, selector: slice | NDArray[np.bool_]) -> TypedBeats:
        return TypedBeats(self.times_s[selector], self.rr_s[selector], self.types[selector])

    def select_intervals(self, interval: Stretch) -> slice:
        """Return the slice of the beats that end an RR interval within `interval`."""
        start, stop = np.searchsorted(self.times_s, np.add(interval, _TOLERANCE_S)).tolist()
        return slice(start, stop)


def detect_rhythm_events(
    beats: TypedBeats,
    irregular_intervals: Iterable[Stretch] = (),
    limits_bpm: tuple[float, float] = FETAL_LIMITS_BPM,
) -> tuple[RhythmEvent, ...]:
    """Return the episodes, and the ectopic groups and pauses outside rate or pattern episodes."""
    groups = beats.find_groups()
    rate_episodes = [
        (label, interval)
        for label, limit_bpm in zip((BRADYCARDIA, TACHYCARDIA), limits_bpm, strict=True)
        for interval in _iter_rate_episodes(beats, label, limit_bpm)
    ]
    episodes = [
        *rate_episodes,
        *(
            (label, interval)
            for period, label in enumerate((BIGEMINY, TRIGEMINY, QUADRIGEMINY), 2)
            for interval in _iter_patterns(beats, groups, period)
        ),
    ]
    explained_mask = flag_contained_times(
        [item[1] for item in episodes], beats.times_s - _TOLERANCE_S
    )
    beat_events = list(_iter_beat_events(beats, groups, explained_mask))
    stops_s = np.sort([interval[1] for _, interval in beat_events])
    episodes += (
        (IRREGULAR_RHYTHM, interval)
        for interval in subtract_intervals(irregular_intervals, (item[1] for item in episodes))
        if np.ptp(np.searchsorted(stops_s, interval, "right")) >= MIN_IRREGULAR_COUNT
    )
    return measure_rhythm_events(beats, (*episodes, *beat_events))


def measure_rhythm_events(
    beats: TypedBeats, labelled_intervals: Iterable[tuple[str, Stretch]]
) -> tuple[RhythmEvent, ...]:
    """Measure detected or marked intervals, and sort them by onset."""
    events = []
    for label, interval in labelled_intervals:
        index_slice = beats.select_intervals(interval)
        rr_s = beats.rr_s[index_slice]
        rr_s = rr_s[np.isfinite(rr_s)]
        is_abrupt = None
        if label in (TACHYCARDIA, BRADYCARDIA):
            is_abrupt = _is_abrupt_edge(beats.rr_s, index_slice.start, label)
        events.append(
            RhythmEvent(
                label,
                float(interval[0]),
                float(interval[1]),
                rate_bpm=float(60 / rr_s.mean()) if len(rr_s) else None,
                is_abrupt=is_abrupt,
                premature_count=int(np.count_nonzero(beats.types[index_slice] == PREMATURE)),
            )
        )
    return tuple(sorted(events, key=lambda event: (event.onset_s, -event.stop_s)))


def flag_rejected_beats(
    beats: TypedBeats, detected: Sequence[RhythmEvent], retained: Iterable[tuple[str, Stretch]]
) -> NDArray[np.bool_]:
    """Return a mask of the beats of `detected` groups and pauses that no `retained` one covers."""
    detected_mask, retained_mask = (
        flag_contained_times(
            [interval for label, interval in items if label in BEAT_EVENT_LABELS],
            beats.times_s - _TOLERANCE_S,
        )
        for items in (((event.label, event.interval) for event in detected), retained)
    )
    return detected_mask & ~retained_mask


def _iter_beat_events(
    beats: TypedBeats, groups: EctopicGroups, explained_mask: NDArray[np.bool_]
) -> Iterator[tuple[str, Stretch]]:
    listed_mask = np.isfinite(beats.rr_s) & ~explained_mask
    for index, size in zip(groups.first_indices.tolist(), groups.sizes.tolist(), strict=True):
        if listed_mask[index]:
            label = (SINGLE, COUPLET, RUN)[min(size, 3) - 1]
            yield label, (beats.times_s[index - 1], beats.times_s[index + size - 1])
    for index in np.flatnonzero((beats.types == AFTER_PAUSE) & listed_mask).tolist():
        yield PAUSE, (beats.times_s[index - 1], beats.times_s[index])


def _iter_patterns(beats: TypedBeats, groups: EctopicGroups, period: int) -> Iterator[Stretch]:
    """Yield the intervals in which every `period`-th beat is a single premature beat."""
    indices, single_mask = groups.first_indices, (groups.sizes == 1) & (groups.coupling_s > 0)
    break_counts = np.cumsum(np.isnan(beats.rr_s) | (beats.types == AFTER_PAUSE))[indices]
    link_mask = (
        (np.diff(indices) == period)
        & (np.diff(break_counts) == 0)
        & single_mask[:-1]
        & single_mask[1:]
    )
    for start, stop in find_runs(link_mask, _MIN_PATTERN_CYCLES - 1):
        last_index = indices[stop]
        last_index += np.isfinite(beats.rr_s[last_index + 1 : last_index + 2]).sum()
        yield beats.times_s[indices[start] - 1], beats.times_s[last_index]


def _iter_rate_episodes(beats: TypedBeats, label: str, limit_bpm: float) -> Iterator[Stretch]:
    """Yield the intervals beyond `limit_bpm` that have an abrupt edge or are sustained."""
    indices = np.flatnonzero(np.isfinite(beats.rr_s))
    if len(indices) <= MAX_PREMATURE_RUN:
        return
    rr_s, stops_s = beats.rr_s[indices], beats.times_s[indices]
    sign = 1 if label == BRADYCARDIA else -1
    raw_mask = sign * (rr_s - 60 / limit_bpm) > 0
    # Means of two intervals give the true rate in bigeminy.
    means_s = (rr_s + np.r_[rr_s[1], rr_s[:-1]]) / 2
    median_s = compute_running_quantile(means_s, _RATE_HALF_WIDTH_BEATS, padding="reflect")
    mask = sign * (median_s - 60 / limit_bpm) > 0
    # Averaging shifts each edge by a beat, so refine the edges with the raw intervals.
    mask |= raw_mask & (np.r_[mask[1:], False] | np.r_[False, mask[:-1]])
    loss_indices = np.flatnonzero(np.diff(stops_s) > _MAX_INTERRUPTION_S) + 1
    episodes: list[tuple[int, int, bool]] = []
    for run_start, run_stop in find_runs(mask):
        run = np.arange(run_start, run_stop)
        for part in np.split(run, np.flatnonzero(np.isin(run, loss_indices))):
            if len(part := part[raw_mask[part]]) <= MAX_PREMATURE_RUN:
                continue
            start, last_index = int(part[0]), int(part[-1])
            is_abrupt = bool(
                _is_abrupt_edge(beats.rr_s, indices[start], label)
                or _is_abrupt_edge(
                    beats.rr_s[::-1], len(beats.rr_s) - 1 - indices[last_index], label
                )
            )
            if (
                episodes
                and not (is_abrupt or episodes[-1][2])
                and stops_s[start] - stops_s[episodes[-1][1]] <= _MAX_INTERRUPTION_S
            ):
                start = episodes.pop()[0]
            episodes.append((start, last_index, is_abrupt))
    for start, last_index, is_abrupt in episodes:
        open_edge_count = (start < _RATE_HALF_WIDTH_BEATS) + (
            last_index >= len(indices) - _RATE_HALF_WIDTH_BEATS
        )
        if is_abrupt or rr_s[start : last_index + 1].sum() >= _MIN_GRADUAL_S[open_edge_count]:
            yield beats.times_s[indices[start] - 1], stops_s[last_index]


def _is_abrupt_edge(rr_s: Floats, index: int, label: str) -> bool | None:
    """Return whether the rate steps to `label` at `rr_s[index]`; None without intervals there.

    The step may be two beats earlier, since a tachycardia often speeds up over its first beats.
    """
    results = [_is_rate_step(rr_s, index - offset, label) for offset in range(min(3, index + 1))]
    return any(results) or results[0]


def _is_rate_step(rr_s: Floats, index: int, label: str) -> bool | None:
    before_s, after_s = rr_s[max(index - 3, 0) : index], rr_s[index : index + 3]
    if min(len(before_s), len(after_s)) < 2 or np.isnan(before_s[-1] + after_s[0]):
        return None
    ratios = np.array([after_s[0] / before_s[-1], np.nanmedian(after_s) / np.nanmedian(before_s)])
    if label == BRADYCARDIA:
        return bool((ratios > ABRUPT_SLOW_RATIO).all())
    return bool((1 / ratios > ABRUPT_FAST_RATIO).all())
