"""Denoising by thresholding wavelet details."""

from dataclasses import dataclass
from typing import ClassVar, override

import numpy as np

from fetalview.core import Channel, Floats
from fetalview.dsp.missing import subtract_median
from fetalview.dsp.sliding import estimate_noise_std
from fetalview.dsp.wavelets import compute_dwt, edit_details
from fetalview.methods.parameters import choice, flag, number
from fetalview.methods.picture import Curve, Picture
from fetalview.methods.shared.lead_step import LeadStep
from fetalview.methods.shared.leads import require_leads
from fetalview.methods.signals import Signals

_WAVELETS = ("coif1", "coif2", "coif3", "coif5", "bior1.5", "db2", "db4", "db8", "sym4", "sym8")


@dataclass(frozen=True)
class WaveletDenoise(LeadStep):
    """Denoise by shrinking the small wavelet detail coefficients.

    The depth is set in hertz: 4 Hz is five levels at 250 Hz, and 125 Hz five levels at 8 kHz. Each
    level's noise is its median absolute coefficient divided by 0.6745. `sure` minimises Stein's
    unbiased risk estimate; `universal` is sqrt(2 ln n) standard deviations. Swarnalatha's thesis
    keeps only the approximation, which at five levels leaves no QRS complex; that variant is an
    option here.

    After Swarnalatha, "Development of Novel Techniques for Fetal ECG Extraction in Early
    Pregnancy", PhD thesis, BITS Pilani, 2010, chapter 4.
    """

    name: ClassVar[str] = "wavelet-denoise"
    title: ClassVar[str] = "Wavelet denoising"

    wavelet: str = choice("coif2", _WAVELETS, help="The wavelet's shape")
    down_to_hz: float = number(
        4.0, 1, 250, unit="Hz", log=True, help="Lowest frequency of the detail levels"
    )
    rule: str = choice("sure", ("sure", "universal"), help="Threshold rule of each level")
    shrink: str = choice(
        "soft", ("soft", "hard"), help="Soft also lowers the details above the threshold"
    )
    strength: float = number(1.0, 0.0, 4.0, help="Multiplies every threshold")
    approximation_only: bool = flag(False, help="Discard all detail coefficients")

    @property
    @override
    def margin_s(self) -> float:
        return max(4 / self.down_to_hz, 0.5)

    def count_levels(self, fs_hz: float) -> int:
        return max(round(float(np.log2(fs_hz / 2 / self.down_to_hz))), 0)

    @override
    def transform(self, channel: Channel) -> Channel:
        def shrink_detail(level: int, detail: Floats) -> Floats:
            threshold = self.compute_threshold(detail)
            if self.shrink == "hard":
                return np.where(np.abs(detail) > threshold, detail, 0.0)
            return np.sign(detail) * np.maximum(np.abs(detail) - threshold, 0.0)

        level_count = self.count_levels(channel.fs_hz)
        return channel.with_samples(
            edit_details(channel.read(), self.wavelet, level_count, shrink_detail)
        )

    def compute_threshold(self, detail: Floats) -> float:
        if self.approximation_only:
            return np.inf
        noise_std = estimate_noise_std(detail)
        if self.rule == "universal" or not noise_std:
            return self.strength * noise_std * float(np.sqrt(2 * np.log(len(detail))))
        return self.strength * noise_std * compute_sure_threshold(detail / noise_std)

    @override
    def explain(self, signals: Signals) -> tuple[Picture, ...]:
        lead = require_leads(signals, *self.roles)[0]
        if not lead.n_samples:
            return ()
        details = compute_dwt(
            subtract_median(lead.read()), self.wavelet, self.count_levels(lead.fs_hz)
        )[1]
        bands_hz = lead.fs_hz / 2 ** (np.arange(len(details)) + 1.5)
        retained_percent = np.array(
            [100 * np.mean(np.abs(d) > self.compute_threshold(d)) for d in details]
        )
        removed_samples = lead.read() - self.transform(lead).read()
        curves = (
            Curve(lead.times_s(), lead.read(), lead.label),
            Curve(lead.times_s(), removed_samples, "Removed"),
        )
        percent_curves = (
            Curve(np.log2(bands_hz), retained_percent),
            Curve(np.log2(bands_hz), retained_percent, style="points"),
        )
        return (
            Picture("Removed signal", "Time (s)", "", curves, on_time_axis=True),
            Picture(
                "Details above the threshold", "Level (log₂ Hz)", "Coefficients (%)", percent_curves
            ),
        )


def compute_sure_threshold(coefficients: Floats) -> float:
    """Return the soft threshold of minimum estimated risk, for noise of unit variance."""
    squares = np.sort(coefficients**2)
    count, ranks = len(squares), np.arange(1, len(squares) + 1)
    risks = count - 2 * ranks + np.cumsum(squares) + (count - ranks) * squares
    return float(np.sqrt(squares[risks.argmin()]))
