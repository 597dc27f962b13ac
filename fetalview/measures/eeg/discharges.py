"""Detection of periodic wave trains, which ECG removal must distinguish from heartbeats.

Each peak is compared with its neighbours, as Deburchgraeve et al. compare spikes (Clin Neurophysiol
119(11), 2008), but in four bands, to detect both slow waves and spikes.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fetalview.core import Floats, Stretch
from fetalview.core.intervals import find_runs
from fetalview.core.kernel import kernel
from fetalview.dsp.filtering import apply_band_pass
from fetalview.dsp.missing import zero_missing
from fetalview.dsp.peaks import Indices, compute_window_maxima, find_peaks
from fetalview.measures.eeg.bursts import FilteredEeg

RHYTHMIC_DISCHARGE = "Rhythmic discharge"


class _Band(NamedTuple):
    low_hz: float
    high_hz: float
    min_rate_hz: float
    max_rate_hz: float
    # Mean over 10 s. Each is 0.1 to 0.15 above the maximum on seizure-free EEG:
    # neonatal_bursts.edf, four minutes of term sleep, and simulator seeds 0 to 2.
    min_score: float


_BANDS = (
    _Band(0.4, 1.5, 0.4, 1.5, 0.58),
    _Band(1.0, 4.0, 1.0, 4.0, 0.58),
    _Band(3.0, 10.0, 3.0, 10.0, 0.58),
    _Band(6.0, 25.0, 0.4, 5.0, 0.36),
)
_GRID_HZ = 4
_SCORE_WINDOW_S = 10.0
_MAX_CYCLE_S = 2.6
_PHASE_COUNT = 32
# Real fetal QRS complexes measured 0.56 or more, adult ones 0.52, and spikes of 70 ms 0.41.
QRS_SHARPNESS = 0.48
HEART_RATES_HZ = (0.6, 5.5)


@dataclass(frozen=True, eq=False)
class WaveTrain:
    """A run of similar waves in one channel. `peaks_s` is relative to the recording's start."""

    peaks_s: Floats
    amplitude_uv: float
    # Ratio of the amplitude above 15 Hz to that above 6 Hz.
    sharpness: float

    @property
    def rate_hz(self) -> float:
        return float(1 / np.median(np.diff(self.peaks_s)))

    @property
    def is_sharp(self) -> bool:
        return self.sharpness >= QRS_SHARPNESS

    @property
    def interval(self) -> Stretch:
        half_s = 0.5 / self.rate_hz
        return float(self.peaks_s[0] - half_s), float(self.peaks_s[-1] + half_s)


def find_trains(eeg: FilteredEeg, start_s: float, min_amplitude_uv: float) -> list[WaveTrain]:
    """Return runs of similar waves, possibly ECG. `start_s` is the time of the first sample."""
    samples, fs_hz = zero_missing(eeg.samples), eeg.fs_hz
    candidates: list[tuple[float, Floats]] = []
    for band in _BANDS:
        if band.low_hz < fs_hz / 3 and len(samples) > 4 * fs_hz:
            peak_signal = apply_band_pass(samples, fs_hz, band.low_hz, band.high_hz)
            shape_signal = apply_band_pass(samples, fs_hz, band.low_hz, None, order=1)
            for sign in (1, -1):
                peaks = _find_wave_peaks(sign * peak_signal, fs_hz, band)
                candidates += _find_similar_runs(
                    shape_signal, fs_hz, peaks, band.min_score, min_amplitude_uv
                )
    trains: list[WaveTrain] = []
    # A discharge appears in several bands, in some at a subharmonic: keep the best score.
    for _, peaks_s in sorted(candidates, key=lambda candidate: -candidate[0]):
        first_s, last_s = start_s + peaks_s[[0, -1]]
        overlap_s = sum(
            max(min(last_s, train.interval[1]) - max(first_s, train.interval[0]), 0)
            for train in trains
        )
        if last_s - first_s - overlap_s > 3:
            amplitude_uv = float(np.median(np.nan_to_num(eeg.compute_peak_to_peak(peaks_s))))
            trains.append(
                WaveTrain(start_s + peaks_s, amplitude_uv, compute_sharpness(eeg, peaks_s))
            )
    return trains


def _find_wave_peaks(samples: Floats, fs_hz: float, band: _Band) -> np.ndarray:
    """Return the indices of peaks that reach about half of the local maximum."""
    from scipy.ndimage import median_filter

    peaks = find_peaks(samples, min_height=0, distance=0.7 * fs_hz / band.max_rate_hz)
    stride = max(int(fs_hz / _GRID_HZ), 1)
    width = int(fs_hz * min(2.5, 1.5 / band.min_rate_hz))
    local_maxima = compute_window_maxima(samples, np.arange(0, len(samples), stride), width)
    return peaks[samples[peaks] > 0.45 * median_filter(local_maxima, 21)[peaks // stride]]


def _find_similar_runs(
    samples: Floats, fs_hz: float, peaks: np.ndarray, min_score: float, min_amplitude_uv: float
) -> Iterator[tuple[float, Floats]]:
    """Yield the mean score and peak times of each run of cycles that reaches `min_score`.

    A cycle scores 1 if it matches its neighbours in shape, amplitude and duration.
    """
    from scipy.ndimage import median_filter, uniform_filter1d

    if len(peaks) < 5:
        return
    cycles = np.diff(peaks)
    median_cycles = median_filter(cycles, 7, mode="mirror")
    waves, amplitudes = _resample_cycles(
        samples, peaks, np.append(median_cycles, median_cycles[-1])
    )
    energies = np.einsum("ij,ij->i", waves, waves)

    def compute_similarity(lag: int) -> Floats:
        products = np.einsum("ij,ij->i", waves[lag:], waves[:-lag])
        return 2 * products / (energies[lag:] + energies[:-lag] + 1e-30)

    # Filtered noise is correlated at a lag of one wave, but not of three.
    lag1_similarity, lag3_similarity = (
        compute_similarity(1),
        compute_similarity(3).take(np.arange(-1, len(cycles) - 1), mode="clip"),
    )
    regularity = np.clip(1 - np.abs(np.log(cycles / median_cycles)) / 0.7, 0, 1)
    regularity *= (cycles < _MAX_CYCLE_S * fs_hz) & (
        np.minimum(amplitudes[1:], amplitudes[:-1]) >= min_amplitude_uv
    )
    scores = np.clip((lag1_similarity + lag3_similarity) / 2, 0, 1) * regularity
    grid_cycles = np.searchsorted(peaks, np.arange(0, len(samples), fs_hz / _GRID_HZ))
    grid_scores = np.concatenate(([0.0], scores, [0.0]))[grid_cycles]
    confident_mask = (
        uniform_filter1d(grid_scores, round(_SCORE_WINDOW_S * _GRID_HZ), mode="constant")
        >= min_score
    )
    if not confident_mask.any():
        return
    candidate_mask = uniform_filter1d(grid_scores, 3 * _GRID_HZ, mode="constant") >= 0.6 * min_score
    for start, stop in find_runs(candidate_mask | confident_mask):
        run_indices = np.arange(
            max(grid_cycles[start] - 2, 0), min(grid_cycles[stop - 1] + 1, len(cycles))
        )
        accepted_indices = run_indices[(lag1_similarity * regularity)[run_indices] >= min_score]
        if confident_mask[start:stop].any() and len(accepted_indices) > 2:
            run_indices = np.arange(accepted_indices[0], accepted_indices[-1] + 2)
            yield float(scores[run_indices[:-1]].mean()), peaks[run_indices] / fs_hz


@kernel
def _resample_cycles(samples: Floats, peaks: Indices, cycles: Indices) -> tuple[Floats, Floats]:
    """Return each peak's mean-removed cycle at uniform phases, and its peak-to-peak amplitude."""
    waves, amplitudes = np.empty((len(peaks), _PHASE_COUNT)), np.empty(len(peaks))
    for index in range(len(peaks)):
        wave, total, minimum, maximum = waves[index], 0.0, np.inf, -np.inf
        for phase in range(_PHASE_COUNT):
            sample_index = int(np.rint(peaks[index] + cycles[index] * (phase / _PHASE_COUNT - 0.5)))
            wave[phase] = value = samples[min(max(sample_index, 0), len(samples) - 1)]
            total, minimum, maximum = total + value, min(minimum, value), max(maximum, value)
        for phase in range(_PHASE_COUNT):
            wave[phase] -= total / _PHASE_COUNT
        amplitudes[index] = maximum - minimum
    return waves, amplitudes


def compute_sharpness(eeg: FilteredEeg, peaks_s: Floats) -> float:
    """Return the ratio of the waves' amplitude above 15 Hz to that above 6 Hz."""
    segment = np.nan_to_num(eeg.get_samples(peaks_s[0], min(peaks_s[-1], peaks_s[0] + 60)))
    boundaries = np.rint((peaks_s[:-1] + np.diff(peaks_s) / 2 - peaks_s[0]) * eeg.fs_hz).astype(
        np.intp
    )
    fast_amplitude, wideband_amplitude = (
        np.median(
            np.maximum.reduceat(np.abs(band), np.append(0, boundaries[boundaries < len(segment)]))
        )
        for band in (apply_band_pass(segment, eeg.fs_hz, low_hz, None) for low_hz in (15.0, 6.0))
    )
    return float(fast_amplitude / (wideband_amplitude + 1e-30))
