"""Repair of acquisition faults, before any filter can spread them."""

from dataclasses import dataclass
from typing import ClassVar, override

import numpy as np
from numpy.typing import NDArray

from fetalview.core import Channel, Floats
from fetalview.core.exclusions import ExclusionReason
from fetalview.dsp.missing import interpolate_missing, mask_flat_runs
from fetalview.dsp.sliding import compute_quantile, compute_row_quantiles, split_blocks
from fetalview.methods.parameters import number
from fetalview.methods.shared.damage import get_damage_intervals, mask_intervals
from fetalview.methods.shared.lead_step import LeadStep, cache_per_channel

# Every window of this length contains a maternal beat, even at 40 bpm.
_BEAT_WINDOW_S = 1.5
# Window for the slope noise estimate: steep slopes over half of it are classified as noise.
_NOISE_WINDOW_S = 0.2
# Maximum clipped run that still locates its beat. A longer run could mask a beat and is set to NaN.
_MAX_CLIPPED_WAVE_S = 0.1


@dataclass(frozen=True)
class Repair(LeadStep):
    """Interpolate short dropouts, mark flat intervals as missing, and suppress impulses.

    A lead with a constant value is disconnected or saturated, and a repeated fill value, such as
    zero, is a dropout. Marking both as missing prevents filter ringing at their edges, and keeps
    later steps from treating them as clean signal. An impulse is a sample-to-sample change far
    steeper than both the lead's heartbeats and the local noise.
    """

    name: ClassVar[str] = "repair"
    title: ClassVar[str] = "Repair"

    bridge_s: float = number(0.05, 0, 0.5, unit="s", help="Maximum dropout that is interpolated")
    flat_s: float = number(
        2.0, 0.05, 10, unit="s", log=True, help="Minimum constant interval treated as missing"
    )
    impulse_limit: float = number(
        4.0, 1, 50, unit="×", log=True, help="Maximum slope, relative to the QRS slope"
    )

    @property
    @override
    def margin_s(self) -> float:
        return self.bridge_s

    @cache_per_channel
    @override
    def transform(self, channel: Channel) -> Channel:
        clipped_s = get_damage_intervals(channel, ExclusionReason.CLIPPING)
        saturated_s = clipped_s[np.diff(clipped_s)[:, 0] > _MAX_CLIPPED_WAVE_S]
        missing_s = np.vstack((saturated_s, get_damage_intervals(channel, ExclusionReason.GAP)))
        samples = mask_flat_runs(mask_intervals(channel, missing_s), self.flat_s * channel.fs_hz)
        samples = interpolate_missing(samples, self.bridge_s * channel.fs_hz, fill_edges=False)
        _limit_impulses(samples, channel.fs_hz, self.impulse_limit)
        return channel.with_samples(samples)


def _limit_impulses(samples: Floats, fs_hz: float, limit: float) -> None:
    """Replace `samples` in place by the local median where the absolute slope exceeds `limit`
    times the 75th percentile of the per-window maximum slopes.
    """
    slopes = np.abs(np.diff(samples))
    slopes[np.isnan(slopes)] = 0.0
    length = max(round(_BEAT_WINDOW_S * fs_hz), 1)
    max_slopes = split_blocks(slopes, length).max(axis=1)
    if not max_slopes.any():
        return
    impulse_indices = np.flatnonzero(
        slopes > limit * compute_quantile(max_slopes[max_slopes > 0], 0.75)
    )
    if not len(impulse_indices):
        return
    impulse_indices = impulse_indices[
        slopes[impulse_indices] > limit * _estimate_slope_noise(slopes, fs_hz, impulse_indices)
    ]
    half_width = max(round(0.01 * fs_hz), 2)
    window_indices = np.clip(
        impulse_indices[:, np.newaxis] + np.arange(-half_width, half_width + 2), 0, len(samples) - 1
    )
    samples[impulse_indices] = samples[impulse_indices + 1] = np.nanmedian(
        samples[window_indices], axis=1
    )


def _estimate_slope_noise(slopes: Floats, fs_hz: float, indices: NDArray[np.intp]) -> Floats:
    """Return a median-based estimate of the standard deviation of `slopes` around `indices`.

    Sustained noise is not an impulse. Median-filtering it would erase the beats there, and leave a
    low-noise interval in which later steps would expect to detect them.
    """
    length = max(round(_NOISE_WINDOW_S * fs_hz), 1)
    chunks = np.pad(slopes, (length, length + -len(slopes) % length)).reshape(-1, length)
    centres, inverse = np.unique(indices // length, return_inverse=True)
    medians = compute_row_quantiles(chunks[centres + np.arange(3)[:, np.newaxis]])
    return np.asarray(1.5 * medians.max(axis=0)[inverse, 0])
