"""A night of neonatal EEG with known seizures and artefacts, tiled from a newborn's recording."""

import csv
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

import numpy as np
from scipy.signal import find_peaks

from fetalview.core import Channel, Floats, Recording, Role, Span, Stretch
from fetalview.dsp.filtering import apply_band_pass
from fetalview.measures.eeg.electrodes import Side, get_side, parse_electrodes
from fetalview.simulate.discharge import SpikeWave

MIN_DURATION_S = 1200.0
# Start and stop, as fractions of the night.
_SCHEDULE = {
    "loose T4": (0.18, 0.28),
    "patting": (0.31, 0.37),
    "gap": (0.40, 0.42),
    "flat P3": (0.44, 0.52),
    "respiration": (0.54, 0.62),
    "bridged F3 and F7": (0.72, 0.77),
    "right attenuation": (0.80, 1.0),
}
# Gain by electrode. "ECG" and "effort" are the polygraphic leads.
_PATTING_GAINS = {"O1": 1.0, "O2": 0.7, "T5": 0.6, "P3": 0.3, "T6": 0.3, "ECG": 0.8, "effort": 0.4}
_RESPIRATION_GAINS = {"O2": 1.0, "T6": 0.7, "P4": 0.3, "effort": 1.5}
# Gain, and delay of the spread in seconds.
_LEFT_FIELD = {"C3": (1.0, 0.0), "T3": (0.5, 20.0), "F3": (0.4, 30.0)}
_RIGHT_FIELD = {"C4": (1.0, 0.0)}
_ATTENUATION_GAIN = 0.25
_CROSSFADE_S = 0.1


@dataclass(frozen=True, eq=False)
class Night:
    recording: Recording
    # The interval of "left seizure", "right seizure" and each key of `_SCHEDULE`.
    truth: Mapping[str, Stretch]

    @property
    def seizures(self) -> list[Stretch]:
        return [self.truth["left seizure"], self.truth["right seizure"]]


@dataclass(frozen=True)
class _Edit:
    """Replacement of the samples from `start` to `stop` by `apply(samples, sample_indices)`."""

    start: int
    stop: int
    apply: Callable[[Floats, np.ndarray], Floats]


@dataclass(frozen=True)
class _TiledSource:
    tile: Floats
    length: int
    edits: list[_Edit]

    def __len__(self) -> int:
        return self.length

    def read(self, start: int, stop: int) -> Floats:
        indices = np.arange(start, stop)
        samples = self.tile[indices % len(self.tile)]
        for edit in self.edits:
            window = slice(max(edit.start - start, 0), max(edit.stop - start, 0))
            samples[window] = edit.apply(samples[window], indices[window])
        return samples


def generate_night(newborn: Recording, duration_s: float = 6 * 3600, seed: int = 0) -> Night:
    """Tile `newborn` (referential 10-20 EEG, ECG and respiratory effort) and add the events.

    The left seizure starts at C3, spreads and slows over 90 s. The right one stays at C4 for 60 s,
    within 2 % of the heart rate. Samples are computed when they are read.
    """
    if duration_s < MIN_DURATION_S:
        raise ValueError(f"duration_s={duration_s} must be at least {MIN_DURATION_S}")
    rng, (ecg,) = np.random.default_rng(seed), newborn.with_role(Role.FETAL_ECG)
    fs_hz, r_peaks = ecg.fs_hz, _find_r_peaks(ecg)
    tiles = {
        _get_lead_name(channel): _cut_tile(channel, r_peaks[1], r_peaks[-2])
        for channel in newborn.channels
    }
    edits = {name: list[_Edit]() for name in tiles}
    truth = {
        name: (float(round(start * duration_s)), float(round(stop * duration_s)))
        for name, (start, stop) in _SCHEDULE.items()
    }

    def edit_lead(name, event, apply):
        edits[name].append(_Edit(*(round(t * fs_hz) for t in truth[event]), apply))

    def add_waveform(name, event, waveform):
        start = round(truth[event][0] * fs_hz)
        edit_lead(name, event, lambda samples, indices: samples + waveform[indices - start])

    def get_times_s(event):
        return np.arange(round(np.ptp(truth[event]) * fs_hz)) / fs_hz

    heart_rate_hz = fs_hz / np.median(np.diff(r_peaks))
    left_discharge = SpikeWave(0, 90, 1.5, 90, -140, 0.5, slowing=0.5, growth=0.6, jitter=0.05)
    right_discharge = SpikeWave(0, 60, 1.015 * heart_rate_hz, 80, -110, 0.5, slowing=0, jitter=0.02)
    for event, fraction, discharge, field in (
        ("left seizure", 0.08, left_discharge, _LEFT_FIELD),
        ("right seizure", 0.65, right_discharge, _RIGHT_FIELD),
    ):
        onset_s = float(round(fraction * duration_s))
        truth[event] = (onset_s, onset_s + discharge.duration_s)
        waveform = discharge.render(rng, times_s := get_times_s(event))
        for name, (gain, delay_s) in field.items():
            add_waveform(name, event, gain * waveform * (times_s >= delay_s))
    for event, rate_hz, amplitude_uv, harmonic, gains in (
        ("patting", 1.8, 50.0, 0.5, _PATTING_GAINS),
        ("respiration", 0.8, 45.0, 0.2, _RESPIRATION_GAINS),
    ):
        modulations = _generate_noise(rng, (2, len(get_times_s(event))), fs_hz, 0.1)
        phases = 2 * np.pi * np.cumsum(rate_hz * (1 + 0.04 * modulations[0])) / fs_hz
        envelope_uv = amplitude_uv * (1 + 0.1 * modulations[1])
        for name, gain in gains.items():
            # A mechanical artefact reaches each lead with a different phase.
            lead_phases = phases + (rng.uniform(0, 2 * np.pi) if name in ("ECG", "effort") else 0)
            shape = np.sin(lead_phases) + harmonic * np.sin(2 * lead_phases + 1)
            add_waveform(name, event, gain * envelope_uv * shape)
    add_waveform("T4", "loose T4", _generate_loose_contact(rng, get_times_s("loose T4"), fs_hz))
    edit_lead("P3", "flat P3", lambda samples, _: 0 * samples)
    bridged_tile = (tiles["F3"] + tiles["F7"]) / 2
    for name in ("F3", "F7"):
        noisy_tile = bridged_tile + rng.normal(0, 0.2, len(bridged_tile))
        edit_lead(name, "bridged F3 and F7", lambda _, i, tile=noisy_tile: tile[i % len(tile)])
    for name in tiles:
        if parse_electrodes(name) and get_side(name) is Side.RIGHT:
            edit_lead(name, "right attenuation", lambda samples, _: _ATTENUATION_GAIN * samples)
        edit_lead(name, "gap", lambda samples, _: np.nan * samples)
    channels = tuple(
        replace(channel, source=_TiledSource(tiles[name], round(duration_s * fs_hz), edits[name]))
        for channel, name in zip(newborn.channels, tiles, strict=True)
    )
    recording = Recording(
        channels,
        "night",
        start=datetime(2020, 1, 1, 22),
        gaps=(truth["gap"],),
        spans=(Span(truth["left seizure"][1] + 20, 0, "Phenobarbital 20 mg/kg"),),
        simulated=True,
    )
    return Night(recording, dict(sorted(truth.items(), key=lambda item: item[1])))


def _get_lead_name(channel: Channel) -> str:
    if channel.role is Role.EEG:
        return parse_electrodes(channel.label)[0]
    return "ECG" if channel.role is Role.FETAL_ECG else "effort"


def _find_r_peaks(ecg: Channel) -> np.ndarray:
    magnitude = np.abs(apply_band_pass(ecg.read(), ecg.fs_hz, 10, 40))
    return find_peaks(magnitude, np.percentile(magnitude, 99) / 2, distance=0.27 * ecg.fs_hz)[0]


def _cut_tile(channel: Channel, start: int, stop: int) -> Floats:
    """Cut from one R-peak to another, with a crossfade, so that the repetition is seamless."""
    weights = np.linspace(0, 1, round(_CROSSFADE_S * channel.fs_hz))
    tile = channel.read(start, stop).copy()
    tile[: len(weights)] *= weights
    tile[: len(weights)] += (1 - weights) * channel.read(stop, stop + len(weights))
    return tile


def _generate_noise(rng, shape, fs_hz, high_hz) -> Floats:
    """Return rows of low-pass noise with unit variance."""
    padding = round(3 * fs_hz / high_hz)
    rows = rng.normal(size=(shape[0], shape[1] + 2 * padding))
    rows = np.array([apply_band_pass(row, fs_hz, None, high_hz)[padding:-padding] for row in rows])
    return rows / rows.std(axis=1, keepdims=True)


def _generate_loose_contact(rng, times_s: Floats, fs_hz: float) -> Floats:
    """Return the drift, mains and electrode pops of a high-impedance contact."""
    samples = 80 * _generate_noise(rng, (1, len(times_s)), fs_hz, 1.5)[0]
    samples += 40 * np.sin(2 * np.pi * 50 * times_s)
    decay = np.exp(-np.arange(round(2 * fs_hz)) / (0.3 * fs_hz))
    for start in rng.integers(len(times_s) - len(decay), size=int(times_s[-1] / 4)):
        samples[start : start + len(decay)] += rng.normal(0, 300) * decay
    return samples


def read_helsinki_labels(directory: Path) -> dict[str, np.ndarray]:
    counts: dict[str, list[int]] = {}
    with (directory / "labels.csv").open(encoding="utf-8") as file:
        for row in csv.DictReader(file):
            counts.setdefault(row["record"], []).append(int(row["expert_count"]))
    return {name: np.array(values) for name, values in counts.items()}
