"""Detection, tracking and alignment of a train of complexes in the EEG."""

from dataclasses import dataclass

import numpy as np

from fetalview.core import Beats, Floats
from fetalview.core.intervals import find_runs
from fetalview.dsp.beat_windows import build_window_indices
from fetalview.dsp.peaks import Indices, compute_vertex_offsets, find_peaks
from fetalview.dsp.sliding import compute_running_mean
from fetalview.methods.scalp.qrs import smooth_median
from fetalview.methods.scalp.qrs_band import MIN_BEAT_COUNT, Match, QrsBand
from fetalview.methods.shared.tracking.rhythm import Rhythm

RHYTHM = Rhythm(38, 310, variation=0.03, irregular_fraction=0.05, loss_probability=0.05)


@dataclass(frozen=True)
class TrackingConfig:
    """Tuned on the three mixtures without ECG leads, and random discharges (seeds below 1000)."""

    # Successive RR intervals mostly differ by less than this fraction, for this many beats.
    rr_tolerance: float = 0.08
    min_run_length: int = 50
    min_sharpness: float = 0.2
    # Minimum correlation with the median QRS for realigning a beat to a complex.
    min_correlation: float = 0.9


_CONFIG = TrackingConfig()


def detect_train(band: QrsBand, min_snr: float, min_regularity: float, seeds: Indices) -> Beats:
    """Return the complexes that resemble those at `seeds`; none unless they are rhythmic.

    Peaks are selected on signal evidence alone, so their rhythm is an independent test: peaks
    selected from background EEG occur at random intervals.
    """
    match = band.match_template(band.compute_template(seeds))
    peaks = find_peaks(match.output, min_height=0, distance=RHYTHM.min_rr_s * band.fs_hz)
    if len(peaks) < MIN_BEAT_COUNT:
        return Beats()
    amplitudes, windows = match.output[peaks], peaks // round(1.2 * band.fs_hz)
    _, starts, window_indices = np.unique(windows, return_index=True, return_inverse=True)
    maxima = smooth_median(np.maximum.reduceat(amplitudes, starts))[window_indices]
    seed_amplitudes = np.interp(peaks, seeds, smooth_median(match.output[seeds]))
    ratios = amplitudes / np.minimum(maxima, 1.2 * seed_amplitudes).clip(1e-300)
    # At a fast rate QRS complexes raise the noise estimate, so a full amplitude overrides the SNR.
    is_clear = (amplitudes > 0.7 * min_snr * match.noise[peaks]) | (np.abs(ratios - 1) < 0.3)
    peaks = _drop_transients(band, match, peaks[is_clear & (ratios > 0.5)])
    if len(peaks) < MIN_BEAT_COUNT:
        return Beats()
    rr = np.diff(peaks)
    is_repeated = np.abs(np.diff(rr)) < _CONFIG.rr_tolerance * rr[1:] + 1
    is_repeated &= rr[1:] < RHYTHM.max_rr_s * band.fs_hz
    regularity = compute_running_mean(is_repeated.astype(float), 31)
    is_regular = np.pad(regularity, 1, mode="edge") >= min_regularity
    # A cardiac rhythm is sustained; a short rhythmic run is cerebral.
    for start, stop in find_runs(is_regular):
        is_regular[start:stop] = stop - start >= min(_CONFIG.min_run_length, 0.8 * len(peaks))
    peaks = peaks[is_regular]
    if len(peaks) < MIN_BEAT_COUNT or band.compute_sharpness(peaks) < _CONFIG.min_sharpness:
        return Beats()
    return _build_beats(band, match, peaks, min_snr)


def track_beats(
    band: QrsBand, match: Match, anchors: Indices, min_snr: float, subtracted_s: Floats
) -> Beats:
    """Return the beats at `anchors`, and those between them that the EEG partly masks.

    A candidate has a third of the QRS amplitude, or less at another heart's `subtracted_s`, whose
    fit absorbs overlapping beats.
    """
    anchors = match.find_local_maxima(anchors, max(round(0.004 * band.fs_hz), 1))
    min_heights, n_samples = np.where(match.noise < 0.5, 1 / 3, np.inf), len(match.output)
    min_heights[
        build_window_indices(band.to_indices(subtracted_s), band.half_width, n_samples)
    ] /= 4
    peaks = np.union1d(anchors, find_peaks(match.output, min_height=min_heights))
    amplitudes, noise = match.output[peaks], match.noise[peaks]
    # Log-likelihood ratio of a beat, limited unless the shape matches closely, as that of a
    # premature beat does. A peak far larger than a beat is uninformative.
    is_similar = (band.correlate_template(match.template, peaks) > 0.95) & (amplitudes < 1.4)
    log_weights = np.clip((amplitudes - 0.5) / noise**2, -2, np.where(is_similar, 12, 4))
    log_weights = np.where(np.isin(peaks, anchors), 30, log_weights * (amplitudes < 2))
    # Each peak represents about 20 ms.
    probabilities, _ = RHYTHM.compute_posteriors(
        peaks / band.fs_hz, log_weights + np.log(0.02), n_samples / band.fs_hz
    )
    return _build_beats(band, match, peaks[probabilities > 0.5], min_snr)


def realign_beats(band: QrsBand, times_s: Floats, max_shift_s: float) -> Floats:
    """Return `times_s`, each moved onto its QRS by up to `max_shift_s` where the match is clear."""
    max_shift = round(max_shift_s * band.fs_hz)
    if not band.is_usable or len(times_s) < MIN_BEAT_COUNT or not max_shift:
        return times_s
    peaks = initial_peaks = band.to_indices(times_s)
    for _ in range(2):
        match = band.match_template(band.compute_template(peaks))
        best_peaks = match.find_local_maxima(initial_peaks, max_shift)
        is_clear = match.output[best_peaks] > 5 * match.noise[best_peaks]
        is_clear &= np.abs(best_peaks - initial_peaks) < max_shift
        if is_clear.mean() < 0.5:
            return times_s
        peaks = np.where(is_clear, best_peaks, initial_peaks)
    aligned_s = band.to_times_s(peaks + compute_vertex_offsets(match.output, peaks))
    aligned_s -= np.median((aligned_s - times_s)[is_clear])
    # Small errors are left to the subsequent finer fit, unless the QRS matches very closely. A
    # cerebral spike near a beat must not attract it.
    correlations = band.correlate_template(match.template, peaks) * (match.output[peaks] < 1.5)
    min_gains = np.where(correlations > 0.97, 0.015, np.maximum(2 * match.noise[peaks], 0.1))
    is_clear &= match.output[peaks] - match.output[initial_peaks] > min_gains
    return np.where(is_clear & (correlations > _CONFIG.min_correlation), aligned_s, times_s)


def _build_beats(band: QrsBand, match: Match, peaks: Indices, min_snr: float) -> Beats:
    times_s = band.to_times_s(peaks + compute_vertex_offsets(match.output, peaks))
    snr = match.output[peaks] / match.noise[peaks]
    return Beats(times_s, confidence=np.interp(snr, (1, 2 * min_snr), (0.2, 1)))


def _drop_transients(band: QrsBand, match: Match, peaks: Indices) -> Indices:
    """Drop peaks that are far too large, lie in a run of another shape, or split an RR interval."""
    if len(peaks) < MIN_BEAT_COUNT:
        return peaks
    amplitudes, correlations = match.output[peaks], band.correlate_template(match.template, peaks)
    is_similar = smooth_median(correlations) > np.percentile(correlations, 80) - 0.12
    peaks = peaks[is_similar & (amplitudes < 1.7 * smooth_median(amplitudes))]
    for _ in range(2):
        if len(peaks) >= MIN_BEAT_COUNT:
            ratios = (peaks[2:] - peaks[:-2]) / smooth_median(np.diff(peaks) * 1.0, 9)[1:]
            errors = np.pad(np.abs(ratios - 1), 2, constant_values=np.inf)
            is_minimum = (errors[1:-1] <= errors[:-2]) & (errors[1:-1] < errors[2:])
            peaks = peaks[~(is_minimum & (errors[1:-1] < 0.25))]
    return peaks
