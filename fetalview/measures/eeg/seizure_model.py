"""Seizure probability of one EEG channel, from the similarity of successive waves.

After Tapani et al. (Int J Neural Syst 29(4), 2019), whose best feature is the correlation between
successive spikes, which needs no steady rate. Here the EEG is first whitened against its local
spectrum, so that the chance level is the same on every background. Whitening flattens a sinusoidal
seizure, so a second branch scores the shape and regularity of unwhitened slow waves. Each branch is
a logistic regression on its similarity and the log amplitude, and the higher one counts.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from fetalview.core import Floats
from fetalview.core.kernel import kernel
from fetalview.dsp.filtering import apply_band_pass
from fetalview.dsp.missing import zero_missing
from fetalview.dsp.peaks import Indices, compute_nearest_offsets, find_peaks
from fetalview.dsp.sliding import compute_running_mean
from fetalview.measures.eeg.bursts import FilteredEeg

FS_HZ = 64
"""Sample rate of the signals in which waves are compared."""
SMOOTHING_S = 15.5
_MAX_CYCLE_S = 2.6
_MIN_PEAK_DISTANCE_S = 0.31
_NEIGHBOUR_COUNT = 4
_MAX_SHIFT_SAMPLES = 3
# Half-width of the compared waveform, for the spike and the slow-wave branch.
_HALF_WIDTHS_S = (0.375, 0.75)
_WHITENING_FRAME_SAMPLES, _WHITENING_WINDOW_S, _WHITENING_CORNER_HZ = 32, 10.25, 16.0

type Coefficients = tuple[float, float, float]


@dataclass(frozen=True)
class SeizureModel:
    """Weights of (similarity, log amplitude, 1), fitted by `benchmarks/seizure_training.py`."""

    spike: Coefficients = (57.98, 2.58, -23.65)
    slow_wave: Coefficients = (46.06, -0.14, -16.01)


@dataclass(frozen=True, eq=False)
class WaveFeatures:
    """Features of one channel. The first axis is the branch; the last is time."""

    # At `FS_HZ`, from the first sample of the EEG.
    signals: Floats
    # Shape (branch, polarity, time): the similarity of the nearest wave to its neighbours.
    similarity: Floats
    # Natural logarithm of the RMS amplitude in µV, with the slow waves attenuated.
    log_amplitude: Floats
    # Wave times in seconds from the first sample, by branch and polarity.
    peaks_s: list[list[Floats]]

    def compute_logits(self, model: SeizureModel) -> Floats:
        """Return the unsmoothed log-odds, with the shape of `similarity`."""
        weights = np.array((model.spike, model.slow_wave)).T[..., None, None]
        return np.asarray(
            weights[0] * self.similarity + weights[1] * self.log_amplitude + weights[2]
        )


def extract_wave_features(eeg: FilteredEeg, times_s: Floats) -> WaveFeatures:
    """Return the features at `times_s`, in seconds from the first sample of `eeg`."""
    samples = resample_for_waves(eeg)
    fast_signal = apply_band_pass(samples, FS_HZ, 4.0, 20.0, order=1)
    slow_signal = apply_band_pass(apply_band_pass(samples, FS_HZ, 1.5, None, 1), FS_HZ, 0.5, 10.0)
    signals = np.array((_whiten_signal(fast_signal), slow_signal))
    indices = np.clip(np.rint(times_s * FS_HZ).astype(np.intp), 0, len(samples) - 1)
    similarity, peaks_s = np.zeros((2, 2, len(times_s))), list[list[Floats]]()
    for branch, signal in enumerate(signals):
        half_width = round(_HALF_WIDTHS_S[branch] * FS_HZ)
        padded_signal = np.pad(signal, half_width + _MAX_SHIFT_SAMPLES).astype(np.float32)
        peaks_s.append([])
        for polarity, sign in enumerate((1, -1)):
            peaks = _find_wave_peaks(sign * signal)
            peaks_s[-1].append(peaks / FS_HZ)
            if len(peaks) > _NEIGHBOUR_COUNT:
                scores = _compare_neighbours(padded_signal, peaks, 2 * half_width + 1)
                scores *= _compute_regularity(peaks) if branch else 1.0
                offsets = compute_nearest_offsets(indices, peaks)
                nearest_scores = scores[peaks.searchsorted(indices - offsets)]
                is_near = np.abs(offsets) < _MAX_CYCLE_S * FS_HZ / 2
                similarity[branch, polarity] = nearest_scores * is_near
    power_uv2 = np.abs(compute_running_mean(fast_signal**2, 3 * FS_HZ // 2)[indices])
    return WaveFeatures(signals, similarity, np.log(power_uv2 + 0.01) / 2, peaks_s)


def resample_for_waves(eeg: FilteredEeg) -> Floats:
    """Return `eeg` at `FS_HZ`, with 0 for missing samples."""
    samples = apply_band_pass(zero_missing(eeg.samples), eeg.fs_hz, None, 28.0, order=4)
    if eeg.fs_hz % FS_HZ == 0:
        return samples[:: int(eeg.fs_hz // FS_HZ)]
    positions = np.arange(0, len(samples), eeg.fs_hz / FS_HZ)
    return np.asarray(np.interp(positions, np.arange(len(samples)), samples))


def smooth_over_time(values: Floats, grid_hz: float) -> Floats:
    """Return the moving mean over `SMOOTHING_S` along the last axis."""
    from scipy.ndimage import uniform_filter1d

    return np.asarray(uniform_filter1d(values, round(SMOOTHING_S * grid_hz) | 1, mode="mirror"))


def _whiten_signal(samples: Floats) -> Floats:
    """Divide each short-time spectrum by the local mean spectrum, and taper high frequencies."""
    from scipy.fft import irfft, rfft
    from scipy.ndimage import uniform_filter1d

    # Single precision halves the time, and the waves are compared in it.
    length, hop = _WHITENING_FRAME_SAMPLES, _WHITENING_FRAME_SAMPLES // 2
    window = np.hanning(length + 1)[:-1].astype(np.float32)
    frames = sliding_window_view(np.pad(samples.astype(np.float32), (hop, length)), length)[::hop]
    spectra = rfft(frames * window)
    power = np.abs(
        uniform_filter1d(
            spectra.real**2 + spectra.imag**2,
            round(_WHITENING_WINDOW_S * FS_HZ / hop),
            axis=0,
            mode="mirror",
        )
    )
    taper = 1 + (np.fft.rfftfreq(length, 1 / FS_HZ) / _WHITENING_CORNER_HZ) ** 4
    # A power floor prevents amplification of bands that the recorder filtered out.
    power += 1e-3 * power.mean(axis=1, keepdims=True) + 1e-6
    frames = irfft(spectra * (1 / np.sqrt(power * taper.astype(np.float32)))) * window
    whitened_frames = (frames[1:, :hop] + frames[:-1, hop:]) / (
        window[:hop] ** 2 + window[hop:] ** 2
    )
    return apply_band_pass(whitened_frames.ravel()[: len(samples)], FS_HZ, 0.5, None)


def _find_wave_peaks(samples: Floats) -> Indices:
    """Return the indices of the peaks that reach half of the typical maximum over 2 s."""
    from scipy.ndimage import maximum_filter1d, median_filter

    stride = FS_HZ // 2
    maxima = np.maximum.reduceat(samples, np.arange(0, len(samples), stride))
    levels = median_filter(maximum_filter1d(maxima, 4), 15, mode="mirror")
    min_heights = np.repeat(np.maximum(levels, 0) / 2, stride)[: len(samples)]
    return find_peaks(samples, min_heights, distance=_MIN_PEAK_DISTANCE_S * FS_HZ)


def _compute_regularity(peaks: Indices) -> Floats:
    """Return 1 for a wave whose two cycles equal the local median, and 0 at a factor of 2."""
    from scipy.ndimage import median_filter

    cycles = np.diff(peaks)
    deviations = np.abs(np.log2(cycles / median_filter(cycles, 7, mode="mirror")))
    regularity = np.pad(np.clip(1 - deviations, 0, 1) * (cycles < _MAX_CYCLE_S * FS_HZ), 1, "edge")
    return np.asarray((regularity[1:] + regularity[:-1]) / 2)


@kernel
def _compare_neighbours(padded_signal: NDArray[np.float32], peaks: Indices, width: int) -> Floats:
    """Return each wave's mean concordance, at the best shift, with its neighbours on both sides."""
    shift_count = 2 * _MAX_SHIFT_SAMPLES + 1
    sums, energies = np.zeros(len(padded_signal) + 1), np.zeros(len(padded_signal) + 1)
    for index in range(len(padded_signal)):
        sums[index + 1] = sums[index] + padded_signal[index]
        energies[index + 1] = energies[index] + padded_signal[index] ** 2
    totals, counts = np.zeros(len(peaks)), np.zeros(len(peaks))
    for index in range(len(peaks)):
        start = peaks[index] + _MAX_SHIFT_SAMPLES
        wave, wave_sum = padded_signal[start : start + width], sums[start + width] - sums[start]
        wave_energy = energies[start + width] - energies[start] - wave_sum**2 / width
        for neighbour in range(index + 1, min(index + _NEIGHBOUR_COUNT + 1, len(peaks))):
            max_concordance = -1.0
            for other_start in range(peaks[neighbour], peaks[neighbour] + shift_count):
                other_wave, product = (
                    padded_signal[other_start : other_start + width],
                    np.float32(0),
                )
                for offset in range(width):
                    product += wave[offset] * other_wave[offset]
                other_sum = sums[other_start + width] - sums[other_start]
                energy = (
                    energies[other_start + width] - energies[other_start] - other_sum**2 / width
                )
                covariance = product - wave_sum * other_sum / width
                max_concordance = max(
                    max_concordance, 2 * covariance / (wave_energy + energy + 1e-3)
                )
            for member in (index, neighbour):
                totals[member] += max_concordance
                counts[member] += 1
    return totals / counts
