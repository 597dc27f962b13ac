"""Trends of a full EEG channel: spectrogram, band powers and spectral edge."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fetalview.core import Channel, Floats, Progress, no_progress
from fetalview.dsp.missing import compute_nanmean
from fetalview.measures.eeg.signal_loss import mask_flat_segments
from fetalview.measures.eeg.spectra import Spectrum, compute_running_spectrum

_WINDOW_S = 2.0
_MAX_COLUMN_COUNT = 15_000
_MAX_FREQUENCY_HZ = 45.0
_BLOCK_S = 300.0
_CONTEXT_S = 15.0
# Window length of the band trends.
_SMOOTHING_S = 15


@dataclass(frozen=True, eq=False)
class Series:
    """A uniform time series: row i covers `hop_s` from `start_s + i * hop_s`; NaN if missing."""

    start_s: float
    hop_s: float
    values: NDArray[np.floating]

    def resample(self, edges_s: Floats, use_maximum: bool = False) -> Floats:
        """Return the mean or maximum between each two of `edges_s`; NaN without a valid row."""
        row_count = len(self.values)
        positions = (edges_s - self.start_s) / self.hop_s
        indices = np.clip(positions, 0, row_count).astype(np.intp)
        values = np.concatenate((self.values, np.full((1, *self.values.shape[1:]), np.nan)))
        if use_maximum:
            bin_values = np.fmax.reduceat(values, indices)[:-1]
        else:
            sums = np.add.reduceat(np.nan_to_num(values), indices)[:-1]
            counts = np.add.reduceat(np.isfinite(values), indices, dtype=int)[:-1]
            bin_values = np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)
        bin_values[positions[1:] <= 0] = np.nan
        return bin_values


@dataclass(frozen=True, eq=False)
class Trends:
    """EEG trends. Column i covers `hop_s` from `start_s + i * hop_s`; NaN during signal loss."""

    start_s: float
    hop_s: float
    spectrogram: Spectrum
    band_powers: dict[str, Floats]
    edge_hz: Floats

    @property
    def times_s(self) -> Floats:
        return self.start_s + (np.arange(len(self.edge_hz)) + 0.5) * self.hop_s


def measure_trends(channel: Channel, progress: Progress = no_progress) -> Trends:
    """Compute one column per second, or per several seconds to stay within _MAX_COLUMN_COUNT."""
    from scipy.ndimage import uniform_filter1d

    duration_s = max(int(channel.n_samples / channel.fs_hz), 1)
    hop_s = -(-duration_s // _MAX_COLUMN_COUNT)
    densities, powers, edges = [], [], []
    for block, starts_s in iter_epoch_blocks(channel, hop_s, progress):
        samples = mask_flat_segments(block.read(), block.fs_hz)
        centres_s = (starts_s[:, None] - block.start_s + np.arange(hop_s) + 0.5).ravel()
        spectrum = compute_running_spectrum(samples, block.fs_hz, centres_s, _WINDOW_S)
        density = compute_nanmean(spectrum.density.reshape(len(starts_s), hop_s, -1), axis=1)
        display_mask = spectrum.frequencies_hz <= _MAX_FREQUENCY_HZ
        densities.append(density[:, display_mask].astype(np.float32))
        valid_mask = np.isfinite(density)
        smoothed_density, valid_fraction = (
            uniform_filter1d(values, _SMOOTHING_S // hop_s | 1, axis=0)
            for values in (np.nan_to_num(density), valid_mask.astype(float))
        )
        smoothed_spectrum = Spectrum(
            spectrum.frequencies_hz,
            np.where(
                valid_mask, np.abs(smoothed_density) / np.maximum(valid_fraction, 1e-9), np.nan
            ),
        )
        powers.append(smoothed_spectrum.compute_band_powers())
        edges.append(smoothed_spectrum.compute_edge_hz())
    return Trends(
        channel.start_s,
        hop_s,
        Spectrum(spectrum.frequencies_hz[display_mask], np.vstack(densities)),
        {
            band: np.concatenate([block_powers[band] for block_powers in powers])
            for band in powers[0]
        },
        np.concatenate(edges),
    )


def iter_epoch_blocks(
    channel: Channel, epoch_s: float, progress: Progress, context_s: float = _CONTEXT_S
) -> Iterator[tuple[Channel, Floats]]:
    """Yield blocks of a few minutes, padded by `context_s`, with their complete epochs' onsets."""
    epoch_count = max(int(channel.n_samples / channel.fs_hz / epoch_s + 1e-9), 1)
    epochs_per_block = max(int(_BLOCK_S / epoch_s), 1)
    for start in range(0, epoch_count, epochs_per_block):
        progress(start / epoch_count)
        starts_s = channel.start_s + np.arange(
            start, min(start + epochs_per_block, epoch_count)
        ) * float(epoch_s)
        yield channel.between(starts_s[0] - context_s, starts_s[-1] + epoch_s + context_s), starts_s
