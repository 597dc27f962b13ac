"""Display filters, applied lazily as a channel is read."""

from dataclasses import dataclass, replace
from typing import override

from fetalview.core import Channel, Floats
from fetalview.dsp.filtering import apply_band_pass, apply_notch

# A second-order filter's response decays below 1e-6 after this many periods of its corner.
_SETTLING_PERIODS = 3


@dataclass(frozen=True)
class DisplayFilters:
    """Corner frequencies in Hz; 0 is off. They affect only the display, never a chain's input."""

    highpass_hz: float = 0.0
    lowpass_hz: float = 0.0
    notch_hz: float = 0.0

    def __bool__(self) -> bool:
        return bool(self.highpass_hz or self.lowpass_hz or self.notch_hz)

    @override
    def __str__(self) -> str:
        corners = (("HP", self.highpass_hz), ("LP", self.lowpass_hz), ("N", self.notch_hz))
        return " ".join(f"{name} {corner_hz:g}" for name, corner_hz in corners if corner_hz)


@dataclass(frozen=True)
class _FilteredSource:
    channel: Channel
    filters: DisplayFilters

    def __len__(self) -> int:
        return self.channel.n_samples

    def read(self, start: int, stop: int) -> Floats:
        filters, fs_hz = self.filters, self.channel.fs_hz
        min_corner_hz = min(filters.highpass_hz or 1.5, filters.lowpass_hz or 1.5, 1.5)
        margin = round(_SETTLING_PERIODS * fs_hz / min_corner_hz)
        read_start = max(start - margin, 0)
        samples = self.channel.read(read_start, stop + margin)
        samples = apply_band_pass(
            samples, fs_hz, filters.highpass_hz, filters.lowpass_hz, use_kernel=False
        )
        if filters.notch_hz:
            samples = apply_notch(samples, fs_hz, filters.notch_hz, width_hz=2.0)
        return samples[start - read_start : stop - read_start]


def apply_display_filters(channel: Channel, filters: DisplayFilters) -> Channel:
    return replace(channel, source=_FilteredSource(channel, filters)) if filters else channel
