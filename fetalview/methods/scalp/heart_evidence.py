"""Criteria for classifying a train of sharp complexes in the EEG as cardiac.

Sharpness and regularity are insufficient, since a discharge has both. A train must pass every test.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fetalview.core import Channel, Floats
from fetalview.dsp.beat_windows import extract_windows
from fetalview.dsp.peaks import Indices
from fetalview.methods.scalp.qrs import remove_mains
from fetalview.methods.scalp.qrs_band import MAX_GAP_S, MIN_BEAT_COUNT, QrsBand
from fetalview.methods.scalp.train_detection import RHYTHM

REASON_INTERMITTENT = "intermittent"


@dataclass(frozen=True)
class EvidenceConfig:
    """Tuned on five real scalp leads, and on synthetic and real discharges."""

    min_duration_s: float = 10.0
    max_maternal_bpm: float = 170.0
    # Maximum fraction of the windows of `MAX_GAP_S` that contain no beat.
    max_empty_fraction: float = 0.08
    # Maximum deviation of a group of beats from the median complex, as a fraction of it.
    max_shape_change: float = 0.5
    # Waves are detected in the signal's curvature, smoothed over this time. There a Gaussian of
    # 40 ms FWHM matches the maximum QRS width, and one of 70 ms the maximum P width.
    smoothing_s: float = 0.01
    max_qrs_width_s: float = 0.039
    max_p_width_s: float = 0.063
    # A shorter wave is ringing of a notch or low-pass filter.
    min_p_width_s: float = 0.019
    # P-to-R time: the minimum at the fastest and at typical rates, and the maximum.
    min_pr_range_s: tuple[float, float] = (0.055, 0.08)
    max_pr_s: float = 0.24
    # P-to-QRS amplitude ratio. Real P waves reach 0.035 or more; the onset of a spike reaches 0.02.
    p_ratio_range: tuple[float, float] = (0.025, 0.4)
    min_p_z_score: float = 3.5
    # Maximum T amplitude relative to the peak-to-peak QRS: concordant with R, and discordant.
    max_t_ratios: tuple[float, float] = (0.6, 0.33)


_CONFIG = EvidenceConfig()


class AverageComplex:
    """The mean waveform of `band` around `peaks`, and its curvature, with their standard errors.

    `lags_s` are relative to the point of maximum curvature, whose polarity is made positive.
    """

    def __init__(self, band: QrsBand, peaks: Indices) -> None:
        from scipy.ndimage import gaussian_filter1d

        self.band, self.peaks = band, peaks
        self.rr_s = float(np.median(np.diff(peaks))) / band.fs_hz
        step = max(int(band.fs_hz // 250), 1)
        half_width = step * round(0.45 * band.fs_hz / step)
        rows = extract_windows(band.wideband, peaks[:: len(peaks) // 400 + 1], half_width)
        rows = rows[:, ::step] - rows.mean(axis=1, keepdims=True)
        sigma = _CONFIG.smoothing_s * band.fs_hz / step
        curvatures = -gaussian_filter1d(rows, sigma, axis=1, order=2, truncate=6) * sigma**2
        wave, self.wave_error = _compute_robust_mean(rows)
        curvature, self.curvature_error = _compute_robust_mean(curvatures)
        lags_s = np.arange(-half_width, half_width + 1, step) / band.fs_hz
        peak_index = np.argmax(np.abs(curvature) * (np.abs(lags_s) <= 0.04))
        self.lags_s = lags_s - lags_s[peak_index]
        self.wave, self.curvature = np.sign(curvature[peak_index]) * np.array((wave, curvature))
        self.amplitude = float(np.ptp(wave[np.abs(self.lags_s) <= 0.06]))

    def is_narrow(self) -> bool:
        return any(a < 0 < b < a + _CONFIG.max_qrs_width_s for a, b, _ in self._find_lobes())

    def has_slow_wave(self) -> bool:
        t_wave_mask = (self.lags_s > 0.07) & (self.lags_s < max(self.rr_s - 0.07, 0.1))
        baseline = np.median(self.wave[np.abs(self.lags_s) < 0.6 * self.rr_s])
        wave, error_margin = self.wave[t_wave_mask] - baseline, 3 * self.wave_error[t_wave_mask]
        max_concordant, max_discordant = _CONFIG.max_t_ratios
        limits = np.where(wave > 0, max_concordant, max_discordant) * self.amplitude
        return bool(np.any(np.abs(wave) - error_margin > limits))

    def has_p_wave(self) -> bool:
        """Return whether a small, brief wave precedes the QRS, distinct from all larger waves."""
        heights, lobes = np.abs(self.curvature), self._find_lobes()
        qrs = heights[np.argmin(np.abs(self.lags_s))]
        min_pr_s = np.clip(0.23 * self.rr_s, *_CONFIG.min_pr_range_s)
        for index, (start_s, stop_s, peak_index) in enumerate(lobes[1:-1], start=1):
            previous_peak, next_peak = lobes[index - 1][2], lobes[index + 1][2]
            midpoint = (peak_index + next_peak) // 2
            prominences = np.sign(self.curvature[peak_index]) * (
                self.wave[peak_index] - self.wave[[previous_peak, midpoint]]
            )
            if (
                min_pr_s <= -self.lags_s[peak_index] <= min(_CONFIG.max_pr_s, 0.45 * self.rr_s)
                and _CONFIG.min_p_width_s < stop_s - start_s < _CONFIG.max_p_width_s
                and _CONFIG.p_ratio_range[0] < heights[peak_index] / qrs < _CONFIG.p_ratio_range[1]
                and heights[peak_index] > _CONFIG.min_p_z_score * self.curvature_error[peak_index]
                and 0.15 < heights[previous_peak] / heights[peak_index] < 1.2
                and prominences.min() > -2 * self.wave_error[peak_index]
            ):
                return True
        return False

    def _find_lobes(self) -> list[tuple[float, float, int]]:
        """Return the start lag, stop lag and extremum index of each lobe of the curvature."""
        curvature = self.curvature
        crossings = np.flatnonzero((curvature[:-1] > 0) != (curvature[1:] > 0))
        offsets = curvature[crossings] / (curvature[crossings] - curvature[crossings + 1])
        zeros_s = np.interp(crossings + offsets, range(len(curvature)), self.lags_s)
        return [
            (zeros_s[i], zeros_s[i + 1], start + int(np.abs(curvature[start:stop]).argmax()))
            for i, (start, stop) in enumerate(pairwise((crossings + 1).tolist()))
        ]


def find_rejection_reasons(
    average: AverageComplex, channels: Sequence[Channel], first_heart_amplitude: float = np.inf
) -> tuple[str, ...]:
    """Return the reasons for rejecting a train as cardiac; empty if every test passes.

    `channels` provide the spatial field. If `first_heart_amplitude` is finite, the train can only
    be maternal, so it must also have a lower amplitude and a maternal rate.
    """
    band, peaks, rr_s = average.band, average.peaks, average.rr_s
    is_second_heart = first_heart_amplitude < np.inf
    max_bpm = _CONFIG.max_maternal_bpm if is_second_heart else RHYTHM.max_bpm
    min_duration_s = _CONFIG.min_duration_s * (1 + is_second_heart)
    is_too_short = len(peaks) < max(2 * MIN_BEAT_COUNT, min_duration_s / rr_s)
    failures = {
        "too brief": is_too_short,
        REASON_INTERMITTENT: _compute_empty_fraction(band, peaks) > _CONFIG.max_empty_fraction,
        "rate outside the cardiac range": not RHYTHM.min_bpm <= 60 / rr_s <= max_bpm,
        "wider than a QRS": not average.is_narrow(),
        "large after-going slow wave": average.has_slow_wave(),
        "no P wave": not average.has_p_wave(),
        "larger than the patient's own ECG": average.amplitude > first_heart_amplitude,
    }
    reasons = tuple(reason for reason, has_failed in failures.items() if has_failed)
    # The expensive test, which reads every channel, runs only if the others pass.
    times_s = band.to_times_s(peaks)
    if not reasons and _compute_shape_change(times_s, channels) > _CONFIG.max_shape_change:
        return ("amplitude, morphology or field evolves",)
    return reasons


def _compute_robust_mean(rows: Floats) -> tuple[Floats, Floats]:
    """Return the mean of `rows`, weighted against noise and spikes, and its standard error."""
    deviations = rows - (median_row := np.median(rows, axis=0))
    scale = np.median(np.abs(deviations), axis=1, keepdims=True)
    scale = scale + 0.5 * np.median(scale) + 1e-300
    weights = 1 / (scale**2 + (deviations / 3) ** 2 + 1e-300)
    weights /= weights.sum(axis=0)
    shift = (weights * deviations).sum(axis=0)
    return median_row + shift, 1.3 * np.sqrt(((weights * (deviations - shift)) ** 2).sum(axis=0))


def _compute_empty_fraction(band: QrsBand, peaks: Indices) -> float:
    """Return the fraction of recorded time with no peak of half the complex's amplitude.

    EEG large enough to mask a beat has peaks of that amplitude, and is excluded from both counts.
    """
    starts = np.arange(0, len(band.filtered), round(MAX_GAP_S * band.fs_hz))
    gains = band.fit_amplitudes(band.compute_template(peaks))
    empty_mask = np.maximum.reduceat(gains, starts) < 0.5
    beat_mask = np.isin(np.arange(len(starts)), np.searchsorted(starts, peaks, "right") - 1)
    empty_mask &= ~beat_mask & np.logical_and.reduceat(band.valid_mask, starts)
    empty_mask[-1] = False
    return float(empty_mask.sum() / (empty_mask | beat_mask).sum())


def _compute_shape_change(times_s: Floats, channels: Sequence[Channel]) -> float:
    """Return the maximum relative deviation of a beat group's mean from the median complex.

    `times_s` is split into at most six groups; deviations are summed over `channels`.
    """
    parts = np.array_split(times_s[:: len(times_s) // 400 + 1], min(len(times_s) // 8, 6))
    change, energy = np.zeros(len(parts)), 1e-300
    for channel in channels:
        samples = np.nan_to_num(remove_mains(channel.read(), channel.fs_hz))
        lag = max(round(0.012 * channel.fs_hz), 1)
        centres = ((part_s - channel.start_s) * channel.fs_hz for part_s in parts)
        groups = (extract_windows(samples, indices, 4 * lag) for indices in centres)
        estimates = [_compute_robust_mean(rows[:, lag:] - rows[:, :-lag]) for rows in groups]
        means, errors = np.swapaxes(estimates, 0, 1)
        median_complex = np.median(means, axis=0)
        change += np.sum((means - median_complex) ** 2 - 2 * errors**2, axis=1)
        energy += float(np.sum(median_complex**2))
    return float(np.sqrt(max(change.max(), 0) / energy))
