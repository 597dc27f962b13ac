"""The band-pass step shared by all chains."""

from dataclasses import dataclass
from typing import ClassVar, override

import numpy as np

from fetalview.core import Channel, FetalviewError
from fetalview.dsp.filtering import apply_band_pass, design_band_pass
from fetalview.methods.parameters import number
from fetalview.methods.picture import Curve, Picture
from fetalview.methods.shared.lead_step import LeadStep
from fetalview.methods.signals import Signals


@dataclass(frozen=True)
class BandPass(LeadStep):
    """Apply a zero-phase band-pass filter.

    A Butterworth filter runs forwards and backwards, so each cutoff is 6 dB down. An upper cutoff
    at or above the Nyquist frequency is ignored.
    """

    name: ClassVar[str] = "band-pass"
    title: ClassVar[str] = "Band-pass"

    low_hz: float = number(3.0, 0.05, 40, unit="Hz", log=True, help="High-pass cutoff")
    high_hz: float = number(100.0, 5, 500, unit="Hz", log=True, help="Low-pass cutoff")
    order: int = number(2, 1, 8, help="Filter order; higher is steeper and rings longer")

    @property
    @override
    def margin_s(self) -> float:
        return max(1.0, 2 / self.low_hz)

    @override
    def transform(self, channel: Channel) -> Channel:
        if self.low_hz >= self.high_hz:
            raise FetalviewError(f"low_hz={self.low_hz:g} must be below high_hz={self.high_hz:g}")
        return channel.with_samples(
            apply_band_pass(channel.read(), channel.fs_hz, self.low_hz, self.high_hz, self.order),
            highpass_hz=max(self.low_hz, channel.highpass_hz or 0.0),
            lowpass_hz=min(self.high_hz, channel.lowpass_hz or np.inf),
        )

    @override
    def explain(self, signals: Signals) -> tuple[Picture, ...]:
        from scipy.signal import freqz_sos

        fs_hz = signals.with_role(*self.roles)[0].fs_hz
        sections = design_band_pass(fs_hz, self.low_hz, self.high_hz, self.order)
        frequencies_hz = np.linspace(0, min(fs_hz / 2, 2 * self.high_hz), 1000)
        gain = np.abs(freqz_sos(sections, frequencies_hz, fs=fs_hz)[1]) ** 2
        curve = Curve(frequencies_hz, 20 * np.log10(np.maximum(gain, 1e-3)))
        return (Picture("Filter response", "Frequency (Hz)", "Gain (dB)", (curve,)),)
