"""Sliding and order statistics, several times faster than SciPy's and NumPy's on long rows."""

import math
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fetalview.core import Floats
from fetalview.core.kernel import kernel

# Number of outputs accumulated together, so that they stay in the L1 cache.
_CHUNK_SIZE = 1024
# Median absolute value of a standard normal variable.
NORMAL_MAD = 0.6745


def split_blocks(values: Floats, length: int) -> Floats:
    """Return consecutive blocks of `length` values as rows, without the remainder."""
    return values[: len(values) // length * length].reshape(-1, length)


def correlate_valid(samples: Floats, taps: Floats, step: int = 1) -> Floats:
    """Return every `step`-th value of `np.correlate(samples, taps, "valid")`."""
    count = max((len(samples) - len(taps)) // step + 1, 0)
    output = np.zeros(count)
    for phase in range(min(step, len(taps))):
        _add_products(
            _to_writable_array(samples[phase::step]), _to_writable_array(taps[phase::step]), output
        )
    return output


def compute_running_mean(values: Floats, width: int) -> Floats:
    """Equivalent to `scipy.ndimage.uniform_filter1d` along the last axis."""
    if not values.size:
        return np.zeros(values.shape)
    rows = _to_writable_array(values).reshape(-1, values.shape[-1])
    means = np.empty_like(rows)
    _fill_running_means(rows, width, means)
    return means.reshape(values.shape)


def smooth_triangular(values: Floats, width: int) -> Floats:
    """Apply the running mean of `width` samples twice, along the last axis."""
    return compute_running_mean(compute_running_mean(values, width), width)


def compute_quantile(values: Floats, fraction: float) -> float:
    """Return the `fraction` quantile of finite `values`; one partition is faster than
    `np.quantile`.
    """
    position = fraction * (len(values) - 1)
    partition = np.partition(values, lower_index := int(position))
    upper_value = (
        partition[lower_index + 1 :].min() if position > lower_index else partition[lower_index]
    )
    return float(
        partition[lower_index] + (position - lower_index) * (upper_value - partition[lower_index])
    )


def compute_median(values: Floats) -> float:
    """Return the median of finite `values`, as `np.median` does."""
    return compute_quantile(values, 0.5)


def compute_row_quantiles(rows: Floats, fraction: float = 0.5) -> Floats:
    """Equivalent to `np.quantile(rows, fraction, axis=-1, keepdims=True)` of finite values."""
    position = fraction * (rows.shape[-1] - 1)
    sorted_rows = np.array(rows, order="C")
    sorted_rows.sort()
    lower_value, upper_value = (
        sorted_rows[..., int(position), None],
        sorted_rows[..., math.ceil(position), None],
    )
    return lower_value + position % 1 * (upper_value - lower_value)


def compute_column_medians(rows: Floats) -> Floats:
    """Equivalent to `np.median(rows, axis=0)` of finite values."""
    return compute_row_quantiles(rows.T)[:, 0]


def compute_running_quantile(
    values: Floats,
    half_width: int,
    fraction: float = 0.5,
    padding: Literal["symmetric", "reflect"] = "symmetric",
) -> Floats:
    """Return the quantile of the 2 `half_width` + 1 finite values around each of `values`."""
    windows = sliding_window_view(np.pad(values, half_width, padding), 2 * half_width + 1)
    return compute_row_quantiles(windows, fraction)[:, 0]


def estimate_noise_std(values: Floats) -> float:
    """Return the standard deviation of zero-mean Gaussian noise, robust to sparse peaks."""
    return float(np.median(np.abs(values))) / NORMAL_MAD


def _to_writable_array(values: Floats) -> Floats:
    """Return a writable C array: a strided or read-only one would recompile the kernel."""
    return np.asarray(values, float) if values.flags.carray else np.array(values, float, order="C")


@kernel
def _add_products(samples: Floats, taps: Floats, output: Floats) -> None:
    for start in range(0, len(output), _CHUNK_SIZE):
        sums = output[start : start + _CHUNK_SIZE]
        unrolled_count = len(taps) // 4 * 4
        for tap in range(0, unrolled_count, 4):
            x = samples[start + tap :]
            a, b, c, d = taps[tap], taps[tap + 1], taps[tap + 2], taps[tap + 3]
            for i in range(len(sums)):
                sums[i] += a * x[i] + b * x[i + 1] + c * x[i + 2] + d * x[i + 3]
        for tap in range(unrolled_count, len(taps)):
            x, a = samples[start + tap :], taps[tap]
            for i in range(len(sums)):
                sums[i] += a * x[i]


@kernel
def _fill_running_means(rows: Floats, width: int, means: Floats) -> None:
    """Write the running mean over `width` of each of `rows` to `means`, with reflected ends."""
    count, half_width, scale = rows.shape[1], width // 2, 1 / width
    for index in range(len(rows)):
        row, mean, total, i = rows[index], means[index], 0.0, 1 - width
        while i < count:
            if i == half_width and count > width:
                leaving_values, entering_values, interior = row, row[width - 1 :], mean[half_width:]
                for k in range(count - width):
                    interior[k] = (total + entering_values[k]) * scale
                    total += entering_values[k] - leaving_values[k]
                i += count - width
            leaving_index, entering_index = (
                (i - half_width) % (2 * count),
                (i - half_width + width - 1) % (2 * count),
            )
            total += row[min(entering_index, 2 * count - 1 - entering_index)]
            if i >= 0:
                mean[i] = total * scale
                total -= row[min(leaving_index, 2 * count - 1 - leaving_index)]
            i += 1
