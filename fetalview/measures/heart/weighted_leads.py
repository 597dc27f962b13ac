"""Weighted sum of leads, with weights that adapt to the time-varying noise.

In each of three bands, minimum-variance weights (Capon, Proc IEEE 57(8), 1969) pass the mean beat
at unit gain and minimise the output power. The beats supply only that mean. The weights are
independent of the beat times, so they cannot create a beat that is absent from the leads.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fetalview.core import Channel, Floats, Stretch
from fetalview.dsp.beat_windows import build_window_indices, extract_windows
from fetalview.dsp.filtering import apply_band_pass
from fetalview.dsp.sliding import smooth_triangular

_FS_HZ = 250.0
_EDGES_HZ = (8.0, 20.0, 35.0, 70.0)
_HALF_BEAT_S = 0.05
# Length of the two-pass noise average: about the duration of an EMG burst.
_NOISE_S = 0.4
# Added to each lead's variance, to bound the weights of nearly collinear leads.
_DIAGONAL_LOADING = 0.15
_MIN_BEAT_COUNT = 8


@dataclass(frozen=True, eq=False)
class WeightedLeads:
    """Weighted sum. `gain` is 1 at a mean beat, whose amplitude in the best lead is `peak`."""

    gain: Channel
    # Per-sample standard deviation of `gain` between beats.
    noise: Floats
    peak: float


def select_aligned_leads(leads: Sequence[Channel]) -> list[Channel]:
    """Return the leads on the fastest lead's grid; none if its rate is too low for a QRS."""
    grids = [(lead.fs_hz, lead.start_s, lead.n_samples) for lead in leads]
    aligned_leads = (lead for lead, grid in zip(leads, grids, strict=True) if grid == max(grids))
    return [lead for lead in aligned_leads if lead.fs_hz >= 2.5 * _EDGES_HZ[2]]


def get_decimation_factor(lead: Channel) -> int:
    """Return the number of lead samples per sample of the weighted sum."""
    return max(int(lead.fs_hz / _FS_HZ), 1)


def compute_weighted_sum(
    leads: Sequence[Channel], beats_s: Floats, interval: Stretch
) -> WeightedLeads | None:
    """Combine `leads`, which share one grid; None if `interval` has too few beats to average."""
    from scipy.signal import oaconvolve

    grid_channel, raw_samples, beat_indices = _read_leads(leads, beats_s, interval)
    half_width = round(_HALF_BEAT_S * grid_channel.fs_hz)
    beat_indices = beat_indices[
        (beat_indices >= half_width) & (beat_indices < grid_channel.n_samples - half_width)
    ]
    if len(beat_indices) < _MIN_BEAT_COUNT:
        return None
    windows = build_window_indices(beat_indices, half_width, grid_channel.n_samples)
    width = round(_NOISE_S * grid_channel.fs_hz)
    weighted_sum, precision = np.zeros((2, grid_channel.n_samples))
    wideband_template = np.zeros((len(raw_samples), windows.shape[1]))
    for low_hz, high_hz in pairwise(hz for hz in _EDGES_HZ if hz < 0.45 * grid_channel.fs_hz):
        band = _filter_and_decimate(raw_samples, leads[0], low_hz, high_hz)
        wideband_template += np.median(band[:, windows], axis=1)
        band /= np.sqrt(np.mean(band**2, axis=1, keepdims=True)) + 1e-30
        covariance = smooth_triangular(band[:, None] * band, width).transpose(2, 0, 1)
        covariance += np.eye(len(band)) * (_DIAGONAL_LOADING * covariance + 1e-4)
        band_template = np.median(band[:, windows], axis=1)
        whitening = np.linalg.cholesky(np.linalg.inv(covariance[::width]).mean(axis=0)).T
        wave = np.linalg.svd(whitening @ band_template, full_matrices=False)[2][0]
        steering_vector = band_template @ wave
        weights = np.linalg.solve(covariance, steering_vector[None, :, None])[..., 0]
        weighted_sum += oaconvolve(np.einsum("ij,ji->i", weights, band), wave[::-1], "same")
        precision += weights @ steering_vector
    gain, background_mask = weighted_sum / (precision + 1e-30), np.ones(grid_channel.n_samples)
    gain /= np.median(gain[beat_indices]) or 1.0
    background_mask[windows] = 0
    noise = np.sqrt(
        smooth_triangular(background_mask * gain**2, width).clip(0)
        / (smooth_triangular(background_mask, width) + 1e-6)
    )
    gain[np.isnan(grid_channel.read())] = np.nan
    return WeightedLeads(
        grid_channel.with_samples(gain), noise, float(np.abs(wideband_template).max())
    )


def extract_beat_shapes(leads: Sequence[Channel], beats_s: Floats, interval: Stretch) -> Floats:
    """Return one row per beat in `interval`: its QRS complexes in all leads, concatenated."""
    grid_channel, raw_samples, beat_indices = _read_leads(leads, beats_s, interval)
    band = _filter_and_decimate(
        raw_samples, leads[0], _EDGES_HZ[0], min(_EDGES_HZ[-1], 0.4 * grid_channel.fs_hz)
    )
    band /= np.median(np.abs(band), axis=1, keepdims=True) + 1e-30
    half_width = round(_HALF_BEAT_S * grid_channel.fs_hz)
    return np.concatenate(extract_windows(band, beat_indices, half_width), axis=1, dtype=np.float32)


def _read_leads(
    leads: Sequence[Channel], beats_s: Floats, interval: Stretch
) -> tuple[Channel, Floats, np.ndarray]:
    """Return an output-grid channel (NaN if no lead is valid), the samples and beat indices."""
    lead, step = leads[0], get_decimation_factor(leads[0])
    start, stop = lead.index_at(interval[0]) // step * step, lead.index_at(interval[1])
    raw_samples = np.array([channel.read(start, stop) for channel in leads])
    loss_marker = np.where(np.isfinite(raw_samples[:, ::step]).any(axis=0), 0.0, np.nan)
    grid_channel = lead.with_samples(
        loss_marker, fs_hz=lead.fs_hz / step, start_s=lead.start_s + start / lead.fs_hz
    )
    interval_beats_s = beats_s[slice(*np.searchsorted(beats_s, interval))]
    return (
        grid_channel,
        raw_samples,
        np.rint((interval_beats_s - grid_channel.start_s) * grid_channel.fs_hz).astype(int),
    )


def _filter_and_decimate(
    raw_samples: Floats, lead: Channel, low_hz: float, high_hz: float
) -> Floats:
    rows = [
        apply_band_pass(row, lead.fs_hz, low_hz, high_hz)[:: get_decimation_factor(lead)]
        for row in raw_samples
    ]
    return np.nan_to_num(np.array(rows))
