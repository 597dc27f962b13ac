"""Sustained patterns of FIGO 2015: bradycardia, tachycardia, baseline changes and sinusoids."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from fetalview.core import Stretch
from fetalview.core.intervals import find_runs, merge_intervals, subtract_intervals
from fetalview.dsp.missing import interpolate_missing
from fetalview.dsp.sliding import compute_running_quantile
from fetalview.measures.ctg.baseline import BASELINE_WINDOW_S, NORMAL_BASELINE_BPM, SHIFT_BPM
from fetalview.measures.ctg.trace import EPOCH_S, TRACE_HZ, RateTrace

BRADYCARDIA, TACHYCARDIA, SINUSOIDAL = "bradycardia", "tachycardia", "sinusoidal pattern"

# Signal loss up to this duration counts as part of the surrounding episode.
_MAX_INTERPOLATED_S = 60.0
# Longer signal loss up to this duration is omitted from an episode, but does not end it.
_MAX_LOSS_S = 300.0
_MIN_VALID_FRACTION = 1 / 3
_MEDIAN_HALF_WIDTH_S = 60.0

_SINUSOID_WINDOW_S = 120.0
_SINUSOID_STEP_S = 15.0
# FIGO's 3-5 cycles per minute, widened by the resolution of the window.
_SINUSOID_CPM = (2.5, 5.5)
_PEAK_HALF_WIDTH_CPM = 1.0
# The power outside this band is baseline drift or beat-to-beat noise.
_VARIABILITY_CPM = (1.0, 30.0)
_MIN_PEAK_POWER_FRACTION = 0.65
# Minimum peak-to-peak amplitude. FIGO's range is 5-15 bpm; no upper limit is applied.
_MIN_SINUSOID_BPM = 4.0


@dataclass(frozen=True)
class Episode:
    label: str
    onset_s: float
    stop_s: float

    @property
    def interval(self) -> Stretch:
        return (self.onset_s, self.stop_s)


@dataclass(frozen=True)
class BaselineChange:
    time_s: float
    previous_bpm: float
    new_bpm: float


def find_episodes(rate: RateTrace, baseline: RateTrace) -> tuple[Episode, ...]:
    """Return the bradycardias, tachycardias and sinusoidal patterns that last 10 min or more.

    A threshold crossing of either `baseline` or the 2 min median of `rate` qualifies. The former is
    robust to decelerations; the latter locates abrupt onsets, which the baseline lags.
    """
    if not rate.valid_s:
        return ()
    low_bpm, high_bpm = NORMAL_BASELINE_BPM
    half_width = round(_MEDIAN_HALF_WIDTH_S / EPOCH_S)
    stride = round(EPOCH_S * TRACE_HZ)
    filled_bpm = interpolate_missing(rate.values)
    median_bpm = compute_running_quantile(filled_bpm[::stride], half_width).repeat(stride)
    levels_bpm = (baseline.values, median_bpm[: len(filled_bpm)])
    masks_by_label = {
        # Rounded as displayed, so that a baseline shown as 160 bpm is no tachycardia.
        BRADYCARDIA: [level.round() < low_bpm for level in levels_bpm],
        TACHYCARDIA: [level.round() > high_bpm for level in levels_bpm],
        SINUSOIDAL: [_flag_sinusoid(rate)],
    }
    episodes = (
        Episode(label, *interval)
        for label, masks in masks_by_label.items()
        for interval in merge_intervals(i for mask in masks for i in _iter_sustained(rate, mask))
    )
    return tuple(sorted(episodes, key=lambda episode: episode.interval))


def find_baseline_changes(rate: RateTrace, baseline: RateTrace) -> tuple[BaselineChange, ...]:
    """Return each time from which the baseline stays over 15 bpm from its last level for 10 min."""
    valid_mask = np.isfinite(rate.values + baseline.values)
    times_s, bpm = rate.times_s[valid_mask], baseline.values[valid_mask]
    changes: list[BaselineChange] = []

    def compute_level_bpm(index: int) -> float:
        stop = np.searchsorted(times_s, times_s[index] + BASELINE_WINDOW_S)
        return float(np.median(bpm[index:stop]))

    start = 0
    while start < len(bpm):
        level_bpm = compute_level_bpm(start)
        runs = start + find_runs(np.abs(bpm[start:] - level_bpm) > SHIFT_BPM)
        runs = runs[times_s[runs[:, 1] - 1] - times_s[runs[:, 0]] >= BASELINE_WINDOW_S]
        if not len(runs := runs[runs[:, 0] > start]):
            break
        start, previous_start = runs[0, 0], start
        new_bpm = compute_level_bpm(start)
        # An abrupt change is measured from the preceding 10 min, and a drift from the last level.
        preceding_bpm = float(
            np.median(bpm[previous_start:start][-round(BASELINE_WINDOW_S * TRACE_HZ) :])
        )
        previous_bpm = preceding_bpm if abs(new_bpm - preceding_bpm) > SHIFT_BPM else level_bpm
        changes.append(BaselineChange(float(times_s[start]), previous_bpm, new_bpm))
    return tuple(changes)


def _iter_sustained(rate: RateTrace, mask: NDArray[np.bool_]) -> Iterator[Stretch]:
    """Yield the runs of `mask` that last 10 min, without their long signal loss."""
    losses = rate.find_intervals(np.isnan(rate.values))
    losses = tuple(loss for loss in losses if loss[1] - loss[0] > _MAX_INTERPOLATED_S)
    breaks = (loss for loss in losses if loss[1] - loss[0] > _MAX_LOSS_S)
    for interval in subtract_intervals(rate.find_intervals(mask), breaks):
        segment = rate.crop(*interval)
        if segment.valid_s < _MIN_VALID_FRACTION * BASELINE_WINDOW_S:
            continue
        valid_intervals = segment.find_intervals(np.isfinite(segment.values))
        start_s, stop_s = valid_intervals[0][0], valid_intervals[-1][1]
        if stop_s - start_s >= BASELINE_WINDOW_S - EPOCH_S:
            yield from subtract_intervals([(start_s, stop_s)], losses)


def _flag_sinusoid(rate: RateTrace) -> NDArray[np.bool_]:
    """Flag the samples around which one spectral peak at 3-5 cycles per minute dominates."""
    length, step = round(_SINUSOID_WINDOW_S * TRACE_HZ), round(_SINUSOID_STEP_S * TRACE_HZ)
    if len(rate.values) < length:
        return np.zeros(len(rate.values), dtype=bool)
    windows = sliding_window_view(interpolate_missing(rate.values), length)[::step]
    taper = np.hanning(length)
    spectra = np.fft.rfft((windows - windows.mean(axis=1, keepdims=True)) * taper)
    frequencies_cpm = 60 * np.fft.rfftfreq(length, 1 / TRACE_HZ)
    band_mask = (frequencies_cpm >= _VARIABILITY_CPM[0]) & (frequencies_cpm <= _VARIABILITY_CPM[1])
    frequencies_cpm = frequencies_cpm[band_mask]
    power = 2 * np.abs(spectra[:, band_mask]) ** 2 / (length * taper @ taper)
    peak_cpm = frequencies_cpm[power.argmax(axis=1)]
    peak_power = (
        power * (np.abs(frequencies_cpm - peak_cpm[:, None]) <= _PEAK_HALF_WIDTH_CPM)
    ).sum(axis=1)
    is_sinusoid = (
        (peak_cpm >= _SINUSOID_CPM[0])
        & (peak_cpm <= _SINUSOID_CPM[1])
        & (peak_power > _MIN_PEAK_POWER_FRACTION * power.sum(axis=1))
        & (np.sqrt(8 * peak_power) > _MIN_SINUSOID_BPM)
    )
    # A majority over 5 min tolerates an artefact or a dropout, which affects one window length.
    is_sinusoid = compute_running_quantile(is_sinusoid.astype(float), round(150 / _SINUSOID_STEP_S))
    centres = length / 2 + step * np.arange(len(windows))
    return np.interp(np.arange(len(rate.values)), centres, is_sinusoid) > 0.5
