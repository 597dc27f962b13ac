"""Gaikwad and Panse's variant of the Pan-Tompkins detector."""

from dataclasses import dataclass
from typing import ClassVar, override

import numpy as np

from fetalview.core import Floats, Heart
from fetalview.dsp.filtering import compute_qrs_energy
from fetalview.dsp.peaks import Indices, find_peaks
from fetalview.methods.detectors.detector import Detector, snap_to_r_wave
from fetalview.methods.parameters import choice, number
from fetalview.methods.picture import Curve
from fetalview.methods.shared.leads import estimate_typical_peak

_LEARNING_S = 6.0


@dataclass(frozen=True)
class PanTompkins(Detector):
    """Detect beats where the slope energy exceeds a threshold that adapts to signal and noise.

    Five-point derivative, square, moving mean. An energy peak above noise + `threshold` × (signal −
    noise) is a beat and updates the signal level; any other peak updates the noise level. The rules
    and their constants are Gaikwad and Panse's. They give no window, refractory period or initial
    level: the signal level starts at the typical peak of the first 6 s. As in the paper there is no
    search-back, so one large artefact can suppress detection for a long time.

    After Gaikwad and Panse, "De-noising of Fetal ECG for Fetal Heart Rate Calculation and
    Variability Analysis", which adapts Pan and Tompkins, "A real-time QRS detection algorithm",
    IEEE Trans Biomed Eng 32(3), 1985.
    """

    name: ClassVar[str] = "pan-tompkins"
    title: ClassVar[str] = "Pan-Tompkins detector"

    heart: str = choice(
        "fetal", ("fetal", "maternal"), help="Heart to which the beats are assigned"
    )
    window_s: float = number(
        0.04, 0.01, 0.3, unit="s", log=True, help="Integration window, about one QRS duration"
    )
    refractory_s: float = number(0.2, 0.1, 0.8, unit="s", help="Minimum interval between peaks")
    threshold: float = number(
        0.43, 0.02, 0.98, help="Threshold between the noise level (0) and the signal level (1)"
    )
    signal_weight: float = number(0.6, 0.0, 1.0, help="Weight of each beat in the signal level")
    noise_weight: float = number(0.4, 0.0, 1.0, help="Weight of each other peak in the noise level")
    first_noise: float = number(
        0.1, 0.0, 0.95, help="Initial noise level, as a fraction of the signal level"
    )

    @property
    @override
    def target(self) -> Heart:
        return Heart(self.heart)

    @override
    def detect_peaks(self, samples: Floats, fs_hz: float) -> Indices:
        energy = compute_qrs_energy(samples, fs_hz, self.window_s)
        candidates, thresholds = self.compute_thresholds(energy, fs_hz)
        peak_indices = candidates[energy[candidates] > thresholds]
        return snap_to_r_wave(
            samples, fs_hz, peak_indices, min(self.window_s, self.refractory_s) / 2
        )

    def compute_thresholds(self, energy: Floats, fs_hz: float) -> tuple[Indices, Floats]:
        """Return the peak indices of `energy`, and the threshold in effect at each."""
        candidates = find_peaks(energy, distance=self.refractory_s * fs_hz)
        signal_level = abs(estimate_typical_peak(energy[: round(_LEARNING_S * fs_hz)], fs_hz))
        noise_level, thresholds = self.first_noise * signal_level, []
        for peak in energy[candidates].tolist():
            thresholds.append(noise_level + self.threshold * (signal_level - noise_level))
            if peak > thresholds[-1]:
                signal_level += self.signal_weight * (peak - signal_level)
            else:
                noise_level += self.noise_weight * (peak - noise_level)
        return candidates, np.array(thresholds)

    @override
    def build_curves(self, samples: Floats, fs_hz: float, start_s: float) -> tuple[Curve, ...]:
        energy = compute_qrs_energy(samples, fs_hz, self.window_s)
        candidates, thresholds = self.compute_thresholds(energy, fs_hz)
        peak_indices = candidates[energy[candidates] > thresholds]
        return (
            Curve(start_s + np.arange(len(energy)) / fs_hz, energy, "Energy"),
            Curve(start_s + candidates / fs_hz, thresholds, "Threshold", "dashed"),
            Curve(start_s + peak_indices / fs_hz, energy[peak_indices], "Beats", "points"),
        )
