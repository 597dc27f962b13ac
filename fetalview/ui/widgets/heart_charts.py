"""Heart chart specifications, rendered with pyqtgraph in the window and with `Chart` in the PDF."""

from dataclasses import dataclass

import numpy as np

from fetalview.analysis.fetal_ecg import TqrsTrend
from fetalview.analysis.heart_scope import HF_HZ, LF_HZ
from fetalview.analysis.heart_summary import HeartSummary
from fetalview.core import Floats, Stretch
from fetalview.measures.heart.rate import RrIntervals

type Series = tuple[Floats, Floats]

_MAX_POINTS = 3000
_NO_BEATS_MESSAGE = "A recorded heart rate has no beat-to-beat intervals."
NO_T_QRS_MESSAGE = "T/QRS needs 30 consecutive sinus beats of sufficient quality."


@dataclass(frozen=True, eq=False)
class ChartSpec:
    """Renderer-independent chart data; each series is an (x, y) pair.

    A non-empty `message` is displayed instead of the chart.
    """

    title: str = ""
    # Unused for a time axis.
    x_label: str = ""
    y_label: str = ""
    message: str = ""
    points: Series | None = None
    line: Series | None = None
    # One bar per minute.
    bars: Series | None = None
    # A curve fitted to the data.
    outline: Series | None = None
    # Labelled ranges of x.
    bands: tuple[tuple[Stretch, str], ...] = ()
    # The range of x if it is the recording's time in seconds.
    interval_s: Stretch | None = None
    y_limits: Stretch | None = None
    is_log_y: bool = False
    # Both axes have one scale, and the line of identity is drawn.
    has_equal_axes: bool = False


def build_rr_charts(heart: HeartSummary) -> tuple[ChartSpec, ChartSpec]:
    """Return the tachogram and the Poincaré plot."""
    scope = heart.scope
    if not (scope.has_beats and len(scope.intervals.pairs_s[0])):
        spec = ChartSpec(
            message="Needs at least 3 beats." if scope.has_beats else _NO_BEATS_MESSAGE
        )
        return spec, spec
    decimated_rr = _decimate_min_max(scope.intervals)
    tachogram = ChartSpec(
        "RR intervals",
        y_label="RR (ms)",
        line=(decimated_rr.times_s, 1000 * decimated_rr.rr_s),
        interval_s=scope.interval,
    )
    ellipse = None
    if heart.metrics["sd1_ms"].value is not None and (variability := scope.beat_variability):
        angles = np.linspace(0, 2 * np.pi, 73)
        major_offsets, minor_offsets = (
            variability.sd2_ms * np.cos(angles),
            variability.sd1_ms * np.sin(angles),
        )
        x, y = variability.mean_ms + np.array(
            [major_offsets - minor_offsets, major_offsets + minor_offsets]
        ) / np.sqrt(2)
        ellipse = x, y
    return tachogram, ChartSpec(
        "Poincaré plot",
        "RR (ms)",
        "Next RR (ms)",
        points=_compute_poincare_points(scope.intervals),
        outline=ellipse,
        has_equal_axes=True,
    )


def build_variability_charts(heart: HeartSummary) -> tuple[ChartSpec, ChartSpec]:
    """Return the short-term variation per minute and the RR spectrum."""
    scope, hf_power = heart.scope, heart.metrics["hf_ms2"]
    times_s, stv_ms = scope.stv_by_minute
    finite_mask = np.isfinite(stv_ms)
    stv_chart = ChartSpec(
        "Short-term variation per minute",
        y_label="STV (ms)",
        message="" if finite_mask.any() else "STV needs a full minute of sinus rhythm.",
        bars=(times_s[finite_mask], stv_ms[finite_mask]) if finite_mask.any() else None,
        interval_s=scope.interval,
    )
    if hf_power.value is None or (spectrum := scope.spectrum) is None:
        message = f"No RR spectrum: {hf_power.note}." if scope.has_beats else _NO_BEATS_MESSAGE
        return stv_chart, ChartSpec(message=message)
    mask = (spectrum.frequencies_hz > 0) & (spectrum.frequencies_hz <= HF_HZ[1])
    return stv_chart, ChartSpec(
        "RR spectrum",
        "Frequency (Hz)",
        "ms²/Hz",
        line=(spectrum.frequencies_hz[mask], np.maximum(spectrum.density_ms2_per_hz[mask], 1e-3)),
        bands=((LF_HZ, "LF"), (HF_HZ, "HF")),
        is_log_y=True,
    )


def build_t_qrs_chart(trend: TqrsTrend | None, interval_s: Stretch) -> ChartSpec:
    if trend is None or not (mask := np.isfinite(trend.ratios)).any():
        return ChartSpec(message=NO_T_QRS_MESSAGE)
    ratios = trend.ratios[mask]
    return ChartSpec(
        "T/QRS per 30 beats",
        y_label="T/QRS ratio",
        points=(trend.times_s[mask], ratios),
        bands=tuple(((r.onset_s, r.stop_s), f"▲ {r.note}") for r in trend.rises),
        interval_s=interval_s,
        y_limits=(min(ratios.min(), 0) - 0.02, max(ratios.max() + 0.02, 0.2)),
    )


def _decimate_min_max(intervals: RrIntervals) -> RrIntervals:
    """Return the minimum and maximum of each bin of intervals, so that outliers stay visible."""
    bin_size = len(intervals.rr_s) // (_MAX_POINTS // 2)
    if bin_size < 3:
        return intervals
    bin_starts = np.arange(0, len(intervals.rr_s), bin_size)
    extrema_s = [reducer.reduceat(intervals.rr_s, bin_starts) for reducer in (np.fmin, np.fmax)]
    # Break the line after any bin that contains signal loss.
    extrema_s.append(extrema_s[1] + 0 * np.add.reduceat(intervals.rr_s, bin_starts))
    return RrIntervals(
        np.repeat(intervals.times_s[bin_starts], 3), np.column_stack(extrema_s).ravel()
    )


def _compute_poincare_points(intervals: RrIntervals) -> tuple[Floats, Floats]:
    """Return Poincaré pairs in ms, deduplicated at increasingly coarse resolution.

    Hours of beats have few distinct coordinates; rounding reduces the count and retains every
    outlier.
    """
    first_s, next_s = intervals.pairs_s
    points, resolution_ms = 1000 * (first_s + 1j * next_s), 0.25
    while len(points) > _MAX_POINTS:
        points, resolution_ms = (
            np.unique(np.rint(points / resolution_ms)) * resolution_ms,
            2 * resolution_ms,
        )
    return points.real, points.imag
