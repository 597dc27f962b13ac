"""Preparation of leads for comparison: common time grid, centring and amplitude."""

import numpy as np

from fetalview.core import Channel, FetalviewError, Floats, Role
from fetalview.dsp.filtering import apply_band_pass
from fetalview.dsp.missing import subtract_median
from fetalview.dsp.sliding import split_blocks
from fetalview.methods.signals import Signals

# Long enough to contain a maternal beat at 40 bpm.
_BEAT_WINDOW_S = 1.5
_DECIMATED_RATE_HZ = 250


def require_leads(signals: Signals, *roles: Role) -> tuple[Channel, ...]:
    if not (leads := signals.with_role(*roles)):
        raise FetalviewError(
            f"no {' or '.join(roles)} lead reaches this step; move it before the step that "
            "drops them"
        )
    return leads


def resample_to_grid(channel: Channel, grid: Channel) -> Floats:
    """Return the samples of `channel` at the times of `grid`."""
    if (channel.fs_hz, channel.n_samples) == (grid.fs_hz, grid.n_samples):
        return channel.read()
    if not channel.n_samples:
        return np.full(grid.n_samples, np.nan)
    is_past_end = grid.times_s() > channel.stop_s
    return np.where(
        is_past_end, np.nan, np.interp(grid.times_s(), channel.times_s(), channel.read())
    )


def decimate_and_filter(
    samples: Floats, fs_hz: float, low_hz: float, high_hz: float
) -> tuple[Floats, float]:
    """Return a fast band-passed copy at about 250 Hz, for scoring a lead, and its rate in hertz."""
    factor = max(min(int(fs_hz // _DECIMATED_RATE_HZ), len(samples)), 1)
    means = split_blocks(samples, factor) @ np.full(factor, 1 / factor)
    return apply_band_pass(subtract_median(means), fs_hz / factor, low_hz, high_hz), fs_hz / factor


def estimate_typical_peak(samples: Floats, fs_hz: float) -> float:
    """Return the signed amplitude of the typical largest wave; zero for a flat or missing lead."""
    window_count = max(int(len(samples) / (_BEAT_WINDOW_S * fs_hz)), 1)
    windows = subtract_median(samples)[: len(samples) // window_count * window_count].reshape(
        window_count, -1
    )
    if not windows.size or not (is_varying := np.ptp(windows, axis=1) > 0).any():
        return 0.0
    windows = windows[is_varying] - np.median(windows[is_varying], axis=1, keepdims=True)
    positive_peak, negative_peak = np.median(windows.max(axis=1)), np.median(windows.min(axis=1))
    return float(positive_peak if positive_peak >= -negative_peak else negative_peak)
