"""Burst detection with a nonlinear energy operator, and peak-to-peak EEG amplitude."""

from dataclasses import dataclass
from statistics import median

import numpy as np

from fetalview.core import Floats, Stretch
from fetalview.core.intervals import find_runs, merge_intervals
from fetalview.core.kernel import kernel
from fetalview.dsp.filtering import (
    apply_band_pass,
    apply_per_run,
    design_band_pass,
    filter_zero_phase,
)
from fetalview.dsp.peaks import Indices
from fetalview.dsp.sliding import compute_running_mean

_BAND_HZ = (0.5, 10.0)
_REVIEW_BAND_HZ = (0.5, 30.0)
_MAINS_HZ, _NOTCH_WIDTH_HZ = (50.0, 60.0), 3.0
_RATE_HZ = 64.0
# A single short lag weights frequency so strongly that slow-wave bursts are missed.
_LAGS_S = (0.03, 0.12)
_SMOOTHING_S = 1.5
_EDGE_SMOOTHING_S = 0.25
_BACKGROUND_WINDOW_S = 20.0
_BACKGROUND_PERCENTILE = 12
_MIN_BURST_S = 1.0
_MERGE_GAP_S = 1.5
_GRID_HZ = 8.0
_CHUNK_LENGTH = 16


@dataclass(frozen=True, eq=False)
class FilteredEeg:
    """EEG filtered to the clinical review band, without mains, and decimated. NaN if missing."""

    samples: Floats
    fs_hz: float

    @classmethod
    def from_samples(cls, samples: Floats, fs_hz: float) -> FilteredEeg:
        stride = max(int(fs_hz // (2 * _RATE_HZ - 8)), 1)
        low_passed = apply_band_pass(samples, fs_hz, None, _REVIEW_BAND_HZ[1], order=4)
        # The gain is 0.88 at the lower band edge, and 0.005 for sweat artefact at 0.2 Hz.
        fs_hz, corner_hz = fs_hz / stride, 0.78 * _REVIEW_BAND_HZ[0]
        # The low-pass leaves 1.6 % of 50 Hz, which can exceed a depressed EEG.
        notches = (_design_notch(hz, fs_hz) for hz in _MAINS_HZ if hz < 0.49 * fs_hz)
        sections = np.vstack([design_band_pass(fs_hz, corner_hz, None, 4), *notches])
        padding = round(2 * fs_hz / corner_hz)
        return cls(filter_zero_phase(low_passed[::stride], sections, padding), fs_hz)

    def get_samples(self, start_s: float, stop_s: float) -> Floats:
        return self.samples[max(round(start_s * self.fs_hz), 0) : round(stop_s * self.fs_hz)]

    def compute_peak_to_peak(self, centres_s: Floats) -> Floats:
        """Return the peak-to-peak amplitude over the 2 s around each centre."""
        centres = np.clip(np.rint(centres_s * self.fs_hz), 0, len(self.samples) - 1).astype(np.intp)
        samples = np.require(self.samples, float, ("C", "W"))
        return _compute_ranges(samples, centres.ravel(), max(round(self.fs_hz), 1)).reshape(
            centres.shape
        )


def find_bursts(eeg: FilteredEeg, contrast: float, min_amplitude_uv: float) -> list[Stretch]:
    """Return the intervals whose energy exceeds `contrast` times the background on both sides.

    Times are in seconds from the first sample. Uses a nonlinear energy operator, after Palmu et al.
    (Physiol Meas 31(11), 2010), but at two lags and with a local, not a fixed, threshold.
    """
    decimation = max(int(eeg.fs_hz // (_RATE_HZ - 4)), 1)
    fs_hz = eeg.fs_hz / decimation
    stride = max(round(fs_hz / _GRID_HZ), 1)
    grid_hz = fs_hz / stride
    lags = np.maximum(np.rint(np.multiply(_LAGS_S, fs_hz)), 1).astype(np.intp)
    raw_energy = apply_per_run(
        apply_band_pass(eeg.samples[::decimation], fs_hz, *_BAND_HZ),
        lambda run: _compute_nonlinear_energy(run, lags),
    )
    # The square root is proportional to amplitude.
    energy, edge_energy = (
        np.sqrt(np.abs(_smooth_runs(raw_energy, round(window_s * fs_hz))[::stride]))
        for window_s in (_SMOOTHING_S, _EDGE_SMOOTHING_S)
    )
    threshold = contrast * apply_per_run(energy, lambda run: _estimate_background(run, grid_hz))
    bursts = []
    # Python lists, since NumPy's overhead dominates on these many short runs.
    levels, edge_levels, thresholds = energy.tolist(), edge_energy.tolist(), threshold.tolist()
    for start, stop in find_runs(energy > threshold).tolist():
        # Smoothing widens a burst, so its edges are located with a shorter window.
        min_level = median(levels[start:stop]) / 4
        if active := [
            i for i in range(start, stop) if thresholds[i] <= edge_levels[i] >= min_level
        ]:
            bursts.append((active[0] / grid_hz, (active[-1] + 1) / grid_hz))
    return [
        (float(start_s), float(stop_s))
        for start_s, stop_s in merge_intervals(bursts, _MERGE_GAP_S)
        if stop_s - start_s >= _MIN_BURST_S
        and np.ptp(eeg.get_samples(start_s, stop_s)) >= min_amplitude_uv
    ]


def _design_notch(line_hz: float, fs_hz: float) -> Floats:
    """Return the section of `scipy.signal.iirnotch`, avoiding its 0.5 s import."""
    gain = 1 / (1 + np.tan(np.pi * _NOTCH_WIDTH_HZ / fs_hz))
    feedback = -2 * gain * np.cos(2 * np.pi * line_hz / fs_hz)
    return np.array([gain, feedback, gain, 1, feedback, 2 * gain - 1])


@kernel
def _compute_ranges(samples: Floats, centres: Indices, half_width: int) -> Floats:
    """Return the maximum minus the minimum within `half_width` of each centre; NaN propagates."""
    chunk_count = len(samples) // _CHUNK_LENGTH
    # Extrema and sum of each chunk, which overlapping windows share. The sum carries any NaN.
    chunks = np.empty((chunk_count, 3))
    for chunk in range(chunk_count):
        low, high, total = np.inf, -np.inf, 0.0
        for index in range(chunk * _CHUNK_LENGTH, (chunk + 1) * _CHUNK_LENGTH):
            value = samples[np.uintp(index)]
            low, high, total = min(low, value), max(high, value), total + value
        chunks[chunk, 0], chunks[chunk, 1], chunks[chunk, 2] = low, high, total
    ranges = np.empty(len(centres))
    for row in range(len(centres)):
        index, stop = (
            max(centres[row] - half_width, 0),
            min(centres[row] + half_width, len(samples)),
        )
        low, high, total = np.inf, -np.inf, 0.0
        while index < stop:
            if index % _CHUNK_LENGTH or index + _CHUNK_LENGTH > stop:
                value = samples[index]
                low, high, total = min(low, value), max(high, value), total + value
                index += 1
            else:
                chunk = index // _CHUNK_LENGTH
                low, high = min(low, chunks[chunk, 0]), max(high, chunks[chunk, 1])
                total += chunks[chunk, 2]
                index += _CHUNK_LENGTH
        ranges[row] = np.nan if np.isnan(total) else high - low
    return ranges


@kernel
def _compute_nonlinear_energy(samples: Floats, lags: Indices) -> Floats:
    energy, last = np.zeros(len(samples)), len(samples) - 1
    for lag in lags:
        for i in range(len(samples)):
            product = samples[min(i + lag, last)] * samples[max(i - lag, 0)]
            energy[i] += abs(samples[i] ** 2 - product)
    return energy


def _smooth_runs(values: Floats, width: int) -> Floats:
    return apply_per_run(values, lambda run: compute_running_mean(run, width | 1))


def _estimate_background(energy: Floats, grid_hz: float) -> Floats:
    """Return the higher of the background levels before and after each sample.

    This keeps a sustained rise from being detected as a burst.
    """
    from scipy.ndimage import percentile_filter

    half_width = max(round(_BACKGROUND_WINDOW_S * grid_hz / 2), 1)
    padded_values = np.pad(energy, 2 * half_width, mode="reflect" if len(energy) > 1 else "edge")
    level = percentile_filter(padded_values, _BACKGROUND_PERCENTILE, 2 * half_width + 1)[
        half_width:-half_width
    ]
    return np.maximum(level[2 * half_width :], level[: -2 * half_width])
