"""Calibrated probability that a tracked peak is a beat.

The tracker assumes Gaussian noise and relies on its rhythm prior, so it inserts false beats in
pauses and tracks EMG spike trains. A small perceptron, trained by
`benchmarks/accuracy/train_confidence.py`, corrects its probability from the amplitude, timing and
context of each peak.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from fetalview.core import Floats
from fetalview.core.paths import get_resource_path
from fetalview.methods.shared.tracking.phases import Phases
from fetalview.methods.shared.tracking.track import Track

MODEL_PATH = get_resource_path("models", "beat_confidence.npz")
# Minimum tracker probability of a peak that is scored.
MIN_CANDIDATE_PROBABILITY = 0.3
# The model underrates an abrupt change of rhythm, so a peak above this height, which muscle spikes
# do not reach, keeps this fraction of the tracker's probability.
_HIGH_SNR_HEIGHT, _HIGH_SNR_PROBABILITY = 6.5, 0.95


def estimate_confidence(track: Track, peak_indices: NDArray[np.intp], phases: Phases) -> Floats:
    """Return the probability that each of `peak_indices`, at least three, is a fetal beat."""
    from scipy.ndimage import median_filter

    model = _load_model()
    features = (compute_peak_features(track, peak_indices, phases) - model["mean"]) / model["std"]
    hidden = np.tanh(features @ model["hidden_weights"] + model["hidden_biases"])
    log_odds = hidden @ model["output_weights"] + model["output_bias"]
    # Regardless of the rhythm prior, a peak and its neighbouring beats must exceed the noise level.
    expected_heights = track.expected_heights[peak_indices]
    heights = np.minimum(track.heights[peak_indices], expected_heights)
    is_visible = heights > 1
    is_visible &= median_filter(expected_heights, 5, mode="nearest") > 1.6
    is_visible &= ~_flag_side_lobes(track, peak_indices, phases)
    floor = _HIGH_SNR_PROBABILITY * track.confidence[peak_indices] * (heights > _HIGH_SNR_HEIGHT)
    return np.where(is_visible, np.maximum(1 / (1 + np.exp(-log_odds)), floor), 0.0)


def _flag_side_lobes(
    track: Track, peak_indices: NDArray[np.intp], phases: Phases
) -> NDArray[np.bool_]:
    """Flag small peaks in a subtracted QRS, one deflection (15-40 ms) from the predicted time.

    The subtraction removed the beat's main peak, so its time would be wrong by that deflection.
    """
    times_s, expected_heights = track.times_s[peak_indices], track.expected_heights[peak_indices]
    offsets_s = np.abs(np.diff(times_s, 2)) / 2
    is_offset = (offsets_s > max(0.015, 5 * np.median(offsets_s))) & (offsets_s < 0.04)
    is_small = (expected_heights > 6) & (track.heights[peak_indices] < expected_heights / 2)
    return np.pad(is_offset, 1) & is_small & phases.is_in_qrs(times_s)


def compute_peak_features(track: Track, peak_indices: NDArray[np.intp], phases: Phases) -> Floats:
    """Return one row of features for each of `peak_indices`."""
    from scipy.ndimage import median_filter, uniform_filter1d

    def smooth(values: Floats, beat_count: int = 7) -> Floats:
        return np.asarray(median_filter(values, beat_count, mode="mirror"))

    def pair(interval_values: Floats) -> Floats:
        """Return the values of the intervals before and after each peak."""
        padded = np.pad(interval_values, 1, "edge")
        return np.array([padded[:-1], padded[1:]])

    times_s, probabilities = track.times_s[peak_indices], track.confidence[peak_indices]
    heights = np.log(track.heights[peak_indices] + 0.5)
    expected_heights = np.log(track.expected_heights[peak_indices] + 0.5)
    deficits, is_masked = heights - expected_heights, phases.is_in_qrs(times_s)
    log_rr = np.log(np.diff(times_s))
    rr_deviations = pair(log_rr - smooth(log_rr, 15))
    rr_changes = np.abs(np.diff(pair(log_rr), axis=0)[0])
    # In a spike train, the peaks between detections are as high as the detections.
    edges = (times_s[:-1] + 0.07, times_s[1:] - 0.07)
    edge_indices = np.ravel(np.multiply(edges, phases.fs_hz).astype(np.intp), "F")
    competitor_heights = np.maximum.reduceat(track.response.output, edge_indices)[::2]
    competitor_ratios = np.log(pair(np.maximum(competitor_heights, 1))) - heights
    local_features = (
        np.log((probabilities + 3e-4) / (1 + 3e-4 - probabilities)),
        *(heights, expected_heights, deficits, is_masked, is_masked * deficits),
        *(smooth(heights), uniform_filter1d(deficits, 5), uniform_filter1d(probabilities, 7)),
        smooth(expected_heights) - np.median(expected_heights),
        *np.clip(rr_deviations, -1, 1),
        *np.log(np.sort(np.abs(rr_deviations), axis=0) + 0.02),
        *np.log([rr_changes + 0.01, smooth(rr_changes) + 0.01]),
        smooth(np.minimum(pair(log_rr).mean(axis=0), 0)),
        # An interpolated peak divides a typical interval, where a premature beat resets the rhythm.
        np.log(np.abs(np.logaddexp(*pair(log_rr)) - smooth(pair(log_rr)[0], 31)) + 0.03),
        np.clip(smooth(pair(log_rr).mean(axis=0), 3) - np.median(log_rr), -1, 1),
        *(competitor_ratios.max(axis=0), smooth(competitor_ratios.mean(axis=0))),
    )
    # A low peak is more likely to be noise if the block contains other dropped beats.
    is_clear = ~is_masked & (expected_heights >= np.median(expected_heights))
    block_features = (
        np.log(max(track.evidence / len(times_s), 0.1)),
        np.sqrt(np.mean(rr_deviations > 0.4)),
        np.sqrt(np.mean(rr_changes > 0.15)),
        np.sqrt(np.sum(is_clear & (deficits < -0.45)) / max(is_clear.sum(), 1)),
        np.median(expected_heights),
    )
    return np.column_stack(np.broadcast_arrays(*local_features, *block_features))


@cache
def _load_model() -> dict[str, Floats]:
    with np.load(MODEL_PATH) as arrays:
        return dict(arrays)
