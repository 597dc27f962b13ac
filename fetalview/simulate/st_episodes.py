"""Episodes of fetal T-wave elevation, with an optional concurrent EEG change."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from fetalview.core import Floats, Span
from fetalview.dsp.filtering import apply_band_pass

RAISED_T_WAVE = "Raised T wave"
# T/QRS ratio of the simulated fetal beat along its axis.
BASELINE_T_QRS = 0.08
_RAMP_S = 15.0
_FAST_BAND_LOW_HZ = 8.0


def plan_episodes(rng: Generator, duration_s: float) -> list[Span]:
    """Return irregular episodes of 1-2 minutes, after enough beats for a T/QRS baseline."""
    spans, onset_s = [], rng.uniform(180, 330)
    while onset_s + 120 < duration_s:
        spans.append(Span(onset_s, rng.uniform(60, 120), RAISED_T_WAVE))
        onset_s = spans[-1].stop_s + rng.uniform(150, 450)
    return spans


def shuffle_patterns(rng: Generator, patterns: Sequence[Span]) -> list[Span]:
    """Shuffle the labels. A fixed order would confound the first episode with one pattern."""
    labels = rng.permutation([span.label for span in patterns]).tolist()
    return [replace(span, label=label) for span, label in zip(patterns, labels, strict=True)]


def compute_episode_envelope(episodes: Sequence[Span], times_s: Floats) -> Floats:
    """Return 1 inside `episodes` and 0 outside, with ramps through 0.5 at their edges."""
    knots_s = np.add.outer([span.stretch for span in episodes], (-_RAMP_S / 2, _RAMP_S / 2))
    levels = np.tile((0.0, 1.0, 1.0, 0.0), len(episodes))
    return np.interp(times_s, np.append(0.0, knots_s), np.append(0.0, levels))


def attenuate_fast_activity(
    eeg_signals: Floats, fs_hz: float, episodes: Sequence[Span], fraction: float
) -> None:
    """Remove `fraction` of the activity above 8 Hz from `eeg_signals` during `episodes`."""
    attenuation = fraction * compute_episode_envelope(
        episodes, np.arange(eeg_signals.shape[1]) / fs_hz
    )
    for signal in eeg_signals:
        signal -= attenuation * apply_band_pass(signal, fs_hz, _FAST_BAND_LOW_HZ, None)
