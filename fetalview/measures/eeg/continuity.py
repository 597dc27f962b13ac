"""EEG continuity: bursts and the attenuations between them."""

from dataclasses import dataclass
from statistics import median

import numpy as np

from fetalview.core import Floats, Stretch
from fetalview.core.intervals import find_runs, merge_intervals
from fetalview.measures.eeg.activity import GRID_HZ, Activity, Mask
from fetalview.measures.eeg.limits import EegLimits

# Minimum duration of an interburst interval according to the ACNS.
_MIN_INTERBURST_S = 2.0
_MIN_BURST_S = 1.0
_FLANK_LENGTH = 4 * GRID_HZ
MAX_PATTERN_INTERBURST_S = 60.0
"""A longer interburst interval is classified as a separate pattern."""
# Beyond this, EEG above the suppression limit is a continuous voltage depression.
_MAX_UNSUPPRESSED_INTERBURST_S = 120.0


@dataclass(frozen=True)
class Attenuation:
    """A low-voltage interval and its median voltage.

    `bursts_uv` holds the amplitudes of the preceding and following activity: fewer than two where
    the signal ends or is not assessable, or where a long attenuation borders continuous EEG.
    """

    interval: Stretch
    voltage_uv: float
    bursts_uv: tuple[float, ...]

    @property
    def duration_s(self) -> float:
        return self.interval[1] - self.interval[0]

    @property
    def is_interburst(self) -> bool:
        return len(self.bursts_uv) == 2


@dataclass(frozen=True, eq=False)
class Continuity:
    """Bursts and attenuations of one channel.

    `active_mask` is true in bursts and in continuous EEG above the discontinuity threshold.
    """

    activity: Activity
    active_mask: Mask
    bursts: tuple[Stretch, ...]
    attenuations: tuple[Attenuation, ...]

    @property
    def interburst_intervals(self) -> list[Attenuation]:
        return [attenuation for attenuation in self.attenuations if attenuation.is_interburst]

    @property
    def assessed_s(self) -> float:
        return float(np.isfinite(self.activity.voltage_uv).sum() / GRID_HZ)

    @property
    def burst_fraction(self) -> float | None:
        return (
            float(self.active_mask.sum() / GRID_HZ / self.assessed_s) if self.assessed_s else None
        )


def measure_continuity(
    activity: Activity, limits: EegLimits, rejected_mask: Mask | None = None
) -> Continuity:
    """Segment `activity`; `rejected_mask` is true where a rater has rejected a burst."""
    voltage_uv, valid_mask = activity.voltage_uv, np.isfinite(activity.voltage_uv)
    rejected_mask = np.zeros(len(valid_mask), bool) if rejected_mask is None else rejected_mask
    in_burst = np.zeros(len(valid_mask), bool)
    for start, stop in merge_intervals(
        map(tuple, find_runs(activity.in_burst).tolist()), _MIN_INTERBURST_S * GRID_HZ - 1
    ):
        in_burst[int(start) : int(stop)] = stop - start >= _MIN_BURST_S * GRID_HZ
    in_burst &= valid_mask & ~rejected_mask

    active_mask = in_burst.copy()
    for start, stop in find_runs(valid_mask & ~in_burst).tolist():
        # The 2 s voltage window overlaps the bursts on either side.
        inner_uv = _trim_edges(voltage_uv[start:stop])
        is_between_bursts = (
            start > 0 and stop < len(valid_mask) and in_burst[start - 1] and in_burst[stop]
        )
        if is_between_bursts and stop - start <= limits.alternant_quiet_s * GRID_HZ:
            active_mask[start:stop] = median(inner_uv.tolist()) >= limits.slow_uv
        else:
            is_high_voltage = inner_uv >= limits.discontinuous_uv
            active_mask[start:stop] = _smooth_mask(is_high_voltage, stop - start)
    active_mask &= ~rejected_mask

    attenuations = []
    attenuated_runs = _find_attenuated_runs(voltage_uv, valid_mask & ~active_mask, limits)
    for start, stop in attenuated_runs.tolist():
        level_uv = median(_trim_edges(voltage_uv[start:stop]).tolist())
        sides = (
            (start - 1, slice(max(start - _FLANK_LENGTH, 0), start)),
            (stop, slice(stop, stop + _FLANK_LENGTH)),
        )
        # The amplitude of each adjacent active interval, and whether it is a burst.
        flanks = [
            (max(voltage_uv[side][active_mask[side]].tolist()), True in in_burst[side].tolist())
            for index, side in sides
            if 0 <= index < len(active_mask) and active_mask[index]
        ]
        if (duration_s := (stop - start) / GRID_HZ) > MAX_PATTERN_INTERBURST_S:
            is_depression = (
                duration_s > _MAX_UNSUPPRESSED_INTERBURST_S and level_uv >= limits.suppression_uv
            )
            flanks = [flank for flank in flanks if flank[1] and not is_depression]
        amplitudes_uv = tuple(amplitude_uv for amplitude_uv, _ in flanks)
        attenuation = Attenuation(activity.get_interval(start, stop), level_uv, amplitudes_uv)
        # Low-voltage EEG is continuous if the attenuation is shallow or unbounded.
        is_shallow = any(uv < 2 * level_uv and not is_burst for uv, is_burst in flanks)
        is_unbounded = attenuation.duration_s > MAX_PATTERN_INTERBURST_S or not flanks
        if attenuation.duration_s < _MIN_INTERBURST_S or is_shallow:
            active_mask[start:stop] = (
                attenuation.is_interburst and attenuation.duration_s <= limits.alternant_quiet_s
            )
        elif not (is_unbounded and level_uv >= limits.depression_uv):
            attenuations.append(attenuation)
    bursts = tuple(activity.get_interval(*run) for run in find_runs(in_burst).tolist())
    return Continuity(activity, active_mask, bursts, tuple(attenuations))


def _smooth_mask(mask: Mask, length: int) -> Mask | bool:
    """Return `mask` padded to `length`, median-filtered over 5 s, and eroded by the 2 s window."""
    from scipy.ndimage import minimum_filter1d, uniform_filter1d

    if (true_count := np.count_nonzero(mask)) in (0, len(mask)):
        return bool(true_count)
    edge_count = (length - len(mask)) // 2
    padded_mask = mask.take(np.arange(-edge_count, length - edge_count), mode="clip")
    majority_mask = (
        uniform_filter1d(padded_mask, 5 * GRID_HZ + 1, output=float, mode="mirror") > 0.5
    )
    return np.asarray(minimum_filter1d(majority_mask, 2 * GRID_HZ - 1, mode="nearest"))


def _find_attenuated_runs(voltage_uv: Floats, inactive_mask: Mask, limits: EegLimits) -> np.ndarray:
    """Return the runs of `inactive_mask`, excluding continuous low-voltage EEG of 60 s or more."""
    from scipy.ndimage import median_filter

    mask, min_length = inactive_mask.copy(), MAX_PATTERN_INTERBURST_S * GRID_HZ
    for start, stop in find_runs(inactive_mask, min_length):
        level_uv = median_filter(voltage_uv[start:stop], 15 * GRID_HZ + 1, mode="mirror")
        for first, last in start + find_runs(level_uv >= limits.depression_uv, min_length):
            mask[first:last] = False
    return find_runs(mask)


def _trim_edges(values: np.ndarray) -> np.ndarray:
    edge_count = min(GRID_HZ, (len(values) - 1) // 2)
    return values[edge_count : len(values) - edge_count]
