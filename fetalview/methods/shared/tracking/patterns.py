"""Learning of a heart's pattern of RR intervals and amplitudes, such as bigeminy or variable block.

The pattern and the beats are estimated alternately, which converges to a local optimum. So several
initial hypotheses are tried, and the one that best explains the peaks is kept.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from fetalview.methods.shared.tracking.track import PRIOR_AMPLITUDE_WEIGHTS, Track, Tracker

# The hypothesis that every high peak is a beat has this fraction of irregular intervals, and almost
# no artefact peaks.
_IRREGULAR_FRACTION, _ARTEFACTS_PER_S = 0.5, 1e-3
# It is tried if this many peaks of this height, and this fraction of a beat's, are unassigned.
_MIN_UNASSIGNED_COUNT, _HIGH_SNR_HEIGHT, _MIN_HEIGHT_FRACTION = 2, 4.0, 0.35
# Small interposed beats are searched for at this height or more, with this jitter in their delay,
# and are tried if they give this evidence.
_MIN_SMALL_HEIGHT, _JITTER_S, _MIN_SMALL_NATS = 2.0, 0.01, 5.0
# An arrhythmia has more degrees of freedom than a regular rhythm, so it must fit better by this
# margin.
_MARGIN_NATS = 14.0
# A hypothesis with less evidence is abandoned.
_MIN_HYPOTHESIS_NATS = 8.0
_ITERATION_COUNT = 2


def learn_rr_pattern(tracker: Tracker, track: Track) -> Track:
    """Return the track of `track.response` under the most likely pattern."""
    tracker = replace(tracker, amplitude_weights=PRIOR_AMPLITUDE_WEIGHTS)
    best_track = tracker.adapt_to_beats(track).track_beats(track.response, track)
    margin = _MARGIN_NATS
    for hypothesis, peak_indices in _iter_hypotheses(tracker, best_track):
        hypothesis = hypothesis.with_beats(peak_indices)
        for _ in range(_ITERATION_COUNT):
            hypothesis = tracker.adapt_to_beats(hypothesis).track_beats(track.response, hypothesis)
            if hypothesis.evidence < best_track.evidence / 2 + _MIN_HYPOTHESIS_NATS:
                break
        if hypothesis.evidence > best_track.evidence + margin:
            best_track, margin = hypothesis, 0.0
    return best_track


def _iter_hypotheses(tracker: Tracker, track: Track) -> Iterator[tuple[Track, NDArray[np.intp]]]:
    is_high_snr = track.heights > np.maximum(
        _HIGH_SNR_HEIGHT, _MIN_HEIGHT_FRACTION * track.expected_heights
    )
    if np.count_nonzero(is_high_snr & (track.confidence < 0.5)) >= _MIN_UNASSIGNED_COUNT:
        irregular_tracker = replace(
            tracker, rhythm=replace(tracker.rhythm, irregular_fraction=_IRREGULAR_FRACTION)
        )
        hypothesis = irregular_tracker.track_beats(track.response, None, _ARTEFACTS_PER_S)
        yield hypothesis, hypothesis.select_beats()
    if track.evidence > _MIN_HYPOTHESIS_NATS and len(
        small_peaks := _find_small_beats(tracker, track)
    ):
        yield track, np.union1d(track.select_beats(), small_peaks)


def _find_small_beats(tracker: Tracker, track: Track) -> NDArray[np.intp]:
    """Return the peaks, too low to accept individually, that follow the beats at a fixed delay."""
    from scipy.ndimage import gaussian_filter1d

    fs_hz, rhythm, response = tracker.phases.fs_hz, tracker.rhythm, track.response
    beats_s = track.beats_s
    intervals_s = np.diff(beats_s)[:, np.newaxis]
    delays_s = np.arange(rhythm.min_rr_s, rhythm.max_rr_s - rhythm.min_rr_s, 1 / fs_hz)
    is_feasible = (delays_s < intervals_s - rhythm.min_rr_s) & (intervals_s < rhythm.max_rr_s)
    if not is_feasible.any():
        return np.empty(0, np.intp)
    heights = np.maximum(_MIN_SMALL_HEIGHT, _MIN_HEIGHT_FRACTION * response.expected_heights)
    ratios = np.exp(np.clip(heights * (response.output - heights / 2), -20, 5))
    ratios = gaussian_filter1d(ratios, _JITTER_S * fs_hz)
    sample_indices = np.rint((beats_s[:-1, np.newaxis] + delays_s) * fs_hz).astype(np.intp)
    # Half of the intervals are assumed to contain one, as in trigeminy.
    evidence = np.sum(
        is_feasible * np.log(0.5 + 0.5 * ratios.take(sample_indices, mode="clip")), axis=0
    )
    best_delay_index = int(np.argmax(evidence))
    if evidence[best_delay_index] < _MIN_SMALL_NATS:
        return np.empty(0, np.intp)
    offsets = (
        track.times_s
        - (beats_s[:-1] + delays_s[best_delay_index])[is_feasible[:, best_delay_index], None]
    ) / _JITTER_S
    scores = _MIN_SMALL_HEIGHT * track.heights - offsets**2 / 4
    return np.asarray(scores.argmax(axis=1)[scores.max(axis=1) > 0])
