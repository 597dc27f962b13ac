"""Detection of every adult QRS complex, independent of shape and rhythm.

Template matching misses ectopic, paced and aberrant beats, and the rhythm prior fails in atrial
fibrillation. Such beats still have about the template's amplitude, which no other source in the
leads sustains.
"""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from fetalview.core import Floats
from fetalview.dsp.beat_windows import extract_windows
from fetalview.dsp.peaks import (
    compute_nearest_distance,
    compute_nearest_offsets,
    compute_vertex_offsets,
    find_peaks,
)
from fetalview.dsp.sliding import compute_row_quantiles, compute_running_mean
from fetalview.methods.shared.tracking.grid import Grid
from fetalview.methods.shared.tracking.rhythm import Rhythm

_QRS_WIDTH_S = 0.09
_REFRACTORY_S, _MATCH_TOLERANCE_S = 0.2, 0.1
# Window of a lead's background level, and its minimum as a fraction of the beat amplitude.
_BACKGROUND_WINDOW_S, _MIN_BACKGROUND = 1.5, 0.1
_MIN_AMPLITUDE = 0.15
# Evidence for a beat per feature: breakpoints, and the nats interpolated between them. Tuned on the
# MIT-BIH Arrhythmia Database and set-a of the 2013 Challenge.
_AMPLITUDE_NATS = ((0.15, 0.35, 0.6), (-10.0, -2.0, 3.0))
_CONTRAST_NATS = ((1.5, 3.0, 5.0), (-6.0, -1.0, 2.0))
_CORRELATION_NATS = ((0.7, 0.85, 0.95), (-2.0, 0.0, 4.0))
_SLOPE_RATIO_NATS = ((0.35, 0.6), (-12.0, 0.0))
_FREQUENCY_NATS = ((17.0, 21.0), (0.0, -14.0))
_FREQUENCY_RATIO_NATS = ((1.1, 1.3), (0.0, -14.0))
_MIN_RECURRING_CORRELATION = 0.97
_TRACKED_NATS = 5.0
_MAX_T_WAVE_DELAY_S = 0.45
_IRREGULAR_FRACTION, _LOSS_PROBABILITY = 0.25, 0.02


def detect_all_complexes(grid: Grid, tracked_s: Floats, rhythm: Rhythm) -> tuple[Floats, Floats]:
    """Return the times and probabilities of the complexes as large as those at `tracked_s`.

    Times are relative to the start of the grid. `tracked_s` must hold at least three beats.
    """
    fs_hz, width = grid.fs_hz, round(_QRS_WIDTH_S * grid.fs_hz) | 1
    tracked_indices = np.clip(np.rint(tracked_s * fs_hz).astype(np.intp), 0, grid.n_samples - 1)
    signal_powers = np.maximum(compute_running_mean(grid.samples**2, width), 0)
    slope_powers = np.maximum(compute_running_mean(np.diff(grid.samples, prepend=0) ** 2, width), 0)
    powers = sum(
        p / (compute_row_quantiles(p[:, tracked_indices]) + 1e-12)
        for p in (signal_powers, slope_powers)
    )
    powers = np.asarray(powers) / 2
    backgrounds = _estimate_backgrounds(powers, fs_hz)
    lead_weights = grid.valid_mask / (backgrounds + _MIN_BACKGROUND**2)
    lead_weights /= lead_weights.sum(axis=0) + 1e-30
    power = np.sum(lead_weights * powers, axis=0)
    peaks = find_peaks(power, _MIN_AMPLITUDE**2, distance=_REFRACTORY_S * fs_hz)
    # A larger fetal beat may have suppressed the peak of an adjacent tracked beat.
    peaks = np.union1d(
        peaks,
        tracked_indices[compute_nearest_distance(tracked_s, peaks / fs_hz) >= _MATCH_TOLERANCE_S],
    )

    def compute_weighted_rms(values: Floats) -> Floats:
        median_power = compute_row_quantiles(values[:, tracked_indices]) + 1e-12
        return np.sqrt(np.sum(lead_weights[:, peaks] * values[:, peaks] / median_power, axis=0))

    times_s = peaks / fs_hz
    offsets_s = compute_nearest_offsets(times_s, tracked_s)
    is_tracked = np.abs(offsets_s) < _MATCH_TOLERANCE_S
    amplitudes, steepness = np.sqrt(power[peaks]), compute_weighted_rms(slope_powers)
    contrast = amplitudes / np.sqrt(np.sum(lead_weights * backgrounds, axis=0)[peaks] + 1e-12)
    sharpness = np.sqrt(slope_powers[:, peaks].sum(axis=0) / signal_powers[:, peaks].sum(axis=0))
    frequencies_hz = np.arcsin(np.minimum(sharpness / 2, 1)) * fs_hz / np.pi
    is_soon_after_beat = np.diff(times_s, prepend=-np.inf) < _MAX_T_WAVE_DELAY_S
    slope_ratios = np.where(is_soon_after_beat, steepness / np.roll(steepness, 1), 1.0)
    correlations, pair_correlations, shifts = _compute_correlations(
        grid.samples, lead_weights[:, peaks], peaks, tracked_indices, width
    )
    is_typical = correlations > _CORRELATION_NATS[0][1]
    log_weights = (
        np.interp(amplitudes, *_AMPLITUDE_NATS)
        + np.interp(contrast, *_CONTRAST_NATS)
        + np.interp(np.maximum(correlations, pair_correlations), *_CORRELATION_NATS)
        + np.interp(frequencies_hz, *_FREQUENCY_NATS) * (correlations < _CORRELATION_NATS[0][2])
    )
    log_weights[is_tracked] = np.maximum(log_weights[is_tracked], 0) + _TRACKED_NATS
    # The template may have tracked a few fetal beats, or the spikes of a noise burst.
    frequency_ratios = frequencies_hz / np.median(frequencies_hz[is_tracked])
    is_outlier = is_tracked & ~is_typical & (pair_correlations < _MIN_RECURRING_CORRELATION)
    log_weights += np.interp(frequency_ratios, *_FREQUENCY_RATIO_NATS) * is_outlier
    log_weights += np.interp(slope_ratios, *_SLOPE_RATIO_NATS)
    times_s = np.where(is_tracked, times_s - offsets_s, times_s + is_typical * shifts / fs_hz)
    order = np.argsort(times_s)
    rhythm = replace(
        rhythm, irregular_fraction=_IRREGULAR_FRACTION, loss_probability=_LOSS_PROBABILITY
    )
    probabilities = rhythm.compute_posteriors(
        times_s[order], log_weights[order], grid.n_samples / fs_hz
    )[0]
    return times_s[order], probabilities


def _estimate_backgrounds(powers: Floats, fs_hz: float) -> Floats:
    """Return each lead's inter-beat power at every sample."""
    from scipy.ndimage import percentile_filter

    step = max(round(_QRS_WIDTH_S * fs_hz / 2), 1)
    size = round(_BACKGROUND_WINDOW_S * fs_hz / step)
    decimated_levels = [percentile_filter(lead[::step], 35, size, mode="mirror") for lead in powers]
    return np.repeat(decimated_levels, step, axis=1)[:, : powers.shape[1]]


def _compute_correlations(
    samples: Floats,
    lead_weights: Floats,
    peaks: NDArray[np.intp],
    tracked_indices: NDArray[np.intp],
    half_width: int,
) -> tuple[Floats, Floats, Floats]:
    """Return each peak's correlations with the median tracked beat and with its second-best match.

    The last array holds the shift, in samples, that aligns the peak with the median beat.
    """
    template = compute_row_quantiles(extract_windows(samples, tracked_indices, half_width).mT)[
        ..., 0
    ]
    weights = lead_weights.mean(axis=1, keepdims=True) / (
        np.vecdot(template, template)[:, None] + 1e-12
    )
    max_lag = half_width // 2
    windows = sliding_window_view(
        extract_windows(samples, peaks, half_width + max_lag), 2 * half_width + 1, axis=2
    )
    energies = np.tensordot(weights[:, 0], np.vecdot(windows, windows), 1)
    correlations = np.einsum("lpst,lt->ps", windows, weights * template)
    correlations /= np.sqrt(energies * np.sum(weights * template**2)) + 1e-30
    best_lags = np.clip(correlations.argmax(axis=1), 1, 2 * max_lag - 1)
    flat_indices = np.arange(len(peaks)) * (2 * max_lag + 1) + best_lags
    shifts = best_lags - max_lag + compute_vertex_offsets(correlations, flat_indices, 1.0, 1.0)
    rows = windows[:, :, max_lag - 2 : max_lag + 3] * np.sqrt(weights)[..., None, None]
    rows = rows.transpose(2, 1, 0, 3).reshape(5, len(peaks), -1).astype(np.float32)
    rows /= np.sqrt(np.vecdot(rows, rows))[..., np.newaxis] + 1e-30
    pair_correlations = np.partition((rows @ rows[2].T).max(axis=0), -3, axis=1)[:, -3]
    return correlations.take(flat_indices), pair_correlations, shifts
