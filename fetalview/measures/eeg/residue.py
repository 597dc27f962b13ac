"""Detection of residual ECG in cleaned EEG."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fetalview.core import Floats, Stretch
from fetalview.dsp.filtering import apply_band_pass
from fetalview.dsp.missing import compute_nanmedian, zero_missing
from fetalview.measures.eeg.bursts import FilteredEeg
from fetalview.measures.eeg.discharges import WaveTrain, find_trains

RESIDUAL_ECG = "Residual ECG"
_BAND_HZ = (4.0, 40.0)
_BEFORE_S, _AFTER_S = 0.22, 0.25
_QRS_S = 0.04
_GROUP_BEATS = 24
_HOP_BEATS = 6
_MIN_BEAT_COUNT = 8


def find_residue_intervals(
    samples: Floats,
    fs_hz: float,
    beat_series_s: Iterable[Floats],
    min_z_score: float,
    min_amplitude: float,
) -> list[tuple[Stretch, float]]:
    """Return the intervals with beat-locked activity, each with its peak-to-peak amplitude.

    Times are seconds from the first sample. Either the average of 24 beats exceeds `min_z_score`
    standard errors and the EEG level, or most of their QRS windows far exceed the EEG between them,
    as when an amplitude or timing error leaves spikes that average out.
    """
    filtered_samples = apply_band_pass(samples, fs_hz, *_BAND_HZ)
    return [
        detection
        for beats_s in beat_series_s
        for detection in _find_locked_intervals(
            filtered_samples, fs_hz, beats_s, min_z_score, min_amplitude
        )
    ]


def _find_locked_intervals(
    filtered_samples: Floats,
    fs_hz: float,
    beats_s: Floats,
    min_z_score: float,
    min_amplitude: float,
) -> list[tuple[Stretch, float]]:
    stride = max(int(fs_hz // 250), 1)
    lags = np.arange(-round(_BEFORE_S * fs_hz), round(_AFTER_S * fs_hz) + 1, stride)
    centres = np.rint(beats_s * fs_hz).astype(np.intp)
    centres = centres[(centres + lags[0] >= 0) & (centres + lags[-1] < len(filtered_samples))]
    if len(centres) < _MIN_BEAT_COUNT:
        return []
    rows = sliding_window_view(filtered_samples, lags[-1] - lags[0] + 1)[
        centres + lags[0], ::stride
    ]
    energies = np.einsum("ij,ij->i", rows, rows)
    if not (complete_mask := np.isfinite(energies)).all():
        rows, energies, centres = (
            rows[complete_mask],
            energies[complete_mask],
            centres[complete_mask],
        )
    if len(rows) < _MIN_BEAT_COUNT:
        return []
    times_s, group_size = centres / fs_hz, min(_GROUP_BEATS, len(rows))
    group_starts = np.append(
        np.arange(0, len(rows) - group_size, _HOP_BEATS), len(rows) - group_size
    )
    groups = group_starts[:, None] + np.arange(group_size)
    qrs_mask = np.abs(lags) <= _QRS_S * fs_hz
    background_rms = np.sqrt(rows**2 @ ~qrs_mask / max(int(np.sum(~qrs_mask)), 1))
    background_level = np.median(background_rms[groups], axis=1) if (~qrs_mask).any() else np.inf

    mean = np.einsum("ijk->ik", rows[groups]) / group_size
    power = energies[groups].mean(axis=1) / len(lags)
    standard_error = np.sqrt(np.maximum(power - np.mean(mean**2, axis=1), 0) / group_size)
    peak, amplitude = np.abs(mean).max(axis=1), np.ptp(mean, axis=1)
    is_locked = (
        (peak > min_z_score * standard_error)
        & (peak > 1.2 * background_level)
        & (amplitude >= min_amplitude)
    )
    spike_amplitude = np.median(np.ptp(rows[:, qrs_mask], axis=1)[groups], axis=1)
    has_spikes = (spike_amplitude > min_z_score * background_level) & (
        spike_amplitude >= min_amplitude
    )
    return [
        (
            (start_s - _BEFORE_S, stop_s + _AFTER_S),
            float(max(amplitude[i] * is_locked[i], spike_amplitude[i] * has_spikes[i])),
        )
        for i in np.flatnonzero(is_locked | has_spikes)
        for start_s, stop_s in _split_at_gaps(times_s[groups[i]])
    ]


def find_discharge_intervals(
    samples: Floats, raw_samples: Floats, fs_hz: float, beat_series_s: Sequence[Floats]
) -> list[Stretch]:
    """Return the intervals of cleaned `samples` with a wave train that is not residual ECG.

    A discharge near the heart rate is temporarily beat-locked, as residue is.
    """
    return [
        train.interval
        for train in find_trains(FilteredEeg.from_samples(samples, fs_hz), 0.0, 0.0)
        if not any(
            _is_residue(train, samples, raw_samples, fs_hz, beats_s) for beats_s in beat_series_s
        )
    ]


def _is_residue(
    train: WaveTrain, samples: Floats, raw_samples: Floats, fs_hz: float, beats_s: Floats
) -> bool:
    """Return whether `train` is beat-locked throughout, and QRS-aligned or ECG-shaped."""
    train_beats_s = beats_s[slice(*np.searchsorted(beats_s, train.interval))]
    if len(train_beats_s) < _MIN_BEAT_COUNT:
        return False
    lags = np.arange(-round(_BEFORE_S * fs_hz), round(_AFTER_S * fs_hz) + 1)

    def extract_windows(source: Floats, times_s: Floats) -> Floats:
        sample_indices = (
            np.rint(times_s[:: len(times_s) // 300 + 1] * fs_hz).astype(np.intp)[:, None] + lags
        )
        rows = zero_missing(np.take(source, sample_indices, mode="clip"))
        return np.asarray(rows - rows.mean(axis=1, keepdims=True))

    rows = extract_windows(samples, train_beats_s)
    residual = rows.mean(axis=0)
    if np.mean(residual**2) < 0.25 * np.median(np.mean(rows**2, axis=1)):
        return False
    ecg_template, qrs_mask = (
        compute_nanmedian(extract_windows(raw_samples, beats_s)),
        np.abs(lags) <= _QRS_S * fs_hz,
    )
    ecg_waves, residual_waves = (
        waveform[~qrs_mask] - waveform[~qrs_mask].mean() for waveform in (ecg_template, residual)
    )
    is_similar = ecg_waves @ residual_waves > 0.6 * np.linalg.norm(ecg_waves) * np.linalg.norm(
        residual_waves
    )
    is_qrs_aligned = train.is_sharp and np.ptp(residual[qrs_mask]) > 2 * np.ptp(residual_waves)
    return bool(
        is_qrs_aligned
        or (is_similar and residual_waves @ residual_waves < 4 * (ecg_waves @ ecg_waves))
    )


def _split_at_gaps(times_s: Floats) -> list[Stretch]:
    segments = np.split(times_s, np.flatnonzero(np.diff(times_s) > 2.5) + 1)
    return [(float(segment[0]), float(segment[-1])) for segment in segments]
