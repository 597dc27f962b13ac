"""Fitting of a uniform sample grid to a time column with rounding or missing rows."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fetalview.core import Floats

# A missing row shifts later times by a full step; rounding shifts them by less.
_MAX_RESIDUAL_STEPS = 0.8


class TimeGrid(NamedTuple):
    """Uniform grid on which row `i` is sample `sample_indices[i]`.

    `relative_error` is the uncertainty of `step`.
    """

    sample_indices: NDArray[np.int64]
    step: float
    relative_error: float

    def compute_rate_hz(self, seconds_per_unit: float) -> float:
        """Return the sampling rate with the fewest significant digits that fits the times."""
        return round_rate_hz(1 / (self.step * seconds_per_unit), self.relative_error)


def round_rate_hz(fs_hz: float, relative_error: float) -> float:
    """Round `fs_hz` to the fewest significant digits within `relative_error`."""
    candidates_hz = (float(f"{fs_hz:.{digit_count}g}") for digit_count in range(3, 13))
    tolerance_hz = fs_hz * max(relative_error, 1e-10)
    return next((hz for hz in candidates_hz if abs(hz - fs_hz) <= tolerance_hz), fs_hz)


def fit_grid(times: Floats) -> TimeGrid | None:
    """Fit a grid to `times`, or return None if they do not increase uniformly."""
    steps = np.diff(times)
    if not len(steps) or steps.min() < 0 or not 1e-12 < times[-1] - times[0] < 1e30:
        return None
    # A clock coarser than the sampling interval repeats values; its tick bounds the rounding.
    tick = float(steps[steps > 0].min()) if np.mean(steps == 0) > 0.02 else 0.0
    if grid := _fit_step(times, np.arange(len(times)), tick):
        return grid
    single_mask = steps < (1.5 * tick or 1.6 * np.median(steps))
    if not single_mask.any() or (step := steps[single_mask].mean()) <= 0:
        return None
    increments = np.where(single_mask & bool(tick), 1, np.rint(steps / step))
    if increments.min() < 1 or increments.sum() > 2**52:
        return None
    grid = _fit_step(
        times, np.cumulative_sum(increments.astype(np.int64), include_initial=True), tick
    )
    # Arbitrary times approximately fit some fine grid, so many gaps require a close fit.
    is_loose = grid and grid.relative_error * grid.sample_indices[-1] > 0.05
    return None if is_loose and single_mask.mean() < 0.8 else grid


def _fit_step(times: Floats, indices: NDArray[np.int64], tick: float) -> TimeGrid | None:
    buffer = indices - indices.mean()  # Reused, since a table may have millions of rows.
    elapsed_times = times - times[0]
    step = float(buffer @ elapsed_times / (buffer @ buffer))

    def compute_residual_range(step: float) -> float:
        np.multiply(indices, -step, out=buffer)
        return float(np.ptp(np.add(buffer, elapsed_times, out=buffer)))

    duration = float(elapsed_times[-1])
    error = residual_range = compute_residual_range(step)
    if not tick:
        error = max(residual_range, 0.7 * compute_residual_range(duration / indices[-1]))
    if error > (1.1 * tick or _MAX_RESIDUAL_STEPS * step):
        return None
    return TimeGrid(indices, step, residual_range / duration)
