"""Contraction detection in a uterine channel."""

from dataclasses import dataclass

import numpy as np

from fetalview.core import Channel, Stretch
from fetalview.core.units import format_unit
from fetalview.dsp.missing import interpolate_missing
from fetalview.measures.ctg.trace import TRACE_HZ, RateTrace, resample_to_trace

CONTRACTION = "contraction"

_MMHG_PER_KPA = 7.50062
# In mmHg, or on the 0-100 scale of an external transducer.
_MIN_PROMINENCE = 12.0
_MIN_SPACING_S = 60.0
_HALF_WIDTH_S = 20.0
_WINDOW_S = 300.0
_SMOOTHING_S = 6.0
# A contraction starts and ends at this fraction of its height.
_EDGE_FRACTION = 0.15
_MAX_FLAT_S = 300.0


@dataclass(frozen=True)
class Contraction:
    onset_s: float
    peak_s: float
    stop_s: float

    @property
    def interval(self) -> Stretch:
        return (self.onset_s, self.stop_s)

    @property
    def description(self) -> str:
        return f"{self.stop_s - self.onset_s:.0f} s, peak after {self.peak_s - self.onset_s:.0f} s"


def read_uterine_trace(channel: Channel, duration_s: float) -> tuple[RateTrace, str]:
    """Return the trace and its unit, masking minutes of constant value (detached transducer)."""
    trace, unit = resample_to_trace(channel, duration_s), format_unit(channel.unit)
    flat_intervals = trace.find_intervals(np.diff(trace.values, prepend=np.nan) == 0)
    trace = trace.mask_intervals(
        interval for interval in flat_intervals if interval[1] - interval[0] > _MAX_FLAT_S
    )
    if unit.lower() == "kpa":
        return RateTrace(trace.values * _MMHG_PER_KPA), "mmHg"
    return trace, unit


def find_contractions(uterine: RateTrace) -> tuple[Contraction, ...]:
    """Return the peaks that exceed the resting tone and are too wide to be maternal pushing."""
    from scipy.ndimage import gaussian_filter1d
    from scipy.signal import find_peaks, peak_widths

    valid_mask, times_s = np.isfinite(uterine.values), uterine.times_s
    if not valid_mask.any():
        return ()
    smoothed_pressure = gaussian_filter1d(
        interpolate_missing(uterine.values), _SMOOTHING_S * TRACE_HZ
    )
    window = int(_WINDOW_S * TRACE_HZ)
    peaks, _ = find_peaks(
        smoothed_pressure,
        distance=_MIN_SPACING_S * TRACE_HZ,
        prominence=_MIN_PROMINENCE,
        width=_HALF_WIDTH_S * TRACE_HZ,
        wlen=window,
    )
    peaks = peaks[valid_mask[peaks]]
    if not len(peaks):
        return ()
    _, _, starts, stops = peak_widths(smoothed_pressure, peaks, 1 - _EDGE_FRACTION, wlen=window)
    # Split overlapping contractions at the minimum between them.
    for index in np.flatnonzero(stops[:-1] > starts[1:]):
        trough_index = peaks[index] + smoothed_pressure[peaks[index] : peaks[index + 1]].argmin()
        stops[index] = min(stops[index], trough_index)
        starts[index + 1] = max(starts[index + 1], trough_index)
    sample_indices = np.rint([starts, peaks, stops]).astype(np.intp).T
    return tuple(Contraction(*row) for row in times_s[sample_indices].tolist())


def build_marked_contraction(uterine: RateTrace | None, interval: Stretch) -> Contraction:
    """Build a rater's contraction. Without recorded pressure, its peak is the midpoint."""
    from scipy.ndimage import gaussian_filter1d

    peak_s = sum(interval) / 2
    if (
        uterine is not None
        and np.unique((segment := uterine.crop(*interval)).valid_values).size > 1
    ):
        smoothed_pressure = gaussian_filter1d(segment.valid_values, _SMOOTHING_S * TRACE_HZ)
        peak_s = float(segment.times_s[np.isfinite(segment.values)][smoothed_pressure.argmax()])
    return Contraction(interval[0], peak_s, interval[1])
