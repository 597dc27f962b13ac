"""Verification of a beat series, from any source, against the signal in the leads."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from fetalview.core import Channel, Floats, Progress, Role, Stretch, no_progress
from fetalview.core.intervals import find_runs, merge_intervals
from fetalview.measures.heart.weighted_leads import (
    compute_weighted_sum,
    extract_beat_shapes,
    get_decimation_factor,
)

WEIGHTED_LABEL = "Noise-weighted"

# The template is re-estimated per block, since the fetus moves.
_BLOCK_S = 60.0
_MARGIN_S = 3.0
_PEAK_SEARCH_S = 0.012
# Minimum interval between two beats.
_REFRACTORY_S = 0.15
# Tuned on set-a of the 2013 Challenge, with true beats and beats shifted off their QRS.
_MIN_GAIN = 0.4
_MIN_DEFICIT_SD = 2.5
_MIN_VISIBLE_SNR = 3.0

_MIN_RELATIVE_CORRELATION = 0.7
_DOMINANT_SHAPE_CORRELATION = 0.8


@dataclass(frozen=True, eq=False)
class CheckedBeats:
    """Per-beat amplitude (`gain`) and local noise, both relative to the mean beat.

    `gap_gain` is the amplitude of the largest distinct complex before the next beat. NaN is
    unknown.
    """

    times_s: Floats
    gain: Floats
    noise: Floats
    gap_gain: Floats

    @property
    def unsupported_mask(self) -> NDArray[np.bool_]:
        """Mask of the beats with no detectable complex despite low noise."""
        low_gain_mask = self.gain < np.minimum(_MIN_GAIN, _MIN_VISIBLE_SNR * self.noise)
        return low_gain_mask & (1 - self.gain > _MIN_DEFICIT_SD * self.noise)

    @property
    def noisy_mask(self) -> NDArray[np.bool_]:
        """Mask of the beats whose noise is too high for visual verification."""
        return (np.maximum(self.gain, 1) < _MIN_VISIBLE_SNR * self.noise) & ~self.unsupported_mask

    @property
    def empty_gap_mask(self) -> NDArray[np.bool_]:
        """Mask of the beats whose following interval has low noise and contains no complex."""
        low_noise_mask = np.maximum(self.noise, np.roll(self.noise, -1)) * _MIN_VISIBLE_SNR < 1
        return low_noise_mask & (self.gap_gain < _MIN_GAIN)

    @property
    def noisy_intervals(self) -> tuple[Stretch, ...]:
        edges = find_runs(self.noisy_mask) - (0, 1)
        pad_s = np.array([-_REFRACTORY_S, _REFRACTORY_S])
        return merge_intervals(map(tuple, (self.times_s[edges] + pad_s).tolist()))


class BeatVerifier:
    """Thread-safe beat verifier that recomputes only the one-minute blocks whose beats changed."""

    def __init__(self, leads: Sequence[Channel]) -> None:
        """`leads` must share one sampling grid; see `select_aligned_leads`."""
        self.leads = tuple(leads)
        self._edges_s = np.linspace(
            leads[0].start_s,
            leads[0].stop_s,
            max(round((leads[0].stop_s - leads[0].start_s) / _BLOCK_S), 1) + 1,
        )
        self._block_cache: dict[int, tuple[bytes, Floats]] = {}

    def check_beats(self, times_s: Floats, progress: Progress = no_progress) -> CheckedBeats:
        columns = np.full((3, len(times_s)), np.nan)
        for block, beat_slice, interval in self._iter_blocks(times_s, progress):
            context_times_s = times_s[slice(*np.searchsorted(times_s, interval))]
            key, values = self._block_cache.get(block, (None, columns))
            if key != context_times_s.tobytes():
                values = self._check_block(context_times_s, interval)
                self._block_cache[block] = context_times_s.tobytes(), values
            columns[:, beat_slice] = values[
                :, np.searchsorted(context_times_s, times_s[beat_slice])
            ]
        return CheckedBeats(times_s, *columns)

    def find_similar_beats(
        self, times_s: Floats, example_index: int, progress: Progress = no_progress
    ) -> np.ndarray:
        """Return the indices of the beats shaped like the beat at `example_index`.

        An example that differs from the dominant shape only by noise selects the dominant shape.
        """
        indices: list[int] = []
        rows = []
        for _, beat_slice, interval in self._iter_blocks(times_s, progress):
            indices += range(beat_slice.start, beat_slice.stop)
            rows.append(extract_beat_shapes(self.leads, times_s[beat_slice], interval))
        if example_index not in indices:
            return np.array([example_index])
        shapes = np.concatenate(rows)
        shapes /= np.linalg.norm(shapes, axis=1, keepdims=True) + 1e-30
        row = indices.index(example_index)
        dominant_shape, template = _compute_unit_median(shapes), shapes[row]
        correlations = shapes @ dominant_shape
        # The median gives the correlation that matching beats reach at this noise level.
        median_correlation = np.median(correlations)
        min_correlation = _MIN_RELATIVE_CORRELATION * median_correlation
        for _ in range(3):  # Refine the noisy template from its matches.
            is_dominant = (
                template @ dominant_shape > _DOMINANT_SHAPE_CORRELATION * median_correlation
            )
            similar_mask = (
                correlations > min_correlation
                if is_dominant
                else shapes @ template > np.maximum(correlations, min_correlation)
            )
            similar_mask[row] = True
            template = _compute_unit_median(shapes[similar_mask])
        return np.array(indices)[similar_mask]

    def build_weighted_channel(self, times_s: Floats) -> Channel:
        """Return the noise-weighted sum as a lazy channel; NaN in blocks without beats."""
        lead = self.leads[0]
        source = _WeightedSumSource(self.leads, times_s, self._edges_s)
        return Channel(
            WEIGHTED_LABEL, source.fs_hz, source, lead.unit, Role.FETAL_ECG, start_s=lead.start_s
        )

    def _iter_blocks(
        self, times_s: Floats, progress: Progress
    ) -> Iterator[tuple[int, slice, Stretch]]:
        boundaries = np.searchsorted(times_s, self._edges_s).tolist()
        for block, (start, stop) in enumerate(pairwise(boundaries)):
            progress(block / len(boundaries))
            if stop > start:
                yield block, slice(start, stop), _get_padded_interval(self._edges_s, block)

    def _check_block(self, times_s: Floats, interval: Stretch) -> Floats:
        from scipy.ndimage import maximum_filter1d

        weighted_sum = compute_weighted_sum(self.leads, times_s, interval)
        if weighted_sum is None:
            return np.full((3, len(times_s)), np.nan)
        gain, fs_hz = np.nan_to_num(weighted_sum.gain.read()), weighted_sum.gain.fs_hz
        beat_indices = (
            np.rint((times_s - weighted_sum.gain.start_s) * fs_hz)
            .astype(int)
            .clip(0, len(gain) - 1)
        )
        beat_gain = maximum_filter1d(gain, 2 * round(_PEAK_SEARCH_S * fs_hz) + 1)[beat_indices]
        beat_impulses = np.zeros(len(gain))
        beat_impulses[beat_indices] = 1
        gain[maximum_filter1d(beat_impulses, 2 * round(_REFRACTORY_S * fs_hz) + 1) > 0] = 0
        valid_mask = np.isfinite(weighted_sum.gain.read()[beat_indices])
        return np.where(
            valid_mask,
            [beat_gain, weighted_sum.noise[beat_indices], np.maximum.reduceat(gain, beat_indices)],
            np.nan,
        )


class _WeightedSumSource:
    def __init__(self, leads: Sequence[Channel], times_s: Floats, edges_s: Floats) -> None:
        lead, step = leads[0], get_decimation_factor(leads[0])
        self.fs_hz = lead.fs_hz / step
        self._boundaries = boundaries = [
            math.ceil(lead.index_at(edge_s) / step) for edge_s in edges_s
        ]

        @lru_cache(maxsize=8)
        def compute_block(index: int) -> Floats:
            weighted_sum = compute_weighted_sum(
                leads, times_s, _get_padded_interval(edges_s, index)
            )
            if weighted_sum is None:
                return np.full(boundaries[index + 1] - boundaries[index], np.nan)
            offset = round((weighted_sum.gain.start_s - lead.start_s) * lead.fs_hz / step)
            return weighted_sum.peak * weighted_sum.gain.read(
                boundaries[index] - offset, boundaries[index + 1] - offset
            )

        self._compute_block = compute_block

    def __len__(self) -> int:
        return self._boundaries[-1]

    def read(self, start: int, stop: int) -> Floats:
        first_block, last_block = np.searchsorted(self._boundaries, (start, stop - 1), "right") - 1
        samples = np.concatenate(
            [self._compute_block(index) for index in range(first_block, last_block + 1)]
        )
        return samples[start - self._boundaries[first_block] : stop - self._boundaries[first_block]]


def _get_padded_interval(edges_s: Floats, block: int) -> Stretch:
    return float(edges_s[block]) - _MARGIN_S, float(edges_s[block + 1]) + _MARGIN_S


def _compute_unit_median(shapes: Floats) -> Floats:
    median = np.median(shapes, axis=0)
    return median / (np.linalg.norm(median) + 1e-30)
