"""Smoothing by local polynomials."""

from dataclasses import dataclass
from typing import ClassVar, override

import numpy as np

from fetalview.core import Channel, Floats
from fetalview.dsp.filtering import apply_per_run
from fetalview.methods.filters.fir_band_pass import plot_fir_response
from fetalview.methods.parameters import number
from fetalview.methods.picture import Picture
from fetalview.methods.shared.lead_step import LeadStep
from fetalview.methods.shared.leads import require_leads
from fetalview.methods.signals import Signals


@dataclass(frozen=True)
class SavitzkyGolay(LeadStep):
    """Smooth each lead with a moving least-squares polynomial, which preserves peak amplitudes.

    Bairy's paper gives neither window nor degree. A window with too few samples for the degree is
    fitted exactly, and has no effect.

    After Bairy, "Application of Mathematics to monitor the ECG signal".
    """

    name: ClassVar[str] = "savitzky-golay"
    title: ClassVar[str] = "Savitzky-Golay filter"

    window_s: float = number(0.024, 0.004, 0.2, unit="s", log=True, help="Longer is smoother")
    degree: int = number(3, 1, 6, help="Higher degrees keep sharper peaks, and more noise")

    @property
    @override
    def margin_s(self) -> float:
        return self.window_s / 2

    def design_taps(self, fs_hz: float) -> Floats:
        # Fit on [-1, 1]: on a sample axis, as in SciPy, long windows lose the high-degree terms.
        half_width = max(round(self.window_s * fs_hz / 2), 1)
        return np.linalg.pinv(np.vander(np.linspace(-1, 1, 2 * half_width + 1), self.degree + 1))[
            -1
        ]

    @override
    def transform(self, channel: Channel) -> Channel:
        from scipy.ndimage import convolve1d

        taps = self.design_taps(channel.fs_hz)
        return channel.with_samples(
            apply_per_run(channel.read(), lambda run: convolve1d(run, taps))
        )

    @override
    def explain(self, signals: Signals) -> tuple[Picture, ...]:
        fs_hz = require_leads(signals, *self.roles)[0].fs_hz
        return (plot_fir_response(self.design_taps(fs_hz), fs_hz, 5 / self.window_s),)
