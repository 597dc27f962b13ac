"""The orthonormal wavelet basis of one beat window."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from fetalview.core import Floats
from fetalview.methods.scalp.beat_smoothing import Floats32

QRS_HALF_WIDTH_S = 0.04
# Lowest detail band; the limit above which only the QRS has energy; and the highest band.
_MIN_BAND_HZ, _MAX_NON_QRS_HZ, _MAX_BAND_HZ = 6.0, 60.0, 400.0


@dataclass(frozen=True, eq=False)
class WaveletBasis:
    """An orthonormal basis with one wavelet per row of `matrix`, QRS wavelets first (`qrs_slice`).

    The smoother matrices average a value over neighbouring wavelets.
    """

    matrix: Floats32
    centre_hz: Floats
    qrs_slice: slice
    wide_smoother: Floats32
    narrow_smoother: Floats32


@lru_cache(maxsize=8)
def build_wavelet_basis(
    length: int, pre_samples: int, fs_hz: float, qrs_low_hz: float
) -> WaveletBasis:
    import pywt

    level_count = max(round(np.log2(fs_hz / 2 / _MIN_BAND_HZ)), 1)
    # The transform needs a multiple of 2^`level_count` samples; the window is centred in them.
    padded_length = -(-length // 2**level_count) * 2**level_count
    offset = (padded_length - length) // 2
    approximation = np.eye(padded_length)[offset : offset + length]
    bands: list[tuple[float, Floats]] = []
    for level in range(1, level_count + 1):
        approximation, detail = pywt.dwt(approximation, "sym4", "periodization", axis=1)
        bands.append((0.75 * fs_hz / 2**level, detail))
    bands.append((0.25 * fs_hz / 2**level_count, approximation))
    bands = [band for band in bands if band[0] < _MAX_BAND_HZ]
    matrix = np.hstack([rows for _, rows in bands]).T
    centre_hz = np.concatenate([np.full(rows.shape[1], hz) for hz, rows in bands])
    energy = (matrix**2).sum(axis=1)
    centres_s = (matrix**2 @ np.arange(length) / np.maximum(energy, 1e-9) - pre_samples) / fs_hz
    used_mask = (energy > 0.02) & (
        (centre_hz < _MAX_NON_QRS_HZ) | (np.abs(centres_s) < 1.5 * QRS_HALF_WIDTH_S)
    )
    qrs_mask = used_mask & (np.abs(centres_s) <= QRS_HALF_WIDTH_S) & (centre_hz >= qrs_low_hz)
    order = np.concatenate((np.flatnonzero(qrs_mask), np.flatnonzero(used_mask & ~qrs_mask)))
    matrix = matrix[order].astype(np.float32)
    centre_hz, centres_s = centre_hz[order], centres_s[order]
    distances_s = np.abs(centres_s[:, np.newaxis] - centres_s)
    band_mask = centre_hz[:, np.newaxis] == centre_hz
    wide_smoother, narrow_smoother = (
        _build_gaussian_smoother(distances, band_mask)
        for distances in (distances_s / 0.2, distances_s * centre_hz)
    )
    qrs_slice = slice(int(qrs_mask.sum()))
    return WaveletBasis(matrix, centre_hz, qrs_slice, wide_smoother, narrow_smoother)


def build_taper(length: int, edge_fraction: float) -> Floats:
    """Return a window of 1 with a cosine ramp over `edge_fraction` of `length` at each end."""
    edge_distances = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
    return np.sin(np.pi / 2 * np.minimum(edge_distances / (edge_fraction * length), 1)) ** 2


def _build_gaussian_smoother(deviations: Floats, same_band: NDArray[np.bool_]) -> Floats32:
    """Return Gaussian columns that sum to 1, truncated because subnormal numbers are slow."""
    weights = (same_band & (deviations < 7)) * np.exp(-0.5 * deviations**2)
    return np.asarray(weights / weights.sum(axis=0), np.float32)
