"""Features that separate the fetal rate from false signals in a Doppler trace.

The valid samples are partitioned into cells of up to 5 s that contain no dropout and no jump. A
monitor switches source at a dropout or a jump, so most features describe the continuous segment
that contains a cell, at three tolerances of continuity.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fetalview.core import Floats
from fetalview.measures.ctg.trace import TRACE_HZ, RateTrace

_CELL_SAMPLE_COUNT = 20
# (maximum dropout in s, maximum jump in bpm) within a segment, from strict to tolerant.
_CONTINUITY_LIMITS = ((0.0, 12.0), (10.0, 16.0), (60.0, 25.0))
_SAME_RATE_BPM = 5.0
_DISTINCT_RATE_BPM = 15.0
# Candidate monitor delays of the maternal rate; the best-matching delay is used.
_MATERNAL_DELAYS_S = (0.0, 5.0, 12.0)
_RATE_BIN_BPM = 5.0
_RATE_BIN_COUNT = 52
_TIME_BIN_S = 10.0
# Upper bound of every duration feature, so that none encodes the length of the recording.
_MAX_DURATION_S = 600.0


@dataclass(frozen=True, eq=False)
class Cells:
    """Consecutive groups of a trace's valid samples. Each array has one value per cell."""

    start_indices: NDArray[np.intp]
    sample_counts: NDArray[np.intp]
    bpm: Floats
    # The dropout and the rate step between the previous cell and this one; 0 for the first.
    gap_s: Floats
    jump_bpm: Floats

    @classmethod
    def from_trace(cls, rate: RateTrace) -> Cells:
        """Partition `rate`, which must have a valid sample."""
        indices, bpm = np.flatnonzero(np.isfinite(rate.values)), rate.valid_values
        gap_s = (np.diff(indices, prepend=indices[0] - 1) - 1) / TRACE_HZ
        jump_bpm, positions = np.diff(bpm, prepend=bpm[0]), np.arange(len(bpm))
        is_break = (gap_s > 0) | (np.abs(jump_bpm) > _CONTINUITY_LIMITS[0][1])
        offsets = positions - np.maximum.accumulate(positions * is_break)
        starts = np.flatnonzero(offsets % _CELL_SAMPLE_COUNT == 0)
        counts = np.diff(starts, append=len(bpm))
        mean_bpm = np.add.reduceat(bpm, starts) / counts
        return cls(indices[starts], counts, mean_bpm, gap_s[starts], jump_bpm[starts])

    @property
    def times_s(self) -> Floats:
        return (self.start_indices + self.sample_counts / 2) / TRACE_HZ

    def average_samples(self, values: Floats) -> Floats:
        """Return each cell's mean of the finite `values`, given per sample of the trace."""
        edges = (self.start_indices, self.start_indices + self.sample_counts)
        return _average_ranges(values, np.ones(len(values)), *edges)

    def average_window(self, values: Floats, before_s: float, after_s: float) -> Floats:
        """Return the mean of the finite per-cell `values` in a window around each cell."""
        times_s = self.times_s
        starts = np.searchsorted(times_s, times_s - before_s)
        stops = np.searchsorted(times_s, times_s + after_s, "right")
        return _average_ranges(values, self.sample_counts, starts, stops)

    def find_segments(
        self, max_gap_s: float, max_jump_bpm: float
    ) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Return the start and stop cell index of the continuous segment around each cell."""
        is_start = (self.gap_s > max_gap_s) | (np.abs(self.jump_bpm) > max_jump_bpm)
        is_start[0] = True
        edges = np.append(np.flatnonzero(is_start), len(is_start))
        segment_indices = is_start.cumsum()
        return edges[segment_indices - 1], edges[segment_indices]

    def average_segment(
        self, values: Floats, segments: tuple[NDArray[np.intp], NDArray[np.intp]], half_s: float
    ) -> Floats:
        """Return the mean of the per-cell `values` within `half_s` and the cell's segment."""
        times_s = self.times_s
        starts = np.maximum(segments[0], np.searchsorted(times_s, times_s - half_s))
        stops = np.minimum(segments[1], np.searchsorted(times_s, times_s + half_s, "right"))
        return _average_ranges(values, self.sample_counts, starts, stops)


def compute_cell_features(
    cells: Cells, rate: RateTrace, maternal_rate: RateTrace | None, uterine: RateTrace | None
) -> NDArray[np.float32]:
    """Return one row of features per cell; NaN where a feature is undefined."""
    nan_values = np.full(len(rate.values), np.nan)
    maternal_bpm = nan_values if maternal_rate is None else maternal_rate.values
    distance_bpm = cells.average_samples(np.abs(rate.values - maternal_bpm))
    roughness_bpm = cells.average_samples(np.abs(np.diff(rate.values, prepend=np.nan)).clip(max=6))
    columns = (
        cells.bpm,
        *_iter_context_features(cells, rate, roughness_bpm),
        *_iter_segment_features(cells, distance_bpm, roughness_bpm),
        *_iter_maternal_features(cells, maternal_bpm, distance_bpm),
        *_iter_waveform_features(cells, rate.values, maternal_bpm),
        *_iter_uterine_features(cells, nan_values if uterine is None else uterine.values),
    )
    return np.array(columns, dtype=np.float32).T


def _iter_context_features(
    cells: Cells, rate: RateTrace, roughness_bpm: Floats
) -> Iterator[Floats]:
    for before_s, after_s in ((15, 15), (90, 0), (0, 90), (600, 0), (0, 600), (1800, 1800)):
        yield cells.bpm - cells.average_window(cells.bpm, before_s, after_s)
    is_valid, indices = np.isfinite(rate.values).astype(float), cells.start_indices
    for half_s in (15, 60, 240):
        half_width = round(half_s * TRACE_HZ)
        edges = ((indices - half_width).clip(0), (indices + half_width).clip(max=len(is_valid)))
        yield _average_ranges(is_valid, np.ones(len(is_valid)), *edges)
        yield cells.average_window(roughness_bpm, half_s, half_s)
    for half_s in (60, 600):
        density = _compute_density(cells.times_s, cells.bpm, cells.sample_counts, half_s, cells)
        yield from (_sample_density(density, cells, factor) for factor in (1, 0.5, 2))


def _iter_segment_features(
    cells: Cells, distance_bpm: Floats, roughness_bpm: Floats
) -> Iterator[Floats]:
    gaps_s, jumps_bpm = np.append(cells.gap_s, 0), np.append(cells.jump_bpm, 0)
    elapsed_s = np.append(0, cells.sample_counts.cumsum()) / TRACE_HZ
    context_bpm = cells.average_window(cells.bpm, 900, 900)
    for limits in _CONTINUITY_LIMITS:
        segments = starts, stops = cells.find_segments(*limits)
        yield np.fmin(elapsed_s[stops] - elapsed_s[starts], _MAX_DURATION_S)
        yield from (jumps_bpm[starts], jumps_bpm[stops], jumps_bpm[starts] - jumps_bpm[stops])
        yield np.fmin(gaps_s[starts] + gaps_s[stops], _MAX_DURATION_S)
        yield (level_bpm := cells.average_segment(cells.bpm, segments, 1800))
        yield level_bpm - context_bpm
        yield cells.bpm - level_bpm
        yield cells.average_segment(roughness_bpm, segments, 120)
        yield from (
            cells.average_segment(distance_bpm.clip(max=30), segments, s) for s in (30, 300)
        )
        # The rate at the segment's ends shows whether it connects to the fetal level.
        yield np.maximum(cells.bpm[starts], cells.bpm[stops - 1]) - cells.bpm


def _iter_maternal_features(
    cells: Cells, maternal_bpm: Floats, distance_bpm: Floats
) -> Iterator[Floats]:
    yield distance_bpm
    indices = np.flatnonzero(np.isfinite(maternal_bpm))
    times_s, valid_bpm = (indices + 0.5) / TRACE_HZ, maternal_bpm[indices]
    if len(indices):
        nearest_bpm = np.interp(cells.times_s, times_s, valid_bpm)
        padded_s = np.r_[-np.inf, times_s, np.inf]
        next_indices = np.searchsorted(padded_s, cells.times_s)
        age_s = np.fmin(
            padded_s[next_indices] - cells.times_s, cells.times_s - padded_s[next_indices - 1]
        )
        nearest_bpm[age_s > _MAX_DURATION_S] = np.nan
    else:
        nearest_bpm = age_s = np.full(len(cells.bpm), np.nan)
    yield from (cells.bpm - nearest_bpm, np.where(np.isnan(nearest_bpm), np.nan, age_s))
    yield from (np.abs(cells.bpm - factor * nearest_bpm) for factor in (1, 0.5, 2))
    is_same = np.where(np.isnan(distance_bpm), np.nan, distance_bpm < _SAME_RATE_BPM)
    for half_s in (15, 60, 300):
        yield cells.average_window(is_same, half_s, half_s)
        yield cells.average_window(np.abs(cells.bpm - nearest_bpm).clip(max=30), half_s, half_s)
    # A rate that differs from a simultaneous maternal rate is evidence of the fetal level.
    is_distinct = distance_bpm > _DISTINCT_RATE_BPM
    for half_s in (60, 600):
        yield cells.bpm - cells.average_window(
            np.where(is_distinct, cells.bpm, np.nan), 2 * half_s, 2 * half_s
        )
        for density in (
            _compute_density(times_s, valid_bpm, np.ones(len(indices)), half_s, cells),
            _compute_density(
                cells.times_s, cells.bpm, cells.sample_counts * is_distinct, half_s, cells
            ),
        ):
            yield _sample_density(density, cells, 1)


def _iter_waveform_features(cells: Cells, bpm: Floats, maternal_bpm: Floats) -> Iterator[Floats]:
    """Yield the rate's variation at three time scales, and its similarity to the maternal one."""
    segments = cells.find_segments(*_CONTINUITY_LIMITS[1])
    for lag_s in (1, 3, 10):
        curvature_bpm = np.abs(bpm - (_advance(bpm, lag_s) + _advance(bpm, -lag_s)) / 2)
        yield cells.average_segment(cells.average_samples(curvature_bpm.clip(max=15)), segments, 90)
    steps_bpm = _advance(bpm, 3) - _advance(bpm, -3)
    distances, correlations = [], []
    for delay_s in _MATERNAL_DELAYS_S:
        aligned_bpm = _advance(maternal_bpm, delay_s)
        distance_bpm = cells.average_samples(np.abs(bpm - aligned_bpm).clip(max=15))
        distances.append([cells.average_segment(distance_bpm, segments, s) for s in (10, 45, 200)])
        maternal_steps_bpm = _advance(aligned_bpm, 3) - _advance(aligned_bpm, -3)
        agreement = cells.average_samples(np.tanh(steps_bpm / 3) * np.tanh(maternal_steps_bpm / 3))
        correlations.append([cells.average_segment(agreement, segments, s) for s in (30, 150)])
    yield from np.fmin.reduce(distances)
    yield from np.fmax.reduce(correlations)


def _advance(values: Floats, lag_s: float) -> Floats:
    """Return the value `lag_s` after each sample; NaN beyond the ends."""
    width = abs(lag := round(lag_s * TRACE_HZ))
    return np.pad(values, width, constant_values=np.nan)[width + lag :][: len(values)]


def _iter_uterine_features(cells: Cells, uterine: Floats) -> Iterator[Floats]:
    """Yield the correlation with uterine activity: a maternal rate rises with contractions."""
    activity = cells.average_samples(uterine)
    x, y = (values - cells.average_window(values, 120, 120) for values in (cells.bpm, activity))
    yield y / np.sqrt(cells.average_window(y**2, 300, 300) + 1)
    for half_s in (90, 300):
        xy, xx, yy = (cells.average_window(v, half_s, half_s) for v in (x * y, x**2, y**2))
        yield xy / np.sqrt(xx * yy + 1)


def _average_ranges(
    values: Floats, weights: NDArray[np.number], starts: NDArray[np.intp], stops: NDArray[np.intp]
) -> Floats:
    """Return the weighted mean of the finite `values[start:stop]`; NaN if there are none."""
    is_finite = np.isfinite(values)
    totals = np.append(0, np.cumsum(np.where(is_finite, values * weights, 0)))
    counts = np.append(0, np.cumsum(is_finite * weights))
    count = counts[stops] - counts[starts]
    return (totals[stops] - totals[starts]) / np.where(count > 0, count, np.nan)


def _compute_density(
    times_s: Floats, bpm: Floats, weights: NDArray[np.number], half_s: float, cells: Cells
) -> Floats:
    """Return the rate distribution within `half_s` of each time bin; NaN without samples."""
    bin_count = int(max(cells.times_s[-1], times_s.max(initial=0)) / _TIME_BIN_S) + 1
    flat_indices = (times_s / _TIME_BIN_S).astype(np.intp) * _RATE_BIN_COUNT + _to_rate_bins(bpm)
    histogram = np.bincount(flat_indices, weights.astype(float), bin_count * _RATE_BIN_COUNT)
    totals = np.pad(histogram.reshape(bin_count, -1).cumsum(axis=0), ((1, 0), (0, 0)))
    rows, half_width = np.arange(bin_count), round(half_s / _TIME_BIN_S)
    counts = (
        totals[(rows + half_width + 1).clip(max=bin_count)] - totals[(rows - half_width).clip(0)]
    )
    total = counts.sum(axis=1, keepdims=True)
    return counts / np.where(total > 0, total, np.nan)


def _sample_density(density: Floats, cells: Cells, factor: float) -> Floats:
    """Return the fraction of `density` within one bin of `factor` times each cell's rate."""
    rows = (cells.times_s / _TIME_BIN_S).astype(np.intp)
    offsets_bpm = np.array([[-_RATE_BIN_BPM], [0], [_RATE_BIN_BPM]])
    return density[rows, _to_rate_bins(factor * cells.bpm + offsets_bpm)].sum(axis=0)


def _to_rate_bins(bpm: Floats) -> NDArray[np.intp]:
    return (bpm / _RATE_BIN_BPM).astype(np.intp).clip(0, _RATE_BIN_COUNT - 1)
