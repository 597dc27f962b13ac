"""Damage to an ECG lead, as recorders produce it."""

from dataclasses import replace
from functools import partial

import numpy as np


def clip_samples(channel, fraction):
    """Clip `fraction` of the samples, half at each extreme."""
    samples = channel.read()
    return samples.clip(*np.quantile(samples, (fraction / 2, 1 - fraction / 2)))


def drop_samples(channel, fraction, gap_s, fill_value=np.nan):
    """Replace `fraction` of the samples by `fill_value`, in random gaps of `gap_s`.

    The lead gets an offset of 1 mV, so that a fill value of 0 is a step.
    """
    samples, length = channel.read() + 1000, max(round(gap_s * channel.fs_hz), 1)
    rng = np.random.default_rng(list(channel.label.encode()))
    starts = rng.integers(len(samples) - length, size=round(fraction * len(samples) / length))
    samples[starts[:, np.newaxis] + np.arange(length)] = fill_value
    return samples


def disconnect_lead(channel, fraction, mains_uv=0.0):
    """Replace the last `fraction` of the samples by 50 Hz of amplitude `mains_uv`."""
    times_s = channel.times_s()
    is_disconnected = times_s >= (1 - fraction) * channel.stop_s
    return np.where(is_disconnected, mains_uv * np.sin(2 * np.pi * 50 * times_s), channel.read())


DAMAGE = {
    "2 % clipped": partial(clip_samples, fraction=0.02),
    "10 % clipped": partial(clip_samples, fraction=0.1),
    "1 % missing, single samples": partial(drop_samples, fraction=0.01, gap_s=0),
    "1 % missing, 20 ms gaps": partial(drop_samples, fraction=0.01, gap_s=0.02),
    "2 % stored as 0, 20 ms gaps": partial(drop_samples, fraction=0.02, gap_s=0.02, fill_value=0),
    "20 % missing, 0.5 s gaps": partial(drop_samples, fraction=0.2, gap_s=0.5),
    "dead for half the time": partial(disconnect_lead, fraction=0.5),
    "50 Hz for half the time": partial(disconnect_lead, fraction=0.5, mains_uv=500),
    "dead": partial(disconnect_lead, fraction=1),
    "50 Hz": partial(disconnect_lead, fraction=1, mains_uv=500),
}


def damage_leads(recording, damage, labels):
    """Return `recording` with `damage` applied to the channels in `labels`; None removes them."""
    if damage is None:
        return recording.select(c.label for c in recording.channels if c.label not in labels)
    channels = (c.with_samples(damage(c)) if c.label in labels else c for c in recording.channels)
    return replace(recording, channels=tuple(channels))


def compute_snr_db(output, truth):
    interior_slice = slice(round(2 * truth.fs_hz), -round(2 * truth.fs_hz))
    error = (output.read() - truth.read())[interior_slice]
    return 10 * np.log10(np.nanmean(truth.read()[interior_slice] ** 2) / np.nanmean(error**2))
