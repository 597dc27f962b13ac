"""Coincidence of fetal and maternal beats or rates."""

from dataclasses import dataclass

import numpy as np

from fetalview.core import Floats, Stretch
from fetalview.core.intervals import merge_intervals
from fetalview.dsp.peaks import compute_nearest_distance
from fetalview.measures.ctg.trace import RateTrace

POSSIBLY_MATERNAL = "possibly maternal"

SAME_RATE_BPM = 5.0
SAME_RATE_S = 20.0
SAME_BEAT_S = 0.05
# A fetal rate can equal the maternal rate, but its beats then drift out of phase.
_MIN_LOCKED_FRACTION = 0.8
_MAX_LOCKED_DISTANCE_BPM = 1.5
# Offset variation below this is timing error, not phase drift.
_OFFSET_JITTER_S = 0.005
# The cap keeps a long run of coincident beats significant, whatever its offsets.
_MAX_OFFSET_CORRELATION = 0.8


@dataclass(frozen=True)
class BeatCoincidence:
    """Fraction of fetal beats within 50 ms of a maternal beat, and its chance level."""

    fraction: float
    chance_fraction: float
    beat_count: int
    # Lag-1 autocorrelation of the coincident beats' offsets from their maternal beats.
    offset_correlation: float

    @property
    def is_significant(self) -> bool:
        """Whether `fraction` exceeds chance, for the effective sample size of an AR(1) process.

        At a near-integer rate ratio, fetal beats drift slowly across the maternal QRS, so their
        coincidences are correlated. Misdetected maternal beats have a constant offset plus jitter.
        """
        sample_size = (
            self.beat_count * (1 - self.offset_correlation) / (1 + self.offset_correlation)
        )
        standard_error = np.sqrt(self.chance_fraction * (1 - self.chance_fraction) / sample_size)
        return bool(
            self.fraction > max(2 * self.chance_fraction, self.chance_fraction + 4 * standard_error)
        )


def find_rate_coincidence(fetal_rate: RateTrace, maternal_rate: RateTrace) -> tuple[Stretch, ...]:
    """Return the intervals where the two rates agree within 5 bpm for at least 20 s."""
    matching_intervals = fetal_rate.find_intervals(
        np.abs(fetal_rate.values - maternal_rate.values) <= SAME_RATE_BPM
    )
    return tuple(
        s for s in merge_intervals(matching_intervals, max_gap_s=1.5) if s[1] - s[0] >= SAME_RATE_S
    )


def find_maternal_beats(
    fetal_s: Floats, fetal_rate: RateTrace, maternal_s: Floats | None, maternal_rate: RateTrace
) -> tuple[Stretch, ...]:
    """Return the intervals in which `fetal_s` coincides with the maternal beats.

    If `maternal_s` is None, the median rate difference must be below `_MAX_LOCKED_DISTANCE_BPM`.
    """

    def is_locked(interval: Stretch) -> bool:
        if maternal_s is None:
            difference = fetal_rate.crop(*interval).values - maternal_rate.crop(*interval).values
            return bool(np.nanmedian(np.abs(difference)) < _MAX_LOCKED_DISTANCE_BPM)
        beats_s = fetal_s[slice(*np.searchsorted(fetal_s, interval))]
        coincidence = compute_beat_coincidence(beats_s, maternal_s)
        return coincidence is not None and coincidence.fraction > _MIN_LOCKED_FRACTION

    return tuple(filter(is_locked, find_rate_coincidence(fetal_rate, maternal_rate)))


def compute_beat_coincidence(fetal_s: Floats, maternal_s: Floats) -> BeatCoincidence | None:
    if len(maternal_s) < 2:
        return None
    fetal_s = fetal_s[(fetal_s >= maternal_s[0]) & (fetal_s <= maternal_s[-1])]
    if len(fetal_s) < 10:
        return None
    maternal_rr_s = np.diff(maternal_s)[np.searchsorted(maternal_s[1:], fetal_s)]
    chance_fraction = 2 * SAME_BEAT_S / np.maximum(maternal_rr_s, 2 * SAME_BEAT_S)
    coincident_s = fetal_s[compute_nearest_distance(fetal_s, maternal_s) <= SAME_BEAT_S]
    nearest_indices = np.searchsorted((maternal_s[:-1] + maternal_s[1:]) / 2, coincident_s)
    return BeatCoincidence(
        len(coincident_s) / len(fetal_s),
        float(chance_fraction.mean()),
        len(fetal_s),
        _compute_offset_correlation(coincident_s - maternal_s[nearest_indices]),
    )


def _compute_offset_correlation(offsets_s: Floats) -> float:
    if len(offsets_s) < 2:
        return 0.0
    deviations_s = offsets_s - offsets_s.mean()
    energy = deviations_s @ deviations_s + len(offsets_s) * _OFFSET_JITTER_S**2
    return float(np.clip(deviations_s[1:] @ deviations_s[:-1] / energy, 0, _MAX_OFFSET_CORRELATION))
