"""Synthetic EEG with known bursts, amplitudes and discharges."""

import numpy as np
from scipy.signal import butter, sosfilt

from fetalview.core import Channel, Role

FS_HZ = 128


def make_background_eeg(duration_s, amplitude_uv, seed=0):
    """Return 0.7-8 Hz noise whose median peak-to-peak amplitude over 2 s is `amplitude_uv`."""
    noise = np.random.default_rng(seed).normal(size=duration_s * FS_HZ)
    samples = sosfilt(butter(2, (0.7, 8), "bandpass", fs=FS_HZ, output="sos"), noise)
    return samples * amplitude_uv / np.median(np.ptp(samples.reshape(-1, 2 * FS_HZ), axis=1))


def make_interval_mask(duration_s, intervals):
    times_s = np.arange(duration_s * FS_HZ) / FS_HZ
    return sum((times_s >= start_s) & (times_s < stop_s) for start_s, stop_s in intervals)


def make_burst_eeg(duration_s, bursts, interburst_uv, seed=0):
    burst_samples = make_interval_mask(duration_s, bursts) * make_background_eeg(
        duration_s, 150, seed + 100
    )
    return make_background_eeg(duration_s, interburst_uv, seed) + burst_samples


def make_spike_wave(duration_s, start_s, stop_s, rate_hz, width_s, amplitude_uv):
    """Return a spike-and-wave discharge with 4 % jitter."""
    times_s, rng = np.arange(duration_s * FS_HZ) / FS_HZ, np.random.default_rng(1)
    peaks_s = np.arange(start_s + 0.5 / rate_hz, stop_s, 1 / rate_hz)
    offsets_s = times_s[:, None] - peaks_s - rng.normal(0, 0.03 / rate_hz, len(peaks_s))
    lag_s = min(0.18, 0.4 / rate_hz)
    wave = 0.35 * np.exp(-4.5 * (offsets_s / lag_s - 1) ** 2)
    return amplitude_uv * (wave - np.exp(-0.5 * (offsets_s / width_s) ** 2)).sum(axis=1)


def make_eeg_channels(make_samples, *electrodes):
    """Return one channel per electrode, with samples from `make_samples(seed)`."""
    return [
        Channel.from_samples(f"EEG {name}-REF", FS_HZ, make_samples(seed), role=Role.EEG)
        for seed, name in enumerate(electrodes)
    ]
