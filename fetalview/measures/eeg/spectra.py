"""Power spectra, band powers, spectral edge frequency and spectral lines."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import override

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fetalview.core import Channel, Floats, Progress, no_progress
from fetalview.dsp.peaks import find_peaks
from fetalview.measures.eeg.signal_loss import mask_flat_segments
from fetalview.measures.fidelity import BANDS_HZ, compute_welch_psd

EDGE_FRACTION = 0.95
MAINS = "mains"
_EDGE_BAND_HZ = (0.5, 30.0)
_CHUNK_S = 300.0
_MAX_HIGHPASS_HZ = 1.0
# Minimum ratio of a line to the local median; it must also fall to 1/5 at ±0.75 Hz.
_PROMINENCE = 6.0
_MAINS_HZ = (50.0, 60.0)
# Maximum fundamental of a steady discharge, which has lines at its harmonics.
_MAX_DISCHARGE_HZ = 13.0


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A power spectrum. `density` is in the channel's unit²/Hz, with frequency on its last axis."""

    frequencies_hz: Floats
    density: Floats

    def compute_power(self, low_hz: float, high_hz: float) -> Floats:
        """Return the band power; NaN if the band is above the Nyquist frequency."""
        band_mask = (self.frequencies_hz >= low_hz) & (self.frequencies_hz < high_hz)
        band_power = self.density[..., band_mask].sum(axis=-1) * self.frequencies_hz[1]
        return band_power if band_mask.any() else band_power * np.nan

    def compute_band_powers(self) -> dict[str, Floats]:
        return {band: self.compute_power(*edges) for band, edges in BANDS_HZ.items()}

    def compute_edge_hz(self) -> Floats:
        """Return the frequency below which 95 % of the 0.5-30 Hz power lies (SEF95)."""
        low_hz, high_hz = _EDGE_BAND_HZ
        band_mask = (self.frequencies_hz >= low_hz) & (self.frequencies_hz <= high_hz)
        cumulative_power = np.cumsum(self.density * band_mask, axis=-1)
        edge_hz = self.frequencies_hz[
            np.argmax(cumulative_power >= EDGE_FRACTION * cumulative_power[..., -1:], axis=-1)
        ]
        return np.where(cumulative_power[..., -1] > 0, edge_hz, np.nan)


@dataclass(frozen=True)
class SpectralLine:
    frequency_hz: float
    height_db: float
    cause: str

    @override
    def __str__(self) -> str:
        return f"{self.frequency_hz:g} Hz ({self.cause})"


def compute_channel_spectrum(channel: Channel, progress: Progress = no_progress) -> Spectrum | None:
    """Return the Welch spectrum of the valid signal; None without 4 contiguous seconds."""

    def iter_chunks() -> Iterator[Floats]:
        length = max(round(_CHUNK_S * channel.fs_hz), 1)
        for start in range(0, channel.n_samples, length):
            progress(start / channel.n_samples)
            yield mask_flat_segments(channel.read(start, start + length), channel.fs_hz)

    frequencies_hz, density = compute_welch_psd(iter_chunks(), channel.fs_hz)
    return Spectrum(frequencies_hz, density) if len(density) else None


def compute_running_spectrum(
    samples: Floats, fs_hz: float, centres_s: Floats, window_s: float
) -> Spectrum:
    """Return one periodogram per centre (seconds from the first sample); NaN if incomplete."""
    length = max(round(window_s * fs_hz), 2)
    starts = np.rint(centres_s * fs_hz - length / 2).astype(np.intp)
    starts = np.clip(starts, 0, max(len(samples) - length, 0))
    padded_samples = np.pad(samples, (0, max(length - len(samples), 0)), constant_values=np.nan)
    rows, hann = sliding_window_view(padded_samples, length)[starts], np.hanning(length + 1)[:-1]
    spectra = np.fft.rfft((rows - rows.mean(axis=1, keepdims=True)) * hann)
    density = (spectra.real**2 + spectra.imag**2) / (fs_hz * (hann @ hann))
    density[:, 1 : (length + 1) // 2] *= 2
    return Spectrum(np.arange(density.shape[1], dtype=np.float64) * (fs_hz / length), density)


def find_spectral_lines(
    spectrum: Spectrum, heart_rates_hz: Iterable[float] = ()
) -> list[SpectralLine]:
    """Return peaks too narrow for a background rhythm, highest first, with probable causes."""
    from scipy.ndimage import median_filter

    frequencies_hz, density = spectrum.frequencies_hz, spectrum.density
    offset_bins = max(round(0.75 / frequencies_hz[1]), 1)
    floor = median_filter(density, 4 * offset_bins + 1, mode="mirror")
    # Lines far below the spectrum's maximum are quantisation artefacts.
    floor = np.maximum(floor, 1e-6 * density.max())
    rates_hz = tuple(heart_rates_hz)
    peaks = [
        peak
        for peak in find_peaks(density, min_height=_PROMINENCE * floor)
        if offset_bins < peak < len(density) - offset_bins
        and density[[peak - offset_bins, peak + offset_bins]].max() < density[peak] / 5
    ]
    lines = [
        SpectralLine(
            round(float(frequencies_hz[peak]), 2),
            float(10 * np.log10(density[peak] / floor[peak])),
            _infer_cause(frequencies_hz[peak], rates_hz, _is_possible_discharge(spectrum, peak)),
        )
        for peak in peaks
    ]
    return sorted(lines, key=lambda line: -line.height_db)


def get_passband_warning(channel: Channel, spectra: Sequence[Spectrum]) -> str:
    """Return a warning without a full stop if slow waves are filtered out, else "".

    The `spectra` of its blocks are checked too: a header may omit its filters, and unfiltered EEG
    always has slow waves.
    """
    if (channel.highpass_hz or 0) > _MAX_HIGHPASS_HZ:
        return f"{channel.label} is high-passed at {channel.highpass_hz:g} Hz and lacks slow waves"
    slow_density = sum(spectrum.compute_power(0.5, 1.0) for spectrum in spectra) / 0.5
    if slow_density < 0.05 * sum(spectrum.compute_power(2.0, 8.0) for spectrum in spectra) / 6:
        return (
            f"{channel.label} has almost no power below 1 Hz (slow waves appear to be filtered out)"
        )
    return ""


def _is_possible_discharge(spectrum: Spectrum, peak: int) -> bool:
    """Return whether a line may be a discharge's fundamental or harmonic.

    A harmonic has a line of comparable power slightly below it.
    """
    frequencies_hz, density = spectrum.frequencies_hz, spectrum.density
    offsets_hz = frequencies_hz[peak] - frequencies_hz
    lower_mask = (offsets_hz > 0.75) & (offsets_hz < 6.5)
    return bool(
        frequencies_hz[peak] < _MAX_DISCHARGE_HZ or density[lower_mask].max() > density[peak] / 2
    )


def _infer_cause(
    frequency_hz: float, heart_rates_hz: tuple[float, ...], is_possible_discharge: bool
) -> str:
    def is_harmonic(base_hz: float, tolerance_hz: float) -> bool:
        nearest_hz = max(round(frequency_hz / base_hz), 1) * base_hz
        return abs(frequency_hz - nearest_hz) <= tolerance_hz

    if any(is_harmonic(mains_hz, 0.2 + 0.006 * frequency_hz) for mains_hz in _MAINS_HZ):
        cause = MAINS
    elif any(is_harmonic(rate_hz, 0.15) for rate_hz in heart_rates_hz):
        cause = "a multiple of the heart rate"
    else:
        return (
            "a rhythmic discharge, or an instrument?" if is_possible_discharge else "an instrument?"
        )
    return f"a rhythmic discharge, or {cause}?" if is_possible_discharge else cause
