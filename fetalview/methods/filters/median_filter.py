"""The running median."""

from dataclasses import dataclass
from typing import ClassVar, override

from fetalview.core import Channel
from fetalview.dsp.filtering import apply_per_run
from fetalview.methods.parameters import number
from fetalview.methods.picture import Curve, Picture
from fetalview.methods.shared.lead_step import LeadStep
from fetalview.methods.shared.leads import require_leads
from fetalview.methods.signals import Signals


@dataclass(frozen=True)
class MedianFilter(LeadStep):
    """Replace each sample by the median of its neighbours, which removes narrow spikes.

    Any wave shorter than half the window is also removed; a fetal R wave lasts about 15 ms.

    Used after FastICA by Bairy, "Application of Mathematics to monitor the ECG signal".
    """

    name: ClassVar[str] = "median-filter"
    title: ClassVar[str] = "Median filter"

    window_s: float = number(
        0.008, 0.002, 0.1, unit="s", log=True, help="Window length; at least 3 samples"
    )

    @property
    @override
    def margin_s(self) -> float:
        return self.window_s / 2

    @override
    def transform(self, channel: Channel) -> Channel:
        from scipy.ndimage import median_filter

        width = 2 * max(round(self.window_s * channel.fs_hz / 2), 1) + 1
        return channel.with_samples(
            apply_per_run(channel.read(), lambda run: median_filter(run, width, mode="nearest"))
        )

    @override
    def explain(self, signals: Signals) -> tuple[Picture, ...]:
        lead = require_leads(signals, *self.roles)[0]
        curves = (
            Curve(lead.times_s(), lead.read(), lead.label),
            Curve(lead.times_s(), self.transform(lead).read(), "Filtered"),
        )
        return (Picture("Before and after", "Time (s)", "", curves, on_time_axis=True),)
