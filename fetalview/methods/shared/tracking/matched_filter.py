"""A multichannel matched filter, whitened and normalised by the time-varying noise."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from fetalview.core import Floats
from fetalview.dsp.sliding import (
    compute_median,
    compute_quantile,
    compute_row_quantiles,
    compute_running_mean,
)
from fetalview.methods.shared.tracking.grid import Grid
from fetalview.methods.shared.tracking.phases import Phases

type Float32Array = NDArray[np.float32]

# Noise and template are assumed stationary over about this duration.
_SEGMENT_S = 2.0
# A lead with less than this valid fraction of a segment is excluded from the entire segment.
_MIN_VALID_FRACTION = 0.8
# One segment is too short to estimate so large a covariance, so it is shrunk towards those of its
# neighbours and of the block.
_SEGMENT_WEIGHT, _NEIGHBOUR_WEIGHT, _BLOCK_WEIGHT = 0.44, 0.13, 0.3
# Weights for windows in a subtracted QRS: the segment's other windows, and the block's QRS windows.
_CLEAN_WEIGHT, _QRS_WEIGHT = 0.5, 0.7
# A lead's level is the median power of this many chunks of this length, which no QRS can raise. A
# burst is a level above this multiple of this quantile of the block.
_LEVEL_CHUNK_COUNT, _LEVEL_CHUNK_S, _BURST_RATIO, _LOW_NOISE_QUANTILE = 7, 0.032, 1.7, 0.3
# Muscle noise comes in bursts much shorter than a segment. So the noise estimate also weights the
# template's residual in each window, and the filter output within this many half-widths.
_RESIDUAL_WEIGHT, _LOCAL_WEIGHT, _LOCAL_HALF_WIDTHS = 0.625, 0.67, 8
# Beats are outliers in the noise estimate, so they are clipped at this multiple of its power.
_MAX_POWER_RATIO = 5.0
# The median of a squared standard normal variable.
_MEDIAN_POWER = 0.455
# Lower bound on the noise variance, since the output is zero between noiseless beats.
_MIN_VARIANCE = 0.3
# A segment's median power can be this multiple of the block's by chance.
_CHANCE_POWER_RATIO = 1.2


@dataclass(frozen=True, eq=False)
class Response:
    """Per sample, in noise units: the filter output, and the height that a beat would have."""

    output: Floats
    expected_heights: Floats

    def with_min_height(self, height: float) -> Response:
        """Return a copy scaled so that the median expected height is at least `height`."""
        positive_heights = self.expected_heights[self.expected_heights > 0]
        median_height = compute_median(positive_heights) if len(positive_heights) else height
        return Response(self.output, self.expected_heights * max(height / median_height, 1.0))


class MatchedFilter:
    """A filter over windows of `2 * half_width + 1` samples of all leads, whitened per segment.

    `noise` is the leads minus the beats known so far. `diagonal_loading` is added white noise, as a
    fraction of each lead's power: it keeps the filter from overfitting fine detail. Noise bursts
    are shorter than a segment and differ by lead, so `attenuate_bursts` scales them down first.
    """

    def __init__(
        self,
        grid: Grid,
        phases: Phases,
        half_width: int,
        noise: Floats,
        diagonal_loading: float,
        attenuate_bursts: bool = True,
    ) -> None:
        self.grid, self.phases, self.half_width = grid, phases, half_width
        self.n_segments = max(round(grid.n_samples / grid.fs_hz / _SEGMENT_S), 2)
        self.segment_length = -(-grid.n_samples // self.n_segments)
        signal_counts = self._split_segments(grid.signal_mask).sum(axis=-1)
        valid_counts = self._split_segments(grid.valid_mask).sum(axis=-1)
        # Indexed as a template is: by segment, then by lead and lag.
        self.lead_mask = np.repeat(
            (valid_counts > _MIN_VALID_FRACTION * signal_counts).T, 2 * half_width + 1, axis=1
        )
        gains = _compute_burst_gains(grid) if attenuate_bursts else np.ones_like(grid.samples)
        self._gains = self._split_segments(gains.astype(np.float32)).swapaxes(0, 1)
        self._windows = self._build_windows(grid.samples * gains)
        windows = self._windows if noise is grid.samples else self._build_windows(noise * gains)
        # Loops over the segments keep the intermediate arrays in the CPU cache.
        is_clean = self._split_segments(grid.signal_mask & ~phases.qrs_mask)
        clean_windows = map(np.multiply, windows, is_clean.astype(np.float32), strict=True)
        covariances = np.array([rows @ rows.T for rows in clean_windows])
        counts = np.maximum(is_clean.sum(axis=1), self.segment_length // 4, dtype="f4")
        covariances /= counts[:, None, None]
        self._whiteners = _compute_whiteners(covariances, self.lead_mask, diagonal_loading)
        self._groups = [(self._windows, self._gains, self._whiteners)]
        # Windows in a subtracted QRS also hold its residual, so they have a separate filter.
        self._qrs_indices = np.flatnonzero(grid.signal_mask & phases.qrs_mask)
        segments = self._qrs_indices // self.segment_length
        self._qrs_slots = segments, np.arange(len(segments)) - np.searchsorted(segments, segments)
        if len(segments):
            counts = np.maximum(np.bincount(segments, minlength=self.n_segments), 1, dtype="f4")
            residuals = self._select_qrs(windows) / np.sqrt(counts)[:, None, None]
            covariances *= _CLEAN_WEIGHT
            qrs_covariances = np.asarray(residuals @ residuals.mT, np.float32)
            covariances = covariances + _QRS_WEIGHT * _average_covariances(qrs_covariances)
            whiteners = _compute_whiteners(covariances, self.lead_mask, diagonal_loading)
            self._groups.append(
                (self._select_qrs(self._windows), self._select_qrs(self._gains), whiteners)
            )
        self._energy = self._merge_groups([_compute_energies(g[0], g[2]) for g in self._groups])

    def get_windows(self, positions: Floats) -> tuple[Float32Array, Float32Array]:
        """Return the windows at `positions`, one per row, and the burst gain of each value."""
        indices = np.clip(np.rint(positions).astype(np.intp), 0, self.grid.n_samples - 1)
        segments, offsets = np.divmod(indices, self.segment_length)
        gains = np.repeat(self._gains[segments, :, offsets], 2 * self.half_width + 1, axis=1)
        return self._windows[segments, :, offsets], gains

    def compute_weights(self, templates: Floats) -> Float32Array:
        """Return the filter weights that match each segment's template."""
        whitened_templates = np.matvec(self._whiteners, templates.astype(np.float32))
        return np.asarray(np.vecmat(whitened_templates, self._whiteners))

    def compute_response(self, templates: Floats) -> Response:
        # Split the template by lead, since burst attenuation scales each lead's part separately.
        lead_selector = np.repeat(np.eye(len(self.grid.samples)), 2 * self.half_width + 1, axis=0)
        lead_templates = (templates[..., np.newaxis] * lead_selector).astype(np.float32)
        powers, matches = [], []
        for windows, gains, whiteners in self._groups:
            whitened = whiteners @ lead_templates
            powers.append(np.einsum("sli,sli->si", whitened.mT @ whitened @ gains, gains))
            matches.append(np.einsum("sli,sli->si", whitened.mT @ whiteners @ windows, gains))
        norms = np.sqrt(np.maximum(self._merge_groups(powers), 1e-12))
        output = self._merge_groups(matches) / norms
        noise_std = np.sqrt(self._estimate_variance(output**2))
        return Response(output / noise_std, self.grid.signal_mask * norms / noise_std)

    def _select_qrs(self, values: Float32Array) -> Float32Array:
        """Return the samples of `values[segment, row, sample]` in a QRS, zero-padded."""
        segments, slots = self._qrs_slots
        selected = np.zeros((*values.shape[:2], slots.max() + 1), np.float32)
        selected[segments, :, slots] = values[segments, :, self._qrs_indices % self.segment_length]
        return selected

    def _merge_groups(self, groups: list[Float32Array]) -> Floats:
        """Return one value per sample, from those of all windows and of the QRS windows."""
        values = groups[0].ravel()[: self.grid.n_samples].astype(float)
        for qrs_values in groups[1:]:
            values[self._qrs_indices] = qrs_values[self._qrs_slots]
        return values

    def _estimate_variance(self, power: Floats) -> Floats:
        """Return the noise variance at each sample, given the squared filter output."""
        residual = np.maximum(self._energy - power, 0)
        for group in (self.phases.qrs_mask, ~self.phases.qrs_mask):
            if (mask := group & self.grid.signal_mask).any():
                residual[mask] /= residual[mask].mean() + 1e-9
        level = 1 - _RESIDUAL_WEIGHT + _RESIDUAL_WEIGHT * residual
        relative_power = power / (self._estimate_block_power(power / level) + 1e-9)
        clipped_power = np.minimum(relative_power, _MAX_POWER_RATIO * level)
        widths = (2 * self.half_width + 3, 2 * _LOCAL_HALF_WIDTHS * self.half_width + 1)
        inner_sum, outer_sum = (n * compute_running_mean(clipped_power, n) for n in widths)
        local_power = np.maximum(outer_sum - inner_sum, 0) / (widths[1] - widths[0])
        level = (1 - _LOCAL_WEIGHT) * level + _LOCAL_WEIGHT * local_power
        level *= self.phases.compute_excess_power(
            np.minimum(relative_power / level, _MAX_POWER_RATIO)
        )
        # High-SNR beats raise the local level, for which the block's power compensates. In a burst
        # that masks the beats, the segment's power must apply, or noise would be detected as beats.
        power = power / level
        segment_powers = np.maximum(
            compute_row_quantiles(self._split_segments(power)[:, ::2])[:, 0]
            / (_MEDIAN_POWER * _CHANCE_POWER_RATIO),
            max(self._estimate_block_power(power), _MIN_VARIANCE),
        )
        centres = (np.arange(self.n_segments) + 0.5) * self.segment_length
        return level * np.interp(np.arange(len(power), dtype=float), centres, segment_powers)

    def _estimate_block_power(self, power: Floats) -> float:
        return compute_median(power[::3][self.grid.signal_mask[::3]]) / _MEDIAN_POWER

    def _split_segments(self, values: NDArray) -> NDArray:
        padded = np.zeros((*values.shape[:-1], self.n_segments * self.segment_length), values.dtype)
        padded[..., : values.shape[-1]] = values
        return padded.reshape(*values.shape[:-1], self.n_segments, self.segment_length)

    def _build_windows(self, samples: Floats) -> Float32Array:
        """Return the window around each sample, as `[segment, lead and lag, sample]`."""
        length = self.n_segments * self.segment_length
        padded = np.zeros((len(samples), length + 2 * self.half_width), np.float32)
        padded[:, self.half_width : self.half_width + samples.shape[1]] = samples
        lagged = sliding_window_view(padded, length, axis=1)
        segments = lagged.reshape(len(samples), -1, self.n_segments, self.segment_length)
        return np.moveaxis(segments, 2, 0).reshape(self.n_segments, -1, self.segment_length)


def _compute_whiteners(
    covariances: Float32Array, lead_mask: NDArray[np.bool_], diagonal_loading: float
) -> Float32Array:
    """Return the inverse Cholesky factors of the segments' `covariances`, after shrinkage."""
    from scipy.linalg.lapack import spotrf, strtri

    block_covariance = _average_covariances(covariances)
    matrices, neighbours = _SEGMENT_WEIGHT * covariances, _NEIGHBOUR_WEIGHT * covariances
    matrices += _BLOCK_WEIGHT * block_covariance
    matrices[1:] += neighbours[:-1]
    matrices[:-1] += neighbours[1:]
    diagonals = np.einsum("sii->si", matrices)
    diagonals *= 1 + 1e-4  # Exceeds float32 rounding at any segment power.
    loadings = diagonal_loading * np.maximum(np.diagonal(block_covariance), 1e-3)
    diagonals += np.where(lead_mask, loadings, 1e9)  # The filter ignores a missing lead.
    for matrix in matrices:
        matrix[:] = strtri(spotrf(matrix.T, overwrite_a=True)[0], overwrite_c=True)[0].T
    return matrices


def _compute_energies(windows: Float32Array, whiteners: Float32Array) -> Float32Array:
    """Return each window's whitened power."""
    whitened = map(np.matmul, whiteners, windows, strict=True)
    return np.array([np.einsum("di,di->i", rows, rows) for rows in whitened])


def _average_covariances(covariances: Float32Array) -> Float32Array:
    """Return the mean over the segments, with each segment's power capped at the median."""
    powers = np.einsum("sii->s", covariances)
    max_power = compute_median(powers[powers > 0]) if powers.any() else 1.0
    weights = max_power / np.maximum(powers, max_power) / max(np.count_nonzero(powers), 1)
    return np.tensordot(weights.astype(np.float32), covariances, 1)


def _compute_burst_gains(grid: Grid) -> Floats:
    from scipy.ndimage import median_filter

    length = max(round(_LEVEL_CHUNK_S * grid.fs_hz), 1)
    gains, positions = np.ones(grid.samples.shape), np.arange(grid.n_samples) / length
    for gain, lead, is_valid in zip(gains, grid.samples, grid.valid_mask[:, ::length], strict=True):
        powers = compute_running_mean(lead**2, length)[::length]
        levels = median_filter(powers, _LEVEL_CHUNK_COUNT, mode="mirror")
        if is_valid.any():
            # The lower bound is small, because a burst may have inflated the lead's scale.
            limit = max(
                _BURST_RATIO * compute_quantile(levels[is_valid], _LOW_NOISE_QUANTILE), 1e-4
            )
            chunk_gains = np.sqrt(limit / np.maximum(compute_running_mean(levels, 3), limit))
            gain[:] = np.interp(positions, np.arange(len(levels)), chunk_gains)
    return gains
