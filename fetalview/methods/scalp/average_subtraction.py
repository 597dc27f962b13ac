"""Ensemble average subtraction."""

from dataclasses import dataclass
from typing import ClassVar, override

import numpy as np

from fetalview.core import Channel, Floats, Heart, Role
from fetalview.dsp.peaks import Indices
from fetalview.measures.eeg.signal_loss import mask_flat_segments
from fetalview.methods.kernel import kernel
from fetalview.methods.parameters import choice, number
from fetalview.methods.scalp.removal import (
    RemovalStep,
    build_removal,
    get_primary_beats,
    with_discharge_warning,
)
from fetalview.methods.signals import Signals

_MAX_SEGMENT_S = 1.5
_MIN_BEAT_COUNT = 3


@dataclass(frozen=True)
class AverageSubtraction(RemovalStep):
    """Subtract from each beat of the EEG the average of the neighbouring beats.

    After Nakamura, as used by Abtahi (2011): segments run from 200 ms before one R to 200 ms before
    the next, at integer sample positions, and each lag is averaged over the segments that include
    it. The current beat is included in its average, so some EEG is also removed; the maternal ECG
    is not.

    Departures: the 10 s window slides with the beat rather than in steps. A segment ends after 1.5
    s, and a lag included in fewer than three segments is unchanged, since the average of one
    segment would erase the EEG there. Without fetal beats, those of the chest lead are used.
    """

    name: ClassVar[str] = "average-subtraction"
    title: ClassVar[str] = "Ensemble average subtraction"

    average: str = choice(
        "mean", ("mean", "weighted", "median"), help="Weighted counts the current beat twice"
    )
    window_s: float = number(
        10.0, 2, 120, unit="s", log=True, help="Length of the averaging window"
    )
    before_ms: float = number(200.0, 20, 400, unit="ms", help="A segment starts this long before R")

    @property
    @override
    def margin_s(self) -> float:
        return self.window_s / 2 + _MAX_SEGMENT_S

    @override
    def apply(self, signals: Signals) -> Signals:
        beats = get_primary_beats(signals)
        times_s = beats.times_s if beats else np.empty(0)
        channels = signals.with_role(Role.EEG)
        if beats and len(beats) >= _MIN_BEAT_COUNT:
            heart = Heart.FETAL if signals.beats.get(Heart.FETAL) else Heart.MATERNAL
            signals = signals.with_removals(build_removal(c, signals, heart) for c in channels)
        cleaned_channels = (self._subtract_averages(c, times_s) for c in channels)
        return with_discharge_warning(signals.with_channels(cleaned_channels))

    def _subtract_averages(self, channel: Channel, times_s: Floats) -> Channel:
        samples, fs_hz = channel.read().copy(), channel.fs_hz
        if len(times_s) < _MIN_BEAT_COUNT or not len(samples):
            return channel.with_samples(samples)
        starts = np.rint((times_s - channel.start_s) * fs_hz).astype(np.intp)
        starts -= round(self.before_ms / 1000 * fs_hz)
        lengths = np.diff(starts)
        lengths = np.minimum(np.append(lengths, lengths[-1]), round(_MAX_SEGMENT_S * fs_hz))
        lags = np.arange(lengths.max())
        sample_indices = starts[:, None] + lags
        valid_mask = (lags < lengths[:, None]) & (sample_indices >= 0)
        segments = mask_flat_segments(samples, fs_hz).take(sample_indices, mode="clip")
        segments[~valid_mask | (sample_indices >= len(samples))] = np.nan
        bounds = np.searchsorted(times_s, times_s + np.array([[-0.5], [0.5]]) * self.window_s)
        finite_mask = np.isfinite(segments)
        counts = _compute_running_sums(finite_mask, *bounds)
        if self.average == "median":
            rows = np.where(finite_mask, segments, np.inf)
            averages = _compute_running_medians(rows, counts.astype(np.intp), *bounds)
        else:
            rows, extra_weight = np.nan_to_num(segments), self.average == "weighted"
            sums = _compute_running_sums(rows, *bounds) + extra_weight * rows
            averages = sums / np.maximum(counts + extra_weight, 1)
        subtract_mask = finite_mask & (counts >= _MIN_BEAT_COUNT)
        samples[sample_indices[subtract_mask]] -= averages[subtract_mask]
        return channel.with_samples(samples)


@kernel
def _compute_running_medians(
    rows: Floats, counts: Indices, start_rows: Indices, stop_rows: Indices
) -> Floats:
    """Return, per row, the medians of the `counts` lowest values in `start_rows:stop_rows`.

    Each column of the sliding window is kept sorted, between two sentinel values.
    """
    medians, width = np.empty_like(rows), rows.shape[1]
    sorted_window = np.full((np.max(stop_rows - start_rows) + 2, width), np.inf)
    sorted_window[0] = -np.inf
    removed_count = added_count = 0
    for beat in range(len(rows)):
        for row in rows[removed_count : start_rows[beat]]:
            for rank in range(1, len(sorted_window) - 1):
                current, above = sorted_window[rank], sorted_window[rank + 1]
                for lag in range(width):
                    current[lag] = current[lag] if current[lag] < row[lag] else above[lag]
        for row in rows[added_count : stop_rows[beat]]:
            for rank in range(len(sorted_window) - 2, 0, -1):
                current, below = sorted_window[rank], sorted_window[rank - 1]
                for lag in range(width):
                    current[lag] = max(below[lag], min(current[lag], row[lag]))
        removed_count, added_count = start_rows[beat], stop_rows[beat]
        for lag in range(width):
            count = max(counts[beat, lag], 1)
            low, high = sorted_window[(count + 1) // 2, lag], sorted_window[count // 2 + 1, lag]
            medians[beat, lag] = (low + high) / 2
    return medians


def _compute_running_sums(rows: np.ndarray, start_rows: Indices, stop_rows: Indices) -> Floats:
    cumulative_sums = np.pad(np.cumsum(rows, axis=0, dtype=float), ((1, 0), (0, 0)))
    return cumulative_sums[stop_rows] - cumulative_sums[start_rows]
