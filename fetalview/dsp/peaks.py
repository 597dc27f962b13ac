"""Peak finding, parabolic interpolation and nearest-event search."""

import numpy as np
from numpy.typing import NDArray

from fetalview.core import Floats
from fetalview.core.kernel import kernel

type Indices = NDArray[np.intp]


def find_peaks(
    values: Floats,
    min_height: float | Floats = -np.inf,
    max_height: float = np.inf,
    distance: float = 1,
) -> Indices:
    """Return the indices of peaks in the height range, at least `distance` samples apart.

    Higher peaks take precedence, and a plateau is reported at its midpoint. Equivalent to
    `scipy.signal.find_peaks`, whose import costs each process 0.5 s.
    """
    interior = values[1:-1]
    peaks = 1 + np.flatnonzero((interior > values[:-2]) & (interior >= values[2:]))
    heights = values[peaks]
    if (is_plateau := heights == values[peaks + 1]).any():
        run_ends = np.append(np.flatnonzero(values[1:] != values[:-1]), len(values) - 1)
        plateau_ends = peaks.copy()
        plateau_ends[is_plateau] = run_ends[np.searchsorted(run_ends, peaks[is_plateau])]
        is_peak = values.take(plateau_ends + 1, mode="clip") < heights
        peaks, heights = (peaks + plateau_ends)[is_peak] // 2, heights[is_peak]
    min_heights = min_height[peaks] if isinstance(min_height, np.ndarray) else min_height
    peaks = peaks[(heights >= min_heights) & (heights <= max_height)]
    if distance <= 1:
        return peaks
    is_retained = np.ones(len(peaks), dtype=bool)
    _suppress_neighbours(peaks, np.argsort(values[peaks]), float(distance), is_retained)
    return peaks[is_retained]


def compute_vertex_offsets(
    samples: Floats, peaks: Indices, max_offset: float = 0.5, convex_offset: float = 0.0
) -> Floats:
    """Return the offset, in samples, of the maximum of a parabola through each of `peaks`.

    A parabola without a maximum gives `convex_offset` towards the higher neighbour.
    """
    left, centre, right = (samples.take(peaks + lag, mode="clip") for lag in (-1, 0, 1))
    curvature = (left - centre) + (right - centre)
    offsets = convex_offset * np.sign(right - left)
    np.divide(left - right, 2 * curvature, out=offsets, where=curvature < 0)
    return np.clip(offsets, -max_offset, max_offset)


def compute_window_maxima(values: Floats, centres: Indices, width: int) -> Floats:
    """Evaluate `scipy.ndimage.maximum_filter1d` at `centres` only; NaN propagates."""
    edges = np.clip(centres[..., np.newaxis] - width // 2 + (0, width), 0, len(values))
    return np.maximum.reduceat(np.append(values, 0.0), edges.ravel())[::2].reshape(centres.shape)


def compute_nearest_offsets(
    events: Indices | Floats, targets: Indices | Floats, pre_post_ratio: float = 1.0
) -> Floats:
    """Return each event minus the nearest of the sorted `targets`; inf if there is none.

    A target's range extends `pre_post_ratio` times as far before it as after it.
    """
    padded_targets = np.concatenate(([-np.inf], targets, [np.inf]))
    next_indices = np.searchsorted(padded_targets, events)
    lags, leads = events - padded_targets[next_indices - 1], padded_targets[next_indices] - events
    return np.where(leads < pre_post_ratio * lags, -leads, lags)


def compute_nearest_distance(events: Indices | Floats, targets: Indices | Floats) -> Floats:
    """Return each event's distance to the nearest of the sorted `targets`; inf if there is none."""
    return np.abs(compute_nearest_offsets(events, targets))


@kernel
def _suppress_neighbours(
    peaks: Indices,
    ascending_order: Indices,
    distance: float,
    is_retained: NDArray[np.bool_],
) -> None:
    for rank in range(len(peaks) - 1, -1, -1):
        peak_index = ascending_order[rank]
        for direction in (-1, 1):
            i = peak_index + direction
            while (
                is_retained[peak_index]
                and 0 <= i < len(peaks)
                and abs(peaks[i] - peaks[peak_index]) < distance
            ):
                is_retained[i] = False
                i += direction
