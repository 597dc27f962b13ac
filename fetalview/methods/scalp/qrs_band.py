"""The high-frequency band of a channel, in which a QRS is distinguishable from EEG."""

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from fetalview.core import Channel, Floats
from fetalview.dsp.beat_windows import extract_windows
from fetalview.dsp.filtering import apply_band_pass
from fetalview.dsp.missing import interpolate_missing
from fetalview.dsp.peaks import Indices, compute_vertex_offsets
from fetalview.dsp.sliding import NORMAL_MAD, compute_column_medians, correlate_valid
from fetalview.measures.eeg.signal_loss import mask_flat_segments
from fetalview.methods.scalp.qrs import remove_drift, remove_mains
from fetalview.methods.scalp.wavelet_basis import QRS_HALF_WIDTH_S, build_taper

# Fewer beats give no usable template or rhythm.
MIN_BEAT_COUNT = 8
# A longer interval without a beat is signal loss.
MAX_GAP_S = 2.5
# Without an ECG lead, the QRS is searched for above this frequency.
SEARCH_LOW_HZ = 15.0


@dataclass(frozen=True, eq=False)
class Match:
    """Matched-filter result for the median QRS, scaled so that `output` is 1 at a typical beat."""

    output: Floats
    noise: Floats
    template: Floats

    def find_local_maxima(self, centres: Indices, max_shift: int) -> Indices:
        shifts = extract_windows(self.output, centres, max_shift).argmax(axis=1) - max_shift
        return np.clip(centres + shifts, 0, len(self.output) - 1)


class QrsBand:
    """The QRS band of `channel`: `filtered` is band-passed from `low_hz`, and 0 where missing."""

    def __init__(self, channel: Channel, low_hz: float = 10.0, keep_mains: bool = False) -> None:
        fs_hz, samples = channel.fs_hz, mask_flat_segments(channel.read(), channel.fs_hz)
        samples = samples if keep_mains else remove_mains(samples, fs_hz)
        self.channel, self.fs_hz, self.valid_mask = channel, fs_hz, np.isfinite(samples)
        self.is_usable = fs_hz >= 3 * low_hz and self.valid_mask.sum() >= 2 * fs_hz
        self.half_width = max(round(1.5 * QRS_HALF_WIDTH_S * fs_hz), 1)
        self._samples, high_hz = interpolate_missing(samples), max(42.0, 2 * low_hz)
        self.filtered = apply_band_pass(self._samples, fs_hz, low_hz, high_hz, 3) * self.valid_mask

    @cached_property
    def wideband(self) -> Floats:
        """The samples without drift, which would inflate the standard error of an average."""
        return remove_drift(self._samples, self.fs_hz)

    def with_filtered(self, filtered: Floats) -> Self:
        band = copy(self)
        band.filtered = filtered
        return band

    def to_times_s(self, positions: Floats | Indices) -> Floats:
        return self.channel.start_s + positions / self.fs_hz

    def to_indices(self, times_s: Floats) -> Indices:
        positions = np.rint((times_s - self.channel.start_s) * self.fs_hz)
        return np.clip(positions.astype(np.intp), 0, len(self.filtered) - 1)

    def compute_template(self, peaks: Indices) -> Floats:
        """Return the median band-passed complex at `peaks`."""
        peaks = peaks[self.valid_mask[peaks]][:: max(len(peaks) // 200, 1)]
        if not len(peaks):
            return np.zeros(2 * self.half_width + 1)
        return compute_column_medians(extract_windows(self.filtered, peaks, self.half_width))

    def centre_on_qrs(self, times_s: Floats, max_shift_s: float) -> Floats:
        """Shift `times_s` to the extremum of their median complex, whichever lead provided them."""
        magnitude = np.abs(self.compute_template(self.to_indices(times_s)))
        peak = magnitude.argmax(keepdims=True)
        shift_s = (peak + compute_vertex_offsets(magnitude, peak) - self.half_width) / self.fs_hz
        return times_s + shift_s * (abs(shift_s) < max_shift_s)

    def compute_sharpness(self, peaks: Indices) -> float:
        """Return the in-band amplitude fraction of the median complex; low for a cerebral wave."""
        rows = extract_windows(self.wideband, peaks[:: len(peaks) // 200 + 1], self.half_width)
        wave = np.median(rows - rows.mean(axis=1, keepdims=True), axis=0)
        return float(np.ptp(self.compute_template(peaks)) / (np.ptp(wave) + 1e-300))

    def correlate_template(self, template: Floats, peaks: Indices) -> Floats:
        """Return the correlation of the complex at each peak with `template`."""
        rows = extract_windows(self.filtered, peaks, self.half_width)
        return rows @ template / (np.linalg.norm(rows, axis=1) * np.linalg.norm(template) + 1e-300)

    def fit_amplitudes(self, template: Floats) -> Floats:
        """Return the multiple of `template` that fits at each sample."""
        weights = template * build_taper(len(template), 0.25)
        weights = weights / (weights @ template + 1e-300)
        padded_samples = np.pad(self.filtered, (len(weights) // 2, (len(weights) - 1) // 2))
        return correlate_valid(padded_samples, weights) * self.valid_mask

    def match_template(self, template: Floats) -> Match:
        output = self.fit_amplitudes(template)
        return Match(output, self.estimate_noise(output), template)

    def estimate_noise(self, values: Floats) -> Floats:
        """Return the running standard deviation of `values` between the peaks, over 1.5 s."""
        from scipy.ndimage import median_filter

        sample_indices = np.flatnonzero(self.valid_mask)[:: max(round(self.fs_hz / 60), 1)]
        medians = median_filter(np.abs(values[sample_indices]), 91, mode="mirror")
        noise_std = np.interp(np.arange(len(values)), sample_indices, medians / NORMAL_MAD)
        return noise_std + 1e-9 * np.abs(values).max() + 1e-300


def sort_by_spikiness(channels: tuple[Channel, ...]) -> list[Channel]:
    """Return `channels` by descending spikiness, which indicates an ECG or a discharge."""
    return sorted(channels, key=_compute_spikiness, reverse=True)


def _compute_spikiness(channel: Channel) -> float:
    """Return the ratio of the 0.97 quantile to the median of the absolute slope of `channel`."""
    samples = channel.read()
    slopes = np.abs(samples[1::7] - samples[:-1:7])
    median, high_quantile = np.quantile(np.append(slopes[slopes > 0], 1e-300), (0.5, 0.97))
    return float(high_quantile / median)
