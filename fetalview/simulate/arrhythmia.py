"""Structured fetal arrhythmias: ectopy, runs of tachycardia, flutter and complete block."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from fetalview.core import Floats
from fetalview.simulate import dipole
from fetalview.simulate.rhythm import PREMATURE_RR_FRACTION, Cycles
from fetalview.simulate.settings import AbdominalSettings

# Duration range of a tachycardia run, and of the sinus rhythm between runs.
_RUN_RANGE_S = (4.0, 15.0)
# AV conduction ratios in flutter, and their probabilities.
_CONDUCTION_RATIOS, _CONDUCTION_PROBABILITIES = (2, 3, 4), (0.55, 0.2, 0.25)
# Standard deviation of coupling and conduction times.
_JITTER_S = 0.004


@dataclass(frozen=True, eq=False)
class Arrhythmia:
    """Cardiac cycles. `ectopic_mask` selects ventricular beats: a distinct QRS and no P wave."""

    cycles: Cycles
    ectopic_mask: NDArray[np.bool_]

    def render(
        self,
        rng: Generator,
        settings: AbdominalSettings,
        morphology: dipole.BeatMorphology,
        field: Floats,
        sample_count: int,
        dtype: type[np.floating[Any]] = np.float64,
    ) -> Floats:
        """Return voltages of shape (lead, sample)."""
        voltages = np.zeros((field.shape[1], sample_count), dtype)
        for cycle_mask, shape in (
            (~self.ectopic_mask, morphology),
            (self.ectopic_mask, _build_ectopic_morphology(settings, morphology)),
        ):
            if cycle_mask.any():
                cycles, fs_hz = self.cycles.take(cycle_mask), settings.fs_hz
                voltages += dipole.render_ecg(
                    rng, shape, cycles, field[cycle_mask], fs_hz, sample_count, dtype=dtype
                )
        return voltages


def apply_arrhythmia(
    rng: Generator, sinus_cycles: Cycles, settings: AbdominalSettings
) -> Arrhythmia:
    """Apply the arrhythmias in `settings` to `sinus_cycles`."""
    if settings.flutter_bpm:
        sinus_cycles = _generate_flutter(rng, sinus_cycles, settings.flutter_bpm)
    elif settings.run_bpm:
        sinus_cycles = _insert_tachycardia_runs(rng, sinus_cycles, settings.run_bpm)
    if settings.escape_bpm:
        return _apply_complete_block(rng, sinus_cycles, settings.escape_bpm)
    ectopic_mask = np.zeros(len(sinus_cycles.times_s), dtype=bool)
    if settings.ectopic_every < 2 or settings.flutter_bpm:
        return Arrhythmia(sinus_cycles, ectopic_mask)
    ectopic_mask[1 :: settings.ectopic_every] = True
    prematurity_s = (1 - PREMATURE_RR_FRACTION) * sinus_cycles.rr_s + rng.normal(
        0, _JITTER_S, len(ectopic_mask)
    )
    return Arrhythmia(
        replace(sinus_cycles, times_s=sinus_cycles.times_s - ectopic_mask * prematurity_s),
        ectopic_mask,
    )


def _generate_regular_cycles(rng: Generator, start_s: float, stop_s: float, bpm: float) -> Cycles:
    times_s = np.arange(start_s, stop_s, 60 / bpm)
    times_s += rng.normal(0, _JITTER_S / 2, len(times_s))
    return Cycles(times_s, np.full(len(times_s), 60 / bpm), np.ones(len(times_s), dtype=bool))


def _concatenate_cycles(segments: list[Cycles]) -> Cycles:
    return Cycles(
        np.concatenate([segment.times_s for segment in segments]),
        np.concatenate([segment.rr_s for segment in segments]),
        np.concatenate([segment.conducted_mask for segment in segments]),
    )


def _generate_flutter(rng: Generator, sinus_cycles: Cycles, bpm: float) -> Cycles:
    atrial_cycles = _generate_regular_cycles(
        rng, sinus_cycles.times_s[0], sinus_cycles.times_s[-1], bpm
    )
    cycle_count = len(atrial_cycles.times_s)
    conducted_indices = np.cumsum(
        rng.choice(_CONDUCTION_RATIOS, cycle_count, p=_CONDUCTION_PROBABILITIES)
    )
    return Cycles(
        atrial_cycles.times_s,
        2 * atrial_cycles.rr_s,
        np.isin(np.arange(cycle_count), conducted_indices),
    )


def _insert_tachycardia_runs(rng: Generator, sinus_cycles: Cycles, bpm: float) -> Cycles:
    """Insert runs that start within one beat and end in a pause of one or two sinus intervals."""
    segments, start_s = [], sinus_cycles.times_s[0]
    while (cycle_mask := (sinus_cycles.times_s >= start_s)).any():
        cycle_mask &= sinus_cycles.times_s <= sinus_cycles.times_s[cycle_mask][0] + rng.uniform(
            *_RUN_RANGE_S
        )
        segments.append(sinus_cycles.take(cycle_mask))
        start_s = sinus_cycles.times_s[cycle_mask][-1] + 60 / bpm
        segments.append(
            _generate_regular_cycles(rng, start_s, start_s + rng.uniform(*_RUN_RANGE_S), bpm)
        )
        start_s = segments[-1].times_s[-1] + sinus_cycles.rr_s[cycle_mask][-1]
    return _concatenate_cycles(segments)


def _apply_complete_block(rng: Generator, atrial_cycles: Cycles, bpm: float) -> Arrhythmia:
    escape_cycles = _generate_regular_cycles(
        rng, atrial_cycles.times_s[0] + rng.uniform(), atrial_cycles.times_s[-1], bpm
    )
    blocked_mask = np.zeros_like(atrial_cycles.conducted_mask)
    cycles = _concatenate_cycles(
        [replace(atrial_cycles, conducted_mask=blocked_mask), escape_cycles]
    )
    cycles = cycles.take(np.argsort(cycles.times_s))
    return Arrhythmia(cycles, cycles.conducted_mask)


def _build_ectopic_morphology(
    settings: AbdominalSettings, morphology: dipole.BeatMorphology
) -> dipole.BeatMorphology:
    angle = np.radians(settings.ectopic_turn_deg)
    cos, sin = settings.ectopic_size * np.cos(angle), settings.ectopic_size * np.sin(angle)
    waves = tuple(
        replace(wave, moment=(cos * x - sin * y, sin * x + cos * y, settings.ectopic_size * z))
        for wave in morphology.scale_qrs_width(settings.ectopic_width).waves
        for x, y, z in [wave.moment]
        if wave.name != "P"
    )
    return replace(morphology, waves=waves)
