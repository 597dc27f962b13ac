"""Beat templates, learnt from the beats detected so far."""

import numpy as np

from fetalview.core import Floats
from fetalview.dsp.beat_windows import BeatWindows, extract_windows
from fetalview.dsp.peaks import compute_vertex_offsets
from fetalview.dsp.sliding import compute_quantile, compute_row_quantiles
from fetalview.methods.shared.tracking.grid import Grid
from fetalview.methods.shared.tracking.matched_filter import MatchedFilter
from fetalview.methods.shared.tracking.track import Track

# Candidate time constants for weighting beats in a template; the last covers the full block.
_TIME_CONSTANTS_S = (3.0, 8.0, 25.0, np.inf)
# Minimum weight of distant beats, so that an interval without beats still has a template.
_MIN_DISTANT_WEIGHT = 0.003
_MIN_WEIGHT = 0.02
# Beats below this SNR quantile are down-weighted. With the median, the template would learn the
# peaks of a long noise burst.
_FULL_WEIGHT_QUANTILE = 0.8


def learn_templates(matched_filter: MatchedFilter, track: Track) -> Floats:
    """Return a template for each segment, learnt only from the beats of the other segments.

    A template learnt from noise matches that noise, so none is applied to its training beats. The
    time constant is cross-validated: short if the fetus moves, the full block at low SNR. The
    templates are scaled to the held-out beats.
    """
    fs_hz, segment_length = matched_filter.grid.fs_hz, matched_filter.segment_length
    is_used = track.probabilities > _MIN_WEIGHT * track.probabilities.max()
    positions = track.times_s[is_used] * fs_hz
    snr_squared = track.expected_heights[is_used] ** 2
    weights = track.probabilities[is_used] * np.minimum(
        snr_squared / compute_quantile(snr_squared, _FULL_WEIGHT_QUANTILE), 1.0
    )
    segments = np.arange(matched_filter.n_segments)
    membership = (positions // segment_length == segments[:, np.newaxis]) * weights
    lead_mask = matched_filter.lead_mask
    windows, gains = matched_filter.get_windows(positions)
    sums, counts = lead_mask * (membership @ (gains * windows)), lead_mask * (membership @ gains**2)
    distances_s = np.abs(segments - segments[:, np.newaxis]) * segment_length / fs_hz
    best_templates, best_fit = np.zeros_like(sums), -np.inf
    for time_constant_s in _TIME_CONSTANTS_S:
        proximity = np.exp(-distances_s / time_constant_s) + _MIN_DISTANT_WEIGHT
        np.fill_diagonal(proximity, 0)
        templates = proximity @ sums / (proximity @ counts + 1e-30)
        filters = matched_filter.compute_weights(templates)
        correlation = np.sum(filters * sums)
        template_energy = np.sum(filters * templates * counts) + 1e-30
        if (fit := correlation * abs(correlation) / template_energy) > best_fit:
            best_templates = templates * max(correlation / template_energy, _MIN_WEIGHT)
            best_fit = fit
    return best_templates


def compute_mean_beat(samples: Floats, positions: Floats, half_width: int) -> Floats:
    """Return each lead's mean beat, with beats above the median energy down-weighted."""
    beats = extract_windows(samples, positions, half_width)
    energy = np.einsum("lbt,lbt->lb", beats, beats)
    weights = (energy > 0) / (np.maximum(energy, compute_row_quantiles(energy)) + 1e-30)
    weights /= weights.sum(axis=1, keepdims=True) + 1e-30
    return (weights[:, np.newaxis] @ beats)[:, 0]


def subtract_mean_beat(grid: Grid, positions: Floats, half_width: int) -> Floats:
    """Return the leads with their mean beat subtracted at each of `positions`."""
    shapes = compute_mean_beat(grid.samples, positions, half_width)
    windows = BeatWindows(positions, half_width, half_width)
    beats = [windows.overlap_add(shape, grid.n_samples) for shape in shapes]
    return grid.samples - grid.valid_mask * np.array(beats)


def compute_peak_offset(shapes: Floats) -> float:
    """Return the offset, in samples, of a mean beat's main deflection from its window centre."""
    wave = np.abs(np.linalg.svd(shapes, full_matrices=False)[2][0])
    peak = np.argmax(wave[1:-1], keepdims=True) + 1
    offset = compute_vertex_offsets(wave, peak, max_offset=1.0, convex_offset=1.0)
    return float(peak[0] - len(wave) // 2 + offset[0])
