"""ECG rejection by wavelets."""

from dataclasses import dataclass
from typing import ClassVar, override

import numpy as np

from fetalview.core import Channel, Floats, Role
from fetalview.dsp.sliding import estimate_noise_std
from fetalview.dsp.wavelets import edit_details
from fetalview.measures.eeg.signal_loss import mask_flat_segments
from fetalview.methods.parameters import choice, number
from fetalview.methods.scalp.removal import RemovalStep, with_discharge_warning
from fetalview.methods.signals import Signals


@dataclass(frozen=True)
class WaveletReject(RemovalStep):
    """Set the large wavelet details of the EEG to zero, assuming that they are QRS complexes.

    After Abtahi (2011), who processes d1-d5 of eight levels at 500 Hz. The step needs no beats,
    leaves P and T waves, and also removes sharp EEG transients. A threshold of 0 is the thesis's
    toolbox variant, which drops those details entirely.

    Departures: the depth is set in hertz, and the unmodified deeper levels are not computed. The
    thesis chose each threshold by trial; here it is a multiple of the level's robust standard
    deviation.
    """

    name: ClassVar[str] = "wavelet-reject"
    title: ClassVar[str] = "Wavelet rejection"

    wavelet: str = choice("coif1", ("coif1", "db2", "sym8"), help="The wavelet; coif1 is QRS-like")
    above_hz: float = number(
        7.8, 1, 60, unit="Hz", log=True, help="Lowest frequency processed: d1-d5 at 500 Hz"
    )
    threshold: float = number(2.5, 0, 12, help="In standard deviations; 0 removes all details")

    @property
    @override
    def margin_s(self) -> float:
        return max(2.0, 8 / self.above_hz)

    @override
    def apply(self, signals: Signals) -> Signals:
        cleaned_channels = map(self._reject_details, signals.with_role(Role.EEG))
        return with_discharge_warning(signals.with_channels(cleaned_channels))

    def _reject_details(self, channel: Channel) -> Channel:
        def zero_large_details(level: int, detail: Floats) -> Floats:
            limit = self.threshold * estimate_noise_std(detail)
            return np.where(np.abs(detail) > limit, 0.0, detail)

        level_count = max(round(np.log2(channel.fs_hz / 2 / self.above_hz)), 0)
        samples = channel.read()
        masked_samples = mask_flat_segments(samples, channel.fs_hz)
        edited = edit_details(masked_samples, self.wavelet, level_count, zero_large_details)
        cleaned_samples = np.where(np.isnan(masked_samples), samples, edited)
        if self.threshold:
            return channel.with_samples(cleaned_samples)
        cutoff_hz = min(channel.fs_hz / 2 ** (level_count + 1), channel.lowpass_hz or np.inf)
        return channel.with_samples(cleaned_samples, lowpass_hz=cutoff_hz)
