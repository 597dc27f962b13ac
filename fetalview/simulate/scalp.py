"""Simulated or user-supplied EEG, contaminated with fetal and maternal ECG."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fetalview.core import MICROVOLT, Beats, Channel, FetalviewError, Heart, Recording, Role, Span
from fetalview.simulate import dipole, eeg, noise, st_episodes
from fetalview.simulate.rhythm import (
    Labour,
    build_resting_labour,
    generate_fetal_cycles,
    generate_maternal_cycles,
    plan_labour,
)
from fetalview.simulate.settings import MixSettings, ScalpSettings
from fetalview.simulate.simulation import Simulation, create_rng, make_simulation

# Label, role, QRS amplitude and noise level (µV) of each heart's ECG lead.
_ECG_LEAD_SPECS = {
    Heart.FETAL: ("FECG", Role.FETAL_ECG, 250.0, 3.0),
    Heart.MATERNAL: ("MECG", Role.THORACIC, 1100.0, 8.0),
}
_ECG_ROLES = (Role.FETAL_ECG, Role.THORACIC, Role.ABDOMINAL)


def simulate_scalp(**settings: Any) -> Simulation:
    """Return a recording with pattern spans, and its clean EEG. See `ScalpSettings`."""
    return build_scalp_simulation(ScalpSettings(**settings))


def build_scalp_simulation(settings: ScalpSettings) -> Simulation:
    settings.check_size(2 * settings.eeg_channels + 4)
    fs_hz, sample_count = settings.fs_hz, round(settings.duration_s * settings.fs_hz)
    patterns = eeg.plan_pattern_spans(settings.duration_s)
    episodes = []
    if settings.t_qrs_rise or settings.eeg_slowing:
        episodes = st_episodes.plan_episodes(create_rng(settings, "ST"), settings.duration_s)
        patterns = st_episodes.shuffle_patterns(create_rng(settings, "order"), patterns)
    eeg_signals = eeg.synthesise_eeg(
        create_rng(settings, "EEG"), patterns, fs_hz, sample_count, settings.eeg_channels
    )
    stimuli = (
        eeg.generate_stimuli(create_rng(settings, "stimuli"), patterns[0])
        if settings.evoked_uv
        else []
    )
    eeg.add_evoked_response(eeg_signals, stimuli, fs_hz, settings.evoked_uv)
    if settings.eeg_slowing:
        st_episodes.attenuate_fast_activity(eeg_signals, fs_hz, episodes, settings.eeg_slowing)
    labels = (
        ["EEG Scalp"]
        if len(eeg_signals) == 1
        else [f"EEG {k + 1}" for k in range(len(eeg_signals))]
    )
    clean_channels = [
        Channel.from_samples(label, fs_hz, row, role=Role.EEG)
        for label, row in zip(labels, eeg_signals, strict=True)
    ]
    labour = plan_labour(create_rng(settings, "labour"), settings)
    mixed_channels, leads, beats = _mix_ecg(
        clean_channels, labour, settings, episodes, settings.t_qrs_rise
    )
    hum = noise.generate_mains_hum(
        create_rng(settings, "mains"), clean_channels[0].times_s(), fs_hz, settings.mains_hz
    )
    channels = [c.with_samples(c.read() + settings.mains_uv * hum) for c in mixed_channels] + leads
    if settings.contractions:
        channels.append(
            labour.build_uterine_channel(create_rng(settings, "uterus"), settings.duration_s)
        )
    spans = (*patterns, *stimuli, *labour.spans, *episodes)
    return make_simulation(
        "simulated-scalp", repr(settings), channels, clean_channels, beats, spans
    )


def add_ecg(recording: Recording, settings: MixSettings) -> Simulation:
    """Add simulated ECG to each EEG channel of `recording`; the originals are the ground truth.

    Existing ECG leads and beats are excluded, because they belong to a different heart.
    """
    clean_channels = recording.with_role(Role.EEG)
    source_name = recording.path or recording.name
    if not any(channel.n_samples for channel in clean_channels):
        raise FetalviewError(f"{source_name}: has no EEG channel; give one the role eeg")
    if settings.snr_db is None and any(channel.unit != MICROVOLT for channel in clean_channels):
        raise FetalviewError(
            f"{source_name}: the EEG is uncalibrated, so an ECG amplitude in µV is undefined; "
            "set an SNR"
        )
    mixed_channels, leads, beats = _mix_ecg(
        clean_channels, build_resting_labour(recording.duration_s), settings
    )
    used_labels = {channel.label for channel in mixed_channels}
    leads = [replace(c, label=f"{c.label} added") if c.label in used_labels else c for c in leads]
    used_labels |= {lead.label for lead in leads}
    other_channels = [
        c for c in recording.channels if c.role not in _ECG_ROLES and c.label not in used_labels
    ]
    return make_simulation(
        f"{recording.name}-with-ecg",
        f"{recording.fingerprint} {[channel.label for channel in clean_channels]} {settings!r}",
        (*mixed_channels, *leads, *other_channels),
        clean_channels,
        beats,
        recording.spans,
        recording.gaps,
    )


def _mix_ecg(
    clean_channels: Sequence[Channel],
    labour: Labour,
    settings: MixSettings,
    episodes: Sequence[Span] = (),
    t_qrs_rise: float = 0.0,
) -> tuple[list[Channel], list[Channel], list[Beats]]:
    """Return (channels with fetal and maternal ECG added, ECG leads, beats)."""
    fetal_rhythm = generate_fetal_cycles(
        create_rng(settings, "fetal rhythm"), labour, settings.fetal_bpm, settings
    )
    maternal_rhythm = generate_maternal_cycles(
        create_rng(settings, "maternal rhythm"), labour, settings.maternal_bpm
    )
    fs_hz, duration_s = max(c.fs_hz for c in clean_channels), max(c.stop_s for c in clean_channels)
    ecg_signals = [np.zeros(channel.n_samples) for channel in clean_channels]
    leads, beats = [], []
    for heart, morphology, cycles, amplitude_uv in (
        (Heart.FETAL, dipole.FETAL_MORPHOLOGY, fetal_rhythm, settings.fetal_uv),
        (Heart.MATERNAL, dipole.MATERNAL_MORPHOLOGY, maternal_rhythm, settings.maternal_uv),
    ):
        rng = create_rng(settings, f"{heart} ECG")
        field = dipole.generate_axial_field(rng, morphology, cycles, len(clean_channels) + 1)
        episode_envelope = st_episodes.compute_episode_envelope(
            episodes if heart is Heart.FETAL else (), cycles.times_s
        )
        render = partial(
            dipole.render_ecg, t_gain=1 + episode_envelope * t_qrs_rise / st_episodes.BASELINE_T_QRS
        )
        # Beat-to-beat amplitude variation is identical in all leads of one heart.
        for lead_index, channel in enumerate(clean_channels, start=1):
            shifted_cycles = replace(cycles, times_s=cycles.times_s - channel.start_s)
            grid = (channel.fs_hz, channel.n_samples)
            amplitude_rng = create_rng(settings, f"{heart} size")
            ecg = render(amplitude_rng, morphology, shifted_cycles, field[:, [lead_index]], *grid)
            ecg_signals[lead_index - 1] += amplitude_uv * ecg[0]
        beats.append(cycles.to_beats(heart, duration_s))
        if settings.ecg_leads:
            label, role, lead_uv, noise_uv = _ECG_LEAD_SPECS[heart]
            sample_count = round(duration_s * fs_hz)
            amplitude_rng = create_rng(settings, f"{heart} size")
            ecg = render(amplitude_rng, morphology, cycles, field[:, :1], fs_hz, sample_count)
            lead = lead_uv * ecg[0]
            lead += noise_uv * noise.generate_broadband_noise(rng, sample_count, fs_hz)
            lead += (
                3 * noise_uv * noise.generate_drift(rng, np.arange(sample_count) / fs_hz, 0.05, 0.4)
            )
            leads.append(Channel.from_samples(label, fs_hz, lead, role=role))

    mixed_channels = []
    for channel, ecg in zip(clean_channels, ecg_signals, strict=True):
        samples = channel.read()
        # An AC-coupled amplifier removes the ECG's DC component.
        ecg -= ecg.mean()
        finite_mask = np.isfinite(samples)
        if settings.snr_db is not None and ecg[finite_mask].any():
            ecg *= (
                np.std(samples[finite_mask])
                / np.std(ecg[finite_mask])
                / 10 ** (settings.snr_db / 20)
            )
        mixed_channels.append(channel.with_samples(samples + ecg))
    return mixed_channels, leads, beats
