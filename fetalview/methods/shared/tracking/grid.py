"""Leads of any sampling rates, resampled to one time grid, band-passed and normalised."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from fetalview.core import Channel, Floats, Stretch
from fetalview.core.intervals import find_runs
from fetalview.dsp.missing import interpolate_samples
from fetalview.dsp.sliding import (
    compute_quantile,
    compute_running_mean,
    correlate_valid,
    smooth_triangular,
)

# A lead whose band holds less than this fraction of its range has only rounding error there.
_ROUNDING_FRACTION = 1e-9
# Half-length of the low-pass filter, in cycles of its cutoff.
_LOW_PASS_CYCLES = 1.5
# Running means over this fraction of a period have a gain of 0.5 at that frequency.
_WINDOW_PERIOD_FRACTION = 0.58
# Samples are clipped at this multiple of a lead's typical amplitude for the principal components.
_ARTEFACT_LIMIT = 5.0
# Chunk length for the noise level. A part of at least this length is low-noise if this fraction of
# the grid is far noisier. A shorter one may be only a slower heart rate.
_LEVEL_CHUNK_S, _MIN_PART_S, _NOISY_FRACTION = 0.25, 5.0, 0.25
# Whitening: segment length of the spectrum, band, and floor as a fraction of the spectral peak.
_SEGMENT_S, _WHITENED_BAND_HZ, _SPECTRUM_FLOOR = 0.256, (8.0, 105.0), 1e-5
# Motion is a mean power over this time that exceeds this multiple of the lead's median.
_MOTION_WINDOW_S, _MOTION_RATIO = 0.08, 1.5


@dataclass(frozen=True, eq=False)
class Grid:
    """`samples[lead, i]` is at time `start_s + i / fs_hz`, in units of the lead's `scales`.

    Missing samples are zero, and False in `valid_mask`.
    """

    samples: Floats
    valid_mask: NDArray[np.bool_]
    scales: Floats
    fs_hz: float
    start_s: float

    @classmethod
    def from_channels(
        cls, channels: Sequence[Channel], fs_hz: float, low_hz: float, high_hz: float
    ) -> Grid:
        start_index = math.ceil(min(channel.start_s for channel in channels) * fs_hz - 1e-6)
        stop_index = math.ceil(max(channel.stop_s for channel in channels) * fs_hz - 1e-6)
        times_s = np.arange(start_index, stop_index) / fs_hz
        samples = np.array(
            [_decimate_channel(channel, times_s, fs_hz, high_hz) for channel in channels]
        )
        valid_mask = np.isfinite(samples)
        samples[~valid_mask] = 0.0
        full_band_peaks = np.abs(samples).max(axis=1, initial=0.0)
        samples = _apply_high_pass(samples, valid_mask, fs_hz / low_hz)
        valid_mask[
            np.abs(samples).max(axis=1, initial=0.0) <= _ROUNDING_FRACTION * full_band_peaks
        ] = False
        samples *= valid_mask
        scales = _estimate_scales(samples, valid_mask)
        return cls(samples / scales[:, np.newaxis], valid_mask, scales, fs_hz, start_index / fs_hz)

    @property
    def n_samples(self) -> int:
        return int(self.samples.shape[1])

    @property
    def interval(self) -> Stretch:
        return (self.start_s, self.start_s + self.n_samples / self.fs_hz)

    @cached_property
    def times_s(self) -> Floats:
        return self.start_s + np.arange(self.n_samples) / self.fs_hz

    @cached_property
    def signal_mask(self) -> NDArray[np.bool_]:
        """True at the samples where any lead has a signal."""
        return np.asarray(self.valid_mask.any(axis=0))

    @property
    def signal_duration_s(self) -> float:
        return np.count_nonzero(self.signal_mask) / self.fs_hz

    def reduce_leads(self, max_lead_count: int) -> Grid:
        """Drop the empty leads; use principal components if more than `max_lead_count` remain."""
        is_nonempty = self.valid_mask.any(axis=1)
        samples, valid_mask = self.samples[is_nonempty], self.valid_mask[is_nonempty]
        if len(samples) <= max_lead_count:
            return replace(
                self, samples=samples, valid_mask=valid_mask, scales=self.scales[is_nonempty]
            )
        clipped_samples = np.clip(samples, -_ARTEFACT_LIMIT, _ARTEFACT_LIMIT)
        samples = (
            np.linalg.eigh(clipped_samples @ clipped_samples.T)[1][:, -max_lead_count:].T @ samples
        )
        valid_mask = np.tile(self.signal_mask, (max_lead_count, 1))
        samples /= _estimate_scales(samples, valid_mask)[:, np.newaxis]
        return Grid(samples, valid_mask, np.ones(max_lead_count), self.fs_hz, self.start_s)

    def whiten_leads(self) -> Grid:
        """Return the grid with each lead's spectrum flattened, so that all bands count equally.

        Muscle noise is often confined to 20-50 Hz, and a low-SNR QRS is then visible only above it.
        """
        length = 2 * round(_SEGMENT_S * self.fs_hz / 2)
        frequencies_hz = np.fft.rfftfreq(length, 1 / self.fs_hz)
        low_hz, high_hz = _WHITENED_BAND_HZ
        band = frequencies_hz**4 / (frequencies_hz**4 + low_hz**4)
        band /= 1 + (frequencies_hz / high_hz) ** 12
        samples = np.empty_like(self.samples)
        for row, lead, valid_mask in zip(samples, self.samples, self.valid_mask, strict=True):
            frames = sliding_window_view(lead, length)[:: length // 2] * np.hanning(length)
            powers = np.abs(np.fft.rfft(frames)) ** 2
            levels = powers.sum(axis=1) + 1e-30
            power = (1 / np.maximum(levels, np.median(levels))) @ powers + 1e-30
            gains = band / np.sqrt(power / power.max() + _SPECTRUM_FLOOR)
            taps = np.fft.fftshift(np.fft.irfft(gains))[1:] * np.hanning(length - 1)
            row[:] = np.convolve(lead, taps, "same") * valid_mask
        return replace(self, samples=samples / _estimate_scales(samples, self.valid_mask)[:, None])

    def attenuate_motion(self, motion: Grid) -> Grid:
        """Return the grid with each lead attenuated where the same lead of `motion` is large.

        `motion` is the band below the fetal QRS, where electrode motion has most of its power.
        """
        power = compute_running_mean(motion.samples**2, round(_MOTION_WINDOW_S * self.fs_hz) | 1)
        limits = _MOTION_RATIO * _estimate_scales(power, motion.valid_mask, 0.5)[:, np.newaxis]
        return replace(self, samples=self.samples * np.sqrt(limits / np.maximum(power, limits)))

    def split_by_noise(self, min_noise_ratio: float) -> tuple[Grid, ...]:
        """Return the low-noise part and the rest if their levels differ by `min_noise_ratio`.

        Otherwise return only this grid. The scale and noise of a mixed grid do not represent its
        low-noise part.
        """
        from scipy.ndimage import median_filter

        step = round(_LEVEL_CHUNK_S * self.fs_hz)
        chunk_count = self.n_samples // step
        if not len(self.samples) or chunk_count * _LEVEL_CHUNK_S < 1.5 * _MIN_PART_S:
            return (self,)
        chunks = self.samples[:, : chunk_count * step].reshape(len(self.samples), chunk_count, step)
        powers = np.vecdot(chunks, chunks).mean(axis=0) / step
        levels = median_filter(np.sqrt(powers), 5, mode="nearest")
        level_windows = sliding_window_view(levels, round(_MIN_PART_S / _LEVEL_CHUNK_S))
        low_level = level_windows.max(axis=1)[level_windows.min(axis=1) > 0].min(initial=np.inf)
        high_level = compute_quantile(levels, 1 - _NOISY_FRACTION)
        if high_level < min_noise_ratio * low_level:
            return (self,)
        threshold = np.sqrt(high_level * low_level)
        # The chunks adjacent to a low-noise run are partly low-noise, and may contain a beat there.
        is_noisy = np.mean(chunks**2, axis=0) > threshold**2
        is_low_noise = np.zeros(self.n_samples, dtype=bool)
        for start_index, stop_index in find_runs((levels > 0) & (levels < threshold)):
            if (stop_index - start_index) * _LEVEL_CHUNK_S >= _MIN_PART_S:
                start = start_index and start_index * step - np.argmax(
                    is_noisy[start_index - 1, ::-1]
                )
                stop = None
                if stop_index < chunk_count:
                    stop = stop_index * step + np.argmax(is_noisy[stop_index])
                is_low_noise[start:stop] = True
        return tuple(
            self._crop_to_mask(part_mask)
            for part_mask in (is_low_noise, ~is_low_noise)
            if part_mask.any()
        )

    def crop_interval(self, start_s: float, stop_s: float) -> Grid:
        """Return the part from `start_s` to `stop_s`, renormalised."""
        return self._crop_to_mask((self.times_s >= start_s) & (self.times_s < stop_s))

    def crop_to_grid(self, other: Grid) -> Grid:
        """Return the part in which `other` has a signal."""
        indices = np.rint(other.to_positions(self.times_s))
        return self._crop_to_mask(
            np.pad(other.signal_mask, 1).take(indices.astype(np.intp) + 1, mode="clip")
        )

    def _crop_to_mask(self, mask: NDArray[np.bool_]) -> Grid:
        """Return the grid from the first to the last sample of `mask`, with the others missing."""
        start_index, stop_index = np.argmax(mask), len(mask) - np.argmax(mask[::-1])
        valid_mask = self.valid_mask[:, start_index:stop_index] & mask[start_index:stop_index]
        samples = self.samples[:, start_index:stop_index] * valid_mask
        scales = _estimate_scales(samples, valid_mask)
        start_s = self.start_s + int(start_index) / self.fs_hz
        return Grid(
            samples / scales[:, None], valid_mask, self.scales * scales, self.fs_hz, start_s
        )

    def to_positions(self, times_s: Floats) -> Floats:
        return (times_s - self.start_s) * self.fs_hz


def _decimate_channel(channel: Channel, times_s: Floats, fs_hz: float, high_hz: float) -> Floats:
    """Return `channel` low-passed at `high_hz`, computing only the samples at `times_s`."""
    step = max(int(channel.fs_hz / fs_hz), 1)
    offset = max(round((times_s[:1].sum() - channel.start_s) * channel.fs_hz), 0) % step
    samples = channel.read(offset)
    if len(samples) and high_hz < channel.fs_hz / 2:
        lobes = math.ceil(_LOW_PASS_CYCLES * channel.fs_hz / high_hz / step)
        edge_padding = np.full((lobes * step, 2), samples[[0, -1]])
        padded_samples = np.concatenate((edge_padding[:, 0], samples, edge_padding[:, 1]))
        samples = correlate_valid(
            padded_samples, _design_low_pass(high_hz / channel.fs_hz, lobes * step), step
        )

    def to_decimated_positions(query_s: Floats) -> Floats:
        return ((query_s - channel.start_s) * channel.fs_hz - offset) / step

    if 0 < (sample_count := len(times_s)) <= len(samples):
        start_index, stop_index = to_decimated_positions(times_s[[0, -1]])
        if max(abs(start_index), abs(stop_index + 1 - sample_count)) < 1e-3:
            return samples[:sample_count]
    return interpolate_samples(samples, to_decimated_positions(times_s))


@lru_cache(maxsize=32)
def _design_low_pass(cycles_per_sample: float, half_width: int) -> Floats:
    taps = np.sinc(2 * cycles_per_sample * np.arange(-half_width, half_width + 1)) * np.hamming(
        2 * half_width + 1
    )
    return taps / taps.sum()


def _apply_high_pass(samples: Floats, valid_mask: NDArray[np.bool_], period: float) -> Floats:
    """High-pass `samples` at a cutoff `period`, in samples.

    Subtracting a triangular running mean twice gives a Butterworth roll-off at a much lower cost.
    """
    width = 2 * round(_WINDOW_PERIOD_FRACTION * period / 2 - 0.5) + 1
    if valid_mask.all():
        samples = samples - smooth_triangular(samples, width)
        return samples - smooth_triangular(samples, width)
    coverage = np.maximum(smooth_triangular(valid_mask.astype(float), width), 1e-6)
    for _ in range(2):
        samples = (samples - smooth_triangular(samples, width) / coverage) * valid_mask
    return samples


def _estimate_scales(
    samples: Floats, valid_mask: NDArray[np.bool_], quantile: float = 0.9
) -> Floats:
    """Return each lead's typical amplitude, robust to artefacts and to a flat baseline."""
    scales = np.ones(len(samples))
    for index in np.flatnonzero(valid_mask.any(axis=1)):
        magnitudes = np.abs(samples[index][valid_mask[index]])
        scales[index] = (
            max(compute_quantile(magnitudes[::3], quantile), 0.05 * magnitudes.std()) or 1.0
        )
    return scales
