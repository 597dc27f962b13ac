"""The mains filter that precedes ensemble average subtraction."""

from dataclasses import dataclass
from typing import ClassVar, override

import numpy as np

from fetalview.core import Channel, Role
from fetalview.dsp.filtering import apply_fir
from fetalview.measures.eeg.signal_loss import mask_flat_segments
from fetalview.methods.parameters import choice, number
from fetalview.methods.signals import Signals
from fetalview.methods.step import Step


@dataclass(frozen=True)
class CombNotch(Step):
    """Remove the mains frequency and all its harmonics from the EEG with one FIR filter.

    Abtahi (2011) shows the response but gives no design: this is a zero-phase windowed design.
    Unlike the comb filter of that study's monitor, it has no notch at 0 Hz and so preserves the
    slow waves.
    """

    name: ClassVar[str] = "comb-notch"
    title: ClassVar[str] = "Comb notch"

    line: str = choice("50", ("50", "60"), help="The mains frequency in hertz")
    width_hz: float = number(2.0, 0.5, 10, unit="Hz", log=True, help="The width of each notch")

    @property
    @override
    def needs(self) -> tuple[tuple[Role, ...], ...]:
        return ((Role.EEG,),)

    @property
    @override
    def margin_s(self) -> float:
        return 2 / self.width_hz

    @override
    def apply(self, signals: Signals) -> Signals:
        return signals.with_channels(map(self._apply_notch, signals.with_role(Role.EEG)))

    def _apply_notch(self, channel: Channel) -> Channel:
        from scipy.signal import firwin

        half_width_hz, samples = self.width_hz / 2, channel.read()
        lines_hz = np.arange(float(self.line), channel.fs_hz / 2 - half_width_hz, float(self.line))
        if not len(lines_hz):
            return channel
        edges_hz = (lines_hz[:, None] + (-half_width_hz, half_width_hz)).ravel()
        taps = firwin(round(4 * channel.fs_hz / self.width_hz) | 1, edges_hz, fs=channel.fs_hz)
        masked_samples = mask_flat_segments(samples, channel.fs_hz)
        return channel.with_samples(
            np.where(np.isnan(masked_samples), samples, apply_fir(masked_samples, taps))
        )
