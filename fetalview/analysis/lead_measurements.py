"""The spectrum and the locked average of one lead, outside its exclusions."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fetalview.analysis.exclusions import collect_sample_exclusions
from fetalview.annotations.marks.layer import RaterLayer
from fetalview.chains.result import Result
from fetalview.core import Beats, Channel, Floats, Progress, Recording, Role, Stretch, no_progress
from fetalview.core.exclusions import select_excluded_intervals
from fetalview.measures.eeg.locked_average import LockedAverage, compute_locked_average
from fetalview.measures.eeg.signal_loss import mask_channel_intervals
from fetalview.measures.eeg.spectra import (
    MAINS,
    SpectralLine,
    Spectrum,
    compute_channel_spectrum,
    find_spectral_lines,
    get_passband_warning,
)
from fetalview.measures.signal_damage import list_damage_exclusions

__all__ = ["LeadScope", "LeadSpectrum", "LockedAverage"]


@dataclass(frozen=True, eq=False)
class LeadSpectrum:
    spectrum: Spectrum
    band_powers: Mapping[str, float]
    edge_hz: float
    lines: list[SpectralLine]
    passband_warning: str


@dataclass(frozen=True, eq=False)
class LeadScope:
    """An interval of the lead `label`, whose raw and cleaned signals share their exclusions.

    Residual ECG is not excluded, because these measurements are used to detect it.
    """

    recording: Recording
    result: Result | None
    layers: tuple[RaterLayer, ...]
    label: str
    interval: Stretch

    @cached_property
    def excluded_intervals(self) -> tuple[Stretch, ...]:
        """The lead's excluded intervals. The first access scans it for clipping and fill values."""
        exclusions = collect_sample_exclusions(self.recording, self.result, self.layers)
        leads = (c for c in self.recording.channels if c.label == self.label)
        damage = (item for lead in leads for item in list_damage_exclusions(lead))
        return select_excluded_intervals((*exclusions, *damage), {self.label})

    def compute_spectrum(
        self, channel: Channel, progress: Progress = no_progress
    ) -> LeadSpectrum | None:
        """Return the spectrum of `channel`, raw or cleaned; None without 4 s of valid signal."""
        channel = self._mask_channel(channel)
        if (spectrum := compute_channel_spectrum(channel, progress)) is None:
            return None
        if channel.role is Role.EEG:
            beat_series = self.result.beats.values() if self.result else ()
            lines = find_spectral_lines(spectrum, self._compute_heart_rates_hz(beat_series))
            passband_warning = get_passband_warning(channel, [spectrum])
        else:
            # An ECG spectrum consists of heart rate harmonics, so only mains lines are reported.
            lines = [line for line in find_spectral_lines(spectrum) if line.cause == MAINS]
            passband_warning = ""
        band_powers = {band: float(power) for band, power in spectrum.compute_band_powers().items()}
        edge_hz = float(spectrum.compute_edge_hz())
        return LeadSpectrum(spectrum, band_powers, edge_hz, lines, passband_warning)

    def compute_average(
        self,
        channel: Channel,
        times_s: Floats,
        window_s: tuple[float, float],
        subtract_baseline: bool,
        progress: Progress = no_progress,
    ) -> LockedAverage | None:
        """Average `channel`, raw or cleaned, over `window_s` (before, after) around `times_s`."""
        return compute_locked_average(
            self._mask_channel(channel),
            times_s,
            *window_s,
            subtract_baseline=subtract_baseline,
            progress=progress,
        )

    def _mask_channel(self, channel: Channel) -> Channel:
        return mask_channel_intervals(channel, self.excluded_intervals).between(*self.interval)

    def _compute_heart_rates_hz(self, beat_series: Iterable[Beats]) -> list[float]:
        rr_series_s = (np.diff(beats.between(*self.interval).times_s) for beats in beat_series)
        return [1 / max(float(np.median(rr_s)), 0.1) for rr_s in rr_series_s if len(rr_s)]
