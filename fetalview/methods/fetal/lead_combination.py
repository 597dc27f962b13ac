"""Per-lead fetal signal quality, and the lead combination with the highest fetal SNR."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fetalview.core import Channel, Floats
from fetalview.dsp.beat_windows import BeatWindows
from fetalview.dsp.missing import interpolate_samples
from fetalview.dsp.sliding import compute_column_medians
from fetalview.measures.heart.r_wave import locate_r_wave
from fetalview.methods.shared.tracking.grid import Grid
from fetalview.methods.shared.tracking.templates import compute_mean_beat, subtract_mean_beat

_QRS_HALF_WIDTH_S = 0.04
_R_SEARCH_S = 0.045
# Peak-to-peak fetal QRS amplitude, in noise standard deviations, at which a lead's quality is 0.5.
# Near this SNR a single lead starts to yield every beat.
_HALF_QUALITY_SNR = 4.0
# Samples above this multiple of a lead's typical amplitude are artefacts, not noise.
_ARTEFACT_LIMIT = 3.0
# White noise added to the lead covariance, so that two near-equal leads do not get huge weights.
_DIAGONAL_LOADING = 0.01


@dataclass(frozen=True, eq=False)
class MeanBeats:
    """Each lead's mean fetal QRS, and the residual after subtracting it."""

    shapes: Floats
    noise: Floats
    n_beats: int

    @classmethod
    def from_beats(cls, grid: Grid, beats_s: Floats) -> MeanBeats | None:
        if not len(beats_s):
            return None
        positions, half_width = grid.to_positions(beats_s), round(_QRS_HALF_WIDTH_S * grid.fs_hz)
        noise = np.clip(
            subtract_mean_beat(grid, positions, half_width), -_ARTEFACT_LIMIT, _ARTEFACT_LIMIT
        )
        return cls(compute_mean_beat(grid.samples, positions, half_width), noise, len(beats_s))


def compute_lead_qualities(grid: Grid, mean_beats: MeanBeats | None) -> Floats:
    """Return each lead's quality, from 0 (no fetal beat) to 1 (beats far above the noise)."""
    if mean_beats is None:
        return np.zeros(len(grid.samples))
    shapes, noise = mean_beats.shapes, mean_beats.noise
    power = np.vecdot(noise, noise) / np.maximum(grid.valid_mask.sum(axis=1), 1) + 1e-12
    # The mean of n noise windows still spans about four of its standard deviations, peak to peak.
    snr_squared = np.maximum(np.ptp(shapes, axis=1) ** 2 / power - 16 / mean_beats.n_beats, 0)
    return grid.valid_mask.mean(axis=1) * snr_squared / (snr_squared + _HALF_QUALITY_SNR**2)


def combine_leads(leads: Sequence[Channel], grid: Grid, mean_beats: MeanBeats | None) -> Channel:
    """Return the weighted sum of `leads` with the highest fetal SNR.

    Its QRS amplitude is that of the largest lead. Without beats,
    return the lead with the least noise.
    """
    if len(leads) == 1 or mean_beats is None:
        return leads[int(np.argmin(grid.scales / (grid.valid_mask.sum(axis=1) + 1e-12)))]
    shapes, noise = mean_beats.shapes, mean_beats.noise
    covariance = noise @ noise.T / grid.n_samples
    covariance += np.diag(_DIAGONAL_LOADING * np.diag(covariance) + 1e-6)
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))
    weights = np.linalg.svd(whitening @ shapes, full_matrices=False)[0][:, 0] @ whitening
    wave = weights @ shapes
    amplitudes = np.abs(shapes).max(axis=1) * grid.scales
    weights *= amplitudes.max() / (wave[np.argmax(np.abs(wave))] or 1.0) / grid.scales
    target_lead = max(leads, key=lambda lead: lead.fs_hz)
    samples = np.array([_resample_to(target_lead, lead) for lead in leads])
    if not np.isfinite(weighted_sum := weights @ samples).all():
        finite_mask = np.isfinite(samples)
        weighted_sum = np.where(
            finite_mask.any(axis=0), weights @ np.where(finite_mask, samples, 0.0), np.nan
        )
    return target_lead.with_samples(weighted_sum, unit=leads[int(np.argmax(amplitudes))].unit)


def orient_trace(trace: Channel, beats_s: Floats) -> tuple[Channel, Floats]:
    """Return `trace` with its R waves positive, and `beats_s` moved onto them by one offset."""
    half_width, samples = round(_R_SEARCH_S * trace.fs_hz), trace.read()
    positions = (beats_s - trace.start_s) * trace.fs_hz
    rows = BeatWindows(positions, half_width, half_width).extract_rows(samples)
    rows = rows[np.isfinite(rows).all(axis=1)]
    if not len(rows) or not half_width:
        return trace, beats_s
    qrs = compute_column_medians(rows)
    r_index, sign = locate_r_wave(qrs - np.linspace(qrs[0], qrs[-1], len(qrs)))
    r_positions = np.clip(positions + r_index - half_width, 0, trace.n_samples - 1)
    return trace.with_samples(sign * samples), trace.start_s + r_positions / trace.fs_hz


def _resample_to(target: Channel, lead: Channel) -> Floats:
    is_same_grid = all(
        getattr(lead, n) == getattr(target, n) for n in ("fs_hz", "start_s", "n_samples")
    )
    if is_same_grid:
        return lead.read()
    return interpolate_samples(lead.read(), (target.times_s() - lead.start_s) * lead.fs_hz)
