"""Moving, rotating current-dipole model of the heart, and its electrode voltages.

Each wave is a Gaussian pulse with its own direction, so the dipole traces P, QRS and T loops.
Positions are in cm from the navel: x left, y cranial, z anterior.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from fetalview.core import Floats
from fetalview.simulate.noise import generate_drift
from fetalview.simulate.rhythm import Cycles

_MAX_FLOAT64_SAMPLES = 2_000_000


@dataclass(frozen=True)
class GaussianWave:
    """A Gaussian wave. `offset_s` (from R) and `width_s` (SD) apply at the morphology's RR."""

    name: str
    offset_s: float
    width_s: float
    moment: tuple[float, float, float]


@dataclass(frozen=True)
class BeatMorphology:
    rr_s: float
    waves: tuple[GaussianWave, ...]

    def scale_qrs_width(self, factor: float) -> BeatMorphology:
        """Return a copy with the QRS width multiplied by `factor`."""
        waves = (
            replace(w, offset_s=w.offset_s * factor, width_s=w.width_s * factor)
            if w.name in "QRS"
            else w
            for w in self.waves
        )
        return BeatMorphology(self.rr_s, tuple(waves))


# PR 160 ms, QRS 90 ms, QT 370 ms. T is two pulses: it rises more slowly than it falls.
MATERNAL_MORPHOLOGY = BeatMorphology(
    0.75,
    (
        GaussianWave("P", -0.160, 0.021, (0.05, -0.09, 0.02)),
        GaussianWave("Q", -0.024, 0.008, (-0.13, 0.07, 0.14)),
        GaussianWave("R", 0.0, 0.0095, (0.66, -0.74, 0.10)),
        GaussianWave("S", 0.024, 0.0095, (-0.20, 0.20, -0.34)),
        GaussianWave("T", 0.205, 0.050, (0.07, -0.06, 0.05)),
        GaussianWave("T", 0.255, 0.030, (0.11, -0.11, 0.05)),
    ),
)
# At term: PR 105 ms, QRS 50 ms, QT 245 ms.
FETAL_MORPHOLOGY = BeatMorphology(
    0.43,
    (
        GaussianWave("P", -0.100, 0.012, (0.04, -0.07, 0.02)),
        GaussianWave("Q", -0.013, 0.0042, (-0.16, 0.14, 0.10)),
        GaussianWave("R", 0.0, 0.0050, (0.62, -0.76, 0.18)),
        GaussianWave("S", 0.013, 0.0050, (-0.30, 0.30, -0.28)),
        GaussianWave("T", 0.135, 0.032, (0.03, -0.035, 0.02)),
        GaussianWave("T", 0.165, 0.020, (0.05, -0.06, 0.02)),
    ),
)


def compute_lead_field(heart_cm: Floats, electrodes_cm: Floats, reference_cm: Floats) -> Floats:
    """Return the (cycle, lead, 3) voltage per unit dipole moment in a homogeneous conductor."""

    def compute_potential(points_cm: Floats) -> Floats:
        displacement_cm = points_cm[np.newaxis] - heart_cm[:, np.newaxis]
        return displacement_cm / np.linalg.norm(displacement_cm, axis=-1, keepdims=True) ** 3

    return compute_potential(electrodes_cm) - compute_potential(reference_cm[np.newaxis])


def rotate_field(field: Floats, angles: Floats) -> Floats:
    """Return `field` for a heart rotated by `angles`: (cycle, 3) radians about x, y and z."""
    field = np.array(np.broadcast_to(field, (len(angles), *field.shape[1:])))
    for axis in range(3):
        a, b = (axis + 1) % 3, (axis + 2) % 3
        cos, sin = np.cos(angles[:, axis, np.newaxis]), np.sin(angles[:, axis, np.newaxis])
        field[..., a], field[..., b] = (
            cos * field[..., a] + sin * field[..., b],
            cos * field[..., b] - sin * field[..., a],
        )
    return field


def generate_drift_3d(rng: Generator, cycles: Cycles, low_hz: float, high_hz: float) -> Floats:
    """Return (cycle, 3) low-frequency noise of unit variance, for angles or displacements."""
    return np.column_stack([generate_drift(rng, cycles.times_s, low_hz, high_hz) for _ in range(3)])


def compute_qrs_amplitude(morphology: BeatMorphology, field: Floats) -> Floats:
    """Return each lead's peak-to-peak QRS amplitude, as the median of the first 200 cycles."""
    times_s = np.linspace(-0.06, 0.06, 241)[:, np.newaxis]
    dipole = sum(
        np.exp(-0.5 * ((times_s - wave.offset_s) / wave.width_s) ** 2) * wave.moment
        for wave in morphology.waves
    )
    return np.median(np.ptp(field[:200] @ np.transpose(dipole), axis=-1), axis=0)


def generate_axial_field(
    rng: Generator, morphology: BeatMorphology, cycles: Cycles, n_leads: int
) -> Floats:
    """Return a field for leads near the cardiac axis, with an upright QRS of unit amplitude.

    The axis rotates slightly with respiration and slowly with posture, so the morphology varies.
    """
    axis = next(wave.moment for wave in morphology.waves if wave.name == "R")
    angles = 0.04 * generate_drift_3d(rng, cycles, 0.2, 0.35) + 0.08 * generate_drift_3d(
        rng, cycles, 0.001, 0.01
    )
    gain = 1 + 0.05 * generate_drift(rng, cycles.times_s, 0.003, 0.3)
    field = rotate_field(axis + rng.normal(0, 0.2, (1, n_leads, 3)), angles) * gain[:, None, None]
    return field / compute_qrs_amplitude(morphology, field)[:, np.newaxis]


def select_dtype(sample_count: int) -> type[np.floating[Any]]:
    """Return single precision for a long signal, to halve its memory. An export has 24 bits."""
    return np.float32 if sample_count > _MAX_FLOAT64_SAMPLES else np.float64


def render_ecg(
    rng: Generator,
    morphology: BeatMorphology,
    cycles: Cycles,
    field: Floats,
    fs_hz: float,
    sample_count: int,
    t_gain: Floats | float = 1.0,
    dtype: type[np.floating[Any]] = np.float64,
) -> Floats:
    """Return voltages of shape (lead, sample), with sub-sample wave timing."""
    voltages = np.zeros((field.shape[1], sample_count), dtype)
    cycle_count = len(cycles.times_s)
    gain = 1 + 0.015 * rng.standard_normal(cycle_count)
    # PR and QT scale with the square root of RR, and shorten faster in tachycardia.
    rr_ratio = cycles.rr_s / morphology.rr_s
    interval_scale = np.minimum(np.sqrt(rr_ratio), 1.1 * rr_ratio)
    for wave in morphology.waves:
        scale = np.ones(cycle_count) if wave.name in "QRS" else interval_scale
        width_s = wave.width_s * scale
        # The anti-aliasing filter widens a narrow wave and preserves its area.
        filtered_width_s = np.hypot(width_s, 0.35 / fs_hz)
        amplitude = gain * width_s / filtered_width_s * (cycles.conducted_mask | (wave.name == "P"))
        amplitude *= t_gain if wave.name == "T" else 1.0
        amplitudes = (field @ np.array(wave.moment)) * amplitude[:, np.newaxis]
        centres = (cycles.times_s + wave.offset_s * scale) * fs_hz
        _add_pulses(voltages, centres, filtered_width_s * fs_hz, amplitudes)
    return voltages


def _add_pulses(voltages: Floats, centres: Floats, widths: Floats, amplitudes: Floats) -> None:
    half_width = int(4 * widths.max()) + 1
    batch_size = max(1, 100_000 // half_width)
    for batch_start in range(0, len(centres), batch_size):
        batch_slice = slice(batch_start, batch_start + batch_size)
        sample_indices = np.rint(centres[batch_slice]).astype(np.intp)[:, np.newaxis] + np.arange(
            -half_width, half_width + 1
        )
        pulses = np.exp(
            -0.5 * ((sample_indices - centres[batch_slice, None]) / widths[batch_slice, None]) ** 2
        )
        pulses *= (sample_indices >= 0) & (sample_indices < voltages.shape[1])
        sample_indices = sample_indices.clip(0, voltages.shape[1] - 1).ravel()
        for lead, amplitude in zip(voltages, amplitudes[batch_slice].T, strict=True):
            values = (pulses * amplitude[:, np.newaxis]).astype(lead.dtype, copy=False)
            np.add.at(lead, sample_indices, values.ravel())
