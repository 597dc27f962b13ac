"""Bairy's moving-RR detector."""

from dataclasses import dataclass
from typing import ClassVar, override

import numpy as np

from fetalview.core import FetalviewError, Floats
from fetalview.dsp.peaks import Indices, find_peaks
from fetalview.methods.detectors.detector import Detector, orient_upright
from fetalview.methods.parameters import number
from fetalview.methods.picture import Curve


@dataclass(frozen=True)
class MovingRr(Detector):
    """Detect the largest peak in a window that advances by the running RR interval.

    The first beat is the largest peak of the first window, or an earlier peak above `first_share`
    of it. Each subsequent window starts `blank_s` after the last beat and ends (RRmax + 2 RRmin) /
    2 after it, or, once intervals are available, at `reach` times their running mean. The paper
    starts the window after 50 samples at an unstated rate. 250 Hz is assumed: at 1 kHz the window
    would contain the beat's T wave. The lead is first oriented so that its peaks are positive.

    There is no threshold: this detector finds beats in pure noise, with low confidence.

    After Bairy, "Application of Mathematics to monitor the ECG signal".
    """

    name: ClassVar[str] = "moving-rr"
    title: ClassVar[str] = "Moving-RR detector"

    slowest_bpm: float = number(110.0, 45, 200, unit="bpm", help="Lowest heart rate; sets RRmax")
    fastest_bpm: float = number(180.0, 100, 300, unit="bpm", help="Highest heart rate; sets RRmin")
    blank_s: float = number(0.2, 0.05, 0.4, unit="s", help="Refractory period after a beat")
    first_share: float = number(
        0.4, 0.05, 1.0, help="Minimum height of the first beat, relative to the largest peak"
    )
    reach: float = number(1.35, 1.05, 2.0, help="End of the search window, in mean RR intervals")
    intervals: int = number(8, 1, 50, help="Number of RR intervals in the running mean")

    @override
    def detect_peaks(self, samples: Floats, fs_hz: float) -> Indices:
        return self._search_windows(orient_upright(samples, fs_hz), fs_hz)[:, 1]

    @override
    def build_curves(self, samples: Floats, fs_hz: float, start_s: float) -> tuple[Curve, ...]:
        samples = orient_upright(samples, fs_hz)
        window_start, peak_indices, window_stop = self._search_windows(samples, fs_hz).T
        edges = np.stack(
            [window_start, window_stop, np.full(len(peak_indices), np.nan)], axis=1
        ).reshape(-1)
        heights = (samples[peak_indices, None] * (1, 1, np.nan)).reshape(-1)
        return (
            Curve(start_s + np.arange(len(samples)) / fs_hz, samples, "Lead"),
            Curve(start_s + edges / fs_hz, heights, "Search windows", "dashed"),
            Curve(start_s + peak_indices / fs_hz, samples[peak_indices], "Beats", "points"),
        )

    def _search_windows(self, samples: Floats, fs_hz: float) -> Indices:
        """Return one row of sample indices per beat: window start, peak, window stop."""
        if self.slowest_bpm > self.fastest_bpm:
            raise FetalviewError(
                f"slowest_bpm={self.slowest_bpm:g} must not exceed fastest_bpm={self.fastest_bpm:g}"
            )
        max_rr, min_rr = 60 * fs_hz / self.slowest_bpm, 60 * fs_hz / self.fastest_bpm
        refractory = max(round(self.blank_s * fs_hz), 1)
        window_start, window_stop = 0, max(round(max_rr), 1)
        if len(samples) < window_stop:
            return np.empty((0, 3), np.intp)
        peak_index = int(samples[:window_stop].argmax())
        earlier_peaks = find_peaks(
            samples[: max(peak_index - refractory, 0)], self.first_share * samples[peak_index]
        )
        peak_index = (
            int(earlier_peaks[samples[earlier_peaks].argmax()])
            if len(earlier_peaks)
            else peak_index
        )
        rows = [(window_start, peak_index, window_stop)]
        window_length = (max_rr + 2 * min_rr) / 2
        while True:
            window_start, window_stop = (
                peak_index + refractory,
                peak_index + max(round(window_length), refractory + 1),
            )
            if max(peak_index + window_length / self.reach, window_start + 1) > len(samples):
                return np.array(rows, np.intp)
            peak_index = window_start + int(samples[window_start:window_stop].argmax())
            rows.append((window_start, peak_index, window_stop))
            recent_rows = rows[-self.intervals - 1 :]
            mean_rr = (peak_index - recent_rows[0][1]) / (len(recent_rows) - 1)
            window_length = self.reach * min(max(mean_rr, min_rr), max_rr)
