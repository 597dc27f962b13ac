"""Synthetic EEG that cycles through the seven patterns, per their clinical definitions.

Amplitudes are peak to peak, as in visual reading: the median over 2 s epochs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.random import Generator

from fetalview.core import Floats, Span
from fetalview.dsp.sliding import split_blocks
from fetalview.simulate.noise import build_bandpass_gain, generate_coloured_noise, generate_drift

_EPOCH_S = 2.0
_FADE_S = 0.5
_MAX_PATTERN_S = 300.0


@dataclass(frozen=True)
class _ActivityGenerator:
    """Generator for one interval of one channel. `timing_rng` has one seed for all channels."""

    rng: Generator
    timing_rng: Generator
    times_s: Floats
    fs_hz: float

    def generate_waves(self, low_hz: float, high_hz: float, amplitude_uv: float) -> Floats:
        """Return activity concentrated from `low_hz` to `high_hz`, over a 1/f background."""
        band_gain = build_bandpass_gain(low_hz, high_hz)
        background_gain = build_bandpass_gain(0.5, 30.0, order=2)
        centre_hz = np.sqrt(low_hz * high_hz)
        sample_count, epoch_samples = len(self.times_s), round(_EPOCH_S * self.fs_hz)
        samples = generate_coloured_noise(
            self.rng,
            max(sample_count, 15 * epoch_samples),
            self.fs_hz,
            lambda f: np.hypot(
                band_gain(f) * np.sqrt(centre_hz / (f + 0.2)), 0.5 * background_gain(f) / (f + 1)
            ),
        )
        epochs = split_blocks(samples, epoch_samples)
        return samples[:sample_count] * amplitude_uv / np.median(np.ptp(epochs, axis=1))

    def generate_burst_envelope(
        self, burst_s: tuple[float, float], interburst_s: tuple[float, float]
    ) -> Floats:
        """Return an envelope that is 1 during bursts and 0 between them."""
        burst_count = int(np.ptp(self.times_s) / (burst_s[0] + interburst_s[0])) + 2
        min_durations_s, max_durations_s = zip(interburst_s, burst_s, strict=True)
        durations_s = self.timing_rng.uniform(min_durations_s, max_durations_s, (burst_count, 2))
        edges_s = self.times_s[0] + np.cumsum(durations_s) - durations_s[0, 0] / 2
        knots_s = (edges_s[:, np.newaxis] + (-_FADE_S / 2, _FADE_S / 2)).ravel()
        return np.interp(self.times_s, knots_s, np.tile((0.0, 1.0, 1.0, 0.0), burst_count))


def _generate_continuous(
    low_hz: float, high_hz: float, amplitude_uv: float, activity: _ActivityGenerator
) -> Floats:
    return activity.generate_waves(low_hz, high_hz, amplitude_uv)


def _generate_mixed(activity: _ActivityGenerator) -> Floats:
    """Return 5-8 Hz activity plus slow waves modulated over 1-2 s, too fast to form bursts."""
    envelope = np.clip(
        0.65 + 0.25 * generate_drift(activity.timing_rng, activity.times_s, 0.2, 0.6), 0.25, 1
    )
    return activity.generate_waves(5, 8, 22) + envelope * activity.generate_waves(0.5, 4, 65)


def _generate_trace_alternant(activity: _ActivityGenerator) -> Floats:
    return activity.generate_waves(4, 7, 32) + activity.generate_burst_envelope(
        (3, 8), (4, 8)
    ) * activity.generate_waves(0.5, 4, 125)


def _generate_burst_suppression(activity: _ActivityGenerator) -> Floats:
    burst = activity.generate_waves(0.5, 4, 75) + activity.generate_waves(4, 12, 35)
    return (
        activity.generate_waves(0.5, 12, 2.8)
        + activity.generate_burst_envelope((1.5, 5), (6, 16)) * burst
    )


PATTERN_GENERATORS: dict[str, Callable[[_ActivityGenerator], Floats]] = {
    "Low-voltage irregular": partial(_generate_continuous, 5, 8, 19),
    "High-voltage slow": partial(_generate_continuous, 0.5, 4, 95),
    "Mixed": _generate_mixed,
    "Tracé alternant": _generate_trace_alternant,
    "Voltage depression": partial(_generate_continuous, 1, 8, 7.3),
    "Burst-suppression": _generate_burst_suppression,
    "Isoelectric": partial(_generate_continuous, 0.5, 12, 2.5),
}


def plan_pattern_spans(duration_s: float) -> list[Span]:
    """Return equal spans that cycle through the patterns, each at most five minutes long."""
    labels = list(PATTERN_GENERATORS) * int(
        np.ceil(duration_s / (len(PATTERN_GENERATORS) * _MAX_PATTERN_S))
    )
    span_duration_s = duration_s / len(labels)
    return [Span(i * span_duration_s, span_duration_s, label) for i, label in enumerate(labels)]


def synthesise_eeg(
    rng: Generator, spans: list[Span], fs_hz: float, sample_count: int, n_channels: int
) -> Floats:
    """Return (channel, sample) EEG in µV, with synchronous bursts but independent waves."""
    signals_uv = np.zeros((n_channels, sample_count))
    for span in spans:
        start_index = max(round((span.onset_s - _FADE_S) * fs_hz), 0)
        stop_index = min(round((span.stop_s + _FADE_S) * fs_hz), sample_count)
        times_s = np.arange(start_index, stop_index) / fs_hz
        edge_distance_s = np.minimum(times_s - span.onset_s, span.stop_s - times_s)
        fade = np.clip(0.5 + edge_distance_s / _FADE_S, 0, 1)
        timing_seed = rng.integers(2**32)
        for channel in signals_uv:
            activity = _ActivityGenerator(rng, np.random.default_rng(timing_seed), times_s, fs_hz)
            channel[start_index:stop_index] += fade * PATTERN_GENERATORS[span.label](activity)
    return signals_uv


def generate_stimuli(rng: Generator, span: Span) -> list[Span]:
    """Return up to 40 stimuli about 2 s apart, jittered to avoid locking to the heart rate."""
    times_s = span.onset_s + span.duration_s / 4 + np.cumsum(rng.uniform(1.6, 2.4, 40))
    return [Span(float(t), 0.0, "Stimulus") for t in times_s[times_s < span.stop_s - 1]]


def add_evoked_response(
    channels: Floats, stimuli: list[Span], fs_hz: float, amplitude_uv: float
) -> None:
    """Add a positive wave of `amplitude_uv` at 200 ms latency and a negative one at 450 ms."""
    for stimulus in stimuli:
        sample_indices = np.arange(
            *np.ceil(np.array([stimulus.onset_s, stimulus.onset_s + 0.9]) * fs_hz)
        )
        latency_s = sample_indices / fs_hz - stimulus.onset_s
        positive_z, negative_z = (latency_s - 0.2) / 0.045, (latency_s - 0.45) / 0.08
        wave = np.exp(-0.5 * positive_z**2) - 0.6 * np.exp(-0.5 * negative_z**2)
        channels[:, sample_indices.astype(np.intp)] += amplitude_uv * wave
