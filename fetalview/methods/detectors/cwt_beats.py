"""Beat detection with the continuous wavelet transform."""

from dataclasses import dataclass
from typing import ClassVar, override

import numpy as np

from fetalview.core import Floats
from fetalview.dsp.missing import subtract_median
from fetalview.dsp.peaks import Indices, find_peaks
from fetalview.dsp.wavelets import compute_cwt, trace_maxima_lines
from fetalview.methods.detectors.detector import Detector, snap_to_r_wave
from fetalview.methods.parameters import choice, number
from fetalview.methods.picture import Curve, Image, Picture
from fetalview.methods.shared.leads import estimate_typical_peak
from fetalview.methods.signals import Signals

_SCALE_COUNT = 9
# Maximum shift of a maximum between adjacent scales, as a fraction of the wavelet period.
_MAX_DRIFT_FRACTION = 0.2
_MAX_FREQUENCY_FRACTION = 0.45
_PLOT_RATE_HZ = 250


@dataclass(frozen=True)
class CwtBeats(Detector):
    """Detect beats in the continuous wavelet transform of one lead.

    With `maxima-lines`, each local maximum of the modulus at the coarsest of nine scales is traced
    to the finest. A complete line indicates a sharp wave; its strength is the geometric mean along
    it, and the beat is the R wave at its finest scale. With `coefficient-line`, the peaks at the
    single scale `frequency_hz` are used, as in the paper. The paper selects peaks visually and
    names no Daubechies order, so the threshold and db4 are not from it. Maternal and fetal beats
    are not distinguished.

    After a paper on wavelet analysis for a two-electrode device; the available copy lacks title and
    authors. It is probably "Wavelet Analysis on FECG Detection using Two Electrodes System Device".
    """

    name: ClassVar[str] = "cwt-beats"
    title: ClassVar[str] = "Wavelet detector"

    reading: str = choice(
        "maxima-lines", ("maxima-lines", "coefficient-line"), help="Detection rule"
    )
    wavelet: str = choice("db4", ("db2", "db3", "db4", "db6", "db8"), help="Mother wavelet")
    frequency_hz: float = number(
        45.0, 10, 100, unit="Hz", log=True, help="Frequency of the middle scale"
    )
    octaves: float = number(1.5, 0.5, 3, help="Range of scales that a maxima line must cross")
    threshold: float = number(0.35, 0.05, 1.0, help="Fraction of the typical peak strength")
    refractory_s: float = number(0.25, 0.1, 0.8, unit="s", help="Minimum interval between beats")

    @property
    @override
    def margin_s(self) -> float:
        return 3.0

    @override
    def detect_peaks(self, samples: Floats, fs_hz: float) -> Indices:
        peak_indices = self._select_peaks(self._compute_strength(samples, fs_hz), fs_hz)[0]
        return snap_to_r_wave(samples, fs_hz, peak_indices, 1 / self.frequency_hz)

    @override
    def build_curves(self, samples: Floats, fs_hz: float, start_s: float) -> tuple[Curve, ...]:
        strength = self._compute_strength(samples, fs_hz)
        peak_indices, threshold = self._select_peaks(strength, fs_hz)
        times_s = start_s + np.arange(len(samples)) / fs_hz
        return (
            Curve(times_s, strength, "Strength"),
            Curve(times_s[[0, -1]], np.full(2, threshold), "Threshold", "dashed"),
            Curve(times_s[peak_indices], strength[peak_indices], "Beats", "points"),
        )

    @override
    def explain(self, signals: Signals) -> tuple[Picture, ...]:
        if not (detection_plots := super().explain(signals)):
            return ()
        lead = self.select_lead(signals)
        samples = subtract_median(lead.read())
        modulus, lines = self._compute_maxima_lines(samples, lead.fs_hz)
        strengths = _compute_line_strengths(modulus, lines)
        lines = lines[
            strengths
            >= self.threshold * estimate_typical_peak(modulus[_SCALE_COUNT // 2], lead.fs_hz)
        ]
        octaves = np.log2(self._compute_frequencies_hz(lead.fs_hz) / self.frequency_hz)
        times_s = np.pad(
            lead.start_s + lines / lead.fs_hz, ((0, 0), (0, 1)), constant_values=np.nan
        )
        curve = Curve(
            times_s.reshape(-1), np.tile(np.append(octaves, np.nan), len(lines)), "Maxima lines"
        )
        half_row = (octaves[1] - octaves[0]) / 2
        image = Image(
            modulus[:, :: max(int(lead.fs_hz // _PLOT_RATE_HZ), 1)],
            (lead.start_s, lead.stop_s),
            (octaves[0] - half_row, octaves[-1] + half_row),
        )
        y_label = f"Octaves from {self.frequency_hz:.3g} Hz"
        return (Picture("Scalogram", "Time (s)", y_label, (curve,), image, True), *detection_plots)

    def _compute_frequencies_hz(self, fs_hz: float) -> Floats:
        frequencies_hz = self.frequency_hz * 2 ** (
            self.octaves * np.linspace(-0.5, 0.5, _SCALE_COUNT)
        )
        return frequencies_hz * min(_MAX_FREQUENCY_FRACTION * fs_hz / frequencies_hz[-1], 1.0)

    def _compute_maxima_lines(self, samples: Floats, fs_hz: float) -> tuple[Floats, Indices]:
        """Return the modulus of the transform, and the maxima lines that cross every scale."""
        frequencies_hz = self._compute_frequencies_hz(fs_hz)
        modulus = np.abs(compute_cwt(samples, fs_hz, self.wavelet, frequencies_hz))
        lines = trace_maxima_lines(
            modulus, np.maximum(_MAX_DRIFT_FRACTION * fs_hz / frequencies_hz, 1.0)
        )
        return modulus, lines[lines[:, -1] >= 0]

    def _compute_strength(self, samples: Floats, fs_hz: float) -> Floats:
        if self.reading == "coefficient-line":
            frequency_hz = min(self.frequency_hz, _MAX_FREQUENCY_FRACTION * fs_hz)
            return np.abs(compute_cwt(samples, fs_hz, self.wavelet, np.array([frequency_hz]))[0])
        modulus, lines = self._compute_maxima_lines(samples, fs_hz)
        strength = np.zeros(len(samples))
        strength[lines[:, -1]] = _compute_line_strengths(modulus, lines)
        return strength

    def _select_peaks(self, strength: Floats, fs_hz: float) -> tuple[Indices, float]:
        threshold = self.threshold * abs(estimate_typical_peak(strength, fs_hz))
        return find_peaks(strength, threshold, distance=self.refractory_s * fs_hz), threshold


def _compute_line_strengths(modulus: Floats, lines: Indices) -> Floats:
    return np.exp(np.log(modulus[np.arange(_SCALE_COUNT), lines]).mean(axis=1))
