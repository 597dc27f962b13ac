"""Windows around beats: at the nearest sample, or interpolated for overlap-add."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from fetalview.core import Floats
from fetalview.core.kernel import kernel
from fetalview.dsp.peaks import Indices

# Lanczos interpolation over this many samples per side is accurate enough up to 0.3 of the sampling
# rate. `_transfer_rows` is unrolled for this value.
_LANCZOS_LOBES = 4


def build_window_indices(centres: Indices | Floats, half_width: int, n_samples: int) -> Indices:
    """Return the 2 `half_width` + 1 indices around each rounded centre, clipped to `n_samples`."""
    lags = np.arange(-half_width, half_width + 1)
    return np.clip(np.rint(centres).astype(np.intp)[..., np.newaxis] + lags, 0, n_samples - 1)


def extract_windows(
    samples: NDArray[Any], centres: Indices | Floats, half_width: int
) -> NDArray[Any]:
    """Return a window of the last axis around each centre, repeating the edge samples."""
    return samples.take(build_window_indices(centres, half_width, samples.shape[-1]), axis=-1)


def extract_complete_windows(
    samples: Floats, centres: Floats, first_lag: int, last_lag: int
) -> Floats:
    """Return one row per rounded centre whose window is inside `samples` and finite."""
    starts, length = np.rint(centres).astype(np.intp) + first_lag, last_lag - first_lag + 1
    starts = starts[(starts >= 0) & (starts + length <= len(samples))]
    if not len(starts):
        return np.empty((0, length))
    rows = sliding_window_view(samples, length)[starts]
    valid_mask = np.isfinite(np.einsum("ij->i", rows))
    return rows if valid_mask.all() else rows[valid_mask]


class BeatWindows:
    """Windows from `pre_samples` before each position to `post_samples` after it.

    Single precision is preserved; every other dtype is converted to double.
    """

    def __init__(self, positions: Floats, pre_samples: int, post_samples: int) -> None:
        self._length = pre_samples + post_samples + 1
        integer_positions = np.floor(positions)
        self._starts = integer_positions.astype(np.intp) - pre_samples - _LANCZOS_LOBES + 1
        tap_offsets = np.arange(1 - _LANCZOS_LOBES, _LANCZOS_LOBES + 1)[:, np.newaxis]
        distances = tap_offsets - np.clip(positions - integer_positions, 1e-15, 1 - 1e-15)
        # The sine of the first sinc differs only in sign from tap to tap.
        taps = np.sin(np.pi / _LANCZOS_LOBES * distances) / distances**2 * (-1.0) ** tap_offsets
        self._taps = (taps / taps.sum(axis=0)).T

    def extract_rows(self, samples: NDArray[Any], fill_value: float = np.nan) -> NDArray[Any]:
        """Return one row per beat, with `fill_value` beyond the ends of `samples`."""
        samples = _to_kernel_array(samples)
        rows = np.zeros((len(self._starts), self._length), samples.dtype)
        self._transfer_rows(samples, rows, fill_value, is_extracting=True)
        return rows

    def overlap_add(self, rows: NDArray[Any], n_samples: int) -> NDArray[Any]:
        """Overlap-add `rows` at their beats into a signal of length `n_samples`."""
        count = len(self._starts) if rows.ndim > 1 and len(rows) != 1 else 1
        if rows.shape != (count, self._length):
            rows = np.broadcast_to(rows, (count, self._length))
        rows = _to_kernel_array(rows)
        samples = np.zeros(n_samples, rows.dtype)
        self._transfer_rows(samples, rows, 0.0, is_extracting=False)
        return samples

    def _transfer_rows(
        self, samples: Floats, rows: Floats, fill_value: float, is_extracting: bool
    ) -> None:
        # Allocating in the kernel would increase its compile time by a third.
        scratch = np.zeros((2, self._length + 4 * _LANCZOS_LOBES - 2), rows.dtype)
        taps = self._taps[:, :: 1 if is_extracting else -1].astype(rows.dtype, "C")
        _transfer_rows(samples, rows, self._starts, taps, float(fill_value), is_extracting, scratch)


def _to_kernel_array(values: NDArray[Any]) -> NDArray[Any]:
    return np.require(values, np.float32 if values.dtype == np.float32 else float, ("C", "W"))


@kernel
def _transfer_rows(
    samples: Floats,
    rows: Floats,
    starts: NDArray[np.intp],
    taps: Floats,
    fill_value: float,
    is_extracting: bool,
    scratch: Floats,
) -> None:
    """Interpolate each row from `samples`, or add each to it.

    A single row is used for every beat.
    """
    length, pad_length = rows.shape[1], 2 * _LANCZOS_LOBES - 1
    padded_row, edge_buffer = scratch[0], scratch[1][: length + pad_length]
    for beat in range(len(starts)):
        row, start = rows[beat % len(rows)], starts[beat]
        stop = start + length + pad_length
        is_in_bounds = start >= 0 and stop <= len(samples)
        signal = samples[start:stop] if is_in_bounds else edge_buffer
        if not is_in_bounds:
            for i in range(start, stop):
                signal[i - start] = samples[i] if 0 <= i < len(samples) else fill_value
        if not is_extracting:
            for i in range(length):
                padded_row[pad_length + i] = row[i]
        x, y, w = (
            signal if is_extracting else padded_row,
            row if is_extracting else signal,
            taps[beat],
        )
        a, b, c, d, e, f, g, h = w[0], w[1], w[2], w[3], w[4], w[5], w[6], w[7]
        for i in range(len(y)):
            first_half = a * x[i] + b * x[i + 1] + c * x[i + 2] + d * x[i + 3]
            y[i] += first_half + (e * x[i + 4] + f * x[i + 5] + g * x[i + 6] + h * x[i + 7])
        if not (is_in_bounds or is_extracting):
            for i in range(start, stop):
                if 0 <= i < len(samples):
                    samples[i] = signal[i - start]
