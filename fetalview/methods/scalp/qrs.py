"""The QRS detector of Abtahi (2011), for one clean ECG lead."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fetalview.core import Channel, Floats
from fetalview.dsp.beat_windows import extract_windows
from fetalview.dsp.filtering import apply_band_pass
from fetalview.dsp.missing import subtract_median, zero_missing
from fetalview.dsp.peaks import (
    Indices,
    compute_nearest_distance,
    compute_vertex_offsets,
    compute_window_maxima,
    find_peaks,
)
from fetalview.dsp.sliding import compute_running_mean, compute_running_quantile
from fetalview.measures.eeg.signal_loss import mask_flat_segments
from fetalview.methods.filters.mains import Mains


@dataclass(frozen=True)
class LeadConfig:
    """Not tuned, but checked on the direct leads of ADFECGDB, white noise and mains."""

    correlation_beat_count: int = 15
    # Peaks selected from noise correlate with their average at about 0.6.
    correlation_range: tuple[float, float] = (0.65, 0.95)
    # Ratio of QRS to inter-beat slope energy. A sinusoid, such as residual mains, has about 1.
    contrast_range: tuple[float, float] = (4.0, 12.0)
    min_contrast: float = 2.0
    # A complex below the threshold is a beat from this size and correlation with the median QRS.
    min_gain: float = 0.25
    min_correlation: float = 0.93


_CONFIG = LeadConfig()


@dataclass(frozen=True)
class QrsConfig:
    """The parameters of `EcgBeats` of the same names."""

    low_hz: float
    high_hz: float
    integration_ms: float
    threshold: float
    refractory_ms: float
    t_wave_ms: float
    search_back: float


@dataclass(frozen=True, eq=False)
class Complexes:
    """Detected Q, R and S times, in seconds from the first sample, with their confidence.

    `energy` and `threshold` have one value per sample.
    """

    q_s: Floats
    r_s: Floats
    s_s: Floats
    confidence: Floats
    energy: Floats
    threshold: Floats


def find_qrs(samples: Floats, fs_hz: float, config: QrsConfig) -> Complexes:
    samples = mask_flat_segments(samples, fs_hz)
    no_beats = (np.empty(0),) * 4
    if np.isfinite(samples).sum() < max(3, 0.3 * fs_hz):
        return Complexes(*no_beats, samples * 0, samples * 0)
    notched_samples = remove_mains(samples, fs_hz)
    # The QRS band attenuates the R slope but not the T slope, so they are compared an octave up.
    filtered, high_band = (
        zero_missing(apply_band_pass(notched_samples, fs_hz, k * config.low_hz, k * config.high_hz))
        for k in (1, 2)
    )
    squared_slope = np.gradient(filtered) ** 2
    width = round(config.integration_ms / 1000 * fs_hz) | 1
    energy = compute_running_mean(squared_slope, width)
    threshold = config.threshold * _compute_running_maximum(energy, np.isfinite(samples), fs_hz)
    peaks = find_peaks(energy, min_height=threshold / 4)
    max_slopes = compute_window_maxima(np.gradient(high_band) ** 2, peaks, width)
    peaks = _apply_decision_rules(peaks, max_slopes, energy, threshold, fs_hz, config)
    peaks = peaks[np.isfinite(samples[peaks])]
    if not len(peaks):
        return Complexes(*no_beats, energy, threshold)

    half_width = max(width // 2, round(0.04 * fs_hz), 1)
    segments = extract_windows(filtered, peaks, half_width)
    amplitudes, asymmetry = np.ptp(segments, axis=1), segments.max(axis=1) + segments.min(axis=1)
    # The small peaks of a disconnected interval must not decide the polarity.
    is_large = amplitudes >= 0.2 * np.quantile(amplitudes, 0.9)
    is_upright = np.median(asymmetry[is_large]) >= -0.15 * np.median(amplitudes[is_large])
    filtered = filtered if is_upright else -filtered
    r = np.unique(peaks - half_width + np.argmax(segments if is_upright else -segments, axis=1))
    r = r[(r > 0) & (r < len(filtered) - 1)]
    r = _add_small_complexes(r, high_band, fs_hz, config.refractory_ms / 1000 * fs_hz)
    segments = extract_windows(filtered, r, half_width)
    q = r - half_width + segments[:, :half_width].argmin(axis=1)
    s = r + 1 + segments[:, half_width + 1 :].argmin(axis=1)
    confidence = _compute_confidence(filtered, squared_slope, r, fs_hz)
    # Mains removal leaves a ripple of up to a thousandth of the recorded amplitude.
    recorded_amplitudes = np.ptp(extract_windows(subtract_median(samples), r, half_width), axis=1)
    is_beat = (confidence > 0) & (np.ptp(segments, axis=1) > 2e-3 * recorded_amplitudes)
    positions = np.array((q, r + compute_vertex_offsets(filtered, r), s))[:, is_beat]
    q_s, r_s, s_s = np.clip(positions, 0, len(filtered) - 1) / fs_hz
    return Complexes(q_s, r_s, s_s, confidence[is_beat], energy, threshold)


def remove_mains(samples: Floats, fs_hz: float) -> Floats:
    """Remove mains interference, to which beat detection and fitting would otherwise lock."""
    channel = Channel.from_samples("", fs_hz, samples)
    return Mains(width_hz=0.5, harmonics=8).transform(channel).read()


def remove_drift(samples: Floats, fs_hz: float) -> Floats:
    """Remove offset and drift: 0.2 Hz is attenuated by 64 dB, and a 60 bpm fundamental by 0.4 %."""
    return apply_band_pass(samples, fs_hz, 0.5, None, 4)


def smooth_median(values: Floats, width: int = 11) -> Floats:
    return compute_running_quantile(values, width // 2, padding="reflect")


def _compute_running_maximum(energy: Floats, valid_mask: NDArray[np.bool_], fs_hz: float) -> Floats:
    """Return the median of five maxima of `energy`, each over 2 s and so including a beat."""
    valid_indices = np.flatnonzero(valid_mask)
    window_count = max(int(len(valid_indices) / (2 * fs_hz)), 1)
    starts = np.linspace(0, len(valid_indices), window_count + 1).astype(int)
    maxima = smooth_median(np.maximum.reduceat(energy[valid_indices], starts[:-1]), 5)
    return np.interp(np.arange(len(energy)), valid_indices[(starts[:-1] + starts[1:]) // 2], maxima)


def _apply_decision_rules(
    peaks: Indices,
    max_slopes: Floats,
    energy: Floats,
    threshold: Floats,
    fs_hz: float,
    config: QrsConfig,
) -> Indices:
    """Apply the refractory period, the T-wave check and the search-back to `peaks`."""
    # T waves are rejected first: a large one may have more energy than its R, and would replace it.
    window_starts = np.searchsorted(peaks, peaks - config.t_wave_ms / 1000 * fs_hz)
    edges = np.ravel([window_starts, np.arange(len(peaks))], "F")
    # Half the slope is a quarter of its square.
    peaks = peaks[max_slopes >= np.maximum.reduceat(max_slopes, edges)[::2] / 4]
    peak_energy = np.zeros(len(energy))
    peak_energy[peaks] = energy[peaks]
    candidates = find_peaks(peak_energy, distance=config.refractory_ms / 1000 * fs_hz)

    beats: list[int] = []
    subthreshold_peaks: list[int] = []
    for peak in candidates.tolist():
        if energy[peak] < threshold[peak]:
            subthreshold_peaks.append(peak)
            continue
        if subthreshold_peaks and len(beats) > 2:
            recent_beats = beats[-9:]
            mean_rr = (recent_beats[-1] - recent_beats[0]) / (len(recent_beats) - 1)
            if peak - beats[-1] > config.search_back * mean_rr:
                missed_peak = max(subthreshold_peaks, key=energy.__getitem__)
                # A P wave before a pause is not a missed beat.
                if min(missed_peak - beats[-1], peak - missed_peak) > mean_rr / 2:
                    beats.append(missed_peak)
        subthreshold_peaks = []
        beats.append(peak)
    return np.array(beats, dtype=np.intp)


def _add_small_complexes(r: Indices, high_band: Floats, fs_hz: float, min_rr: float) -> Indices:
    """Return `r` with the complexes of the same shape that are too small for the threshold.

    The search-back misses them if they alternate with large ones, since the mean RR then doubles.
    """
    if len(r) < 3:
        return r
    template = np.median(extract_windows(high_band, r, round(0.08 * fs_hz)), axis=0)
    template_energy = template @ template + 1e-300
    gains = np.correlate(high_band, template / template_energy, "same")
    peaks = find_peaks(gains, min_height=_CONFIG.min_gain, distance=min_rr)
    peaks = peaks[compute_nearest_distance(peaks, r) > min_rr]
    energies = np.sum(extract_windows(high_band, peaks, len(template) // 2) ** 2, axis=1)
    correlations = gains[peaks] * np.sqrt(template_energy / energies)
    return np.union1d(r, peaks[correlations > _CONFIG.min_correlation])


def _compute_confidence(
    filtered: Floats, squared_slope: Floats, r: Indices, fs_hz: float
) -> Floats:
    """Return a confidence from each beat's correlation with its neighbours; 0 in noise."""
    if len(r) < 2:
        return np.zeros(len(r))
    shapes = extract_windows(filtered, r, max(round(0.1 * fs_hz), 1))
    shapes = shapes / np.maximum(np.linalg.norm(shapes, axis=1, keepdims=True), 1e-300)
    count = _CONFIG.correlation_beat_count
    neighbours = compute_running_mean(shapes.T, count).T - shapes / count
    correlations = np.vecdot(shapes, neighbours) / (np.linalg.norm(neighbours, axis=1) + 1e-300)
    smoothed_energy = compute_running_mean(squared_slope, round(0.04 * fs_hz) | 1)
    interbeat_energy = smoothed_energy[(r[1:] + r[:-1]) // 2]
    interbeat_energy = np.append(interbeat_energy, interbeat_energy[-1])
    contrast = smoothed_energy[r] / np.maximum(interbeat_energy, 1e-12 * smoothed_energy.max())
    typical_contrast = smooth_median(contrast, count)
    cardiac_score = np.interp(smooth_median(correlations, count), (0.8, 0.95), (0, 1))
    cardiac_score += np.interp(typical_contrast, _CONFIG.contrast_range, (0, 1))
    is_cardiac = (cardiac_score >= 1) & (typical_contrast > _CONFIG.min_contrast)
    return is_cardiac * np.interp(correlations, _CONFIG.correlation_range, (0.2, 1.0))
