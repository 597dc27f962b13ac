"""Variability of a rate trace: FIGO's bandwidth, the Oxford measures and deceleration capacity."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from fetalview.core import Floats, Stretch
from fetalview.core.intervals import find_runs, flag_overlaps
from fetalview.dsp.missing import compute_nanmean
from fetalview.dsp.sliding import split_blocks
from fetalview.measures.ctg.trace import EPOCH_S, TRACE_HZ, RateTrace

NORMAL_BANDWIDTH_BPM = (5.0, 25.0)
HIGH_VARIATION_MS = 32.0
LOW_VARIATION_MS = 30.0
EPISODE_MINUTE_COUNT = 6

_MINUTE_SAMPLE_COUNT = round(60 * TRACE_HZ)
_EPOCH_SAMPLE_COUNT = round(EPOCH_S * TRACE_HZ)
# The band omits 2 % of the samples on each side, so that an outlier beat does not widen it.
_BAND_QUANTILES = (0.02, 0.98)
# Signal is continuous across a dropout of a few beats, unless the rate jumps as at a change of
# source. FIGO's shortest event lasts 15 s.
_MAX_DROPOUT_S, _MAX_JUMP_BPM, _MIN_RUN_S = 2.0, 25.0, 15.0
# Artefact rejection of Wolf et al. 2019.
_OXFORD_RANGE_BPM = (30.0, 200.0)
_OXFORD_INTERVAL_RATIOS = (0.6, 1.55)
_MIN_EPOCH_SAMPLE_COUNT = 3
# Samples averaged on each side to select an anchor, and to measure the capacity.
_ANCHOR_SAMPLE_COUNT = 5
_CAPACITY_SAMPLE_COUNT = 45
_MIN_CAPACITY_DURATION_S = 300.0


def find_fragments(rate: RateTrace) -> tuple[Stretch, ...]:
    """Return the brief runs of signal between dropouts, too short to show a variability.

    Pooled into one minute, their differences in level would be measured as bandwidth.
    """
    times_s, bpm = rate.times_s[np.isfinite(rate.values)], rate.valid_values
    dropouts_s = np.diff(times_s) - 1 / TRACE_HZ
    is_jump = (dropouts_s > 0) & (np.abs(np.diff(bpm)) > _MAX_JUMP_BPM)
    runs_s = np.split(times_s, np.flatnonzero(is_jump | (dropouts_s > _MAX_DROPOUT_S)) + 1)
    return tuple(
        (run_s[0], run_s[-1] + 0.5 / TRACE_HZ)
        for run_s in runs_s
        if len(run_s) and run_s[-1] - run_s[0] < _MIN_RUN_S
    )


def compute_minute_bandwidths(rate: RateTrace) -> tuple[Floats, Floats]:
    """Return the centre time and the bandwidth in bpm of each 60 s of valid samples.

    Masked samples are skipped, so frequent events, which leave no unbroken minute, still give a
    value. Pass the deviation from the baseline if a minute can span a change of level.
    """
    valid_mask = np.isfinite(rate.values)
    length = min(max(valid_mask.sum(), 3 * _MINUTE_SAMPLE_COUNT // 4), _MINUTE_SAMPLE_COUNT)
    minute_blocks = split_blocks(rate.valid_values, length)
    if not len(minute_blocks):
        return np.empty(0), np.empty(0)
    lower_bpm, upper_bpm = np.quantile(minute_blocks, _BAND_QUANTILES, axis=1)
    return split_blocks(rate.times_s[valid_mask], length)[:, length // 2], upper_bpm - lower_bpm


@dataclass(frozen=True, eq=False)
class OxfordVariation:
    """Variation of each minute from `start_s`; NaN for an excluded minute."""

    start_s: float
    minute_stv_ms: Floats
    minute_range_ms: Floats

    @property
    def minute_centres_s(self) -> Floats:
        return self.start_s + 60 * (np.arange(len(self.minute_stv_ms)) + 0.5)

    @property
    def valid_minute_count(self) -> int:
        return int(np.isfinite(self.minute_stv_ms).sum())

    @property
    def stv_ms(self) -> float | None:
        return float(np.nanmean(self.minute_stv_ms)) if self.valid_minute_count else None

    @property
    def ltv_ms(self) -> float | None:
        return float(np.nanmean(self.minute_range_ms)) if self.valid_minute_count else None

    @property
    def high_episodes(self) -> tuple[Stretch, ...]:
        return self._find_episodes(self.minute_range_ms > HIGH_VARIATION_MS)

    @property
    def low_episodes(self) -> tuple[Stretch, ...]:
        return self._find_episodes(self.minute_range_ms < LOW_VARIATION_MS)

    def _find_episodes(self, minute_mask: NDArray[np.bool_]) -> tuple[Stretch, ...]:
        """Return the intervals in which five of six consecutive minutes are in `minute_mask`."""
        if len(minute_mask) < EPISODE_MINUTE_COUNT:
            return ()
        window = np.ones(EPISODE_MINUTE_COUNT)
        is_episode_start = np.convolve(minute_mask, window, "valid") >= EPISODE_MINUTE_COUNT - 1
        episodes = []
        for start, stop in find_runs(np.convolve(is_episode_start, window) > 0):
            first, last = start + np.flatnonzero(minute_mask[start:stop])[[0, -1]]
            episodes.append((self.start_s + 60.0 * int(first), self.start_s + 60.0 * int(last + 1)))
        return tuple(episodes)


def compute_oxford_variation(rate: RateTrace, decelerations: Iterable[Stretch]) -> OxfordVariation:
    """Compute short- and long-term variation after Dawes and Redman, as in Wolf et al. 2019.

    A minute is excluded if it overlaps one of `decelerations` or is under half valid.
    """
    low_bpm, high_bpm = _OXFORD_RANGE_BPM
    indices = np.flatnonzero((rate.values >= low_bpm) & (rate.values <= high_bpm))
    valid_ms = 60_000 / rate.values[indices]
    minute_count = -(-len(rate.values) // _MINUTE_SAMPLE_COUNT)
    intervals_ms = np.full(minute_count * _MINUTE_SAMPLE_COUNT, np.nan)
    intervals_ms[indices] = valid_ms
    if len(indices) > 3:
        ratios = valid_ms[3:] / sliding_window_view(valid_ms[:-1], 3).mean(axis=1)
        is_artefact = (ratios < _OXFORD_INTERVAL_RATIOS[0]) | (ratios > _OXFORD_INTERVAL_RATIOS[1])
        intervals_ms[indices[3:][is_artefact]] = np.nan

    epochs = split_blocks(intervals_ms, _EPOCH_SAMPLE_COUNT)
    epochs_ms = compute_nanmean(epochs, axis=1)
    epochs_ms[np.isfinite(epochs).sum(axis=1) < _MIN_EPOCH_SAMPLE_COUNT] = np.nan
    minutes_ms = split_blocks(epochs_ms, round(60 / EPOCH_S))
    starts_s = rate.start_s + 60 * np.arange(minute_count)
    valid_fractions = np.isfinite(split_blocks(intervals_ms, _MINUTE_SAMPLE_COUNT)).mean(axis=1)
    has_deceleration = flag_overlaps(starts_s + 1e-6, starts_s + 60 - 1e-6, decelerations)
    minutes_ms[has_deceleration | (valid_fractions < 0.5)] = np.nan

    steps_ms = np.abs(np.diff(minutes_ms.ravel(), prepend=np.nan)).reshape(minutes_ms.shape)
    ranges_ms = np.fmax.reduce(minutes_ms, axis=1) - np.fmin.reduce(minutes_ms, axis=1)
    return OxfordVariation(rate.start_s, compute_nanmean(steps_ms, axis=1), ranges_ms)


def compute_deceleration_capacity_bpm(rate: RateTrace) -> float | None:
    """Compute deceleration capacity by phase-rectified signal averaging (Bauer et al. 2006).

    An anchor is a sample at which the mean of the next 5 samples is below that of the previous 5.
    The capacity is half the mean decrease between the 45 samples before and after the anchors.
    Returns None with under 5 min of signal.
    """
    if rate.valid_s < _MIN_CAPACITY_DURATION_S:
        return None
    totals = np.append(0, np.nancumsum(rate.values))
    counts = np.append(0, np.isfinite(rate.values).cumsum())
    centres = np.arange(_CAPACITY_SAMPLE_COUNT, len(totals) - _CAPACITY_SAMPLE_COUNT)

    def compute_decrease_bpm(length: int) -> Floats:
        edges = centres + np.array([[-length], [0], [length]])
        valid_counts = np.diff(counts[edges], axis=0)
        before_bpm, after_bpm = np.diff(totals[edges], axis=0) / np.where(
            2 * valid_counts > length, valid_counts, np.nan
        )
        return before_bpm - after_bpm

    decrease_bpm = compute_decrease_bpm(_CAPACITY_SAMPLE_COUNT)
    anchor_mask = (compute_decrease_bpm(_ANCHOR_SAMPLE_COUNT) > 1e-6) & np.isfinite(decrease_bpm)
    return float(decrease_bpm[anchor_mask].mean() / 2) if anchor_mask.any() else 0.0
