"""Classification of beats as adult or fetal by their morphology."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fetalview.core import MICROVOLT, Channel, Floats
from fetalview.methods.shared.tracking.grid import Grid
from fetalview.methods.shared.tracking.templates import compute_mean_beat

# Between these adult log odds, the classification is uncertain.
MAX_FETAL_ODDS, MIN_ADULT_ODDS = -1.5, 1.0

_FS_HZ, _BAND_HZ = 250.0, (5.0, 70.0)
_HALF_WIDTH = 20
_WIDE_BAND_HZ, _WIDE_HALF_WIDTH = (4.0, 70.0), 25
# In that band the available fetal beats have a mean frequency above 17 Hz, and the atrial waves of
# the MIT-BIH records below 13 Hz. A QRS has this fraction of its squared slope within this time.
_MIN_QRS_HZ, _MIN_QRS_SLOPE_FRACTION, _QRS_HALF_WIDTH_S = 14.5, 0.7, 0.04
# Unlike a step, a QRS returns to baseline, with at least this fraction of its initial slope.
_MIN_RETURN_RATIO = 0.35
# Number of beats that suffices for the mean shape.
_AVERAGED_BEAT_COUNT = 40
# Each feature's typical value and natural-log standard deviation, for an adult and for a fetus. The
# mean QRS frequency, the inverse of its width, is the most informative.
_FREQUENCY_HZ = ((15.5, 0.15), (26.0, 0.15))
_AMPLITUDE_UV = ((120.0, 1.2), (13.0, 0.9))
_RATE_BPM = ((85.0, 0.22), (140.0, 0.2))
# Each feature's evidence is clipped, since a recorder filter, wrong unit or arrhythmia can make it
# an outlier. Rate has the tightest limits, so that fetal bradycardia is not classified as adult.
_MIN_NATS, _MAX_NATS = (-3.0, -2.0, -1.0), (3.0, 4.0, 1.0)
# A sustained maternal rate is rarely above this.
_MAX_MATERNAL_BPM, _HIGH_RATE_NATS = 190.0, 4.0
# If the signal midway between beats differs from them by less than this, alternate beats were
# missed.
_MAX_SHAPE_DIFFERENCE = 0.5


@dataclass(frozen=True)
class Morphology:
    """Adult-versus-fetal log odds, and the largest peak-to-peak amplitude in lead scales."""

    adult_odds: float
    amplitude: float


def compute_morphology(leads: Sequence[Channel], beats_s: Floats) -> Morphology:
    """Return the adult-versus-fetal log odds and the amplitude of `beats_s` (at least two)."""
    grid, beats_s = _crop_to_central_beats(leads, beats_s, _AVERAGED_BEAT_COUNT, _BAND_HZ)
    shapes = compute_mean_beat(grid.samples, grid.to_positions(beats_s), _HALF_WIDTH)
    power = np.abs(np.fft.rfft(shapes * np.hanning(shapes.shape[1]) ** 0.5, 256)) ** 2
    frequencies_hz = np.fft.rfftfreq(256, 1 / _FS_HZ)
    frequency_hz = np.average(frequencies_hz, weights=power.sum(axis=0) + 1e-30)
    peak_to_peak = np.ptp(shapes, axis=1)
    lead_amplitudes = zip(leads, peak_to_peak * grid.scales, strict=True)
    amplitudes_uv = [
        amplitude for lead, amplitude in lead_amplitudes if lead.unit == MICROVOLT and amplitude > 0
    ]
    rate_bpm = 60 / np.median(np.diff(beats_s))
    midpoint_shapes = compute_mean_beat(
        grid.samples, grid.to_positions((beats_s[1:] + beats_s[:-1]) / 2), _HALF_WIDTH
    )
    if np.linalg.norm(midpoint_shapes - shapes) < _MAX_SHAPE_DIFFERENCE * np.linalg.norm(shapes):
        rate_bpm *= 2
    odds = (
        _compute_log_odds(frequency_hz, _FREQUENCY_HZ),
        _compute_log_odds(np.median(amplitudes_uv), _AMPLITUDE_UV) if amplitudes_uv else 0.0,
        _compute_log_odds(rate_bpm, _RATE_BPM),
    )
    total_odds = np.clip(odds, _MIN_NATS, _MAX_NATS).sum() - _HIGH_RATE_NATS * (
        rate_bpm > _MAX_MATERNAL_BPM
    )
    return Morphology(float(total_odds), float(peak_to_peak.max()))


def is_narrow(
    leads: Sequence[Channel], beats_s: Floats, min_frequency_hz: float = _MIN_QRS_HZ
) -> bool:
    """Return whether the wave that repeats at `beats_s` is as narrow as a fetal QRS.

    Adult P, T and flutter waves are not, nor is equipment hum or a sawtooth, although their edges
    have energy in the fetal detection band.
    """
    grid, beats_s = _crop_to_central_beats(leads, beats_s, 2 * _AVERAGED_BEAT_COUNT, _WIDE_BAND_HZ)
    taper = np.hanning(2 * _WIDE_HALF_WIDTH + 1) ** 0.5
    # Two halves of the beats share the wave but not the noise, which cancels in their product.
    positions, is_odd_pair = grid.to_positions(beats_s), np.arange(len(beats_s)) % 4 > 1
    halves = (positions[~is_odd_pair], positions[is_odd_pair])
    half_means = np.array([compute_mean_beat(grid.samples, p, _WIDE_HALF_WIDTH) for p in halves])
    first_spectrum, second_spectrum = np.fft.rfft(half_means * taper, 128)
    power = np.maximum(np.sum((first_spectrum * second_spectrum.conj()).real, axis=0), 0) + 1e-30
    frequency_hz = np.average(np.fft.rfftfreq(128, 1 / _FS_HZ), weights=power)
    slopes = np.diff(half_means).prod(axis=0).sum(axis=0)
    qrs_mask = np.abs(np.arange(len(slopes)) + 0.5 - _WIDE_HALF_WIDTH) < _QRS_HALF_WIDTH_S * _FS_HZ
    # A low-SNR QRS must not be rejected for the noise beside it: allow one standard error.
    noise_powers = np.mean(np.diff(half_means[0] - half_means[1]) ** 2, axis=1) / 2
    standard_error = np.sqrt(3 * np.sum(~qrs_mask) * np.sum(noise_powers**2))
    is_brief = slopes[qrs_mask].sum() > _MIN_QRS_SLOPE_FRACTION * (slopes.sum() - standard_error)
    steps = np.diff(half_means.sum(axis=0))
    rises, falls = steps.max(axis=1), -steps.min(axis=1)
    has_return = np.minimum(rises, falls).sum() > _MIN_RETURN_RATIO * np.maximum(rises, falls).sum()
    return bool(frequency_hz > min_frequency_hz and is_brief and has_return)


def _crop_to_central_beats(
    leads: Sequence[Channel], beats_s: Floats, count: int, band_hz: tuple[float, float]
) -> tuple[Grid, Floats]:
    beats_s = beats_s[max((len(beats_s) - count) // 2, 0) :][:count]
    leads = [lead.between(beats_s[0] - 0.5, beats_s[-1] + 0.5) for lead in leads]
    return Grid.from_channels(leads, _FS_HZ, *band_hz), beats_s


def _compute_log_odds(
    value: float, distributions: tuple[tuple[float, float], tuple[float, float]]
) -> float:
    adult_log_density, fetal_log_density = (
        -0.5 * (np.log(value / centre) / log_std) ** 2 - np.log(log_std)
        for centre, log_std in distributions
    )
    return float(adult_log_density - fetal_log_density)
