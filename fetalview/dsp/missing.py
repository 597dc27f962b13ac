"""Masking, filling and interpolation of missing samples, and statistics that ignore them."""

import numpy as np

from fetalview.core import Floats
from fetalview.core.intervals import find_runs


def mask_flat_runs(samples: Floats, min_repeat_count: float) -> Floats:
    """Return a copy with NaN where `samples` are non-finite or repeat `min_repeat_count` times."""
    finite_mask = np.isfinite(samples)
    masked_samples = (
        samples.astype(float) if finite_mask.all() else np.where(finite_mask, samples, np.nan)
    )
    # Fast path: a flat run has eight equal probes in a row, which is rare in valid signal.
    if step := int((min_repeat_count + 1) / 8):
        probes = masked_samples[::step]
        if not len(find_runs(probes[1:] == probes[:-1], 7)):
            return masked_samples
    for start, stop in find_runs(masked_samples[1:] == masked_samples[:-1], min_repeat_count):
        masked_samples[start : stop + 1] = np.nan
    return masked_samples


def interpolate_missing(
    samples: Floats, max_length: float = np.inf, fill_edges: bool = True
) -> Floats:
    """Linearly interpolate the gaps of up to `max_length` samples; the same array if it has none.

    With `fill_edges`, a gap at either end takes the nearest value, or zero if there is none.
    """
    missing_mask = ~np.isfinite(samples)
    if not missing_mask.any():
        return samples
    starts, stops = find_runs(missing_mask).T
    is_filled = (stops - starts <= max_length) & (
        fill_edges | (starts > 0) & (stops < len(samples))
    )
    indices = np.flatnonzero(missing_mask)[np.repeat(is_filled, stops - starts)]
    knots = np.union1d(starts[starts > 0] - 1, stops[stops < len(samples)])
    filled_samples = samples.astype(float)
    filled_samples[indices] = np.interp(indices, knots, samples[knots]) if len(knots) else 0.0
    return filled_samples


def interpolate_samples(samples: Floats, positions: Floats) -> Floats:
    """Interpolate `samples` at `positions` by cubic splines; NaN where samples are missing."""
    from scipy.ndimage import map_coordinates

    if not len(samples):
        return np.full(len(positions), np.nan)
    nearest_indices = np.clip(np.rint(positions).astype(np.intp), 0, len(samples) - 1)
    offsets = np.abs(positions - nearest_indices)
    values = np.where(offsets < 1, samples[nearest_indices], np.nan)
    if np.any((offsets > 1e-3) & (offsets < 1)):
        values = 0 * values + map_coordinates(np.nan_to_num(samples), [positions], mode="nearest")
    return values


def zero_missing(samples: Floats) -> Floats:
    """Return `samples` with missing values set to 0; the same array if none is missing."""
    valid_mask = np.isfinite(samples)
    return samples if valid_mask.all() else np.where(valid_mask, samples, 0.0)


def subtract_median(samples: Floats) -> Floats:
    """Return `samples` minus their median, with zero for each missing sample."""
    finite_mask = np.isfinite(samples)
    median = np.median(samples[finite_mask]) if finite_mask.any() else 0.0
    return np.where(finite_mask, samples - median, 0.0)


def compute_nanmean(values: Floats, axis: int) -> Floats:
    """Return the mean ignoring NaN; NaN without a warning for an all-NaN slice."""
    counts = np.isfinite(values).sum(axis=axis)
    return np.where(counts > 0, np.nansum(values, axis=axis) / np.maximum(counts, 1), np.nan)


def compute_nanmedian(rows: Floats) -> Floats:
    """Return the median along axis 0 ignoring NaN; NaN without a warning for an all-NaN slice."""
    sorted_rows, valid_count = np.sort(rows, axis=0), np.isfinite(rows).sum(axis=0)
    median_indices = np.array([np.maximum(valid_count - 1, 0) // 2, valid_count // 2])
    return np.take_along_axis(sorted_rows, median_indices, axis=0).mean(axis=0)
