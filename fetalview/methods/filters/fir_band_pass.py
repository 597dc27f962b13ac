"""FIR band-pass filter."""

from dataclasses import dataclass
from typing import ClassVar, override

import numpy as np

from fetalview.core import Channel, FetalviewError, Floats
from fetalview.dsp.filtering import apply_fir, apply_per_run
from fetalview.methods.parameters import number
from fetalview.methods.picture import Curve, Picture
from fetalview.methods.shared.lead_step import LeadStep
from fetalview.methods.shared.leads import require_leads
from fetalview.methods.signals import Signals


@dataclass(frozen=True)
class FirBandPass(LeadStep):
    """Apply a linear-phase FIR band-pass filter, with delay compensation.

    The filter is the difference of two Hamming-windowed low-passes, so it has zero DC gain and is 6
    dB down at each cutoff. Swarnalatha's thesis gives the cutoffs but no length or window.

    After Swarnalatha, "Development of Novel Techniques for Fetal ECG Extraction in Early
    Pregnancy", PhD thesis, BITS Pilani, 2010, chapter 3.
    """

    name: ClassVar[str] = "fir-band-pass"
    title: ClassVar[str] = "FIR band-pass"

    low_hz: float = number(5.0, 0.5, 40, unit="Hz", log=True, help="High-pass cutoff")
    high_hz: float = number(90.0, 10, 400, unit="Hz", log=True, help="Low-pass cutoff")
    length_s: float = number(
        0.6, 0.1, 4, unit="s", log=True, help="Filter length; the transition width is 3.3 / length"
    )

    @property
    @override
    def margin_s(self) -> float:
        return self.length_s / 2

    def design_taps(self, fs_hz: float) -> Floats:
        if self.low_hz >= min(self.high_hz, fs_hz / 2):
            raise FetalviewError(
                f"low_hz={self.low_hz:g} must be below high_hz={self.high_hz:g} and half the "
                f"sampling rate ({fs_hz:g} Hz)"
            )
        half_width = max(round(self.length_s * fs_hz / 2), 1)
        cutoffs_hz = np.minimum([[self.high_hz], [self.low_hz]], fs_hz / 2)
        low_passes = np.sinc(
            2 * cutoffs_hz / fs_hz * np.arange(-half_width, half_width + 1)
        ) * np.hamming(2 * half_width + 1)
        upper_taps, lower_taps = low_passes / low_passes.sum(axis=1, keepdims=True)
        return upper_taps - lower_taps

    @override
    def transform(self, channel: Channel) -> Channel:
        taps = self.design_taps(channel.fs_hz)
        return channel.with_samples(
            apply_per_run(channel.read(), lambda run: apply_fir(run - run[0], taps)),
            highpass_hz=max(self.low_hz, channel.highpass_hz or 0.0),
            lowpass_hz=min(self.high_hz, channel.lowpass_hz or np.inf),
        )

    @override
    def explain(self, signals: Signals) -> tuple[Picture, ...]:
        fs_hz = require_leads(signals, *self.roles)[0].fs_hz
        return (plot_fir_response(self.design_taps(fs_hz), fs_hz, 2 * self.high_hz),)


def plot_fir_response(taps: Floats, fs_hz: float, max_hz: float) -> Picture:
    from scipy.signal import freqz

    frequencies_hz = np.linspace(0, min(fs_hz / 2, max_hz), 1000)
    gain = np.abs(freqz(taps, worN=frequencies_hz, fs=fs_hz)[1])
    curve = Curve(frequencies_hz, 20 * np.log10(np.maximum(gain, 1e-3)))
    return Picture("Filter response", "Frequency (Hz)", "Gain (dB)", (curve,))
