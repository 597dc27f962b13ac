"""Averages locked to beats or events, with a null estimate from jittered triggers."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fetalview.core import Channel, Floats, Progress, no_progress
from fetalview.dsp.beat_windows import extract_complete_windows
from fetalview.dsp.missing import interpolate_missing
from fetalview.measures.eeg.signal_loss import mask_flat_segments

_BLOCK_S = 300.0
_MIN_WINDOW_COUNT = 2
_CONFIDENCE = 0.95
# Maximum trigger jitter for the null estimate over the same intervals.
_JITTER_S = 1.5
_JITTER_REPEATS = 4
_GROUP_BEATS = 12
_CYCLE_S = (0.15, 1.5)
# As fractions of the RR interval.
_T_PHASES = (0.08, 0.62)


@dataclass(frozen=True, eq=False)
class LockedAverage:
    """`mean` of `window_count` windows, in the channel's unit.

    `ci_half_width` is that of the 95 % confidence interval at each lag. With 95 % probability, an
    average at random times is within ±`null_threshold` at every lag; `null_rms` is its expected
    RMS.
    """

    lags_s: Floats
    mean: Floats
    ci_half_width: Floats
    null_threshold: float
    null_rms: float
    window_count: int

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.mean(self.mean**2)))

    @property
    def peak(self) -> float:
        return float(np.abs(self.mean).max())

    @property
    def is_significant(self) -> bool:
        return self.peak > self.null_threshold


def compute_locked_average(
    channel: Channel,
    times_s: Floats,
    before_s: float,
    after_s: float,
    *,
    subtract_baseline: bool = False,
    progress: Progress = no_progress,
) -> LockedAverage | None:
    """Average `channel` around `times_s`; None with fewer than two complete windows.

    Each window's mean is subtracted or, with `subtract_baseline`, its pre-event mean.
    """
    from scipy.stats import t as student

    lags = np.arange(-round(before_s * channel.fs_hz), max(round(after_s * channel.fs_hz), 1) + 1)
    baseline_mask = lags <= 0 if subtract_baseline else np.ones(len(lags), dtype=bool)
    rng = np.random.default_rng(0)
    locked_moments, null_moments = _Moments(len(lags)), _Moments(len(lags))
    times_s = np.sort(times_s)
    max_jitter_s = max(_JITTER_S, before_s + after_s)
    for triggers_s in _iter_trigger_chunks(times_s, len(lags)):
        block = channel.between(
            triggers_s[0] - before_s - max_jitter_s, triggers_s[-1] + after_s + max_jitter_s
        )
        samples = mask_flat_segments(block.read(), block.fs_hz)
        positions = (triggers_s - block.start_s) * block.fs_hz
        locked_moments.add_rows(_extract_windows(samples, positions, lags, baseline_mask))
        for _ in range(1 if len(times_s) > 200 else _JITTER_REPEATS):
            jitter = rng.uniform(-max_jitter_s, max_jitter_s, len(positions)) * block.fs_hz
            null_moments.add_rows(
                _extract_windows(samples, positions + jitter, lags, baseline_mask)
            )
        progress(float(np.searchsorted(times_s, triggers_s[-1], "right")) / len(times_s))
    if locked_moments.window_count < _MIN_WINDOW_COUNT:
        return None
    null_variance = (
        (null_moments if null_moments.window_count >= _MIN_WINDOW_COUNT else locked_moments)
        .compute_variance()
        .mean()
    )
    null_rms = float(np.sqrt(null_variance / locked_moments.window_count))
    # Bonferroni count: about one independent value per cycle of the ECG bandwidth.
    independent_count = min(len(lags), max(100 * (before_s + after_s), 1))
    tail_probability = (1 - _CONFIDENCE) / 2
    return LockedAverage(
        lags / channel.fs_hz,
        locked_moments.compute_mean(),
        student.isf(tail_probability, locked_moments.window_count - 1)
        * np.sqrt(locked_moments.compute_variance() / locked_moments.window_count),
        float(
            student.isf(
                tail_probability / independent_count,
                max(null_moments.window_count, locked_moments.window_count) - 1,
            )
            * null_rms
        ),
        null_rms,
        locked_moments.window_count,
    )


def subtract_locked_average(channel: Channel, beats_s: Floats) -> Channel:
    """Return a lazy channel with the mean cycle of each group of 12 beats subtracted.

    This removes 1/12 of the EEG power at any heart rate.
    """
    starts = np.rint((beats_s - _CYCLE_S[0] - channel.start_s) * channel.fs_hz).astype(np.intp)
    starts = starts[(starts >= 0) & (starts < channel.n_samples)]
    return (
        replace(channel, source=_LockedSubtractionSource(channel, starts))
        if len(starts)
        else channel
    )


@dataclass(frozen=True, eq=False)
class _LockedSubtractionSource:
    channel: Channel
    # The first sample of each cycle.
    starts: np.ndarray

    def __len__(self) -> int:
        return self.channel.n_samples

    def read(self, start: int, stop: int) -> Floats:
        max_cycle_length = round(_CYCLE_S[1] * self.channel.fs_hz)
        read_start = max(start - _GROUP_BEATS * max_cycle_length, 0)
        samples = self.channel.read(read_start, stop + _GROUP_BEATS * max_cycle_length).copy()
        sample_indices = read_start + np.arange(len(samples))
        cycle = np.searchsorted(self.starts, sample_indices, "right") - 1
        lag = sample_indices - self.starts[cycle]
        valid_mask = np.isfinite(mask_flat_segments(samples, self.channel.fs_hz))
        valid_indices = np.flatnonzero((cycle >= 0) & (lag < max_cycle_length) & valid_mask)
        if len(valid_indices):
            groups = cycle[valid_indices] // _GROUP_BEATS - cycle[valid_indices[0]] // _GROUP_BEATS
            levels = np.bincount(groups, samples[valid_indices]) / np.maximum(
                np.bincount(groups), 1
            )
            bin_indices = groups * max_cycle_length + lag[valid_indices]
            counts = np.bincount(bin_indices)
            means = np.bincount(bin_indices, samples[valid_indices] - levels[groups]) / np.maximum(
                counts, 1
            )
            samples[valid_indices] -= np.where(2 * counts >= _GROUP_BEATS, means, 0.0)[bin_indices]
        return samples[start - read_start : stop - read_start]


def interpolate_over_t_waves(channel: Channel, beats_s: Floats) -> Channel:
    """Return a lazy channel linearly interpolated across each ST segment and T wave.

    This removes about half of the power above 4 Hz.
    """
    return (
        replace(channel, source=_TWaveInterpolationSource(channel, beats_s))
        if len(beats_s) > 1
        else channel
    )


@dataclass(frozen=True, eq=False)
class _TWaveInterpolationSource:
    channel: Channel
    beats_s: Floats

    def __len__(self) -> int:
        return self.channel.n_samples

    def read(self, start: int, stop: int) -> Floats:
        channel, margin = self.channel, round(_CYCLE_S[1] * self.channel.fs_hz)
        read_start = max(start - margin, 0)
        samples = mask_flat_segments(channel.read(read_start, stop + margin), channel.fs_hz)
        times_s = channel.start_s + (read_start + np.arange(len(samples))) / channel.fs_hz
        cycle, phase = np.divmod(np.interp(times_s, self.beats_s, range(len(self.beats_s))), 1)
        cycles_s = np.append(np.diff(self.beats_s), np.inf)[cycle.astype(np.intp)]
        t_wave_mask = (phase > _T_PHASES[0]) & (phase < _T_PHASES[1]) & (cycles_s < _CYCLE_S[1])
        interpolated_samples = np.where(
            np.isnan(samples), np.nan, interpolate_missing(np.where(t_wave_mask, np.nan, samples))
        )
        return interpolated_samples[start - read_start : stop - read_start]


class _Moments:
    def __init__(self, length: int) -> None:
        self.window_count = 0
        self._sum, self._sum_squares = np.zeros(length), np.zeros(length)

    def add_rows(self, rows: Floats) -> None:
        self.window_count += len(rows)
        self._sum += rows.sum(axis=0)
        self._sum_squares += np.einsum("ij,ij->j", rows, rows)

    def compute_mean(self) -> Floats:
        return self._sum / self.window_count

    def compute_variance(self) -> Floats:
        return np.maximum(self._sum_squares - self.window_count * self.compute_mean() ** 2, 0) / (
            self.window_count - 1
        )


def _iter_trigger_chunks(times_s: Floats, length: int) -> Iterator[Floats]:
    """Yield chunks of `times_s` small enough to bound the memory of samples and windows."""
    start, max_count = 0, max(1_000_000 // length, 1)
    while start < len(times_s):
        stop = min(int(np.searchsorted(times_s, times_s[start] + _BLOCK_S)), start + max_count)
        yield times_s[start:stop]
        start = stop


def _extract_windows(
    samples: Floats, positions: Floats, lags: np.ndarray, baseline_mask: np.ndarray
) -> Floats:
    rows = extract_complete_windows(samples, positions, lags[0], lags[-1])
    return rows - rows[:, baseline_mask].mean(axis=1, keepdims=True)
