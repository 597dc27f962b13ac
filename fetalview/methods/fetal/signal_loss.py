"""Signal-loss intervals, in which a beat could have been missed and no rate may be shown."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fetalview.core import Floats, Stretch
from fetalview.core.intervals import flag_overlaps, merge_intervals
from fetalview.dsp.beat_windows import extract_windows
from fetalview.dsp.sliding import compute_quantile
from fetalview.methods.shared.tracking.grid import Grid
from fetalview.methods.shared.tracking.phases import Phases
from fetalview.methods.shared.tracking.track import Track

# Margin between a span and the beats on either side.
_BEAT_MARGIN_S = 0.1
# An interval above `_MIN_PAUSE_RATIO` times the lower-quartile RR within `_NEIGHBOURHOOD_S` is a
# pause only if the maximum within `_PREDICTION_TOLERANCE_S` of the predicted beat is
# `_MIN_HEIGHT_DEFICIT` noise units below the expected height.
_MIN_PAUSE_RATIO = 1.5
_NEIGHBOURHOOD_S = 15.0
_PREDICTION_TOLERANCE_S = 0.02
_MIN_HEIGHT_DEFICIT = 3.0
# Below this beat height the tracker can miss alternate beats throughout a neighbourhood, so an
# interval above this multiple of the block's lower-quartile RR is also tested.
_LOW_SNR_HEIGHT, _HALF_RATE_RATIO = 4.0, 1.85
# Subtracting a QRS may leave only this fraction of an overlapping beat.
_RESIDUAL_FRACTION = 0.5
# A high-SNR beat may be attenuated further, so a peak above this height near a QRS leaves a pause
# unconfirmed.
_MIN_RESIDUAL_HEIGHT = 4.0


def find_signal_loss(
    grid: Grid,
    phases: Phases,
    track: Track,
    beats_s: Floats,
    max_rr_s: float,
    uncertain_s: Floats | None,
    damage: Sequence[Stretch],
) -> tuple[Stretch, ...]:
    """Return the intervals that exceed `max_rr_s` or that may hide a beat.

    Without the latter, a beat missed in noise would appear as a false pause, and alternate missed
    beats as half the rate. `uncertain_s` are times of possible ectopic beats; with None, as in the
    plain detector, long intervals are not tested either. `beats_s` and `uncertain_s` are relative
    to the start of the grid.
    """
    duration_s = grid.n_samples / grid.fs_hz
    starts_s = np.concatenate(([0.0], beats_s + _BEAT_MARGIN_S))
    stops_s = np.concatenate((beats_s - _BEAT_MARGIN_S, [duration_s]))
    invalid_counts = np.concatenate(([0], np.cumsum(~grid.signal_mask)))
    edges = np.clip(np.rint(np.array([starts_s, stops_s]) * grid.fs_hz), 0, grid.n_samples)
    start, stop = edges.astype(np.intp)
    loss_mask = stops_s - starts_s > max_rr_s - 2 * _BEAT_MARGIN_S
    loss_mask |= (track.count_beats(starts_s, stops_s) > 0.5) | (
        invalid_counts[stop] > invalid_counts[start]
    )
    if uncertain_s is not None:
        loss_mask[np.searchsorted(beats_s, uncertain_s)] = True
        loss_mask[1:-1] |= _flag_unconfirmed_pauses(
            track,
            beats_s,
            phases,
            [(start_s - grid.start_s, stop_s - grid.start_s) for start_s, stop_s in damage],
        )
    return merge_intervals(
        (grid.start_s + np.column_stack((starts_s, stops_s))[loss_mask]).tolist()
    )


def _flag_unconfirmed_pauses(
    track: Track, beats_s: Floats, phases: Phases, damage: Sequence[Stretch]
) -> NDArray[np.bool_]:
    """Return a mask of the long RR intervals of `beats_s` that may contain an undetected beat."""
    fs_hz = phases.fs_hz
    intervals_s = np.diff(beats_s)
    heights = np.interp(beats_s, track.times_s, track.heights)
    typical_rr_s = _compute_typical_rr_s(beats_s, compute_quantile(heights, 0.5) < _LOW_SNR_HEIGHT)
    half_width = round(_PREDICTION_TOLERANCE_S * fs_hz)
    is_unconfirmed = np.zeros(len(intervals_s), dtype=bool)
    for index in np.flatnonzero(intervals_s > _MIN_PAUSE_RATIO * typical_rr_s):
        count = max(round(intervals_s[index] / typical_rr_s[index]), 2)
        predicted_s = np.linspace(beats_s[index], beats_s[index + 1], count + 1)[1:-1]
        predicted_indices = np.rint(predicted_s * fs_hz).astype(np.intp)
        neighbour_height = np.quantile(heights[max(index - 2, 0) : index + 4], 0.75)
        expected_heights = np.minimum(
            track.response.expected_heights[predicted_indices], neighbour_height
        )
        expected_heights[phases.qrs_mask[predicted_indices]] *= _RESIDUAL_FRACTION
        observed_heights = extract_windows(
            track.response.output, predicted_indices, half_width
        ).max(axis=1)
        is_near_qrs = extract_windows(phases.qrs_mask, predicted_indices, half_width).any(axis=1)
        is_residual = is_near_qrs & (observed_heights > _MIN_RESIDUAL_HEIGHT)
        is_damaged = flag_overlaps(
            predicted_s - _PREDICTION_TOLERANCE_S, predicted_s + _PREDICTION_TOLERANCE_S, damage
        )
        is_unconfirmed[index] = np.any(
            (expected_heights - observed_heights < _MIN_HEIGHT_DEFICIT) | is_residual | is_damaged
        )
    return is_unconfirmed


def _compute_typical_rr_s(beats_s: Floats, is_low_snr: bool) -> Floats:
    """Return the local lower-quartile RR for each interval of `beats_s`.

    An interval too short to be a pause is returned unchanged.
    """
    intervals_s = np.diff(beats_s)
    # A premature beat and its compensatory pause average out.
    pair_means_s = (intervals_s + np.append(intervals_s[1:], intervals_s[-1:])) / 2
    typical_rr_s = intervals_s.copy()
    for index in np.flatnonzero(intervals_s > _MIN_PAUSE_RATIO * pair_means_s.min(initial=np.inf)):
        is_near = np.abs(beats_s[1:] - beats_s[index + 1]) < _NEIGHBOURHOOD_S
        typical_rr_s[index] = compute_quantile(pair_means_s[is_near], 0.25)
    block_rr_s = compute_quantile(pair_means_s, 0.25)
    is_doubled = is_low_snr & (intervals_s > _HALF_RATE_RATIO * block_rr_s)
    return np.where(is_doubled, block_rr_s, typical_rr_s)
