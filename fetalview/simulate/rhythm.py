"""Labour timeline: contractions, fetal and maternal heart rates, and beat times."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from fetalview.core import Beats, Channel, Floats, Heart, Role, Span
from fetalview.simulate.noise import generate_drift
from fetalview.simulate.settings import HeartSettings, LabourSettings

GRID_HZ = 10.0
# Cycles extend beyond the recording, so that its edges contain their P and T waves.
_MARGIN_S = 3.0
_CONTRACTION_S = 70.0
_DECELERATION_S = 60.0
_ACCELERATION_S = 44.0
_ACCELERATION_BPM = 25.0
PREMATURE_RR_FRACTION = 0.65


@dataclass(frozen=True, eq=False)
class Cycles:
    """Cardiac cycles: each R time, its underlying RR, and whether the P wave is conducted."""

    times_s: Floats
    rr_s: Floats
    conducted_mask: NDArray[np.bool_]

    def take(self, selector: NDArray[np.bool_] | NDArray[np.intp]) -> Cycles:
        return Cycles(self.times_s[selector], self.rr_s[selector], self.conducted_mask[selector])

    def to_beats(self, heart: Heart, duration_s: float) -> Beats:
        return Beats(self.times_s[self.conducted_mask], heart, source="simulator").between(
            0, duration_s
        )


@dataclass(frozen=True, eq=False)
class Labour:
    """Low-rate signals on the grid `times_s`, and the spans that label their events."""

    times_s: Floats
    # 0 at rest, about 1 at the peak of a contraction.
    pressure: Floats
    fetal_change_bpm: Floats
    spans: tuple[Span, ...] = ()

    def build_uterine_channel(self, rng: Generator, duration_s: float) -> Channel:
        times_s = np.arange(int(duration_s * GRID_HZ)) / GRID_HZ
        tone = (
            12
            + 1.5 * generate_drift(rng, times_s, 0.002, 0.02)
            + 0.5 * generate_drift(rng, times_s, 0.2, 0.35)
        )
        samples = tone + 55 * np.interp(times_s, self.times_s, self.pressure)
        return Channel.from_samples("TOCO", GRID_HZ, samples, unit="mmHg", role=Role.UTERINE)


def build_resting_labour(duration_s: float) -> Labour:
    times_s = np.arange(-_MARGIN_S, duration_s + _MARGIN_S, 1 / GRID_HZ)
    return Labour(times_s, np.zeros(len(times_s)), np.zeros(len(times_s)))


def plan_labour(rng: Generator, settings: LabourSettings) -> Labour:
    """Schedule labour events. Decelerations follow contractions even if these are not recorded."""
    resting_labour = build_resting_labour(settings.duration_s)
    times_s = resting_labour.times_s
    pressure = resting_labour.pressure
    change_bpm = resting_labour.fetal_change_bpm
    spans: list[Span] = []

    def add_event(
        signal: Floats, label: str, centre_s: float, duration_s: float, amplitude: float
    ) -> None:
        window = slice(
            *np.searchsorted(times_s, (centre_s - duration_s / 2, centre_s + duration_s / 2))
        )
        signal[window] += amplitude * np.cos(np.pi * (times_s[window] - centre_s) / duration_s) ** 2
        if span := Span(centre_s - duration_s / 2, duration_s, label).between(
            0, settings.duration_s
        ):
            spans.append(span)

    peak_s = min(100.0, settings.duration_s / 2)
    while peak_s < settings.duration_s + _CONTRACTION_S:
        strength, period_s, acceleration_draw = rng.uniform((0.85, 160, 0), (1.15, 210, 1))
        if settings.contractions:
            add_event(pressure, "Contraction", peak_s, _CONTRACTION_S * strength, strength)
        if depth_bpm := settings.deceleration_bpm * strength:
            nadir_s = peak_s + settings.deceleration_lag_s
            add_event(change_bpm, "Deceleration", nadir_s, _DECELERATION_S, -depth_bpm)
        if settings.accelerations and acceleration_draw < 0.7:
            centre_s, rise_bpm = peak_s + 0.6 * period_s, _ACCELERATION_BPM * strength
            add_event(change_bpm, "Acceleration", centre_s, _ACCELERATION_S, rise_bpm)
        peak_s += period_s
    return Labour(times_s, pressure, change_bpm, tuple(spans))


def generate_maternal_cycles(rng: Generator, labour: Labour, bpm: float) -> Cycles:
    slow_drift = generate_drift(rng, labour.times_s, 0.01, 0.12)
    respiration = generate_drift(rng, labour.times_s, 0.22, 0.3)
    rate_bpm = bpm * (1 + 0.025 * slow_drift + 0.02 * respiration + 0.12 * labour.pressure)
    return _integrate_rate(rng, labour.times_s, rate_bpm)


def generate_fetal_cycles(
    rng: Generator, labour: Labour, bpm: float, settings: HeartSettings
) -> Cycles:
    slow_drift = generate_drift(rng, labour.times_s, 0.015, 0.08)
    fast_drift = generate_drift(rng, labour.times_s, 0.1, 0.9)
    sd_bpm = settings.variability_bpm * bpm / 140
    rate_bpm = bpm + labour.fetal_change_bpm + sd_bpm * (0.95 * slow_drift + 0.31 * fast_drift)
    sinus_cycles = _integrate_rate(rng, labour.times_s, np.maximum(rate_bpm, 25.0))

    # Events are at least two cycles apart; the probability is raised to compensate.
    abnormal_fraction = settings.premature_share + settings.dropped_share
    abnormal_mask = np.zeros(len(sinus_cycles.times_s), dtype=bool)
    if abnormal_fraction:
        steps = 1 + rng.geometric(
            min(abnormal_fraction / (1 - abnormal_fraction), 1.0), len(abnormal_mask)
        )
        event_indices = np.cumsum(steps)
        abnormal_mask[event_indices[event_indices < len(abnormal_mask)]] = True
    premature_mask = abnormal_mask & (
        rng.uniform(0, abnormal_fraction, len(abnormal_mask)) < settings.premature_share
    )
    times_s = (
        sinus_cycles.times_s - premature_mask * (1 - PREMATURE_RR_FRACTION) * sinus_cycles.rr_s
    )
    return Cycles(times_s, sinus_cycles.rr_s, ~abnormal_mask | premature_mask)


def _integrate_rate(rng: Generator, times_s: Floats, rate_bpm: Floats) -> Cycles:
    """Return a cycle at each integer crossing of the integrated `rate_bpm`."""
    phase = rng.uniform() + np.cumsum(rate_bpm) / (60 * GRID_HZ)
    beat_times_s = np.interp(np.arange(np.ceil(phase[0]), phase[-1]), phase, times_s)
    rr_s = 60 / np.interp(beat_times_s, times_s, rate_bpm)
    return Cycles(beat_times_s, rr_s, np.ones(len(beat_times_s), dtype=bool))
