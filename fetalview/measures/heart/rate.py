"""RR intervals and heart rates from beats. No interval spans signal loss."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fetalview.core import Beats, Channel, Floats, Stretch
from fetalview.core.intervals import flag_overlaps
from fetalview.measures.ctg.trace import TRACE_HZ, RateTrace, resample_to_trace

# A longer interval (under 30 bpm) is treated as signal loss even if not marked.
MAX_RR_S = 2.0
# A shorter interval (over 400 bpm) is one beat marked twice.
MIN_RR_S = 0.15
# A missed beat doubles an interval; sinus rhythm does not lengthen one by this much.
_LONG_RR_RATIO = 1.4
_LONG_RR_WINDOW = 21


@dataclass(frozen=True, eq=False)
class RrIntervals:
    """RR intervals, each timed at the beat that ends it; NaN where invalid."""

    times_s: Floats
    rr_s: Floats

    @property
    def valid_s(self) -> Floats:
        return self.rr_s[np.isfinite(self.rr_s)]

    @property
    def pairs_s(self) -> tuple[Floats, Floats]:
        """The first and second members of each pair of consecutive valid intervals."""
        pair_mask = np.isfinite(self.rr_s[:-1] + self.rr_s[1:])
        return self.rr_s[:-1][pair_mask], self.rr_s[1:][pair_mask]

    def crop(self, start_s: float, stop_s: float) -> RrIntervals:
        index_slice = slice(*np.searchsorted(self.times_s, (start_s, stop_s)))
        return RrIntervals(self.times_s[index_slice], self.rr_s[index_slice])


def compute_rr_intervals(beats: Beats, signal_loss: Iterable[Stretch] = ()) -> RrIntervals:
    times_s = beats.times_s
    rr_s = np.diff(times_s)
    # Signal loss that starts or ends exactly on a beat does not invalidate the adjacent RR.
    loss_mask = flag_overlaps(times_s[:-1] + 1e-6, times_s[1:] - 1e-6, signal_loss)
    rr_s[loss_mask | (rr_s > MAX_RR_S) | (rr_s < MIN_RR_S)] = np.nan
    return RrIntervals(times_s[1:], rr_s)


def flag_long_intervals(times_s: Floats) -> NDArray[np.bool_]:
    """Return a mask of the RR intervals of `times_s` long enough to contain a missed beat."""
    from scipy.ndimage import percentile_filter

    rr_s = np.diff(times_s)
    # The lower quartile estimates a normal interval even where most beats are missed.
    typical_s = percentile_filter(rr_s, 25, _LONG_RR_WINDOW, mode="mirror") if len(rr_s) else rr_s
    return np.asarray(rr_s > _LONG_RR_RATIO * typical_s)


def compute_rate_series(beats: Beats, signal_loss: Iterable[Stretch] = ()) -> tuple[Floats, Floats]:
    """Return (times_s, bpm): 60/RR at each beat but the first, NaN for invalid intervals."""
    intervals = compute_rr_intervals(beats, signal_loss)
    return intervals.times_s, 60.0 / intervals.rr_s


def build_trace_from_rr(intervals: RrIntervals, duration_s: float) -> RateTrace:
    """Return the rate in bpm of each 0.25 s bin, counting fractional beats."""
    edges_s = np.arange(int(duration_s * TRACE_HZ) + 1) / TRACE_HZ
    valid_mask = np.isfinite(intervals.rr_s)
    if not valid_mask.any():
        return RateTrace(np.full(len(edges_s) - 1, np.nan))
    stops_s, rr_s = intervals.times_s[valid_mask], intervals.rr_s[valid_mask]
    knots_s = np.maximum.accumulate(np.column_stack([stops_s - rr_s, stops_s]).ravel())

    def integrate_per_bin(amounts: Floats) -> Floats:
        cumulative_sum = np.cumsum(amounts)
        integral = np.column_stack([cumulative_sum - amounts, cumulative_sum]).ravel()
        return np.diff(np.interp(edges_s, knots_s, integral))

    covered_s = integrate_per_bin(rr_s)
    covered_s[covered_s < 0.5 / TRACE_HZ] = np.nan
    return RateTrace(60 * integrate_per_bin(np.ones(len(rr_s))) / covered_s)


def extend_to_edges(rate: RateTrace, intervals: RrIntervals) -> RateTrace:
    """Hold the first and last rates over a start or end too short to hide a beat."""
    indices, values = np.flatnonzero(np.isfinite(rate.values)), rate.values.copy()
    if len(indices):
        first_s = intervals.times_s[0] - intervals.rr_s[0]
        if first_s < _LONG_RR_RATIO * intervals.rr_s[:2].max():
            values[: indices[0]] = values[indices[0]]
        if rate.duration_s - intervals.times_s[-1] < _LONG_RR_RATIO * intervals.rr_s[-2:].max():
            values[indices[-1] :] = values[indices[-1]]
    return RateTrace(values)


def read_rate_trace(channel: Channel, duration_s: float) -> RateTrace:
    """Read a recorded rate, masking implausible values: monitors write 0 for signal loss."""
    bpm = channel.read()
    plausible_mask = (bpm >= 60 / MAX_RR_S) & (bpm <= 60 / MIN_RR_S)
    return resample_to_trace(
        channel.with_samples(np.where(plausible_mask, bpm, np.nan)), duration_s
    )
