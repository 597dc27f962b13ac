"""Noise with a specified spectrum. NumPy only, so that demos avoid SciPy's import time."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from fetalview.core import Floats

_MAX_BLOCK_SAMPLES = 1 << 16


def generate_coloured_noise(
    rng: Generator, sample_count: int, fs_hz: float, gain: Callable[[Floats], Floats]
) -> Floats:
    """Return unit-variance Gaussian noise with the amplitude spectrum `gain(frequency_hz)`.

    Independent blocks are cross-faded at constant power, so the cost is linear in the length.
    """
    block_size = min(_MAX_BLOCK_SAMPLES, 1 << max(12, (sample_count - 1).bit_length()))
    spectrum = gain(np.fft.rfftfreq(block_size, 1 / fs_hz).astype(np.float64))
    spectrum[[0, -1]] = 0.0
    spectrum *= block_size / (2 * np.sqrt(np.sum(spectrum**2)))
    bin_count = np.flatnonzero(spectrum > 1e-4 * spectrum.max())[-1] + 1
    fade = np.sin(np.linspace(0, np.pi / 2, block_size // 16))
    hop = block_size - len(fade)
    samples = np.zeros(sample_count + block_size)
    for start in range(0, sample_count, hop):
        chunk = np.fft.irfft(
            rng.standard_normal(2 * bin_count).view(complex) * spectrum[:bin_count], block_size
        )
        if start:
            chunk[: len(fade)] *= fade
            samples[start : start + len(fade)] *= fade[::-1]
        samples[start : start + block_size] += chunk
    return samples[:sample_count]


def build_bandpass_gain(
    low_hz: float, high_hz: float, order: int = 4
) -> Callable[[Floats], Floats]:
    """Return the magnitude response of a Butterworth band-pass filter, as a function."""

    def compute_gain(f_hz: Floats) -> Floats:
        f_hz = np.maximum(f_hz, 1e-9)
        return (
            (1 + (low_hz / f_hz) ** (2 * order)) * (1 + (f_hz / high_hz) ** (2 * order))
        ) ** -0.5

    return compute_gain


def generate_drift(rng: Generator, times_s: Floats, low_hz: float, high_hz: float) -> Floats:
    """Return unit-variance noise at ascending `times_s`, interpolated from a low sampling rate."""
    fs_hz = 40 * high_hz
    sample_count = int((times_s[-1] - times_s[0]) * fs_hz) + 2
    low_rate_noise = generate_coloured_noise(
        rng, sample_count, fs_hz, build_bandpass_gain(low_hz, high_hz)
    )
    return np.interp(times_s, times_s[0] + np.arange(sample_count) / fs_hz, low_rate_noise)


def generate_broadband_noise(rng: Generator, sample_count: int, fs_hz: float) -> Floats:
    """Return unit-variance noise: EMG at 15-120 Hz, plus 1/f and white amplifier noise."""
    emg_gain = build_bandpass_gain(15.0, 120.0, order=2)
    return generate_coloured_noise(
        rng, sample_count, fs_hz, lambda f: np.sqrt(emg_gain(f) ** 2 + 2 / (f + 1) + 0.04)
    )


def generate_mains_hum(rng: Generator, times_s: Floats, fs_hz: float, line_hz: float) -> Floats:
    """Return unit-amplitude mains hum with a third harmonic and slight phase and gain drift."""
    if line_hz >= fs_hz / 2:
        return np.zeros(len(times_s))
    hum = 0.5 * generate_drift(rng, times_s, 0.002, 0.02)
    # In chunks, so that no temporary array is as long as the recording.
    for start in range(0, len(hum), _MAX_BLOCK_SAMPLES):
        chunk_slice = slice(start, start + _MAX_BLOCK_SAMPLES)
        chunk = np.sin(2 * np.pi * line_hz * times_s[chunk_slice] + hum[chunk_slice])
        if 3 * line_hz < fs_hz / 2:
            chunk += 0.1 * chunk * (3 - 4 * chunk * chunk)
        hum[chunk_slice] = chunk
    hum *= generate_drift(rng, times_s, 0.005, 0.05) * 0.1 + 1
    return hum
