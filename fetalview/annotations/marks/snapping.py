"""Snapping of a click or key press to an R-peak."""

import numpy as np
from numpy.typing import ArrayLike

from fetalview.core import Channel, Floats

SNAP_RADIUS_S = 0.04
# Wide enough to hold a maternal QRS complex with baseline on both sides.
_CONTEXT_S = 0.08
# A biphasic QRS uses its neighbours' polarity if that lobe is at least this fraction of the other.
_MIN_SAME_POLARITY_RATIO = 0.5


def snap_to_peak(
    channel: Channel, time_s: float, radius_s: float = SNAP_RADIUS_S, neighbours_s: ArrayLike = ()
) -> float:
    """Return the time of the peak within `radius_s` that is furthest from the baseline.

    The peak may have either polarity. Without one, return the nearest sample's time. `neighbours_s`
    are nearby marked beats.
    """
    times, heights = _find_extrema(channel, time_s, radius_s)
    if not len(times):
        return snap_to_sample(channel, time_s)
    best_index = int(np.argmax(np.abs(heights)))
    if polarity := _find_common_polarity(channel, neighbours_s):
        same_polarity_index = int(np.argmax(heights * polarity))
        if heights[same_polarity_index] * polarity >= _MIN_SAME_POLARITY_RATIO * abs(
            heights[best_index]
        ):
            best_index = same_polarity_index
    return float(times[best_index])


def snap_to_sample(channel: Channel, time_s: float, sample_offset: int = 0) -> float:
    index = round((time_s - channel.start_s) * channel.fs_hz) + sample_offset
    return channel.start_s + min(max(index, 0), max(channel.n_samples - 1, 0)) / channel.fs_hz


def _find_extrema(channel: Channel, time_s: float, radius_s: float) -> tuple[Floats, Floats]:
    times, deviation = _read_detrended(channel, time_s, radius_s + _CONTEXT_S)
    centre_values, previous_values, next_values = deviation[1:-1], deviation[:-2], deviation[2:]
    extremum_mask = np.where(
        centre_values > 0,
        (centre_values > previous_values) & (centre_values >= next_values),
        (centre_values < previous_values) & (centre_values <= next_values),
    )
    keep_mask = extremum_mask & (np.abs(times[1:-1] - time_s) <= max(radius_s, 1 / channel.fs_hz))
    return times[1:-1][keep_mask], centre_values[keep_mask]


def _read_detrended(channel: Channel, time_s: float, half_width_s: float) -> tuple[Floats, Floats]:
    """Return times and samples around `time_s`, minus a line through both halves' medians."""
    excerpt = channel.between(time_s - half_width_s, time_s + half_width_s)
    times, samples = excerpt.times_s(), excerpt.read()
    finite_indices = np.flatnonzero(np.isfinite(samples))
    if len(finite_indices) < 4:
        return times, np.full(len(times), np.nan)
    (t0, y0), (t1, y1) = (
        (times[half].mean(), np.median(samples[half])) for half in np.array_split(finite_indices, 2)
    )
    return times, samples - (y0 + (y1 - y0) * (times - t0) / (t1 - t0))


def _find_common_polarity(channel: Channel, beats_s: ArrayLike) -> int:
    """Return +1 or -1 if all `beats_s` are on that side of the baseline, else 0."""
    signs = set()
    for time_s in np.asarray(beats_s, dtype=float):
        times, deviation = _read_detrended(channel, time_s, _CONTEXT_S)
        if len(times) and np.isfinite(height := deviation[np.argmin(np.abs(times - time_s))]):
            signs.add(int(np.sign(height)))
    return signs.pop() if len(signs) == 1 else 0
