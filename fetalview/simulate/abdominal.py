"""Simulation of maternal abdominal and chest leads."""

from typing import Any

import numpy as np
from numpy.random import Generator

from fetalview.core import ArraySource, Channel, Floats, Heart, Recording, Role, Span
from fetalview.core.channel import Float32Source
from fetalview.simulate import dipole, noise
from fetalview.simulate.arrhythmia import Arrhythmia, apply_arrhythmia
from fetalview.simulate.rhythm import (
    Cycles,
    Labour,
    generate_fetal_cycles,
    generate_maternal_cycles,
    plan_labour,
)
from fetalview.simulate.settings import AbdominalSettings
from fetalview.simulate.simulation import Simulation, create_rng, make_simulation

_MATERNAL_HEART_CM = np.array([3.0, 28.0, -10.0])
_FETAL_HEARTS_CM = {
    Heart.FETAL: np.array([2.5, -2.0, -8.0]),
    Heart.FETAL2: np.array([-4.5, 3.0, -8.5]),
}
_PUBIS_CM = np.array([0.0, -13.0, -4.0])
_CHEST_CM = np.array([[12.0, 20.0, -5.0], [4.0, 25.0, 0.0], [16.0, 26.0, -10.0]])
_SHOULDER_CM = np.array([-14.0, 42.0, -9.0])

# Peak-to-peak QRS amplitude, as the RMS over the leads of each type.
_MATERNAL_ABDOMINAL_UV = 130.0
_MATERNAL_THORACIC_UV = 1200.0
_DIRECT_UV = 250.0
# Fetal QRS amplitude increases with gestation, except while the vernix insulates the fetus.
_GESTATIONAL_WEEKS = (18, 22, 26, 28, 30, 32, 34, 37, 40)
_FETAL_UV = (6, 12, 17, 10, 5, 6, 13, 26, 32)
_MOVEMENT_S = 4.0


def simulate_abdominal(**settings: Any) -> Recording:
    """Return a simulated recording, annotated with its ground-truth beats.

    `settings` are the fields of `AbdominalSettings`.
    """
    return build_abdominal_simulation(AbdominalSettings(**settings)).recording


def build_abdominal_simulation(settings: AbdominalSettings) -> Simulation:
    settings.check_size(3 * settings.abdominal_leads + settings.chest_leads)
    fs_hz, duration_s = settings.fs_hz, settings.duration_s
    sample_count = round(duration_s * fs_hz)
    dtype = dipole.select_dtype(sample_count)
    labour = plan_labour(create_rng(settings, "labour"), settings)
    spans = list(labour.spans)

    maternal_rhythm = generate_maternal_cycles(
        create_rng(settings, "maternal rhythm"), labour, settings.maternal_bpm
    )
    leads = _render_maternal_leads(settings, maternal_rhythm, sample_count)
    abdominal_signals, thoracic_signals = np.split(leads, [settings.abdominal_leads])
    beats = [maternal_rhythm.to_beats(Heart.MATERNAL, duration_s)]

    fetal_ecg = np.zeros(abdominal_signals.shape, dtype)
    extra_channels = []
    heart_rates = ((Heart.FETAL, settings.fetal_bpm), (Heart.FETAL2, settings.twin_bpm))
    for heart, bpm in heart_rates[: settings.fetuses]:
        sinus_cycles = generate_fetal_cycles(
            create_rng(settings, f"{heart} rhythm"), labour, bpm, settings
        )
        rhythm = apply_arrhythmia(
            create_rng(settings, f"{heart} arrhythmia"), sinus_cycles, settings
        )
        cycles = rhythm.cycles
        beats.insert(-1, cycles.to_beats(heart, duration_s))
        rng = create_rng(settings, f"{heart} ECG")
        morphology = dipole.FETAL_MORPHOLOGY.scale_qrs_width(
            float(np.interp(settings.weeks, (18, 40), (0.7, 1.0)))
        )
        field, movement_spans = _compute_fetal_field(rng, settings, heart, cycles)
        amplitude_uv = np.interp(settings.weeks, _GESTATIONAL_WEEKS, _FETAL_UV) * (
            1 if heart is Heart.FETAL else 0.75
        )
        field = _scale_field(field, morphology, float(amplitude_uv))
        fetal_ecg += rhythm.render(rng, settings, morphology, field, sample_count, dtype)
        spans += movement_spans
        if settings.direct_lead and heart is Heart.FETAL:
            extra_channels.append(_render_direct_lead(settings, morphology, rhythm, sample_count))

    abdominal_signals += fetal_ecg
    _add_noise(settings, labour, abdominal_signals, thoracic_signals, _compute_rms(fetal_ecg))
    if settings.contractions:
        extra_channels.append(
            labour.build_uterine_channel(create_rng(settings, "uterus"), duration_s)
        )

    source_type: Any = Float32Source if dtype is np.float32 else ArraySource

    def build_channels(prefix: str, role: Role, rows: Floats) -> list[Channel]:
        return [
            Channel(f"{prefix}_{number}", float(fs_hz), source_type(row), role=role)
            for number, row in enumerate(rows, start=1)
        ]

    channels = build_channels("Abdomen", Role.ABDOMINAL, abdominal_signals)
    channels += build_channels("Thorax", Role.THORACIC, thoracic_signals) + extra_channels
    truth = build_channels("Abdomen", Role.ABDOMINAL, fetal_ecg)
    return make_simulation("simulated-abdominal", repr(settings), channels, truth, beats, spans)


def _compute_electrode_positions_cm(electrode_count: int) -> Floats:
    """Return positions in rings of up to eight around the navel, on a convex surface."""
    indices = np.arange(electrode_count)
    angle = 2 * np.pi * (indices / min(electrode_count, 8)) + 0.5 + 0.4 * (indices // 8)
    radius = np.array([8.0, 4.5, 11.0, 14.0])[indices // 8]
    return np.column_stack(
        [radius * np.cos(angle), 0.8 * radius * np.sin(angle), -(radius**2) / 35]
    )


def _render_maternal_leads(
    settings: AbdominalSettings, cycles: Cycles, sample_count: int
) -> Floats:
    """Render the abdominal, then the chest leads. Respiration shifts and rotates the heart."""
    rng = create_rng(settings, "maternal ECG")
    respiration = noise.generate_drift(rng, cycles.times_s, 0.22, 0.3)[:, np.newaxis]
    heart_cm = _MATERNAL_HEART_CM + respiration * (0.0, -0.35, 0.1)
    angles = rng.normal(0, 0.12, 3) + respiration * (0.02, 0.02, 0.04)
    angles += 0.02 * dipole.generate_drift_3d(rng, cycles, 0.003, 0.03)
    fields, abdomen_cm = [], _compute_electrode_positions_cm(settings.abdominal_leads)
    for electrodes_cm, reference_cm, amplitude_uv in (
        (abdomen_cm, _PUBIS_CM, _MATERNAL_ABDOMINAL_UV),
        (_CHEST_CM, _SHOULDER_CM, _MATERNAL_THORACIC_UV),
    ):
        field = dipole.rotate_field(
            dipole.compute_lead_field(heart_cm, electrodes_cm, reference_cm), angles
        )
        fields.append(_scale_field(field, dipole.MATERNAL_MORPHOLOGY, amplitude_uv))
    field = np.hstack(fields)[:, : settings.abdominal_leads + settings.chest_leads]
    grid, dtype = (settings.fs_hz, sample_count), dipole.select_dtype(sample_count)
    return dipole.render_ecg(rng, dipole.MATERNAL_MORPHOLOGY, cycles, field, *grid, dtype=dtype)


def _compute_fetal_field(
    rng: Generator, settings: AbdominalSettings, heart: Heart, cycles: Cycles
) -> tuple[Floats, list[Span]]:
    """Return the lead field for a cephalic presentation, and the fetal movement spans."""
    orientation = np.array([0.0, rng.uniform(-np.pi, np.pi), np.pi]) + rng.normal(0, 0.25, 3)
    angles = orientation + 0.03 * dipole.generate_drift_3d(rng, cycles, 0.01, 0.3)
    pose = np.hstack([angles, np.zeros_like(angles)])
    spans = []
    if settings.movement:
        movement_rng = create_rng(settings, f"{heart} movement")
        onset_s = min(30.0, settings.duration_s / 2)
        knots_s, poses = [0.0], [np.zeros(6)]
        while span := Span(onset_s, _MOVEMENT_S, "Fetal movement").between(0, settings.duration_s):
            spans.append(span)
            knots_s += [onset_s, onset_s + _MOVEMENT_S]
            max_displacement = np.array([0.7, 0.9, 0.7, 1.5, 1.5, 0.7])
            magnitudes = max_displacement * movement_rng.uniform(0.4, 1, 6)
            poses += [poses[-1], magnitudes * movement_rng.choice((-1, 1), 6)]
            onset_s += movement_rng.uniform(40, 90)
        pose += np.column_stack(
            [np.interp(cycles.times_s, knots_s, p) for p in np.transpose(poses)]
        )
    heart_cm = _FETAL_HEARTS_CM[heart] + rng.normal(0, 0.5, 3) + pose[:, 3:]
    field = dipole.compute_lead_field(
        heart_cm, _compute_electrode_positions_cm(settings.abdominal_leads), _PUBIS_CM
    )
    return dipole.rotate_field(field, pose[:, :3]), spans


def _scale_field(field: Floats, morphology: dipole.BeatMorphology, amplitude_uv: float) -> Floats:
    """Scale `field` to `amplitude_uv`, compressing differences between leads.

    A point dipole in a homogeneous conductor gives more unequal leads than real recordings.
    """
    amplitudes = np.sqrt(dipole.compute_qrs_amplitude(morphology, field))
    return field * (amplitude_uv / _compute_rms(amplitudes) / amplitudes)[:, np.newaxis]


def _render_direct_lead(
    settings: AbdominalSettings,
    morphology: dipole.BeatMorphology,
    rhythm: Arrhythmia,
    sample_count: int,
) -> Channel:
    rng = create_rng(settings, "direct lead")
    field = dipole.generate_axial_field(rng, morphology, rhythm.cycles, 1) * _DIRECT_UV
    samples = rhythm.render(rng, settings, morphology, field, sample_count)[0]
    samples += settings.noise_uv * noise.generate_broadband_noise(rng, sample_count, settings.fs_hz)
    return Channel.from_samples("Direct_1", settings.fs_hz, samples, role=Role.FETAL_ECG)


def _add_noise(
    settings: AbdominalSettings,
    labour: Labour,
    abdominal_signals: Floats,
    thoracic_signals: Floats,
    fetal_rms_uv: float,
) -> None:
    """Add noise in place. Each array is as long as the recording, so few exist at a time."""
    rng, fs_hz, dtype = create_rng(settings, "noise"), settings.fs_hz, abdominal_signals.dtype
    sample_count = abdominal_signals.shape[1]
    times_s = np.arange(sample_count) / fs_hz
    noise_uv = settings.noise_uv
    if settings.snr_db is not None and fetal_rms_uv:
        noise_uv = fetal_rms_uv / 10 ** (settings.snr_db / 20)
    # EMG noise is amplitude-modulated and doubles in a contraction. The common reference electrode
    # adds a common-mode component.
    emg_envelope = np.exp(0.2 * noise.generate_drift(rng, times_s, 0.02, 0.3).astype(dtype))
    common_mode_noise = 0.5 * noise.generate_broadband_noise(rng, sample_count, fs_hz).astype(dtype)
    hum = settings.mains_uv * noise.generate_mains_hum(
        rng, times_s, fs_hz, settings.mains_hz
    ).astype(dtype)
    contraction_gain = (1 + np.interp(times_s, labour.times_s, labour.pressure)).astype(dtype)
    emg_envelope *= contraction_gain
    for lead in (*abdominal_signals, *thoracic_signals):
        samples = noise.generate_broadband_noise(rng, sample_count, fs_hz)
        samples += common_mode_noise
        samples *= emg_envelope
        samples *= noise_uv / _compute_rms(samples)
        lead += samples
        del samples
        lead += (
            settings.wander_uv * noise.generate_drift(rng, times_s, 0.05, 0.4) * contraction_gain
        )
        lead += hum * rng.uniform(0.6, 1.4)


def _compute_rms(values: Floats) -> float:
    if values.dtype == np.float32:  # A long sum in single precision loses its small terms.
        return float(np.sqrt(np.einsum("ij,ij", values, values, dtype=np.float64) / values.size))
    return float(np.sqrt(np.vdot(values, values) / values.size))
