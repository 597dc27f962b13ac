"""Amplitude-integrated EEG."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fetalview.core import Channel, Floats, Progress, no_progress
from fetalview.dsp.filtering import apply_band_pass, apply_per_run
from fetalview.dsp.sliding import compute_running_mean, correlate_valid
from fetalview.measures.eeg.signal_loss import mask_flat_segments

MARGIN_PERCENTILES = (10, 90)
_SMOOTHING_S = 3.0
_RATE_HZ = 2
_BLOCK_S = 600
_MIN_ENVELOPE_HZ, _ANTI_ALIAS_HZ = 60.0, 30.0


@dataclass(frozen=True, eq=False)
class Aeeg:
    """aEEG envelope of a full channel at 2 Hz from `start_s`; NaN during signal loss."""

    start_s: float
    levels_uv: Floats

    @classmethod
    def from_channel(cls, channel: Channel, progress: Progress = no_progress) -> Aeeg:
        times_s = np.arange(channel.start_s, channel.stop_s - 0.5 / channel.fs_hz, 1 / _RATE_HZ)
        levels_uv = np.empty(len(times_s))
        for start in range(0, len(times_s), _BLOCK_S * _RATE_HZ):
            progress(start / len(times_s))
            block_slice = slice(start, start + _BLOCK_S * _RATE_HZ)
            block = channel.between(times_s[block_slice][0] - 5, times_s[block_slice][-1] + 5)
            samples = mask_flat_segments(block.read(), block.fs_hz)
            envelope, envelope_hz = compute_aeeg_envelope(samples, block.fs_hz)
            indices = ((times_s[block_slice] - block.start_s) * envelope_hz).astype(int)
            levels_uv[block_slice] = envelope[indices]
        return cls(channel.start_s, levels_uv)

    @property
    def stop_s(self) -> float:
        return self.start_s + len(self.levels_uv) / _RATE_HZ

    def compute_margins(self, start_s: float, stop_s: float) -> tuple[float, float] | None:
        """Return lower and upper margin of the interval in µV, or None without valid samples."""
        start, stop = (max(round((t - self.start_s) * _RATE_HZ), 0) for t in (start_s, stop_s))
        valid_uv = self.levels_uv[start:stop][np.isfinite(self.levels_uv[start:stop])]
        return (
            tuple(np.percentile(valid_uv, MARGIN_PERCENTILES).tolist()) if len(valid_uv) else None
        )

    def compute_margins_at(self, centres_s: Floats, window_s: float) -> Floats:
        return compute_running_margins(self.levels_uv, _RATE_HZ, centres_s - self.start_s, window_s)


def compute_running_margins(
    envelope: Floats, fs_hz: float, centres_s: Floats, window_s: float
) -> Floats:
    """Return the lower and upper margin (two rows) over `window_s` around each centre."""
    point_count = min(max(round(window_s * _RATE_HZ) + 1, 61), 721)
    times_s = centres_s[:, None] + np.linspace(-0.5, 0.5, point_count) * window_s
    sample_indices = np.rint(times_s * fs_hz).astype(np.intp)
    in_bounds = (sample_indices >= 0) & (sample_indices < len(envelope))
    values = np.sort(np.append(envelope, np.nan)[np.where(in_bounds, sample_indices, -1)], axis=1)
    max_rank = np.maximum(np.isfinite(values).sum(axis=1) - 1, 0)
    ranks = np.rint(np.outer(MARGIN_PERCENTILES, max_rank) / 100).astype(np.intp)
    return values[np.arange(len(values)), ranks]


def compute_aeeg_envelope(samples: Floats, fs_hz: float) -> tuple[Floats, float]:
    """Return the filtered, rectified and smoothed `samples`, and their reduced sample rate.

    After the cerebral function monitor of Maynard, Prior and Scott (Br Med J 4, 1969). A 10 Hz sine
    gives its peak-to-peak value.
    """
    stride = max(int(fs_hz // _MIN_ENVELOPE_HZ), 1)
    if stride > 1:
        samples = apply_band_pass(samples, fs_hz, None, _ANTI_ALIAS_HZ, order=4)
        # A gap shorter than `stride` must survive the decimation.
        missing_indices = np.flatnonzero(np.isnan(samples))
        samples, fs_hz = samples[::stride].copy(), fs_hz / stride
        samples[missing_indices // stride] = np.nan
    taps, width = _design_taps(fs_hz), round(_SMOOTHING_S * fs_hz) | 1

    def compute_envelope(run: Floats) -> Floats:
        filtered = correlate_valid(np.pad(run, len(taps) // 2, "reflect"), taps)
        return compute_running_mean(np.pi * np.abs(filtered), width)

    return apply_per_run(samples, compute_envelope), fs_hz


def to_aeeg_scale(amplitude_uv: Floats) -> Floats:
    """Map µV to the aEEG axis: 0-10 µV linearly to 0-0.5, 10-100 µV logarithmically to 0.5-1."""
    log_position = np.log10(np.clip(amplitude_uv, 10, 100)) / 2
    return np.where(amplitude_uv < 10, amplitude_uv / 20, log_position)


@lru_cache(maxsize=8)
def _design_taps(fs_hz: float) -> Floats:
    """Return FIR taps with +12 dB per decade from 2 to 15 Hz and a stopband above 21 Hz."""
    frequencies_hz = np.linspace(0, fs_hz / 2, 4097)
    passband_gain = np.interp(frequencies_hz, (1.0, 2.0, 15.0, 20.5), (0, 1, 1, 0))
    # The window method, as in `scipy.signal.firwin2`, whose import costs 0.5 s.
    response = np.fft.irfft(passband_gain * (frequencies_hz / 10) ** 0.6)
    tap_count = round(3 * fs_hz) | 1
    taps = np.roll(response, tap_count // 2)[:tap_count] * np.hamming(tap_count)
    return np.asarray(taps - taps.mean())
