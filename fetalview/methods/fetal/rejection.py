"""Reasons for rejecting a tracked series of peaks as fetal beats."""

from collections.abc import Sequence

import numpy as np

from fetalview.core import Floats
from fetalview.dsp.peaks import compute_nearest_offsets
from fetalview.methods.shared.tracking.track import Track

REASON_NO_SIGNAL = "the leads are flat, missing or shorter than a few beats"
REASON_NO_RHYTHM = "no waveform above the noise has the shape and rhythm of a heartbeat"
REASON_PHASE_LOCKED = "the only regular activity is synchronous with the subtracted ECG"
REASON_ADULT = "the detected beats have the width and amplitude of an adult QRS"
REASON_WIDE_QRS = "the repeating waveform is wider than a fetal QRS (P waves or interference)"

# The residual of a subtracted heart has that heart's rhythm. So a beat that repeats the delay of
# one of the two preceding beats loses the evidence attributable to rhythm.
_DELAY_TOLERANCES_S = (0.012, 0.005)
_RHYTHM_NATS = 3.0
# Maximum evidence per beat of a series selected from noise, by chance and overfitting.
_CHANCE_NATS = 0.3
# Muscle fibres fire trains of QRS-like spikes, at a far more irregular rate than a fetal heart.
# Above this RR irregularity, the required evidence grows quadratically.
_MAX_IRREGULARITY = 0.017
# That penalty is waived for beats of this height, unless their rate exceeds the sinus maximum.
_HIGH_SNR_HEIGHT, _MAX_SINUS_BPM = 6.5, 210.0
# Intervals whose median change exceeds this fraction are compared with those up to this many beats
# earlier. This quantile of the changes, times this factor, estimates their median if they are
# identically distributed.
_MIN_PATTERN_CHANGE, _MAX_PATTERN_LENGTH, _CHANGE_QUANTILE, _QUANTILE_TO_MEDIAN = 0.08, 6, 0.25, 2.1


def find_rhythm_rejection(
    track: Track, start_s: float, other_hearts_s: Sequence[Floats], min_evidence: float
) -> str:
    """Return why `track` is rejected; empty if it is a rhythm independent of `other_hearts_s`."""
    peak_indices = track.select_beats()
    if len(peak_indices) < 3:
        return REASON_NO_RHYTHM
    times_s = start_s + track.times_s[peak_indices]
    locked_count = max(
        _count_locked_beats(times_s, other_beats_s) for other_beats_s in other_hearts_s
    )
    is_fast = 60 / np.median(np.diff(times_s)) > _MAX_SINUS_BPM
    if is_fast or np.median(track.heights[peak_indices]) < _HIGH_SNR_HEIGHT:
        min_evidence *= max(_compute_rr_irregularity(times_s) / _MAX_IRREGULARITY, 1) ** 2
    net_evidence = track.evidence - _RHYTHM_NATS * locked_count
    if net_evidence >= max(min_evidence, _CHANCE_NATS * len(peak_indices)):
        return ""
    return REASON_PHASE_LOCKED if locked_count > len(times_s) / 2 else REASON_NO_RHYTHM


def _compute_rr_irregularity(times_s: Floats) -> float:
    """Return the typical log-RR deviation from the median and previous RR, or from a pattern."""
    log_rr = np.log(np.diff(times_s))
    change = np.median(np.abs(np.diff(log_rr)))
    irregularity = np.sqrt(change * np.median(np.abs(log_rr - np.median(log_rr))))
    if change > _MIN_PATTERN_CHANGE:
        for lag in range(1, min(_MAX_PATTERN_LENGTH, len(log_rr) // 4) + 1):
            changes = np.abs(log_rr[lag:] - log_rr[:-lag])
            irregularity = min(
                irregularity, _QUANTILE_TO_MEDIAN * np.quantile(changes, _CHANGE_QUANTILE)
            )
    return float(irregularity)


def _count_locked_beats(times_s: Floats, other_beats_s: Floats) -> int:
    """Count the beats that repeat an earlier beat's delay from `other_beats_s`."""
    if len(other_beats_s) < 2:
        return 0
    offsets_s = compute_nearest_offsets(times_s, other_beats_s, pre_post_ratio=0.6)
    locked_mask = np.zeros(len(times_s), dtype=bool)
    for lag, tolerance_s in enumerate(_DELAY_TOLERANCES_S, start=1):
        locked_mask[lag:] |= np.abs(offsets_s[lag:] - offsets_s[:-lag]) < tolerance_s
    return int(locked_mask.sum())
