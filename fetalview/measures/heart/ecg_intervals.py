"""PR, QRS, QT and QTc of a signal-averaged ECG, from detected or corrected markers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from fetalview.core import Floats, Stretch
from fetalview.measures.heart.delineation import Wave, delineate_waves
from fetalview.measures.heart.signal_average import AVERAGE_FS_HZ, SignalAverage

MARKER_NAMES = ("P onset", "P offset", "QRS onset", "QRS offset", "T onset", "T offset")
P_ONSET, P_OFFSET, QRS_ONSET, QRS_OFFSET, T_ONSET, T_OFFSET = MARKER_NAMES
INTERVAL_NAMES = ("PR", "QRS", "QT", "QTc")
_INTERVAL_MARKERS = {
    "PR": (P_ONSET, QRS_ONSET),
    "QRS": (QRS_ONSET, QRS_OFFSET),
    "QT": (QRS_ONSET, T_OFFSET),
    "QTc": (QRS_ONSET, T_OFFSET),
}
# The standard deviation of a marker that is not due to noise, as estimated against cardiologists
# on half of LUDB.
_DEFINITION_STD_S = {P_ONSET: 0.004, QRS_ONSET: 0.004, QRS_OFFSET: 0.007, T_OFFSET: 0.009}
# Maximum noise-induced standard deviation of a marker, by wave.
_MAX_NOISE_STD_S = {"P": 0.012, "QRS": 0.012, "T": 0.018}
# Default QRS interval relative to R, used if the QRS markers are missing.
_DEFAULT_QRS_S = (-0.03, 0.035)
_PQ_DURATION_S = 0.012
_T_SMOOTHING_S = 0.008
_MIN_TREND_WINDOW_S, _MAX_TREND_WINDOW_COUNT = 120.0, 60

type Corrections = Mapping[str, float | None]
"""A rater's marker times in seconds from R, by name. None rejects the marker."""


@dataclass(frozen=True)
class EcgInterval:
    """An ECG interval.

    `uncertainty_ms` is the 95 % half-width; `reason` is set if `value_ms` is None.
    """

    value_ms: float | None
    uncertainty_ms: float = 0.0
    reason: str = ""
    is_corrected: bool = False

    @property
    def text(self) -> str:
        if self.value_ms is None:
            return self.reason
        return f"{self.value_ms:.0f} ± {self.uncertainty_ms:.0f} ms"


@dataclass(frozen=True, eq=False)
class AveragedEcg:
    """A signal average with its markers. Use `dataclasses.replace` to change `corrections`."""

    average: SignalAverage
    waves: Mapping[str, Wave]
    corrections: Corrections

    @classmethod
    def from_average(
        cls, average: SignalAverage, corrections: Corrections | None = None
    ) -> AveragedEcg:
        return cls(average, delineate_waves(average), corrections or {})

    @cached_property
    def detections_s(self) -> dict[str, Floats]:
        """Each detected marker's time, followed by its noise replicates."""
        return {
            f"{name} {edge}": times_s
            for name, wave in self.waves.items()
            for edge, times_s in (("onset", wave.onsets_s), ("offset", wave.offsets_s))
            if times_s.std() <= _MAX_NOISE_STD_S[name]
        }

    @cached_property
    def markers_s(self) -> dict[str, float]:
        """The time from R of each marker that exists, in the order of `MARKER_NAMES`."""
        times_s = {name: float(t[0]) for name, t in self.detections_s.items()} | {
            **self.corrections
        }
        return {name: time_s for name in MARKER_NAMES if (time_s := times_s.get(name)) is not None}

    @cached_property
    def intervals(self) -> dict[str, EcgInterval]:
        """The interval for each of `INTERVAL_NAMES`.

        QTc is Bazett's: QT / sqrt(preceding RR in s).
        """
        return {name: self._measure_interval(name) for name in INTERVAL_NAMES}

    @property
    def qrs_interval_s(self) -> Stretch:
        return (
            self.markers_s.get(QRS_ONSET, _DEFAULT_QRS_S[0]),
            self.markers_s.get(QRS_OFFSET, _DEFAULT_QRS_S[1]),
        )

    @cached_property
    def polarities(self) -> Floats:
        """Each lead's sign at the R wave."""
        values = subtract_pq_level(self.average.times_s, self.average.values, self.qrs_interval_s)
        return np.where(values[:, np.abs(self.average.times_s) <= 0.004].sum(axis=1) < 0, -1.0, 1.0)

    @cached_property
    def upright_values(self) -> Floats:
        """The average as `[lead, time]`, with the PQ level subtracted and R positive."""
        values = self.polarities[:, None] * self.average.values
        return subtract_pq_level(self.average.times_s, values, self.qrs_interval_s)

    @property
    def lead_names(self) -> list[str]:
        """The names of the rows of `upright_values`."""
        return [
            label + " (inverted)" * bool(polarity < 0)
            for label, polarity in zip(self.average.labels, self.polarities, strict=True)
        ]

    @cached_property
    def best_lead_index(self) -> int:
        return int(self._rank_leads()[0])

    def select_clearest_leads(self, max_count: int) -> AveragedEcg:
        """Return at most `max_count` leads for drawing, with the markers detected in all leads."""
        average, indices = self.average, np.sort(self._rank_leads()[:max_count])
        selection = replace(
            average,
            labels=tuple(average.labels[index] for index in indices),
            values=average.values[indices],
            standard_error=average.standard_error[indices],
            noise_samples=average.noise_samples[:, indices],
        )
        return replace(self, average=selection)

    def _rank_leads(self) -> np.ndarray:
        """Return the lead indices by decreasing QRS amplitude relative to the noise."""
        average = self.average
        amplitudes = compute_qrs_amplitude(average.times_s, average.values, self.qrs_interval_s)
        ratios = amplitudes / (np.median(average.standard_error, axis=1) + 1e-30)
        return np.argsort(-ratios, kind="stable")

    @cached_property
    def t_peak_s(self) -> float | None:
        """The time of the T wave's largest deflection in the best lead; None without a T wave."""
        wave, markers_s, times_s = self.waves.get("T"), self.markers_s, self.average.times_s
        if T_OFFSET in self.corrections:
            stop_s = self.corrections[T_OFFSET]
        else:
            stop_s = float(wave.offsets_s[0]) if wave else None
        start_s = markers_s.get(T_ONSET, self.qrs_interval_s[1] + 0.04)
        if stop_s is None or not (mask := (times_s >= start_s) & (times_s <= stop_s)).any():
            return None
        values = smooth_t_wave(self.upright_values[self.best_lead_index], AVERAGE_FS_HZ)
        # The chord is subtracted so that a shifted ST segment is not taken for the peak.
        wave_values = values[mask]
        deflections = wave_values - np.linspace(wave_values[0], wave_values[-1], len(wave_values))
        return float(times_s[mask][np.abs(deflections).argmax()])

    @cached_property
    def t_qrs(self) -> float | None:
        """The T wave's height above the PQ level over the peak-to-peak QRS, in the best lead."""
        if self.t_peak_s is None:
            return None
        times_s, values = self.average.times_s, self.upright_values[self.best_lead_index]
        height = np.interp(self.t_peak_s, times_s, smooth_t_wave(values, AVERAGE_FS_HZ))
        return float(height / compute_qrs_amplitude(times_s, values, self.qrs_interval_s))

    def explain_missing_marker(self, name: str) -> str:
        wave_name = name.partition(" ")[0]
        if name in self.corrections:
            return f"{name} marked as not measurable"
        if wave_name in self.waves:
            return f"{name} too uncertain"
        return (
            f"no distinct {wave_name} {'complex' if wave_name == 'QRS' else 'wave'} above the noise"
        )

    def _measure_interval(self, name: str) -> EcgInterval:
        names = _INTERVAL_MARKERS[name]
        if missing_names := [marker for marker in names if marker not in self.markers_s]:
            return EcgInterval(None, reason=self.explain_missing_marker(missing_names[0]))
        starts_s, stops_s = (
            np.array([self.markers_s[marker]])
            if marker in self.corrections
            else self.detections_s[marker]
            for marker in names
        )
        durations_s = stops_s - starts_s
        if durations_s[0] <= 0:
            return EcgInterval(None, reason=f"{names[1]} does not follow {names[0]}")
        variance = durations_s.var() + sum(_DEFINITION_STD_S[marker] ** 2 for marker in names)
        scale = 1000 / (np.sqrt(self.average.previous_rr_s) if name == "QTc" else 1.0)
        return EcgInterval(
            float(scale * durations_s[0]),
            float(scale * 1.96 * np.sqrt(variance)),
            is_corrected=any(marker in self.corrections for marker in names),
        )


@dataclass(frozen=True, eq=False)
class IntervalTrend:
    """By interval name, one value per window centred at `times_s`; NaN where not measurable."""

    times_s: Floats
    window_s: float
    values_ms: dict[str, Floats]
    uncertainties_ms: dict[str, Floats]


def split_trend_windows(interval: Stretch) -> list[Stretch]:
    """Split `interval` into at most 60 equal windows, of 2 min or more if it is that long."""
    count = int(
        np.clip((interval[1] - interval[0]) // _MIN_TREND_WINDOW_S, 1, _MAX_TREND_WINDOW_COUNT)
    )
    edges_s = np.linspace(*interval, count + 1).tolist()
    return list(pairwise(edges_s))


def compute_interval_trend(
    overall: AveragedEcg, windows: list[Stretch], get_ecg: Callable[[Stretch], AveragedEcg | None]
) -> IntervalTrend:
    """Return the ECG intervals of each of `windows`.

    Each marker correction in `overall` is applied as the same offset in every window.
    """
    values_ms, uncertainties_ms = np.full((2, len(INTERVAL_NAMES), len(windows)), np.nan)
    for column, window in enumerate(windows):
        if (ecg := get_ecg(window)) is None:
            continue
        corrections = {
            name: time_s + float(ecg.detections_s[name][0] - overall.detections_s[name][0])
            if time_s is not None and name in ecg.detections_s and name in overall.detections_s
            else None
            for name, time_s in overall.corrections.items()
        }
        intervals = AveragedEcg(ecg.average, ecg.waves, corrections).intervals
        for row, item in enumerate(intervals.values()):
            if item.value_ms is not None:
                values_ms[row, column] = item.value_ms
                uncertainties_ms[row, column] = item.uncertainty_ms
    return IntervalTrend(
        np.mean(windows, axis=1),
        windows[0][1] - windows[0][0],
        dict(zip(INTERVAL_NAMES, values_ms, strict=True)),
        dict(zip(INTERVAL_NAMES, uncertainties_ms, strict=True)),
    )


def subtract_pq_level(times_s: Floats, values: Floats, qrs_interval_s: Stretch) -> Floats:
    """Subtract, along the last axis, the mean of the samples just before the QRS."""
    stop = max(int(np.searchsorted(times_s, qrs_interval_s[0])), 1)
    start = min(int(np.searchsorted(times_s, qrs_interval_s[0] - _PQ_DURATION_S)), stop - 1)
    return values - values[..., start:stop].mean(axis=-1, keepdims=True)


def compute_qrs_amplitude(times_s: Floats, values: Floats, qrs_interval_s: Stretch) -> Floats:
    """Return the peak-to-peak amplitude along the last axis, over the QRS and at least R."""
    start_s, stop_s = min(qrs_interval_s[0], -0.01), max(qrs_interval_s[1], 0.01)
    return np.ptp(values[..., (times_s >= start_s) & (times_s <= stop_s)], axis=-1)


def smooth_t_wave(values: Floats, fs_hz: float) -> Floats:
    """Smooth along the last axis, so that noise and mains do not add to the T wave's height."""
    from scipy.ndimage import gaussian_filter1d

    return gaussian_filter1d(values, _T_SMOOTHING_S * fs_hz, mode="nearest")
