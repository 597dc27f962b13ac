"""The metric by which Swarnalatha's thesis selects K."""

from dataclasses import dataclass
from typing import ClassVar, override

import numpy as np

from fetalview.core import Floats, Role
from fetalview.dsp.missing import subtract_median
from fetalview.methods.parameters import number
from fetalview.methods.picture import Curve, Picture
from fetalview.methods.shared.leads import require_leads
from fetalview.methods.signals import Signals
from fetalview.methods.step import Step

_FLOOR_DB = -120.0


@dataclass(frozen=True)
class SpectralPeak(Step):
    """Report the peak of the first abdominal lead's spectrum as the metric `spectral_peak_db`.

    The spectrum is Welch's power spectral density, in dB relative to one squared unit per hertz.
    The signals are unchanged.

    K is selected by this metric in Swarnalatha, "Development of Novel Techniques for Fetal ECG
    Extraction in Early Pregnancy", PhD thesis, BITS Pilani, 2010.
    """

    name: ClassVar[str] = "spectral-peak"
    title: ClassVar[str] = "Spectral peak"

    resolution_hz: float = number(1.0, 0.2, 10, unit="Hz", log=True, help="Frequency resolution")

    @property
    @override
    def needs(self) -> tuple[tuple[Role, ...], ...]:
        return ((Role.ABDOMINAL,),)

    @override
    def apply(self, signals: Signals) -> Signals:
        density_db = self._compute_spectrum(signals)[1]
        metrics = {"spectral_peak_db": float(density_db.max())} if len(density_db) else {}
        return signals.with_figures(metrics)

    @override
    def explain(self, signals: Signals) -> tuple[Picture, ...]:
        curve = Curve(*self._compute_spectrum(signals))
        return (Picture("Spectrum", "Frequency (Hz)", "Density (dB/Hz)", (curve,)),)

    def _compute_spectrum(self, signals: Signals) -> tuple[Floats, Floats]:
        from scipy.signal import welch

        lead = require_leads(signals, Role.ABDOMINAL)[0]
        if not np.isfinite(samples := lead.read()).any():
            return np.empty(0), np.empty(0)
        segment_length = min(max(round(lead.fs_hz / self.resolution_hz), 2), len(samples))
        frequencies_hz, density = welch(
            subtract_median(samples), lead.fs_hz, nperseg=segment_length
        )
        return frequencies_hz, 10 * np.log10(np.maximum(density, 10 ** (_FLOOR_DB / 10)))
